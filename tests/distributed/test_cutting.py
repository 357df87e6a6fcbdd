"""Windows of a Dask array have its values, and none of the tasks of its other chunks."""

import dask.array as da
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from skspline.distributed.cutting import Cutter

VALUES = np.arange(20.0 * 20).reshape(20, 20)
spans = st.lists(st.integers(0, 20), min_size=2, max_size=2, unique=True).map(sorted)


@settings(max_examples=30)
@given(spans, spans, st.tuples(st.integers(2, 20), st.integers(2, 20)))
def test_a_window_has_the_values_of_the_array(down, across, chunks):
    window = slice(*down), slice(*across)
    part = Cutter(da.from_array(VALUES, chunks).astype("f4"))[window]
    assert part.dtype == np.float32
    np.testing.assert_array_equal(part.compute(), VALUES[window])


def test_the_graph_of_a_window_does_not_grow_with_the_array():
    window = slice(3, 12), slice(0, 8)
    small, large = (Cutter(da.ones((n, n), chunks=8) + 1)[window] for n in (16, 400))
    assert len(large.__dask_graph__()) == len(small.__dask_graph__()) < 20
