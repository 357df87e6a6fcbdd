"""The options of both commands."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

import skspline
from skspline.cli.console import (
    say,
)
from skspline.io.grids.layers import TERRAIN

METHODS = {
    "eb-spline": "TwoStageEBSplineRegressor",
    "powell-sabin": "PowellSabinQI",
    "sibson-thomson": "SibsonThomsonQI",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # So that --region -115/-105/20/30 is a value, and not an unknown option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _list_of(kind: type) -> dict[str, Any]:
    """Arguments for an option whose values may be parted by spaces or commas, numbers by / too."""

    def parse(text: str) -> list[Any]:
        return [kind(word.strip()) for word in re.split("," if kind is str else "[,/]", text)]

    class Flatten(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
            earlier = getattr(namespace, self.dest) or []
            setattr(namespace, self.dest, earlier + [item for value in values for item in value])

    parse.__name__ = "integer" if kind is int else "number"
    return {"type": parse, "nargs": "+", "action": Flatten} | (
        {"metavar": "NAME"} if kind is str else {}
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skspline", description="Fit smooth surfaces to scattered points.")
    parser.add_argument("--version", action="version", version=f"skspline {skspline.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{grid,predict}")
    names, numbers = _list_of(str), _list_of(float)
    source = "LAS, LAZ, Parquet, CSV or XYZ files, or a quoted glob"

    grid = commands.add_parser("grid", help="fit points and write a grid")
    grid.add_argument("input", metavar="INPUT", nargs="+", help=source)
    grid.add_argument("output", metavar="OUTPUT", type=Path, help="a .nc, .tif or .zarr grid")
    predict = commands.add_parser("predict", help="evaluate a saved model at points")
    predict.add_argument("model", metavar="MODEL", type=Path, help="a file from --save-model")
    predict.add_argument("input", metavar="POINTS", nargs="+", help=source)
    predict.add_argument("output", metavar="OUTPUT", type=Path, help=".csv, .tsv, .xyz or .parquet")
    predict.add_argument(
        "--outside", choices=("extend", "nan", "raise"), help="for points outside the domain"
    )

    for command in (grid, predict):
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
        add = command.add_argument_group("reading").add_argument
        then = ", then the value" * (command is grid)
        add("--columns", **names, help=f"the coordinates{then}: names, or numbers from 0")
        if command is grid:
            add("--values", **names, help="columns to grid; --columns then has only coordinates")
            add("--weights", metavar="NAME", help="a column of weights, which act as counts")
        add("--classes", **_list_of(int), metavar="N", help="LAS classes to keep; 2 is the ground")
        add("--encoding", help="the code page of the column names")
        add("--delimiter", metavar="CHAR", help="between cells; also 'tab' or 'space'")
        add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark, . or ,")

    add = grid.add_argument_group(
        "fitting (what is not given is chosen from the data)"
    ).add_argument
    add("--method", choices=METHODS, default="eb-spline", help="default: eb-spline")
    add("--domain", help="'hull', 'data' or a GeoJSON file; default: the bounding box")
    add("--spacing", **numbers, metavar="SIZE", help="the cell size of the spline")
    add("--smoothing", type=float, metavar="S", help="the weight of the roughness penalty")
    add("--tension", type=float, metavar="T", help="the weight of slopes in that penalty")
    add("--anisotropy", action=argparse.BooleanOptionalAction, help="smooth along ridges")
    add("--loss", choices=("squared", "huber", "tukey"), help="the last two resist outliers")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = grid.add_argument_group("output").add_argument
    add(
        "--resolution", **numbers, metavar="STEP", help="of the grid; default: the spline's spacing"
    )
    add("--region", **numbers, metavar="LIMIT", help="xmin xmax ymin ymax, or xmin/xmax/ymin/ymax")
    add("--registration", choices=("node", "cell"), default="node", help="default: node")
    add("--crs", help="of the points, as in EPSG:32633; default: that of a LAS header")
    add("--max-distance", type=float, metavar="D", help="blank nodes further from the data")
    add("--derivatives", **names, help=f"further layers: {', '.join(TERRAIN)}, dx, dxy, ...")
    add("--plot", type=Path, metavar="FILE", help="draw the surface and the residuals")
    add("--save-model", type=Path, metavar="FILE", help="keep the model for skspline predict")
    return parser
