"""Warnings that point at the user's line, however deep they arise."""

import sys
import warnings
from types import FrameType

# What stands between a user's call and our code.
_LIBRARIES = {"skspline", "sklearn", "joblib", "dask", "contextlib", "functools"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, at the innermost line that belongs to none of those libraries."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    if hasattr(sys.modules.get("distributed"), "warn"):  # which reaches a worker's client too
        sys.modules["distributed"].warn(message, category, stacklevel=level)
    else:
        warnings.warn(message, category, stacklevel=level)
