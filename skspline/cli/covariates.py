"""The columns and the rasters that ``--covariates`` names."""

import argparse
import os
from pathlib import Path
from typing import Any

from skspline.io.grids.cf import parse_crs
from skspline.io.readers.crs import is_same_place
from skspline.io.readers.raster import RasterSource


def parse(args: argparse.Namespace) -> dict[str, RasterSource | float]:
    """For each column, its raster, or the number that stands for it at every node."""
    found: dict[str, RasterSource | float] = {}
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
            found[name] = _open(given)
    for option in ("contours", "derivatives", "bounds", "breaklines"):
        if found and getattr(args, option):
            raise ValueError(f"--{option} cannot be used with --covariates.")
    return found


def _open(given: str) -> RasterSource:
    """From FILE or FILE:LAYER."""
    whole = os.path.expanduser(given)
    file, _, layer = whole.rpartition(":")
    if Path(file).is_file() and not Path(whole).exists():
        return RasterSource(Path(file), layer)
    return RasterSource(Path(whole), None)


def rasters_of(covariates: dict[str, RasterSource | float]) -> list[RasterSource]:
    return [own for own in covariates.values() if isinstance(own, RasterSource)]


def load(covariates: dict[str, RasterSource | float], crs: Any) -> dict[str, Any] | None:
    """The argument of ``to_xarray``."""
    for raster in rasters_of(covariates):
        own = parse_crs(raster.crs)
        if crs is not None and own is not None and not is_same_place(crs, own):
            raise ValueError(
                f"The points are in {crs.name} but {raster.path.name} is in {own.name}. Reproject "
                "the raster, as with gdalwarp."
            )
    fields = {
        name: own.as_grid() if isinstance(own, RasterSource) else own
        for name, own in covariates.items()
    }
    return fields or None
