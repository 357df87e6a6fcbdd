"""Reading the points, and decoding them while the libraries that will fit them are imported."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from skspline.io.readers.survey import Survey
from skspline.support.pile import Pile

# Importing holds the interpreter's lock. At the usual 5 ms, the decoders would wait on full pipes.
SWITCH_SECONDS = 1e-4


@contextmanager
def reading(
    survey: Survey, room: float, store: Path | None, verbose: int
) -> Iterator[Callable[[], Pile]]:
    """Yield the function that returns the points, of which ``room`` bytes stay in memory.

    LAZ is decoded from now on.
    """
    cancelled, usual = threading.Event(), sys.getswitchinterval()
    with closing(Pile(len(survey.names), room, store)) as pile, ThreadPoolExecutor(1) as pool:
        # The other readers import pandas as they go, and two threads must not do that at once.
        is_packed = all(source.packed_bytes for source in survey.sources)
        decoding = is_packed and pool.submit(survey.read_all, pile, -1, verbose, cancelled.is_set)

        def load() -> Pile:
            remarks = decoding.result() if decoding else survey.read_all(pile, -1, verbose)
            sys.setswitchinterval(usual)
            survey.clean(pile, remarks)
            return pile

        try:
            sys.setswitchinterval(SWITCH_SECONDS if decoding else usual)
            yield load
        finally:
            cancelled.set()
            sys.setswitchinterval(usual)
