"""The options that say where the grid's nodes lie, and what they hold."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from datetime import datetime, timedelta
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from skspline.cli.job import Job
from skspline.coordinates.gate import admit_grid
from skspline.io.readers.source import Gridded, Pixels, pixels_of
from skspline.model.grids.labelled import LabelledGrid
from skspline.support.arrays import parse_region, per_axis
from skspline.support.deferred import xr
from skspline.support.names import horizontal

if TYPE_CHECKING:
    from skspline.model.model import Model

# Of all variables together, in a chunk of a large grid: 8 MB.
CHUNK_VALUES = 2**20
# A series may hold so many times more, as small maps do not repay a task for each step.
HELD_STEPS = 8


def check_options(args: argparse.Namespace, coordinates: list[str], dates: Sequence[int]) -> None:
    """Refuse steps, limits and layers that do not suit the coordinates."""
    from skspline.model.grids.layers import parse_layers

    parse_layers(args.derivatives, len(coordinates))
    check_steps_and_region(args, coordinates, dates)


def check_steps_and_region(
    args: argparse.Namespace, coordinates: list[str], dates: Sequence[int]
) -> None:
    """The part of `check_options` that needs no slow import."""
    ndim = len(coordinates)
    for name in ("spacing", "resolution", "max_distance"):
        option, steps = f"--{name.replace('_', '-')}", getattr(args, name)
        if steps is not None:
            per_axis([_number(step) for step in steps], ndim, option)
            steps = steps * (ndim // len(steps))
            _check_kinds(option, steps, coordinates, dates, "a span of time such as 7d or 12h")
    if args.region:
        parse_region([_number(limit) for limit in args.region], ndim)
        for limits in (args.region[::2], args.region[1::2]):
            _check_kinds("--region", limits, coordinates, dates, "dates such as 2021-03-14")


def _number(value: float | timedelta | datetime) -> float:
    if isinstance(value, datetime):
        value = value - datetime(1970, 1, 1)
    return value.total_seconds() if isinstance(value, timedelta) else value


def _check_kinds(
    option: str, values: list[Any], coordinates: list[str], dates: Sequence[int], example: str
) -> None:
    for axis, (name, value) in enumerate(zip(coordinates, values, strict=True)):
        if isinstance(value, float) == (axis in dates):
            needed = example if axis in dates else "a plain number"
            raise ValueError(
                f"{option} needs {needed} for {name!r}. Its values follow the order "
                f"{', '.join(coordinates)}."
            )


def wants_terrain(args: argparse.Namespace) -> bool:
    """Whether any layer depends on the unit of the heights."""
    from skspline.model.grids.layers import TERRAIN

    return any(name in TERRAIN for name in args.derivatives or ())


def pixels_to_keep(job: Job, covariates: dict[str, xr.DataArray | float] | None) -> Pixels | None:
    """The default step and region of the grid: those of an input raster, or of a covariate's."""
    survey, ndim = job.survey, len(job.coordinates)
    source, *others = survey.sources
    is_plane = not others and survey.positions[0][:ndim] == [0, 1]
    if isinstance(source, Gridded) and is_plane and (pixels := source.pixels()):
        return pixels
    grids = [own for own in (covariates or {}).values() if not isinstance(own, float)]
    if not grids or ndim != 2 or job.dates:
        return None
    pixels = pixels_of(admit_grid(grids[0], None))
    if pixels and horizontal(survey.names[:ndim]) == (1, 0):
        return pixels[0][::-1], pixels[1][2:] + pixels[1][:2]
    return pixels


def to_grid(
    model: Model,
    args: argparse.Namespace,
    pixels: Pixels | None,
    layers: dict[str, Any],
    most_in_memory: int,
) -> LabelledGrid:
    """The fitted surface on the grid that the options ask for; lazy if that is large.

    ``layers`` are further arguments of ``to_xarray``.
    """
    resolution, region, registration = args.resolution, args.region, args.registration
    if pixels and not (resolution or region or registration):
        (resolution, region), registration = pixels, "cell"
    if args.region and not any(model.coordinates.kinds) and not model.coordinates.globe:
        _require_overlap(parse_region(args.region), model.region)

    def evaluate(chunks: object) -> LabelledGrid:
        return model.grid(
            resolution,
            region,
            derivatives=args.derivatives,
            max_distance=args.max_distance,
            chunks=chunks,
            registration=registration or "node",
            std=args.std,
            quantiles=args.quantiles or (),
            exceedance=args.exceedance or (),
            count=args.count,
            fill_edges=args.domain is None and bool(resolution or region),
            **layers,
        )

    ndim, n_steps = model.surface.spline.ndim, own.n_steps if (own := model.labels.series) else 1
    further = args.derivatives, args.quantiles, args.exceedance
    n_layers = 1 + bool(args.std) + sum(len(own or ()) for own in further)
    n_variables = model.predictor.n_outputs // n_steps * n_layers + args.count
    size = n_variables * _count_nodes(model, resolution, region) * max(n_steps / HELD_STEPS, 1)
    if size <= most_in_memory:
        return evaluate(None)
    grid = evaluate(side := 2 ** int(np.log2(max(CHUNK_VALUES / n_variables, 1)) / ndim))
    if args.output.suffix.lower() not in (".tif", ".tiff") or not (rest := grid.shape[-2] % side):
        return grid
    # A TIFF's tiles count from the north, and one that is written in parts is stored twice.
    return evaluate(((rest, *[side] * (grid.shape[-2] // side)), side))


def _count_nodes(model: Model, resolution: list[Any] | None, region: list[Any] | None) -> float:
    """About how many nodes a grid has."""
    limits = np.reshape(np.array(region or model.region, dtype=object), (-1, 2))
    finest = model.coordinates.shown_steps(np.atleast_2d(model.chosen.spacing).min(axis=0))
    steps = np.broadcast_to(np.array(resolution or finest, dtype=object), len(limits))
    return prod(
        float((high - low) / step) + 1 for (low, high), step in zip(limits, steps, strict=True)
    )


def _require_overlap(region: Any, bounds: Any) -> None:
    if (region[:, 0] > bounds[:, 1]).any() or (region[:, 1] < bounds[:, 0]).any():
        span = "/".join(f"{limit:.10g}" for limit in bounds.flat)
        raise ValueError(f"--region misses the domain, which spans {span}.")
