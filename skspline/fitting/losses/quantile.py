"""A quantile, by the pinball loss with its corner rounded; 0 and 1 are envelopes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.gaps import Corridor
from skspline.fitting.likelihood.family import Family, Fitted, Linearisation
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions, bounds_of
from skspline.fitting.objective import Objective
from skspline.fitting.options import Options
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.points.summary import FEW_POINTS, Summary, spanning
from skspline.fitting.predictor import Predictor
from skspline.splines.links import Logit
from skspline.support.arrays import Array, in_unit_box
from skspline.support.warn import warn

# The width of the rounded corner, as a share of the scatter of the points. A wider one is quicker,
# but leaves the surface too far from calm ground in a cloud that is rough elsewhere.
ROUNDING = 0.125
# As a share of the span of most values, for data without noise.
LEAST_SCATTER = 1e-4
# In widths of the corner: a held-out point that is further off counts as this far.
FURTHEST = 1000
# A point's weight is at least this share of that which would bring the surface just to it.
LEAST_SECANT = 0.3
# An envelope takes its parameters from this quantile. Its corner is then sharpened, and the cost
# of crossing it raised, so many times by this factor.
NEARLY_ALL, SHARPENINGS, SHARPENING = 0.97, 2, 4.0
# Nothing checks an envelope's last step, and what it pushes through must be cleared everywhere.
LAST_DAMPING = 30.0


@dataclass(frozen=True)
class Pinball(Family):
    """The corner is a logistic curve of width ``unit``, so placed that a hit pulls neither way."""

    level: float
    force: float  # with which a point pulls from far on the common side
    wall: float = 0.0  # 1 or -1: the side on which a point's pull grows without limit, if any

    def stages(self) -> list[Family]:
        if 0 < self.level < 1:
            return [self]
        side, factors = 2 * self.level - 1, SHARPENING ** -np.arange(SHARPENINGS + 1.0)
        levels = abs(self.level - (1 - NEARLY_ALL) * factors)
        return [
            replace(self, level=level, unit=self.unit * own, wall=side * (own < 1))
            for level, own in zip(levels, factors, strict=True)
        ]

    def mean(self, linear: Array) -> Array:
        return linear

    def _pull_and_curvature(self, misses: Array) -> tuple[Array, Array]:
        scores, scale = (
            misses / self.unit - logit(self.level),
            self.force / (self.level * (1 - self.level)),
        )
        above = Logit().mean(scores)  # how far a point counts as above the surface
        pull, curvature = above - (1 - self.level), above * (1 - above)
        if self.wall:  # the logistic curve goes on along its steepest tangent
            is_beyond = self.wall * scores > 0
            pull = np.where(is_beyond, scores / 4 + (self.level - 0.5), pull)
            curvature[is_beyond] = 0.25
        return pull * scale, curvature * (scale / self.unit)

    def pull(self, y: Array, linear: Array) -> Array:
        return self._pull_and_curvature(y - linear)[0]

    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        misses = y - linear
        pull, curvature = self._pull_and_curvature(misses)
        weight = np.maximum(curvature, LEAST_SECANT * abs(pull) / (abs(misses) + 1e-6 * self.unit))
        return linear + pull / weight, weight

    def scoring(self, y: Array, linear: Array) -> tuple[Array, Array]:
        response, weight = self.newton(y, linear)
        damping = LAST_DAMPING if self.wall else 1.0
        return linear + (response - linear) / damping, weight * damping

    def for_search(self, y: Array, weight: Array, linear: Array) -> Linearisation:
        """Newton's weights rest on the few points in the corner, so all get the mean of them."""
        return partial(self._evenly, float(np.average(self.newton(y, linear)[1], weights=weight)))

    def _evenly(self, weight: float, y: Array, linear: Array) -> tuple[Array, Array]:
        return linear + self.pull(y, linear) / weight, np.full(len(y), weight)

    def _quantile(self, values: Array, weight: Array) -> float:
        return float(np.quantile(values, self.level, weights=weight, method="inverted_cdf"))

    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        misses = y - linear
        misses -= self._quantile(misses, weight)
        # A blunder costs every fit alike, and would only hide their differences.
        np.clip(misses, -FURTHEST * self.unit, FURTHEST * self.unit, out=misses)
        return float(np.average(misses * (self.level - (misses < 0)), weights=weight)) / self.unit

    def shift(self, cloud: Cloud, predictor: Predictor, fitted: Fitted) -> float:
        """That which leaves the right share of new points below the surface."""
        if self.level in (0, 1):
            return 0.0
        share = min(FEW_POINTS / cloud.summary.n_sites, 1)
        stride = max(int(share * cloud.summary.size / FEW_POINTS / 2), 1)  # for sites that repeat
        draw = partial(_residuals, predictor, share, stride)
        rows = cloud.reduce(Reduction("draw residuals", draw, Points.joined))
        optimism = self._quantile(fitted.y - fitted.held_out, fitted.weight)
        optimism -= self._quantile(fitted.y - fitted.within, fitted.weight)
        return self._quantile(rows.y[:, 0], rows.counts) + optimism

    def corridor(self, fitted_range: Array, value_range: Array) -> Corridor:
        both = spanning([fitted_range, value_range])
        return Corridor(both, np.ptp(both, axis=0))

    def clearance(self, cloud: Cloud) -> Callable[[Predictor], float] | None:
        if 0 < self.level < 1:
            return None
        return partial(_clearance, cloud, 2 * self.level - 1, self.unit / ROUNDING)

    def dispersion(self, fitted: Fitted) -> float:
        pulls = fitted.weight * self.pull(fitted.y, fitted.held_out)
        return float(pulls @ pulls / (fitted.weight @ self.newton(fitted.y, fitted.held_out)[1]))


