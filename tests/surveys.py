"""Small synthetic survey files."""

import laspy
import numpy as np
import pyproj

CORNER = np.array([273_400.0, 5_274_400.0])


def terrain(xy):
    x, y = (np.asarray(xy) - CORNER).T
    return 800 + 0.1 * x + 3 * np.sin(y / 15) * np.cos(x / 20)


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
