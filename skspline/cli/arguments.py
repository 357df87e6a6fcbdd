"""The options of the commands."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Sequence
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
SOURCES = "LAS, LAZ, Parquet, text, workbook, GIS or raster files, a folder or a quoted glob"
MEASUREMENT, SURFACE = "measurement", "surface"

Add = Callable[..., object]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # So that --region -115/-105/20/30 is a value, and not an unknown option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def parse_args(self, args: Sequence[str] | None = None) -> argparse.Namespace:  # type: ignore[override]
        return super().parse_args(_with_bare_std(sys.argv[1:] if args is None else args))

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


def _with_bare_std(words: Sequence[str]) -> list[str]:
    """--std takes only the word "surface", and no file's name that may follow it."""
    following = [*words[1:], ""]
    return [
        f"--std={MEASUREMENT}"
        if word == "--std" and (after != SURFACE or os.path.exists(after))
        else word
        for word, after in zip(words, following, strict=False)
    ]


def _error_kind(text: str) -> bool | str:
    if text not in (MEASUREMENT, SURFACE):
        raise argparse.ArgumentTypeError(f"it takes nothing, or {SURFACE!r}; got {text!r}")
    return text == MEASUREMENT or text


def _condition(text: str) -> object:
    from skspline.io.readers.where import parse

    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("--where ").strip()) from None


def build_parser() -> _Parser:
    parser = _Parser(prog="skspline", description="Fit smooth surfaces to scattered points.")
    parser.add_argument("--version", action="version", version=f"skspline {skspline.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{grid,predict,check}")
    for name, files, purpose, add_options in (
        ("grid", "INPUT... OUTPUT", "fit points and write a grid", _grid),
        ("predict", "MODEL POINTS... OUTPUT", "evaluate a saved model at points", _predict),
        ("check", "SURFACE POINTS...", "compare a raster or a model with check points", _check),
    ):
        usage, description = f"%(prog)s {files} [options]", f"{purpose.capitalize()}."
        add_options(commands.add_parser(name, help=purpose, usage=usage, description=description))
    return parser


