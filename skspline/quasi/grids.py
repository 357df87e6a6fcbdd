"""Values on a grid, taken from a labelled array."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skspline.coordinates.attributes import UNSTATED, Attributes, kept
from skspline.coordinates.crs import parse_crs
from skspline.coordinates.decoding import slice_attrs
from skspline.coordinates.gate import Admitted, admit_grid, variables_of
from skspline.coordinates.placement import crs_of
from skspline.coordinates.times import Kinds, axis_in_days, kind_of_type
from skspline.domains.footprint import Footprint
from skspline.support.arrays import Array, mesh
from skspline.support.deferred import xr
from skspline.support.labelled import dimension_direction
from skspline.support.limits import require_memory

if TYPE_CHECKING:
    from pyproj import CRS

# A coordinate may be this share of a step out of place, as rounding in a text file leaves it.
UNEVENNESS = 1e-3


@dataclass(frozen=True, eq=False)
class Samples:
    """Values (nx, ny, n_outputs), in NumPy or Dask, on ascending axes."""

    values: Any
    bounds: Array  # (2, 2): the first and last coordinate of each axis
    value_shape: tuple[int, ...]
    names: list[str] | None = None  # of the outputs
    dims: tuple[Hashable, ...] = ("x", "y")
    uneven: list[Array] | None = None  # the coordinates, if they are not evenly spaced
    kinds: Kinds = (None, None)  # which axes are times, in days
    crs: CRS | None = None
    attributes: Attributes = UNSTATED
    nodes: Array | None = None  # (nx, ny, 2): the places of a curvilinear grid, which has no axes

    def require_even(self) -> None:
        for dim, axis in zip(self.dims, self.uneven or (), strict=False):
            if not is_even(axis):
                steps = np.diff(axis)
                raise ValueError(
                    f"The grid is uneven along {dim!r}: its steps run from {steps.min():.6g} to "
                    f"{steps.max():.6g}. Use TwoStageEBSplineRegressor, or pass its nodes to "
                    "fit(X, y) as points."
                )

    @property
    def step(self) -> Array:
        return np.ptp(self.bounds, axis=1) / np.subtract(self.values.shape[:2], 1)

    @property
    def axes(self) -> list[Array]:
        return self.uneven or [
            np.linspace(a, b, n) for (a, b), n in zip(self.bounds, self.values.shape, strict=False)
        ]


def is_even(axis: Array) -> bool:
    """Whether ascending coordinates are equally spaced, to the precision that they were kept in."""
    step = (axis[-1] - axis[0]) / (len(axis) - 1)
    with np.errstate(over="ignore"):
        kind = np.float32 if (axis.astype(np.float32) == axis).all() else np.float64
    rounding = min(1.01 * float(np.spacing(kind(abs(axis).max()))), step / 2)
    error = abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max()
    return bool(error <= max(UNEVENNESS * step, rounding))


def from_xarray(
    grid: object, x: Hashable | None = None, y: Hashable | None = None, crs: object = None
) -> Samples:
    """A DataArray, or the variables of a Dataset as several outputs. Nothing is computed."""
    arrays = _arrays(grid)
    expected = parse_crs(crs) or crs_of(arrays[0])
    in_plane = expected is not None and not expected.is_geographic
    admitted = [admit_grid(array, expected, in_plane=in_plane) for array in arrays]
    first = admitted[0]
    is_curved = first.is_curvilinear and {x, y} <= {None, *(first.plane or ())}
    if first.plane and is_curved:
        axes = first.plane[::-1] if x == first.plane[1] or y == first.plane[0] else first.plane
        plane = first.grid[axes[0]].squeeze().dims
        if len(plane) != 2:
            raise ValueError(f"{axes[0]!r} must vary along two dimensions; got {plane}.")
    else:
        axes = plane = _plane(first.grid, x, y)
    outputs = [_outputs(own.grid, plane, alone=len(arrays) == 1) for own in admitted]
    values = outputs[0].data if len(outputs) == 1 else np.concatenate([o.data for o in outputs], 2)
    has_dim = outputs[0].dims[2] in first.grid.dims
    # xarray names a nameless array after the Dask task behind it.
    named = arrays[0].name is not None and not re.search("-[0-9a-f]{32}$", str(arrays[0].name))
    names = [str(array.name) for array in arrays] if named and not has_dim else None
    shape = values.shape[2:] if has_dim or len(arrays) > 1 else ()
    slices = [own[:, :, k] for own in outputs for k in range(own.shape[2])]
    attributes = Attributes(
        [kept(first.grid[name].attrs) for name in axes],
        [kept(own.attrs) | slice_attrs(own) for own in slices],
    )
    if is_curved:
        samples = _curvilinear(values, outputs[0], axes, shape)
    else:
        samples = _rectilinear(values, first.grid, axes, shape)
    return replace(samples, names=names, dims=axes, attributes=attributes, crs=_crs(first, axes))


def _arrays(grid: object) -> list[xr.DataArray]:
    if isinstance(grid, xr.DataArray):
        return [grid]
    if not isinstance(grid, xr.Dataset):
        raise TypeError(
            f"The grid must be an xarray DataArray or Dataset; got {type(grid).__name__}. Wrap an "
            'array as xr.DataArray(values, coords={"y": y, "x": x}).'
        )
    arrays = [array for array in variables_of(grid).values() if array.ndim >= 2]
    if not arrays:
        raise ValueError("The Dataset has no variable with two dimensions.")
    return arrays


def _crs(admitted: Admitted, axes: tuple[Hashable, ...]) -> CRS | None:
    """The grid's CRS, unless it is that of other coordinates than those that are fitted."""
    is_timed = any(kind_of_type(admitted.grid[name].dtype) for name in axes)
    is_other = admitted.plane is not None and set(admitted.plane) != set(axes)
    return None if is_timed or is_other else admitted.crs


