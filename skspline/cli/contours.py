"""The lines of ``--contours``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import shapely

from skspline.io.writers.layers import Features, require_layer_writer, write_layer
from skspline.support.arrays import Array
from skspline.support.names import horizontal
from skspline.support.warn import warn

if TYPE_CHECKING:
    import xarray as xr

    from skspline.model.grids.labelled import LabelledGrid
    from skspline.model.model import Model

LAYER = "contours"
# More than this is a slip in the interval's unit, and would take hours.
MOST_LEVELS = 10_000
_SCHEMA = pa.schema([("elevation", pa.float64()), ("variable", pa.string())])


def check_request(path: Path, ndim: int, has_dates: bool) -> None:
    if ndim != 2 or has_dates:
        raise ValueError("--contours needs a surface over 2 coordinates, neither of them dates.")
    require_layer_writer(path, LAYER)


def write_contours(model: Model, grid: LabelledGrid, args: argparse.Namespace, path: Path) -> None:
    """Write the lines at every multiple of the interval, wherever the grid has values."""
    interval, names = args.contours[0], model.labels.values or []
    swapped = horizontal(model.labels.coordinates or ()) == (1, 0)
    # Each output's value comes first among its variables.
    layers = list(grid._replace(stacks=()).as_dataset().data_vars.values())[
        : -1 if args.count else None
    ]
    surfaces = layers[:: len(layers) // model.predictor.n_outputs]
    if model.labels.classes is not None:
        names = [str(surface.name) for surface in surfaces]
    count = 0

    def features() -> Features:
        nonlocal count
        for output, (name, surface) in enumerate(zip(names, surfaces, strict=True)):
            levels = _levels(float(surface.min()), float(surface.max()), interval)
            traced = model.contours(levels, None, args.region, output)
            filled = surface.notnull().compute() if args.max_distance else None
            for level, lines in zip(levels, traced, strict=True):
                lines = [line[:, ::-1] if swapped else line for line in lines]
                if filled is not None:
                    lines = [piece for line in lines for piece in _over(filled, line)]
                if shapes := [shapely.LineString(line) for line in lines if len(line) > 1]:
                    count += len(shapes)
                    columns = [[level] * len(shapes), [name] * len(shapes)]
                    yield pa.record_batch(columns, schema=_SCHEMA), np.array(shapes)

    write_layer(features(), _SCHEMA, "LineString", path, LAYER, model.labels.crs)
    if not count:
        warn(f"There are no contours, as the surface crosses no multiple of {interval:g}.")


def _levels(low: float, high: float, interval: float) -> list[float]:
    if np.isnan(low):
        return []
    if (high - low) / interval > MOST_LEVELS:
        raise ValueError(
            f"--contours {interval:g} asks for more than {MOST_LEVELS:,} levels, as the surface "
            f"runs from {low:g} to {high:g}. Use a larger interval."
        )
    # Outwards, as a peak may rise between the nodes. Rounded, so that 3 x 0.1 is labelled 0.3.
    multiples = range(int(np.floor(low / interval)), int(np.ceil(high / interval)) + 1)
    return [float(f"{multiple * interval:.12g}") for multiple in multiples]


def _over(filled: xr.DataArray, line: Array) -> list[Array]:
    """The stretches of a line whose nearest nodes have values."""
    north, east = (
        filled.indexes[dim].get_indexer(along, method="nearest")
        for dim, along in zip(filled.dims, line.T[::-1], strict=True)
    )
    keep = filled.values[north, east]
    cuts = np.flatnonzero(np.diff(keep)) + 1
    return np.split(line, cuts)[0 if keep[0] else 1 :: 2]
