"""``skspline grid``: fit points and write a grid."""

import argparse
import inspect
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

import skspline
from skspline.cli import checks, covariates, nodes
from skspline.cli.arguments import METHODS
from skspline.cli.background import reading
from skspline.cli.console import reporter, resume_collector, writing_progress
from skspline.cli.inputs import require_separate
from skspline.cli.job import Job
from skspline.cli.picture import draw, new_figure, sample_to_plot, save_figure
from skspline.cli.stopping import drafts_of
from skspline.coordinates.attributes import Attributes
from skspline.io.readers.survey import as_frame
from skspline.io.writers.rasters import raster_writer, require_disk
from skspline.support.arrays import Array, describe_size, is_dask
from skspline.support.pile import Pile, Selection

# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**25
CONNECT_SECONDS = 10
# So many cells along the longer side cost little, however coarse the raster.
CHEAP_CELLS = 400
PARAMETERS = ("spacing", "smoothing", "tension", "anisotropy", "loss", "uncertainty")


def run(args: argparse.Namespace) -> None:
    started, report = time.perf_counter(), reporter(args)
    job = Job.of(args)
    survey, ndim = job.survey, len(job.coordinates)
    room = None if args.scheduler else job.room()
    outputs = [args.output, args.plot, args.save_model, args.contours and args.contours[1]]
    outputs = [path for path in outputs if path]

    with ExitStack() as stack:
        load = room and stack.enter_context(reading(survey, room, _shows_progress(args)))
        # All that can be refused before a long fit is refused now.
        write = raster_writer(args.output, ndim, survey.columns.dates)
        estimator = _estimator(args, takes_pile=bool(load) and job.is_plain)
        nodes.check_options(args, job.coordinates, survey.columns.dates)
        figure = new_figure(args.plot, ndim, args.std) if args.plot else None
        shapes = _read_shapes(args, job, outputs)
        fields = covariates.load(job.covariates, job.crs)
        if args.contours:
            from skspline.cli import contours

            contours.check_request(args.contours[1], ndim, bool(survey.columns.dates))
        drafts = stack.enter_context(drafts_of(outputs))
        if args.scheduler:
            stack.enter_context(_connect(args.scheduler))
        _warm_up()
        resume_collector()

        # The CRS is given to the estimator, or is not that of these columns.
        points = load() if load else replace(survey, crs=None).lazy("64MB")
        sample = checks.check_points(args, job, points)
        if shapes:
            points, shapes = _place_shapes(shapes, points, sample, job)
        model = estimator(**_least_spacing(args, job, sample) | _parameters(args, job) | shapes)
        plotted = sample_to_plot(points, survey) if figure is not None else None
        _fit(model, points, job, report)

        pixels = nodes.pixels_to_keep(survey, ndim, fields)
        layers = {"z_factor": _z_factor(args, job, report), "covariates": fields}
        grid = nodes.to_grid(model, args, survey, pixels, layers, NODES_IN_MEMORY)
        require_disk(grid, drafts[args.output].parent)
        nodes.require_values(grid)
        with writing_progress(args):
            write(grid, drafts[args.output])
        if args.contours:
            contours.write_contours(model, grid.as_dataset(), args, drafts[args.contours[1]])
        if figure is not None:
            draw(figure, model, args, plotted, job.coordinates, job.values, fields)
            save_figure(figure, drafts[args.plot])
        if args.save_model:
            skspline.save(model.set_params(verbose=0), drafts[args.save_model])
    size = describe_size(grid.shape[::-1])
    report(
        f"wrote {', '.join(map(str, outputs))}: {size} nodes, "
        f"{job.crs.name if job.crs else 'no CRS'}, {time.perf_counter() - started:.1f} s"
    )


def _shows_progress(args: argparse.Namespace) -> int:
    return int(sys.stderr.isatty() and not args.quiet)


def _warm_up() -> None:
    """Work that the fit would begin with, while other cores still decode LAZ."""
    from skspline.support.vectors import scratch

    scratch(1)  # the first kernel loads numba's library
    # Once it has freed a block of this size, glibc keeps smaller ones for the next batch.
    np.empty(2**25 - 2**16, np.uint8)


def _estimator(args: argparse.Namespace, *, takes_pile: bool) -> Any:
    """The class that fits. It is one of scikit-learn's only where more is asked of it."""
    estimator: Any
    if takes_pile and args.method == "eb-spline" and not (args.plot or args.save_model):
        from skspline.estimators.eb_spline import EBSplineFitter as estimator
    else:
        estimator = getattr(skspline, METHODS[args.method])
    for name in ("bounds", "faults", "breaklines"):
        if getattr(args, name) is not None and name not in inspect.signature(estimator).parameters:
            raise ValueError(f"--method {args.method} does not take --{name}.")
    return estimator


def _parameters(args: argparse.Namespace, job: Job) -> dict[str, Any]:
    given = {name: getattr(args, name) for name in PARAMETERS if getattr(args, name) is not None}
    if args.bounds:
        given["bounds"] = tuple(args.bounds)
    if args.std:
        given["uncertainty"] = True
    if job.covariates:
        given["covariates"] = list(job.covariates)
    return given | {"domain": args.domain, "crs": job.crs, "verbose": _shows_progress(args)}


