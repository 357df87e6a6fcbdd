"""Objects in scratch files."""

import pickle
import tracemalloc

import numpy as np
from dask.sizeof import sizeof
from numpy.testing import assert_array_equal

from skspline.distributed.deposits import Deposit
from skspline.support.parked import Parked
from skspline.support.scratch import Scratch


def test_arrays_of_any_kind_come_back_as_copies(rng):
    large = rng.random((400, 300))
    item = {
        "c": large,
        "f": large.T,
        "gaps": large[::2, ::3],
        "flags": large > 0.5,
        "no": large[:0],
    }
    parked = Parked(item | {"odd": np.arange(2**18 + 3, dtype=np.uint8)}, Scratch())
    parked()["c"][:] = 0
    assert parked()["odd"][-1] == 2
    for name, array in item.items():
        assert_array_equal(parked()[name], array, strict=True)


def test_the_pages_of_a_dropped_object_are_used_again():
    scratch = Scratch()
    kept = Parked(np.ones(10**5), scratch)
    for number in range(20):
        assert Parked(np.full(10**5, number), scratch)()[-1] == number
    assert kept().sum() == 10**5 and scratch._n_pages <= 10


def test_a_deposit_takes_no_memory_but_tells_dask_its_size():
    tracemalloc.start()
    sent = pickle.loads(pickle.dumps(Deposit(np.arange(10**6))))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10**6 and 8e6 < sizeof(sent) < 8.1e6
    assert_array_equal(sent(), np.arange(10**6))
