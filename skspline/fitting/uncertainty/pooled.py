"""The errors of a series' steps: calibrated on a few, and scaled to each one's sites and noise."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import Problem
from skspline.fitting.sectors.summed import least_squares
from skspline.fitting.uncertainty.calibration import COVERAGE
from skspline.fitting.uncertainty.errors import Errors
from skspline.fitting.uncertainty.leverage import leverage
from skspline.fitting.uncertainty.maps import ErrorMap
from skspline.splines.nesting import prefixed
from skspline.splines.tensor_product.spline import TensorSpline
from skspline.support.arrays import Array, spread_over
from skspline.support.threads import thread_map

# Steps whose errors are calibrated on held-out sites. Each misjudges their level by about a tenth.
CALIBRATED_STEPS = 12
# The noise of all steps counts as so many residuals of each, and so decides that of a sparse one.
PRIOR_RESIDUALS = 4
# A step with at most this share of the sites has gaps that holding out a few does not show.
SPARSE = 0.25
# Places at which maps are compared.
PROBES = 256


class _Step(NamedTuple):
    """What the Gaussian model says of one step, with nothing held out."""

    spline: TensorSpline
    variance: TensorSpline
    squares: float  # the penalised sum of the squared residuals
    freedom: int
    weight: float  # the usual one

    @classmethod
    def of(cls, problem: Problem, rows: Points) -> Self:
        with cloud_of(rows, 1).summed(problem) as summed:
            spline = summed.solve(partial(least_squares, False)).spline(())
            variance = leverage(summed)
        values = rows.y[:, 0] - np.average(rows.y[:, 0], weights=rows.counts)
        squares = max(float(rows.counts @ (values * (rows.y[:, 0] - spline(rows.X)))), 0.0)
        freedom = max(rows.size - 1 - rows.X.shape[1], 0)
        weight = float(np.median(rows.counts))
        return cls(spline, variance, squares if freedom else 0.0, freedom, weight)

    def noise(self, usual: float) -> float:
        """The deviation at the usual weight. ``usual`` is all steps' variance at weight 1."""
        variance = (self.squares + PRIOR_RESIDUALS * usual) / (self.freedom + PRIOR_RESIDUALS)
        return float(np.sqrt(max(variance, 1e-200) / self.weight))


class _Pattern(NamedTuple):
    """A map of errors for noise of deviation 1, to be carried over to any step."""

    errors: ErrorMap
    usual: float

    def of(self, step: _Step, factor: float = 1.0) -> ErrorMap:
        return _rescaled(self.errors, factor * step.noise(self.usual), step)


class _Pool:
    """Makes all the maps when the first is asked for."""

    def __init__(self, parts: Sequence[Errors]) -> None:
        self.parts, self.maps = parts, list[ErrorMap]()

    def map_of(self, number: int, n_jobs: int | None) -> ErrorMap:
        self.maps = self.maps or self._maps(n_jobs)
        return self.maps[number]

    def _maps(self, n_jobs: int | None) -> list[ErrorMap]:
        steps = [_Step.of(part.problem, part.sites) for part in self.parts]
        freedom = np.array([step.freedom for step in steps])
        usual = sum(step.squares for step in steps) / max(freedom.sum(), 1)
        is_varied = np.array([np.ptp(part.sites.y) > 0 for part in self.parts])
        merit = freedom * is_varied if is_varied.any() else freedom
        telling = np.flatnonzero(merit >= np.median(merit[merit >= min(merit.max(), 1)]))
        chosen = spread_over(telling.tolist(), CALIBRATED_STEPS)
        calibrated = [self.parts[number] for number in chosen]

        maps = thread_map(Errors.map, calibrated, n_jobs)
        patterns = [
            _Pattern(_rescaled(own, 1 / steps[number].noise(usual)), usual)
            for own, number in zip(maps, chosen, strict=True)
        ]
        # The map that is most like the others gives the shape, and all of them the level.
        probes = _probes(calibrated)
        logs = np.log([own.of(steps[chosen[0]])(probes) for own in patterns])
        central = int((logs - logs.mean(axis=0)).var(axis=1).argmin())
        level = float(np.sqrt(np.exp(2 * logs).mean() / np.exp(2 * logs[central]).mean()))
        pattern = _Pattern(_rescaled(patterns[central].errors, level), usual)

        full = min(part.sites.size for part in calibrated)
        sizes = [2 ** int(np.log2(part.sites.size)) for part in self.parts]
        sparse = {size for size in sizes if size <= SPARSE * full}
        factors = {size: _shortfall(pattern, calibrated, size) for size in sparse}
        return [pattern.of(own, factors.get(n, 1.0)) for own, n in zip(steps, sizes, strict=True)]


def _probes(parts: Sequence[Errors]) -> Array:
    """Sites, and places halfway between two."""
    sites = np.vstack([part.sites.X for part in parts])
    first, second = np.random.default_rng(0).choice(sites, (2, PROBES))
    return np.vstack([first, (first + second) / 2])


def _shortfall(pattern: _Pattern, parts: Sequence[Errors], size: int) -> float:
    """By how much the errors must grow to hold for full steps that are cut down to so many sites.

    The parameters were chosen for the gaps between all sites, and know little of wider ones.
    """
    rng, misses = np.random.default_rng(0), []
    for part in parts:
        sites = part.sites.merged()
        kept, held = (sites.take(own) for own in np.split(rng.permutation(sites.size), [size]))
        step = _Step.of(part.problem, kept)
        misses.append(abs(held.y[:, 0] - step.spline(held.X)) / pattern.of(step)(held.X))
    every = np.concatenate(misses)
    spread = np.quantile(every, COVERAGE) / ndtri((1 + COVERAGE) / 2) if len(every) else 1.0
    return max(float(spread), 1.0)


def _rescaled(errors: ErrorMap, scale: float, step: _Step | None = None) -> ErrorMap:
    state = errors.state()
    state["noise_values"] = state["noise_values"] + np.log(scale)
    state |= {name: state[name] * scale for name in ("usual_noise", "most")}
    if step is not None:
        state = {name: own for name, own in state.items() if not name.startswith("variance_")}
        state |= prefixed("variance", step.variance.state()) | {"weight": np.array(step.weight)}
    return ErrorMap.from_state(state)


def pooled(parts: Sequence[Errors]) -> list[Errors]:
    """The errors of small steps that have the same parameters. Nothing is computed yet."""
    pool = _Pool(parts)
    return [Errors(own.problem, own.sites, partial(pool.map_of, k)) for k, own in enumerate(parts)]


def borrowed(own: Errors, lender: Errors) -> Errors:
    """At a step's own sites with the dispersion of another, where a loss tells that."""
    return Errors(own.problem, own.sites, partial(_with_dispersion_of, own, lender))


def _with_dispersion_of(own: Errors, lender: Errors, n_jobs: int | None) -> ErrorMap:
    # A fit that passes through its few points may have given them any weight.
    weight = float(np.median(lender.sites.counts))
    step = _Step.of(own.problem, own.sites.changed(weight=np.minimum(own.sites.counts, weight)))
    return _rescaled(lender.map(n_jobs), 1.0, step._replace(weight=weight))


def unknown(like: Errors) -> Errors:
    """Errors that are NaN, for a step without data."""
    return Errors(like.problem, like.sites, partial(_not_a_number, like), like.cells)


def _not_a_number(like: Errors, n_jobs: int | None) -> ErrorMap:
    return _rescaled(like.map(n_jobs), np.nan)
