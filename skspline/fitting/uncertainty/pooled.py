"""The errors of a series' steps: calibrated on a few, and scaled to each one's sites and noise."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.sectors.summed import least_squares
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
# Places at which maps are compared.
PROBES = 256


class _Step(NamedTuple):
    """What the Gaussian model says of one step, with nothing held out."""

    variance: TensorSpline
    squares: float  # the penalised sum of the squared residuals
    freedom: int
    weight: float  # the usual one

    @classmethod
    def of(cls, errors: Errors) -> Self:
        rows = errors.sites
        with cloud_of(rows, 1).summed(errors.problem) as summed:
            spline = summed.solve(partial(least_squares, False)).spline(())
            variance = leverage(summed)
        values = rows.y[:, 0] - np.average(rows.y[:, 0], weights=rows.counts)
        squares = max(float(rows.counts @ (values * (rows.y[:, 0] - spline(rows.X)))), 0.0)
        freedom = max(rows.size - 1 - rows.X.shape[1], 0)
        return cls(variance, squares if freedom else 0.0, freedom, float(np.median(rows.counts)))


class _Pool:
    """Makes all the maps when the first is asked for."""

    def __init__(self, parts: Sequence[Errors]) -> None:
        self.parts, self.maps = parts, list[ErrorMap]()

    def map_of(self, number: int, n_jobs: int | None) -> ErrorMap:
        self.maps = self.maps or self._maps(n_jobs)
        return self.maps[number]

    def _maps(self, n_jobs: int | None) -> list[ErrorMap]:
        steps = [_Step.of(part) for part in self.parts]
        squares, freedom = (np.array(own) for own in list(zip(*steps, strict=True))[1:3])
        usual = squares.sum() / max(freedom.sum(), 1)
        noise = np.sqrt((squares + PRIOR_RESIDUALS * usual) / (freedom + PRIOR_RESIDUALS))
        noise = np.maximum(noise, 1e-100) / np.sqrt([step.weight for step in steps])

        is_varied = np.array([np.ptp(part.sites.y) > 0 for part in self.parts])
        merit = freedom * is_varied if is_varied.any() else freedom
        telling = np.flatnonzero(merit >= np.median(merit[merit >= min(merit.max(), 1)]))
        chosen = spread_over(telling.tolist(), CALIBRATED_STEPS)
        maps = thread_map(lambda number: self.parts[number].map(), chosen, n_jobs)
        own_maps = dict(zip(chosen, maps, strict=True))

        def moved(source: int, target: int, factor: float = 1.0) -> ErrorMap:
            scale = factor * noise[target] / noise[source]
            return _rescaled(own_maps[source], scale, steps[target])

        # The map that is most like the others gives the shape, and all of them the level.
        probes = self._probes(chosen)
        logs = np.log([moved(number, chosen[0])(probes) for number in chosen])
        departures = logs - logs.mean(axis=0)
        central = int(departures.var(axis=1).argmin())
        factor = float(np.sqrt(np.exp(2 * logs).mean() / np.exp(2 * logs[central]).mean()))
        return [moved(chosen[central], number, factor) for number in range(len(steps))]

    def _probes(self, chosen: list[int]) -> Array:
        """Sites, and places halfway between two."""
        sites = np.vstack([self.parts[number].sites.X for number in chosen])
        first, second = np.random.default_rng(0).choice(sites, (2, PROBES))
        return np.vstack([first, (first + second) / 2])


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


def unknown(like: Errors) -> Errors:
    """Errors that are NaN, for a step without data."""
    return Errors(like.problem, like.sites, partial(_not_a_number, like), like.cells)


def _not_a_number(like: Errors, n_jobs: int | None) -> ErrorMap:
    return _rescaled(like.map(n_jobs), np.nan)