def _least_spacing(args: argparse.Namespace, job: Job, sample: Array) -> dict[str, Any]:
    """Ask for no finer cells than the raster can show, unless something else would show them."""
    from skspline.fitting.options import LeastSpacing

    in_one_unit = not job.survey.columns.dates and not job.on_globe
    if not (args.resolution and in_one_unit) or args.save_model or args.contours:
        return {}
    steps = np.minimum(args.resolution, np.ptp(sample, axis=1).max() / CHEAP_CELLS)
    return {"spacing": LeastSpacing(tuple(steps.tolist()))} if steps.all() else {}


def _read_shapes(args: argparse.Namespace, job: Job, outputs: list[Path]) -> dict[str, Any]:
    """The geometries that options name, once it is known that no output replaces an input."""
    inputs = [
        source.path for source in (*job.survey.sources, *covariates.rasters_of(job.covariates))
    ]
    if args.domain in (None, "hull", "data") and not (args.faults or args.breaklines):
        require_separate(inputs, outputs)
        return {}
    from skspline.cli import outlines

    require_separate(inputs + [path for path, _ in outlines.shape_files(args).values()], outputs)
    if job.survey.columns.dates:
        raise ValueError("Shapes from a file need coordinates in the plane, and not dates.")
    return outlines.read_shapes(args, job.coordinates, job.crs)


def _place_shapes(
    shapes: dict[str, Any], points: Any, sample: Array, job: Job
) -> tuple[Any, dict[str, Any]]:
    """The points within any domain, and the shapes in the terms of their columns."""
    from skspline.cli import outlines

    shapes = outlines.place(shapes, sample, job.coordinates, job.crs)
    if "domain" in shapes:
        points = outlines.clip(points, job.coordinates, shapes["domain"], job.on_globe)
    return points, shapes


def _fit(model: Any, points: Any, job: Job, report: Callable[[str], None]) -> None:
    count = f"{points.npartitions:,} partitions" if is_dask(points) else f"{len(points):,} points"
    report(f"fitting {', '.join(job.values)} over {', '.join(job.coordinates)}: {count}")
    if isinstance(points, Pile) and job.is_plain:
        _fit_pile(model, points, job)
    else:
        if isinstance(points, Pile):
            points = as_frame(points.joined(-1), job.survey.columns)
        points.attrs = {"columns": job.survey.attributes}
        y = points[job.values if len(job.values) > 1 else job.values[0]]
        weights, groups = (points[name] if name else None for name in (job.weights, job.groups))
        model.fit(points[[*job.coordinates, *job.covariates]], y, weights, groups)
    report(_chosen(model, job.values))
    if job.covariates:
        for value, slopes in zip(job.values, np.atleast_2d(model.coef_), strict=True):
            report(f"slope of {value} on {', '.join(job.covariates)}: {_numbers(slopes)}")
    if model.cv_error_ is not None:
        report(f"estimated error (held-out RMSE): {_numbers(model.cv_error_)}")


def _fit_pile(model: Any, pile: Pile, job: Job) -> None:
    from skspline.estimators.clouds import Data
    from skspline.estimators.labels import Labels

    def columns(names: list[str], *, as_table: bool) -> Any:
        places = [job.survey.names.index(name) for name in names]
        selection = Selection(pile, places if as_table else places[0])
        # Values with gaps are taken apart in memory.
        return selection if pile.scratch and pile.complete else selection[:]

    X = columns(job.coordinates, as_table=True)
    y = columns(job.values, as_table=len(job.values) > 1)
    weight = columns([job.weights], as_table=False) if job.weights else None
    stated = (
        [job.survey.attributes.get(n, {}) for n in own] for own in (job.coordinates, job.values)
    )
    labels = Labels(job.coordinates, job.values, attributes=Attributes(*stated))
    model._fit_numbers(Data(X, y, weight), labels.under(job.crs))


def _z_factor(args: argparse.Namespace, job: Job, report: Callable[[str], None]) -> float | None:
    position = job.position()
    if args.z_factor is not None or position is None or not nodes.wants_terrain(args):
        return args.z_factor
    factor = checks.z_factor_from_names(job.values, job.coordinates[position[0]], job.crs)
    if factor:
        report(f"z factor {factor:.6g}, from the unit in the name {job.values[0]!r}")
    return factor


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _chosen(model: Any, values: list[str]) -> str:
    """The parameters: on one line, or on one for each value if those were fitted apart."""
    chosen = (model.spacing_, model.smoothing_, model.tension_, model.anisotropy_)
    if np.ndim(model.smoothing_) == 0:
        return _describe_choice(*chosen)
    lines = zip(
        values, *(np.broadcast_to(p, (len(values), *np.shape(p)[1:])) for p in chosen), strict=True
    )
    return "\n".join(f"{name}: {_describe_choice(*own)}" for name, *own in lines)


def _describe_choice(spacing: Any, smoothing: float, tension: float, anisotropy: bool) -> str:
    return (
        f"spacing {_numbers(spacing)}; smoothing {smoothing:.4g}; "
        f"tension {tension:.4g}; {'anisotropic' if anisotropy else 'isotropic'}"
    )


def _numbers(values: Any) -> str:
    return ", ".join(
        f"{value / timedelta(days=1):.4g}d" if isinstance(value, timedelta) else f"{value:.4g}"
        for value in np.ravel(values)
    )
