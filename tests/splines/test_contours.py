"""Contours and critical points, from all three estimators."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from skspline import PowellSabinQI, SibsonThomsonQI, TwoStageEBSplineRegressor
from skspline.splines.base import Spline
from skspline.splines.contours import lines, probing
from skspline.support.arrays import frozen

every = pytest.mark.parametrize("kind", [TwoStageEBSplineRegressor, PowellSabinQI, SibsonThomsonQI])
SQUARE = (-2, 2, -2, 2)


def dome(X):
    return -(X**2).sum(axis=1)


@every
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_dome_has_anticlockwise_circles_within_the_tolerance(kind, tolerance):
    model = kind(0.5).fit_function(dome, SQUARE)
    found = model.contours([-1, -2.25, 5, -1], tolerance=tolerance)
    assert [len(own) for own in found] == [1, 1, 0, 1]
    for (ring,), radius in zip(found[:2], (1, 1.5), strict=True):
        assert (ring[0] == ring[-1]).all()
        assert shapely.LinearRing(ring).is_ccw
        assert_allclose(np.hypot(*ring.T), radius, atol=1e-8)
        assert radius - np.hypot(*(ring[1:] + ring[:-1]).T / 2).min() <= tolerance


@every
def test_contours_stop_at_the_edge_of_the_domain(kind):
    strip = shapely.box(-2, -0.5, 2, 0.5)
    arcs = kind(0.25, domain=strip).fit_function(dome, SQUARE).contours(-1)
    assert len(arcs) == 2
    for arc in arcs:
        assert_allclose(abs(arc[[0, -1], 1]), 0.5, atol=1e-8)
        assert shapely.LineString(arc).length == pytest.approx(np.pi / 3, rel=2e-3)


@pytest.mark.parametrize("degree", [1, 3])
def test_lines_of_rough_ground_are_whole_across_blocks(rng, degree):
    offset = np.array([500_000, 5_000_000])
    X = offset + rng.random((4000, 2)) * (150, 20)
    model = TwoStageEBSplineRegressor(1, degree=degree, smoothing=0.01, tension=0, anisotropy=False)
    found = model.fit(X, rng.normal(size=len(X))).contours(0.1)
    assert len(found) > 100
    assert_allclose(model.predict(np.vstack(found)), 0.1, atol=1e-6)
    ends = np.vstack([line[[0, -1]] for line in found if (line[0] != line[-1]).any()])
    assert abs(ends[:, :, None] - model.region_).min(axis=(1, 2)).max() < 1e-6


def test_level_ground_has_no_contour_at_its_own_height(rng):
    X = rng.random((200, 2))
    assert TwoStageEBSplineRegressor().fit(X, np.full(200, 0.3)).contours(0.3) == []


class Faulted(Spline):
    """A plane that rises northwards, and is lifted east of the line x = 0.513."""

    def __init__(self):
        self._set(bounds=frozen([(0, 1), (0, 1)]), spacing=frozen([0.1, 0.1]), value_shape=())

    def _evaluate(self, points, order, out):
        x, y = points.T
        out[:, 0] = order == (0, 1) if any(order) else y + 0.3 * (x > 0.513)

    def restrict(self, low, high):
        return self

    state = from_state = None


def test_contours_end_where_the_surface_jumps():
    (found,) = probing.trace(Faulted(), 0.6, None, None, 0)
    west, east = sorted(found, key=lambda line: line[0, 0])
    assert_allclose(west[[0, -1]], [(0, 0.6), (0.513, 0.6)], atol=2e-3)
    assert_allclose(east[[0, -1]], [(0.513, 0.3), (1, 0.3)], atol=2e-3)


def test_lines_are_cut_at_barriers():
    ring = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (0, 0)], dtype=float)
    apart = ring + 5
    right, left, whole = sorted(
        lines.cut([ring, apart], shapely.LineString([(1.5, -1), (1.5, 3)])),
        key=lambda line: shapely.LineString(line).length,
    )
    assert right.tolist() == [[1.5, 0], [2, 0], [2, 2], [1.5, 2]]
    assert left.tolist() == [[1.5, 2], [0, 2], [0, 0], [1.5, 0]]
    assert (whole == apart).all()


@every
def test_peaks_pits_and_saddles(kind):
    model = kind(0.1).fit_function(lambda X: np.cos(X).sum(axis=1), (-1, 4, -1, 4))
    found = model.critical_points()
    assert found.kinds.tolist() == ["peak", "saddle", "saddle", "pit"]
    assert_allclose(found.points[[0, 3]], [(0, 0), (np.pi, np.pi)], atol=2e-3)


def test_what_cannot_be_searched_is_refused():
    with pytest.raises(ValueError, match="degree of 2 or more"):
        TwoStageEBSplineRegressor(1, degree=1).fit_function(dome, SQUARE).critical_points()
    with pytest.raises(ValueError, match="2 dimensions; got 1"):
        TwoStageEBSplineRegressor(1).fit_function(dome, (0, 2)).contours(0)
