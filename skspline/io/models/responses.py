"""A model's link, laws of measurement, classes and offsets as plain values, and back."""

from datetime import date
from numbers import Real
from typing import TypedDict

import numpy as np

from skspline.fitting.measurements import LAWS
from skspline.model.response import GroupOffsets, Response
from skspline.splines.base import Spline
from skspline.splines.links import LINKS, Angle, Odds
from skspline.support.arrays import Array

Fields = dict[str, str | float]  # a "kind", and the numbers of that kind


class ResponseState(TypedDict):
    link: Fields | None
    measurements: list[Fields]
    is_quantile: bool
    limits: Array | None


class ClassesState(TypedDict):
    labels: list[str | float]
    is_object: bool


class OffsetsState(TypedDict):
    codes: Array
    values: Array
    labels: list[object] | None


def response_state(response: Response) -> ResponseState:
    link = response.link
    return {
        "link": None if link is None else {"kind": link.kind, **vars(link)},
        "measurements": [{"kind": own.kind, **vars(own)} for own in response.measurements],
        "is_quantile": response.is_quantile,
        "limits": response.limits,
    }


def _numbers(fields: Fields) -> dict[str, float]:
    numbers = {name: own for name, own in fields.items() if name != "kind"}
    if not all(isinstance(own, Real) and 0 <= float(own) < np.inf for own in numbers.values()):
        raise ValueError(f"its {fields['kind']} has a number that cannot be")
    return numbers  # type: ignore[return-value]


def response_from(state: ResponseState | None, spline: Spline) -> Response:
    if state is None:
        return Response()
    given, count = state["link"], spline.n_outputs
    link = None if given is None else LINKS[str(given["kind"])](**_numbers(given))
    laws = tuple(LAWS[str(own["kind"])](**_numbers(own)) for own in state["measurements"])
    if (
        len(laws) not in (0, count)
        or (isinstance(link, Angle) and (count % 2 or not link.period))
        or (isinstance(link, Odds) and count != 1)
        or (state["limits"] is not None and np.shape(state["limits"]) != (2, count))
    ):
        raise ValueError("its link does not fit its spline")
    return Response(link, laws, bool(state["is_quantile"]), state["limits"])


def classes_state(classes: Array | None) -> ClassesState | None:
    if classes is None:
        return None
    return {"labels": classes.tolist(), "is_object": classes.dtype.kind == "O"}


def classes_from(state: ClassesState | None, n_outputs: int) -> Array | None:
    if state is None:
        return None
    classes = np.array(state["labels"], dtype=object if state["is_object"] else None)
    if classes.shape != (n_outputs,):
        raise ValueError("its classes do not fit its spline")
    return classes


def offsets_state(offsets: GroupOffsets | None) -> OffsetsState | None:
    if offsets is None:
        return None
    storable = (str, Real, date, tuple, np.generic)
    labels = offsets.labels and [a if isinstance(a, storable) else str(a) for a in offsets.labels]
    return {"codes": offsets.codes, "values": offsets.values, "labels": labels}  # type: ignore[typeddict-item]


def offsets_from(state: OffsetsState | None, n_outputs: int) -> GroupOffsets | None:
    if state is None:
        return None
    count, labels = len(state["codes"]), state["labels"]
    if np.shape(state["values"]) != (count, n_outputs) or len(labels or state["codes"]) != count:
        raise ValueError("its offsets do not fit its spline")
    return GroupOffsets(state["codes"], state["values"], labels)
