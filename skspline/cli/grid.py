"""``skspline grid``: fit points and write a grid."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import skspline
from skspline.cli import checks, covariates, nodes, raster
from skspline.cli.background import reading
from skspline.cli.console import reporter, resume_collector
from skspline.cli.inputs import require_separate
from skspline.cli.job import Job
from skspline.cli.kinds import is_robust
from skspline.cli.picture import draw, new_figure, sample_to_plot, save_figure
from skspline.cli.stopping import drafts_of
from skspline.cli.tiles import Project
from skspline.io.writers.bands import as_bands
from skspline.io.writers.rasters import TIFFS, raster_writer
from skspline.io.writers.sheets import write_sheets
from skspline.support.arrays import Array, describe_size, per_axis
from skspline.support.pile import Pile
from skspline.support.stores import claimed

if TYPE_CHECKING:
    import dask.dataframe as dd

    from skspline.coordinates.series import Series

# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**22
CONNECT_SECONDS = 10


def run(args: argparse.Namespace) -> None:
    started, report = time.perf_counter(), reporter(args)
    job = Job.of(args)
    like, sheets = raster.take_nodes_of_like(args, job), raster.sheets_folder(args)
    inputs = [source.path for source in job.survey.sources] + ([like] if like else [])
    named = [args.output, sheets, args.plot, args.save_model, args.contours and args.contours[1]]
    outputs = [Path(path) for path in (*named, args.rejected) if path]
    _claim_store(args, outputs)
    job, origin = _of_needed_files(args, job, report)
    survey, ndim = job.survey, len(job.coordinates)
    room = None if args.scheduler else job.room(args.store)

    with ExitStack() as stack:
        load = room and stack.enter_context(
            reading(survey, room, args.store, _shows_progress(args))
        )
        # All that can be refused before a long fit is refused now.
        write = raster_writer(args.output, ndim, job.dates, args.cog)
        from skspline.cli import columns, fitting, rejected  # while the points are being read

        fitting.check_method(args)
        _check_extras(args, job)
        nodes.check_options(args, job.coordinates, job.dates)
        figure = new_figure(args.plot, ndim, args.std) if args.plot else None
        shapes = _read_shapes(args, job, inputs, outputs)
        fields = covariates.load(job.covariates, job.crs)
        if args.contours:
            from skspline.cli import contours

            contours.check_request(args.contours[1], ndim, bool(job.dates))
        drafts = stack.enter_context(drafts_of(outputs, sheets))
        if args.scheduler:
            stack.enter_context(_connect(args.scheduler))
        _warm_up()
        resume_collector()

        # The CRS is given to the estimator, or is not that of these columns.
        points = load() if load else replace(survey, crs=None).lazy("64MB")
        sample = checks.check_points(args, job, points)
        if shapes:
            points, shapes = _place_shapes(shapes, points, sample, job)
        parameters = fitting.parameters_of(args, job) | shapes
        plotted = sample_to_plot(points, survey) if figure is not None else None
        convert = columns.Conversion.of(job)
        points = convert.converted(points)
        report(_announcement(job, points, convert.series))
        if isinstance(points, Pile):
            points.is_kept = args.count or is_robust(args)
        least, verbose = fitting.least_spacing(args, job, sample), _shows_progress(args)
        own: dict[str, object] = {"least_spacing": least, "verbose": verbose, "store": args.store}
        if origin is not None and (least is not None or args.spacing):
            own["origin"] = origin
        model = fitting.fit(points, convert, args.method, parameters | own)
        for line in fitting.describe(model, job):
            report(line)
        if args.rejected or (is_robust(args) and not args.quiet):
            judge = rejected.Judge(model, convert)
            if args.rejected:
                count = rejected.write_rejected(judge, args.rejected, drafts[args.rejected])
            else:
                count = rejected.count_rejected(judge, points)
            report(f"rejected {count:,} points as outliers")

        pixels = nodes.pixels_to_keep(job, fields)
        layers = {"z_factor": _z_factor(args, job, report), "covariates": fields}
        with raster.evaluated_where_held(args, model.surface.spline):
            grid = nodes.to_grid(model, args, pixels, layers, NODES_IN_MEMORY)
            stored = grid.as_type(args.dtype)._replace(verbose=verbose)
            if args.output.suffix.lower() in TIFFS:
                stored = as_bands(stored)
            raster.require_writable(stored, args, drafts[args.output].parent)
            if sheets:
                write_sheets(stored, args.sheets, sheets.name, drafts[args.output], drafts[sheets])
            else:
                write(stored, drafts[args.output])
            if args.contours:
                contours.write_contours(model, grid, args, drafts[args.contours[1]])
        if figure is not None or args.save_model:
            from skspline.estimators.fitted import set_model

            estimator = fitting.estimator_of(args.method, parameters, job.has_classes)
            set_model(estimator, model)
        if figure is not None:
            draw(figure, estimator, args, plotted, job.coordinates, job.values, fields)
            save_figure(figure, drafts[args.plot])
        if args.save_model:
            skspline.save(estimator, drafts[args.save_model])
    size = describe_size(grid.shape[::-1])
    report(
        f"wrote {', '.join(map(str, outputs))}: {size} nodes, "
        f"{job.crs.name if job.crs else 'no CRS'}, {time.perf_counter() - started:.1f} s"
    )


def _check_extras(args: argparse.Namespace, job: Job) -> None:
    """Refuse further outputs that this job cannot give."""
    for option in ("plot", "contours") if job.by else ():
        if getattr(args, option):
            raise ValueError(
                f"--{option} shows one map, and there is one for each {', '.join(job.by)}. Choose "
                "one with --where or --layer."
            )
    if args.rejected:
        from skspline.cli.rejected import LAYER
        from skspline.io.writers.tables import table_writer

        table_writer(args.rejected, LAYER)


def _claim_store(args: argparse.Namespace, outputs: list[Path]) -> None:
    if args.store is not None:
        if args.method != "eb-spline":
            raise ValueError(f"--method {args.method} does not take --store.")
        require_separate([args.store], outputs)
        args.store = claimed(args.store)


def _of_needed_files(
    args: argparse.Namespace, job: Job, report: Callable[[str], None]
) -> tuple[Job, Array | None]:
    """The job without the files that its region does not need, once the disk is known to suffice.

    With it comes a knot of the whole project's cells, if the fit must be told one to share them.
    """
    if (whole := Project.of(args, job)) is None:
        return job, None
    project = whole
    if args.region and args.resolution and not (args.save_model or args.plot):
        project = whole.around(args.region)
        job = job._replace(survey=project.survey)
    project.require_room(args, job)
    if project is not whole:
        report(f"reading {len(project.boxes):,} of {len(whole.boxes):,} files")
    if args.method != "eb-spline" or (args.spacing and project is whole):
        return job, None
    if not args.spacing:
        return job, np.zeros(2)
    from skspline.fitting.options import Options

    return job, Options().grid(whole.bounds, per_axis(args.spacing, 2, "--spacing")).start


def _announcement(job: Job, points: Pile | dd.DataFrame, series: Series | None) -> str:
    if isinstance(points, Pile):
        size = f"{len(points):,} points"
    else:
        size = f"{points.npartitions:,} partitions"
    steps = f", in {series.n_steps:,} steps of {', '.join(job.by)}" if series else ""
    return f"fitting {', '.join(job.values)} over {', '.join(job.coordinates)}: {size}{steps}"


def _shows_progress(args: argparse.Namespace) -> int:
    return int(sys.stderr.isatty() and not args.quiet)


def _warm_up() -> None:
    """Work that the fit would begin with, while other cores still decode LAZ."""
    from skspline.support.vectors import scratch

    scratch(1)  # the first kernel starts numba's runtime
    # Once it has freed a block of this size, glibc keeps smaller ones for the next batch.
    np.empty(2**25 - 2**16, np.uint8)


def _read_shapes(
    args: argparse.Namespace, job: Job, inputs: list[Path], outputs: list[Path]
) -> dict[str, Any]:
    """The geometries that options name, once it is known that no output replaces an input."""
    inputs = inputs + [source.path for source in covariates.rasters_of(job.covariates)]
    if args.domain in (None, "hull", "data") and not (args.faults or args.breaklines):
        require_separate(inputs, outputs)
        return {}
    from skspline.cli import outlines

    require_separate(inputs + [path for path, _ in outlines.shape_files(args).values()], outputs)
    if job.dates:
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
