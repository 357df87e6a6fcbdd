"""A pile acts as the array of its rows, whichever of them are on disk."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skspline.support import scratch
from skspline.support.pile import Pile, Selection


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(0, 40), max_size=6), st.integers(0, 2000), st.slices(100))
def test_it_is_the_array_of_its_rows(sizes, room, rows):
    rng, rows = np.random.default_rng(0), slice(rows.start, rows.stop)
    parts = [rng.random((3, size)) for size in sizes]
    whole = np.hstack([np.empty((3, 0)), *parts])
    with pytest.MonkeyPatch.context() as patch, closing(Pile(3, room)) as pile:
        patch.setattr(scratch, "PAGE_BYTES", 128)
        pile.pieces += [pile.store(values) for values in parts]
        assert (pile.scratch is not None) == (whole.nbytes > room)
        assert_array_equal(Selection(pile, [2, 0])[rows], whole.T[rows, [2, 0]])
        assert_array_equal(pile.thinned(10), whole[:, :: whole.shape[1] // 10 + 1])
        pile.rewrite(lambda values: values[:, values[1] > 0.5])
        kept = whole[:, whole[1] > 0.5]
        assert_array_equal(pile.span(1), (kept[1].min(), kept[1].max()) if kept.size else np.nan)
        assert_array_equal(pile.joined(2), kept)


def test_a_system_that_must_seek_reads_the_same(monkeypatch, rng):
    monkeypatch.delattr("os.preadv", raising=False)
    monkeypatch.setattr(scratch, "PAGE_BYTES", 128)
    values = rng.random((2, 50))
    with closing(Pile(2, 0)) as pile:
        pile.pieces += [pile.store(values), pile.store(-values)]
        assert_array_equal(pile.joined(2), np.hstack([values, -values]))


def test_rows_that_were_given_up_make_room_and_are_not_read():
    with closing(Pile(1, 0)) as pile:
        pile.pieces += [pile.store(np.full((1, 5), value)) for value in (1.0, 2.0)]
        pile.give_up(slice(0, 7))
        assert pile.scratch.write(np.zeros(5)) == pile.pieces[0].place
        assert_array_equal(Selection(pile, 0)[7:], 2)
        with pytest.raises(AssertionError, match="given up"):
            Selection(pile, 0)[:1]
