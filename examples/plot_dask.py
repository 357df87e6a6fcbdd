"""
From many files to Zarr, with Dask
==================================

Neither the points nor the grid need fit in memory. Lazy input is fitted on whichever Dask
scheduler is active, and a grid with ``chunks`` is computed piece by piece as it is written.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from dask.distributed import Client

from skspline import TwoStageEBSplineRegressor, read_points
from skspline.plotting import SurfaceDisplay

# %%
# Eight Parquet files of noisy soundings over sand waves stand in for a large survey.


def seabed(x, y):
    return -30 + x / 200 + 2 * np.sin(x / 25 + 2 * np.sin(y / 90))


scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
rng = np.random.default_rng(0)
for number in range(8):
    x, y = rng.uniform(0, 1000, 50_000), rng.uniform(0, 600, 50_000)
    depth = seabed(x, y) + rng.normal(0, 0.3, len(x))
    pd.DataFrame({"x": x, "y": y, "depth": depth}).to_parquet(folder / f"line{number}.parquet")

# %%
# For a real cluster, write ``Client(address)``; its workers must see the same files.

with Client(processes=False, dashboard_address=None):
    points = read_points(folder / "*.parquet", lazy=True)
    model = TwoStageEBSplineRegressor(15, smoothing=0.1, tension=0, anisotropy=False)
    model.fit(points[["x", "y"]], points["depth"])
    lazy = model.to_xarray(1.0, chunks=256)
    print(lazy)
    lazy.to_zarr(folder / "seabed.zarr", consolidated=False)

grid = xr.open_zarr(folder / "seabed.zarr", consolidated=False).load()
scratch.cleanup()
error = float(np.sqrt(((grid.depth - seabed(grid.x, grid.y)) ** 2).mean()))
print(f"RMSE against the true sea bed: {error:.3f} m, from soundings with 0.3 m of noise")

SurfaceDisplay(grid.depth).plot(contours=None)
plt.show()
