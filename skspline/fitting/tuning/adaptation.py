"""Whether the penalty should vary from place to place: each part is tried on the search's folds."""

from dataclasses import replace

import numpy as np

from skspline.fitting.adaptive.lakes import LEAST_RIM, Lakes, has_room_for_lakes
from skspline.fitting.adaptive.stiffness import local_bending
from skspline.fitting.options import Choice
from skspline.fitting.solver.levels import Pyramid
from skspline.fitting.sums.merging import merge
from skspline.fitting.tuning import density
from skspline.fitting.tuning.judge import HoldOut, Setting, Verdict
from skspline.support.arrays import Array

# A step is at least so many times the median error, and this share of the values' half-range.
STEP_ERRORS, STEP_SHARE = 35, 1e-3
# A fit that does not ring is a little less steep at the wall, where most of the squared error lies.
# So it may lose this much of the score, and half as much in the bulk of the errors. A wave that is
# taken for steps loses far more.
RINGING_WORTH = 0.2
# Stiffness is worth a trial if this share of the ground bends less than a tenth as much as usual.
# It must gain the second figure, or the third in the bulk of the errors at a loss below the last.
LEAST_CALM, STIFFNESS_GAIN, BULK_GAIN, BULK_WORTH = 0.4, 0.005, 0.04, 0.05
# Along the longer side: the most cells for the sake of a shore, in a tenth of a second.
SHORE_CELLS = 128


def adapted(judge: HoldOut, judged: Choice, final: Choice, gain: float | None) -> Choice:
    """The ``final`` choice with what validation supports on the cells that were ``judged``.

    If the folds are windows into a large cloud, a further solve must earn a ``gain``.
    """
    verdict = first = judge.verdict(judged)
    if not np.isfinite(verdict.score):
        return final

    def tried(**parts: float) -> tuple[Choice, Verdict]:
        choice = replace(judged, adaptation=judged.adaptation._replace(**parts))  # type: ignore[arg-type]
        return choice, judge.verdict(choice)

    if usual := _usual_bending(judge, judged):
        choice, found = tried(usual_bending=usual)
        gained, in_bulk = verdict.score - found.score, verdict.bulk - found.bulk
        # Where errors are wild, the score alone gains by chance.
        is_better = gained > max(STIFFNESS_GAIN, gain or 0) and in_bulk > 0
        if is_better or (gained > -BULK_WORTH and in_bulk > BULK_GAIN):
            judged, verdict = choice, found

    # In a volume, the windows that find steps would be as large as the tiles.
    if len(judged.spacing) <= 2:
        amplitude = float(judge.setting.summary.amplitude[0])
        choice, found = tried(least_step=max(STEP_ERRORS * verdict.median, STEP_SHARE * amplitude))
        lost = max(found.score - verdict.score, 2 * (found.bulk - verdict.bulk))
        # A window may hold no step where the cloud has some.
        if lost < RINGING_WORTH and (found.score != verdict.score or gain is not None):
            judged, verdict = choice, found

    error = final.cv_error
    if error is not None and first.error is not None and verdict.error is not None:
        error = error * np.divide(verdict.error, first.error, np.ones(1), where=first.error > 0)
    ratio = float(np.exp(np.log(final.spacing / judged.spacing).mean()))
    return replace(final, cv_error=error, adaptation=judged.on_cells(ratio).adaptation)


def spacing_for_shores(choice: Choice, setting: Setting) -> Array | None:
    """Finer cells, if those show a lake. Validation at the points does not ask for them."""
    summary, options = setting.summary, setting.options
    across = (np.ptp(summary.bounds, axis=1) / choice.spacing).max()
    if options.spacing is not None or across > SHORE_CELLS / 2:
        return None
    sites = (summary.sample or summary.rows).merged()
    sites = sites.changed(weight=sites.counts / summary.sample_share)
    reference = density.size_for_cells(sites.X, choice.spacing, sites.size / 2)
    ratio = max(2 ** np.floor(np.log2(reference[0] / choice.spacing[0])), across / SHORE_CELLS)
    if options.least_spacing is not None:
        ratio = max(ratio, (options.least_spacing / choice.spacing).max())
    if ratio >= 1 or sites.size < 10 * LEAST_RIM:
        return None
    finer = choice.on_cells(float(ratio))
    problem = setting.problem(finer, summary.bounds)
    pyramid = Pyramid.of(problem, merge([problem.evidence([sites])]))
    if not has_room_for_lakes(~pyramid.plan.occupancy.window((0, 0), problem.grid.cells)):
        return None
    fit = pyramid.plan.solve(problem, pyramid.workers(problem))
    return finer.spacing if any(Lakes.of_each_output(fit, pyramid.plan.occupancy)) else None


def _usual_bending(judge: HoldOut, choice: Choice) -> float:
    """0 if the ground is much the same everywhere."""
    pilot = judge.pilot(0, choice)
    bending, near = local_bending(pilot, pilot.occupancy, 1)
    usual = float(near @ bending / max(near.sum(), 1e-9))
    return usual if near @ (bending < usual / 10) > LEAST_CALM * near.sum() else 0.0