def _outputs(grid: xr.DataArray, plane: tuple[Hashable, ...], *, alone: bool) -> xr.DataArray:
    """The values along the plane, and then along a dimension of outputs."""
    if grid.dtype.kind not in "biuf":
        raise ValueError(f"The grid's values must be real numbers; got {grid.dtype}.")
    if not set(plane) <= set(grid.dims):
        raise ValueError(
            f"{grid.name!r} has the dimensions {grid.dims}, and not {plane} as the first variable "
            "has. Select the variables to fit."
        )
    grid = grid.squeeze([d for d in grid.dims if d not in plane and grid.sizes[d] == 1])
    others = [dim for dim in grid.dims if dim not in plane]
    if others and not alone:
        raise ValueError(
            f"The Dataset's variables are the outputs, so {grid.name!r} cannot also have "
            f"{others}. Fit one variable, or select one {others[0]}."
        )
    if len(others) > 1:
        raise ValueError(
            f"Besides {plane}, the grid may have one dimension, for several outputs; got {others}."
        )
    if others and not grid.sizes[others[0]]:
        raise ValueError(f"The grid has no values: its dimension {others[0]!r} is empty.")
    grid = grid.transpose(*plane, *others)
    return grid if others else grid.expand_dims("__output__", axis=2)


def _rectilinear(
    values: Array, grid: xr.DataArray, plane: tuple[Hashable, ...], shape: tuple[int, ...]
) -> Samples:
    axes = []
    for number, dim in enumerate(plane):
        axis = _coordinates(grid, dim)
        if axis[0] > axis[-1]:
            axis, values = axis[::-1], values[(slice(None),) * number + (slice(None, None, -1),)]
        steps = np.diff(axis)
        if not (steps > 0).all():
            raise ValueError(f"The coordinates of {dim!r} must strictly rise or strictly fall.")
        axes.append(axis)
    bounds = np.array([axis[[0, -1]] for axis in axes])
    uneven = None if all(map(is_even, axes)) else axes
    kinds = tuple(kind_of_type(grid[dim].dtype) for dim in plane)
    return Samples(values, bounds, shape, uneven=uneven, kinds=kinds)


