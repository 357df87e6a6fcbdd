"""Fit real elevations at scattered sites; write a netCDF grid and a picture.

Usage: python examples/demo.py [OUTPUT_FOLDER]

The elevations, of the hills along the Jacksboro fault in Tennessee, are sample data that matplotlib
ships.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from sklearn.metrics import root_mean_squared_error

from skspline import TwoStageEBSplineRegressor
from skspline.plotting import SurfaceDisplay

SITES = 20_000


def hills():
    data = get_sample_data("jacksboro_fault_dem.npz")
    rows, columns = np.indices(data["elevation"].shape).reshape(2, -1)
    lon = data["xmin"] + data["dx"] * columns
    lat = data["ymin"] - data["dy"] * rows  # "ymin" is the first row, in the north
    return pd.DataFrame({"lon": lon, "lat": lat, "elevation": data["elevation"].ravel()})


def uneven_survey(nodes):
    """Sites that crowd in some places and are scarce in others, and the nodes that are left."""
    u, v = ((nodes[name] - nodes[name].min()) / np.ptp(nodes[name]) for name in ("lon", "lat"))
    effort = np.exp(1.5 * np.sin(7 * u + 3 * v) * np.cos(5 * v - u))
    rng = np.random.default_rng(0)
    sites = nodes.iloc[rng.choice(len(nodes), SITES, replace=False, p=effort / effort.sum())]
    return sites, nodes.drop(sites.index)


def draw(sites, grid, path):
    figure = Figure(figsize=(12, 4.2), layout="compressed")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    colours = {"cmap": "gist_earth", "vmin": 0, "vmax": 1100}
    axes[0].scatter(sites["lon"], sites["lat"], 2, sites["elevation"], linewidths=0, **colours)
    SurfaceDisplay(grid["elevation"]).plot(axes[1], contours=None, colorbar=False, **colours)
    errors = SurfaceDisplay(grid["elevation_std"])
    errors.plot(axes[2], hillshade=False, contours=None, colorbar=False, cmap="magma_r", vmin=0)
    titles = f"{len(sites):,} elevations", "the surface, with no parameters", "its standard error"
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])
        ax.set_aspect(1 / np.cos(np.radians(sites["lat"].mean())))
    axes[0].set(xlim=grid["lon"][[0, -1]], ylim=grid["lat"][[0, -1]])
    figure.colorbar(errors.image_, ax=axes[2], label="m")
    figure.savefig(path, dpi=100, bbox_inches="tight")


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    sites, others = uneven_survey(hills())
    start = time.perf_counter()
    model = TwoStageEBSplineRegressor(crs="EPSG:4326").fit(
        sites[["lon", "lat"]], sites["elevation"]
    )
    seconds = time.perf_counter() - start
    mean, std = model.predict(others[["lon", "lat"]], return_std=True)
    print(
        f"{SITES:,} sites took {seconds:.1f} s. At the other {len(others):,} nodes the RMSE is "
        f"{root_mean_squared_error(others['elevation'], mean):.1f} m, and the 95% interval holds "
        f"{np.mean(abs(others['elevation'] - mean) < 1.96 * std):.0%} of the elevations."
    )
    grid = model.to_xarray(0.0005, std=True)
    grid.to_netcdf(folder / "hills.nc")
    draw(sites, grid, folder / "demo.png")
    print(f"Wrote hills.nc and demo.png to {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output"))
