"""The tasks on one strip of tiles: a first guess, a correction, and its share of a residual.

A strip's *window* is ``Frame.around`` it. The coefficients within the margin are solved for, and a
rim of ``degree`` more is held.
"""

from typing import NamedTuple

import numpy as np

from skspline.fitting.problem import LEAST_SETTLING
from skspline.fitting.solver import local_method
from skspline.fitting.solver.banded import Factor
from skspline.fitting.solver.equations import Cells, Equations
from skspline.fitting.solver.frames import Frame, own_box, solved_box
from skspline.fitting.solver.workers import Job, Stage
from skspline.splines.tensor_product.grid import Index, box_slices, shifted
from skspline.support.arrays import Array
from skspline.support.deferred import ndimage

# Of 0, 0.05, 0.3 and 1, this leaves detached tiles nearest to the single solve.
FADING = 0.3


class Window(NamedTuple):
    """A strip's local problem, factorised unless there is nothing to solve for."""

    equations: Equations
    factor: Factor | None
    free: Array | None
    pins: Array | None

    def serves(self, job: Job) -> bool:
        pairs = (self.free, job.free), (self.pins, job.pins)
        return all(a is b if a is None or b is None else np.array_equal(a, b) for a, b in pairs)

    def change(self, load: Array, values: Array) -> Array:
        """What must be added to ``values`` to answer ``load``."""
        if self.factor is None:
            return np.zeros_like(values)
        return self.factor.solve(self.equations.residual(load, values))


def _cells(
    stage: Stage, job: Job, box: tuple[Index, Index], held_axis: int | None = None
) -> tuple[Cells, tuple[slice, ...], Array]:
    """A window's cells, those that touch no held coefficient, and the unknowns to solve for.

    If the job is ``detached``, the data of the other cells fade out. Where data are dense this is
    a fit with free edges, which does not inherit the error of the rim.
    Along a ``held_axis`` the rim is finished, and its data count in full.
    """
    problem, (low, high) = stage.problem, box
    frame = Frame.of_coefficients(problem, stage.level, low, high)
    cells = Cells(stage, frame, job.penalty)
    inner = box_slices(low, shifted(high, -cells.grid.degree), frame.low)
    if held_axis is not None:
        inner = (*inner[:held_axis], slice(0, frame.cells[held_axis]), *inner[held_axis + 1 :])
    if job.detached:
        # With next to no smoothing, faded data would still tie the window to its rim.
        is_slight = problem.smoothing < LEAST_SETTLING * stage.aids.typical_weight
        cells.fade_data(inner, 0.0 if is_slight else FADING)
    return cells, inner, job.free & frame.within(low, high) & cells.reached()


def _window(stage: Stage, job: Job, cells: Cells, free: Array, smoothing: float) -> Window:
    equations = cells.equations(smoothing)
    if job.pins is not None:
        equations = equations.stiffened(job.pins)
    factor = equations.factorise(free) if free.any() else None
    window = Window(equations, factor, job.free, job.pins)
    if job.again:
        size = equations.__sizeof__() + (factor.band.nbytes if factor else 0)
        stage.shelf.keep(("window", stage.level, job.strip), window, size)
    return window


def first_guess(stage: Stage, job: Job) -> tuple[Array, bool]:
    """The strip's own coefficients, and whether its problem had to be altered to be solved."""
    where = stage.problem, stage.level, job.strip
    values, altered = solve_box(stage, job, solved_box(*where, job.margins))
    return values[Frame.around(*where, job.margins).within(*own_box(*where))], altered


def solve_box(
    stage: Stage, job: Job, box: tuple[Index, Index], held_axis: int | None = None
) -> tuple[Array, bool]:
    """The job's values, once a box of coefficients is solved for. They lie on its frame."""
    problem, level = stage.problem, stage.level
    cells, inner, free = _cells(stage, job, box, held_axis)
    smoothing, altered = problem.penalty(level)[0], False
    if not free.any():
        values = job.values
    elif smoothing == 0:
        values, altered = local_method.solve(cells, job, inner, free)
    else:
        window = _window(stage, job, cells, free, smoothing)
        values = job.values + window.change(window.equations.sides, job.values)
        altered = window.factor is not None and window.factor.shifted
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError(
            "A local fit overflowed. Rescale the values, the weights or the smoothing."
        )
    if level == problem.tiling.top and not cells.whole:
        _fill_outside(cells.frame.box(values), cells.frame.box(cells.reached()))
    return values, altered


def _fill_outside(values: Array, reached: Array) -> None:
    """Outside the domain, repeat the nearest coefficient that was fitted."""
    if not reached.all():
        nearest = ndimage.distance_transform_edt(
            ~reached, return_distances=False, return_indices=True
        )
        values[~reached] = values[tuple(nearest)][~reached]


def correction(stage: Stage, job: Job) -> Array:
    """The change of a window's unknowns that answers what ``job.values`` leave of ``job.load``."""
    assert job.load is not None
    window = stage.shelf.things.get(("window", stage.level, job.strip))
    if not isinstance(window, Window) or not window.serves(job):
        box = solved_box(stage.problem, stage.level, job.strip, job.margins)
        cells, _, free = _cells(stage, job, box)
        window = _window(stage, job, cells, free, stage.problem.penalty(stage.level)[0])
    return window.change(job.load, job.values)


def share(stage: Stage, job: Job) -> Equations:
    """What the counted cells of a strip contribute to the equations of the whole surface."""
    key = "share", stage.level, job.strip
    if not isinstance(equations := stage.shelf.things.get(key), Equations):
        frame = Frame.of_cells(stage.problem, stage.level, job.strip)
        cells = Cells(stage, frame, job.penalty, job.counted)
        equations = cells.equations(stage.problem.penalty(stage.level)[0])
        stage.shelf.keep(key, equations, equations.__sizeof__())
    return equations


def residual(stage: Stage, job: Job) -> Array:
    """The strip's share of the residual, and in a last column that of the diagonal."""
    equations = share(stage, job)
    return np.column_stack([equations.residual(equations.sides, job.values), equations.diagonal()])


def product(stage: Stage, job: Job) -> Array:
    """The strip's share of the matrix times ``job.values``."""
    return -share(stage, job).residual(np.zeros_like(job.values), job.values)
