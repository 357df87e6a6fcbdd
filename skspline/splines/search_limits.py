"""Limits shared by the searches that visit every cell of a spline."""

import numpy as np

from skspline._arrays import Array

BLOCK_CELLS = 512
MAX_SEARCHED_CELLS = 2**30


def require_searchable(cells: Array, what: str) -> None:
    if np.prod(cells, dtype=float) > MAX_SEARCHED_CELLS:
        raise ValueError(
            f"{what} would visit {cells[0]:,.0f} x {cells[1]:,.0f} cells, above the limit of "
            f"{MAX_SEARCHED_CELLS:,}. Give a smaller region."
        )


def check_output(output: int, n_outputs: int) -> None:
    if not isinstance(output, int | np.integer) or not 0 <= output < n_outputs:
        raise ValueError(f"output must be an integer from 0 to {n_outputs - 1}; got {output!r}.")
