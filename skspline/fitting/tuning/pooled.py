"""One choice of parameters for all the steps of a series, from the searches of a few."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skspline.domains.shapes import Domain
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import Summary
from skspline.fitting.tuning.judge import Setting
from skspline.fitting.tuning.leave_one_out import LeaveOneOut
from skspline.support.arrays import Array

# Tensions that are tried, in units of the mean distance between sites.
TENSIONS = (0.0, 0.25, 2.0, 16.0)
# Smoothings that are tried at each, as powers of two about the middle step's.
OCTAVES = np.arange(-10, 11)


def middle_choice(choices: Sequence[Choice], site_spacing: Array, *, is_finest: bool) -> Choice:
    """The choice of median stiffness, on cells of median size or on the finest.

    ``site_spacing`` is the distance between neighbouring sites, where stiffness is compared.
    """
    by_size = sorted(choices, key=lambda own: own.spacing.prod())
    spacing = by_size[0 if is_finest else (len(choices) - 1) // 2].spacing
    on_sites = [_on_cells(own, site_spacing) for own in choices]
    order = np.argsort([own.smoothing * (1 + own.tension / 2) for own in on_sites], kind="stable")
    middle = _on_cells(choices[order[len(order) // 2]], spacing)
    errors = [own.cv_error**2 for own in choices if own.cv_error is not None]
    return replace(
        middle,
        anisotropy=2 * sum(own.anisotropy for own in choices) > len(choices),
        cv_error=np.sqrt(np.mean(errors, axis=0)) if errors else None,
    )


def _on_cells(choice: Choice, spacing: Array) -> Choice:
    """About the same surface on cells that may have another shape."""
    ratio = float(np.prod(spacing / choice.spacing) ** (1 / len(spacing)))
    return replace(choice.on_cells(ratio), spacing=spacing)


def best_for_all(
    start: Choice,
    steps: Sequence[Points],
    options: Options,
    bounds: Array,
    domain: Domain | None,
    site_spacing: Array,
) -> Choice:
    """The penalty with the least leave-one-out error over some steps, each counting alike."""
    plain = Options(degree=options.degree)
    judges = [
        LeaveOneOut(Setting(plain, Summary.of(rows), domain, 1), rows.merged(), bounds)
        for rows in steps
    ]
    if any(judge.cost(start) == np.inf for judge in judges):
        return start
    in_cells = _on_cells(Choice(site_spacing, 1.0, 1.0), start.spacing).tension
    tensions = [in_cells * own for own in TENSIONS] if options.tension is None else [start.tension]
    factors = 2.0**OCTAVES if options.smoothing is None else [1.0]
    trials = [
        replace(start, smoothing=float(start.smoothing * factor), tension=tension)
        for tension in tensions
        for factor in factors
    ]
    verdicts = [[judge.verdict(trial) for judge in judges] for trial in trials]
    scores = [np.mean([own.score for own in row]) for row in verdicts]
    if not np.isfinite(scores[best := int(np.argmin(scores))]):
        return start
    squares = [own.error**2 for own in verdicts[best] if own.error is not None]
    return replace(trials[best], cv_error=np.sqrt(np.mean(squares, axis=0)))
