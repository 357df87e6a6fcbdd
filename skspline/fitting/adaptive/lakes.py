"""Finding the lakes among the gaps of a fit, and the tension that keeps them level.

A surface that bends on from a shore dives under the water. Where a hole was cut in land, bending on
is right. The rim tells the two apart: that of a lake is level, and the fit sinks far below it.
Each test looks at one empty disc, so a river may fall, and a sector decides as its neighbour does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, Self

import numpy as np

from skspline.fitting.solver.frames import Frame
from skspline.fitting.solver.occupancy import Occupancy
from skspline.fitting.solver.schedule import SOLVED_RINGS
from skspline.fitting.solver.solution import Solution
from skspline.splines.tensor_product.grid import Index
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, distinct
from skspline.support.deferred import ndimage

# Up to the first number of cells, gaps are sought among the cells themselves. Otherwise a pixel is
# two cells wide, or more if the pixels would exceed the second. That takes 2% of a solve's time.
FEW_CELLS, MOST_PIXELS = 2**17, 2**20
# In pixels. A narrower pit is little deeper than the steps of its rim.
LEAST_RADIUS = 3.0
# Of the ring from one to two radii, this share must lie within a fifth of a radius of the data.
# Around a river 0.6 does, and between tracks or contour lines 0.2.
LEAST_LAND, NEAR_DATA = 0.45, 0.2
# In radii: how far from the centre the rim is taken.
RIM_REACH = 1.5
# Fewer pixels of rim are level by chance.
LEAST_RIM = 10
# The pit under the low rim, over the height of the usual rim above that. In a true bowl, a hole has
# as much only if it is centred to a seventh of its radius.
LEAST_DEPTH = 2.5
# A true shore is level to its slope over a pixel or two, and the pit grows with the radius. So
# wider discs must have this much more for each pixel of it, up to what waves and marshes allow.
DEPTH_PER_PIXEL, MOST_DEPTH = 0.2, 15
# A shallower pit is within the tolerance of the cycles. It is a share of the values' half-range.
NEGLIGIBLE = 1e-4
# In cell units: the slope of a shore then dies out within half a cell.
TENSION = 4.0


class _Disc(NamedTuple):
    """An empty disc, and the pixels of its surroundings."""

    centre: Array
    radius: float
    window: tuple[slice, ...]
    distances: Array  # from the centre


@dataclass(frozen=True)
class Lakes:
    """The added tension, on pixels that are the cells of one level from ``corner`` on."""

    water: Array
    level: int
    corner: Array
    tension: float
    stiffening = 1.0

    @classmethod
    def of_each_output(cls, fit: Solution, occupancy: Occupancy) -> list[Self | None]:
        """Those into which a fit in the plane has sunk."""
        problem, (level, low, high) = fit.problem, _pixels(fit)
        for _ in range(level):
            occupancy = occupancy.coarser()[0]
        if not has_room_for_lakes(empty := ~occupancy.window(low, high)):
            return [None] * problem.n_outputs
        clearance, nearest = ndimage.distance_transform_edt(empty, return_indices=True)
        # Only the pixels that bound the wide part of a gap are its shore.
        shore = np.zeros_like(empty)
        shore[*nearest[:, clearance >= LEAST_RADIUS / 2]] = True

        heights = _heights(fit, level, low, high)
        water = np.zeros(heights.shape, dtype=bool)
        for own, is_water, amplitude in zip(heights, water, problem.amplitude, strict=True):
            for disc in _discs(clearance, own):
                reached, near = disc.distances <= RIM_REACH * disc.radius, own[disc.window]
                surface = _water_level(
                    own[*disc.centre], near[reached & shore[disc.window]], disc.radius, amplitude
                )
                if surface is not None and _is_among_land(disc, clearance):
                    # A bank that merely lacks points stands above the water, and may bend on.
                    is_water[disc.window] |= reached & (near < surface)
        if not water.any():
            return [None] * problem.n_outputs

        # The empty cells among the points of a shore are land.
        water &= ndimage.distance_transform_edt(clearance < LEAST_RADIUS) < LEAST_RADIUS
        # A stiff fit cannot turn within half a cell, and would only be dragged down on the shore.
        give = fit.occupancy.typical_weight / problem.smoothing
        tension = TENSION * min(np.sqrt(give), 1)
        return [cls(own, level, np.array(low), tension) if own.any() else None for own in water]

    def tiles(self, size: int) -> set[Index]:
        """The finest tiles, of so many cells a side, that have water."""
        cells = (np.argwhere(self.water) + self.corner) << self.level
        return set(map(tuple, distinct(cells // size)[0].tolist()))

    def on(self, level: int, frame: Frame) -> Array | None:
        """The tension times the share of each cell that is water."""
        shares = self.water
        for axis, (low, high) in enumerate(zip(frame.low, frame.high, strict=True)):
            cells = np.arange(low, high)
            firsts = (cells << level >> self.level) - self.corner[axis]
            count = max(1 << level >> self.level, 1)
            start = int(np.clip(firsts[0], 0, shares.shape[axis]))
            pixels = np.arange(start, np.clip(firsts[-1] + count, start, shares.shape[axis]))
            covers = (pixels >= firsts[:, None]) & (pixels < firsts[:, None] + count)
            if not (part := shares.take(pixels, axis)).any():
                return None
            shares = np.moveaxis(np.tensordot(covers / count, part, (1, axis)), 0, axis)
        return self.tension * 4.0**level * shares


def has_room_for_lakes(empty: Array) -> bool:
    """Whether there is a gap among the pixels that may hold a disc of the least radius."""
    if empty.all() or not empty.any():
        return False
    return bool(ndimage.minimum_filter(empty, int(LEAST_RADIUS) + 2, mode="nearest").any())


def _pixels(fit: Solution) -> tuple[int, Index, Index]:
    """The level of the pixels, and their box."""
    cells, sector = np.array(fit.problem.grid.cells), fit.spaces.sector
    low, high = np.zeros(2, dtype=int), cells
    if sector is not None:
        solved, size = sector.widened(SOLVED_RINGS), fit.problem.tiling.size
        low, high = size * np.array(solved.low), np.minimum(size * np.array(solved.high), cells)
    level = int(prod(cells.tolist()) > FEW_CELLS)
    # Data that fill the box pay for its pixels, so a large solve sees the ponds a sector sees.
    most_pixels = max(MOST_PIXELS, fit.spaces.levels[0].size // 2)
    while prod(((high - low) >> level).tolist()) > most_pixels:
        level += 1
    return level, tuple((low >> level).tolist()), tuple((-(-high >> level)).tolist())


def _heights(fit: Solution, level: int, low: Index, high: Index) -> Array:
    """For each output, at the centres of the pixels. They reach beyond a sector's own spline."""
    problem, hierarchy = fit.problem, fit.spaces.hierarchy(fit.stack)
    spline = TensorSpline.of_hierarchy(hierarchy, problem.offset, (problem.n_outputs,))
    spans = zip(problem.grid.start, problem.grid.step * 2**level, low, high, strict=True)
    axes = [start + (np.arange(i, j) + 0.5) * side for start, side, i, j in spans]
    return np.moveaxis(spline.on_grid(axes), -1, 0)


