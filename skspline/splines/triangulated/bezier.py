"""The Sibson-Thomson cell in Bernstein-Bézier form.

Positions are in eighths of a cell, where every ordinate has whole coordinates.
"""

from itertools import product

import numpy as np

from skspline.support.arrays import Array

_SQUARE = ((-2, -2), (2, -2), (2, 2), (-2, 2))

# (16, 3, 2), anticlockwise: the centre of a quarter and one side of that quarter.
TRIANGLES = np.array(
    [
        np.add(centre, [(0, 0), _SQUARE[side - 1], _SQUARE[side]])
        for centre in product((2, 6), repeat=2)
        for side in range(4)
    ]
)
# The corners that each of a triangle's six ordinates lies midway between.
PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0)])
SITES = TRIANGLES[:, PAIRS].sum(axis=2) // 2


def ordinates(corners: Array) -> Array:
    """Ordinates (16, 6, ...) from the value and the two slopes (2, 2, ..., 3) at the corners.

    Two cells get exactly the same ordinates on the edge that they share.
    """
    net: dict[tuple[int, int], Array] = {}
    tangent = {}

    def average(site: tuple[int, int], one: Array, other: Array) -> None:
        net[site] = (one + other) / 2

    for (i, right), (j, up) in product(((0, 1), (8, -1)), repeat=2):
        value, slope_x, slope_y = np.moveaxis(corners[i // 8, j // 8], -1, 0)
        net[i, j] = value
        net[i + 2 * right, j] = value + right * slope_x / 4
        net[i, j + 2 * up] = value + up * slope_y / 4
        tangent[i, j] = value + (right * slope_x + up * slope_y) / 4
    for edge, inner in ((0, 2), (8, 6)):
        average((4, edge), net[2, edge], net[6, edge])
        average((edge, 4), net[edge, 2], net[edge, 6])
        average((4, inner), tangent[0, edge], tangent[8, edge])
        average((inner, 4), tangent[edge, 0], tangent[edge, 8])
    average((4, 4), net[4, 2], net[4, 6])
    for i, j in product((2, 6), repeat=2):
        for right, up in product((1, -1), repeat=2):
            average((i + right, j + up), net[i + 2 * right, j], net[i, j + 2 * up])
        average((i, j), net[i - 1, j - 1], net[i + 1, j + 1])
    return np.array([[net[i, j] for i, j in sites] for sites in SITES.tolist()])


def cell_corners(vertices: Array) -> Array:
    """Data at the vertices (nx + 1, ny + 1, ...) as a view (2, 2, nx, ny, ...) for each cell."""
    windows = np.lib.stride_tricks.sliding_window_view(vertices, (2, 2), axis=(0, 1))
    return np.moveaxis(windows, (-2, -1), (0, 1))
