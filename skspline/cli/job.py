"""What ``skspline grid`` is to fit, and where it keeps the points meanwhile."""

import argparse
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.cli import covariates
from skspline.cli.inputs import columns_to_fit, crs_of_points, east_and_north, open_inputs
from skspline.io.readers.source import Gridded
from skspline.io.readers.survey import Survey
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
    groups: str | None
    covariates: dict[str, Gridded | float]
    crs: Any

    @classmethod
    def of(cls, args: argparse.Namespace) -> Self:
        if args.std and args.uncertainty is False:
            raise ValueError("--std needs the errors that --no-uncertainty leaves out.")
        grids = covariates.parse(args)
        numbers = [*grids, *([args.weights] if args.weights else [])]
        labels = [args.groups] if args.groups else []
        sources = open_inputs(args, [*(args.columns or ()), *(args.values or ()), *numbers])
        coordinates, values = columns_to_fit(sources[0], args.columns, args.values, numbers, labels)
        ndim, end = len(coordinates), len(coordinates) + len(values)
        wanted = [*coordinates, *values, *numbers]
        survey = Survey.of(sources, wanted, "drop", args.nodata, ndim, outputs=range(ndim, end))
        survey = survey.with_labels(args.groups) if args.groups else survey
        names = survey.names
        return cls(
            survey,
            names[:ndim],
            names[ndim:end],
            names[len(wanted) - 1] if args.weights else None,
            names[-1] if args.groups else None,
            dict(zip(names[end:], grids.values(), strict=False)),
            crs_of_points(args.crs, survey, ndim),
        )

    def position(self) -> tuple[int, int] | None:
        return east_and_north(self.survey, len(self.coordinates))

    @property
    def on_globe(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def is_plain(self) -> bool:
        """Whether the columns can be fitted as they are, with no change to any of them."""
        return not (self.survey.columns.dates or self.covariates or self.groups or self.on_globe)

    def room(self) -> float | None:
        """The bytes of points that stay in memory; None if Dask must read them for each pass."""
        most = sum(
            8 * len(self.survey.names) * source.n_rows
            or MOST_COMPRESSION * source.path.stat().st_size
            for source in self.survey.sources
        )
        # The points as read, and sorted; as much again is left for others.
        has_disk = 4 * most < scratch_room()
        # Several values may have gaps, and are then taken apart in memory.
        streams = has_disk and self.is_plain and len(self.values) == 1
        if most > memory_limit() / 4 and not streams:
            return None
        return HELD_BYTES if has_disk and self.is_plain else np.inf
