"""The layers of each output: its mean and derivatives, and what follows from its errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from skspline.fitting.trend import Trend
from skspline.model.grids.descriptions import EXCEEDANCE, QUANTILE, STD, SURFACE_STD, Level
from skspline.model.outlooks import Outlook
from skspline.model.surface import Surface
from skspline.splines.base import Order, Spline
from skspline.splines.links import LinkedSpline
from skspline.support.arrays import Array, is_dask

Layer: TypeAlias = Order | str | Level
# From a spline and some layers, an array (n_outputs * n_layers, ..., north, east), maybe lazy.
OnGrid: TypeAlias = Callable[[Spline, Sequence[Order | str]], Array]


@dataclass(frozen=True)
class Doubts:
    """The layers that are read from the errors. ``maps`` are those, by whether they have noise."""

    outlook: Outlook
    maps: Callable[[bool], Spline]
    std: str | None = None  # the layer
    quantiles: Sequence[float] = field(default_factory=list)
    exceedance: Sequence[float] = field(default_factory=list)

    def readings(self) -> list[tuple[Layer, Callable[[Array, Array], Array]]]:
        outlook = self.outlook
        found: list[tuple[Layer, Callable[[Array, Array], Array]]] = []
        if self.std is not None:
            found.append((self.std, outlook.std if self.std == STD else outlook.surface_std))
        found += [(Level(QUANTILE, own), partial(outlook.quantile, own)) for own in self.quantiles]
        for value in self.exceedance:
            found.append((Level(EXCEEDANCE, value), partial(outlook.exceedance, value)))
        return found


class Terms(NamedTuple):
    """A trend, with each covariate at the nodes; and how to evaluate its smooths there."""

    trend: Trend
    at_nodes: Callable[[Array], list[Array]]  # held as the array that it is given
    smooth: Callable[[Spline], Array]


def layers_of(
    surface: Surface,
    derivatives: Sequence[Order | str],
    doubts: Doubts | None,
    terms: Terms | None,
    on_grid: OnGrid,
) -> tuple[list[Layer], list[list[Array]]]:
    """The layers, and for each output their values. ``derivatives`` start with the value."""
    link, spline, value = surface.link, surface.spline, derivatives[:1]
    count = len(derivatives) if link is None else 1
    data = on_grid(spline, derivatives[:count])
    by_layer = [data[k::count] for k in range(count)]
    covariates = [] if terms is None else terms.at_nodes(data)
    if terms is not None:
        effects = (terms.trend.effect(k, covariates) for k in range(spline.n_outputs))
        by_layer[0] = np.stack([own + more for own, more in zip(data, effects, strict=True)])
    linear, layers = by_layer[0], list[Layer](derivatives)
    if link is not None:
        by_layer = [_mapped(link.mean, surface.n_outputs, linear)]
        if count := len(derivatives) - 1:
            data = on_grid(LinkedSpline(spline, link), derivatives[1:])
            by_layer += [data[k::count] for k in range(count)]

    errors: dict[bool, Array] = {}
    for layer, read in doubts.readings() if doubts else ():
        assert doubts is not None
        if (noise := doubts.outlook.reads_noise and layer != SURFACE_STD) not in errors:
            errors[noise] = on_grid(doubts.maps(noise), value)
            if terms is not None:
                errors[noise] = _with_slopes(errors[noise], terms, covariates)
        layers.append(layer)
        by_layer.append(_mapped(read, surface.n_outputs, linear, errors[noise]))
    return layers, [[own[k] for own in by_layer] for k in range(surface.n_outputs)]


def _with_slopes(errors: Array, terms: Terms, covariates: list[Array]) -> Array:
    """With the error that the slopes cause."""
    widened = []
    for output in range(len(errors)):
        smooths = terms.smooth(terms.trend.smooth_of(output))
        excesses = [values - smooths[number] for number, values in enumerate(covariates)]
        squares = sum(part**2 for part in terms.trend.spreads(output, excesses))
        widened.append(np.sqrt(errors[output] ** 2 + squares))
    return np.stack(widened)


def _mapped(function: Callable[..., Array], n_outputs: int, *grids: Array) -> Array:
    """A function of the columns at each node. Here they run along the first axis."""
    if not is_dask(grids[0]):
        return _by_node(function, *grids)
    import dask.array as da

    whole = [da.rechunk(own, {0: -1}) for own in grids]
    chunks = (n_outputs,), *whole[0].chunks[1:]
    meta = np.empty((0,) * len(chunks))
    mapped: Array = da.map_blocks(partial(_by_node, function), *whole, chunks=chunks, meta=meta)
    return mapped


def _by_node(function: Callable[..., Array], *grids: Array) -> Array:
    found = function(*(np.moveaxis(own, 0, -1) for own in grids))
    return np.ascontiguousarray(np.moveaxis(found, -1, 0))
