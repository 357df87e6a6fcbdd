"""The losses, each in a module of its name."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skspline.fitting.objective import Loss


def names() -> tuple[str, ...]:
    """Those that ``loss`` takes. Nothing is imported, so the command's help can list them."""
    return tuple(sorted(module.name for module in pkgutil.iter_modules(__path__)))


def named(name: str) -> "Loss":
    loss: Loss = import_module(f"{__name__}.{name}").LOSS
    return loss
