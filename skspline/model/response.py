"""What the spline of a model stands for: the link, and what the loss found of the measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skspline.fitting.measurements import Measurement
from skspline.fitting.offsets import Offsets
from skspline.fitting.points.groups import group_codes
from skspline.splines.links import Link
from skspline.support.arrays import Array


@dataclass(frozen=True)
class Response:
    """By default the spline is the mean itself, and its residuals tell how measurements scatter."""

    link: Link | None = None
    measurements: tuple[Measurement, ...] = ()  # of each output, if the loss tells
    is_quantile: bool = False
    limits: Array | None = None  # (2, n_outputs): with a link, the bounds as they were given

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        measurements = tuple(own for part in parts for own in part.measurements)
        return replace(parts[0], measurements=measurements)


@dataclass(frozen=True)
class GroupOffsets:
    """The constants of the groups, which predictions leave out."""

    codes: Array  # sorted
    values: Array  # (n_groups, n_outputs); NaN where an output has no rows in a group
    labels: list[object] | None = None  # a fit sees only the codes

    @classmethod
    def stacked(cls, parts: Sequence["Offsets | GroupOffsets"]) -> Self:
        codes = np.unique(np.concatenate([part.codes for part in parts]))
        columns = [np.full((len(codes), part.values.shape[1]), np.nan) for part in parts]
        for part, own in zip(parts, columns, strict=True):
            own[codes.searchsorted(part.codes)] = part.values
        return cls(codes, np.hstack(columns))

    def named(self, labels: Sequence[object]) -> Self:
        """``labels`` are the distinct ones of the rows that were given, with weight or without."""
        entries = np.fromiter(labels, object, len(labels))
        by_code = dict(zip(group_codes(entries).tolist(), labels, strict=True))
        return replace(self, labels=[by_code[code] for code in self.codes.tolist()])

    def by_label(self, value_shape: tuple[int, ...]) -> dict[object, float | Array]:
        values = self.values.reshape(-1, *value_shape)
        rows = list(values.copy()) if value_shape else values.tolist()
        pairs = list(zip(self.labels or self.codes.tolist(), rows, strict=True))
        try:
            return dict(sorted(pairs, key=lambda pair: pair[0]))  # type: ignore[arg-type, return-value]
        except TypeError:  # labels of mixed types have no order
            return dict(pairs)
