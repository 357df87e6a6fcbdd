"""A loss that is settled by a search on deviance, and then minimised by Newton's method."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skspline.fitting import covariates
from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.likelihood import newton
from skspline.fitting.likelihood.family import Family, Fitted, Linearisation
from skspline.fitting.likelihood.judge import Deviance
from skspline.fitting.likelihood.newton import Linearised
from skspline.fitting.likelihood.regions import Regions
from skspline.fitting.likelihood.search import DevianceSearch, cell_shape
from skspline.fitting.objective import Iteration, Loss, Objective, Working
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import Summary
from skspline.fitting.predictor import Predictor
from skspline.fitting.tuning import density, stand_ins
from skspline.fitting.tuning.choose import TOO_FEW_SITES
from skspline.fitting.tuning.judge import Setting
from skspline.support.arrays import Array
from skspline.support.progress import progress
from skspline.support.warn import warn

# In the family's unit. After a step this small comes one more, and what that leaves is far smaller.
TOLERANCE = 0.05
# Where every detail rests on many points, each step about squares the error.
NEAR_TOLERANCE = 0.15
# For a minimum that is only the start of another descent.
ROUGH_TOLERANCE = 0.3
MOST_STEPS = 40
# Cells across a window, for a first fit where windows show no detail.
PILOT_CELLS = 2
# Cell means that then stand for the cloud, and the most of them in a window.
MEANS, MOST_WINDOW_MEANS = 5000, 256
# Times a site's weight. A sample that was nearly interpolated would be a poor start.
LEAST_START_SMOOTHING = 0.1
# Held-out sites that settle the dispersion and the shift.
ASSESSED_SITES = 4000
# A step that stays above this is no result at all.
FAILURE = 1.0


class Likelihood(Loss):
    """A loss of the value and a linear predictor, which holds the spline and any covariates."""

    fits_covariates = True

    @abstractmethod
    def family(self, objective: Objective, cloud: Cloud, regions: Regions) -> Family:
        """The loss scaled to the data. It must not depend on the parameters that are searched."""

    def admitted(self, options: Options, summary: Summary) -> Options:
        name = f"loss={options.loss!r}"
        if options.smoothing == 0 or options.weighting not in (None, "uniform"):
            raise ValueError(
                f"{name} weighs the points itself, and needs a penalty. It cannot be used with "
                "smoothing=0, or with weighting='subcell' or 'thinned'."
            )
        if options.adaptive:
            raise ValueError(f"adaptive=True cannot be used with {name}, which has one penalty.")
        options = replace(options, adaptive=False)
        if self.link is None:
            return options
        for other, is_used in (
            ("breaklines", options.breaklines is not None),
            ("offsets", options.offsets),
        ):
            if is_used:
                raise ValueError(f"{other} cannot be used with {name}, which has a link.")
        if options.limits is None:
            return options
        limits = self.link.linear(options.limits)
        if not (limits[0] < limits[1]).all():
            raise ValueError(f"bounds {options.limits.ravel().tolist()} leave no mean for {name}.")
        return replace(options, limits=limits if np.isfinite(limits).any() else None)

    def settle(self, objective: Objective, cloud: Cloud) -> Working:
        regions = Regions.of(cloud)
        family = self.family(objective, cloud, regions)
        descent = _Descent(family, cloud, regions, Predictor(family.start))
        stiff, options = descent.stiff_choice(), objective.options
        if objective.covariates:
            descent = descent.started(objective, stiff)
        fixed = {name: vars(options)[name] for name in ("spacing", "smoothing", "tension")}
        fixed = {name: value for name, value in fixed.items() if value is not None}
        if len(fixed) == 3 or regions.n_sites <= TOO_FEW_SITES:
            choice = replace(stiff, **fixed, anisotropy=bool(options.anisotropy))
            return Working(cloud, choice, iteration=descent)
        return descent.searched(objective)


@dataclass(frozen=True)
class _Descent(Iteration):
    """Newton's method on a cloud, from a start that each phase improves."""

    family: Family
    cloud: Cloud
    regions: Regions
    start: Predictor
    is_near: bool = False  # whether the start was fitted to the whole cloud

    def _judge(self, objective: Objective, windows: list[Points], start: Predictor) -> Deviance:
        options, land = objective.options, objective.land
        if len(windows) > 1:
            options, land = replace(options, knots=None, origin=None), None
        # A convex domain changes the fit too little to matter here, and takes time.
        inlets = land if land is not None and not land.convex else None
        setting = Setting(options, self.cloud.summary, inlets, self.cloud.n_jobs)
        return Deviance(setting, self.family.stages()[0], windows, start)

    def stiff_choice(self) -> Choice:
        """For a first fit, and for sites too few to validate on."""
        sites = self.regions.sample.merged()
        extent = np.ptp(self.cloud.summary.bounds, axis=1)
        shape = np.where(extent > 0, extent, extent.max() or 1.0)
        spacing = density.size_for_cells(sites.X, shape, np.sqrt(sites.size))
        return Choice(spacing, float(np.median(sites.counts)), 1.0)

    def searched(self, objective: Objective) -> Working:
        regions, shape = self.regions, objective.options.spacing
        with progress(self.cloud.holder.verbose, "choose parameters", None) as tick:

            def searching(windows: list[Points], shape: Array) -> DevianceSearch:
                judge = self._judge(objective, windows, self.start)
                return DevianceSearch.of(judge, Points.joined(windows).merged(), shape, tick)

            if shape is None:
                shape = cell_shape(regions.sample.merged(), partial(searching, [regions.sample]))
            search = searching(regions.windows, shape)
            if search.judge.is_whole or search.sees_detail():
                return Working(self.cloud, search.settle(), iteration=self)
        return self._searched_as_squares(objective, search)

    def _searched_as_squares(self, objective: Objective, search: DevianceSearch) -> Working:
        """Where every detail rests on many points, none of them moves the fit.

        Near its minimum the deviance is then a sum of squares, which the usual search can judge
        on the means of the whole cloud.
        """
        cloud, family = self.cloud, self.family.stages()[0]
        first = search.choice(search.usual(np.log2(search.width / PILOT_CELLS)))
        solve = partial(_step, objective, cloud, family, first)
        start, probes = self.started(objective, first).start, self.regions.probes
        pilot = newton.minimise(family, solve, start, probes, ROUGH_TOLERANCE, MOST_STEPS).predictor
        options = replace(objective.options, anisotropy=bool(objective.options.anisotropy))
        rows = self.regions.sample
        squares = self._working(family.for_search(rows.y[:, 0], rows.counts, pilot(rows)), pilot)
        if rows.groups is None:  # means would mix them
            # Skewed residuals would fail the usual search's own test for noise.
            count = self.regions.n_sites / search.sites.size * len(self.regions.windows)
            per_window = min(MEANS / count, MOST_WINDOW_MEANS)
            across = max(per_window ** (1 / len(first.spacing)), PILOT_CELLS)
            means = squares.reduce(
                stand_ins.averaging(squares, first.spacing * PILOT_CELLS / across)
            )
            squares = cloud_of(means, cloud.n_jobs).with_ranges(x_range=cloud.summary.x_range)
        choice = replace(objective, options=options).choose(squares)
        choice = search.suited(choice, cloud.summary.bounds)
        return Working(cloud, choice, iteration=replace(self, start=pilot, is_near=True))

    def started(self, objective: Objective, choice: Choice) -> "_Descent":
        """From the minimum for the sample, on cells that suit it."""
        rows, sites = self.regions.sample, self.regions.sample.merged()
        cells = density.size_for_cells(sites.X, choice.spacing, sites.size / 4)
        choice = choice.on_cells(max(cells[0] / choice.spacing[0], 1))
        least = LEAST_START_SMOOTHING * float(np.median(sites.counts)) / (1 + choice.tension)
        choice = replace(choice, smoothing=max(choice.smoothing, least), anisotropy=False)
        sample = cloud_of(rows, self.cloud.n_jobs).with_ranges(x_range=self.cloud.summary.x_range)
        options = replace(objective.options, knots=None, limits=None, is_stored=False)
        objective, family = replace(objective, options=options), self.family.stages()[0]
        solve = partial(_step, objective, sample, family, choice)
        try:
            found = newton.minimise(family, solve, self.start, rows, ROUGH_TOLERANCE, MOST_STEPS)
        except ValueError:  # a sample may lack a rare class; the whole cloud is checked later
            return self
        return replace(self, start=found.predictor)

    def _working(self, how: Linearisation, predictor: Predictor, shift: float = 0.0) -> Cloud:
        """With the range of the spline, which responses of little weight would swamp."""
        probes = self.regions.probes
        surface = predictor(probes) - predictor.trend(probes) + shift
        margin = self.family.unit / 4
        ends = np.array([[surface.min() - margin], [surface.max() + margin]])
        working = self.cloud.map(Linearised(how, predictor, shift))
        return working.with_ranges(y_range=ends)

    def finish(self, objective: Objective, choice: Choice) -> Working:
        cloud, probes, predictor = self.cloud, self.regions.probes, self.start
        if len(self.regions.windows) > 1 and not self.is_near:
            predictor = self.started(objective, choice).start
        stages = self.family.stages()
        last = NEAR_TOLERANCE if self.is_near and len(stages) == 1 else TOLERANCE
        for family in stages:
            tolerance = last if family is stages[-1] else ROUGH_TOLERANCE
            solve = partial(_step, objective, cloud, family, choice)
            found = newton.minimise(family, solve, predictor, probes, tolerance, MOST_STEPS)
            predictor = found.predictor
        clearance = self.family.clearance(cloud)
        if clearance is None:
            _require_convergence(found, last)
        elif found.change > FAILURE:  # it is an envelope all the same
            warn(
                "The envelope had not settled, and may lie further from the points than it need. "
                "Single points far beyond the others do that: remove any blunders.",
                RuntimeWarning,
            )

        fitted = self._fitted(objective, choice, predictor)
        shift = self.family.shift(cloud, predictor, fitted)
        fitted = fitted._replace(within=fitted.within + shift, held_out=fitted.held_out + shift)
        if objective.options.needs_search:
            squares = (family.mean(fitted.held_out) - fitted.y) ** 2
            error = np.sqrt(np.average(squares, weights=fitted.weight))
            choice = replace(choice, cv_error=np.array([error]))
        working = self._working(family.scoring, predictor, shift)
        values = cloud.summary.y_range - predictor.trend(probes).mean()
        return Working(
            working,
            choice,
            slopes=predictor.slopes,
            positions=cloud,
            dispersion=stages[0].dispersion(fitted),
            measurement=family.measurement(fitted),
            corridor=family.corridor(working.summary.y_range, values),
            clearance=clearance,
        )

    def _fitted(self, objective: Objective, choice: Choice, predictor: Predictor) -> Fitted:
        # Among very many points, to hold one out changes nothing.
        if self.is_near or self.regions.n_sites <= TOO_FEW_SITES:
            rows = self.regions.sample
            return Fitted(rows.y[:, 0], rows.counts, predictor(rows), predictor(rows))
        judge = self._judge(objective, self.regions.windows, predictor)
        judge.use_folds(judge.folds_for(ASSESSED_SITES))
        rows = judge.held
        return Fitted(rows.y[:, 0], rows.counts, predictor(rows), judge.at_held(judge.fits(choice)))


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
    found = covariates.predictor_of(objective, working, choice)
    if found.slopes is None or predictor.slopes is None:
        return found
    return replace(found, slopes=predictor.slopes + found.slopes)


def _require_convergence(found: newton.Minimum, tolerance: float) -> None:
    if found.change <= tolerance:
        return
    advice = "Use a larger smoothing or tension, or leave out covariates that decide y alone."
    if not found.change < FAILURE:
        raise np.linalg.LinAlgError(f"The fit did not converge in {found.n_steps} steps. {advice}")
    warn(f"The fit had not quite converged after {found.n_steps} steps. {advice}", RuntimeWarning)
