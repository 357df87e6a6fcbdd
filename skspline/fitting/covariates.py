"""The slopes of covariates, which enter a fit linearly beside the spline.

With S the smoother and W the weights, the slopes that minimise the penalised sum of squares solve
C'W(I - S)C b = C'W(I - S)y. So the covariates C are fitted as further outputs, with the same
factorisations as y, and one pass over the residuals gives both sides.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skspline.domains.shapes import Domain
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.points.passes import Reduction, Reweight
from skspline.fitting.points.rows import Points
from skspline.fitting.points.shapes_of_data import require_inside
from skspline.fitting.tuning.choose import choose
from skspline.fitting.tuning.robust import screen
from skspline.splines.base import Spline
from skspline.support.arrays import Array
from skspline.support.threads import single_blas_thread

# Parameters and slopes are settled in turn, until the slopes move by less than their own error.
MOST_ROUNDS = 3
# The share of a full search that is spent on parameters which only serve to find the slopes.
EFFORT = 0.5
# Times the mean weight. Without any smoothing, fine cells would take up the covariates too.
LEAST_SMOOTHING = 1e-5
# A covariate with less than this share of its variance left unexplained has only rounding left.
LEAST_SHARE = 1e-10
# Reweightings that bring least squares near to least absolute deviations.
ROBUST_STEPS = 30

# Opens the cloud whose values are a function of the table [y, covariates].
Opener = Callable[[Callable[[Array], Array]], AbstractContextManager[Cloud]]


@dataclass(frozen=True)
class Trend:
    """What covariates add to a surface, and to its error."""

    slopes: Array  # (n_outputs, n_covariates)
    covariances: Array  # of the slopes: (n_outputs, n_covariates, n_covariates)
    # The covariates as the spline sees them: for all outputs, or for each that was fitted apart.
    smooths: tuple[Spline, ...]

    def __sizeof__(self) -> int:
        return sum(smooth.__sizeof__() for smooth in self.smooths)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.vstack([part.slopes for part in parts]),
            np.vstack([part.covariances for part in parts]),
            tuple(smooth for part in parts for smooth in part.smooths),
        )

    def smooth_of(self, output: int) -> Spline:
        return self.smooths[output if len(self.smooths) > 1 else 0]

    def effect(self, output: int, covariates: Sequence[Any]) -> Any:
        """What an output gains from an array, NumPy's or Dask's, for each covariate."""
        return _combined(self.slopes[output], covariates)

    def spreads(self, output: int, excesses: Sequence[Any]) -> list[Any]:
        """The independent parts of the error that the slopes cause, each as a deviation.

        ``excesses`` are the covariates less their smooths: the spline makes up for the rest.
        """
        variances, directions = np.linalg.eigh(self.covariances[output])
        roots = directions * np.sqrt(np.maximum(variances, 0))
        return [_combined(root, excesses) for root in roots.T]


def _combined(factors: Array, terms: Sequence[Any]) -> Any:
    return sum(term * factor for factor, term in zip(factors, terms, strict=True))


def less_trend(slopes: Array, table: Array) -> Array:
    """The values less the trend, from a table [y, covariates]."""
    count = len(slopes)
    effects = [_combined(own, list(table[:, count:].T)) for own in slopes]
    return table[:, :count] - np.column_stack(effects)


def _beside_covariates(slopes: Array, table: Array) -> Array:
    return np.hstack([less_trend(slopes, table), table[:, len(slopes) :]])


def fit_trend(
    open_cloud: Opener, names: Sequence[str], options: Options, domain: Domain | None
) -> Trend:
    """The slopes of the covariates ``names``, on a domain or on the clouds' box."""
    with open_cloud(np.asarray) as cloud:
        _require_independent(cloud, names)
        slopes = _first_slopes(cloud, len(names), options)
        land = options.land(domain, cloud.summary.bounds)
    for _ in range(MOST_ROUNDS):
        with open_cloud(partial(less_trend, slopes)) as cloud, single_blas_thread():
            cloud = cloud if domain is None else require_inside(cloud, domain)
            if options.loss == "squared":
                choice = choose(cloud, replace(options, anisotropy=False), land, effort=EFFORT)
            else:
                cloud, choice, _ = screen(cloud, options, land, hurried=True)
            weigh, values = _Weights(cloud.reweight, len(slopes)), cloud.summary.y_range
        with open_cloud(partial(_beside_covariates, slopes)) as cloud, single_blas_thread():
            ranges = np.hstack([values, cloud.summary.y_range[:, len(slopes) :]])
            cloud = cloud.with_ranges(y_range=ranges).reweighted(weigh)
            change = _remaining_trend(cloud, names, options, land, choice)
        slopes = slopes + change.slopes
        errors = np.sqrt(np.diagonal(change.covariances, axis1=1, axis2=2))
        is_linear = options.loss == "squared" and not options.needs_search
        if is_linear or (abs(change.slopes) <= errors).all():
            break
    return replace(change, slopes=slopes)


@dataclass(frozen=True)
class _Weights:
    """Gives rows with covariates the weights that their first ``count`` values alone would get."""

    reweight: Reweight
    count: int

    def __sizeof__(self) -> int:
        return self.reweight.__sizeof__()

    def __call__(self, points: Points) -> Points:
        # Each row is a group of its own, which tells the rows that are kept.
        values, rows = points.y[:, : self.count], np.arange(points.size)
        kept = self.reweight(Points.of(points.X, values, points.weight, rows))
        return Points.of(kept.X, points.y[kept.groups], kept.weight)


