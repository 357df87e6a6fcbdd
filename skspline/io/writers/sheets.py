"""Writing a grid as square sheets, each a cloud-optimised GeoTIFF, and the VRT that joins them."""

from collections.abc import Callable
from itertools import pairwise, product
from math import prod
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from skspline.io.staging import writing
from skspline.io.writers.geotiff import pixel_size, storable, write_cog
from skspline.model.grids.labelled import LabelledGrid
from skspline.support.arrays import Array
from skspline.support.progress import progress
from skspline.support.threads import slices

# More files than this in one folder are a mistake in the size of a sheet.
MOST_SHEETS = 100_000
# A sheet of up to so many values is made in one piece, by a worker if there are any.
HELD_VALUES = 2**22
# Sheets that are in Dask's graph at one time.
SHEETS_PER_STEP = 32


class Sheet(NamedTuple):
    name: str
    window: tuple[slice, slice]  # of the grid's rows and columns


def folder_of(mosaic: Path) -> Path:
    return mosaic.with_suffix("")


def _cuts(nodes: Array, step: float, size: float) -> list[tuple[str, slice]]:
    """The lower edge and the nodes of each sheet along an axis."""
    numbers = np.floor((nodes + 1e-6 * step) / size)
    # The nodes on the far edge of a project close its last sheet, and begin no other.
    if abs(nodes[-1] - numbers[-1] * size) < 1e-6 * step:
        numbers[-1] = numbers[-2]
    ends = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(nodes)]
    return [(f"{numbers[i] * size + 0:.12g}", slice(i, j)) for i, j in pairwise(ends)]


def write_sheets(grid: LabelledGrid, size: float, name: str, mosaic: Path, folder: Path) -> None:
    """The mosaic looks for the sheets in a folder ``name`` beside it. Blank ones are left out."""
    (y, x), pixel = grid.nodes, pixel_size(grid)
    rows, columns = _cuts(y, pixel[1], size), _cuts(x, pixel[0], size)
    if len(rows) * len(columns) > MOST_SHEETS:
        raise ValueError(
            f"--sheets {size:g} gives {len(rows) * len(columns):,} sheets, above the limit of "
            f"{MOST_SHEETS:,}. It is in the unit of the coordinates; use a larger one."
        )
    sheets = [
        Sheet(f"{name}_{west}_{south}.tif", (down, across))
        for (south, down), (west, across) in product(rows, columns)
    ]
    folder.mkdir()
    grids = grid.parts(sheet.window for sheet in sheets)
    written: list[Sheet] = []
    with progress(grid.verbose, "write sheets", len(sheets)) as tick:
        for step in slices(len(sheets), SHEETS_PER_STEP):
            parts = [(next(grids), folder / sheet.name) for sheet in sheets[step]]
            for sheet, has_values in zip(sheets[step], _write_all(parts, pixel), strict=True):
                written += [sheet] * has_values
                tick()
    with writing(mosaic):
        _mosaic(grid, name, written).write(mosaic, encoding="utf-8")


def _write_all(parts: list[tuple[LabelledGrid, Path]], pixel: tuple[float, float]) -> list[bool]:
    largest = max(prod(part.shape) * len(part.variables) for part, _ in parts)
    if not parts[0][0].is_lazy or largest > HELD_VALUES:
        return [_write(part, path, pixel) for part, path in parts]
    import dask

    from skspline.distributed.graphs import task
    from skspline.distributed.shipping import Opaque

    tasks = []
    for part, path in parts:
        blank = {name: own._replace(data=None) for name, own in part.variables.items()}
        values = [own.data for own in part.variables.values()]
        where = Opaque((part._replace(variables=blank), path, pixel))
        tasks.append(task("write sheet", _write_computed, where.open, *values))
    return list(dask.compute(*tasks))


def _write_computed(
    where: Callable[[], tuple[LabelledGrid, Path, tuple[float, float]]], *values: Array
) -> bool:
    grid, path, pixel = where()
    pairs = zip(grid.variables.items(), values, strict=True)
    variables = {name: own._replace(data=data) for (name, own), data in pairs}
    return _write(grid._replace(variables=variables), path, pixel)


def _write(sheet: LabelledGrid, path: Path, pixel: tuple[float, float]) -> bool:
    if sheet.has_values:
        write_cog(sheet, path, pixel)
    return path.exists()


def _mosaic(grid: LabelledGrid, folder: str, sheets: list[Sheet]) -> ElementTree:
    (y, x), (dx, dy) = grid.nodes, pixel_size(grid)
    root = Element("VRTDataset", rasterXSize=str(len(x)), rasterYSize=str(len(y)))
    if grid.crs is not None:
        SubElement(root, "SRS").text = storable(grid.crs).to_wkt()
    transform = x[0] - dx / 2, dx, 0, y[-1] + dy / 2, 0, -dy
    SubElement(root, "GeoTransform").text = ", ".join(repr(float(n)) for n in transform)
    tag = SubElement(SubElement(root, "Metadata"), "MDI", key="AREA_OR_POINT")
    tag.text = "Area" if grid.registration == "cell" else "Point"
    for number, (name, (values, attrs)) in enumerate(grid.variables.items(), 1):
        kind = values.dtype.name.capitalize()
        band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(number))
        SubElement(band, "Description").text = name
        SubElement(band, "NoDataValue").text = "nan"
        SubElement(band, "UnitType").text = attrs.get("units", "")
        for file, (down, across) in sheets:
            source = SubElement(band, "SimpleSource")
            SubElement(source, "SourceFilename", relativeToVRT="1").text = f"{folder}/{file}"
            SubElement(source, "SourceBand").text = str(number)
            size = {"xSize": str(across.stop - across.start), "ySize": str(down.stop - down.start)}
            SubElement(source, "SrcRect", size, xOff="0", yOff="0")
            SubElement(
                source, "DstRect", size, xOff=str(across.start), yOff=str(len(y) - down.stop)
            )
    indent(root)
    return ElementTree(root)
