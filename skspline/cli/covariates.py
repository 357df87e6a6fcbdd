"""The columns and the rasters that ``--covariates`` names."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from skspline.cli.values import file_and_layer
from skspline.coordinates.gate import admit_grid
from skspline.io.readers.formats import open_raster
from skspline.io.readers.source import Gridded
from skspline.support.deferred import xr

if TYPE_CHECKING:
    from pyproj import CRS


def parse(args: argparse.Namespace) -> dict[str, Gridded | float]:
    """For each column, its raster, or the number that stands for it at every node."""
    found: dict[str, Gridded | float] = {}
    for entry in args.covariates or ():
        name, _, given = entry.partition("=")
        if not given:
            raise ValueError(
                f"--covariates needs the values of {name!r} on the grid: give {name}=FILE with a "
                f"raster, or {name}=NUMBER for one value everywhere."
            )
        if name in found:
            raise ValueError(f"--covariates names {name!r} twice.")
        try:
            found[name] = float(given)
        except ValueError:
            found[name] = open_raster(*file_and_layer(given), [name])
    for option in ("contours", "derivatives", "bounds", "breaklines"):
        if found and getattr(args, option):
            raise ValueError(f"--{option} cannot be used with --covariates.")
    return found


def rasters_of(covariates: dict[str, Gridded | float]) -> list[Gridded]:
    return [own for own in covariates.values() if isinstance(own, Gridded)]


def load(
    covariates: dict[str, Gridded | float], crs: CRS | None
) -> dict[str, xr.DataArray | float] | None:
    """The argument of ``to_xarray``."""

    def grid_of(raster: Gridded) -> xr.DataArray:
        admitted = admit_grid(raster.as_grid(), crs)
        admitted.require_aligned(raster.path.name, crs)
        return admitted.grid

    fields = {n: grid_of(own) if isinstance(own, Gridded) else own for n, own in covariates.items()}
    return fields or None
