"""The losses, each in a module of its name."""

import pkgutil


def names() -> tuple[str, ...]:
    """Those that ``loss`` takes. Nothing is imported, so the command's help can list them."""
    return tuple(sorted(module.name for module in pkgutil.iter_modules(__path__)))
