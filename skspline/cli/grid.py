"""``skspline grid``: fit points and write a grid."""

import argparse
import inspect
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import skspline
from skspline._arrays import Array, is_dask
from skspline._limits import memory_limit
from skspline.cli import checks, nodes
from skspline.cli.arguments import METHODS
from skspline.cli.background import reading
from skspline.cli.console import reporter, writing_progress
from skspline.cli.inputs import (
    columns_to_fit,
    crs_of_points,
    east_and_north,
    open_inputs,
    require_separate,
)
from skspline.cli.picture import draw, new_figure
from skspline.io.files import staged
from skspline.io.grids.axes import describe
from skspline.io.readers.survey import Survey
from skspline.io.writers.rasters import raster_writer, require_disk

# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**25
CONNECT_SECONDS = 10
CHECKED_POINTS = 100_000
PARAMETERS = ("spacing", "smoothing", "tension", "anisotropy", "loss")


def run(args: argparse.Namespace) -> None:
    started, report = time.perf_counter(), reporter(args)
    survey, coordinates, values = _open(args)
    ndim, crs = len(coordinates), crs_of_points(args.crs, survey, len(coordinates))
    position, verbose = east_and_north(survey, ndim), int(sys.stderr.isatty() and not args.quiet)
    outputs = [args.output, args.plot, args.save_model, args.contours and args.contours[1]]
    outputs = [path for path in outputs if path]

    with ExitStack() as stack:
        lazy = bool(args.scheduler) or _is_large(survey)
        with ExitStack() as while_reading:
            load = None if lazy else while_reading.enter_context(reading(survey, verbose))
            # All that can be refused before a long fit is refused now.
            write = raster_writer(args.output, ndim, survey.columns.dates)
            estimator = _estimator(args)
            nodes.check_options(args, coordinates, survey.columns.dates)
            figure = new_figure(args.plot, ndim) if args.plot else None
            shapes = _read_shapes(args, survey, coordinates, crs, outputs)
            if args.contours:
                from skspline.cli import contours

                contours.check_request(args.contours[1], ndim, bool(survey.columns.dates))
            drafts = {path: stack.enter_context(staged(path)) for path in outputs}
            if args.scheduler:
                stack.enter_context(_connect(args.scheduler))
            points = load() if load else survey.lazy("64MB")

        points.attrs = {}  # the CRS is given to the estimator, or is not that of these columns
        sample = _check_points(args, survey, points, coordinates, values, crs)
        if shapes:
            points, shapes = _place_shapes(shapes, points, sample, coordinates, crs)
        given = {
            name: getattr(args, name) for name in PARAMETERS if getattr(args, name) is not None
        }
        given |= {"bounds": tuple(args.bounds)} if args.bounds else {}
        model = estimator(
            **{"domain": args.domain, "crs": crs, "verbose": verbose} | given | shapes
        )
        count = f"{points.npartitions:,} partitions" if lazy else f"{len(points):,} points"
        report(f"fitting {', '.join(values)} over {', '.join(coordinates)}: {count}")
        X, y = points[coordinates], points[values if len(values) > 1 else values[0]]
        model.fit(X, y, points[survey.names[-1]] if args.weights else None)
        report(_chosen(model, values))
        if model.cv_error_ is not None:
            report(f"estimated error (held-out RMSE): {_numbers(model.cv_error_)}")

        z_factor = args.z_factor
        if z_factor is None and position and nodes.wants_terrain(args):
            z_factor = checks.z_factor_from_names(values, coordinates[position[0]], crs)
            if z_factor:
                report(f"z factor {z_factor:.6g}, from the unit in the name {values[0]!r}")
        grid = nodes.to_grid(model, args, survey, z_factor, NODES_IN_MEMORY)
        require_disk(grid, drafts[args.output].parent)
        nodes.require_values(grid)
        with writing_progress(args):
            write(grid, drafts[args.output])
        if args.contours:
            contours.write_contours(model, grid, args, drafts[args.contours[1]])
        if figure is not None:
            draw(figure, model, args, points, coordinates, values)
            figure.savefig(drafts[args.plot], dpi=150)
        if args.save_model:
            skspline.save(model.set_params(verbose=0), drafts[args.save_model])
    size = describe(next(iter(grid.values())).shape[::-1])
    report(
        f"wrote {', '.join(map(str, outputs))}: {size} nodes, "
        f"{crs.name if crs else 'no CRS'}, {time.perf_counter() - started:.1f} s"
    )


