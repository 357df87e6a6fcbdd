"""Writing a grid as a Zarr store."""

import warnings
from pathlib import Path

from skspline.io.grids.labelled import LabelledGrid


def write_zarr(grid: LabelledGrid, path: Path) -> None:
    with warnings.catch_warnings():
        # xarray warns on reading a store without it, and zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        grid.as_dataset().to_zarr(path, mode="w-")
