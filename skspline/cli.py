"""The ``skspline`` command: from survey files to rasters, pictures and saved models."""

import argparse
import atexit
import gc
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import skspline
from skspline._arrays import parse_region, per_axis
from skspline._limits import memory_limit
from skspline._names import distinct, horizontal
from skspline._optional import require
from skspline.domains.shapes import Box
from skspline.io.axes import describe
from skspline.io.cf import parse_crs
from skspline.io.columns import columns_to_fit, columns_to_predict
from skspline.io.files import staged
from skspline.io.layers import TERRAIN, parse_layers
from skspline.io.points import Survey, open_sources
from skspline.io.rasters import raster_writer, require_disk
from skspline.io.source import Source

METHODS = {
    "eb-spline": "TwoStageEBSplineRegressor",
    "powell-sabin": "PowellSabinQI",
    "sibson-thomson": "SibsonThomsonQI",
}
# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**25
PLOTTED_POINTS = 50_000
CONNECT_SECONDS = 10


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:
        # As a process of its own. Searching the libraries' objects for garbage, during the run and
        # again at exit, would take a second.
        gc.freeze()
        atexit.register(gc.freeze)
    args = _parser().parse_args(argv)
    try:
        with _one_line_warnings(), _clean_up_when_terminated():
            args.run(args)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except (ImportError, MemoryError, OSError, ValueError) as error:
        if isinstance(error, OSError) and error.filename:
            error = OSError(f"{error.filename}: {error.strerror}")
        _say(f"error: {str(error) or 'out of memory'}")
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # So that --region -115/-105/20/30 is a value, and not an unknown option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        _say(f"error: {message} (see {self.prog} --help)")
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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skspline", description="Fit smooth surfaces to scattered points.")
    parser.add_argument("--version", action="version", version=f"skspline {skspline.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{grid,predict}")
    names, numbers = _list_of(str), _list_of(float)
    source = "LAS, LAZ, Parquet, CSV or XYZ files, or a quoted glob"

    grid = commands.add_parser("grid", help="fit points and write a grid")
    grid.set_defaults(run=_grid)
    grid.add_argument("input", metavar="INPUT", nargs="+", help=source)
    grid.add_argument("output", metavar="OUTPUT", type=Path, help="a .nc, .tif or .zarr grid")
    predict = commands.add_parser("predict", help="evaluate a saved model at points")
    predict.set_defaults(run=_predict)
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


def _grid(args: argparse.Namespace) -> None:
    started, report = time.perf_counter(), _reporter(args)
    extra = [args.weights] if args.weights else []
    sources = _open(args, [*(args.columns or ()), *(args.values or ()), *extra])
    coordinates, values = columns_to_fit(sources[0], args.columns, args.values, extra)
    survey = Survey.of(sources, [*coordinates, *values, *extra], "drop")
    ndim, crs = len(coordinates), parse_crs(args.crs or survey.crs)
    coordinates, values = survey.names[:ndim], survey.names[ndim : ndim + len(values)]
    if args.crs and survey.crs and not crs.equals(survey.crs, ignore_axis_order=True):
        own = parse_crs(survey.crs).name
        warnings.warn(
            f"--crs overrides {own} in the header; points are not reprojected.", stacklevel=1
        )

    # All that can be refused before a long fit is refused now.
    write = raster_writer(args.output, ndim)
    model = _model(args, coordinates, crs)
    layers = parse_layers(args.derivatives, ndim)
    for name in ("resolution", "max_distance"):
        if getattr(args, name) is not None:
            per_axis(getattr(args, name), ndim, f"--{name.replace('_', '-')}")
    if args.region:
        parse_region(args.region, ndim)
    figure = _figure(args.plot, ndim) if args.plot else None
    outputs = [path for path in (args.output, args.plot, args.save_model) if path]
    _require_separate([*(source.path for source in sources), Path(args.domain or ".")], outputs)

    with ExitStack() as stack:
        drafts = {path: stack.enter_context(staged(path)) for path in outputs}
        if args.scheduler:
            stack.enter_context(_connect(args.scheduler))
        lazy = args.scheduler or sum(s.path.stat().st_size for s in sources) > memory_limit() / 32
        points = survey.lazy("64MB") if lazy else survey.load(-1, model.verbose)
        if hasattr(model.domain, "wkb"):
            from skspline.io.geojson import clip

            points = clip(points, coordinates, model.domain)
        count = f"{points.npartitions:,} partitions" if lazy else f"{len(points):,} points"
        report(f"fitting {', '.join(values)} over {', '.join(coordinates)}: {count}")
        X, y = points[coordinates], points[values if len(values) > 1 else values[0]]
        model.fit(X, y, points[survey.names[-1]] if extra else None)
        report(_chosen(model))
        if model.cv_error_ is not None:
            report(f"estimated error (held-out RMSE): {_numbers(model.cv_error_)}")

        grid = _to_grid(model, args, crs, len(values) * len(layers))
        require_disk(grid, drafts[args.output].parent)
        with _progress(args):
            write(grid, drafts[args.output])
        if figure is not None:
            _draw(figure, model, args, _sample(points), coordinates, values)
            figure.savefig(drafts[args.plot], dpi=150)
        if args.save_model:
            skspline.save(model.set_params(verbose=0), drafts[args.save_model])
    size = describe(next(iter(grid.values())).shape[::-1])
    report(
        f"wrote {', '.join(map(str, outputs))}: {size} nodes, "
        f"{crs.name if crs else 'no CRS'}, {time.perf_counter() - started:.1f} s"
    )


