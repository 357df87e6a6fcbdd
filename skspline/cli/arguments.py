"""The options of both commands."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import skspline
from skspline.cli import values
from skspline.cli.console import say
from skspline.fitting import losses

METHODS = {
    "eb-spline": "TwoStageEBSplineRegressor",
    "powell-sabin": "PowellSabinQI",
    "sibson-thomson": "SibsonThomsonQI",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # So that --region -115/-105/20/30 is a value, and not an unknown option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _list_of(kind: Callable[[str], Any], noun: str = "number") -> dict[str, Any]:
    """Arguments for an option whose values may be parted by spaces or commas, numbers by / too."""

    def parse(text: str) -> list[Any]:
        return [kind(word.strip()) for word in re.split("," if kind is str else "[,/]", text)]

    class Flatten(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, given: Any, option: Any = None) -> None:
            earlier = getattr(namespace, self.dest) or []
            setattr(namespace, self.dest, earlier + [item for value in given for item in value])

    parse.__name__ = noun  # argparse names it in its error
    return {"type": parse, "nargs": "+", "action": Flatten} | (
        {"metavar": "NAME"} if kind is str else {}
    )


def _path(text: str) -> Path:
    """No shell expands a ~ that is quoted, or follows an equals sign."""
    return Path(os.path.expanduser(text))


class _Contours(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, given: Any, option: Any = None) -> None:
        try:
            interval = float(given[0])
        except ValueError:
            interval = 0
        if not 0 < interval < float("inf"):
            parser.error(f"--contours needs a positive interval, then a file; got {given[0]!r}")
        setattr(namespace, self.dest, (interval, _path(given[1])))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skspline", description="Fit smooth surfaces to scattered points.")
    parser.add_argument("--version", action="version", version=f"skspline {skspline.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{grid,predict}")
    names, steps = _list_of(str), _list_of(values.step)
    named_files: dict[str, Any] = names | {"metavar": "NAME=FILE"}
    source = "LAS, LAZ, Parquet, text, workbook, GIS or raster files, a folder or a quoted glob"

    grid = commands.add_parser("grid", help="fit points and write a grid")
    grid.add_argument("input", metavar="INPUT", nargs="+", help=source)
    grid.add_argument(
        "output", metavar="OUTPUT", type=_path, help="a .nc, .tif, .zarr or .vrt grid"
    )
    predict = commands.add_parser("predict", help="evaluate a saved model at points")
    predict.add_argument("model", metavar="MODEL", type=_path, help="a file from --save-model")
    predict.add_argument("input", metavar="POINTS", nargs="+", help=source)
    predict.add_argument(
        "output",
        metavar="OUTPUT",
        type=_path,
        help="a .csv, .tsv, .xyz, .parquet, .gpkg or .geojson",
    )
    predict.add_argument(
        "--outside", choices=("extend", "nan", "raise"), help="for points outside the domain"
    )

    for command in (grid, predict):
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
        command.add_argument("--std", action="store_true", help="add the standard error")
        add = command.add_argument_group("reading").add_argument
        then = ", then the value" * (command is grid)
        add("--columns", **names, help=f"the coordinates{then}: names, or numbers from 0")
        if command is grid:
            add("--values", **names, help="columns to grid; --columns then has only coordinates")
            add("--weights", metavar="NAME", help="a column of weights, which act as counts")
            add(
                "--groups",
                metavar="NAME",
                help="a column of labels, such as tracks, to validate by",
            )
            add(
                "--covariates",
                **named_files,
                help="columns that enter linearly, each with a raster or a number for the grid",
            )
        add(
            "--classes",
            **_list_of(values.las_class, "integer"),
            metavar="N",
            help="LAS classes to keep, or 'all'; 2 is the ground",
        )
        add("--layer", "--sheet", metavar="NAME", help="of a GIS file, a workbook or netCDF")
        add(
            "--nodata",
            **_list_of(values.stand_in),
            metavar="N",
            help="numbers that mean missing; 'keep' keeps -9999 and its like",
        )
        add("--crs", help="of the points, as in EPSG:32633; default: that of the file")
        add("--encoding", help="the code page of the column names")
        add("--delimiter", metavar="CHAR", help="between cells; also 'tab' or 'space'")
        add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark, . or ,")

    add = grid.add_argument_group(
        "fitting (what is not given is chosen from the data)"
    ).add_argument
    add("--method", choices=METHODS, default="eb-spline", help="default: eb-spline")
    add("--domain", help="'hull', 'data' or FILE[:LAYER] of polygons; default: the bounding box")
    add("--faults", metavar="FILE[:LAYER]", help="lines across which the surface may jump")
    add("--breaklines", metavar="FILE[:LAYER]", help="lines with heights for it to follow")
    add(
        "--bounds",
        type=values.bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep the surface within these; 'none' leaves a side open",
    )
    add(
        "--spacing",
        **steps,
        metavar="SIZE",
        help="the cell size of the spline; for dates, as in 7d",
    )
    add("--smoothing", type=float, metavar="S", help="the weight of the roughness penalty")
    add("--tension", type=float, metavar="T", help="the weight of slopes in that penalty")
    add("--anisotropy", action=argparse.BooleanOptionalAction, help="smooth along ridges")
    add("--loss", choices=losses.names(), help="huber and tukey resist outliers")
    add(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="keep standard errors in a saved model; default: up to 200,000 points",
    )
    add("--store", type=_path, metavar="FOLDER", help="keep finished work here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = grid.add_argument_group("output").add_argument
    add("--resolution", **steps, metavar="STEP", help="of the grid; for dates, as in 7d or 12h")
    add(
        "--region",
        **_list_of(values.limit),
        metavar="LIMIT",
        help="xmin xmax ymin ymax, or xmin/xmax/ymin/ymax",
    )
    add("--like", metavar="RASTER", help="take the nodes of this grid")
    add("--registration", choices=("node", "cell"), help="default: node")
    add("--max-distance", type=steps["type"], metavar="D", help="blank nodes further from the data")
    add("--derivatives", **names, help="further layers: slope, aspect, curvature, dx, dxy, ...")
    add("--z-factor", type=float, metavar="F", help="the heights' unit in that of the plane")
    add(
        "--contours",
        nargs=2,
        action=_Contours,
        metavar=("INTERVAL", "FILE"),
        help="write contour lines as .gpkg or .geojson",
    )
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--cog", action="store_true", help="write a cloud-optimised GeoTIFF")
    add(
        "--sheets", type=float, metavar="SIZE", help="write squares of this side, and a .vrt of all"
    )
    add("--plot", type=_path, metavar="FILE", help="draw the surface, residuals and --std")
    add("--save-model", type=_path, metavar="FILE", help="keep the model for skspline predict")
    return parser