def _in_hollows(centres: Array, radii: Array, heights: Array) -> Array:
    """Whether each lies under both ends of a diameter. Most gaps are on slopes, and fail this."""
    walled, is_hollow = np.pad(heights, 1, constant_values=np.inf), np.zeros(len(centres), bool)
    for angle in np.arange(4) * np.pi / 4:
        reach = np.rint(np.outer(radii, [np.cos(angle), np.sin(angle)])).astype(int)
        ends = np.clip([centres + reach + 1, centres - reach + 1], 0, np.add(heights.shape, 1))
        is_hollow |= walled[ends[..., 0], ends[..., 1]].min(axis=0) > heights[*centres.T]
    return is_hollow


def _discs(clearance: Array, heights: Array) -> Iterator[_Disc]:
    """Empty discs along the middle of the hollow gaps, from the widest on, half a radius apart."""
    is_middle = clearance >= np.maximum(ndimage.maximum_filter(clearance, 3) - 0.7, LEAST_RADIUS)
    centres, passed = np.argwhere(is_middle), np.zeros_like(is_middle)
    centres = centres[_in_hollows(centres, clearance[is_middle], heights)]
    for centre in centres[np.argsort(-clearance[*centres.T], kind="stable")]:
        if passed[*centre]:
            continue
        radius = float(clearance[*centre])
        ends = zip(centre, clearance.shape, strict=True)
        window = tuple(
            slice(max(i - int(2 * radius), 0), min(i + int(2 * radius) + 1, n)) for i, n in ends
        )
        rows, columns = np.ogrid[window]
        distances = np.hypot(rows - centre[0], columns - centre[1])
        passed[window] |= distances <= radius / 2
        yield _Disc(centre, radius, window, distances)


def _is_among_land(disc: _Disc, clearance: Array) -> bool:
    ring = clearance[disc.window][
        (disc.distances > disc.radius) & (disc.distances <= 2 * disc.radius)
    ]
    return bool(len(ring) and np.mean(ring <= NEAR_DATA * disc.radius) >= LEAST_LAND)


def _water_level(centre: float, rim: Array, radius: float, amplitude: float) -> float | None:
    """The rim's height, if that is level and the fit lies far under it."""
    if len(rim) < LEAST_RIM:
        return None
    low, usual = np.sort(rim)[[len(rim) // 10, 6 * len(rim) // 10]]
    depth = min(max(LEAST_DEPTH, DEPTH_PER_PIXEL * radius), MOST_DEPTH)
    is_lake = low - centre > max(depth * (usual - low), NEGLIGIBLE * amplitude)
    return float(low + usual) / 2 if is_lake else None
