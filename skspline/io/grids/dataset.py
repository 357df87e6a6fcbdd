"""A fitted surface as a labelled, georeferenced grid."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from skspline._arrays import Array, per_axis
from skspline._limits import require_memory
from skspline._names import distinct, horizontal
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box
from skspline.domains.surface import Surface
from skspline.io.grids import cf, units
from skspline.io.grids.axes import describe, matching_dims, regular_axes
from skspline.io.grids.layers import LETTERS, TERRAIN, Recipe, parse_layers
from skspline.splines.base import Order
from skspline.splines.stacked import holder_of


def to_dataset(
    surface: Surface,
    footprint: Footprint | list[Footprint] | None,
    *,
    coordinate_names: list[str] | None = None,
    value_names: list[str] | None = None,
    n_jobs: int | None = 1,
    spacing: Any = None,
    region: Any = None,
    crs: Any = None,
    derivatives: Any = (),
    max_distance: Any = None,
    chunks: Any = None,
    registration: str = "node",
    like: Any = None,
    z_factor: float | None = None,
    fill_edges: bool = False,
) -> xr.Dataset:
    """The work behind the estimators' ``to_xarray``, which documents the arguments."""
    spline, crs = surface.spline, cf.parse_crs(crs)
    if registration not in ("node", "cell"):
        raise ValueError(f"registration must be 'node' or 'cell'; got {registration!r}.")
    labels = list(coordinate_names or LETTERS[: spline.ndim])
    bounds = surface.domain.bounds
    fill_edges = fill_edges and isinstance(surface.domain, Box)
    if like is None:
        if fill_edges and spacing is not None:
            bounds = _with_edge_pixels(bounds, per_axis(spacing, spline.ndim, "spacing"))
        axes = regular_axes(bounds, spline.spacing, spacing, region, registration)
        dims, coordinates = distinct([cf.storable(label) for label in labels]), axes
    else:
        if spacing is not None or region is not None:
            raise ValueError("like sets the grid, so it cannot be combined with spacing or region.")
        dims = matching_dims(like, labels)
        coordinates = [like[dim].values.copy() for dim in dims]
        axes = [np.asarray(values, dtype=float) for values in coordinates]
        crs = _agreed_crs(crs, cf.crs_of(like))
        if like.attrs.get("node_offset") == 1 or like.attrs.get("AREA_OR_POINT") == "Area":
            registration = "cell"
    if fill_edges:
        if spacing is None:
            steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes])
            bounds = _with_edge_pixels(bounds, steps)
        surface = replace(surface, domain=Box(bounds))

    # Columns may come as (latitude, longitude); a raster is still (north, east).
    roles = tuple(range(spline.ndim))
    if pair := horizontal(labels):
        roles = (*pair, *(axis for axis in roles if axis not in pair))
    if max_distance is not None:
        max_distance = per_axis(max_distance, spline.ndim, "max_distance")
    layers = parse_layers(derivatives, spline.ndim)
    ellipsoid = units.ellipsoid(crs, [axes[axis] for axis in roles])
    if crs is None and any(isinstance(layer, str) for layer in layers):
        units.check_not_degrees(labels, surface, z_factor)
    recipe = Recipe(layers, roles, max_distance, ellipsoid, units.height_factor(z_factor, crs))
    if isinstance(chunks, Mapping):
        if unknown := [dim for dim in chunks if dim not in dims]:
            raise ValueError(f"chunks names {unknown}, but the dimensions are {dims}.")
        chunks = tuple(chunks.get(dims[axis], -1) for axis in roles[::-1]) if chunks else "auto"
    data = _evaluate(recipe, surface, footprint, axes, chunks, n_jobs)

    coords: dict[Any, Any] = {}
    for role, axis in reversed(list(enumerate(roles))):
        attrs = cf.axis_attrs(role, labels[axis], crs)
        if like is not None and crs is None:
            attrs |= like[dims[axis]].attrs
        coords[dims[axis]] = xr.Variable(dims[axis], coordinates[axis], attrs, {"_FillValue": None})
    order, pointer = list(coords), {}
    if crs is not None:
        coords[cf.GRID_MAPPING] = xr.Variable((), np.int32(0), cf.grid_mapping_attrs(crs))
        # In the attributes, unlike in the encoding, it survives arithmetic.
        pointer = {"grid_mapping": cf.GRID_MAPPING}
    outputs = value_names or (
        [f"value_{i}" for i in range(spline.n_outputs)] if spline.value_shape else ["value"]
    )
    described = [_label(name, layer, len(outputs) > 1) for name in outputs for layer in layers]
    names = distinct([*coords, *(cf.storable(name) for name, _ in described)])[len(coords) :]
    variables = {
        name: xr.Variable(order, data[number], attrs | pointer)
        for number, (name, (_, attrs)) in enumerate(zip(names, described, strict=True))
    }
    offset = np.int32(registration == "cell")
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.8", "node_offset": offset})


def _agreed_crs(given: Any, inherited: Any) -> Any:
    if given and inherited and not cf.same_plane(given, inherited):
        raise ValueError(
            f"crs is {given.name} but like is in {inherited.name}. Grids are not reprojected."
        )
    return given or inherited


def _with_edge_pixels(bounds: Array, step: Array) -> Array:
    """A box that holds the centre of every pixel which overlaps ``bounds``."""
    return bounds + np.outer(step, [-0.5, 0.5]) * (1 - 1e-5)


def _label(output: str, layer: Order | str, several: bool) -> tuple[str, dict[str, str]]:
    """The name and the attributes of one variable."""
    if isinstance(layer, str):
        attrs = {"long_name": f"{TERRAIN[layer][1]} of {output}"}
        if layer in ("slope", "aspect"):
            attrs["units"] = "degree"
        return f"{output}_{layer}" if several else layer, attrs
    letters = "".join(letter * count for letter, count in zip(LETTERS, layer, strict=False))
    if not letters:
        return output, {"long_name": output}
    return f"{output}_d{letters}", {"long_name": f"derivative of {output} by {letters}"}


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
            f"A grid of {describe(map(len, axes))} nodes",
            "Use a larger spacing, a smaller region, or chunks='auto'.",
        )
    if isinstance(footprint, list):
        # Outputs that were fitted apart have their data in different places.
        parts = [
            replace(surface, spline=holder_of(surface.spline, n)[0]) for n in range(len(footprint))
        ]
        pairs = zip(parts, footprint, strict=True)
        return np.concatenate([_evaluate(recipe, *pair, axes, chunks, n_jobs) for pair in pairs])
    if chunks is not None or hasattr(surface.spline, "_delayed_piece"):
        from skspline.distributed.grid import lazy_grid

        lazy = lazy_grid(recipe, surface, footprint, axes, "auto" if chunks is None else chunks)
        return lazy.compute() if chunks is None else lazy
    return recipe.fill(surface, footprint, axes, n_jobs)
