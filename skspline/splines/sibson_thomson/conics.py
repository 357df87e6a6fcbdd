"""The zero lines of quadratics on triangles, as arcs between the triangles' edges.

A quadratic is a symmetric 3 x 3 form in (1, x, y). Arcs have positive values on their left.
"""

from itertools import combinations

import numpy as np

from skspline.splines.contours import lines
from skspline.support.arrays import Array


def lift(points: Array, weight: float = 1.0) -> Array:
    """Homogeneous coordinates: weight 1 for points, 0 for directions."""
    return np.concatenate([np.full((*points.shape[:-1], 1), weight), points], axis=-1)


def polar(forms: Array, a: Array, b: Array) -> Array:
    """The blossom of each form at two homogeneous points."""
    return np.einsum("ni,ni->n", np.einsum("nij,nj->ni", forms, b), a)


def rising_root(constant: Array, half_slope: Array, curvature: Array) -> Array:
    """Where ``constant + 2 half_slope r + curvature r²`` passes zero upwards."""
    root = np.sqrt(np.maximum(half_slope**2 - constant * curvature, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        stable = np.where(
            half_slope > 0, -constant / (half_slope + root), (root - half_slope) / curvature
        )
    return np.nan_to_num(stable, nan=0.0, posinf=0.0, neginf=0.0)


def edge_crossings(start: Array, middle: Array, end: Array) -> tuple[Array, Array]:
    """Which of a rising and a falling zero a Bézier edge has, and where: both (..., 2).

    The first result is exactly the same, with its two columns swapped, for the reversed edge.
    """
    dips = ((middle > 0) != (start > 0)) & (middle * middle > start * end)
    twice = ((start > 0) == (end > 0)) & dips
    exists = np.stack([twice | (start < 0) & (end > 0), twice | (start > 0) & (end < 0)], axis=-1)
    slope, curvature = middle - start, start + end - 2 * middle
    roots = [rising_root(sign * start, sign * slope, sign * curvature) for sign in (1, -1)]
    return exists, np.clip(np.stack(roots, axis=-1), 0, 1)


def pair_crossings(forms: Array, corners: Array, around: Array) -> Array:
    """For each falling crossing, the rising one where its arc ends.

    ``around`` (n, 2 k) holds positions from 0 to 3 along the boundary of the triangles
    ``corners``, in anticlockwise order from a rising crossing. The result (n, k) counts rising
    crossings only.
    """
    n, k = len(around), around.shape[1] // 2
    own = np.broadcast_to(np.arange(k), (n, k))
    if k == 1:
        return own
    # The plane's parts of this sign are convex. So two stretches of the boundary belong to the
    # same part exactly if the straight line between them keeps that sign.
    positive = np.linalg.det(forms) > 0
    forms = forms * np.where(positive, 1, -1)[:, None, None]
    around = np.where(positive[:, None], around, np.roll(around, -1, axis=1))
    begin, end = around[:, 0::2], around[:, 1::2]
    probes = lift(on_boundary(corners, (begin + (end - begin) % 3 / 2) % 3))
    part = own.copy()
    for a, b in combinations(range(k), 2):
        one, other = probes[:, a], probes[:, b]
        middle = polar(forms, one, other)
        joined = (middle >= 0) | (middle**2 <= polar(forms, one, one) * polar(forms, other, other))
        part[:, b] = np.where(joined, part[:, a], part[:, b])
    # An arc runs from each stretch to the next one around of the same convex part.
    partner = own.copy()
    rows = np.arange(n)[:, None]
    for step in range(k - 1, 0, -1):
        candidate = (own + np.where(positive, step, -step)[:, None]) % k
        partner = np.where(part[rows, candidate] == part, candidate, partner)
    return np.where(positive[:, None], partner, (partner + 1) % k)


def on_boundary(corners: Array, around: Array) -> Array:
    """The points (n, m, 2) at positions ``around`` (n, m) along the boundaries of triangles."""
    edge = np.minimum(around.astype(np.int64), 2)
    rows = np.arange(len(corners))[:, None]
    start, end = corners[rows, edge], corners[rows, (edge + 1) % 3]
    return start + (around - edge)[..., None] * (end - start)


def islands(forms: Array, corners: Array) -> tuple[Array, Array]:
    """Among triangles with no crossing, those around an ellipse, and two opposite points on it."""
    xx, xy, yy = forms[:, 1, 1], forms[:, 1, 2], forms[:, 2, 2]
    found = np.flatnonzero(xx * yy - xy**2 > 1e-12 * (xx + yy) ** 2)
    forms, corners = forms[found], corners[found]
    centres = -np.linalg.solve(forms[:, 1:, 1:], forms[:, 1:, :1])[..., 0]
    squared = -polar(forms, lift(centres), lift(centres)) / forms[:, 1, 1]
    sides, spokes = np.roll(corners, -1, axis=1) - corners, centres[:, None] - corners
    inside = (sides[..., 0] * spokes[..., 1] > sides[..., 1] * spokes[..., 0]).all(axis=1)
    # An ellipse may also lie around the whole triangle.
    first = lift(corners[:, 0])
    keep = inside & (squared > 0) & (polar(forms, first, first) * forms[:, 1, 1] > 0)
    radii = np.sqrt(squared[keep])[:, None, None] * np.array([(1, 0), (-1, 0)])
    return found[keep], centres[keep, None] + radii


def flatten(forms: Array, starts: Array, ends: Array, tolerance: float) -> tuple[Array, Array]:
    """``lines.flatten``, until the chords are within ``tolerance`` of the arcs."""

    def halve(arcs: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
        own, middle = forms[arcs], lift((starts + ends) / 2)
        left = lift(lines.leftwards(starts, ends), 0)
        length = np.hypot(left[:, 1], left[:, 2])
        rise = rising_root(
            polar(own, middle, middle), polar(own, middle, left), polar(own, left, left)
        )
        # A convex arc that does not overhang its chord is at most twice as high as its middle.
        overhangs = np.minimum(polar(own, lift(starts), left), polar(own, lift(ends), left)) < 0
        height = abs(rise) * length
        rough = (2 * height > tolerance) | overhangs & (height + length > tolerance / 64)
        # No arc is higher than its triangle is wide: such a root is rounding noise.
        split = np.flatnonzero(rough & (height < 0.5))
        return split, (middle + rise[:, None] * left)[split, 1:]

    # By then a chord is shorter than the rounding of its ends.
    return lines.flatten(starts, ends, halve, most_halvings=59)
