"""Progress bars for ``verbose``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(verbose: int, name: str, total: int | None) -> Iterator[Callable[[], object]]:
    """Yield the function to call after each step of a stage."""
    if not verbose:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=name, total=total, unit=" steps") as bar:
        yield bar.update
        if total is None:  # known at last
            bar.total = bar.n
