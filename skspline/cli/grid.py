"""``skspline grid``: fit points and write a grid."""

import argparse
import sys
import time
import warnings
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import skspline
from skspline._arrays import parse_region, per_axis
from skspline._limits import memory_limit
from skspline._names import horizontal
from skspline.cli.arguments import METHODS
from skspline.cli.console import (
    reporter,
    writing_progress,
)
from skspline.cli.inputs import columns_to_fit, open_inputs, require_separate
from skspline.cli.picture import draw, new_figure
from skspline.domains.shapes import Box
from skspline.io.files import staged
from skspline.io.grids.axes import describe
from skspline.io.grids.cf import parse_crs
from skspline.io.grids.layers import parse_layers
from skspline.io.readers.survey import Survey
from skspline.io.writers.rasters import raster_writer, require_disk

# Larger grids are written chunk by chunk.
NODES_IN_MEMORY = 2**25
CONNECT_SECONDS = 10


def run(args: argparse.Namespace) -> None:
    started, report = time.perf_counter(), reporter(args)
    extra = [args.weights] if args.weights else []
    sources = open_inputs(args, [*(args.columns or ()), *(args.values or ()), *extra])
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
    figure = new_figure(args.plot, ndim) if args.plot else None
    outputs = [path for path in (args.output, args.plot, args.save_model) if path]
    require_separate([*(source.path for source in sources), Path(args.domain or ".")], outputs)

    with ExitStack() as stack:
        drafts = {path: stack.enter_context(staged(path)) for path in outputs}
        if args.scheduler:
            stack.enter_context(_connect(args.scheduler))
        lazy = args.scheduler or sum(s.path.stat().st_size for s in sources) > memory_limit() / 32
        points = survey.lazy("64MB") if lazy else survey.load(-1, model.verbose)
        if hasattr(model.domain, "wkb"):
            from skspline.io.readers.geojson import clip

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
        with writing_progress(args):
            write(grid, drafts[args.output])
        if figure is not None:
            draw(figure, model, args, points, coordinates, values)
            figure.savefig(drafts[args.plot], dpi=150)
        if args.save_model:
            skspline.save(model.set_params(verbose=0), drafts[args.save_model])
    size = describe(next(iter(grid.values())).shape[::-1])
    report(
        f"wrote {', '.join(map(str, outputs))}: {size} nodes, "
        f"{crs.name if crs else 'no CRS'}, {time.perf_counter() - started:.1f} s"
    )


def _model(args: argparse.Namespace, coordinates: list[str], crs: Any) -> Any:
    domain = args.domain
    if domain not in (None, "hull", "data"):
        import shapely

        from skspline.io.readers.geojson import read_domain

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


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _chosen(model: Any) -> str:
    return (
        f"spacing {_numbers(model.spacing_)}; smoothing {model.smoothing_:.4g}; "
        f"tension {model.tension_:.4g}; {'anisotropic' if model.anisotropy_ else 'isotropic'}"
    )


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in np.atleast_1d(values))
