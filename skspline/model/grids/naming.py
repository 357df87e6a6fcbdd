"""Distinct names for a grid's variables, and which of them lie along a further dimension."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skspline.coordinates.attributes import Attrs
from skspline.model.grids import cf
from skspline.model.grids.descriptions import DIMENSIONS, Level, StepUnits, described
from skspline.model.grids.labelled import Stack, Variable
from skspline.model.grids.outputs import Layer
from skspline.support.arrays import Array
from skspline.support.names import distinct


class Entry(NamedTuple):
    """A variable. With a ``dim``, it is the part at ``label`` of a stack that has its name."""

    name: str
    attrs: Attrs
    dim: str | None = None
    label: object = None


def entry(output: str, own: Attrs, layer: Layer, steps: StepUnits, several: bool) -> Entry:
    name, attrs = described(output, own, layer, steps, several)
    if isinstance(layer, Level):
        return Entry(name, attrs, DIMENSIONS[layer.kind], layer.value)
    return Entry(name, attrs)


def class_entry(label: object, layer: Layer, steps: StepUnits) -> Entry:
    return Entry(*described("probability", {"units": "1"}, layer, steps, True), "class", label)


def named(
    entries: Sequence[Entry], data: Sequence[Array], taken: list[str], common: dict[str, str]
) -> tuple[dict[str, Variable], tuple[Stack, ...]]:
    """``taken`` are the names of the coordinates, and ``common`` attributes of all variables."""

    def free(wanted: Sequence[str]) -> list[str]:
        names = distinct([*taken, *map(cf.storable, wanted)])[len(taken) :]
        taken.extend(names)
        return names

    taken, variables = list(taken), {}
    names = free([f"{own.name}_{_text(own.label)}" if own.dim else own.name for own in entries])
    # The members of each stack. Outputs of one name have a stack each, as their labels repeat.
    members: dict[tuple[str, int], list[int]] = {}
    seen: dict[tuple[str, object], int] = {}
    for number, (name, own, values) in enumerate(zip(names, entries, data, strict=True)):
        place = {own.dim: _text(own.label)} if own.dim else {}
        variables[name] = Variable(values, own.attrs | place | common)
        if own.dim:
            repeat = seen[own.name, own.label] = seen.get((own.name, own.label), -1) + 1
            members.setdefault((own.name, repeat), []).append(number)
    kinds = list(dict.fromkeys(own.dim for own in entries if own.dim))
    dims, stacks = dict(zip(kinds, free(kinds), strict=True)), []
    for name, numbers in zip(free([name for name, _ in members]), members.values(), strict=True):
        first = entries[numbers[0]]
        labels = Variable(np.array([entries[k].label for k in numbers]), {})
        parts, attrs = [names[k] for k in numbers], {**first.attrs, **common}
        stacks.append(Stack(name, parts, dims[str(first.dim)], labels, attrs))
    return variables, tuple(stacks)


def _text(label: object) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)