def _grid(grid: argparse.ArgumentParser) -> None:
    names, steps = _list_of(str), _list_of(values.step)
    named_files: dict[str, Any] = names | {"metavar": "NAME=FILE"}
    grid.add_argument("input", metavar="INPUT", nargs="+", help=SOURCES)
    grid.add_argument(
        "output", metavar="OUTPUT", type=_path, help="a .nc, .tif, .zarr or .vrt grid"
    )

    add = grid.add_argument_group("common").add_argument
    add("--columns", **names, help="the coordinates, then the value: names, or numbers from 0")
    add("--resolution", **steps, metavar="STEP", help="of the grid; for dates, as in 7d or 12h")
    add(
        "--region",
        **_list_of(values.limit),
        metavar="LIMIT",
        help="xmin xmax ymin ymax, or xmin/xmax/ymin/ymax",
    )
    _choice_of_points(add)
    add("--by", **names, help="a map for each date or label in this column")
    _std(add)
    add("--save-model", type=_path, metavar="FILE", help="keep the model for predict and check")
    add("--plot", type=_path, metavar="FILE", help="draw the surface, residuals and --std")
    _quiet(add)

    add = grid.add_argument_group("further columns").add_argument
    add("--values", **names, help="columns to grid; --columns then has only coordinates")
    add("--sigma", metavar="NAME", help="each point's stated error, which weighs it by 1 / NAME^2")
    add("--weights", metavar="NAME", help="a column of weights, which act as counts")
    add("--groups", metavar="NAME", help="a column of labels, such as tracks, to validate by")
    add(
        "--covariates",
        **named_files,
        help="columns that enter linearly, each with a raster or a number for the grid",
    )

    add = grid.add_argument_group("the shape of the surface").add_argument
    add("--domain", help="'hull', 'data' or FILE[:LAYER] of polygons; default: the bounding box")
    add("--faults", metavar="FILE[:LAYER]", help="lines across which the surface may jump")
    add(
        "--breaklines",
        metavar="FILE[:LAYER]",
        help="lines with heights for it to follow, and polygons without as level lakes",
    )
    add(
        "--bounds",
        type=values.bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep the surface within these; 'none' leaves a side open",
    )

    add = grid.add_argument_group("the kind of values").add_argument
    add(
        "--loss",
        choices=losses.names(),
        metavar="LOSS",
        help=f"{', '.join(losses.names())}; default: squared",
    )
    add(
        "--rejected", type=_path, metavar="FILE", help="list the points that huber or tukey ignores"
    )
    add("--power", type=float, metavar="P", help="of tweedie, between 1 and 2; default: 1.5")
    add("--quantile", type=float, metavar="Q", help="of that loss; 0 and 1 are the envelopes")
    add("--period", type=float, metavar="TURN", help="the values are directions, such as of 360")
    add("--offsets", action="store_true", default=None, help="a constant for each of --groups")
    add("--classify", metavar="NAME", help="map the probability of each label in this column")

    add = grid.add_argument_group("further layers").add_argument
    add("--count", action="store_true", help="the number of points in each pixel")
    _chances(add)
    add("--derivatives", **names, help="slope, aspect, curvature, dx, dxy, ...")
    add("--z-factor", type=float, metavar="F", help="the heights' unit in that of the plane")
    add(
        "--contours",
        nargs=2,
        action=_Contours,
        metavar=("INTERVAL", "FILE"),
        help="write contour lines as .gpkg or .geojson",
    )

    add = grid.add_argument_group("the form of the grid").add_argument
    add("--like", metavar="RASTER", help="take the nodes of this grid")
    add("--registration", choices=("node", "cell"), help="default: node")
    add("--max-distance", type=steps["type"], metavar="D", help="blank nodes further from the data")
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--cog", action="store_true", help="write a cloud-optimised GeoTIFF")
    add(
        "--sheets", type=float, metavar="SIZE", help="write squares of this side, and a .vrt of all"
    )

    add = grid.add_argument_group(
        "the fit (what is not given is chosen from the data)"
    ).add_argument
    add("--method", choices=METHODS, default="eb-spline", help="default: eb-spline")
    add(
        "--spacing",
        **steps,
        metavar="SIZE",
        help="the cell size of the spline; for dates, as in 7d",
    )
    add("--smoothing", type=float, metavar="S", help="the weight of the roughness penalty")
    add("--tension", type=float, metavar="T", help="the weight of slopes in that penalty")
    add("--anisotropy", action=argparse.BooleanOptionalAction, help="smooth along ridges")
    add("--adaptive", action=argparse.BooleanOptionalAction, help="vary the penalty by place")
    add(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="keep standard errors in a saved model; default: up to 200,000 points",
    )

    add = grid.add_argument_group("large jobs").add_argument
    add("--store", type=_path, metavar="FOLDER", help="keep finished work here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _reading(grid)


def _predict(predict: argparse.ArgumentParser) -> None:
    predict.add_argument("model", metavar="MODEL", type=_path, help="a file from --save-model")
    predict.add_argument("input", metavar="POINTS", nargs="+", help=SOURCES)
    formats = "a .csv, .tsv, .xyz, .parquet, .gpkg or .geojson; for one LAS file also .las or .laz"
    predict.add_argument("output", metavar="OUTPUT", type=_path, help=formats)
    add = predict.add_argument_group("common").add_argument
    add("--columns", **_list_of(str), help="the coordinates: names, or numbers from 0")
    add("--residual", metavar="NAME", help="add each point's value less the surface, as NAME")
    add("--values", **_list_of(str), help="the column of those values; default: the model's")
    _std(add)
    _chances(add)
    add("--outside", choices=("extend", "nan", "raise"), help="for points outside the domain")
    _choice_of_points(add)
    _quiet(add)
    _reading(predict)


def _check(check: argparse.ArgumentParser) -> None:
    check.add_argument("surface", metavar="SURFACE", help="a raster or a model, as FILE[:LAYER]")
    check.add_argument("input", metavar="POINTS", nargs="+", help=SOURCES)
    add = check.add_argument_group("common").add_argument
    add("--by", metavar="NAME", help="a column of classes, such as land cover, to report apart")
    add("--json", action="store_true", help="print the report as JSON")
    add("--columns", **_list_of(str), help="the coordinates, then the value: names, or numbers")
    add(
        "--values", **_list_of(str), help="the measured column; default: that of the surface's name"
    )
    _choice_of_points(add)
    _reading(check)


def _choice_of_points(add: Add) -> None:
    add("--crs", help="of the points, as in EPSG:32633; default: that of the file")
    add(
        "--classes",
        **_list_of(values.las_class, "integer"),
        metavar="N",
        help="LAS classes to keep, or 'all'; 2 is the ground",
    )
    add(
        "--where",
        type=_condition,
        metavar="CONDITION",
        help="the rows to keep, as in 'return_number == 1 and z < 900'",
    )


def _std(add: Add) -> None:
    purpose = "add the standard error of a measurement, or that of the surface alone"
    add(
        "--std",
        nargs="?",
        default=False,
        const=True,
        type=_error_kind,
        metavar=SURFACE,
        help=purpose,
    )


def _chances(add: Add) -> None:
    numbers = _list_of(float)
    add("--quantiles", **numbers, metavar="Q", help="add these quantiles of a new measurement")
    add("--exceedance", **numbers, metavar="VALUE", help="add the chance that one is above these")


def _quiet(add: Add) -> None:
    add("-q", "--quiet", action="store_true", help="only warnings and errors")


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the files").add_argument
    add("--layer", "--sheet", metavar="NAME", help="of a GIS file, a workbook or netCDF")
    add(
        "--nodata",
        **_list_of(values.stand_in),
        metavar="N",
        help="numbers that mean missing; 'keep' keeps -9999 and its like",
    )
    add("--encoding", help="the code page of the column names")
    add("--delimiter", metavar="CHAR", help="between cells; also 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark, . or ,")
