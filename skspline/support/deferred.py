"""Libraries that are slow to import, and that a plain run of the command never uses."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["csgraph", "ndimage", "optimize", "pd", "shapely", "xr"]


class _Deferred:
    """Stands for a module, which is imported when one of its names is first needed."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # tools that look a module over must not set off the import
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import pandas as pd
    import shapely
    import xarray as xr
    from scipy import ndimage, optimize
    from scipy.sparse import csgraph
else:
    pd = _Deferred("pandas")
    shapely = _Deferred("shapely")
    xr = _Deferred("xarray")
    ndimage = _Deferred("scipy.ndimage")
    optimize = _Deferred("scipy.optimize")
    csgraph = _Deferred("scipy.sparse.csgraph")
