"""Which atlas suits which part of the globe."""

import numpy as np

from skspline.coordinates.globe.atlas import Atlas, Cylinder
from skspline.coordinates.globe.graticule import Extent, Graticule
from skspline.coordinates.globe.mercator import Mercator
from skspline.coordinates.globe.stereographic import Stereographic, directions_of
from skspline.support.arrays import State

# The most by which a degree of longitude may vary in length over a cylindrical chart.
CYLINDER_STRETCH = 1.1
# Degrees from its centre up to which one stereographic chart serves. Its scale varies by 40%.
ONE_CHART = 65.0
# The latitude up to which Mercator's chart serves. There its scale is 2.9, and the fit smooths over
# 0.6 of the distance at the equator; but it holds half as many copies of points as six charts do.
BELT = 70.0


def atlas_for(extent: Extent, axes: Graticule) -> Atlas:
    """The simplest atlas that shows a box with little distortion."""
    width, latitudes = np.ptp(extent.bounds[axes.east]), extent.bounds[axes.north]
    longest, shortest = np.cos(np.radians([np.clip(0, *latitudes), abs(latitudes).max()]))
    if width <= 180 and longest <= CYLINDER_STRETCH * shortest:
        return Cylinder(axes, extent.meridian, float(np.sqrt(longest * shortest)))
    # The centre on the meridian from which the box's furthest point, on a side, is nearest.
    along = np.linspace(latitudes[0], latitudes[1], 101)
    side = directions_of(np.full_like(along, width / 2), along)[:, 0, 0]
    candidates = np.concatenate([along, np.linspace(-90, 90, 181)])
    centres = directions_of(np.zeros_like(candidates), candidates)[:, 0, 0]
    nearness = (centres.T @ side).min(axis=1)
    best = nearness.round(12).argmax()
    if nearness[best] >= np.cos(np.radians(ONE_CHART)):
        return Stereographic(axes, extent.meridian, ((0.0, float(candidates[best])),))
    if abs(latitudes).max() <= BELT:
        return Mercator(axes, extent.meridian)
    faces = ((-90.0, 0.0), (0.0, 0.0), (90.0, 0.0), (0.0, -90.0), (180.0, 0.0), (0.0, 90.0))
    return Stereographic(axes, extent.meridian, faces)


def atlas_from(state: State) -> Atlas:
    """The inverse of `Atlas.state`."""
    axes, meridian = Graticule(*state["axes"].tolist()), float(state["meridian"])
    if "scale" in state:
        return Cylinder(axes, meridian, *state["scale"].tolist())
    if "centres" not in state:
        return Mercator(axes, meridian)
    if state["centres"].shape not in ((1, 2), (6, 2)):
        raise ValueError("The arrays do not describe charts of the globe.")
    return Stereographic(axes, meridian, tuple(map(tuple, state["centres"].tolist())))
