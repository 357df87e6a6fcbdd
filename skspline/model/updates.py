"""Adding a batch of rows to a model, without the rows that it was fitted to before."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skspline.domains.shapes import Box, Domain
from skspline.fitting.clouds import shapes_of_data
from skspline.fitting.clouds.batches import cloud_of
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.first_stage import TOKEN_TENSION
from skspline.fitting.ledger import Ledger
from skspline.fitting.options import Choice, Options
from skspline.fitting.points.rows import Points
from skspline.fitting.points.summary import FEW_POINTS, spanning
from skspline.fitting.problem import Adaptation
from skspline.model.fit import fit_model
from skspline.model.model import Model
from skspline.model.settings import Settings
from skspline.support.arrays import Array
from skspline.support.deferred import shapely
from skspline.support.warn import warn

# Parameters that were chosen on fewer rows than this are mere guesses, and are chosen again.
FEWEST_TO_CHOOSE = 100


def updated(model: Model | None, cloud: Cloud, settings: Settings) -> Model:
    """The fit of the model's rows, if there is a model, and of the cloud's."""
    _require_additive(settings)
    count = cloud.n_outputs
    if not cloud.summary.size:
        raise ValueError("There is nothing to add: no rows, or every sample weight is zero.")
    if model is not None and count != model.predictor.n_outputs:
        raise ValueError(f"y has {count} output(s), but the model has {model.predictor.n_outputs}.")
    ledgers = _ledgers_of(model) if model else [None] * count
    given = settings.of_each_output(count)
    is_new = all(own is None or own.size < FEWEST_TO_CHOOSE for own in ledgers)
    if is_new and (any(own.needs_search for own in given) or any(cloud.summary.gaps)):
        model = fit_model(_with_earlier_rows(cloud, ledgers), replace(settings, uncertainty=False))

    x_range = spanning([cloud.summary.x_range, *(own.x_range for own in ledgers if own)])
    domain = settings.coordinates.domain(settings.domain, x_range.T)
    shape = domain if isinstance(domain, Domain) else None
    if shape is not None:
        cloud = shapes_of_data.require_inside(cloud, shape)
    books, options = [], []
    for output, (ledger, own) in enumerate(zip(ledgers, given, strict=True)):
        own = _settled(own, model, output, ledger)
        batch = cloud.of_outputs([output])
        assert own.spacing is not None
        choice, land = Choice(own.spacing, 1.0, 0.0), own.land(shape, x_range.T)
        problem = own.problem(choice, batch.summary, x_range.T, land)
        if ledger is None:
            ledger = Ledger.of(_no_rows(len(x_range.T)), problem.grid)
        if batch.summary.size:
            ledger = ledger.with_cloud(batch, problem, keeps_hull=domain == "hull")
        books.append(ledger)
        options.append(replace(own, origin=problem.grid.start) if ledger.is_summed else own)
    if domain == "hull":
        rows = cloud_of(Points.joined([own.rows for own in books]), 1)
        shape = shapes_of_data.convex_hull(rows.with_ranges(x_range=x_range))

    parts = [
        _solved(ledger.cloud(settings.n_jobs).with_ranges(x_range=x_range), own, shape, settings)
        for ledger, own in zip(books, options, strict=True)
    ]
    parts = [
        replace(part, footprint=ledger.footprint(), counted=None) if ledger.is_summed else part
        for part, ledger in zip(parts, books, strict=True)
    ]
    whole = Model.stacked(parts, has_gaps=False) if cloud.value_shape else parts[0]
    if parts[0].counted and all(np.array_equal(own.rows.X, books[0].rows.X) for own in books):
        whole = replace(whole, counted=parts[0].counted)
    if model is not None:
        whole = replace(whole, chosen=replace(whole.chosen, cv_error=model.chosen.cv_error))
    return replace(whole, faults=settings.options.faults, ledgers=tuple(books))


def _with_earlier_rows(cloud: Cloud, ledgers: Sequence[Ledger | None]) -> Cloud:
    """A large batch needs no few more."""
    if (points := cloud.summary.points) is None:
        return cloud
    earlier = [
        ledger.rows.changed(y=np.where(is_own, ledger.rows.y, np.nan))
        for ledger, is_own in zip(ledgers, np.eye(len(ledgers), dtype=bool), strict=True)
        if ledger is not None
    ]
    joined = cloud_of(Points.joined([points, *earlier]), cloud.n_jobs)
    return replace(joined, value_shape=cloud.value_shape) if earlier else cloud


def _solved(cloud: Cloud, options: Options, shape: Domain | None, settings: Settings) -> Model:
    uncertainty = settings.uncertainty
    if uncertainty is None and cloud.summary.size <= FEW_POINTS:
        uncertainty = True
    box = (shape or Box(cloud.summary.bounds)).bounds
    try:
        options.require_lines_near(box)
    except ValueError as error:  # later rows may yet reach them
        warn(f"{error} They are left out until the rows reach them.")
        options = _without_far_lines(options, box)
    own = replace(settings, options=options, by_output=(), insists_on_rows=False)
    return fit_model(cloud, replace(own, domain=shape, uncertainty=uncertainty))


def _without_far_lines(options: Options, box: Array) -> Options:
    faults, breaklines = (
        lines if shapely.intersects(lines, shapely.box(*box.T.ravel())) else None
        for lines in (options.faults, options.breaklines)
    )
    return replace(options, faults=faults, breaklines=breaklines)


def _no_rows(ndim: int) -> Points:
    return Points.of(np.empty((0, ndim)), np.empty((0, 1)))


def _ledgers_of(model: Model) -> list[Ledger]:
    """Those that it has, or else of the rows that a small `fit` keeps for its errors."""
    if model.ledgers:
        return list(model.ledgers)
    parts = model.uncertainty.parts
    ledgers = [
        Ledger.of(part.sites.changed(y=column[:, None]), part.problem.grid)
        for part in parts
        if part.cells is None
        for column in part.sites.y.T
    ]
    # A file has the sites without their values, and other fits have changed weights or values.
    ranges = [ledger.y_range for ledger in ledgers]
    is_whole = len(ledgers) == model.surface.spline.n_outputs and (
        np.any(ranges) or not np.any(np.asarray(model.surface.value_range))
    )
    is_plain = model.response.link is None and not (model.response.is_quantile or model.offsets)
    if not (is_whole and is_plain) or model.chosen.outlier_threshold is not None:
        raise ValueError(
            "partial_fit cannot add to this model, which has not kept its sums. After fit it can "
            f"only if that was least squares on at most {FEW_POINTS:,} rows with uncertainty, and "
            "was not saved since. Give the first batch to partial_fit too."
        )
    return ledgers


def _settled(options: Options, model: Model | None, output: int, ledger: Ledger | None) -> Options:
    """What is automatic stays as it was first chosen, and summed cells stay where they are."""
    if model is not None:
        chosen = model.chosen

        def earlier(values: Array | float) -> float:
            return float(np.ravel(values)[output if np.ndim(values) else 0])

        spacing = chosen.spacing if chosen.spacing.ndim == 1 else chosen.spacing[output]
        # The token lets the surface be tamed, as it would be after a search.
        tension = earlier(chosen.tension) or TOKEN_TENSION
        is_steered = options.anisotropy
        if options.seeks_adaptation:
            rows = np.array(Adaptation()) if chosen.adaptation is None else chosen.adaptation
            options = options.adapted_as(rows if rows.ndim == 1 else rows[output])
        options = replace(
            options,
            spacing=spacing if options.spacing is None else options.spacing,
            smoothing=options.smoothing or earlier(chosen.smoothing),
            tension=tension if options.tension is None else options.tension,
            anisotropy=bool(earlier(chosen.anisotropy)) if is_steered is None else is_steered,
        )
    if model is None or ledger is None or not ledger.is_summed:
        return options
    grid = ledger.grid
    shift = np.zeros(1) if options.origin is None else (options.origin - grid.start) / grid.step
    changes = {
        "spacing": not np.allclose(np.asarray(options.spacing), grid.step, 1e-9, 0),
        "degree": options.degree != grid.degree,
        "origin": not np.allclose(shift, np.rint(shift), 0, 1e-6),
        "faults": options.faults != model.faults,
    }
    if changed := [name for name, is_changed in changes.items() if is_changed]:
        raise ValueError(
            f"{changed[0]} has changed since the last partial_fit, whose rows are summed on its "
            "cells. Set it back, or start again with a clone."
        )
    return replace(options, spacing=grid.step, origin=grid.start)


def _require_additive(settings: Settings) -> None:
    """Refuse what needs every row again whenever one is added."""
    options, labels = settings.options, settings.labels
    has_lakes = options.breaklines is not None and options.breaklines.area > 0
    is_unsmoothed = any(own.smoothing == 0 for own in (options, *settings.by_output))
    refused = {
        f"loss={options.loss!r}": options.loss != "squared",
        "offsets": options.offsets,
        "period": options.period is not None,
        "covariates": labels.covariates is not None,
        "a series of steps": labels.series is not None,
        "a geographic crs": settings.coordinates.globe is not None,
        "knots": options.knots is not None,
        "domain='data'": isinstance(settings.domain, str) and settings.domain == "data",
        f"weighting={options.weighting!r}": options.weighting not in (None, "uniform"),
        "smoothing=0": is_unsmoothed,
        "lakes among the breaklines": has_lakes,
        "store": settings.store is not None,
    }
    if names := [name for name, is_asked in refused.items() if is_asked]:
        raise ValueError(
            f"partial_fit does not take {' or '.join(names)}: it keeps only sums of least squares "
            "on even cells. Use fit, which reads Dask collections of any size."
        )
