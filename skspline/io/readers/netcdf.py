"""Reading netCDF by the CF conventions: grids, swaths, stations, profiles and plain tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from skspline.coordinates.attributes import Attrs, kept
from skspline.coordinates.crs import parse_crs
from skspline.coordinates.decoding import as_text, dates_of, decoded, slice_attrs
from skspline.coordinates.gate import admit_grid, variables_of
from skspline.coordinates.placement import placement, unit_factor, with_roles
from skspline.io.grids.axes import template
from skspline.io.readers import netcdf_slices as slicing
from skspline.io.readers.netcdf_file import UnplacedError, joined, open_groups, reading, unragged
from skspline.io.readers.source import Batch, Gridded, Pixels, choose_layer, pixels_of
from skspline.support.arrays import Array
from skspline.support.limits import require_memory
from skspline.support.names import fold
from skspline.support.threads import slices

# A variable with more dates or levels has no column for each; the layer chooses among them.
MOST_SLICES = 2000


class Column(NamedTuple):
    """A variable, or its slice at these positions."""

    variable: Hashable
    at: dict[Hashable, int]


class NetcdfSource(Gridded):
    """The position, the other coordinates, the variables, and each of their dates or levels.

    A table has a row for each element of the dimensions that its columns span.
    """

    def __init__(
        self, path: Path, layer: str | None, wanted: Sequence[str | int], crs: str | None
    ) -> None:
        self.path, self.groups = path, open_groups(path)
        self.expected = parse_crs(crs)
        names = [fold(name) for name in wanted if isinstance(name, str)]
        with reading(path, self.groups.values()):
            self.is_chosen = self._select(layer, names)
            self._place(names)
            self._list_columns()

    def _select(self, layer: str | None, wanted: list[str]) -> bool:
        """Find the variable whose positions count, and tell if it is the only one to be read."""
        arrays = {
            f"{group}/{name}".lstrip("/"): own
            for group, dataset in self.groups.items()
            for name, own in with_roles(dataset).data_vars.items()
            if own.dtype.kind in "biuf" and own.size and own.ndim
        }
        if not arrays or {"x_range", "dimension"} <= set(arrays):
            raise UnplacedError(f"{self.path.name} has no variable of values with coordinates.")
        name, choices = slicing.split_layer(layer)
        if layer in arrays:
            name, choices = layer, []
        if name is not None:
            name = next(
                (own for own in arrays if own.endswith(f"/{name}") and name not in arrays), name
            )
            anchor = choose_layer(self.path, list(arrays), [], name, "values")
        else:
            named = [own for own in arrays if fold(own.rpartition("/")[2]) in wanted]
            anchor = max(named or arrays, key=lambda own: (arrays[own].ndim, arrays[own].size))
        group, _, self.anchor = anchor.rpartition("/")
        dataset = with_roles(unragged(joined(self.groups, group)))
        for choice in choices:
            dataset = slicing.chosen(dataset, self.anchor, choice, self.path.name)
        self.table = dataset
        rivals = [own for own in arrays if arrays[own].ndim > 1 and own != anchor]
        self.rivals = [] if name or anchor in (named if name is None else ()) else rivals
        return name is not None

    def _place(self, wanted: list[str]) -> None:
        anchor = variables_of(self.table)[self.anchor]
        place = placement(anchor, self.expected, wanted)
        if place is not None and not anchor[place.names[0]].ndim:  # one site, such as a mooring
            place = None
        self.plane: tuple[Hashable, ...] = () if place is None else place.names
        spanned = [dim for name in self.plane[::-1] for dim in anchor[name].dims]
        # The dimensions that every table has, of which the first is cut into parts.
        self.dims = list(dict.fromkeys(spanned or anchor.dims))
        if place is None and sum(dim not in anchor.coords for dim in anchor.squeeze().dims) > 1:
            raise UnplacedError(
                f"{self.path.name} is no georeferenced grid: it does not say where the values of "
                f"{self.anchor!r} are."
            )
        self.is_grid = bool(self.plane) and len(self.dims) > 1
        self.is_rectilinear = self.is_grid and all(anchor[name].ndim == 1 for name in self.plane)
        if self.is_grid and self.rivals:
            choose_layer(self.path, [], sorted([self.anchor, *self.rivals]), None, "grids")
        single = [dim for dim, size in anchor.sizes.items() if size == 1 and dim not in self.dims]
        self.table = self.table.squeeze(single)
        self.position = None if place is None else (0, 1)
        own = place and place.crs
        self.crs = own.to_wkt() if own else None
        self.factors = {
            name: unit_factor(anchor[name].attrs.get("units"), own or self.expected)
            for name in self.plane
        }
        self.n_rows = prod(self.table.sizes[dim] for dim in self.dims)

    def _list_columns(self) -> None:
        table, anchor = self.table, self.table[self.anchor]
        fitting = [n for n, own in table.data_vars.items() if set(own.dims) >= set(self.dims)]
        others = [name for name in anchor.coords if name not in self.plane]
        others = [name for name in others if anchor[name].ndim or slice_attrs(anchor[name])]
        listed = [*self.plane, *others, *fitting]
        self.columns = [Column(name, {}) for name in listed]
        self.names = list(map(str, listed))
        self.dates = [
            i for i, name in enumerate(listed) if dates_of(_first(table[name])) is not None
        ]
        self.numeric = [
            i
            for i, name in enumerate(listed)
            if table[name].dtype.kind in "biuf" and i not in self.dates
        ]
        self.aliases = {"x": 0, "y": 1} if self.plane else {}
        place = listed.index(self.anchor)
        self.bands = self._list_slices() or [place]
        self.aliases |= {f"band{number}": i for number, i in enumerate(self.bands, 1)}
        self.aliases |= {"z": place}
        if self.is_grid or self.is_chosen:
            self.numeric = [
                i
                for i in self.numeric
                if i < len(self.plane) or (not self.plane and listed[i] in others)
            ] + self.bands
        else:
            is_flat = [self._lacking(i, ()) == [] for i in range(len(self.columns))]
            counts = [i for i, name in enumerate(listed) if self.plane and name in self.dims]
            self.numeric = [
                i for i in self.numeric if is_flat[i] and i not in counts and i != place
            ]
            self.numeric = sorted(self.numeric + self.bands)
            self.incidental = [i for i in self.numeric if self.plane and listed[i] in others]

    def _list_slices(self) -> list[int]:
        """Add a column for each date or level of the main variable."""
        anchor, start = self.table[self.anchor], len(self.columns)
        dims = [dim for dim in anchor.dims if dim not in self.dims]
        if not dims or prod(anchor.sizes[dim] for dim in dims) > MOST_SLICES:
            return []
        steps = [enumerate(slicing.labels(anchor[slicing.ruler(anchor, dim)])) for dim in dims]
        for step in product(*steps):
            positions, labels = zip(*step, strict=True)
            label = ",".join(labels)
            self.aliases |= dict.fromkeys(
                (fold(label), fold(f"{self.anchor}:{label}")), len(self.names)
            )
            self.names.append(f"{self.anchor}_{label}")
            self.columns.append(Column(self.anchor, dict(zip(dims, positions, strict=True))))
        return list(range(start, len(self.columns)))

    def _array(self, column: int) -> xr.DataArray:
        variable, at = self.columns[column]
        return self.table[variable].isel(at)

    def find(self, column: str | int) -> int:
        if isinstance(column, str) and fold(column) not in map(fold, self.names):
            column = self.aliases.get(fold(column), column)
        return super().find(column)

    def default_columns(self) -> Sequence[str | int]:
        """A grid's are called as any raster's."""
        bands = [f"band{n}" for n in range(1, len(self.bands) + 1)] if self.bands[1:] else ["z"]
        usual = ["x", "y", *bands]
        if not self.is_grid:
            return self.numeric
        return [n if self.find(n) == i else i for n, i in zip(usual, self.numeric, strict=True)]

    def describe(self) -> str:
        advice = self._advice(self._lacking(self.names.index(self.anchor), ()))
        return f"{super().describe()} {advice}".strip()

    def attributes(self, column: int) -> Attrs:
        name = self.columns[column].variable
        with reading(self.path, self.groups.values()):
            array = self._array(column)
            if name not in self.table.coords:
                return {"long_name": str(name)} | kept(array.attrs) | slice_attrs(array)
        return {} if column in self.dates or self.factors.get(name, 1) != 1 else kept(array.attrs)

    def _lacking(self, column: int, columns: Sequence[int]) -> list[Hashable]:
        """The dimensions along which a column has several values for one row of the others."""
        rulers = [i for i in columns if self.columns[i].variable in self.table.coords]
        told = {*self.dims, *(dim for i in rulers for dim in self._array(i).dims)}
        return [dim for dim in self._array(column).dims if dim not in told]

    def _advice(self, dims: list[Hashable]) -> str:
        if not dims:
            return ""
        with reading(self.path, self.groups.values()):
            rulers = [slicing.ruler(self.table, dim) for dim in dims]
            labels = [slicing.labels(self.table[name]) for name in rulers]
        has = " and ".join(
            f"{n} ({slicing.span(own)})" for n, own in zip(rulers, labels, strict=True)
        )
        example = f"{self.anchor}:{','.join(own[0] for own in labels)}"
        return f"The values vary with {has}. Choose by the layer, as in {example!r}."

    def check_columns(self, columns: Sequence[int]) -> None:
        for column in columns:
            if lacking := self._lacking(column, columns):
                raise ValueError(
                    f"{self.names[column]!r} of {self.path.name} has several values at each "
                    f"point. {self._advice(lacking)} Or name that coordinate as a column."
                )

    def pixels(self) -> Pixels | None:
        if not self.is_rectilinear or min(self.table.sizes[dim] for dim in self.dims) < 2:
            return None
        with reading(self.path, self.groups.values()):
            nodes = template(variables_of(self.table)[self.anchor])
            return pixels_of(admit_grid(nodes, parse_crs(self.crs) or self.expected))

    def as_grid(self) -> xr.DataArray:
        if self.pixels() is None:
            raise ValueError(
                f"{self.anchor!r} of {self.path.name} is no rectilinear grid of at least 2 x 2 "
                "nodes. Regrid it first."
            )
        if advice := self._advice(self._lacking(self.names.index(self.anchor), ())):
            raise ValueError(f"{self.path.name} has several grids of {self.anchor!r}. {advice}")
        require_memory(24.0 * self.n_rows, f"Reading {self.path.name}", "Crop or coarsen it.")
        with reading(self.path, self.groups.values()):
            return variables_of(self.table)[self.anchor].transpose(*self.dims).compute()

    def parts(self, size: int) -> list[slice]:
        count = self.table.sizes[self.dims[0]]
        row = 8 * (len(self.numeric) - len(self.bands) + 1) * self.table[self.anchor].size // count
        return slices(count, max(1, size // row))

    def _numbers(self, array: xr.DataArray) -> Array:
        """As float64 in the unit of the CRS, and dates as microseconds since 1970."""
        if (dates := dates_of(array)) is None:
            if array.dtype.kind not in "biuf":
                raise ValueError(f"{array.name!r} of {self.path.name} holds text, not numbers.")
            return decoded(array).values.astype(float) * self.factors.get(array.name, 1)
        try:
            dates = (dates if dates.dtype.kind == "M" else as_text(dates)).astype("datetime64[us]")
        except ValueError as error:
            raise ValueError(
                f"{array.name!r} of {self.path.name} has a date that only its own calendar has "
                f"({error}). Choose one by the layer."
            ) from None
        return np.where(np.isnat(dates), np.nan, dates.astype(float))

    def read(self, part: slice, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        with reading(self.path, self.groups.values()):
            arrays = [self._array(i) for i in (*columns, *others)]
            arrays = [own.isel({self.dims[0]: part}, missing_dims="ignore") for own in arrays]
            sizes = {dim: self.table.sizes[dim] for dim in self.dims}
            sizes[self.dims[0]] = part.stop - part.start
            sizes |= {dim: size for own in arrays for dim, size in own.sizes.items()}
            found = []
            for number, own in enumerate(arrays):
                is_text = number >= len(columns) and own.dtype.kind in "OSU"
                values = own.values.astype(str) if is_text else self._numbers(own)
                found.append(xr.Variable(own.dims, values).set_dims(sizes).values.ravel())
        data = [
            own
            for own, array in zip(found, arrays, strict=True)
            if array.name in self.table.data_vars and own.dtype.kind == "f"
        ]
        if data and len(sizes) > 1:
            # A hole in a grid, or the padding of a profile, is no point with a missing value.
            keep = np.isfinite(data).any(axis=0)
            found = [own[keep] for own in found]
        rest = [_as_arrow(own) for own in found[len(columns) :]]
        yield Batch(np.array(found[: len(columns)]), rest)


def _first(array: xr.DataArray) -> xr.DataArray:
    return array.isel(dict.fromkeys(array.dims, slice(1)))


def _as_arrow(values: Array) -> object:
    import pyarrow

    return values if values.dtype.kind == "f" else pyarrow.array(values)
