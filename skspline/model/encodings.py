"""Values that are no numbers on a line, directions and classes, as columns that are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skspline.fitting.clouds.cloud import Cloud
from skspline.fitting.points.rows import Points
from skspline.model.grids.counts import Sites
from skspline.model.model import Model
from skspline.model.response import Response
from skspline.model.settings import Settings
from skspline.splines.links import Angle, Odds, Shares
from skspline.support.arrays import Array

# Each class is a fit of its own, and a column of every batch.
MOST_CLASSES = 256

Fit = Callable[[Cloud, Settings], Model]


def _encoded(cloud: Cloud, encode: Callable[[Array], Array], shape: tuple[int, ...]) -> Cloud:
    return replace(cloud.map(partial(_with_values, encode)).surveyed(), value_shape=shape)


def _with_values(encode: Callable[[Array], Array], points: Points) -> Points:
    return points.changed(y=encode(points.y))


def fit_directions(cloud: Cloud, settings: Settings, fit: Fit) -> Model:
    """As the cosine and the sine, which no seam disturbs and which may turn about a point."""
    period, labels, series = settings.options.period, settings.labels, settings.labels.series
    assert period is not None
    link = Angle(period, is_single=not (cloud.value_shape or series))
    count = series.n_outputs if series else cloud.n_outputs
    twice = series and series._replace(names=2 * series.names, attrs=2 * series.attrs)
    rows = settings.by_output * (2 if len(settings.by_output) == count else 1)
    settings = replace(settings, labels=labels._replace(series=twice), by_output=rows)
    model = fit(_encoded(cloud, link.components, (2 * cloud.n_outputs,)), settings)

    chosen, footprint = model.chosen, model.footprint
    if chosen.cv_error is not None:
        # A small angle is as long as its chord.
        error = np.hypot(*np.split(chosen.cv_error, 2)) * period / (2 * np.pi)
        chosen = replace(chosen, cv_error=error)
    footprint = footprint[:count] if isinstance(footprint, list) else footprint
    counted = cloud.summary.points and Sites.of(cloud.summary.points, series)
    model = replace(model, counted=counted)
    return replace(
        model, labels=labels, chosen=chosen, footprint=footprint, response=Response(link)
    )


def fit_classes(cloud: Cloud, settings: Settings, fit: Fit) -> Model:
    """The values are the numbers of classes. Each is fitted against the rest; of two, only one."""
    assert settings.labels.classes is not None
    count, (least, greatest) = len(settings.labels.classes), cloud.summary.y_range[:, 0]
    if least == greatest:
        raise ValueError(
            "A classifier needs at least 2 classes, but the rows with weight hold only one class: "
            f"{settings.labels.classes.tolist()[int(least)]!r}."
        )
    numbers, shape = (np.ones(1), ()) if count == 2 else (np.arange(count), (count,))
    model = fit(_encoded(cloud, partial(_is_among, numbers), shape), settings)
    footprint = model.footprint[0] if isinstance(model.footprint, list) else model.footprint
    return replace(model, footprint=footprint, response=Response(Shares() if shape else Odds()))


def _is_among(numbers: Array, y: Array) -> Array:
    return (y == numbers).astype(float)
