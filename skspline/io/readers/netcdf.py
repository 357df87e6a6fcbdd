"""Reading netCDF by the CF conventions: grids, swaths, stations, profiles and plain tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import xarray as xr

from skspline.coordinates.attributes import Attrs, kept
from skspline.coordinates.crs import parse_crs
from skspline.coordinates.decoding import as_text, dates_of, decoded, slice_attrs
from skspline.coordinates.gate import admit_grid
from skspline.coordinates.placement import unit_factor
from skspline.io.readers.netcdf_file import NetcdfFile
from skspline.io.readers.netcdf_layout import layout_of
from skspline.io.readers.netcdf_slices import labels, ruler, span, texts_of
from skspline.io.readers.source import Batch, Gridded, Pixels, pixels_of
from skspline.model.grids.axes import template
from skspline.support.arrays import Array
from skspline.support.limits import require_memory
from skspline.support.names import fold
from skspline.support.threads import slices

# A variable with more dates or levels has no column for each; the layer chooses among them.
MOST_SLICES = 2000


class NetcdfSource(Gridded):
    """The position, the other coordinates, the variables, and each date or level of the main one.

    There is a row for each element of the dimensions that the columns read span.
    """

    def __init__(
        self, path: Path, layer: str | None, wanted: Sequence[str | int], crs: str | None
    ) -> None:
        self.path, self.file = path, NetcdfFile(path)
        names = [fold(name) for name in wanted if isinstance(name, str)]
        with self.file.in_use():
            self.layout = layout = layout_of(self.file, layer, names, parse_crs(crs))
            self.dataset, self.plane_crs = layout.dataset, layout.crs or parse_crs(crs)
            # Each column is a variable, and the positions of its slice if it is one.
            self.columns: list[tuple[Hashable, dict[Hashable, int]]] = [
                (name, {}) for name in layout.variables()
            ]
            self.names = [str(name) for name, _ in self.columns]
            self.main = self.names.index(layout.main)
            self.aliases = {"x": 0, "y": 1, "z": self.main} if layout.plane else {}
            self._sort_columns()
        self.registration = "cell" if self.dataset.attrs.get("node_offset") == 1 else "node"
        self.position = (0, 1) if layout.plane else None
        self.crs = layout.crs.to_wkt() if layout.crs else None
        self.n_rows = prod(self.dataset.sizes[dim] for dim in layout.dims)

    def _array(self, column: int) -> xr.DataArray:
        name, positions = self.columns[column]
        return self.dataset[name].isel(positions)

    def _sort_columns(self) -> None:
        """Tell dates from numbers, and values from what merely comes with them."""
        layout, arrays = self.layout, [self.dataset[name] for name, _ in self.columns]
        firsts = [own.isel(dict.fromkeys(own.dims, slice(1))) for own in arrays]
        self.dates = [i for i, own in enumerate(firsts) if dates_of(own) is not None]
        bands = self._add_slices() or [self.main]
        self.aliases |= {f"band{number}": i for number, i in enumerate(bands, 1)}
        if layout.is_grid:
            self.numeric = [0, 1, *bands]
            return

        def is_measured(own: xr.DataArray) -> bool:
            if own.name in (*layout.plane, layout.main):
                return True
            if own.name in self.dataset.data_vars:
                return not layout.is_chosen and set(own.dims) <= set(arrays[self.main].dims)
            # The coordinate of a table's one dimension only numbers its rows.
            is_index = [own.name] == layout.dims and (layout.plane or own.dtype.kind in "iu")
            return bool(own.ndim) and not is_index

        numbers = [i for i, own in enumerate(arrays) if own.dtype.kind in "biuf"]
        self.numeric = [i for i in numbers if i not in self.dates and is_measured(arrays[i])]
        if layout.plane and layout.main in self.dataset.data_vars:
            self.incidental = [i for i in self.numeric[2:] if arrays[i].name in self.dataset.coords]

    def _add_slices(self) -> list[int]:
        """A column for each date or level of the main variable."""
        array, start = self.layout.array, len(self.columns)
        dims = self._lacking(self.main)
        rulers = [array[ruler(array, dim)] for dim in dims]
        if any(own.ndim > 1 for own in rulers) or not 1 < prod(map(len, rulers)) <= MOST_SLICES:
            return []
        for step in product(*(enumerate(labels(own)) for own in rulers)):
            positions, texts = zip(*step, strict=True)
            label = ",".join(texts)
            for alias in (label, f"{array.name}:{label}"):
                self.aliases[fold(alias)] = len(self.names)
            self.names.append(f"{array.name}_{label}")
            self.columns.append((array.name, dict(zip(dims, positions, strict=True))))
        return list(range(start, len(self.columns)))

    # Columns

    def find(self, column: str | int) -> int:
        if isinstance(column, str) and fold(column) not in map(fold, self.names[: self.main + 1]):
            column = column if column in self.names else self.aliases.get(fold(column), column)
        return super().find(column)

    def default_columns(self) -> Sequence[str | int]:
        """A grid's are called as any raster's. Other rows come with the dates that part them."""
        if not self.layout.is_grid:
            parting = [i for i in self.dates if self._lacking(i) or not self.layout.plane]
            return sorted([*self.numeric, *(i for i in parting if self._array(i).ndim)])
        count = len(self.numeric) - 2
        usual = ["x", "y", *([f"band{n + 1}" for n in range(count)] if count > 1 else ["z"])]
        return [n if self.find(n) == i else i for n, i in zip(usual, self.numeric, strict=True)]

    def main_values(self) -> list[int] | None:
        return [self.main] if self.layout.is_grid else None

    def own_columns(self) -> dict[int, pa.DataType]:
        texts = [i for i, (name, _) in enumerate(self.columns) if _is_text(self.dataset[name])]
        types = dict.fromkeys(self.numeric, pa.float64())
        labelling = dict.fromkeys(texts, pa.string()) | dict.fromkeys(
            self.dates, pa.timestamp("us")
        )
        types |= {i: kind for i, kind in labelling.items() if self._array(i).ndim}
        return {i: types[i] for i in sorted(types) if not self._lacking(i)}

    def attributes(self, column: int) -> Attrs:
        with self.file.in_use():
            array = self._array(column)
            if array.name not in self.dataset.coords:
                return {"long_name": str(array.name)} | kept(array.attrs) | slice_attrs(array)
        return {} if column in self.dates or self._factor(array) != 1 else kept(array.attrs)

    def _lacking(self, column: int, columns: Sequence[int] = ()) -> list[Hashable]:
        """The dimensions along which a column has several values for one row of the others."""
        coords = [self._array(i) for i in columns if self.columns[i][0] in self.dataset.coords]
        told = {*self.layout.dims, *(dim for own in coords for dim in own.dims)}
        return [dim for dim in self._array(column).dims if dim not in told]

    def _advice(self, column: int, columns: Sequence[int] = ()) -> str:
        """How to choose among a column's several values at each point; empty if it has one."""
        array = self._array(column)
        with self.file.in_use():
            rulers = [ruler(array, dim) for dim in self._lacking(column, columns)]
            texts = {name: labels(array[name]) for name in rulers}
        steps = " and ".join(f"{name} ({span(own)})" for name, own in texts.items())
        example = f"{array.name}:{','.join(own[0] for own in texts.values())}"
        advice = f"{array.name!r} varies with {steps}. Choose by the layer, as in {example!r}."
        return advice if texts else ""

    def has_numbers(self, column: int) -> bool:
        return not _is_text(self._array(column))

    def dimensions_of_steps(self, columns: Sequence[int]) -> list[int]:
        lacking = [(own, dim) for own in columns for dim in self._lacking(own, columns)]
        rulers = dict.fromkeys(ruler(self._array(own), dim) for own, dim in lacking)
        is_series = self.layout.plane and not self.layout.is_grid
        known = [
            str(name) for name in rulers if name in self.names and self.dataset[name].ndim == 1
        ]
        return list(map(self.names.index, known)) if is_series and len(known) == len(rulers) else []

    def describe(self) -> str:
        return f"{super().describe()} {self._advice(self.main)}".strip()

    def check_columns(self, columns: Sequence[int]) -> None:
        for column in columns:
            if advice := self._advice(column, columns):
                raise ValueError(
                    f"In {self.path.name}, {advice} Or add that to the columns, or to --by."
                )

    # Grids

    def pixels(self) -> Pixels | None:
        if not self.layout.is_grid or min(self.dataset.sizes[d] for d in self.layout.dims) < 2:
            return None
        with self.file.in_use():
            admitted = admit_grid(template(self.layout.array), self.plane_crs)
            return pixels_of(admitted) if admitted.plane == self.layout.plane else None

    def is_even(self) -> bool:
        if self.pixels() is None:
            return False
        with self.file.in_use():
            steps = [np.diff(self.dataset[name].values) for name in self.layout.plane]
        # Coordinates are often stored in single precision.
        return all(np.ptp(own) < 0.01 * abs(own).mean() for own in steps)

    def as_grid(self) -> xr.DataArray:
        if self.pixels() is None:
            raise ValueError(
                f"{self.layout.main!r} of {self.path.name} is no rectilinear grid of at least "
                "2 x 2 nodes. Regrid it first."
            )
        if advice := self._advice(self.main):
            raise ValueError(f"In {self.path.name}, {advice}")
        require_memory(24.0 * self.n_rows, f"Reading {self.path.name}", "Crop or coarsen it.")
        with self.file.in_use():
            return self.layout.array.compute()

    # Rows

    def parts(self, size: int) -> list[slice]:
        count = self.dataset.sizes[self.layout.dims[0]]
        width = 3 if self.layout.is_grid else len(self.numeric)
        return slices(count, max(1, size * count // (8 * width * self._array(self.main).size)))

    def read(self, part: slice, columns: list[int], others: Sequence[int] = ()) -> Iterator[Batch]:
        lead, count = self.layout.dims[0], len(columns)
        with self.file.in_use():
            arrays = [self._array(i) for i in (*columns, *others)]
            arrays = [own.isel({lead: part}, missing_dims="ignore") for own in arrays]
            cells = [
                texts_of(own) if _is_text(own) and k >= count else self._numbers(own)
                for k, own in enumerate(arrays)
            ]
        sizes = {dim: self.dataset.sizes[dim] for dim in self.layout.dims}
        sizes |= {dim: size for own in arrays for dim, size in own.sizes.items()}
        sizes[lead] = part.stop - part.start
        found, values = [], []
        for array, own in zip(arrays, cells, strict=True):
            found.append(xr.Variable(array.dims, own).set_dims(sizes).values.ravel())
            is_full = array.name in self.dataset.data_vars and array.ndim == len(sizes)
            if is_full and array.ndim > 1 and not _is_text(array):
                values.append(found[-1])
        if values:  # a hole, or the padding of a profile, is no point with a missing value
            keep = np.isfinite(values).any(axis=0)
            found = [own[keep] for own in found]
        rest = [
            _as_other(own, i in self.dates) for i, own in zip(others, found[count:], strict=True)
        ]
        yield Batch(np.array(found[:count]), rest)

    def _factor(self, array: xr.DataArray) -> float:
        is_position = array.name in self.layout.plane
        return unit_factor(array.attrs.get("units"), self.plane_crs) if is_position else 1.0

    def _numbers(self, array: xr.DataArray) -> Array:
        """As float64 in the unit of the CRS, and dates as microseconds since 1970."""
        if _is_text(array):
            raise ValueError(f"{array.name!r} of {self.path.name} holds text, and not numbers.")
        if (dates := dates_of(array)) is None:
            return decoded(array).values.astype(float) * self._factor(array)
        try:
            dates = (dates if dates.dtype.kind == "M" else as_text(dates)).astype("datetime64[us]")
        except ValueError as error:
            raise ValueError(
                f"{array.name!r} of {self.path.name} has a date that only its own calendar has "
                f"({error}). Choose one date by the layer."
            ) from None
        return np.where(np.isnat(dates), np.nan, dates.astype(float))


def _as_other(cells: Array, is_date: bool) -> Array | pa.Array:
    """Numbers as they are; dates and text as Arrow's."""
    if is_date:
        return pa.array(cells.astype("datetime64[us]"))
    return cells if cells.dtype.kind == "f" else pa.array(cells)


def _is_text(array: xr.DataArray) -> bool:
    return array.dtype.kind in "OSU"
