"""A grid with its names and attributes, which needs no xarray until it is asked for as that."""

from typing import Any, NamedTuple

import numpy as np

from skspline.io.grids import cf
from skspline.support.arrays import Array, is_dask
from skspline.support.deferred import xr


class Variable(NamedTuple):
    """An array, NumPy's or Dask's, and its attributes."""

    data: Any
    attrs: dict[str, Any]


class LabelledGrid(NamedTuple):
    """Every variable has all the axes, in their order, of which the last two are north and east."""

    axes: dict[str, Variable]
    variables: dict[str, Variable]
    crs: Any
    registration: str

    @property
    def nodes(self) -> list[Array]:
        return [axis.data for axis in self.axes.values()]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @property
    def is_lazy(self) -> bool:
        return any(is_dask(variable.data) for variable in self.variables.values())

    @property
    def attrs(self) -> dict[str, Any]:
        return {"Conventions": "CF-1.8", "node_offset": np.int32(self.registration == "cell")}

    @property
    def scalars(self) -> dict[str, Variable]:
        """The variable that holds the CRS, if there is one."""
        if self.crs is None:
            return {}
        return {cf.GRID_MAPPING: Variable(np.int32(0), cf.grid_mapping_attrs(self.crs))}

    def as_dataset(self) -> "xr.Dataset":
        coords = {
            name: xr.Variable(name, *axis, encoding={"_FillValue": None})
            for name, axis in self.axes.items()
        }
        coords |= {name: xr.Variable((), *scalar) for name, scalar in self.scalars.items()}
        variables = {
            name: xr.Variable(list(self.axes), *own) for name, own in self.variables.items()
        }
        return xr.Dataset(variables, coords, self.attrs)
