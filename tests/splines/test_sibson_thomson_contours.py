import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from quasi_tools import grid_of, points_in

from skspline import SibsonThomsonQI, SibsonThomsonSpline

seeds = st.integers(0, 2**31)


def bowl(spacing=0.5, **parameters):
    model = SibsonThomsonQI(spacing, **parameters)
    return model.fit_function(lambda X: (X**2).sum(axis=1), (-2, 2, -2, 2))


def length(lines):
    return sum(np.hypot(*np.diff(line, axis=0).T).sum() for line in lines)


def assert_complete(spline, lines):
    """Every line is closed or runs from edge to edge."""
    for line in lines:
        on_edge = (abs(line[[0, -1], :, None] - spline.bounds) < 1e-9).any(axis=(1, 2))
        assert (line[0] == line[-1]).all() or on_edge.all()


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize("level", [1e-4, 1.0, 2.3])
def test_a_circle_is_traced_to_the_tolerance(tolerance, level):
    (line,) = bowl((0.5, 0.8)).contours(level, tolerance=tolerance)
    assert (line[0] == line[-1]).all()
    assert_allclose(np.hypot(*line.T), level**0.5, rtol=1e-9)
    assert level**0.5 - np.hypot(*(line[1:] + line[:-1]).T).min() / 2 <= tolerance
    assert len(line) < 100 + 10 / tolerance**0.5
    # Higher ground, outside, is on the left.
    assert len(line) < 4 or not shapely.LinearRing(line).is_ccw


@given(seeds)
def test_contours_of_rough_splines_are_complete_and_within_tolerance(seed):
    rng = np.random.default_rng(seed)
    spline = SibsonThomsonSpline(rng.normal(size=(6, 5, 3)) * (0.3, 3, 3), (1, 2), (1, 0.5))
    lines = spline.contours(0.1, tolerance=1e-2)
    assert_complete(spline, lines)
    assert_allclose(spline(np.vstack(lines)), 0.1, atol=1e-9)
    # Points of the true contour, by bisection between random points above and below it.
    X = points_in(spline.bounds, 1000, seed)
    above = spline(X) > 0.1
    count = min(above.sum(), (~above).sum())
    high, low = X[above][:count], X[~above][:count]
    for _ in range(40):
        middle = (high + low) / 2
        up = (spline(middle) > 0.1)[:, None]
        high, low = np.where(up, middle, high), np.where(up, low, middle)
    assert shapely.distance(shapely.MultiLineString(lines), shapely.points(high)).max() <= 1e-2


@given(seeds)
def test_whole_numbers_contoured_at_whole_levels(seed):
    values = np.random.default_rng(seed).integers(0, 3, (9, 8))
    spline = SibsonThomsonQI().fit_grid(grid_of(values)).spline_
    for level, lines in zip([0, 1, 2], spline.contours([0, 1, 2]), strict=True):
        assert_complete(spline, lines)
        assert_allclose(spline(np.vstack(lines)), level, atol=1e-8)


def test_an_island_inside_one_triangle():
    model = SibsonThomsonQI(1).fit_function(lambda X: ((X - (1.25, 1.1)) ** 2).sum(1), (0, 3, 0, 3))
    lines = model.contours(0.02**2, tolerance=1e-6)
    assert len(lines) == 1
    assert length(lines) == pytest.approx(2 * np.pi * 0.02, rel=1e-4)


def test_lines_join_across_blocks():
    model = SibsonThomsonQI((4 / 1100, 0.5)).fit_function(lambda X: (X**2).sum(1), (-2, 2, -2, 2))
    (line,) = model.contours(3.5, tolerance=1e-5)
    assert length([line]) == pytest.approx(2 * np.pi * 3.5**0.5, rel=1e-5)


def test_lines_are_cut_at_a_region_and_at_the_domain():
    lines = bowl().contours(1.0, tolerance=1e-6, region=(0, 2, -2, 2))
    assert (len(lines), length(lines)) == (1, pytest.approx(np.pi, rel=1e-5))
    half = shapely.Polygon([(-2, -2), (2, -2), (2, 2)])
    lines = bowl(0.25, domain=half).contours(1.0, tolerance=1e-6)
    assert (len(lines), length(lines)) == (1, pytest.approx(np.pi, rel=1e-5))


def test_lines_stop_at_missing_values():
    values = np.add.outer(np.arange(12.0), np.zeros(15))
    values[5, 7] = np.nan
    lines = SibsonThomsonQI().fit_grid(grid_of(values)).contours(5.3)
    assert (len(lines), length(lines)) == (2, pytest.approx(10))


def test_levels_out_of_range_and_bad_requests():
    model = bowl()
    assert model.contours([-1, 100]) == [[], []]
    for arguments, message in [
        ({"levels": np.nan}, "levels"),
        ({"levels": 1, "tolerance": 0}, "tolerance"),
        ({"levels": 1, "output": 1}, "output"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.contours(**arguments)