def _clearance(cloud: Cloud, side: float, scatter: float, predictor: Predictor) -> float:
    search = Reduction[float]("find crossings", partial(_furthest, side, predictor), max)
    furthest = cloud.reduce(search)
    if furthest > scatter:
        warn(
            f"The whole envelope was moved by {furthest:.3g} to clear a point that it could not "
            "bend to. Remove blunders, or use a smaller spacing or smoothing.",
            RuntimeWarning,
        )
    return side * (furthest + 64 * float(np.spacing(abs(cloud.summary.y_range).max())))


def _furthest(side: float, predictor: Predictor, points: Points) -> float:
    return float((side * (points.y[:, 0] - predictor(points))).max(initial=-np.inf))


def _residuals(predictor: Predictor, share: float, stride: int, points: Points) -> Points:
    points = points.take(np.flatnonzero(site_hash(points.X) < share)[::stride])
    return Points.of(points.X, points.y[:, 0] - predictor(points), points.counts)


class Quantile(Likelihood):
    def admitted(self, options: Options, summary: Summary) -> Options:
        level, limits = options.quantile, options.limits
        if level in (0, 1) and limits is not None and np.isfinite(limits[int(level)]).any():
            raise ValueError(
                f"quantile={level:g} is an envelope that no point crosses, so bounds cannot limit "
                f"it from {'above' if level else 'below'}."
            )
        return super().admitted(options, summary)

    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> Pinball:
        level, rows = objective.options.quantile, regions.sample
        assert level is not None
        low, start, high = np.quantile(
            rows.y[:, 0], [0.1, 0.5, 0.9], weights=rows.counts, method="inverted_cdf"
        )
        scatter = _scatter(Points.joined(regions.windows))
        scatter = max(scatter, LEAST_SCATTER * float(high - low or cloud.summary.amplitude[0]))
        return Pinball(start, ROUNDING * scatter, level, ROUNDING * scatter)


def _scatter(rows: Points) -> float:
    """The mean distance of a value from the plane through the sites around its own.

    Blunders tilt those planes, so distances are cut off at a multiple of those from medians.
    """
    sites = rows.merged()
    if sites.size < 2:
        return float(np.sqrt(rows.scatter()[0]))
    bounds, ndim = bounds_of(sites), sites.X.shape[1]
    X, chosen = in_unit_box(sites.X, bounds), site_hash(rows.X) < 2000 / sites.size
    rows = rows.take(chosen)
    at = in_unit_box(rows.X, bounds)
    near = KDTree(X, balanced_tree=False).query(at, range(2, min(4 * ndim + 3, sites.size) + 1))[1]
    steps = X[near] - at[:, None]
    steps /= abs(steps).max(axis=(1, 2), keepdims=True)
    design = np.concatenate([np.ones((*near.shape, 1)), steps], axis=2)
    # A light ridge on the slopes serves sites that lie along a line.
    normal = design.transpose(0, 2, 1) @ design + np.diag([0] + [0.01] * ndim)
    planes = np.linalg.solve(normal, design.transpose(0, 2, 1) @ sites.y[near])
    misses = abs(rows.y[:, 0] - planes[:, 0, 0])
    rough = abs(rows.y[:, 0] - np.median(sites.y[near, 0], axis=1))
    most = np.quantile(rough, 0.8, weights=rows.counts, method="inverted_cdf") or np.inf
    return float(np.average(np.minimum(misses, 3 * most), weights=rows.counts))


LOSS = Quantile()
