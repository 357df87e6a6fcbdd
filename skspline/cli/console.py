"""What the command says, and how it stops."""

import argparse
import atexit
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

_paused = threading.Event()


def reporter(args: argparse.Namespace) -> Callable[[str], None]:
    return lambda line: None if args.quiet else _print(line, sys.stdout)


def _print(line: str, stream: TextIO) -> None:
    """A console's code page may lack the letters of a name, and that must not stop the work."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(message: str) -> None:
    _print(" ".join(["skspline:", *message.split()]), sys.stderr)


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


def writing_progress(args: argparse.Namespace) -> Any:
    """A bar for Dask's local scheduler, on a terminal."""
    if args.quiet or args.scheduler or not sys.stderr.isatty():
        return ExitStack()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc="writing", leave=False)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Each warning once, though lazy input is read in several passes."""
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def clean_up_when_terminated() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that unfinished outputs are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
