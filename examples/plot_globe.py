"""
A map of the whole globe
========================

With a geographic ``crs``, distance is measured on the globe. The surface then has no seam at the
date line, and one value at each pole. Without one, longitude and latitude are plain numbers.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import TwoStageEBSplineRegressor


def temperature(lon, lat):
    """Warm at the equator, with waves along the parallels."""
    lon, lat = np.radians(lon), np.radians(lat)
    return 42 * np.cos(lat) ** 2 - 15 + 12 * np.cos(lat) ** 3 * np.sin(3 * lon + 4 * np.sin(lat))


rng = np.random.default_rng(0)
lon, lat = rng.uniform(-180, 180, 600), np.degrees(np.arcsin(rng.uniform(-1, 1, 600)))
stations, readings = np.column_stack([lon, lat]), temperature(lon, lat) + rng.normal(0, 0.5, 600)

models = {
    "globe": TwoStageEBSplineRegressor(15, crs="EPSG:4326").fit(stations, readings),
    "plane": TwoStageEBSplineRegressor(15).fit(stations, readings),
}
west, east = (np.column_stack([np.full(181, side), np.arange(-90, 91)]) for side in (180, -180))
steps = {name: abs(fit.predict(west) - fit.predict(east)).max() for name, fit in models.items()}
print("Largest step at the date line:", {name: f"{step:.2f}" for name, step in steps.items()})

# %%
# A grid may have its longitudes in either convention. This one is centred on the date line.

grid = models["globe"].to_xarray(2, region=(0, 360, -90, 90)).value
error = float(np.sqrt(((grid - temperature(grid.x, grid.y)) ** 2).mean()))

figure = plt.figure(figsize=(10, 4), layout="constrained")
layout = figure.add_gridspec(1, 2, width_ratios=(2, 1))
style = {"levels": np.arange(-20, 45, 5), "cmap": "RdYlBu_r"}

world = figure.add_subplot(layout[0], projection="mollweide")
colours = world.contourf(np.radians(grid.x - 180), np.radians(grid.y), grid, **style)
world.plot(np.radians(lon % 360 - 180), np.radians(lat), "k.", markersize=2)
world.set(title="centred on the date line", xticks=[], yticks=[])

arctic, north = figure.add_subplot(layout[1], projection="polar"), grid.sel(y=slice(30, 90))
arctic.contourf(np.radians(north.x), 90 - north.y, north, **style)
arctic.set(title="from above the North Pole", xticks=[], yticks=[])
figure.colorbar(colours, label="°C", shrink=0.8)
plt.show()
