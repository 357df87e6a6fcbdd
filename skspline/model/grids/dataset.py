"""A fitted surface as a labelled, georeferenced grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skspline.coordinates.crs import compass
from skspline.coordinates.gate import check_axis_units
from skspline.coordinates.globe.domains import Charted
from skspline.coordinates.placement import crs_of
from skspline.coordinates.series import Series
from skspline.coordinates.system import Coordinates
from skspline.coordinates.times import from_days
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box
from skspline.fitting.trend import Trend
from skspline.model.grids import cf, units
from skspline.model.grids.axes import matching_dims, regular_axes, template
from skspline.model.grids.counts import COUNT_ATTRS, Bins, chunked_as
from skspline.model.grids.covariates import at_nodes, leading_grid
from skspline.model.grids.descriptions import step_units
from skspline.model.grids.labelled import COUNT, LabelledGrid, Variable
from skspline.model.grids.layers import LETTERS, Recipe, parse_layers
from skspline.model.grids.naming import Entry, class_entry, entry, named
from skspline.model.grids.outputs import Doubts, Terms, layers_of
from skspline.model.grids.series import by_variable, split_chunks, with_further_axes
from skspline.model.surface import Surface
from skspline.splines.base import Order, Spline
from skspline.support.arrays import Array, describe_size, is_dask, per_axis
from skspline.support.deferred import xr
from skspline.support.limits import require_memory
from skspline.support.names import distinct

if TYPE_CHECKING:
    from pyproj import CRS


class Fields(NamedTuple):
    """A DataArray or a number for each covariate, what to call them, and their slopes."""

    grids: list[xr.DataArray | float]
    labels: list[str]
    trend: Trend


def labelled_grid(
    surface: Surface,
    footprint: Footprint | list[Footprint] | None,
    system: Coordinates,
    *,
    value_names: list[str] | None = None,
    n_jobs: int | None = 1,
    spacing: Any = None,
    region: Any = None,
    crs: CRS | None = None,
    derivatives: Any = (),
    max_distance: Any = None,
    chunks: Any = None,
    registration: str = "node",
    like: Any = None,
    z_factor: float | None = None,
    fill_edges: bool = False,
    doubts: Doubts | None = None,
    classes: Array | None = None,
    fields: Fields | None = None,
    series: Series | None = None,
    counter: Callable[[Bins], Array] | None = None,
) -> LabelledGrid:
    """The work behind ``to_xarray``, which documents the arguments. Here times are in days."""
    spline = surface.spline
    check_axis_units(system.attributes, crs if system.crs is None else None)
    if registration not in ("node", "cell"):
        raise ValueError(f"registration must be 'node' or 'cell'; got {registration!r}.")
    labels, kinds = list(system.names or LETTERS[: spline.ndim]), system.kinds
    if fields is not None and all(given is None for given in (like, spacing, region)):
        like = leading_grid(fields.grids, spline.ndim)
    inherited: list[dict[str, object]] = [
        dict(system.attributes.axis(a)) for a in range(spline.ndim)
    ]
    if like is None:
        if fill_edges and spacing is not None:
            surface = _with_edge_pixels(surface, per_axis(spacing, spline.ndim, "spacing"))
        axes = regular_axes(surface.domain.bounds, spline.spacing, spacing, region, registration)
        dims = distinct([cf.storable(label) for label in labels])
        timed = zip(axes, kinds, strict=True)
        coordinates = [from_days(axis, kind) if kind else axis for axis, kind in timed]
    else:
        if spacing is not None or region is not None:
            raise ValueError("like sets the grid, so it cannot be combined with spacing or region.")
        nodes = template(like)
        admitted = system.admit(nodes, "like", crs)
        found, axes = matching_dims(admitted.grid, labels, kinds)
        # The result lines up with like, in whatever unit that has.
        dims, coordinates = list(map(str, found)), [nodes[dim].values.copy() for dim in found]
        inherited = [{str(key): own for key, own in nodes[dim].attrs.items()} for dim in found]
        crs = crs or (admitted.crs if crs_of(nodes) else None)
        if like.attrs.get("node_offset") == 1 or like.attrs.get("AREA_OR_POINT") == "Area":
            registration = "cell"
    if fill_edges and spacing is None:
        steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes])
        surface = _with_edge_pixels(surface, steps)

    # Columns may come as (latitude, longitude); a raster is still (north, east), and time leads.
    others = [axis for axis in range(spline.ndim) if axis not in (system.plane or ())]
    roles = (*(system.plane or ()), *sorted(others, key=lambda axis: bool(kinds[axis])))
    if max_distance is not None:
        max_distance = per_axis(max_distance, spline.ndim, "max_distance")
    layers = parse_layers(derivatives, spline.ndim)
    if fields is not None and len(layers) > 1:
        raise ValueError(
            "derivatives would lack the covariates' own slopes. Differentiate the grid instead."
        )
    if any(kinds) and any(isinstance(layer, str) for layer in layers):
        raise ValueError("Slope, aspect and curvatures need two lengths, and one axis is time.")
    ellipsoid = units.ellipsoid(crs, [axes[axis] for axis in roles if not kinds[axis]])
    if crs is None and any(isinstance(layer, str) for layer in layers):
        units.check_not_degrees(labels, surface, z_factor)
    heights = system.attributes.outputs if any(isinstance(own, str) for own in layers) else ()
    z_factor = units.height_factor(z_factor, crs, system.metres, heights)
    recipe = Recipe(layers, roles, max_distance, ellipsoid, z_factor, surface.atlas, compass(crs))
    chunks, step_chunks = split_chunks(chunks, series, spline.ndim)
    if isinstance(chunks, Mapping):
        if unknown := [dim for dim in chunks if dim not in dims]:
            raise ValueError(f"chunks names {unknown}, but the dimensions are {dims}.")
        chunks = tuple(chunks.get(dims[axis], -1) for axis in roles[::-1]) if chunks else "auto"
    evaluate = partial(_evaluate, axes=axes, chunks=chunks, n_jobs=n_jobs)

    def on_grid(own: Spline, layers: Sequence[Order | str]) -> Array:
        sites = footprint
        if isinstance(sites, list):  # the cosine and the sine of a direction share their sites
            sites = sites * (own.n_outputs // len(sites))
        values: Array = evaluate(
            replace(recipe, layers=list(layers)), Surface(own, surface.domain), sites
        )
        return values

    terms = None
    if fields is not None:
        pairs = list(zip(fields.grids, fields.labels, strict=True))
        terms = Terms(
            fields.trend,
            lambda data: [
                _held_as(data, at_nodes(*own, system, axes, roles[::-1])) for own in pairs
            ],
            lambda own: evaluate(recipe, Surface(own, surface.domain), None),
        )
    shown, by_output = layers_of(surface, layers, doubts, terms, on_grid)
    if series is not None:
        by_output, value_names = by_variable(by_output, series, step_chunks), series.names
    data = [variable for own in by_output for variable in own]

    coords = {}
    for role, axis in reversed(list(enumerate(roles))):
        attrs = cf.axis_attrs(role, labels[axis], crs)
        if kinds[axis]:
            attrs = cf.time_attrs(labels[axis], kinds[axis] == "date")
        elif crs is None or role > 1:
            attrs |= inherited[axis]
        elif like is not None and not crs.is_geographic and "units" in inherited[axis]:
            attrs["units"] = inherited[axis]["units"]
        coords[dims[axis]] = Variable(coordinates[axis], attrs)
    if series is not None:
        coords = with_further_axes(coords, series)
    # In the attributes, unlike in the encoding, it survives arithmetic.
    pointer = {} if crs is None else {"grid_mapping": cf.GRID_MAPPING}
    outputs = value_names or (
        [f"value_{i}" for i in range(surface.n_outputs)] if surface.value_shape else ["value"]
    )
    lengths = step_units(system, crs)
    stated = series.attrs if series else map(system.attributes.output, range(len(outputs)))
    if classes is None:
        entries = [
            entry(name, own, layer, lengths, len(outputs) > 1)
            for name, own in zip(outputs, stated, strict=True)
            for layer in shown
        ]
    else:
        entries = [class_entry(label, layer, lengths) for label in classes for layer in shown]
    if counter is not None:
        step = None if spacing is None else per_axis(spacing, spline.ndim, "spacing")
        bins = Bins(axes, roles[::-1], system.globe and system.globe.east, series, step)
        data.append(chunked_as(data[0], counter(bins)))
        entries.append(Entry(COUNT, COUNT_ATTRS))
    variables, stacks = named(entries, data, [*coords, *pointer.values()], pointer)
    return LabelledGrid(coords, variables, crs, registration, stacks=stacks)


def _held_as(data: Any, values: Any) -> Any:
    """Values at the nodes in memory, or in the chunks of lazy data."""
    if not is_dask(data):
        return np.asarray(values)
    import dask.array as da

    return da.broadcast_to(da.asarray(values), data.shape[1:]).rechunk(data.chunks[1:])


def _with_edge_pixels(surface: Surface, step: Array) -> Surface:
    """If the domain is a box, widen it to hold the centre of every pixel that it overlaps."""
    domain, margin = surface.domain, np.outer(step, [-0.5, 0.5]) * (1 - 1e-5)
    if isinstance(domain, Box):
        return replace(surface, domain=Box(domain.bounds + margin))
    if not isinstance(domain, Charted) or not isinstance(domain.shape, Box):
        return surface
    east, north = axes = domain.atlas.axes
    if np.ptp(domain.shape.bounds[east]) >= 360:
        margin[east] = 0
    box, region = domain.shape.bounds + margin, domain.bounds + margin
    region[north] = np.clip(region[north], -90, 90)
    return replace(surface, domain=Charted.in_degrees(Box(box), axes, region))


def _evaluate(
    recipe: Recipe,
    surface: Surface,
    footprint: Footprint | list[Footprint] | None,
    axes: list[Array],
    chunks: Any,
    n_jobs: int | None,
) -> Any:
    """All variables in one array, NumPy's or Dask's, of shape (n_variables, ..., north, east)."""
    count = surface.spline.n_outputs * len(recipe.layers)
    if chunks is None:
        require_memory(
            8.0 * count * prod(map(len, axes)),
            f"A grid of {describe_size(map(len, axes))} nodes",
            "Use a larger spacing, a smaller region, or chunks='auto'.",
        )
    if isinstance(footprint, list):
        # Outputs that were fitted apart have their data in different places.
        parts = [
            replace(surface, spline=surface.spline.holder_of(n)[0]) for n in range(len(footprint))
        ]
        pairs = zip(parts, footprint, strict=True)
        return np.concatenate([_evaluate(recipe, *pair, axes, chunks, n_jobs) for pair in pairs])
    if chunks is not None or hasattr(surface.spline, "delayed_piece"):
        from skspline.model.grids.lazy import lazy_grid

        lazy = lazy_grid(recipe, surface, footprint, axes, "auto" if chunks is None else chunks)
        return lazy.compute() if chunks is None else lazy
    return recipe.fill(surface, footprint, axes, n_jobs)
