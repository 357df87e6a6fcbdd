"""Labels of groups of rows, such as the names of tracks, as numbers."""

from numbers import Real
from typing import Any

import numpy as np

from skspline.support.arrays import Array

# Codes survive the conversion to float64 that pairs the columns of a Dask DataFrame.
CODE_BITS = 53


def group_codes(labels: Any) -> Array:
    """An int64 for each label. It depends on the label alone, so partitions agree on it."""
    import pandas as pd

    if np.ndim(labels) != 1:
        raise ValueError(f"groups must hold one label a row; got shape {np.shape(labels)}.")
    which, distinct = pd.factorize(pd.Series(labels, copy=False))
    if (which < 0).any():
        raise ValueError(
            f"groups has {np.count_nonzero(which < 0)} missing label(s). Give every row a group."
        )
    names = np.array([_name(label) for label in distinct], dtype=object)
    hashes = pd.util.hash_array(names, categorize=False)
    return (hashes >> np.uint64(64 - CODE_BITS)).astype(np.int64)[which]


def _name(label: Any) -> str:
    """The same for 7 and 7.0, since partitions of one column may differ in type."""
    whole = isinstance(label, Real) and float(label).is_integer()
    return str(int(label) if whole else label)
