"""Small synthetic survey files."""

import struct

import laspy
import numpy as np
import pyproj
import xarray as xr
from laspy.vlrs.known import WktCoordinateSystemVlr

CORNER = np.array([273_400.0, 5_274_400.0])
# Options that spare the command its search.
FIXED = "--spacing 5 --smoothing 0.001 --tension 0 --no-anisotropy"


def terrain(xy):
    x, y = (np.asarray(xy) - CORNER).T
    return 800 + 0.1 * x + 3 * np.sin(y / 15) * np.cos(x / 20)


def error_of(grid, name="z"):
    """The largest departure of a grid from the terrain."""
    x, y = xr.broadcast(grid[grid[name].dims[1]], grid[grid[name].dims[0]])
    truth = terrain(np.column_stack([x.values.ravel(), y.values.ravel()]))
    return np.nanmax(abs(grid[name].values.T.ravel() - truth))


def las_data(xyz, wkt=None, keys=None, point_format=6):
    """Points with a CRS as WKT, or as GeoTIFF keys whose floats are stored as parameters."""
    cloud = laspy.create(point_format=point_format)
    cloud.header.scales, cloud.header.offsets = [0.001] * 3, np.floor(np.min(xyz, axis=0))
    cloud.x, cloud.y, cloud.z = np.transpose(xyz)
    if wkt:
        cloud.vlrs.append(WktCoordinateSystemVlr(wkt))
    if keys:
        doubles = [value for value in keys.values() if isinstance(value, float)]
        directory = struct.pack("<4H", 1, 1, 0, len(keys))
        for key, value in keys.items():
            place = (34736, 1, doubles.index(value)) if isinstance(value, float) else (0, 1, value)
            directory += struct.pack("<4H", key, *place)
        for number, data in ((34735, directory), (34736, np.array(doubles).tobytes())):
            cloud.vlrs.append(laspy.VLR("LASF_Projection", number, record_data=data))
    return cloud


def write_las(path, count=3000, epsg=2949, seed=0):
    """Ground (class 2) under trees (class 5) on 100 x 60 m; returns the points and classes."""
    rng = np.random.default_rng(seed)
    xy = (CORNER + rng.random((count, 2)) * (100, 60)).round(3)
    classes = rng.choice([2, 5], count, p=[0.7, 0.3])
    header = laspy.LasHeader(point_format=1, version="1.2")
    header.scales, header.offsets = [0.001] * 3, [*CORNER, 0]
    if epsg:
        header.add_crs(pyproj.CRS(epsg))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = xy.T
    cloud.z = terrain(xy) + 15 * (classes == 5)
    cloud.classification, cloud.intensity = classes, np.arange(count)
    cloud.write(path)
    return cloud.xyz, classes
