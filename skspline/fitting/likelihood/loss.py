"""A loss that is settled by a search on deviance, and then minimised by Newton's method."""

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skspline.fitting import covariates
from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood import newton, search
from skspline.fitting.likelihood.family import Family, Fitted
from skspline.fitting.likelihood.judge import Deviance, folds_of
from skspline.fitting.likelihood.newton import Linearised
from skspline.fitting.likelihood.predictor import Predictor
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.objective import Iteration, Loss, Objective, Working
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points, column_ranges
from skspline.fitting.tuning import density
from skspline.fitting.tuning.choose import TOO_FEW_SITES
from skspline.fitting.tuning.judge import Setting
from skspline.support.arrays import Array
from skspline.support.progress import progress
from skspline.support.warn import warn

# In the family's unit. After a step this small comes one more, and what that leaves is far smaller.
TOLERANCE = 0.05
MOST_STEPS = 40
# A step that stays above this is no result at all.
FAILURE = 1.0


class Likelihood(Loss):
    """A loss of the value and a linear predictor, which holds the spline and any covariates."""

    fits_covariates = True

    @abstractmethod
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> Family:
        """The loss scaled to the data. It must not depend on the parameters that are searched."""

    def settle(self, objective: Objective, cloud: Cloud) -> Working:
        regions = Regions.of(cloud)
        family = self.family(objective, cloud, regions)
        descent = _Descent(family, cloud, regions, Predictor(family.start))
        if objective.covariates:
            descent = descent.started(objective, descent.stiff_choice(objective.options))
        choice = descent.choose(objective)
        return Working(cloud, choice, iteration=descent)