def _curvilinear(
    values: Array, grid: xr.DataArray, plane: tuple[Hashable, ...], shape: tuple[int, ...]
) -> Samples:
    require_memory(32.0 * values.size, "A curvilinear grid", "Read its file with lazy=True.")
    nodes = np.stack([grid[name].transpose(*grid.dims[:2]) for name in plane], axis=2)
    bounds = np.array([np.nanmin(nodes, axis=(0, 1)), np.nanmax(nodes, axis=(0, 1))], dtype=float).T
    return Samples(np.asarray(values), bounds, shape, nodes=nodes.astype(float))


def _coordinates(grid: xr.DataArray, dim: Hashable) -> Array:
    axis = np.asarray(grid[dim])
    if kind := kind_of_type(axis.dtype):
        axis = axis_in_days(axis, kind, f"The coordinate {dim!r}")
    if axis.dtype.kind not in "iuf" or not np.isfinite(axis).all():
        raise ValueError(f"The coordinates of {dim!r} must be finite numbers or dates.")
    if len(axis) < 2:
        raise ValueError(f"The grid is too small: it has {len(axis)} sample(s) along {dim!r}.")
    return axis.astype(float)


def _plane(grid: xr.DataArray, x: Hashable | None, y: Hashable | None) -> tuple[Hashable, Hashable]:
    """The x and y dimensions: as given, else by name or CF attribute, else as in (..., y, x)."""
    found = [x, y]
    if any(dim is not None and dim not in grid.dims for dim in found) or x == y is not None:
        raise ValueError(f"x and y must be two of the grid's dimensions {grid.dims}; got {found}.")
    for dim in grid.dims:
        way = dimension_direction(grid, dim)
        if way is not None and found[way] is None and dim not in found:
            found[way] = dim
    spare = [dim for dim in grid.dims if dim not in found]
    spare.sort(key=lambda dim: grid.sizes[dim] > 1)
    if found.count(None) > len(spare):
        raise ValueError(f"The grid needs two dimensions; got {grid.dims}.")
    x, y = (spare.pop() if dim is None else dim for dim in found)
    return x, y


def value_range(values: Array) -> Array:
    """(2, n_outputs): the least and greatest value, without NaN; infinity is refused."""
    outputs = np.moveaxis(values, 2, 0)
    ends = np.array([[pick.reduce(v, axis=None) for v in outputs] for pick in (np.fmin, np.fmax)])
    if np.isinf(ends).any():
        raise ValueError("The grid contains infinity. Mark missing values with NaN.")
    return ends.astype(float)


def survey(samples: Samples) -> tuple[Array, Footprint]:
    """The range of a grid's values, and the nodes that have any."""
    values, (nx, ny, _) = samples.values, samples.values.shape
    ends = value_range(values)
    if np.isnan(ends).any():
        raise ValueError("The grid has no finite value.")
    missing = np.isnan(values)
    if missing.any():
        bits = np.packbits(~missing.all(axis=2), axis=1)
    else:
        bits = np.tile(np.packbits(np.ones(ny, dtype=bool)), (nx, 1))
    x, y = samples.axes
    return ends, Footprint(mesh([x, y[:1]]), samples.step, np.array([1, ny]), bits)


def to_points(values: Array, axes: Sequence[Array], keep: Callable[[Array], Array] | None) -> Array:
    """Rows of x, y and values, for the nodes that have any value and that ``keep`` accepts."""
    return _rows(mesh(axes), values, keep)


def _rows(nodes: Array, values: Array, keep: Callable[[Array], Array] | None) -> Array:
    table = np.hstack([nodes.reshape(-1, 2), values.reshape(-1, values.shape[2])])
    table = table[~np.isnan(table[:, 2:]).all(axis=1) & ~np.isnan(table[:, 0] + table[:, 1])]
    return table if keep is None or not len(table) else table[keep(table[:, :2])]


def as_points(samples: Samples, keep: Callable[[Array], Array] | None) -> Array:
    """The rows that ``to_points`` gives, for a whole grid in memory."""
    table = _rows(
        mesh(samples.axes) if samples.nodes is None else samples.nodes, samples.values, keep
    )
    if not len(table):
        raise ValueError("The grid has no finite value in the domain.")
    return table
