"""From a cloud of points to a model: the one path of every fit to points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skspline.coordinates.globe.graticule import Graticule
from skspline.domains.shapes import Domain
from skspline.fitting.clouds.batches import Table
from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.first_stage import fit_cloud
from skspline.fitting.options import Options
from skspline.model import direct
from skspline.model.encodings import fit_classes, fit_directions
from skspline.model.grids.counts import Rows, Sites
from skspline.model.holding import open_cloud
from skspline.model.model import Model
from skspline.model.second_stage import second_stage
from skspline.model.series import fit_series
from skspline.model.settings import Settings
from skspline.model.sheet import Sheet


def fit_table(table: Table[Any], settings: Settings) -> Model:
    """Fit arrays, Dask collections or selections of a pile, and note where the rows are."""
    with open_cloud(table, settings) as cloud:
        model = fit_model(cloud, settings)
    return model if model.counted else replace(model, counted=Rows.of(table))


def fit_model(cloud: Cloud, settings: Settings) -> Model:
    """Fit a cloud whose rows are in the numbers of ``settings.coordinates``."""
    if not cloud.summary.size and not any(cloud.summary.gaps):
        raise ValueError("There is nothing to fit: no rows, or every sample weight is zero.")
    if settings.labels.classes is not None:
        return fit_classes(cloud, settings, _of_numbers)
    if settings.options.period is not None:
        return fit_directions(cloud, settings, _of_numbers)
    return _of_numbers(cloud, settings)


def _of_numbers(cloud: Cloud, settings: Settings) -> Model:
    summary, series = cloud.summary, settings.labels.series
    options = settings.of_each_output(series.n_outputs if series else cloud.n_outputs)
    if not series and (lacking := np.flatnonzero(summary.y_range[0] > summary.y_range[1])).size:
        raise ValueError(f"Input y contains NaN in all the rows of output {lacking[0]}.")
    domain = settings.coordinates.domain(settings.domain, summary.bounds)
    if (lines := settings.options.breaklines) is not None and lines.area:
        from skspline.fitting.lakes import flattened

        cloud, lines = flattened(cloud, lines, settings.coordinates.globe)
        options = [replace(own, breaklines=lines) for own in options]
    if (globe := settings.coordinates.globe) is None:
        model = _in_plane(cloud, options, domain, settings)
    else:
        model = _on_globe(cloud, options, domain, settings, globe)
    counted = summary.points and Sites.of(summary.points, series)
    if model.response.link is not None and options[0].limits is not None:
        limits = np.hstack([np.asarray(own.limits) for own in options])
        model = replace(model, response=replace(model.response, limits=limits))
    return replace(model, faults=settings.options.faults, counted=counted)


def _in_plane(
    cloud: Cloud, options: Sequence[Options], domain: Domain | str | None, settings: Settings
) -> Model:
    """Fit in the spline's own coordinates: the model's, or those of a sheet of charts."""
    if (model := direct.of_cloud(cloud, settings)) is not None:
        return model
    if settings.labels.series is not None:
        return fit_series(cloud, options, domain, settings, _of_outputs)
    return _of_outputs(cloud, options, domain, settings)


def _of_outputs(
    cloud: Cloud, options: Sequence[Options], domain: Domain | str | None, settings: Settings
) -> Model:
    stages = fit_cloud(cloud, options, domain, settings.uncertainty, settings.covariate_names)
    models = [second_stage(stage, settings) for stage in stages]
    return models[0] if len(models) == 1 else Model.stacked(models, any(cloud.summary.gaps))


def _on_globe(
    cloud: Cloud,
    options: Sequence[Options],
    domain: Domain | str | None,
    settings: Settings,
    globe: Graticule,
) -> Model:
    sheet = Sheet.of(cloud, globe, domain, settings.options)
    if settings.uncertainty is None and cloud.summary.points:
        # The charts' copies of the rows do not count against the limit.
        cloud, settings = replace(cloud, sampled=True), replace(settings, uncertainty=True)
    model = _in_plane(sheet.drawn(cloud), sheet.options(options), sheet.shape, settings)
    if model.trend is not None:
        covariances = model.trend.covariances * sheet.overcount(cloud.summary.rows.X)
        model = replace(model, trend=replace(model.trend, covariances=covariances))
    return sheet.read(model)
