"""Writing a grid as a Zarr store."""

from __future__ import annotations

import asyncio
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from zarr.storage import LocalStore

from skspline.distributed.graphs import local_progress
from skspline.io.staging import writing
from skspline.model.grids.labelled import LabelledGrid

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer


def write_zarr(grid: LabelledGrid, path: Path) -> None:
    with writing(path), local_progress("write", grid.verbose), warnings.catch_warnings():
        # xarray warns on reading a store without it, and zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset = grid.as_dataset()
        # Zarr specifies text of any length, and none of a fixed one.
        texts = {
            n: own.astype(object) for n, own in dataset.coords.items() if own.dtype.kind == "U"
        }
        dataset.assign_coords(texts).to_zarr(_Draft(path), mode="w-")


class _Draft(LocalStore):
    """A store that stays away once it is removed.

    After a failure, other threads and workers go on with their chunks. Zarr's own store would
    make the folders for them anew.
    """

    async def _open(self, **_: object) -> None:
        self.root.mkdir(exist_ok=True)
        self._is_open = True

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._write, Path(key), value)

    def _write(self, key: Path, value: Buffer) -> None:
        for folder in reversed(key.parents[:-1]):
            (self.root / folder).mkdir(exist_ok=True)
        (self.root / key).write_bytes(value.as_numpy_array().data)
