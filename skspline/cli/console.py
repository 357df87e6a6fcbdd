"""What the command says."""

import argparse
import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

_paused = threading.Event()


def reporter(args: argparse.Namespace) -> Callable[[str], None]:
    return lambda line: None if args.quiet else _print(line, sys.stdout)


def show(line: str) -> None:
    """Print a result. Unlike a report, it must arrive."""
    print(_printable(line, sys.stdout), flush=True)


def _printable(line: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)


def _print(line: str, stream: TextIO) -> None:
    """A line that cannot be shown must neither stop the work nor make a finished job fail."""
    try:
        print(_printable(line, stream), file=stream, flush=True)
    except OSError:  # the terminal is gone, or the log's disk is full
        atexit.register(_mute, stream)  # or Python would try the line again, and fail the job


def _mute(stream: TextIO) -> None:
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    _print(" ".join(["skspline:", *message.split()]), sys.stderr)


def silence_exit() -> None:
    """After a failure, libraries would complain at exit of the work that was left half done."""
    atexit.register(_mute, sys.stderr)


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
