"""The raster that ``skspline grid`` writes: its kind, its chunks, and the nodes of ``--like``."""

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from skspline.cli.job import Job
from skspline.cli.values import file_and_layer
from skspline.coordinates.crs import is_same_place, parse_crs
from skspline.io.readers.formats import open_raster
from skspline.io.writers.rasters import require_disk
from skspline.io.writers.sheets import folder_of
from skspline.model.grids.labelled import LabelledGrid
from skspline.splines.base import Spline

# A cloud-optimised GeoTIFF is copied from a plain one, and its overviews add a third.
COG_COPIES = 2.4


def sheets_folder(args: argparse.Namespace) -> Path | None:
    """Where the sheets go, if there are any."""
    if (args.output.suffix.lower() == ".vrt") != (args.sheets is not None):
        raise ValueError("--sheets SIZE and an output that ends in .vrt need each other.")
    if args.sheets is None:
        return None
    if not 0 < args.sheets < np.inf or args.sheets < 2 * max(args.resolution or [0]):
        raise ValueError(f"--sheets must be at least two steps of the grid; got {args.sheets:g}.")
    return folder_of(args.output)


def take_nodes_of_like(args: argparse.Namespace, job: Job) -> Path | None:
    """Set the resolution, the region and the registration. Return the file that has them."""
    if args.like is None:
        return None
    if args.resolution or args.region or args.registration:
        raise ValueError("--like sets the nodes: leave out --resolution, --region, --registration.")
    if len(job.coordinates) != 2 or job.dates:
        raise ValueError("--like needs two coordinates, and no dates.")
    raster = open_raster(*file_and_layer(args.like))
    name, crs = raster.path.name, parse_crs(raster.crs)
    if crs and job.crs and not is_same_place(crs, job.crs):
        raise ValueError(
            f"{name} is in {crs.name}, and the points are in {job.crs.name}. Reproject one of them."
        )
    if not raster.is_even() or (pixels := raster.pixels()) is None:
        raise ValueError(f"--like needs a grid with even steps along x and y, and {name} has none.")
    steps, limits = np.array(pixels[0]), np.reshape(pixels[1], (2, 2))
    if raster.registration == "node":
        limits = limits + np.outer(steps, [0.5, -0.5])
    order = list(job.position() or (0, 1))
    args.resolution, args.region = steps[order].tolist(), limits[order].ravel().tolist()
    args.registration = raster.registration
    return raster.path


def evaluated_where_held(
    args: argparse.Namespace, spline: Spline
) -> AbstractContextManager[object]:
    """A spline that is here goes to the workers only if they write the output: Zarr, or sheets."""
    is_theirs = hasattr(spline, "delayed_piece")
    if not args.scheduler or is_theirs or args.sheets or args.output.suffix.lower() == ".zarr":
        return nullcontext()
    import dask

    return dask.config.set(scheduler="threads")


def require_writable(grid: LabelledGrid, args: argparse.Namespace, folder: Path) -> None:
    require_disk(grid, folder, COG_COPIES if args.cog else 1)
    if not grid.has_values:
        raise ValueError(
            "No node of the grid has a value: --region misses the domain, or the nodes lie off it "
            "or beyond --max-distance. Check those, or use a finer --resolution."
        )
