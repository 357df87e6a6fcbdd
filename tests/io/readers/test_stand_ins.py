"""Numbers that mean "missing" are left out, and values that merely look like them are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skspline import read_points

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table(tmp_path):
    def write(low, high, extra, name="z", dtype=float):
        values = np.r_[np.linspace(low, high, 200), extra].astype(dtype)
        frame = pd.DataFrame({"x": np.arange(len(values)), name: values})
        frame.to_parquet(tmp_path / "a.parquet", row_group_size=10)
        return tmp_path / "a.parquet"

    return write


@pytest.mark.parametrize(
    ("low", "high", "number"),
    [(100, 170, -9999), (-7700, -10, -9999), (800, 3500, -999), (0, 500, -99), (-30, 30, -99.9),
     (0, 40, 9999), (0, 1, -999.25), (0, 1e4, 1e31), (-5, 5, 1.70141e38), (0, 9, -32768)],
)  # fmt: skip
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_far_from_the_rest(table, low, high, number, dtype):
    path = table(low, high, [number] * 3, dtype=dtype)
    with pytest.warns(UserWarning, match="which 3 rows of a.parquet have in 'z'") as said:
        frame = read_points(path, missing="keep")
    assert float(str(said[0].message).split(",")[0]) == pytest.approx(number)
    assert_array_equal(np.flatnonzero(frame.z.isna()), [200, 201, 202])
    assert read_points(path, nodata="keep").z.iloc[-1] == np.array(number, dtype)


@pytest.mark.parametrize(
    ("low", "high", "extra", "name"),
    [(-10_900, -3000, [-9999], "z"), (-9900, -9000, [-9999], "z"), (0, 600, [999], "z"),
     (-75, -70, [-99], "lon"), (1e18, 9e19, [1e20], "z"), (0, 1, np.geomspace(1e20, 1e25, 9), "z")],
)  # fmt: skip
def test_values_like_any_other(table, low, high, extra, name):
    assert read_points(table(low, high, extra, name))[name].iloc[-1] == extra[-1]


def test_named_numbers(table):
    path = table(1, 2, [0, 0, -9999])
    frame = read_points(path, nodata=[0, -9999], missing="keep")
    assert frame.isna().sum().tolist() == [0, 3]  # x = 0 is a place
    assert read_points(path, nodata=["keep", 0], missing="keep").z.min() == -9999
    with pytest.raises(ValueError, match="nodata must be"):
        read_points(path, nodata="none")


def test_a_partition_that_holds_nothing_else(table):
    lazy = read_points(table(1, 2, [-9999] * 10), lazy=True, partition_size=1, missing="keep")
    with pytest.warns(UserWarning, match="-9999"):
        assert lazy.z.min().compute() == 1
