"""Fit real elevations at scattered sites; write netCDF grids and a picture.

Usage: python examples/demo.py [OUTPUT_FOLDER]

Both data sets are sample data that matplotlib ships.
"""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay


def hills():
    data = get_sample_data("jacksboro_fault_dem.npz")
    rows, columns = data["elevation"].shape
    lon = data["xmin"] + data["dx"] * np.arange(columns)
    lat = data["ymin"] - data["dy"] * np.arange(rows)  # "ymin" is the first row, in the north
    return xr.DataArray(data["elevation"], {"lat": lat, "lon": lon}, name="elevation")


def coast():
    data = get_sample_data("topobathy.npz")
    coords = {"lat": data["latitude"], "lon": data["longitude"] - 360}
    return xr.DataArray(data["topo"], coords, name="elevation")


def survey(name, grid, n_sites, domain, folder, ax):
    nodes = (grid if domain is None else grid.where(domain)).to_dataframe().dropna().reset_index()
    train, test = train_test_split(nodes, train_size=n_sites, random_state=0)

    start = time.perf_counter()
    model = TwoStageEBSplineRegressor(domain=domain).fit(train[["lon", "lat"]], train["elevation"])
    seconds = time.perf_counter() - start
    error = root_mean_squared_error(test["elevation"], model.predict(test[["lon", "lat"]]))
    print(
        f"{name}: {n_sites:,} sites fitted in {seconds:.1f} s. Held-out RMSE {error:.1f} m "
        f"(the model's own estimate: {model.cv_error_:.1f} m; "
        f"spread of the elevations: {test['elevation'].std():.0f} m)."
    )

    model.to_xarray(crs="EPSG:4326").to_netcdf(folder / f"{name}.nc")
    SurfaceDisplay.from_estimator(model, ax=ax)
    ax.set_title(f"{name}: {n_sites:,} sites, held-out RMSE {error:.1f} m")


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(13, 5), layout="compressed")
    left, right = figure.subplots(1, 2)
    survey("hills", hills(), 20_000, None, folder, left)
    # The sea, with its islands and inlets, is a trimmed domain.
    survey("sea_floor", coast(), 3000, coast() < 0, folder, right)
    figure.savefig(folder / "demo.png", dpi=110)
    print(f"Wrote hills.nc, sea_floor.nc and demo.png to {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output"))
