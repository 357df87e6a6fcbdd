"""The ``skspline`` command: from survey files to rasters, pictures and saved models."""

import atexit
import gc
from collections.abc import Sequence

from skspline.cli import grid, predict
from skspline.cli.arguments import METHODS, build_parser
from skspline.cli.console import clean_up_when_terminated, one_line_warnings, say

__all__ = ["METHODS", "main"]

COMMANDS = {"grid": grid.run, "predict": predict.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:
        # As a process of its own. Searching the libraries' objects for garbage, during the run and
        # again at exit, would take a second.
        gc.freeze()
        atexit.register(gc.freeze)
    args = build_parser().parse_args(argv)
    try:
        with one_line_warnings(), clean_up_when_terminated():
            COMMANDS[args.command](args)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (ImportError, MemoryError, OSError, ValueError) as error:
        if isinstance(error, OSError) and error.filename:
            error = OSError(f"{error.filename}: {error.strerror}")
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    return 0
