"""What ``skspline grid`` is to fit, and where it keeps the points meanwhile."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.cli import covariates
from skspline.cli.inputs import columns_to_fit, crs_of_points, east_and_north, open_inputs
from skspline.cli.kinds import check_kind_of_values
from skspline.io.readers.las import LasSource
from skspline.io.readers.source import Gridded, Source
from skspline.io.readers.survey import Survey
from skspline.io.readers.where import column_names
from skspline.support.limits import memory_limit
from skspline.support.scratch import scratch_room

# More points than this go to a temporary file, which takes no longer to write than fresh memory.
HELD_BYTES = 2**24
# Points take up to so many times their size in a compressed file.
MOST_COMPRESSION = 16


class Job(NamedTuple):
    """The columns to fit, by their names in the survey, and the CRS of the coordinates."""

    survey: Survey
    coordinates: list[str]
    values: list[str]
    weights: str | None
    sigma: str | None
    by: list[str]  # the columns that tell the steps of a series apart
    groups: str | None
    covariates: dict[str, Gridded | float]
    crs: Any

    @classmethod
    def of(cls, args: argparse.Namespace) -> Self:
        check_kind_of_values(args)
        grids = covariates.parse(args)
        numbers = [*grids, *filter(None, [args.weights, args.sigma])]
        groups, by = [args.groups] if args.groups else [], args.by or []
        values = [args.classify] if args.classify else args.values
        sources = open_inputs(args, [*(args.columns or ()), *(values or ()), *numbers, *by])
        first, tested = sources[0], column_names(args.where) if args.where else []
        values = values or (None if args.columns or not by else first.main_values())
        coordinates, values = columns_to_fit(
            first, args.columns, values, numbers, by + groups, tested
        )
        wanted = [*coordinates, *values, *numbers, *by]
        by = by + first.dimensions_of_steps(list(map(first.find_label, wanted)))
        ndim, end = len(coordinates), len(coordinates) + len(values)
        wanted, steps = [*coordinates, *values, *numbers, *by, *groups], end + len(numbers)
        is_dated = [first.find_label(name) in first.dates for name in by] + [False] * len(groups)
        labels = [place for place, own in enumerate(is_dated, steps) if not own]
        labels += [ndim] * bool(args.classify)
        survey = Survey.of(sources, wanted, "drop", args.nodata, ndim, range(ndim, end), labels)
        names = survey.names
        return cls(
            survey.selecting(args.where),
            names[:ndim],
            names[ndim:end],
            names[end + len(grids)] if args.weights else None,
            names[steps - 1] if args.sigma else None,
            names[steps : steps + len(by)],
            names[-1] if args.groups else None,
            dict(zip(names[end:], grids.values(), strict=False)),
            crs_of_points(args.crs, survey, ndim),
        )

    @property
    def has_classes(self) -> bool:
        """Whether the value is a label."""
        return len(self.coordinates) in self.survey.labels

    @property
    def dates(self) -> list[int]:
        """The coordinates that hold dates."""
        return [axis for axis in self.survey.columns.dates if axis < len(self.coordinates)]

    def position(self) -> tuple[int, int] | None:
        return east_and_north(self.survey, len(self.coordinates))

    @property
    def on_globe(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def point_bytes(self) -> int:
        """The most that the points can take, once they are read."""

        def most(source: Source) -> int:
            rows = source.count if isinstance(source, LasSource) else source.n_rows
            return (
                8 * len(self.survey.names) * rows or MOST_COMPRESSION * source.path.stat().st_size
            )

        return sum(map(most, self.survey.sources))

    def room(self, store: Path | None) -> float | None:
        """The bytes of points that stay in memory; None if Dask must read them for each pass."""
        # The points as read, and sorted; half as much is left for others.
        if store is not None or 3 * self.point_bytes < scratch_room():
            return HELD_BYTES
        return None if self.point_bytes > memory_limit() / 4 else np.inf
