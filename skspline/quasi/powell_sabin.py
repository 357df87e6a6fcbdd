"""The quasi-interpolants of Remogna (2012) for C² cubics on the Powell-Sabin triangulation."""

from collections.abc import Iterator
from functools import partial

from skspline.quasi import powell_sabin_boundary as boundary
from skspline.quasi.operators import Cells, Operator, Read, everywhere
from skspline.splines.powell_sabin.spline import PowellSabinSpline
from skspline.splines.triangulated.functionals import Term

# The operator Δ* and its square, by derivative.
LAPLACIAN = {(2, 0): 1, (1, 1): 1, (0, 2): 1}
LAPLACIAN_SQUARED = {(4, 0): 1, (3, 1): 2, (2, 2): 3, (1, 3): 2, (0, 4): 1}
AXES = ((1, 0), (0, 1), (1, 1))


def _centred(component: int, centre: float, pairs: dict[tuple[int, int], float]) -> list[Read]:
    """A weight for the node itself, and one for each pair of opposite neighbours."""
    weights = {(0, 0): centre} | pairs | {(-p, -q): w for (p, q), w in pairs.items()}
    return [Read(component, offset, (0, 0), weight) for offset, weight in weights.items()]


# Equations (5) and (6).
PLANE = [
    *_centred(0, 1 / 3, {(1, 0): 1 / 6, (0, 1): 1 / 6, (1, 1): 1 / 24, (-1, 1): -1 / 24}),
    *_centred(1, 5 / 3, {(1, 0): -1 / 6, (0, 1): -1 / 6, (1, 1): -1 / 24, (-1, 1): 1 / 24}),
]
# Equations (7) and (8).
PLANE_WIDE = [
    read
    for component, (centre, *rings) in enumerate(
        [(11 / 24, 5 / 54, -1 / 432), (41 / 24, -7 / 54, 5 / 432)]
    )
    for read in _centred(
        component, centre, {(r * p, r * q): w for r, w in enumerate(rings, 1) for p, q in AXES}
    )
]
# Equation (2).
DIFFERENTIAL = [
    Read(component, (0, 0), order, weight)
    for component, sign in enumerate((1, -1))
    for order, weight in [((0, 0), 1), *((o, sign * w / 6) for o, w in LAPLACIAN.items())]
]
DIFFERENTIAL_FOURTH = DIFFERENTIAL + [
    Read(component, (0, 0), order, weight / 108)
    for component in range(2)
    for order, weight in LAPLACIAN_SQUARED.items()
]


def _lower_edge(table: boundary.Table, n: int) -> Iterator[Term]:
    places = {"corner": (-1, 0), "start": (0, 1), "edge": (1, n), "end": (n, n + 1)}
    for (component, place, row), functional in table.items():
        for p, q, weight in boundary.samples(functional):
            dx = {"corner": p + 1, "end": -p}.get(place, p)
            nodes = range(*places[place]), range(row, row + 1)
            yield Term(*nodes, component, (dx, q - row), (0, 0), weight)


def _transposed(term: Term) -> Term:
    dx, dy = term.offset
    return term._replace(rows=term.columns, columns=term.rows, offset=(dy, dx))


def _turned(term: Term, cells: Cells) -> Term:
    rows, columns = (
        range(n + 1 - nodes.stop, n + 1 - nodes.start)
        for nodes, n in zip((term.rows, term.columns), cells, strict=True)
    )
    return term._replace(rows=rows, columns=columns, offset=(-term.offset[0], -term.offset[1]))


def _bounded(table: boundary.Table, cells: Cells) -> Iterator[Term]:
    """The inner functionals, and the lower edge's carried around the rectangle.

    The mesh has the half-turn and the diagonal reflections; mirroring one axis is no symmetry.
    """
    yield from everywhere(PLANE, -1, cells)
    lower = list(_lower_edge(table, cells[0]))
    left = list(map(_transposed, _lower_edge(table, cells[1])))
    served: set[tuple[range, range, int]] = set()
    for edge in (lower, left, *([_turned(t, cells) for t in side] for side in (lower, left))):
        # Two edges reach each corner, with the same functional.
        yield from (term for term in edge if term[:3] not in served)
        served.update(term[:3] for term in edge)


def _with_edges(name: str, table: boundary.Table, least_cells: int) -> Operator:
    return Operator(f"operator={name!r}", PowellSabinSpline, partial(_bounded, table), least_cells)


def _uniform(name: str, reads: list[Read], *, width: int = 1, margin: int = 0) -> Operator:
    terms = partial(everywhere, reads, 1)
    return Operator(f"operator={name!r}", PowellSabinSpline, terms, width=width, margin=margin)


OPERATORS = {
    "superconvergent": _with_edges("superconvergent", boundary.SUPERCONVERGENT, least_cells=5),
    "near_best": _with_edges("near_best", boundary.NEAR_BEST, least_cells=5),
    "minimal": _with_edges("minimal", boundary.MINIMAL, least_cells=3),
    "plane": _uniform("plane", PLANE, margin=2),
    "plane_wide": _uniform("plane_wide", PLANE_WIDE, margin=3),
    "differential": _uniform("differential", DIFFERENTIAL, width=5),
    "differential_fourth": _uniform("differential_fourth", DIFFERENTIAL_FOURTH, width=5),
}


def operator(name: object) -> Operator:
    """The operator that the estimator's parameter names."""
    if not isinstance(name, str) or name not in OPERATORS:
        raise ValueError(
            f"operator must be one of {', '.join(map(repr, OPERATORS))}; got {name!r}."
        )
    return OPERATORS[name]