@dataclass(frozen=True)
class _Descent(Iteration):
    family: Family
    cloud: Cloud
    regions: Regions
    start: Predictor

    def _judge(self, objective: Objective, windows: list[Points], start: Predictor) -> Deviance:
        options, land = replace(objective.options, adaptive=False), objective.land
        if len(windows) > 1:
            options, land = replace(options, knots=None, origin=None), None
        # A convex domain changes the fit too little to matter here, and takes time.
        inlets = land if land is not None and not land.convex else None
        summary = self.cloud.summary
        setting = Setting(options, summary, inlets, self.cloud.n_jobs)
        return Deviance(setting, self.family.stages()[0], folds_of(windows, summary.bounds), start)

    def stiff_choice(self, options: Options) -> Choice:
        """For a first fit, and for sites too few to validate on."""
        sites = self.regions.scales[-1][0].merged()
        extent = np.ptp(self.cloud.summary.bounds, axis=1)
        shape = np.where(extent > 0, extent, extent.max() or 1.0)
        spacing = density.size_for_cells(sites.X, shape, np.sqrt(sites.size))
        return Choice(spacing, float(np.median(sites.counts)), 1.0)

    def choose(self, objective: Objective) -> Choice:
        options = objective.options
        fixed = options.spacing, options.smoothing, options.tension
        whole = self.regions.scales[-1][0].merged()
        if whole.size <= TOO_FEW_SITES or all(value is not None for value in fixed):
            stiff = self.stiff_choice(options)
            usual = stiff.spacing, stiff.smoothing, stiff.tension
            values = [a if a is not None else b for a, b in zip(fixed, usual, strict=True)]
            return Choice(*values, anisotropy=bool(options.anisotropy))  # type: ignore[arg-type, misc]
        start = Predictor(self.family.start) if self.start.slopes is None else self.start
        with progress(self.cloud.holder.verbose, "choose parameters", None) as tick:

            def searching(windows: list[Points], shape: Array) -> search.DevianceSearch:
                sites = Points.joined(windows).merged()
                judge = self._judge(objective, windows, start)
                return search.search_of(judge, sites, shape, objective.effort, tick)

            shape = search.cell_shape(whole, options.spacing, partial(searching, self.regions.scales[-1]))
            for windows in self.regions.scales:
                choice, is_seen = search.settle(searching(windows, shape))
                if is_seen:
                    break
        return choice

    def started(self, objective: Objective, choice: Choice) -> "_Descent":
        """From the minimum for the sample of the whole."""
        (rows,) = self.regions.scales[-1]
        sample = cloud_of(rows, self.cloud.n_jobs).with_ranges(x_range=self.cloud.summary.x_range)
        options = replace(objective.options, knots=None, limits=None, is_stored=False)
        objective, family = replace(objective, options=options), self.family.stages()[0]
        solve = partial(_step, objective, sample, family, replace(choice, anisotropy=False))
        try:
            found = newton.minimise(family, solve, self.start, rows, 4 * TOLERANCE, MOST_STEPS)
        except ValueError:  # a sample may lack a rare class; the whole cloud is checked later
            return self
        return replace(self, start=found.predictor)

    def finish(self, objective: Objective, choice: Choice) -> Working:
        cloud, probes, predictor = self.cloud, self.regions.probes, self.start
        if cloud.summary.points is None:
            sites = self.regions.scales[-1][0].merged()
            cells = density.size_for_cells(sites.X, choice.spacing, sites.size / 4)
            coarse = search.on_cells(choice, max(cells[0] / choice.spacing[0], 1))
            predictor = self.started(objective, coarse).start
        for family in self.family.stages():
            solve = partial(_step, objective, cloud, family, choice)
            found = newton.minimise(family, solve, predictor, probes, TOLERANCE, MOST_STEPS)
            if os.environ.get("V"): print("final", choice, found[1:])
            predictor = found.predictor
        _require_convergence(found)

        fitted = self._fitted(objective, choice, predictor)
        shift = family.shift(cloud, predictor, fitted)
        fitted = fitted._replace(within=fitted.within + shift, held_out=fitted.held_out + shift)
        misses = family.mean(fitted.held_out) - fitted.y
        error = np.sqrt(np.average(misses**2, weights=fitted.weight))
        if objective.options.needs_search:
            choice = replace(choice, cv_error=np.array([error]))
        surface = predictor(probes) - predictor.trend(probes) + shift
        working = cloud.map(Linearised(family.scoring, predictor, shift))
        return Working(
            working.with_ranges(y_range=column_ranges(surface[:, None], "y")),
            choice,
            slopes=predictor.slopes,
            dispersion=family.dispersion(fitted),
            measurement=family.measurement(fitted),
        )

    def _fitted(self, objective: Objective, choice: Choice, predictor: Predictor) -> Fitted:
        rows = self.regions.probes
        if rows.merged().size <= TOO_FEW_SITES:
            return Fitted(rows.y[:, 0], rows.counts, predictor(rows), predictor(rows))
        start = self.start if self.start.slopes is not None else Predictor(self.family.start)
        judge = self._judge(objective, self.regions.scales[0], predictor)
        held = judge.held
        return Fitted(held.y[:, 0], held.counts, predictor(held), judge.at_held(judge.fits(choice)))


def _step(
    objective: Objective,
    cloud: Cloud,
    family: Family,
    choice: Choice,
    predictor: Predictor,
    linear: Array,
) -> Predictor:
    """One pass over the cloud. ``linear`` is the predictor at some of its rows."""
    working = cloud.map(Linearised(family.newton, predictor))
    # The range sets the solver's tolerance, which working responses of little weight would swamp.
    ends = np.array([[linear.min() - family.unit], [linear.max() + family.unit]])
    working = working.with_ranges(y_range=ends - predictor.trend(cloud.summary.rows).mean())
    slopes = predictor.slopes
    if objective.covariates:
        solved = covariates.solve_with_trend(objective, working, choice, ())
        assert solved.trend is not None
        slopes = solved.trend.slopes + (0 if slopes is None else slopes)
    else:
        solved = objective.solve(working, choice, ())
    return Predictor(0.0, ((1.0, solved.solution.spline((), cloud.n_jobs)),), slopes)


def _require_convergence(found: newton.Minimum) -> None:
    if found.change <= TOLERANCE:
        return
    advice = "Use a larger smoothing or tension, or leave out covariates that decide y alone."
    if not found.change < FAILURE:
        raise np.linalg.LinAlgError(f"The fit did not converge in {found.n_steps} steps. {advice}")
    warn(f"The fit had not quite converged after {found.n_steps} steps. {advice}", RuntimeWarning)
