"""Which variable of a netCDF file is to be read, and where its values are."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from skspline.coordinates.placement import placement, with_roles
from skspline.io.readers.netcdf_file import LINKS, NetcdfFile, UnplacedError, joined, unragged
from skspline.io.readers.netcdf_slices import chosen, split_layer
from skspline.io.readers.source import choose_layer
from skspline.support.names import fold

if TYPE_CHECKING:
    from pyproj import CRS


class Layout(NamedTuple):
    """A dataset, seen from its main variable."""

    dataset: xr.Dataset
    main: str
    plane: tuple[Hashable, ...]  # the eastward and the northward variable, or none
    dims: list[Hashable]  # those that the positions span, or else all of the main variable's
    crs: CRS | None
    is_chosen: bool = False  # whether the layer named the variable

    @property
    def array(self) -> xr.DataArray:
        return _with_crs(self.dataset, self.main)

    @property
    def is_grid(self) -> bool:
        return bool(self.plane) and len(self.dims) > 1

    def variables(self) -> list[Hashable]:
        """The plane, the other coordinates, and the data that have a value at each position."""
        # The last dimension is x, if nothing says which is.
        coords = [*self.array.dims[::-1], *self.array.coords]
        coords = [name for name in coords if name in self.dataset.coords]
        data = [n for n, own in self.dataset.data_vars.items() if set(own.dims) >= set(self.dims)]
        return list(dict.fromkeys([*self.plane, *coords, *data]))


def layout_of(file: NetcdfFile, layer: str | None, wanted: list[str], crs: CRS | None) -> Layout:
    """That of the ``layer``, or else of the ``wanted`` columns, or else of the fullest variable."""
    path, arrays = file.path, _candidates(file.groups)
    if not arrays:
        raise UnplacedError(f"{path.name} has no variable of values with coordinates.")
    if {"x_range", "dimension"} <= set(arrays):
        raise ValueError(f"{path.name} is in GMT's old format. Convert it with gmt grdconvert.")
    name, choices = (layer, []) if layer in arrays else split_layer(layer)
    asked = wanted if name is None else [fold(name)]
    named = [own for own in arrays if fold(own.rpartition("/")[2]) in asked]
    if name is not None and (name in arrays or len(named) != 1):
        named = [choose_layer(path, list(arrays), [], name, "values")]
    order = sorted(named or arrays, key=lambda own: (-arrays[own].ndim, -arrays[own].size))
    for key in order:
        layout = _placed(file, key, choices, wanted, crs)
        # A lesser variable stands in for the fullest only if it has positions.
        if layout is not None and (layout.plane or key == order[0]):
            break
    else:
        raise UnplacedError(
            f"{path.name} is no georeferenced grid: it does not say where the values of "
            f"{order[0]!r} are."
        )
    if layout.is_grid:
        rivals = [own for own in named if own.rpartition("/")[2] == layout.main] or [
            own for own, array in arrays.items() if set(array.dims) >= set(layout.dims)
        ]
        choose_layer(path, [key], rivals, None, "grids")
    return layout._replace(is_chosen=name is not None)


def _candidates(groups: dict[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """The variables of values, by their paths. Soundings have nothing but coordinates."""
    datasets = {path: with_roles(own) for path, own in groups.items()}
    if not any(own.ndim for dataset in datasets.values() for own in dataset.data_vars.values()):
        datasets = {path: own.reset_coords() for path, own in datasets.items()}
    return {
        f"{path}/{name}".lstrip("/"): own
        for path, dataset in datasets.items()
        for name, own in dataset.data_vars.items()
        if own.dtype.kind in "biuf" and own.size and own.ndim and not set(LINKS) & set(own.attrs)
    }


def _with_crs(dataset: xr.Dataset, name: str) -> xr.DataArray:
    return dataset[name].assign_attrs({"crs": dataset.attrs.get("crs")} | dataset[name].attrs)


def _placed(
    file: NetcdfFile, key: str, choices: list[str], wanted: list[str], crs: CRS | None
) -> Layout | None:
    """None for a matrix whose rows and columns have no coordinates."""
    group, _, main = key.rpartition("/")
    dataset = with_roles(unragged(joined(file.groups, group)))
    for choice in choices:
        dataset = chosen(dataset, main, choice, file.path.name)
    array = _with_crs(dataset, main)
    place = placement(array, crs, wanted)
    if place is not None and not array[place.names[0]].ndim:  # one site, such as a mooring
        place = None
    plane = () if place is None else place.names
    several = [dim for dim, size in array.sizes.items() if size > 1]
    if place is None and sum(dim not in array.coords for dim in several) > 1:
        return None
    dataset = dataset.assign_coords(
        {name: _unrepeated(array[name].variable) for name in plane if array[name].ndim > 2}
    )
    spanned = [dim for name in plane[::-1] for dim in dataset[name].dims]
    dims = list(dict.fromkeys(spanned or several or array.dims))
    dataset = dataset.squeeze([dim for dim in array.dims if dim not in (*dims, *several)])
    return Layout(dataset, main, plane, dims, None if place is None else place.crs)


def _unrepeated(positions: xr.Variable) -> xr.Variable:
    """Weather models write the same positions again for each time."""
    first, last = (positions.isel(dict.fromkeys(positions.dims[:-2], end)) for end in (0, -1))
    return first if first.equals(last) else positions
