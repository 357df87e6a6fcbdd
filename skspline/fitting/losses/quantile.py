"""A quantile, by the pinball loss with its corner rounded; 0 and 1 are envelopes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.gaps import Corridor
from skspline.fitting.likelihood.family import Family, Fitted
from skspline.fitting.likelihood.loss import Likelihood
from skspline.fitting.likelihood.regions import Regions, bounds_of
from skspline.fitting.objective import Objective
from skspline.fitting.options import Options
from skspline.fitting.points.rows import Points, site_hash
from skspline.fitting.points.summary import FEW_POINTS, Summary, spanning
from skspline.fitting.predictor import Predictor
from skspline.splines.links import Logit
from skspline.support.arrays import Array, in_unit_box

# The width of the rounded corner, as a share of the scatter of the points. A wider one is quicker,
# but leaves the surface too far from calm ground in a cloud that is rough elsewhere.
ROUNDING = 0.125
# A point's weight is at least this share of that which would bring the surface just to it.
LEAST_SECANT = 0.3
# An envelope takes its parameters from this quantile. Its corner is then sharpened, and the cost
# of crossing it raised, so many times by this factor.
NEARLY_ALL, SHARPENINGS, SHARPENING = 0.97, 2, 4.0


@dataclass(frozen=True)
class Pinball(Family):
    """The corner is a logistic curve of width ``unit``, so placed that a hit pulls neither way."""

    level: float
    force: float  # with which a point pulls from far on the common side

    def stages(self) -> list[Family]:
        if 0 < self.level < 1:
            return [self]
        factors = SHARPENING ** -np.arange(SHARPENINGS + 1.0)
        return [
            replace(self, level=abs(self.level - (1 - NEARLY_ALL) * own), unit=self.unit * own)
            for own in factors
        ]

    def mean(self, linear: Array) -> Array:
        return linear

    def _above(self, misses: Array) -> Array:
        """How far a point counts as above the surface, from 0 to 1."""
        return Logit().mean(misses / self.unit - logit(self.level))

    def pull(self, y: Array, linear: Array) -> Array:
        level = self.level
        return (self._above(y - linear) - (1 - level)) * (self.force / (level * (1 - level)))

    def newton(self, y: Array, linear: Array) -> tuple[Array, Array]:
        misses, usual = y - linear, self.level * (1 - self.level)
        above = self._above(misses)
        pull = (above - (1 - self.level)) * (self.force / usual)
        secant = abs(pull) / (abs(misses) + 1e-6 * self.unit)
        weight = np.maximum(
            above * (1 - above) * (self.force / self.unit / usual), LEAST_SECANT * secant
        )
        return linear + pull / weight, weight

    def _quantile(self, values: Array, weight: Array) -> float:
        return float(np.quantile(values, self.level, weights=weight, method="inverted_cdf"))

    def deviance(self, y: Array, weight: Array, linear: Array) -> float:
        misses = y - linear
        misses -= self._quantile(misses, weight)
        return float(np.average(misses * (self.level - (misses < 0)), weights=weight)) / self.unit

    def shift(self, cloud: Cloud, predictor: Predictor, fitted: Fitted) -> float:
        """That which leaves the right share of new points below the surface."""
        if self.level in (0, 1):
            return 0.0
        share = min(FEW_POINTS / cloud.summary.n_sites, 1)
        drawn = Reduction("draw residuals", partial(_residuals, predictor, share), Points.joined)
        rows = cloud.reduce(drawn)
        optimism = self._quantile(fitted.y - fitted.held_out, fitted.weight)
        optimism -= self._quantile(fitted.y - fitted.within, fitted.weight)
        return self._quantile(rows.y[:, 0], rows.counts) + optimism

    def corridor(self, fitted_range: Array, value_range: Array) -> Corridor:
        both = spanning([fitted_range, value_range])
        return Corridor(both, np.ptp(both, axis=0))

    def clearance(self, cloud: Cloud) -> Callable[[Predictor], float] | None:
        return None if 0 < self.level < 1 else partial(_clearance, cloud, 2 * self.level - 1)

    def dispersion(self, fitted: Fitted) -> float:
        pulls = fitted.weight * self.pull(fitted.y, fitted.held_out)
        return float(pulls @ pulls / (fitted.weight @ self.newton(fitted.y, fitted.held_out)[1]))


def _clearance(cloud: Cloud, side: float, predictor: Predictor) -> float:
    search = Reduction[float]("find crossings", partial(_furthest, side, predictor), max)
    furthest = cloud.reduce(search)
    return side * (furthest + 64 * float(np.spacing(abs(cloud.summary.y_range).max())))


def _furthest(side: float, predictor: Predictor, points: Points) -> float:
    return float((side * (points.y[:, 0] - predictor(points))).max(initial=-np.inf))


def _residuals(predictor: Predictor, share: float, points: Points) -> Points:
    points = points.take(np.flatnonzero(site_hash(points.X) < share))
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
        start = float(np.average(rows.y[:, 0], weights=rows.counts))
        scatter = _scatter(Points.joined(regions.windows))
        scatter = max(scatter, 1e-4 * float(cloud.summary.amplitude[0]))
        return Pinball(start, ROUNDING * scatter, level, ROUNDING * scatter)


def _scatter(rows: Points) -> float:
    """The mean distance of a value from the plane through the sites around its own."""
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
    return float(np.average(abs(rows.y[:, 0] - planes[:, 0, 0]), weights=rows.counts))


LOSS = Quantile()
