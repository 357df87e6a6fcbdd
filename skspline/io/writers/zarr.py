"""Writing a grid as a Zarr store."""

import warnings
from pathlib import Path
from typing import Any


def write_zarr(grid: Any, path: Path) -> None:
    """Write a Dataset from ``to_xarray``."""
    with warnings.catch_warnings():
        # xarray warns on reading a store without it, and zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        grid.to_zarr(path, mode="w-")
