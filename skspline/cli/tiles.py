"""Projects of many LAS files: what their headers tell of the job before any point is read."""

import argparse
from dataclasses import dataclass, replace
from math import prod
from typing import Self

import numpy as np

from skspline.cli.job import Job
from skspline.cli.nodes import check_steps_and_region
from skspline.io.readers.las import LasSource
from skspline.io.readers.survey import BYTES_PER_TASK, Survey
from skspline.support.arrays import Array, parse_region
from skspline.support.deferred import ndimage
from skspline.support.scratch import require_room
from skspline.support.stores import STORED_BYTES
from skspline.support.threads import thread_map

# In cells: the side of the patches in which gaps are sought, as a fit seeks them.
PATCH_CELLS = 16
# In patches: points further than this from a region, or from a gap in it, do not change it.
OVERLAP = 6
# In a larger project, the patches grow.
MOST_PATCHES = 2**24
# A fit with fewer coefficients is solved whole, and needs no disk for them.
HELD_BYTES = 2**26


@dataclass(frozen=True)
class Project:
    """The boxes (files, 2, 2) that the headers state, and about the side of a fit's cell."""

    survey: Survey
    boxes: Array
    cell: float

    @classmethod
    def of(cls, args: argparse.Namespace, job: Job) -> Self | None:
        """None unless the job is a surface over the x and y of LAS files with sound headers."""
        survey = job.survey
        tiles = [source for source in survey.sources if isinstance(source, LasSource)]
        is_plane = len(job.coordinates) == 2 and survey.positions[0][:2] == [0, 1]
        if len(tiles) < len(survey.sources) or not is_plane or job.on_globe:
            return None
        check_steps_and_region(args, job.coordinates, ())
        boxes, counts = np.array([tile.box for tile in tiles]), np.array([t.count for t in tiles])
        sides = np.diff(boxes)[..., 0]
        if not np.isfinite(boxes).all() or (sides[counts > 1] <= 0).any() or counts.max() < 2:
            return None
        between_points = np.sqrt(
            np.median((sides.prod(axis=1) / np.maximum(counts, 1))[counts > 1])
        )
        boxes[counts == 0] = boxes[counts.argmax()]
        return cls(survey, boxes, max(between_points, *(args.spacing or args.resolution or [0])))

    @property
    def bounds(self) -> Array:
        return np.column_stack([self.boxes[:, :, 0].min(axis=0), self.boxes[:, :, 1].max(axis=0)])

    def require_room(self, args: argparse.Namespace, job: Job) -> None:
        """For the coefficients, and in a store for the points too."""
        area = min(np.diff(self.boxes).prod(axis=1).sum(), np.diff(self.bounds).prod())
        nbytes = STORED_BYTES * len(job.values) * area / self.cell**2
        is_filed = nbytes > HELD_BYTES and not args.scheduler
        if (args.resolution or args.spacing) and (args.store or is_filed):
            points = 0 if args.scheduler or args.store is None else job.point_bytes
            require_room(nbytes + points, "The fit", args.store)

    def around(self, region: list[float]) -> Self:
        """The files that a region depends on: those near it, and around the gaps that reach it.

        Gaps do not show in the headers, so those files are read for them.
        """
        extent = np.ptp(self.bounds, axis=1)
        patch = max(PATCH_CELLS * self.cell, np.sqrt(prod(extent) / MOST_PATCHES))
        shape = tuple((extent // patch).astype(int) + 1)

        def patches_of(box: Array, rim: int = 0) -> tuple[slice, ...]:
            ends = np.clip((box - self.bounds[:, :1]) // patch + [-rim, rim + 1], 0, max(shape))
            return tuple(slice(int(low), int(high)) for low, high in ends)

        def marks(number: int) -> tuple[Array, ...]:
            found = [np.empty((2, 0), int)]
            for part in self.survey.of_files([number]).parts(8 * BYTES_PER_TASK):
                for batch in replace(part, columns=[0, 1], labels=()).read():
                    places = ((batch.values - self.bounds[:, :1]) // patch).astype(int)
                    keys = np.unique(np.ravel_multi_index(tuple(places), shape, "clip"))
                    found.append(np.array(np.unravel_index(keys, shape)))
            return tuple(np.hstack(found))

        near, held = np.zeros((2, *shape), dtype=bool)
        near[patches_of(parse_region(region, 2), OVERLAP)] = True
        needed, unread = near, set(range(len(self.boxes)))
        while fresh := [n for n in unread if needed[patches_of(self.boxes[n])].any()]:
            unread.difference_update(fresh)
            if not unread:
                return self
            for places in thread_map(marks, fresh, -1):
                held[places] = True
            empty = ~held
            for number in unread:
                empty[patches_of(self.boxes[number])] = False
            gaps = ndimage.label(ndimage.binary_opening(empty, np.ones((2, 2))), np.ones((3, 3)))[0]
            reaching = np.isin(gaps, np.unique(gaps[near])) & (gaps > 0)
            needed = near | ndimage.maximum_filter(reaching, 2 * OVERLAP + 1)
        kept = sorted(set(range(len(self.boxes))) - unread)
        if not held.any():  # the usual errors explain that
            return self
        return replace(self, survey=self.survey.of_files(kept), boxes=self.boxes[kept])
