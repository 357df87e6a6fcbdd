"""The values of a raster at points. Only the blocks that hold a point are read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from skspline.coordinates.crs import parse_crs
from skspline.coordinates.gate import admit_grid, variables_of
from skspline.coordinates.placement import crs_of
from skspline.io.readers.formats import format_of, open_raster
from skspline.io.readers.netcdf_file import NetcdfFile
from skspline.io.readers.raster import RasterSource
from skspline.io.readers.source import choose_layer
from skspline.model.grids.labelled import COUNT
from skspline.model.grids.layers import TERRAIN
from skspline.support.arrays import Array
from skspline.support.deferred import xr

# Pixels along the side of a block: the usual tile of a GeoTIFF.
BLOCK = 256


@dataclass(frozen=True)
class Sampler:
    """One band. ``locate`` gives the row and the column of points, whole at pixels' centres."""

    name: str
    crs: object
    units: str | None
    shape: tuple[int, ...]
    middle: float  # the east of its centre
    locate: Callable[[Array], Array]
    blocks: Callable[[Sequence[tuple[slice, slice]]], Iterator[Array]]

    def __call__(self, points: Array) -> Array:
        """Interpolated between the four nearest pixels. NaN where a point's own has no value."""
        if (crs := parse_crs(self.crs)) is not None and crs.is_geographic:
            points = points - np.outer(np.rint((points[:, 0] - self.middle) / 360), (360, 0))
        places, last = self.locate(points), np.subtract(self.shape, 1)
        values = np.full(len(points), np.nan)
        inside = np.flatnonzero((abs(places - last / 2) <= last / 2 + 0.5 + 1e-9).all(axis=1))
        corners = np.clip(np.floor(places[inside]), 0, last - 1).astype(int)
        starts, which = np.unique(corners // BLOCK * BLOCK, axis=0, return_inverse=True)
        ends = np.minimum(starts + BLOCK + 1, self.shape)
        windows = [(slice(a, c), slice(b, d)) for a, b, c, d in np.hstack([starts, ends]).tolist()]
        order = np.argsort(which.ravel(), kind="stable")
        members = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
        for start, own, block in zip(starts, members, self.blocks(windows), strict=False):
            shares = places[inside[own]] - corners[own]
            values[inside[own]] = _between(block, corners[own] - start, shares)
        return values


def _between(block: Array, corners: Array, shares: Array) -> Array:
    steps = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    near = block[tuple(np.moveaxis(corners + steps, 2, 0))]
    weights = np.where(steps, shares, 1 - shares).prod(axis=2)
    # Beside a hole the other pixels share its weight, and nothing is carried on outwards.
    known = np.where(steps, shares, 1 - shares).clip(0, 1).prod(axis=2) * np.isfinite(near)
    beside = np.nansum(known * near, axis=0) / np.maximum(known.sum(axis=0), 1e-300)
    values = np.where(np.isfinite(near).all(axis=0), (weights * near).sum(axis=0), beside)
    own = near[weights.argmax(axis=0), np.arange(len(corners))]
    return np.where(np.isfinite(own), values, np.nan)


def sampler_of(path: Path, layer: str | None) -> Sampler:
    """Of the band or variable that ``layer`` names, or else of the first."""
    if path.suffix.lower() == ".zarr":
        arrays = variables_of(xr.open_dataset(path, engine="zarr", decode_coords="all"))
        names = list(map(str, arrays))
        plain = [own for own in names if not _is_derived(own, names)]
        return _of_grid(arrays[choose_layer(path, names, plain, layer, "grids")], path)
    if format_of(path) != "netcdf":
        source = RasterSource(path, None)
        bands = source.names[2:]
        return _of_band(source, bands.index(choose_layer(path, bands, bands[:1], layer, "bands")))
    names = [str(name) for name in NetcdfFile(path).groups[""].data_vars]
    plain = [own for own in names if not _is_derived(own, names)]
    raster = open_raster(path, layer, plain if plain != names else ())
    return (
        _of_band(raster, 0)
        if isinstance(raster, RasterSource)
        else _of_grid(raster.as_grid(), path)
    )


def _is_derived(name: str, names: Sequence[str]) -> bool:
    """Whether it is a layer that comes with a surface, such as its error."""
    return name in (COUNT, *TERRAIN) or any(name.startswith(f"{own}_") for own in names)


def _of_band(source: RasterSource, band: int) -> Sampler:
    if min(source.shape) < 2:
        raise ValueError(f"{source.path.name} must have at least 2 x 2 pixels.")
    back = np.reshape(~source.transform, (3, 3))[[1, 0]]
    middle = source.transform.c + source.transform.a * source.shape[1] / 2
    return Sampler(
        source.names[band + 2],
        source.crs,
        source.stated[band].get("units"),
        source.shape,
        middle,
        lambda points: points @ back[:, :2].T + back[:, 2] - 0.5,
        partial(source.windows, band),
    )


def _of_grid(array: "xr.DataArray", path: Path) -> Sampler:
    admitted = admit_grid(array.squeeze(), crs_of(array))
    admitted.require_axes(path.name)
    if admitted.plane is None or admitted.grid.ndim != 2:
        raise ValueError(f"{path.name} must hold one map over x and y; it has {array.dims}.")
    grid = admitted.grid.transpose(*admitted.plane[::-1])
    north, east = (grid[dim].values.astype(float) for dim in grid.dims)
    return Sampler(
        str(array.name),
        admitted.crs,
        array.attrs.get("units"),
        grid.shape,
        float(east[[0, -1]].mean()),
        lambda points: np.column_stack([_place(north, points[:, 1]), _place(east, points[:, 0])]),
        lambda windows: (grid[window].values.astype(float) for window in windows),
    )


def _place(nodes: Array, x: Array) -> Array:
    """Along an axis that may fall or be uneven, and up to a step beyond its ends."""
    ends = np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]
    order = np.argsort(ends)
    return np.asarray(np.interp(x, ends[order], order - 1.0))
