"""An output grid as a Dask array: one task for each chunk, given only its own coefficients."""

import uuid
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from skspline.distributed.shipping import ship
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Domain
from skspline.model.grids.layers import Recipe, box
from skspline.model.surface import Surface
from skspline.splines.base import Spline
from skspline.support.arrays import Array, describe_size
from skspline.support.limits import require_memory

AUTO_CHUNK_BYTES = 2**25
MAX_CHUNKS = 2**17


@dataclass(frozen=True)
class _Block:
    """What one task needs. Of the spline, only the part under its nodes travels with it."""

    recipe: Recipe
    axes: list[Array]
    footprint: Footprint | None
    spline: Spline | None  # None where it comes from a task of its own

    def __sizeof__(self) -> int:
        arrays = [*self.axes, *(self.footprint.state().values() if self.footprint else ())]
        return 1000 + self._piece().__sizeof__() + sum(array.nbytes for array in arrays)

    def __reduce__(self) -> tuple[object, ...]:
        return _Block, (self.recipe, self.axes, self.footprint, self._piece())

    def _piece(self) -> Spline | None:
        return self.spline and self.spline.restrict(*box(self.axes))


class _Shared:
    """The domain, which all tasks share, and which may be a large mask."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def __sizeof__(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self.domain).values())


def lazy_grid(
    recipe: Recipe, surface: Surface, footprint: Footprint | None, axes: list[Array], chunks: Any
) -> da.Array:
    """The result of ``recipe.fill`` in chunks, which are given in the order of its dimensions."""
    spline, order = surface.spline, recipe.roles[::-1]
    count = spline.n_outputs * len(recipe.layers)
    sizes = _chunk_sizes(chunks, [len(axes[axis]) for axis in order], count)
    spans = [[slice(*ends) for ends in pairwise(np.cumsum([0, *size]))] for size in sizes]
    delayed_piece = getattr(spline, "delayed_piece", None)
    blocks, pieces = [], []
    for span in product(*spans):
        own = [axes[axis][span[order.index(axis)]] for axis in range(len(axes))]
        near = recipe.near(footprint, own)
        if delayed_piece:
            blocks.append(_Block(recipe, own, near, None))
            pieces.append(delayed_piece(*box(own)))
        else:
            blocks.append(_Block(recipe, own, near, spline))
            pieces.append(None)

    (shared,) = ship([_Shared(surface.domain)], "grid-domain")
    name = f"evaluate-grid-{uuid.uuid4().hex}"
    task = dask.delayed(_fill, name=name)
    nested = np.empty([len(size) for size in sizes], dtype=object)
    meta = np.empty((0,) * (len(axes) + 1))
    shipped = ship(blocks, "grid-coefficients")
    for index, node, piece in zip(np.ndindex(nested.shape), shipped, pieces, strict=True):
        shape = (count, *(size[i] for size, i in zip(sizes, index, strict=True)))
        chunk = task(node, shared, piece, dask_key_name=(name, *index))
        nested[index] = da.from_delayed(chunk, shape, meta=meta)
    return da.block(nested.tolist())


def _fill(block: _Block, shared: _Shared, piece: Any) -> Array:
    surface = Surface(block.spline or piece, shared.domain)
    return block.recipe.fill(surface, block.footprint, block.axes, n_jobs=1)


def _chunk_sizes(chunks: Any, shape: list[int], count: int) -> tuple[tuple[int, ...], ...]:
    """The lengths of the chunks along each dimension."""
    grid = f"A grid of {describe_size(shape[::-1])} nodes"
    if isinstance(chunks, str) and chunks == "auto":
        # A power of two fits the tiles of GeoTIFF and the chunks of other Zarr stores.
        chunks = 2 ** int(np.log2(max(AUTO_CHUNK_BYTES / 8 / count, 1)) / len(shape))
    try:
        if isinstance(chunks, bool):
            raise TypeError
        sizes = normalize_chunks(chunks, tuple(shape), limit=AUTO_CHUNK_BYTES // count, dtype="f8")
        if any(min(size) < 1 for size in sizes):
            raise ValueError
    except (TypeError, ValueError, ZeroDivisionError):
        raise ValueError(
            "chunks must be 'auto', a positive number of nodes, or one for each of the "
            f"{len(shape)} dimensions; got {chunks!r}."
        ) from None
    if (total := prod(map(len, sizes))) > MAX_CHUNKS:
        raise ValueError(
            f"{grid} would have {total:,} chunks, above the limit of {MAX_CHUNKS:,}. "
            "Use a larger spacing, a smaller region, or larger chunks."
        )
    require_memory(
        8.0 * count * prod(map(max, sizes)), f"{grid}, in such chunks,", "Use smaller chunks."
    )
    return sizes
