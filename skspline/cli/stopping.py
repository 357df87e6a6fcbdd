"""How the command stops on a signal: at once, with the old files as they were."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from skspline.io.staging import staged_together

# Those by which a person, a terminal or a batch system asks a job to end.
SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGBREAK")
# How soon an interruption is tried again: short for a person, long for the interpreter.
REPEAT_SECONDS = 0.05


class _Stopper:
    """Turns signals into a KeyboardInterrupt, though never during a clean-up.

    Callbacks of C libraries swallow exceptions, so a signal is repeated until the job has ended.
    """

    def __init__(self) -> None:
        self.is_asked = self.is_over = False
        self._callers_error = sys.exception()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.is_over:
            return
        if not self.is_asked:
            self.is_asked = True
            # Not a Thread, whose start takes locks that the interrupted code may hold.
            _thread.start_new_thread(self._repeat, (signal.Signals(number),))
        if sys.exception() is self._callers_error:
            raise KeyboardInterrupt

    def _repeat(self, number: signal.Signals) -> None:
        time.sleep(REPEAT_SECONDS)
        while not self.is_over:
            _thread.interrupt_main(number)
            time.sleep(REPEAT_SECONDS)


_running = threading.local()


@contextmanager
def stopped_by_signals(*, then_ignore: bool) -> Iterator[None]:
    """After a signal, end with a KeyboardInterrupt, whatever a library has made of that.

    A signal that is ignored, as under nohup, stays so.
    """
    stopper = _running.stopper = _Stopper()
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in SIGNALS if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    handlers = {n: own for n, own in handlers.items() if own not in (signal.SIG_IGN, None)}
    hooks = sys.unraisablehook, sys.excepthook
    try:
        # Where a callback's exception is printed.
        sys.unraisablehook = lambda *report: None if stopper.is_asked else hooks[0](*report)
        sys.excepthook = lambda *report: None if stopper.is_asked else hooks[1](*report)
        for number in handlers:
            signal.signal(number, stopper)
        yield
    except Exception:
        if stopper.is_asked:
            raise KeyboardInterrupt from None
        raise
    finally:
        stopper.is_over = True
        sys.unraisablehook, sys.excepthook = hooks
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_IGN if then_ignore else handler)


@contextmanager
def drafts_of(paths: Sequence[Path], sheets: Path | None = None) -> Iterator[dict[Path, Path]]:
    """Drafts of a job's outputs. Once all are written, it is too late for a signal to stop it."""
    stopper = getattr(_running, "stopper", None) or _Stopper()
    with staged_together(paths, sheets) as drafts:
        yield drafts
        if stopper.is_asked:
            raise KeyboardInterrupt
        stopper.is_over = True
