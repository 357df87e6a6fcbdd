"""Shapes read off the points, such as their hull, and whether the points fit a given one."""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box, Domain, Hull, Polygon, Raster
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.points.rows import Points
from skspline.fitting.sums import sorting
from skspline.splines.tensor_product.grid import Grid
from skspline.support.arrays import Array, in_unit_box
from skspline.support.deferred import ndimage

# Most cells in the raster of the domain "data", and in that of a large cloud's footprint.
DOMAIN_CELLS = 2**22
FOOTPRINT_CELLS = 2**20
# Sites count once in each patch of this share of a cell's side, or of the whole box if that is
# smaller. A dense cluster then cannot outvote the sparse points around it.
PATCH_OF_CELL, LEAST_PATCHES = 1 / 8, 2**14
# Even sampling leaves no gap around which this many neighbours of a site would lie.
NEIGHBOURS = 12
# A point this share of a polygon's size outside it is on its edge, with a rounded position: a
# metre in a kilometre, and less than a map of the whole can show.
ROUNDING = 1e-3


def require_inside(cloud: Cloud, domain: Domain) -> Cloud:
    """Refuse points outside a given domain. Those a rounding off a polygon move to its edge."""
    check = Reduction("check domain", partial(_outside, domain), _add_outside)
    rounded, count, first = cloud.reduce(check)
    if count:
        raise ValueError(
            f"{count} of the {cloud.summary.size} points lie outside the domain, one of them at "
            f"{first}. Drop them, give them weight 0, or enlarge the domain."
        )
    if rounded and isinstance(domain, Polygon):
        return cloud.map(partial(_moved_inside, domain))
    return cloud


def _outside(domain: Domain, points: Points) -> tuple[int, int, list[float]]:
    """How many points are a rounding outside, how many are further out, and one of those."""
    outside = far = points.X[~domain.contains(points.X)] if points.size else points.X
    if isinstance(domain, Polygon):
        far = outside[~domain.is_near(outside, ROUNDING * np.ptp(domain.bounds, axis=1).max())]
    return len(outside) - len(far), len(far), far[0].tolist() if len(far) else []


def _add_outside(parts: Sequence[tuple[int, int, list[float]]]) -> tuple[int, int, list[float]]:
    rounded, counts, examples = zip(*parts, strict=True)
    return sum(rounded), sum(counts), max(examples)


def _moved_inside(domain: Polygon, points: Points) -> Points:
    X, outside = points.X.copy(), ~domain.contains(points.X)
    X[outside] = domain.nearest(X[outside])
    return points.changed(X=X)


def shape_of(cloud: Cloud, name: str, spacing: Array) -> Domain:
    """The domain "hull" or "data"; for the latter, ``spacing`` says how the axes compare."""
    return convex_hull(cloud) if name == "hull" else data_domain(cloud, spacing)


def convex_hull(cloud: Cloud) -> Domain:
    bounds = cloud.summary.bounds
    if len(bounds) == 1:
        return Box(bounds)
    corners = cloud.reduce(Reduction("find hull", partial(_corners, bounds), _joint_corners))
    try:
        return Hull(bounds, np.unique(ConvexHull(corners).equations, axis=0))
    except (QhullError, ValueError):
        raise ValueError(
            f"The points do not span {len(bounds)} dimensions (they lie on a line or a plane), so "
            "their hull has no inside. Use domain=None or 'data'."
        ) from None


def _corners(bounds: Array, points: Points) -> Array:
    return _joint_corners([in_unit_box(points.X, bounds)])


def _joint_corners(parts: Sequence[Array]) -> Array:
    sites = np.vstack(parts)
    if len(sites) <= sites.shape[1]:
        return sites
    centred = sites - sites.mean(axis=0)
    turned = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    # A batch may be flat though the cloud is not.
    for rank in range(sites.shape[1], 1, -1):
        try:
            return sites[ConvexHull(turned[:, :rank]).vertices]
        except QhullError:
            continue
    return sites[[turned[:, 0].argmin(), turned[:, 0].argmax()]]


