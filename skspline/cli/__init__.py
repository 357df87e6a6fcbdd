"""The ``skspline`` command: from survey files to rasters, pictures and saved models."""

import importlib
from collections.abc import Sequence
from typing import Any

from skspline.cli.arguments import METHODS, build_parser
from skspline.cli.console import clean_up_when_terminated, one_line_warnings, pause_collector, say

__all__ = ["METHODS", "main"]

COMMANDS = ("grid", "predict")


def __getattr__(name: str) -> Any:
    """A command's module, imported on first use so that ``--help`` needs no library at all."""
    if name not in COMMANDS:
        raise AttributeError(f"module 'skspline.cli' has no attribute {name!r}")
    return importlib.import_module(f"skspline.cli.{name}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:  # as a process of its own
        pause_collector()
    args = build_parser().parse_args(argv)
    try:
        with one_line_warnings(), clean_up_when_terminated():
            __getattr__(args.command).run(args)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ImportError, MemoryError, OSError, ValueError) as error:
        if isinstance(error, OSError) and error.filename:
            error = OSError(f"{error.filename}: {error.strerror}")
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    return 0
