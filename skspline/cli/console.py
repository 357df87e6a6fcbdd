"""What the command says."""

import argparse
import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TextIO

_paused = threading.Event()


def reporter(args: argparse.Namespace) -> Callable[[str], None]:
    return lambda line: None if args.quiet else _print(line, sys.stdout)


def _print(line: str, stream: TextIO) -> None:
    """A console's code page may lack the letters of a name, and that must not stop the work."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(message: str) -> None:
    with suppress(OSError):  # the terminal may be gone, or the log on the disk that is full
        _print(" ".join(["skspline:", *message.split()]), sys.stderr)


def silence_exit() -> None:
    """After a failure, libraries would complain at exit of the work that was left half done."""
    atexit.register(lambda: os.dup2(os.open(os.devnull, os.O_WRONLY), 2))


def pause_collector() -> None:
    """Searching the libraries' objects for garbage, at import and at exit, would take a second."""
    gc.disable()
    _paused.set()
    atexit.register(gc.freeze)


def resume_collector() -> None:
    """Once the libraries are imported, collect garbage again, though not among their objects."""
    if _paused.is_set():
        _paused.clear()
        gc.freeze()
        gc.enable()


def writing_progress(args: argparse.Namespace) -> AbstractContextManager[object]:
    """A bar for Dask's local scheduler, on a terminal."""
    if args.quiet or args.scheduler or not sys.stderr.isatty():
        return ExitStack()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc="writing", leave=False)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Each warning once, though lazy input is read in several passes."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