def _predict(args: argparse.Namespace) -> None:
    import pandas as pd
    from tqdm import tqdm

    from skspline.io.tables import table_suffix, write_table

    table_suffix(args.output)
    model = skspline.load(args.model)
    model.set_params(outside=args.outside or model.outside)
    features = model._feature_names()
    sources = _open(args, args.columns or features or [])
    _require_separate([args.model, *(source.path for source in sources)], [args.output])
    columns = args.columns or columns_to_predict(sources[0], features, model.n_features_in_)
    if len(columns) != model.n_features_in_:
        raise ValueError(
            f"The model takes {model.n_features_in_} coordinates, but --columns has {len(columns)}."
        )
    # Rows that cannot be evaluated are kept, so that the output lines up with the input.
    survey, n_missing = Survey.of(sources, columns, "keep"), 0
    n_outputs = model.spline_.n_outputs
    targets = model._target_names or ["value"] * n_outputs

    def batches() -> Iterator[Any]:
        nonlocal n_missing
        for frame in tqdm(
            survey.stream(), unit=" batches", disable=args.quiet or None, leave=False
        ):
            n_missing += frame.attrs["n_missing"]
            points, values = frame.to_numpy(), np.full((len(frame), n_outputs), np.nan)
            whole = ~np.isnan(points).any(axis=1)
            X = pd.DataFrame(points[whole], columns=features) if features else points[whole]
            values[whole] = model.predict(X).reshape(-1, n_outputs)
            yield np.hstack([points, values])

    with staged(args.output) as draft:
        count = write_table(batches(), distinct([*survey.names, *targets]), draft)
    if n_missing:
        warnings.warn(f"{n_missing:,} rows have missing coordinates, and got NaN.", stacklevel=1)
    _reporter(args)(
        f"wrote {args.output}: {count:,} points, from columns {', '.join(survey.names)}"
    )


def _open(args: argparse.Namespace, wanted: list[str]) -> list[Source]:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.delimiter, args.delimiter)
    return open_sources(args.input, wanted, args.classes, args.encoding, delimiter, args.decimal)


def _model(args: argparse.Namespace, coordinates: list[str], crs: Any) -> Any:
    domain = args.domain
    if domain not in (None, "hull", "data"):
        import shapely

        from skspline.io.geojson import read_domain

        if not Path(domain).is_file():
            raise ValueError(f"--domain must be 'hull', 'data' or a GeoJSON file; got {domain!r}.")
        if len(coordinates) != 2:
            raise ValueError(f"A GeoJSON domain needs 2 coordinates, not {len(coordinates)}.")
        domain = read_domain(Path(domain), crs)
        if horizontal(coordinates) == (1, 0):
            domain = shapely.transform(domain, np.fliplr)
    names = ("spacing", "smoothing", "tension", "anisotropy", "loss")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    bars = int(sys.stderr.isatty() and not args.quiet)
    return getattr(skspline, METHODS[args.method])(domain=domain, verbose=bars, **given)