def presence(grid: Grid) -> Reduction[Array]:
    """The pass that marks the cells which hold a point, as packed bits."""
    return Reduction("mark cells", partial(_mark, grid), partial(reduce, np.bitwise_or))


def _mark(grid: Grid, points: Points) -> Array:
    keys, marks = np.empty(points.size, dtype=np.int32), np.zeros(prod(grid.cells), dtype=bool)
    sorting.block_keys(*grid.indexing(points.X), grid.cells, 0, keys)
    marks[keys] = True
    return np.packbits(marks)


def footprint_grid(grid: Grid) -> Grid | None:
    """Cells that show the footprint, where those of the fit are too coarse or uneven for it."""
    split = int((FOOTPRINT_CELLS / prod(grid.cells)) ** (1 / grid.ndim) + 1e-9)
    if prod(grid.cells) >= FOOTPRINT_CELLS // 16 and grid.uneven is None:
        return None
    split = max(split, 1)
    return Grid(grid.start, grid.step / split, tuple(n * split for n in grid.cells), 1)


def marked_footprint(grid: Grid, bits: Array) -> Footprint:
    return Footprint(
        (grid.start + grid.step / 2)[None], grid.step, np.array(grid.cells), bits[None]
    )


def data_domain(cloud: Cloud, spacing: Array) -> Domain:
    """The points' cells, with the gaps closed that even sampling would leave by chance."""
    bounds, ndim = cloud.summary.bounds, len(spacing)
    extent = np.ptp(bounds, axis=1) / spacing  # all lengths are in cells of the fit
    pixel = _side_for(extent, DOMAIN_CELLS // 2)
    shape = tuple(map(int, np.floor(extent / pixel) + 1))
    marks = cloud.reduce(presence(Grid(bounds[:, 0], pixel * spacing, shape, 1)))
    pixels = np.argwhere(np.unpackbits(marks, count=prod(shape)).reshape(shape))

    patch = max(min(PATCH_OF_CELL, _side_for(extent, LEAST_PATCHES)) / pixel, 1)
    patches = np.ravel_multi_index(tuple((pixels / patch).astype(int).T), shape)
    sites, radius = pixels[np.unique(patches, return_index=True)[1]], 1 / pixel
    if len(sites) > 1:
        probes, rank = sites[:: len(sites) // LEAST_PATCHES + 1], min(NEIGHBOURS + 1, len(sites))
        radius = 1.1 * np.quantile(
            KDTree(sites, balanced_tree=False).query(probes, [rank])[0], 0.95
        )

    # The mask's cells are whole numbers of pixels, so that each point stays in its own.
    size = max(int(radius / (8, 8, 4, 2)[ndim - 1]), 1)
    while prod(np.add(shape, 2 * radius) / size + 5) > 2 * DOMAIN_CELLS:
        size += 1
    reach = max(radius / size, 1.0)
    rim = int(reach) + 2
    empty = np.ones(np.floor_divide(shape, size) + 1 + 2 * rim, dtype=bool)
    empty[tuple((pixels // size + rim).T)] = False
    near = ndimage.distance_transform_edt(empty) <= reach
    # Shrinking by less than was grown leaves a rim around the outermost points.
    mask = ndimage.distance_transform_edt(near) > 0.7 * reach
    step = size * pixel * spacing
    grid = Grid(bounds[:, 0] - rim * step, step, mask.shape, 1)
    return Raster(mask, np.concatenate(grid.edges((0,) * ndim, grid.cells)))


def _side_for(extent: Array, count: int) -> float:
    """The side of cubes of which at most about ``count`` cover a box."""
    side = float(extent.max() or 1.0) / count
    while prod(extent / side + 1) > count:
        side *= 1.05
    return side
