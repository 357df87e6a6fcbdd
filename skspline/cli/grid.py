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
from skspline.cli import checks, covariates, nodes
from skspline.cli.background import reading
from skspline.cli.console import reporter, resume_collector, writing_progress
from skspline.cli.inputs import require_separate
from skspline.cli.job import Job
from skspline.cli.picture import draw, new_figure, sample_to_plot, save_figure
from skspline.cli.stopping import drafts_of
from skspline.io.writers.rasters import raster_writer, require_disk
from skspline.support.arrays import Array, describe_size
from skspline.support.pile import Pile

if TYPE_CHECKING:
    import dask.dataframe as dd

# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**25
CONNECT_SECONDS = 10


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
        from skspline.cli import fitting  # while the points are being read

        fitting.check_method(args)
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
        parameters = fitting.parameters_of(args, job) | shapes
        plotted = sample_to_plot(points, survey) if figure is not None else None
        report(
            f"fitting {', '.join(job.values)} over {', '.join(job.coordinates)}: {_size(points)}"
        )
        least, verbose = fitting.least_spacing(args, job, sample), _shows_progress(args)
        own = {"least_spacing": least, "verbose": verbose}
        model = fitting.fit(points, job, args.method, parameters | own)
        for line in fitting.describe(model, job):
            report(line)

        pixels = nodes.pixels_to_keep(survey, ndim, fields)
        layers = {"z_factor": _z_factor(args, job, report), "covariates": fields}
        grid = nodes.to_grid(model, args, survey, pixels, layers, NODES_IN_MEMORY)
        require_disk(grid, drafts[args.output].parent)
        nodes.require_values(grid)
        with writing_progress(args):
            write(grid, drafts[args.output])
        if args.contours:
            contours.write_contours(model, grid.as_dataset(), args, drafts[args.contours[1]])
        if figure is not None or args.save_model:
            from skspline.estimators.fitted import set_model

            set_model(estimator := fitting.estimator_of(args.method, parameters), model)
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


def _size(points: Pile | dd.DataFrame) -> str:
    if isinstance(points, Pile):
        return f"{len(points):,} points"
    return f"{points.npartitions:,} partitions"


def _shows_progress(args: argparse.Namespace) -> int:
    return int(sys.stderr.isatty() and not args.quiet)


def _warm_up() -> None:
    """Work that the fit would begin with, while other cores still decode LAZ."""
    from skspline.support.vectors import scratch

    scratch(1)  # the first kernel loads numba's library
    # Once it has freed a block of this size, glibc keeps smaller ones for the next batch.
    np.empty(2**25 - 2**16, np.uint8)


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
