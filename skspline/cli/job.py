"""What ``skspline grid`` is to fit, and where it keeps the points meanwhile."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.cli import covariates
from skspline.cli.inputs import columns_to_fit, crs_of_points, east_and_north, open_inputs
from skspline.io.readers.las import LasSource
from skspline.io.readers.source import Gridded, Source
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
