"""Values on a grid, taken from a labelled array."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skspline.coordinates.times import Kinds, axis_in_days, kind_of_type
from skspline.domains.footprint import Footprint
from skspline.support.arrays import Array, is_dask, mesh
from skspline.support.labelled import dimension_direction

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


def from_xarray(grid: Any, x: Hashable | None = None, y: Hashable | None = None) -> Samples:
    """A DataArray, or the variables of a Dataset as several outputs. Nothing is computed."""
    import xarray as xr

    names: list[str] | None
    if isinstance(grid, xr.Dataset):
        variables = [name for name, variable in grid.data_vars.items() if variable.ndim >= 2]
        if not variables:
            raise ValueError("The Dataset has no variable with two dimensions.")
        names = list(map(str, variables))
        grid = grid[variables].map(_without_fill).to_dataarray("__output__")
    elif not isinstance(grid, xr.DataArray):
        raise TypeError(
            f"The grid must be an xarray DataArray or Dataset; got {type(grid).__name__}. Wrap an "
            'array as xr.DataArray(values, coords={"y": y, "x": x}).'
        )
    else:
        # xarray names a nameless array after the Dask task behind it.
        named = grid.name is not None and not re.search("-[0-9a-f]{32}$", str(grid.name))
        names, grid = [str(grid.name)] if named else None, _without_fill(grid)
    if grid.dtype.kind not in "biuf":
        raise ValueError(f"The grid's values must be real numbers; got {grid.dtype}.")
    plane = _plane(grid, x, y)
    grid = grid.squeeze([d for d in grid.dims if d not in plane and grid.sizes[d] == 1])
    others = [dim for dim in grid.dims if dim not in plane]
    if len(others) > 1:
        raise ValueError(
            f"Besides {plane}, the grid may have one dimension, for several outputs; got {others}."
        )
    if others and others != ["__output__"]:
        names = None
    values = grid.transpose(*plane, *others).data
    values = values if others else values[:, :, None]
    if not values.shape[2]:
        raise ValueError(f"The grid has no values: its dimension {others[0]!r} is empty.")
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
    return Samples(values, bounds, values.shape[2:] if others else (), names, plane, uneven, kinds)


def _without_fill(grid: Any) -> Any:
    """NaN for the marker of missing values, where the reader has left that in the data."""
    for key in ("_FillValue", "missing_value"):
        if key in grid.attrs and not np.isnan(marks := np.asarray(grid.attrs[key], float)).all():
            with np.errstate(over="ignore"):
                grid = grid.where(~grid.isin(marks.astype(grid.dtype)))
    return grid


def _coordinates(grid: Any, dim: Hashable) -> Array:
    axis = np.asarray(grid[dim])
    if kind := kind_of_type(axis.dtype):
        axis = axis_in_days(axis, kind, f"The coordinate {dim!r}")
    if axis.dtype.kind not in "iuf" or not np.isfinite(axis).all():
        raise ValueError(f"The coordinates of {dim!r} must be finite numbers or dates.")
    if len(axis) < 2:
        raise ValueError(f"The grid is too small: it has {len(axis)} sample(s) along {dim!r}.")
    return axis.astype(float)


def _plane(grid: Any, x: Hashable | None, y: Hashable | None) -> tuple[Hashable, Hashable]:
    """The x and y dimensions: as given, else by name or CF attribute, else as in (..., y, x)."""
    found = [x, y]
    if any(dim is not None and dim not in grid.dims for dim in found) or x == y is not None:
        raise ValueError(f"x and y must be two of the grid's dimensions {grid.dims}; got {found}.")
    for dim in grid.dims:
        way = dimension_direction(grid, dim)
        if way is not None and found[way] is None and dim not in found:
            found[way] = dim
    spare = [dim for dim in grid.dims if dim not in found and dim != "__output__"]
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
    table = np.hstack([mesh(axes), values.reshape(-1, values.shape[2])])
    table = table[~np.isnan(table[:, 2:]).all(axis=1)]
    return table if keep is None or not len(table) else table[keep(table[:, :2])]


def as_points(samples: Samples, keep: Callable[[Array], Array] | None) -> tuple[Any, Any]:
    """X and y of the nodes that ``to_points`` gives; lazy for a Dask-backed grid."""
    table: Any
    if is_dask(samples.values):
        from skspline.distributed.lattice import to_lazy_points

        table = to_lazy_points(samples, keep)
    else:
        table = to_points(samples.values, samples.axes, keep)
        if not len(table):
            raise ValueError("The grid has no finite value in the domain.")
    return table[:, :2], table[:, 2:] if samples.value_shape else table[:, 2]
