"""What a model's coordinates mean, and the one way from users' terms to its numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from skspline.coordinates import tables, times
from skspline.coordinates.attributes import UNSTATED, Attributes, metres_in
from skspline.coordinates.crs import found_crs, is_same_place, names_degrees, parse_crs, projection
from skspline.coordinates.gate import Admitted, admit_grid
from skspline.coordinates.globe.graticule import Graticule
from skspline.coordinates.masks import outline_of, raster_of
from skspline.coordinates.times import Kind, Kinds
from skspline.domains.barriers import each_kind, parse_lines
from skspline.domains.parse import parse_domain
from skspline.domains.shapes import Domain
from skspline.support.arrays import Array, is_dask, parse_region
from skspline.support.deferred import pd, xr
from skspline.support.names import direction, horizontal, in_degrees

if TYPE_CHECKING:
    from pyproj import CRS


def crs_of_points(X: Any) -> CRS | None:
    """The CRS of a layer, or that in a frame's ``attrs`` unless its columns show it is not theirs.

    ``attrs`` pass to every selection of columns, such as a profile's (x, z).
    """
    if tables.is_layer(X):
        return parse_crs(tables.geometries(X._meta if is_dask(X) else X)[0].crs)
    attrs = tables.attrs_of(X) if hasattr(X, "columns") else {}
    if attrs.get("crs") is None:
        return None
    if len(X.columns) - sum(map(bool, tables.kinds_of(X))) < 2:
        return None
    if len({direction(name) for name in X.columns} - {None}) == 1:
        return None
    crs = found_crs(attrs["crs"])
    return None if crs and names_degrees(X.columns) and not crs.is_geographic else crs


@dataclass(frozen=True)
class Coordinates:
    """The columns of a model. Its numbers are in ``crs``, and its times are days."""

    kinds: Kinds
    names: list[str] | None = None
    crs: CRS | None = None
    overridden: CRS | None = None  # a CRS that the fitted data were wrongly labelled with
    attributes: Attributes = UNSTATED

    @property
    def plane(self) -> tuple[int, int] | None:
        """The columns that point east and north: by name, or else the first two with numbers."""
        return _plane(self.names, self.kinds)

    @property
    def globe(self) -> Graticule | None:
        """The columns of longitude and latitude, if distance is measured on the globe."""
        if self.crs is None or not self.crs.is_geographic or self.plane is None:
            return None
        unit = self.crs.axis_info[0]
        if not np.isclose(unit.unit_conversion_factor, np.radians(1)):
            raise ValueError(
                f"{self.crs.name} measures angles in {unit.unit_name}. Project the points to a CRS "
                "in degrees or metres."
            )
        return Graticule(*self.plane)

    @property
    def metres(self) -> float | None:
        """The length of a unit in the plane, if the fitted data stated it."""
        return metres_in(self.attributes.axis((self.plane or (0,))[0]).get("units"))

    def admit(self, grid: xr.DataArray, name: str, crs: CRS | None = None) -> Admitted:
        """A covariate or a template, for the model's CRS unless another is given."""
        admitted = self._admit(grid, crs or self.crs)
        admitted.require_aligned(name, crs or self.crs)
        return admitted

    def _admit(self, grid: xr.DataArray, crs: CRS | None) -> Admitted:
        is_degrees = crs.is_geographic if crs else in_degrees(self.names or ())
        return admit_grid(grid, crs, self.metres, in_plane=not is_degrees)

    # Points

    def numbers(self, X: Any) -> Any:
        """Points as a table of numbers in the model's CRS, lazily for Dask; X itself if it is."""
        source, is_layer = crs_of_points(X), tables.is_layer(X)
        if is_layer:
            X = tables.each_partition(self._spread, X)
        kinds = tables.kinds_of(X)
        self._require_same_kinds(X, kinds)
        X = tables.in_days(X, kinds)
        own = [crs for crs in (self.crs, self.overridden) if crs is not None]
        if source and self.crs and not any(is_same_place(source, crs) for crs in own):
            names = [str(name) for name in X.columns]
            plane = self.plane if is_layer else _plane(names, kinds or (None,) * len(names))
            X = tables.each_partition(partial(_projected, source, self.crs, plane or (0, 1)), X)
        return X

    def _spread(self, layer: Any) -> pd.DataFrame:
        """A layer's points as the model's columns. Attributes that it does not use are left out."""
        if self.plane is None:
            raise ValueError("X holds geometries, but the model has no two coordinates in a plane.")
        names: list[Any] = self.names or list(range(len(self.kinds)))
        further = [name for axis, name in enumerate(names) if axis not in self.plane]
        points, others = tables.geometries(layer)
        if self.names is None and further and len(further) == others.shape[1]:
            others = others.set_axis(further, axis=1)
        if missing := [name for name in further if name not in others.columns]:
            raise ValueError(f"Beside its geometry, X needs the column(s) {missing}.")
        place = tables.spread(pd.Series(points, others.index))
        place = place.set_axis([names[axis] for axis in self.plane], axis=1)
        return pd.concat([place, pd.DataFrame(others[further])], axis=1)[names]

    def _require_same_kinds(self, X: Any, kinds: Kinds) -> None:
        """A date is never read as a number, nor a number as a date."""
        if not any((*kinds, *self.kinds)) or (not is_dask(X) and not len(X)):
            return
        found = dict(enumerate(kinds))
        columns = list(getattr(X, "columns", ()))
        for axis, wanted in enumerate(self.kinds):
            name = self.names[axis] if self.names else axis
            kind = found.get(columns.index(name) if name in columns else axis)
            if kind != wanted:
                raise ValueError(
                    f"The model was fitted with {wanted or 'number'}s in column {name!r}, but X "
                    f"has {kind or 'number'}s there."
                )

    def require_comparable(self, X: Any, bounds: Array) -> None:
        """Refuse points that plainly need projecting, if their CRS or the model's is unknown."""
        source, fitted_degrees = crs_of_points(X), in_degrees(self.names or ())
        if source is None and self.crs is not None and self.crs.is_projected:
            columns = list(getattr(X, "columns", ()))
            if in_degrees(columns) and not fitted_degrees:
                raise ValueError(
                    f"The model is in {self.crs.name}, but the columns {columns} are degrees. Set "
                    "X.attrs['crs'], such as to 'EPSG:4326', and they are projected."
                )
        if source is None or self.crs is not None or self.plane is None:
            return
        remedy = "Fit it with one, and X is projected."
        if source.is_projected and fitted_degrees:
            raise ValueError(
                f"X is in {source.name}, but the model is in degrees without a crs. {remedy}"
            )
        if source.is_geographic and abs(bounds[list(self.plane)]).max() > 720:
            raise ValueError(f"X is in degrees, but the model has no crs, and is not. {remedy}")

    # Parameters

    def steps(self, value: Any, name: str) -> Any:
        """A length for all axes or one for each, with time spans as days."""
        spans: Kinds = tuple("duration" if kind else None for kind in self.kinds)
        return self._per_axis(value, spans, name)

    def position(self, value: Any, name: str) -> Any:
        """A point, with dates as days."""
        return self._per_axis(value, self.kinds, name)

    def _per_axis(self, value: Any, wanted: Kinds, name: str) -> Any:
        if value is None or (isinstance(value, str) and value == "auto"):
            return value
        entries = entries_of(value)
        if not any(wanted) and not any(map(times.kind_of_value, entries)):
            return value
        if len(entries) not in (1, len(wanted)):
            raise ValueError(f"{name} needs one value for each of {len(wanted)} axes; got {value}.")
        rows = zip(entries * (len(wanted) // len(entries)), self.kinds, wanted, strict=True)
        return [times.number_for(*row, name) for row in rows]

    def region(self, region: Any) -> Array | None:
        """A region as (ndim, 2) numbers. On the globe it may run from 170 to -170."""
        if region is None:
            return None
        entries = entries_of(region)
        if len(entries) == 2 * len(self.kinds):
            ends = [self.position(entries[end::2], "region") for end in (0, 1)]
            region = np.array(ends, dtype=float).T
            if (globe := self.globe) and region[globe.east, 0] > region[globe.east, 1]:
                region[globe.east, 1] += 360
            return parse_region(region.ravel().tolist(), len(self.kinds))
        return parse_region([0 if times.kind_of_value(e) else e for e in entries], len(self.kinds))

    def _knots(self, knots: Any) -> Any:
        if knots is None or not any(self.kinds):
            return knots
        axes = [knots] if len(self.kinds) == 1 and np.ndim(knots[0]) == 0 else knots
        if len(axes) != len(self.kinds):
            raise ValueError(f"knots must hold positions for each of the {len(self.kinds)} axes.")
        return [
            [times.number_for(knot, kind, kind, "knots") for knot in axis]
            for axis, kind in zip(axes, self.kinds, strict=True)
        ]

    def parameters(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """An estimator's parameters, in numbers and shapely geometries. See also `domain`."""
        return {
            **given,
            "spacing": self.steps(given["spacing"], "spacing"),
            "origin": self.position(given["origin"], "origin"),
            "knots": self._knots(given.get("knots")),
            "faults": self.lines(given.get("faults"), "faults"),
            "breaklines": self.lines(given.get("breaklines"), "breaklines"),
        }

    def lines(self, given: Any, name: str) -> Any:
        """Faults or breaklines as one geometry in the order of the columns, or None."""
        if given is None:
            return None
        self._refuse_times(name)
        east = 0
        if tables.is_layer(given):
            from skspline.coordinates.layers import lines_in

            given, east = lines_in(given, self.crs, name), (self.plane or (0, 1))[0]
        from skspline.coordinates.globe.outlines import east_first

        lines = parse_lines(given, name, len(self.kinds), heights=name == "breaklines")
        return lines and each_kind(lines, partial(east_first, east=east))

    def domain(self, given: Any, bounds: Array) -> Domain | str | None:
        """A shape, or the name of one to read off the points, which lie within ``bounds``."""
        if hasattr(given, "dims") and isinstance(given, xr.DataArray):
            mask = self._admit(given, self.crs)
            mask.require_axes("The domain mask")
            if not mask.is_foreign:
                return raster_of(mask.grid, self.names, self.kinds)
            given = self._outline(mask)
        if tables.is_layer(given) or hasattr(given, "geom_type"):
            self._refuse_times("A polygon as domain")
            if len(self.kinds) == 2:
                given = self._polygon(given, bounds)
            elif tables.is_layer(given):
                raise ValueError(f"A polygon domain needs 2 coordinates; X has {len(self.kinds)}.")
        return parse_domain(given, bounds)

    def _outline(self, mask: Admitted) -> object:
        """A mask of another CRS, as a polygon in the order of the columns."""
        from skspline.coordinates.globe.outlines import east_first
        from skspline.coordinates.layers import made_whole

        outline = made_whole(outline_of(mask, self.crs, "the domain mask"), self.crs)
        return east_first(outline, (self.plane or (0, 1))[0])

    def _polygon(self, given: Any, bounds: Array) -> Any:
        from skspline.coordinates.globe.outlines import around, east_first
        from skspline.coordinates.layers import polygon_in

        east, is_degrees = (self.plane or (0, 1))[0], in_degrees(self.names or ())
        if tables.is_layer(given):
            own = crs_of_points(given)
            is_degrees |= own is not None and own.is_geographic
            given = east_first(polygon_in(given, self.crs), east)
        if self.crs is None and is_degrees and given.is_valid and given.area:
            # The points stay plain numbers, and a polygon that misses some may come to them.
            west, far = np.reshape(given.bounds, (2, 2))[:, east]
            low, high = bounds[east]
            if (high > max(far, 180) and west < 0) or (low < min(west, 0) and far > 180):
                middle = (low + high) / 2
                if max(abs(middle), far, -west) <= 360:
                    given = east_first(around(east_first(given, east), middle), east)
        return given

    def _refuse_times(self, what: str) -> None:
        if any(self.kinds):
            raise ValueError(f"{what} cannot be used with a coordinate of dates or durations.")

    # Back to users' terms

    def shown_steps(self, steps: Array) -> Array:
        """Lengths along the last axis, with Timedeltas for times."""
        if not any(self.kinds):
            return np.array(steps)
        shown = np.array(steps, dtype=object)
        for index in np.ndindex(shown.shape):
            if self.kinds[index[-1]]:
                shown[index] = times.span_of(float(steps[index]))
        return shown

    def shown_region(self, bounds: Array) -> Array:
        """A box, with Timestamps or Timedeltas for times."""
        shown = np.array(bounds, dtype=object if any(self.kinds) else float)
        for axis, kind in enumerate(self.kinds):
            if kind:
                shown[axis] = list(pd.Series(times.from_days(bounds[axis], kind)))
        return shown


def _plane(names: list[str] | None, kinds: tuple[Kind | None, ...]) -> tuple[int, int] | None:
    plain = [axis for axis, kind in enumerate(kinds) if kind is None]
    pair = horizontal(names or ())
    if pair and set(pair) <= set(plain):
        return pair
    return (plain[0], plain[1]) if len(plain) > 1 else None


def entries_of(value: Any) -> list[Any]:
    """The scalars of nested sequences, each of its own type."""
    if isinstance(value, str) or not np.iterable(value):
        return [value[()] if isinstance(value, np.ndarray) else value]
    return [entry for item in value for entry in entries_of(item)]


def _projected(
    source: CRS, target: CRS, plane: tuple[int, int], frame: pd.DataFrame
) -> pd.DataFrame:
    given = frame.iloc[:, list(plane)].to_numpy(float)
    points = projection(source, target)(given)
    lost = np.isfinite(given).all(axis=1) & ~np.isfinite(points).all(axis=1)
    if lost.any():
        raise ValueError(
            f"{lost.sum()} point(s) cannot be projected from {source.name} to {target.name}, the "
            f"first at {given[lost][0].tolist()}. Check the CRS of X."
        )
    table = frame.copy(deep=False)
    for column, values in zip(plane, points.T, strict=True):
        table.isetitem(column, values)
    return table
