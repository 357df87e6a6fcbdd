"""The ``skspline`` command: from survey files to rasters, pictures and saved models."""

import importlib
from collections.abc import Sequence
from types import ModuleType

from skspline.cli.arguments import METHODS, build_parser
from skspline.cli.console import one_line_warnings, pause_collector, say, silence_exit
from skspline.cli.stopping import stopped_by_signals
from skspline.io.staging import WriteError

__all__ = ["METHODS", "main"]

COMMANDS = ("grid", "predict", "check")


def __getattr__(name: str) -> ModuleType:
    """A command's module, imported on first use so that ``--help`` needs no library at all."""
    if name not in COMMANDS:
        raise AttributeError(f"module 'skspline.cli' has no attribute {name!r}")
    return importlib.import_module(f"skspline.cli.{name}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    is_own_process = argv is None
    if is_own_process:
        pause_collector()
    args = build_parser().parse_args(argv)
    if is_own_process:
        from skspline.support.allocator import share_one_pool

        share_one_pool()
    try:
        with stopped_by_signals(then_ignore=is_own_process), one_line_warnings():
            __getattr__(args.command).run(args)
        return 0
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except (ImportError, MemoryError, OSError, ValueError) as error:
        if isinstance(error, OSError) and error.filename and not isinstance(error, WriteError):
            error = OSError(f"{error.filename}: {error.strerror}")
        status, message = 1, f"error: {str(error) or 'out of memory'}"
    say(message)
    if is_own_process:
        silence_exit()
    return status
