"""Polygons without heights among the breaklines."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import skspline
from skspline import TwoStageEBSplineRegressor as Regressor

FIXED = {"spacing": 4, "smoothing": 0.05, "tension": 0, "anisotropy": False}
ISLAND = shapely.Point(45, 50).buffer(9)
LAKE, POND = shapely.Point(45, 50).buffer(28) - ISLAND, shapely.box(125, 30, 170, 70)


def ground(X):
    """Banks of unequal slopes, from water at 100 in the west and at 104 in the east."""
    near, far = (shapely.distance(own, shapely.points(X)) for own in (LAKE, POND))
    share = np.clip((X[:, 0] - 90) / 20, 0, 1)
    return (1 - share) * (100 + (0.1 + X[:, 1] / 500) * near) + share * (104 + 0.2 * far)


@pytest.fixture
def survey(rng):
    """The returns on the water are of its bed."""
    X = rng.random((6000, 2)) * (150, 100)
    is_wet = shapely.contains_xy(LAKE | POND, *X.T)
    return X, ground(X) - 3 * is_wet + 0.03 * rng.normal(size=len(X))


def test_each_lake_is_level_with_its_own_shore(survey, tmp_path):
    X, y = survey
    halves = [LAKE & shapely.box(0, 0, 50, 100), LAKE - shapely.box(0, 0, 50, 100)]
    stream = shapely.LineString([(45, 76, 101), (45, 62, 107)])  # all under the water
    skspline.save(Regressor(breaklines=[*halves, POND, stream], **FIXED).fit(X, y), tmp_path / "m")
    found = skspline.load(tmp_path / "m").predict(X)
    for lake, level in ((LAKE, 100), (POND, 104)):
        water = found[shapely.contains_xy(lake, *X.T)]
        assert np.ptp(water) < 1e-3 and abs(water.mean() - level) < 0.04
    island = shapely.contains_xy(ISLAND, *X.T)
    assert_allclose(found[island], ground(X[island]), atol=0.3)


def test_a_layer_of_lakes_and_lines_is_projected(survey):
    corner, (X, y) = np.array([5e5, 5e6]), survey
    kerb = shapely.LineString([(95, 5, 120), (95, 30, 120)])
    shapes = geopandas.GeoSeries([LAKE, kerb], crs=32633).translate(*corner)
    points = geopandas.GeoSeries.from_xy(*(X + corner).T, crs=32633)
    probes = geopandas.GeoSeries.from_xy(*(corner + np.array([[25, 50], [95, 15]])).T, crs=32633)
    model = Regressor(breaklines=shapes.to_crs(4326), **FIXED).fit(points, y)
    assert_allclose(model.predict(probes), [100, 120], atol=0.1)
    swapped = pd.DataFrame({"north": points.y, "east": points.x})
    model = Regressor(breaklines=shapes, **FIXED).fit(swapped, y)
    assert_allclose(
        model.predict(pd.DataFrame({"north": probes.y, "east": probes.x})), [100, 120], atol=0.1
    )


@pytest.mark.parametrize(
    ("lake", "message"),
    [
        (shapely.box(-1, -1, 200, 200), "All the points lie in the lakes"),
        (shapely.box(5e5, 5e6, 6e5, 6e6), "all miss the points"),
        (shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 5)]), "not valid"),
    ],
)
def test_bad_lakes_are_explained(survey, lake, message):
    with pytest.raises(ValueError, match=message):
        Regressor(breaklines=lake, **FIXED).fit(*survey)
