"""What the user asked for, and the grid and problem that follow once the rest is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from skspline.domains.land import Land, as_land
from skspline.domains.shapes import Box, Domain
from skspline.fitting.points.summary import Summary, spanning
from skspline.fitting.problem import Adaptation, Problem, halo_for
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array
from skspline.support.limits import MAX_CELLS, MAX_CELLS_PER_AXIS, require_memory

if TYPE_CHECKING:
    from shapely import Geometry

# Bounds tie the tiles together, so without smoothing they need a trace of it.
BOUNDED_SMOOTHING = 1e-7
ONE_HEIGHT = "breaklines give one height, so they serve one output only."


@dataclass(frozen=True)
class Choice:
    """The parameters that can be automatic, settled. Smoothing and tension are in cell units."""

    spacing: Array
    smoothing: float
    tension: float
    anisotropy: bool = False
    cv_error: Array | None = None  # estimated held-out RMSE of each output
    adaptation: Adaptation = Adaptation()  # noqa: RUF009  it is immutable

    @property
    def key(self) -> tuple[bytes, float, float, Adaptation]:
        """Names the isotropic fit."""
        return self.spacing.tobytes(), self.smoothing, self.tension, self.adaptation

    def on_cells(self, ratio: float) -> "Choice":
        """The same surface on cells that are so many times as large."""
        return replace(
            self,
            spacing=self.spacing * ratio,
            smoothing=self.smoothing * ratio ** (len(self.spacing) - 4),
            tension=self.tension * ratio**2,
            adaptation=self.adaptation._replace(
                usual_bending=self.adaptation.usual_bending * ratio**4
            ),
        )


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, checked; None stands for "auto"."""

    spacing: Array | None = None
    degree: int = 3
    origin: Array | None = None
    knots: tuple[Array, ...] | None = None
    smoothing: float | None = None
    tension: float | None = None
    anisotropy: bool | None = None
    weighting: str | None = None
    subcells: int = 2
    loss: str = "squared"
    power: float = 1.5  # of Tweedie's loss
    quantile: float | None = None
    period: float | None = None
    offsets: bool = False
    adaptive: bool | None = None  # whether the penalty may vary from place to place
    adaptation: Adaptation | None = None  # how it does, if a fitted tension was passed back
    tile_size: int | None = None
    halo: int | None = None
    limits: Array | None = None  # the estimators' bounds: (2, 1), or (2, n_outputs)
    faults: "Geometry | None" = None
    breaklines: "Geometry | None" = None
    least_spacing: Array | None = None  # for each axis; an automatic spacing is no smaller
    is_stored: bool = False

    @property
    def needs_search(self) -> bool:
        penalty = [] if self.smoothing == 0 else [self.smoothing, self.tension, self.anisotropy]
        return any(value is None for value in (self.spacing, *penalty)) or self.seeks_adaptation

    @property
    def seeks_adaptation(self) -> bool:
        """A smoothing or a tension that is given holds everywhere, unless that is waived."""
        if (
            self.adaptation is not None
            or self.smoothing == 0
            or self.weighting not in (None, "uniform")
        ):
            return False
        is_free = self.smoothing is None and self.tension is None
        return is_free if self.adaptive is None else self.adaptive

    def adapted_as(self, fields: Array | None) -> "Options":
        """With an earlier fit's adaptation, unless these options rule any out."""
        if (
            fields is None
            or self.adaptive is False
            or not replace(self, adaptive=True).seeks_adaptation
        ):
            return self
        return replace(self, adaptation=Adaptation(bool(fields[0]), *fields[1:].tolist()))

    def grid(self, bounds: Array, spacing: Array) -> Grid:
        """The cells that cover ``bounds``: centred on it, unless origin or knots place them."""
        if self.knots is not None:
            return _grid_of_knots(self.knots, self.degree, bounds)
        low, high = bounds.T
        # Rounding in the bounds must not add a cell.
        slack = np.minimum(1e-9 + 4 * np.spacing(abs(bounds).max(axis=1)) / spacing, 1e-3)
        start = low
        if self.origin is not None:
            start = self.origin + spacing * np.floor((low - self.origin) / spacing + slack)
        with np.errstate(over="ignore"):
            cells = np.maximum(np.ceil((high - start) / spacing - slack), 1)
        if not (cells <= MAX_CELLS_PER_AXIS).all() or prod(cells) > MAX_CELLS:
            raise ValueError(
                f"spacing {spacing.tolist()} gives {' x '.join(f'{n:.3g}' for n in cells)} cells, "
                f"more than fit in memory: the limits are {MAX_CELLS_PER_AXIS:.3g} along an axis "
                f"and {MAX_CELLS:.3g} in all. Use a larger spacing."
            )
        if self.origin is None:
            start = low - (cells * spacing - (high - low)) / 2
        return Grid(start, spacing, tuple(map(int, cells)), self.degree)

    def land(self, domain: Domain | None, bounds: Array) -> Domain | None:
        """The domain as the solver sees it, with the faults; None stands for the box ``bounds``."""
        lines = [own for own in (self.faults, self.breaklines) if own is not None]
        if domain is None and not lines:
            return None
        return as_land(domain or Box(bounds), lines)

    def require_lines_near(self, bounds: Array) -> None:
        """Refuse lines that all miss a box, as they do in another CRS or order of axes."""
        for name, lines in (("faults", self.faults), ("breaklines", self.breaklines)):
            if lines is not None:
                import shapely

                if not lines.intersects(shapely.box(*bounds.T.ravel())):
                    raise ValueError(
                        f"The {name} span {lines.bounds} and all miss the domain, which spans "
                        f"{tuple(bounds.T.ravel().tolist())}. Are they in the coordinates of X?"
                    )

    def of_outputs(self, outputs: Sequence[int], n_outputs: int) -> "Options":
        """The options for fitting some of several outputs by themselves."""
        if self.breaklines is not None and n_outputs > 1:
            raise ValueError(ONE_HEIGHT)
        limits = limits_of(self.limits, n_outputs)
        return self if limits is None else replace(self, limits=limits[:, list(outputs)])

    def value_range(self, summary: Summary) -> Array:
        """The range of the values and of the breaklines' heights, brought within the limits."""
        values = summary.y_range
        if self.breaklines is not None:
            import shapely

            heights = shapely.get_coordinates(self.breaklines, include_z=True)[:, 2]
            values = spanning([values, np.array([[heights.min()], [heights.max()]])])
        return values if self.limits is None else np.clip(values, *self.limits)

    def _halo(self, grid: Grid, smoothing: float, summary: Summary) -> int | None:
        """For a dense cloud in the plane, one wide enough to spare it the correction cycles."""
        per_cell = summary.size / prod(grid.cells)
        if self.halo is not None or grid.ndim != 2 or per_cell < 1 or not smoothing:
            return self.halo
        # Empty cells, and those that the box adds, make the occupied ones heavier than the mean.
        halo = halo_for(smoothing / (1.2 * per_cell))
        return int(halo) if halo < np.inf else None

    def problem(
        self,
        choice: Choice,
        summary: Summary,
        bounds: Array,
        domain: Domain | None,
        *,
        trial: bool = False,
    ) -> Problem:
        """The fit on ``domain``, or if that is None on the box ``bounds``."""
        grid = self.grid(bounds if domain is None else domain.bounds, choice.spacing)
        if self.breaklines is not None and len(summary.offset) > 1:
            raise ValueError(ONE_HEIGHT)
        limits = None if trial else limits_of(self.limits, len(summary.offset))
        smoothing = choice.smoothing or (0.0 if limits is None else BOUNDED_SMOOTHING)
        placed = self.origin is not None or self.knots is not None
        if domain is None and placed and smoothing == 0:
            domain = Box(bounds)  # its edges may cut slivers off the outer cells
        problem = Problem(
            grid,
            domain,
            _steady_offset(summary) if self.is_stored else summary.offset,
            summary.amplitude,
            smoothing,
            choice.tension,
            self.weighting or ("uniform" if choice.smoothing else "subcell"),
            self.subcells,
            self.tile_size,
            self.halo if trial else self._halo(grid, smoothing, summary),
            limits,
            self.breaklines if isinstance(domain, Land) else None,
            trial,
            choice.adaptation,
        )
        _require_solvable(problem)
        return problem


