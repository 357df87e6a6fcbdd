"""What the inputs say of themselves: their names, their times, and their CRS."""

import re
from typing import Any, NamedTuple, Self

from skspline.coordinates import tables
from skspline.coordinates.attributes import Attributes
from skspline.coordinates.covariates import Covariates
from skspline.coordinates.crs import chosen_crs, parse_crs
from skspline.coordinates.gate import check_axis_units
from skspline.coordinates.series import Series
from skspline.coordinates.system import Coordinates, crs_of_points
from skspline.coordinates.times import Kinds
from skspline.quasi.grids import Samples
from skspline.support.arrays import Array
from skspline.support.labelled import match_axes
from skspline.support.names import direction, fold, horizontal


class Labels(NamedTuple):
    """The names of the coordinates and of the outputs, and the CRS; None where there is none."""

    coordinates: list[str] | None = None
    values: list[str] | None = None
    crs: Any = None
    are_dims: bool = False  # whether the coordinates are named after a grid's or a geometry's axes
    kinds: Kinds = ()  # which coordinates are times; empty if none is
    overridden: Any = None  # the data's own CRS, if the estimator's replaced it
    covariates: Covariates | None = None
    attributes: Attributes = Attributes()
    series: Series | None = None  # if the outputs are its steps
    classes: Array | None = None  # if the values are their numbers

    @classmethod
    def of_points(cls, X: Any, y: Any, crs: Any) -> Self:
        """Geometries will be projected to ``crs``; a frame's label is only replaced by it."""
        own, is_layer = crs_of_points(X), tables.is_layer(X)
        if is_layer:
            X = tables.each_partition(tables.spread, X)
        names = _text(list(X.columns)) if hasattr(X, "columns") else None
        labels = cls(names, _target_names(y), own, is_layer and bool(names), tables.kinds_of(X))
        labels = labels._replace(attributes=tables.attributes_of(X, y))
        return labels._replace(crs=parse_crs(crs) or own) if is_layer else labels.under(crs)

    @classmethod
    def of_grid(cls, samples: Samples, crs: Any) -> Self:
        dims = _text(list(samples.dims))
        if dims is not None and any(re.fullmatch(r"dim_\d+", dim) for dim in dims):
            dims = None  # xarray's names for the nameless
        labels = cls(dims, samples.names, samples.crs, dims is not None, samples.kinds)
        return labels._replace(attributes=samples.attributes).under(crs)

    def under(self, crs: Any) -> Self:
        """The labels once the estimator's own ``crs`` has had its say."""
        overridden = None if crs is None else self.crs
        chosen = chosen_crs(crs, self.crs)
        check_axis_units(self.attributes, chosen)
        return self._replace(crs=chosen, overridden=overridden)

    def in_steps(self, series: Series | None) -> Self:
        if series is None:
            return self
        attributes = self.attributes._replace(outputs=series.output_attrs)
        return self._replace(values=None, attributes=attributes, series=series)

    def system(self, ndim: int) -> Coordinates:
        kinds = self.kinds or (None,) * ndim
        return Coordinates(kinds, self.coordinates, self.crs, self.overridden, self.attributes)


def column_order(X: Any, dims: list[str]) -> list[int]:
    """The column of X for each dimension of a fitted grid: by meaning, or else by position."""
    if X.shape[1] != len(dims):
        raise ValueError(
            f"X has {X.shape[1]} features, but the model is expecting {len(dims)}: {dims}."
        )
    columns = list(getattr(X, "columns", ()))
    if not horizontal(columns) and not {fold(str(name)) for name in columns} & set(map(fold, dims)):
        return list(range(len(dims)))
    return [columns.index(name) for name in match_axes(dims, {c: direction(c) for c in columns})]


def _text(names: list[Any]) -> list[str] | None:
    return names if all(isinstance(name, str) for name in names) else None


def _target_names(y: Any) -> list[str] | None:
    """The names of a frame's columns, or the name of a series or a DataArray."""
    if hasattr(y, "columns"):
        return _text(list(y.columns))
    is_labelled = hasattr(y, "index") or hasattr(y, "dims")  # a Dask array's name is a task's
    if not is_labelled or getattr(y, "ndim", 1) > 1:
        return None
    return _text([getattr(y, "name", None)])
