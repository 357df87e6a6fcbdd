"""Which data a search looks at: all sites, cell means, or windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skspline.domains.shapes import Domain
from skspline.fitting.clouds.cloud import Cloud, Reduction
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.problem import TILE_SIZE, Adaptation
from skspline.fitting.tuning import density, search_order, stand_ins
from skspline.fitting.tuning.adaptation import adapted, spacing_for_shores
from skspline.fitting.tuning.folds import PARTS, count_groups, make_folds, window_folds
from skspline.fitting.tuning.judge import HoldOut, Judge, Setting
from skspline.fitting.tuning.leave_one_out import LeaveOneOut
from skspline.fitting.tuning.search_moves import Search, Step
from skspline.fitting.tuning.wide_gaps import tension_for_gaps
from skspline.support.arrays import Array
from skspline.support.progress import progress

# Up to so many distinct sites: nothing can be validated; leave-one-out; means are not worth
# trying; the search sees them all.
TOO_FEW_SITES = 4
FEW_SITES = 640
SOME_SITES = 40_000
MOST_SITES = 150_000
# Sites that the folds of a search hold out, if there are enough.
HELD_SITES = 2500
OVERVIEW_CELLS = 6000
# Fits that a search of all sites should be able to afford on its first grid.
TRIALS = 14
# The finest cells tried on all sites, as a power of two of those that hold about two sites each.
FINEST = -1.5
# Budgets of work (see ``judge``): a search of few sites, of means, and of many by dimension.
FEW_BUDGET = 230
MEANS_BUDGET = 800
BUDGET = (1000, 2000, 3000, 10_000)
# By dimension, the work up to which the last fit takes finer cells than were tried.
LAST_FIT_WORK = (1600, 3200, 4000, 8000)
# By dimension, the most cells near data that an automatic spacing asks for: some 10 GB of work
# space. A plane is solved in sectors, and has no such limit.
MOST_CELLS = (2**26, 2**56, 2**22, 2**18)
# Anisotropy more than doubles the time of the last fit. It must lower the error by this share, and
# by the second where that fit is most of the job: in a large cloud.
ANISOTROPY_GAIN = 0.002
DEAR_ANISOTROPY_GAIN = 0.03


def choose(
    cloud: Cloud,
    options: Options,
    domain: Domain | None,
    *,
    effort: float = 1.0,
    estimate: bool = False,
) -> Choice:
    """Settle every automatic parameter; with ``estimate``, validate even if there is none."""
    if options.smoothing == 0:
        options = replace(options, tension=options.tension or 0.0, anisotropy=False)
    if not (options.needs_search or estimate):
        fixed = options.spacing, options.smoothing, options.tension, options.anisotropy
        return Choice(*fixed, None, options.adaptation or Adaptation())  # type: ignore[arg-type]
    # A convex domain changes the fit too little to matter here, and takes time.
    inlets = domain if domain is not None and not domain.convex else None
    with progress(cloud.holder.verbose, "choose parameters", None) as tick:
        setting = Setting(options, cloud.summary, inlets, cloud.n_jobs)
        choice = _Chooser(cloud, setting, tick, effort).choose()
    if options.adaptation is not None:
        choice = replace(choice, adaptation=options.adaptation)
    elif options.seeks_adaptation and len(choice.spacing) == 2:
        if (spacing := spacing_for_shores(choice, setting)) is not None:
            return choose(cloud, replace(options, spacing=spacing), domain, effort=effort)
        # A lake is told by its own rim, in the solve.
        choice = replace(choice, adaptation=choice.adaptation._replace(lakes=True))
    if choice.cv_error is None:
        return choice
    # Validation saw the mean at each site, about which a single measurement scatters.
    scatter = cloud.summary.rows.scatter()
    return replace(choice, cv_error=np.hypot(choice.cv_error, np.sqrt(scatter)))


def _all_sites(cloud: Cloud) -> Points | None:
    """The merged sites, unless they are too many."""
    if cloud.summary.points is None and cloud.summary.n_sites > 1.05 * MOST_SITES:
        return None
    return cloud.reduce(Reduction("merge repeats", Points.merged_in_groups, _merged))


def _merged(parts: Sequence[Points]) -> Points:
    return Points.joined(parts).merged_in_groups()


@dataclass
class _Chooser:
    cloud: Cloud
    setting: Setting
    tick: Callable[[], object]
    effort: float

    @property
    def options(self) -> Options:
        return self.setting.options

    @property
    def anisotropy_gain(self) -> float:
        summary = self.cloud.summary
        large = summary.points is None and summary.n_sites > MOST_SITES
        return DEAR_ANISOTROPY_GAIN if large else ANISOTROPY_GAIN

    def choose(self) -> Choice:
        cloud, summary = self.cloud, self.cloud.summary
        every = _all_sites(cloud)
        sites = every or (summary.sample or summary.rows).merged_in_groups()
        if sites.groups is not None:
            return self._from_groups(sites, complete=every is not None)
        shape = self._cell_shape(sites)
        if sites.size <= TOO_FEW_SITES:
            return self._unvalidated(sites, shape)
        count = every.size if every else summary.n_sites
        cell = None
        if count > SOME_SITES and self.options.weighting in (None, "uniform"):
            cells = min(OVERVIEW_CELLS, count / stand_ins.LEAST_POINTS_PER_CELL)
            cell = density.size_for_cells(sites.X[:: sites.size // 16_000 or 1], shape, cells / 1.4)
        if every is None:
            return self._from_stand_ins(sites, shape, cell)
        if cell is not None:
            means = stand_ins.averaging(cloud, cell).of(every)
            if choice := self._from_means(stand_ins.Digest(cell, [means], [every])):
                return choice
        return self._from_sites(every, shape)

    def _from_stand_ins(self, sample: Points, shape: Array, cell: Array | None) -> Choice:
        """For a large cloud, in one pass: from its means on ``cell``, or else from windows."""
        cloud, least, share = self.cloud, self.options.least_spacing, 1.0
        per_cell = (
            0 if cell is None else cloud.summary.n_sites / density.count_cells(sample.X, cell)
        )
        # A least spacing asks for speed, and does without the means of the whole.
        has_overview, cell = cell is not None and least is None, shape if cell is None else cell
        if least is not None and self.options.spacing is None:
            # A window must span enough of the least cells. If it does, means are not worth cutting.
            share = stand_ins.MOST_SITES_PER_CELL / max(per_cell * np.prod(least / cell), 1)
            per_cell *= share < 1
        overview, scales, windows = stand_ins.digests(cloud, sample, cell, per_cell, has_overview)
        if overview and (choice := self._from_means(overview)):
            return choice
        self._leave_the_domain()
        for digest in scales:
            if choice := self._from_means(digest):
                return choice
        if share < 1:
            windows = stand_ins.thinned_windows(cloud, sample, cell, share)
        return self._from_windows(windows, shape, cloud.summary.n_sites)

    def _from_groups(self, sites: Points, *, complete: bool) -> Choice:
        """Hold out whole groups. Cell means would mix them, and are not tried."""
        if count_groups(sites) < 2:
            raise ValueError(
                "Validation holds out whole groups, so it needs at least 2, but the rows with "
                "weight are in one. Leave out groups, or fix spacing, smoothing, tension and "
                "anisotropy."
            )
        distinct = sites.merged()
        shape = self._cell_shape(distinct)
        if distinct.size <= TOO_FEW_SITES:
            return self._unvalidated(distinct, shape)
        regions = [sites] if complete else stand_ins.windows_of_groups(self.cloud, sites, shape)
        if len(regions) > 1:
            self._leave_the_domain()
            return self._from_windows(regions, shape, self.cloud.summary.n_sites)
        distinct = regions[0].merged()
        reference = density.size_for_cells(distinct.X, shape, distinct.size / 2)
        # Each group has one offset however many sites it has, so all are held out in turn.
        judge = HoldOut(
            self.setting, make_folds(regions[0], self.cloud.summary.bounds, None, PARTS)
        )
        budget = BUDGET[len(shape) - 1] * self.effort
        return self._settled(self._search(judge, reference, distinct, budget))

    def _leave_the_domain(self) -> None:
        """From here on, trial fits cover their own windows."""
        # Tiles cost exact data some accuracy on fine grids, which one solve of a window would hide.
        tile_size = self.options.tile_size or TILE_SIZE[len(self.cloud.summary.bounds) - 1]
        plain = replace(self.options, knots=None, origin=None, tile_size=tile_size)
        self.setting = replace(self.setting, options=plain, domain=None)

    def _unvalidated(self, sites: Points, shape: Array) -> Choice:
        """Nearly interpolate, with tension enough not to overshoot."""
        options = self.options
        least = 0.0 if options.least_spacing is None else options.least_spacing
        return Choice(
            np.maximum(shape / 3, least) if options.spacing is None else options.spacing,
            1e-4 * sites.counts.min() if options.smoothing is None else options.smoothing,
            0.0 if options.tension is None else options.tension,
            bool(options.anisotropy),
        )

    def _search(self, judge: Judge, reference: Array, sites: Points, budget: float) -> Search:
        return Search(judge, self.options, reference, sites, budget, self.tick)

    def _leaves_one_out(self, sites: Points) -> bool:
        """Leaving one out needs a penalty, and no other data than the sites."""
        options = self.options
        return sites.size <= FEW_SITES and options.smoothing != 0 and options.breaklines is None

    def _judge(self, sites: Points, block: Array | None, held: int = HELD_SITES) -> Judge:
        bounds = self.cloud.summary.bounds
        if self._leaves_one_out(sites):
            return LeaveOneOut(self.setting, sites, bounds)
        count = -(-held * PARTS // sites.size)
        return HoldOut(self.setting, make_folds(sites, bounds, block, count))

    def _cell_shape(self, sites: Points) -> Array:
        """Square cells, or if that validates better, cells shaped like the bulk of the sites."""
        if self.options.spacing is not None:
            return self.options.spacing
        extent = np.ptp(self.cloud.summary.bounds, axis=1)
        square = np.full(len(extent), extent.max() or 1.0)
        sites = sites.take(slice(None, None, sites.size // 4000 or 1))
        bulk = np.ptp(np.quantile(sites.X, [0.05, 0.95], axis=0), axis=0)
        bulk = np.where(bulk > 0, bulk, extent)
        # An extent that is only rounding is no axis to stretch.
        flat = extent <= 64 * np.spacing(abs(self.cloud.summary.bounds).max(axis=1))
        bulk[flat] = bulk.max() or 1.0
        if bulk.max() < 2.5 * bulk.min():
            return square
        if sites.size <= TOO_FEW_SITES:
            return bulk
        scores, few = [], sites.size <= FEW_SITES
        judge = self._judge(sites, None, 1000)
        for shape in (square, bulk):
            reference = density.size_for_cells(sites.X, shape, sites.size / 2)
            budget = FEW_BUDGET if few else BUDGET[len(shape) - 1] / 3
            search = self._search(judge, reference, sites, budget + judge.spent)
            scores.append(search.score(search_order.first_step(search, 0.0, TRIALS)))
        return bulk if scores[1] < scores[0] - 0.01 - search.noise / 2 else square

    def _from_sites(self, sites: Points, shape: Array) -> Choice:
        ndim = len(shape)
        reference = density.size_for_cells(sites.X, shape, sites.size / 2)
        budget = BUDGET[ndim - 1] * self.effort
        judge: Judge
        if self._leaves_one_out(sites):
            search = self._search(
                self._judge(sites, None), reference, sites, FEW_BUDGET * (1 if ndim < 3 else 4)
            )
            first = search_order.first_step(search, FINEST, 9)
            # Clusters may need finer cells than one solve can have.
            if first.mean_size <= 1 or search.target is not None or ndim > 2:
                return self._from_few_sites(search, first, sites)
            judge = HoldOut(self.setting, make_folds(sites, self.cloud.summary.bounds, None, PARTS))
        else:
            judge = self._judge(sites, density.block_size(sites.X, reference))
        if isinstance(judge, HoldOut) and len(judge.folds) > 2:
            # Far-apart data need many levels on any grid, so coarser cells would save little.
            each = judge.fit_cost(Choice(reference, 1.0, 0.0))
            judge = HoldOut(self.setting, judge.folds[: max(2, int(budget / TRIALS / each))])
        return self._settled(self._search(judge, reference, sites, budget))

    def _settled(self, search: Search) -> Choice:
        allowance = LAST_FIT_WORK[len(search.reference) - 1] * self.effort
        step, limited = search_order.settle(
            search, search_order.first_step(search, 0.0, TRIALS), FINEST
        )
        step = search_order.settle_anisotropy(search, step, self.anisotropy_gain)
        final = search_order.refined(search, step, FINEST, allowance) if limited else step
        step = step._replace(tension=tension_for_gaps(search, step, self.setting))
        final = final._replace(tension=step.tension)
        return self._adapted(search, step, self._finish(search, step, final))

    def _from_few_sites(self, search: Search, first: Step, sites: Points) -> Choice:
        step, limited = search_order.settle(search, first, first.mean_size)
        # Leaving one out cannot judge anisotropy, since the pilot has seen the site.
        folds = make_folds(sites, self.cloud.summary.bounds, None, PARTS if sites.size < 200 else 4)
        check = self._search(HoldOut(self.setting, folds), search.reference, sites, np.inf)
        steered = search_order.gains_by_anisotropy(check, step, self.anisotropy_gain)
        final = search_order.refined(check, step, FINEST, 0.1 * search.budget) if limited else step
        choice = self._finish(search, step, final._replace(anisotropy=steered))
        return self._adapted(check, step._replace(anisotropy=steered), choice)

    def _adapted(self, search: Search, judged: Step, choice: Choice) -> Choice:
        judge = search.judge
        if not self.options.seeks_adaptation or self.cloud.n_outputs > 1 or choice.cv_error is None:
            return choice
        assert isinstance(judge, HoldOut)
        gain = None if search.window_weight is None else self.anisotropy_gain
        return adapted(judge, search.choice(judged), choice, gain)

    def _finish(self, search: Search, judged: Step, final: Step) -> Choice:
        if search.score(judged, np.inf) == np.inf:
            return replace(search.choice(judged), cv_error=None)
        if search.target is not None:
            final = final.resized(search.target - final.mean_size)
        return replace(search.choice(final), cv_error=search.verdicts[judged].error)

    def _from_means(self, digest: stand_ins.Digest) -> Choice | None:
        """The best fit to cell means, provided that what they average out is mere noise."""
        if min(means.size for means in digest.means) < 8 * PARTS:
            return None
        # Subcell weights would undo the means' weights; plain least squares needs neither.
        setting = replace(self.setting, options=replace(self.options, weighting="uniform"))
        regions = [means.merged() for means in digest.means]
        if len(regions) == 1:
            # The more points a mean has, the less a slightly wrong choice costs.
            summary = self.cloud.summary
            count = 2 if summary.sample is not None and summary.n_sites > 3e6 else 4
            folds = make_folds(regions[0], summary.bounds, None, count)
        else:
            folds = window_folds(regions, None, 1)
        judge, ndim = HoldOut(setting, folds), len(digest.cell)
        budget = MEANS_BUDGET * (1 if ndim < 3 else 8)
        search = self._search(judge, digest.cell, Points.joined(regions), budget)
        first = search_order.first_step(search, 1.0, 20)
        if search.score(first) == np.inf:
            return None

        def residuals(step: Step) -> stand_ins.Residuals:
            splines = [judge.fit(number, search.choice(step)) for number in range(len(folds))]
            return stand_ins.Residuals.of(digest, splines, [fold.held[0] for fold in folds])

        resolved = search.target is not None and search.target >= 1
        if not resolved and not residuals(first).are_noise(self.cloud.summary.amplitude):
            return None
        step = search_order.settle_anisotropy(
            search,
            search_order.settle(search, first, first.mean_size - 0.5)[0],
            self.anisotropy_gain,
        )
        return replace(self._finish(search, step, step), cv_error=np.sqrt(residuals(step).squares))

    def _from_windows(self, windows: list[Points], shape: Array, count: float) -> Choice:
        distinct = [window.merged() for window in windows]
        sizes = [density.size_for_cells(sites.X, shape, sites.size / 2) for sites in distinct]
        order = np.argsort([size[0] for size in sizes], kind="stable")
        middle = order[(len(order) - 1) // 2]
        reference, ndim = sizes[middle], len(shape)
        block = density.block_size(windows[middle].X, reference)
        judge = HoldOut(self.setting, window_folds(windows, block, 1))
        search = self._search(
            judge, reference, Points.joined(distinct), BUDGET[ndim - 1] * self.effort
        )
        search.window_weight = float(windows[middle].counts.sum())
        finest = max(np.ceil(2 * np.log2(count / MOST_CELLS[ndim - 1]) / ndim) / 2, -1.0)
        first = search_order.first_step(
            search, max(finest, 0.0) if search.target is None else 0.0, TRIALS
        )
        step = search_order.without_cycles(search, search_order.settle(search, first, finest)[0])
        step = search_order.settle_anisotropy(search, step, self.anisotropy_gain)
        return self._adapted(search, step, self._finish(search, step, step))
