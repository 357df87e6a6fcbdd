"""The first guess of a *panel*: strips of final tiles in the plane that lie side by side.

A solve costs the cube of its window's width, and a margin on both sides of a strip would nearly
double that width. So only the few rows between two strips, their *seam*, are solved with margins.
Those rows part the strips, which then need none.
"""

from collections.abc import Iterable
from itertools import pairwise

from skspline.fitting.solver import tiles
from skspline.fitting.solver.frames import Frame, Strip, own_box, solved_box, strips
from skspline.fitting.solver.workers import Job, Stage
from skspline.splines.tensor_product.grid import Index, box_slices
from skspline.support.arrays import Array


def panels(chosen: Iterable[Index], length: int) -> list[Strip]:
    """Rectangles of tiles, each within one square of ``length`` tiles a side."""
    found: list[Strip] = []
    open_ends: dict[Strip, int] = {}  # by the strip that would come next
    for strip in strips(chosen, length):
        number = open_ends.pop(strip, None) if strip[0][1] % length else None
        if number is None:
            number = len(found)
            found.append(())
        found[number] += strip
        open_ends[tuple((i, j + 1) for i, j in strip)] = number
    return found


def first_guess(stage: Stage, job: Job) -> tuple[Array, bool]:
    """As `tiles.first_guess`, on the finest level and without split B-splines."""
    problem, panel = stage.problem, job.strip
    frame, degree = Frame.around(problem, 0, panel, job.margins), problem.grid.degree
    stage = stage._replace(evidence=stage.evidence.near(frame.low, frame.high))
    (west, bottom), (east, top) = solved_box(problem, 0, panel, job.margins)
    values, altered = frame.box(job.values).copy(), False

    def solve(low: int, high: int, wanted: range, is_held: bool) -> None:
        """Solve from row ``low`` to ``high``, and keep the ``wanted`` ones."""
        nonlocal altered
        box = (west, max(low, bottom)), (east, min(high, top))
        own = Frame.of_coefficients(problem, 0, *box)
        unknowns, cells = (box_slices(own.low, end, frame.low) for end in (own.top, own.high))
        assert job.free is not None
        part = job._replace(
            values=values[unknowns].reshape(own.size, -1),
            free=frame.box(job.free)[unknowns].ravel(),
            penalty=job.penalty and job.penalty.at(cells),
        )
        solved, is_altered = tiles.solve_box(stage, part, box, held_axis=1 if is_held else None)
        kept = (own.low[0], wanted.start), (own.top[0], wanted.stop)
        values[box_slices(*kept, frame.low)] = own.box(solved)[box_slices(*kept, own.low)]
        altered |= is_altered

    low, high = own_box(problem, 0, panel)
    edges = [problem.tiling.box(0, tile)[0][1] for tile in panel if tile[0] == panel[0][0]]
    seams = [_seam(row, degree, problem.grid.coefficients[1]) for row in (*edges, high[1])]
    margin = job.margins[1] if job.margins else problem.margin()
    for seam in filter(None, seams):
        solve(seam.start - margin, seam.stop + margin, seam, is_held=False)
    for below, above in pairwise(seams):
        solve(below.stop, above.start, range(below.stop, above.start), is_held=True)
    return values[box_slices(low, high, frame.low)].reshape(-1, values.shape[-1]), altered


def _seam(row: int, degree: int, n_rows: int) -> range:
    """The rows that part the coefficients at the edge of a tile; none at the edge of the grid."""
    if row in (0, n_rows):
        return range(row, row)
    return range(row - (degree + 1) // 2, row + degree // 2)
