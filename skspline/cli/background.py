"""Decoding the points while the libraries that will fit them are imported."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from skspline.io.readers.survey import Survey

# Importing holds the interpreter's lock. At the usual 5 ms, the decoders would wait on full pipes.
SWITCH_SECONDS = 1e-4


@contextmanager
def reading(survey: Survey, verbose: int) -> Iterator[Callable[[], Any]]:
    """Yield the function that returns the points as a DataFrame. LAZ is decoded from now on."""
    # The other readers import pandas as they go, and two threads must not do that at once.
    if not all(source.packed_bytes for source in survey.sources):
        yield lambda: survey.load(-1, verbose)
        return
    cancelled, usual = threading.Event(), sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_SECONDS)
    with ThreadPoolExecutor(1) as pool:
        try:
            batches = pool.submit(survey.read_all, -1, verbose, cancelled.is_set)
            yield lambda: survey.join(batches.result(), -1)
        finally:
            cancelled.set()
            sys.setswitchinterval(usual)