def _open(args: argparse.Namespace) -> tuple[Survey, list[str], list[str]]:
    """The coordinates, the values and any weights as a survey; and the names of the first two."""
    weights = [args.weights] if args.weights else []
    sources = open_inputs(args, [*(args.columns or ()), *(args.values or ()), *weights])
    coordinates, values = columns_to_fit(sources[0], args.columns, args.values, weights)
    ndim, end = len(coordinates), len(coordinates) + len(values)
    wanted = [*coordinates, *values, *weights]
    survey = Survey.of(sources, wanted, "drop", args.nodata, ndim, outputs=range(ndim, end))
    return survey, survey.names[:ndim], survey.names[ndim:end]


def _is_large(survey: Survey) -> bool:
    # A point takes up to 16 times its compressed size, and the fit needs room as well.
    return sum(source.path.stat().st_size for source in survey.sources) > memory_limit() / 32


def _estimator(args: argparse.Namespace) -> Any:
    estimator = getattr(skspline, METHODS[args.method])
    for name in ("bounds", "faults", "breaklines"):
        if getattr(args, name) is not None and name not in inspect.signature(estimator).parameters:
            raise ValueError(f"--method {args.method} does not take --{name}.")
    return estimator


def _read_shapes(
    args: argparse.Namespace, survey: Survey, coordinates: list[str], crs: Any, outputs: list[Path]
) -> dict[str, Any]:
    """The geometries that options name, once it is known that no output replaces an input."""
    inputs = [source.path for source in survey.sources]
    if args.domain in (None, "hull", "data") and not (args.faults or args.breaklines):
        require_separate(inputs, outputs)
        return {}
    from skspline.cli import outlines

    require_separate(inputs + [path for path, _ in outlines.shape_files(args).values()], outputs)
    if survey.columns.dates:
        raise ValueError("Shapes from a file need coordinates in the plane, and not dates.")
    return outlines.read_shapes(args, coordinates, crs)


def _place_shapes(
    shapes: dict[str, Any], points: Any, sample: Array, coordinates: list[str], crs: Any
) -> tuple[Any, dict[str, Any]]:
    """The points within any domain, and the shapes in the terms of their columns."""
    from skspline.cli import outlines

    shapes = outlines.place(shapes, sample[:2], coordinates, crs)
    if "domain" in shapes:
        on_globe = crs is not None and crs.is_geographic
        points = outlines.clip(points, coordinates, shapes["domain"], on_globe)
    return points, shapes


def _check_points(
    args: argparse.Namespace,
    survey: Survey,
    points: Any,
    coordinates: list[str],
    values: list[str],
    crs: Any,
) -> Array:
    """Look for signs of a mistake in a sample of the coordinates, which is returned."""
    ndim = len(coordinates)
    if is_dask(points):
        sample = survey.glimpse()[:ndim]
    else:
        some = points[coordinates].iloc[:: len(points) // CHECKED_POINTS + 1]
        sample = np.array([some[name].to_numpy().astype(float) for name in coordinates])
        for name in values:
            checks.check_value(name, points[name])
    if not sample.size:
        return np.zeros((ndim, 1))
    if position := east_and_north(survey, ndim):
        is_named = survey.sources[0].named or bool(args.columns)
        checks.check_position(sample[position[0]], sample[position[1]], crs, is_named)
    for axis in set(range(ndim)).difference(survey.columns.dates):
        checks.check_coordinate(coordinates[axis], sample[axis])
    return sample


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
        return _parameters(*chosen)
    lines = zip(
        values, *(np.broadcast_to(p, (len(values), *np.shape(p)[1:])) for p in chosen), strict=True
    )
    return "\n".join(f"{name}: {_parameters(*own)}" for name, *own in lines)


def _parameters(spacing: Any, smoothing: float, tension: float, anisotropy: bool) -> str:
    return (
        f"spacing {_numbers(spacing)}; smoothing {smoothing:.4g}; "
        f"tension {tension:.4g}; {'anisotropic' if anisotropy else 'isotropic'}"
    )


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))
