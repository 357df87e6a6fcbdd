"""A spline on the sheet of an atlas, as a function of longitude and latitude."""

from functools import partial
from typing import Any, Self

import numpy as np

from skspline.coordinates.globe.atlas import Atlas, Cylinder
from skspline.coordinates.globe.choice import atlas_from
from skspline.splines.base import Order, Spline
from skspline.splines.nesting import (
    DelayedPiece,
    delayed_pieces,
    part_of,
    prefixed,
    spline_from,
    state_with_kind,
)
from skspline.support.arrays import Array, State, frozen


class GlobeSpline(Spline, kind="globe"):
    """A spline over longitude and latitude in degrees, in any convention of longitude.

    It blends an ordinary spline's values on up to six charts. Derivatives are by degrees.

    Attributes
    ----------
    sheet : Spline
        The spline on the charts, in degrees of arc.
    """

    atlas: Atlas
    sheet: Spline

    def __init__(self, atlas: Atlas, sheet: Spline, bounds: Array) -> None:
        if np.shape(bounds) != sheet.bounds.shape or max(atlas.axes) >= sheet.ndim:
            raise ValueError("The arrays do not describe a spline on the globe.")
        spacing = np.array(sheet.spacing)
        spacing[atlas.axes.east] /= atlas.east_scale(bounds[atlas.axes.north])
        self._set(
            atlas=atlas,
            sheet=sheet,
            bounds=frozen(bounds),
            spacing=frozen(spacing),
            value_shape=sheet.value_shape,
        )

    def __repr__(self) -> str:
        return f"<GlobeSpline on {self.atlas.n_charts} chart(s) of {self.sheet!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.atlas, self.sheet, self.bounds)

    def __sizeof__(self) -> int:
        return self.sheet.__sizeof__()

    @property
    def degree(self) -> int:
        """The polynomial degree, if the sheet is a tensor-product spline."""
        return int(self.sheet.degree)  # type: ignore[attr-defined]

    @property
    def simplest(self) -> Spline:
        """The sheet if that is over longitude and latitude itself, and otherwise this spline."""
        return self.sheet if isinstance(self.atlas, Cylinder) and not self.atlas.scale else self

    def with_sheet(self, sheet: Spline) -> Self:
        """Another spline on the same charts."""
        return type(self)(self.atlas, sheet, self.bounds)

    def holder_of(self, output: int) -> tuple[Spline, int]:
        sheet, output = self.sheet.holder_of(output)
        return self.with_sheet(sheet), output

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        east, north = self.atlas.axes
        at_pole = abs(points[:, north]) == 90
        if at_pole.any() and not any(order):
            points = points.copy()
            points[at_pole, east] = self.atlas.meridian
        out[:] = self.atlas.blend(self.sheet, points, order).reshape(out.shape)

    def _evaluate_grid(self, axes: list[Array], order: Order, out: Array) -> None:
        east, north = self.atlas.axes
        if not isinstance(self.atlas, Cylinder) or (abs(axes[north]) == 90).any():
            return super()._evaluate_grid(axes, order, out)
        lines = [self.atlas.eastings(line) if a == east else line for a, line in enumerate(axes)]
        factor = (self.atlas.scale or 1) ** order[east]
        out[:] = factor * self.sheet.on_grid(lines, order).reshape(out.shape)

    def reach(self, low: Array, high: Array) -> tuple[Array, Array]:
        east, north = self.atlas.axes
        corners = np.array([low, high], dtype=float)
        if abs(corners[:, north]).max() >= 90:  # a pole is read on the meridian
            corners[:, east] = self.atlas.meridian + np.array([-181, 181])
        return self.atlas.reach(*corners)

    def restrict(self, low: Array, high: Array) -> Self:
        return self.with_sheet(self.sheet.restrict(*self.reach(low, high)))

    @property
    def delayed_piece(self) -> DelayedPiece:
        on_sheet = delayed_pieces(
            [self.sheet], partial(_assembled, self.atlas.state(), self.bounds)
        )
        return lambda low, high: on_sheet(*self.reach(low, high))

    def state(self) -> State:
        own = {"bounds": self.bounds, "value_shape": np.array(self.value_shape, dtype=np.int64)}
        sheet = prefixed("sheet", state_with_kind(self.sheet))
        return own | prefixed("atlas", self.atlas.state()) | sheet

    @classmethod
    def from_state(cls, state: State) -> Self:
        sheet = spline_from(part_of("sheet", state))
        return cls(atlas_from(part_of("atlas", state)), sheet, state["bounds"])


class GlobeDraws(GlobeSpline):
    """Random surfaces that are independent from chart to chart, blended to keep their variance."""

    def _evaluate(self, points: Array, order: Order, out: Array) -> None:
        super()._evaluate(points, order, out)
        squares = np.zeros(len(points))
        for reading in self.atlas.readings(points, (0,) * self.ndim):
            squares[reading.rows] += np.square(reading.factor)
        out /= np.sqrt(squares)[:, None]


def _assembled(atlas: State, bounds: Array, sheet: Spline) -> GlobeSpline:
    return GlobeSpline(atlas_from(atlas), sheet, bounds)
