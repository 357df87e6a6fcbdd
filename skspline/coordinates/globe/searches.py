"""Where on the globe to look for contours and critical points."""

from collections.abc import Callable, Iterator

import numpy as np

from skspline.coordinates.globe.graticule import near
from skspline.coordinates.globe.spline import GlobeSpline
from skspline.coordinates.globe.stereographic import Stereographic
from skspline.splines.base import Spline
from skspline.splines.geometry import CriticalPoints, selected
from skspline.support.arrays import Array

# Beyond this latitude only a polar chart has a share, and longitudes are too crowded to search by.
POLAR = 70.0


def windows(spline: GlobeSpline, region: Array | None) -> Iterator[tuple[Array, Array]]:
    """The parts of the spline's box that a region shows, each with its shift into the region."""
    east = spline.atlas.axes.east
    region = spline.bounds if region is None else region
    first, last = (region[east] - spline.bounds[east, ::-1]) / 360
    for turn in np.arange(np.ceil(first), np.floor(last) + 1):
        shift = 360 * turn * np.eye(len(region))[east]
        box = np.clip(region.T - shift, *spline.bounds.T).T
        if np.ptp(box, axis=1).all():
            yield box, shift


def critical_points(
    spline: GlobeSpline,
    region: Array | None,
    search: Callable[[Spline, Array | None], CriticalPoints],
) -> CriticalPoints:
    """The results of ``search(spline, region)`` on the globe, where a pole is a point like any."""
    atlas, (east, north) = spline.atlas, spline.atlas.axes
    box = spline.bounds if region is None else region
    found = [CriticalPoints(np.empty((0, 2)), np.empty(0), np.empty(0, dtype=str))]
    if atlas.n_charts == 1:
        own = search(spline.sheet, np.column_stack(spline.reach(*box.T)))
        points = atlas.locate(own.points)
        # A sheet that overlaps itself shows some points twice.
        once = abs(points[:, east] - atlas.meridian) <= 180 + 1e-6
        found.append(selected(own._replace(points=points), once))
    else:
        for window, _ in windows(spline, region):
            window[north] = np.clip(window[north], -POLAR, POLAR)
            if np.ptp(window[north]):
                found.append(search(spline, window))
        for pole in (-90, 90) if isinstance(atlas, Stereographic) else ():
            centre = atlas.place(atlas.axes.with_plane(np.zeros((1, 2)), 0, pole))
            own = search(spline.sheet, centre.T + 1.1 * (90 - POLAR) * np.array([-1, 1]))
            points = atlas.locate(own.points)
            found.append(selected(own._replace(points=points), abs(points[:, north]) > POLAR))
    points, values, kinds = map(np.concatenate, zip(*found, strict=True))
    points[:, east] = near(points[:, east], box[east].mean())
    # One on the seam is found from both sides.
    keys = atlas.axes.with_plane(points, points[:, east].round(6) % 360, points[:, north]).round(6)
    rows = np.unique(keys, axis=0, return_index=True)[1]
    rows = rows[((points[rows] >= box[:, 0] - 1e-9) & (points[rows] <= box[:, 1] + 1e-9)).all(1)]
    return selected(CriticalPoints(points, values, kinds), rows[np.argsort(-values[rows])])