def _to_grid(model: Any, args: argparse.Namespace, crs: Any, n_variables: int) -> Any:
    bounds = model._surface.domain.bounds
    region = parse_region(args.region) if args.region else bounds
    if (region[:, 0] > bounds[:, 1]).any() or (region[:, 1] < bounds[:, 0]).any():
        span = "/".join(f"{limit:.10g}" for limit in bounds.flat)
        raise ValueError(f"--region misses the domain, which spans {span}.")
    step = np.asarray(args.resolution or model.spline_.spacing)
    if args.domain is None and (args.resolution or args.region):
        # Fill every pixel that the data's bounding box reaches, so that no point is off the raster.
        model, margin = copy(model), np.outer(step, [-0.5, 0.5]) * (1 - 1e-5)
        model._surface = replace(model._surface, domain=Box(bounds + margin))
    large = np.log(np.ptp(region, axis=1) / step + 1).sum() > np.log(NODES_IN_MEMORY / n_variables)
    return model.to_xarray(
        args.resolution,
        args.region,
        crs,
        args.derivatives,
        args.max_distance,
        "auto" if large else None,
        registration=args.registration,
    )


def _require_separate(inputs: list[Path], outputs: list[Path]) -> None:
    used = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in used:
            raise ValueError(f"{path} is already an input or an output; choose another name.")
        used.add(path.resolve())


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _figure(path: Path, ndim: int) -> Any:
    figure = require("matplotlib.figure", "plot", "--plot").Figure((12, 5), layout="compressed")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"Cannot tell the format of {path}. End its name in .png, .pdf or .svg.")
    if ndim != 2:
        raise ValueError(f"--plot draws surfaces over 2 coordinates, not {ndim}.")
    return figure


def _sample(points: Any) -> Any:
    """Few enough points to draw, in memory."""
    if hasattr(points, "npartitions"):
        share = -(-PLOTTED_POINTS // points.npartitions)
        return points.map_partitions(_thin, share, meta=points._meta).compute()
    return _thin(points, PLOTTED_POINTS)


def _thin(frame: Any, count: int) -> Any:
    return frame.sample(min(count, len(frame)), random_state=0)


def _draw(
    figure: Any, model: Any, args: Any, points: Any, coordinates: list[str], values: list[str]
) -> None:
    from skspline.plotting import ResidualDisplay, SurfaceDisplay

    left, right = figure.subplots(1, 2)
    SurfaceDisplay.from_estimator(
        model, region=args.region, max_distance=args.max_distance, ax=left
    )
    shown = ResidualDisplay.from_estimator(model, points[coordinates], points[values], ax=right)
    right.set(title=f"residuals of the fit: RMSE {shown.rmse_:.3g}")
    right.set(xlim=left.get_xlim(), ylim=left.get_ylim())


def _chosen(model: Any) -> str:
    return (
        f"spacing {_numbers(model.spacing_)}; smoothing {model.smoothing_:.4g}; "
        f"tension {model.tension_:.4g}; {'anisotropic' if model.anisotropy_ else 'isotropic'}"
    )


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.atleast_1d(values))


def _reporter(args: argparse.Namespace) -> Any:
    return lambda line: None if args.quiet else print(line, flush=True)


def _say(message: str) -> None:
    print("skspline:", *message.split(), file=sys.stderr, flush=True)


def _progress(args: argparse.Namespace) -> Any:
    """A bar for Dask's local scheduler, on a terminal."""
    if args.quiet or args.scheduler or not sys.stderr.isatty():
        return ExitStack()
    from tqdm.dask import TqdmCallback

    return TqdmCallback(desc="writing", leave=False)


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    """Each warning once, though lazy input is read in several passes."""
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _clean_up_when_terminated() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that unfinished outputs are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
