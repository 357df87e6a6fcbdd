"""A mask as the outline of its cells, which can be projected as the cells cannot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skspline.coordinates.gate import Admitted, admit_shape
from skspline.domains.parse import cell_edges

if TYPE_CHECKING:
    from pyproj import CRS
    from shapely import Geometry


def outline_of(mask: Admitted, crs: CRS | None, name: str) -> Geometry:
    """The true cells as a polygon in ``crs``."""
    import shapely

    grid = mask.grid
    if mask.plane is None or set(mask.plane) != set(grid.dims) or grid.dtype != bool:
        raise ValueError(
            f"To be projected, {name} must be boolean, with an eastward and a northward axis and "
            f"no other; got {grid.dtype} with dimensions {grid.dims}."
        )
    grid = grid.sortby(list(mask.plane)).transpose(*mask.plane[::-1])
    x, y = (cell_edges(grid[dim].values) for dim in mask.plane)
    if mask.crs is not None and mask.crs.is_geographic:
        y = np.clip(y, -90, 90)
    rows, turns = np.nonzero(np.diff(np.pad(grid.values, ((0, 0), (1, 1))), axis=1))
    if not len(rows):
        raise ValueError(f"No cell of {name} is true.")
    runs = shapely.box(x[turns[::2]], y[rows[::2]], x[turns[1::2]], y[rows[::2] + 1])
    outline = admit_shape(shapely.union_all(runs), mask.crs, crs, name)
    # Where two cells meet at a corner, rounding may cross their edges.
    return outline if outline.is_valid else outline.buffer(0)