def _steady_offset(summary: Summary) -> Array:
    """Nearly the summary's, but seldom moved by a change to some data, which would void a store."""
    step = 2 ** np.floor(np.log2(summary.amplitude)) / 2
    rounded = step * np.round(summary.offset / step)
    return np.where(np.ptp(summary.y_range, axis=0) > 0, rounded, summary.offset)


def limits_of(limits: Array | None, n_outputs: int) -> Array | None:
    """``Options.limits`` with a column for each output."""
    if limits is not None and limits.shape[1] not in (1, n_outputs):
        raise ValueError(f"bounds has {limits.shape[1]} pairs, but y has {n_outputs} output(s).")
    return None if limits is None else np.broadcast_to(limits, (2, n_outputs))


def _grid_of_knots(knots: tuple[Array, ...], degree: int, bounds: Array) -> Grid:
    span = np.array([(axis[0], axis[-1]) for axis in knots])
    if not Box(span).contains(bounds.T).all():
        raise ValueError(
            f"The knots span {span.tolist()}, which does not cover the data and the domain, "
            f"{bounds.tolist()}."
        )
    cells = tuple(len(axis) - 1 for axis in knots)
    step = np.ptp(span, axis=1) / cells
    uneven = tuple((axis - axis[0]) / size for axis, size in zip(knots, step, strict=True))
    return Grid(span[:, 0], step, cells, degree, uneven)


def _require_solvable(problem: Problem) -> None:
    require_memory(
        problem.window_bytes(),
        f"One tile of {' x '.join(map(str, problem.window_shape(0)))} coefficients",
        "Use a smaller tile_size, halo, subcells or degree, or a larger spacing.",
    )
