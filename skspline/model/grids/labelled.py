"""A grid with its names and attributes, which needs no xarray until it is asked for as that."""

from collections.abc import Iterable, Iterator
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skspline.model.grids import cf
from skspline.support.arrays import Array, is_dask
from skspline.support.deferred import xr

if TYPE_CHECKING:
    from pyproj import CRS

COUNT = "count"

Window = tuple[slice, ...]


class Variable(NamedTuple):
    """An array, NumPy's or Dask's, and its attributes."""

    data: Any
    attrs: dict[str, Any]


class Stack(NamedTuple):
    """Variables that xarray shows as one, along a further dimension. Files have them apart."""

    name: str
    members: list[str]
    dim: str
    labels: Variable
    attrs: dict[str, str]


class LabelledGrid(NamedTuple):
    """Every variable has all the axes, in their order, of which the last two are north and east."""

    axes: dict[str, Variable]
    variables: dict[str, Variable]
    crs: "CRS | None"
    registration: str
    verbose: int = 0  # whether to show the progress of writing it
    stacks: tuple[Stack, ...] = ()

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
    def has_values(self) -> bool:
        """Whether any node is not NaN. A lazy grid is computed only up to its first value."""
        return any(
            np.isfinite(np.asarray(values)).any()
            for part in self.parts(self.chunk_windows)
            for values, attrs in part.variables.values()
            if attrs.get("standard_name") != "number_of_observations"
        )

    @property
    def chunk_windows(self) -> list[Window]:
        """Where each chunk lies, from the north. A grid in memory is one chunk."""
        lazy = (own.data.chunks for own in self.variables.values() if is_dask(own.data))
        chunks = next(lazy, [(count,) for count in self.shape])
        cuts = [[slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))] for sizes in chunks]
        return list(product(cuts[0][::-1], *cuts[1:]))

    def as_type(self, dtype: str) -> "LabelledGrid":
        variables = {
            name: own._replace(data=own.data if own.data.dtype == dtype else own.data.astype(dtype))
            for name, own in self.variables.items()
        }
        return self._replace(variables=variables)

    def parts(self, windows: Iterable[Window]) -> Iterator["LabelledGrid"]:
        """The grid within each window. The parts of a lazy grid are lazy."""
        sources = {name: own.data for name, own in self.variables.items()}
        if self.is_lazy:
            from skspline.distributed.cutting import Cutter

            sources |= {name: Cutter(data) for name, data in sources.items() if is_dask(data)}
        for window in windows:
            spans = zip(self.axes.items(), window, strict=True)
            axes = {name: own._replace(data=own.data[span]) for (name, own), span in spans}
            variables = {
                name: own._replace(data=sources[name][window])
                for name, own in self.variables.items()
            }
            yield self._replace(axes=axes, variables=variables, verbose=0)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"Conventions": "CF-1.8", "node_offset": np.int32(self.registration == "cell")}

    @property
    def time(self) -> np.datetime64 | None:
        """The date of all the variables, if they have one and nothing else is called so."""
        dates = {variable.attrs.get("time") for variable in self.variables.values()}
        if len(dates) != 1 or None in dates or "time" in (*self.axes, *self.variables):
            return None
        try:
            return np.datetime64(str(dates.pop()), "s")
        except ValueError:  # the 30th of February of a model's calendar stays an attribute
            return None

    @property
    def scalars(self) -> dict[str, Variable]:
        """The variables that hold the CRS and the date, as a file stores them."""
        scalars = {}
        if self.crs is not None:
            scalars[cf.GRID_MAPPING] = Variable(np.int32(0), cf.grid_mapping_attrs(self.crs))
        if (time := self.time) is not None:
            attrs = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
            scalars["time"] = Variable(time.astype(float), attrs | {"standard_name": "time"})
        return scalars

    def as_dataset(self) -> "xr.Dataset":
        coords = {
            name: xr.Variable(name, *axis, encoding={"_FillValue": None})
            for name, axis in self.axes.items()
        }
        coords |= {name: xr.Variable((), *scalar) for name, scalar in self.scalars.items()}
        if (time := self.time) is not None:
            coords["time"] = xr.Variable((), time, {"standard_name": "time"})
        variables = {
            name: xr.Variable(list(self.axes), *own) for name, own in self.variables.items()
        }
        for stack in self.stacks:
            data = np.stack([variables.pop(member).data for member in stack.members])
            variables[stack.name] = xr.Variable([stack.dim, *self.axes], data, stack.attrs)
            coords[stack.dim] = xr.Variable(stack.dim, *stack.labels, {"_FillValue": None})
        return xr.Dataset(variables, coords, self.attrs)
