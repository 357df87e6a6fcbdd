"""From the numbers that a survey's columns are read as to those that a fit takes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from skspline.cli.job import Job
from skspline.coordinates.series import Dimension, Series
from skspline.coordinates.times import MICROSECONDS
from skspline.fitting.clouds.batches import Table
from skspline.io.readers.survey import Survey, as_values
from skspline.model.encodings import MOST_CLASSES
from skspline.support.arrays import Array
from skspline.support.deferred import pd
from skspline.support.pile import Pile, Selection

if TYPE_CHECKING:
    import dask.dataframe as dd

# More is a column of measurements, or of times that are not those of a schedule.
MOST_STEPS = 100_000


class Levels(NamedTuple):
    """The distinct entries of a column in order, and the number of each code that it is read as."""

    dimension: Dimension
    codes: Array  # sorted
    numbers: Array

    @classmethod
    def of(cls, survey: Survey, name: str) -> Self:
        """By one pass over the files. A row counts though it may lack a value."""
        column = survey.names.index(name)
        codes, labels = survey.distinct(column, MOST_STEPS)
        if column in survey.columns.dates:
            labels = codes.astype("datetime64[us]")
        else:
            try:
                labels = labels.astype(float)
                labels = labels if (labels % 1).any() else labels.astype(np.int64)
            except (TypeError, ValueError):
                labels = labels.astype(str)
        labels, numbers = np.unique(labels, return_inverse=True)
        attrs = survey.attributes.get(name, {})
        return cls(Dimension.labelled(name, labels, attrs), codes, numbers)

    def __call__(self, codes: Array) -> Array:
        """NaN stays NaN."""
        return np.append(self.numbers, np.nan)[np.searchsorted(self.codes, codes)]


@dataclass(frozen=True)
class Conversion:
    """Dates become days, stated errors weights, and classes and steps their numbers."""

    job: Job
    levels: dict[str, Levels]

    @classmethod
    def of(cls, job: Job) -> Self:
        return cls(
            job,
            {
                name: Levels.of(job.survey, name)
                for name in [*job.by, *job.values * job.has_classes]
            },
        )

    @property
    def series(self) -> Series | None:
        job = self.job
        if not job.by:
            return None
        stated = [job.survey.attributes.get(name, {}) for name in job.values]
        series = Series(job.values, stated, [self.levels[by].dimension for by in job.by], True)
        if series.n_steps > MOST_STEPS:
            raise ValueError(f"--by gives {series.n_steps:,} maps; the limit is {MOST_STEPS:,}.")
        return series

    @property
    def classes(self) -> Array | None:
        if not self.job.has_classes:
            return None
        found = self.levels[self.job.values[0]].dimension
        if found.size > MOST_CLASSES:
            raise ValueError(
                f"{found.name!r} has {found.size:,} classes, above the limit of {MOST_CLASSES}."
            )
        return found.labels

    def __call__(self, values: Array) -> Array:
        """Of some rows, with shape (n_columns, n_rows). They are overwritten."""
        job = self.job
        columns = dict(zip(job.survey.names, values, strict=True))
        for name, levels in self.levels.items():
            columns[name][:] = levels(columns[name])
        for name in job.by[1:]:
            columns[job.by[0]][:] *= self.levels[name].dimension.size
            columns[job.by[0]][:] += columns[name]
        for axis in job.dates:
            days, rest = np.divmod(values[axis], MICROSECONDS)
            values[axis] = days + rest / MICROSECONDS
        if job.sigma:
            sigma = columns[job.sigma]
            if (sigma <= 0).any():
                raise ValueError(
                    f"--sigma needs errors above 0, and {job.sigma!r} has {np.nanmin(sigma):g}. "
                    f'Leave such rows out with --where "{job.sigma} > 0".'
                )
            sigma[:] = (columns[job.weights] if job.weights else 1) / sigma**2
        return values

    def converted(self, points: "Pile | dd.DataFrame") -> "Pile | dd.DataFrame":
        """A pile is changed in place."""
        if not isinstance(points, Pile):
            meta = dict.fromkeys(self.job.survey.names, float)
            # Every task gets a copy, so with the files the graph would grow with their square.
            light = replace(self, job=self.job._replace(survey=self.job.survey.of_files([])))
            return points.map_partitions(partial(_of_frame, light), meta=meta)
        if self.levels or self.job.sigma or self.job.dates:
            points.rewrite(self)
        return points

    def table(self, points: "Pile | dd.DataFrame | Array") -> Table[object]:
        """Of points that have been converted."""
        job, place = self.job, self.job.survey.names.index

        def select(names: str | list[str] | None) -> object:
            if names is None:
                return None
            places = place(names) if isinstance(names, str) else list(map(place, names))
            if isinstance(points, Pile):
                return Selection(points, places)
            return points[places].T if isinstance(points, np.ndarray) else points[names]

        further = [*job.covariates, *job.by[:1]]
        X, y = select([*job.coordinates, *further]), select(job.values[0])
        y = select(job.values) if job.values[1:] else y
        return Table(X, y, select(job.sigma or job.weights), select(job.groups), len(further))


def _of_frame(convert: Conversion, frame: "pd.DataFrame") -> "pd.DataFrame":
    return pd.DataFrame(convert(as_values(frame)).T, frame.index, frame.columns)