def _first_slopes(cloud: Cloud, count: int, options: Options) -> Array:
    """Those of a plane in the coordinates and the covariates, on the rows that are at hand."""
    summary = cloud.summary
    if options.loss == "squared" and not options.needs_search:
        return np.zeros((len(summary.offset) - count, count))
    rows, scales = summary.rows, summary.amplitude[-count:]
    extent = np.ptp(summary.bounds, axis=1)
    places = (rows.X - summary.bounds.mean(axis=1)) / np.where(extent > 0, extent, 1)
    covariates = (rows.y - summary.offset)[:, -count:] / scales
    design = np.column_stack([covariates, places, np.ones(rows.size)])
    solve = _least_squares if options.loss == "squared" else _least_deviations
    planes = [solve(design, y - np.median(y), rows.counts) for y in rows.y.T[:-count]]
    return np.array(planes)[:, :count] / scales


def _least_squares(design: Array, values: Array, weights: Array) -> Array:
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ values)[0]


def _least_deviations(design: Array, values: Array, weights: Array) -> Array:
    """Least absolute deviations, but with squares for the smaller half of the misses."""
    solved = np.zeros(design.shape[1])
    for _ in range(ROBUST_STEPS):
        misses = abs(values - design @ solved)
        floored = np.maximum(misses, np.median(misses) or 1.0)
        solved = _least_squares(design, values, weights / floored)
    return solved


def _moments(centre: Array, count: int, points: Points) -> Array:
    columns = np.column_stack([points.X, points.y[:, -count:]]) - centre
    design = np.column_stack([np.ones(points.size), columns])
    return (design.T * points.counts) @ design


def _require_independent(cloud: Cloud, names: Sequence[str]) -> None:
    """Refuse a covariate that a plane in the coordinates, or the other covariates, stand for."""
    summary, count = cloud.summary, len(names)
    for name, (low, high) in zip(names, summary.y_range.T[-count:], strict=True):
        if high - low <= 4 * np.spacing(abs(high)):
            raise ValueError(
                f"The covariate {name} is constant: it is {low:g} at every point, so it has no "
                "slope. Leave it out."
            )
    centre = np.append(summary.bounds.mean(axis=1), summary.offset[-count:])
    moments = cloud.reduce(Reduction("check covariates", partial(_moments, centre, count), sum))
    products = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
    correlations, plane = products / np.outer(sizes, sizes), list(range(len(summary.bounds)))

    def is_explained(column: int, others: list[int]) -> bool:
        shared = correlations[others, column]
        inverse = np.linalg.pinv(correlations[np.ix_(others, others)], 1e-13)
        return bool(1 - shared @ inverse @ shared < LEAST_SHARE)

    for number, name in enumerate(names):
        column, earlier = len(plane) + number, list(range(len(plane), len(plane) + number))
        if is_explained(column, plane):
            raise ValueError(
                f"The covariate {name} is collinear with the coordinates: it is a plane in them, "
                "which the surface holds already. Leave it out."
            )
        if earlier and is_explained(column, plane + earlier):
            others = ", ".join(names[:number])
            others += "" if is_explained(column, earlier) else " and the coordinates"
            raise ValueError(
                f"The covariate {name} is collinear with {others}, so their slopes cannot be told "
                "apart. Leave one out."
            )


@dataclass(frozen=True)
class _Products:
    """Z'W(I - S)Z for the outputs Z of a fit, with a row for their weighted squares."""

    fit: Spline
    centre: Array

    def __sizeof__(self) -> int:
        return self.fit.__sizeof__()

    def __call__(self, points: Points) -> Array:
        centred = points.y - self.centre
        weighted = centred.T * points.counts
        return np.vstack([weighted @ (points.y - self.fit(points.X)), points.counts @ centred**2])


def _remaining_trend(
    cloud: Cloud, names: Sequence[str], options: Options, land: Domain | None, choice: Choice
) -> Trend:
    """From a cloud whose outputs are the values and then the covariates."""
    summary, count = cloud.summary, len(names)
    held = summary.points or summary.sample_rows
    weight = 1.0 if held is None else float(held.counts.mean())
    choice = replace(choice, smoothing=max(choice.smoothing, LEAST_SMOOTHING * weight))
    problem = replace(options, weighting="uniform").problem(choice, summary, summary.bounds, land)
    fit = cloud.solve(problem, False)[0].spline(cloud.value_shape, cloud.n_jobs)
    sums = cloud.reduce(Reduction("find slopes", _Products(fit, summary.offset), sum))

    sizes, products = np.sqrt(np.maximum(sums[-1, -count:], 1e-300)), sums[:-1]
    shares = products[-count:, -count:] / np.outer(sizes, sizes)
    least, directions = np.linalg.eigh((shares + shares.T) / 2)
    if least[0] < LEAST_SHARE:
        name = names[int(abs(directions[:, 0]).argmax())]
        raise ValueError(
            f"The covariate {name} is collinear with the surface, "
            "which can follow it exactly, so it has no slope of its own. Leave it out."
        )
    inverse = np.linalg.inv(shares) / np.outer(sizes, sizes)
    slopes = (inverse @ products[-count:, :-count]).T
    left = np.diag(products)[:-count] - (slopes * products[:-count, -count:]).sum(axis=1)
    noise = np.maximum(left, 0) / max(summary.size - count - len(summary.bounds) - 1, 1)
    covariances = noise[:, None, None] * (inverse + inverse.T) / 2
    return Trend(slopes, covariances, (_last_outputs(fit, count),))


def _last_outputs(spline: Spline, count: int) -> Spline:
    """A tensor-product spline without its first outputs."""
    state = spline.state()
    state |= {"values": state["values"][:, -count:], "value_shape": np.array([count])}
    if "piece_values" in state:
        state["piece_values"] = state["piece_values"][..., -count:]
    return spline.from_state(state)
