"""Limits shared by the searches that visit every cell of a spline."""

import numpy as np
from numpy.typing import ArrayLike

from skspline.splines.base import Spline
from skspline.splines.triangulated.lattice import Lattice
from skspline.support.arrays import Array, parse_region

# Along the side of a block that is searched at once: an array on it takes 2 MB.
BLOCK_CELLS = 512
# A search takes time for every cell, even where a sparse spline holds nothing.
MAX_SEARCHED_CELLS = 2**30
# A cubic crosses a level up to three times along a cell's side.
PROBES_PER_CELL = 4
# A few large cells of a high degree hold much detail, and probing them finely costs nothing.
LEAST_PROBES = 128


def require_searchable(cells: Array, what: str) -> None:
    if np.prod(cells, dtype=float) > MAX_SEARCHED_CELLS:
        raise ValueError(
            f"{what} would visit {cells[0]:,.0f} x {cells[1]:,.0f} cells, above the limit of "
            f"{MAX_SEARCHED_CELLS:,}. Give a smaller region."
        )


def check_output(output: int, n_outputs: int) -> None:
    if not isinstance(output, int | np.integer) or not 0 <= output < n_outputs:
        raise ValueError(f"output must be an integer from 0 to {n_outputs - 1}; got {output!r}.")


def probe_lattice(spline: Spline, region: ArrayLike | None, what: str) -> Lattice | None:
    """Quarter cells or finer, over the part of a region that a spline covers; None if none."""
    if spline.ndim != 2:
        raise ValueError(f"{what} needs a surface in 2 dimensions; got {spline.ndim}.")
    bounds = spline.bounds if region is None else parse_region(region, 2)
    low, high = np.clip(bounds.T, *spline.bounds.T)
    cells = np.ceil((high - low) / spline.spacing - 1e-9)
    require_searchable(cells, what)
    if not cells.all():
        return None
    count = cells * np.maximum(PROBES_PER_CELL, np.ceil(LEAST_PROBES / cells))
    return Lattice.of(low, (high - low) / count, count)
