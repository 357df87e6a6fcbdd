"""Where the finished pieces of a fit wait: in memory, in a temporary file, or in a folder."""

import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from skspline.support.arrays import Array, State
from skspline.support.mapped import mapped
from skspline.support.parked import Parked
from skspline.support.scratch import Scratch, explained
from skspline.support.warn import warn

# For each cell with data and each output: the sectors with their overlaps, and then the spline.
STORED_BYTES = 36
# The store that is no folder: a fit on a cluster then leaves its spline there.
WORKERS = "workers"
MARKER = "skspline-store.txt"
NOTICE = "The work of skspline's fits, from which they resume. It can be deleted when none runs.\n"
# What systems leave in folders that their users take for empty.
CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}

Fetch: TypeAlias = Callable[[], State]


class Store:
    """It holds things in memory."""

    folder: Path | None = None

    def keep(self, name: str, state: State) -> Fetch:
        """Any thread may call it."""
        return lambda: state

    def joined(self, runs: Iterable[Array], row_shape: tuple[int, ...]) -> Array:
        """Runs of rows as one array, which outlives the store."""
        return np.concatenate(list(runs))


class TemporaryStore(Store):
    """Its file has no name, and so is gone however the process ends."""

    def __init__(self) -> None:
        self._scratch = Scratch()

    def keep(self, name: str, state: State) -> Fetch:
        return Parked(state, self._scratch)

    def joined(self, runs: Iterable[Array], row_shape: tuple[int, ...]) -> Array:
        return mapped(runs, row_shape)


class FolderStore(Store):
    """A file for each name. None is ever removed, and one appears only once it is whole."""

    folder: Path

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._unused = {path.stem for path in folder.glob("*.npz")}

    def warn_of_unused(self) -> None:
        if self._unused:
            warn(
                f"The store {self.folder} holds {len(self._unused)} file(s) of another job, or of "
                "earlier input. They were neither used nor removed."
            )

    def find(self, name: str) -> Fetch | None:
        """What a fit kept under this name. The fetch raises ValueError if that is damaged."""
        path = self.folder / f"{name}.npz"
        self._unused.discard(name)
        return partial(_read, path, name) if path.exists() else None

    def warn_of_damage(self) -> None:
        warn(f"The store {self.folder} has damaged files. Their work is done again.")

    def keep(self, name: str, state: State) -> Fetch:
        path = self.folder / f"{name}.npz"
        with explained(self.folder):
            handle, draft = tempfile.mkstemp(".draft", dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    np.savez(file, name=name, **state)  # type: ignore[arg-type]
                os.replace(draft, path)
            finally:
                Path(draft).unlink(missing_ok=True)
        return partial(_read, path, name)

    def joined(self, runs: Iterable[Array], row_shape: tuple[int, ...]) -> Array:
        return mapped(runs, row_shape, self.folder)


def _read(path: Path, name: str) -> State:
    """The archive has a checksum for each array."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is None and file.seek(0) == 0:
                with np.load(file) as arrays:
                    if str(arrays["name"]) == name:
                        return {key: arrays[key] for key in arrays if key != "name"}
    except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError):
        pass
    raise ValueError(f"{path} is missing or damaged. Fit again, and its work is done anew.")


def claimed(store: object) -> Path:
    """The folder that a user names as a store: a new one, an empty one, or a store."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise ValueError(f"store must be the name of a folder, or None; got {store!r}.")
    folder = Path(store).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"The store {store} is a file. Name a new or an empty folder.")
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        names = set(os.listdir(folder)) - CLUTTER
        if names and MARKER not in names:
            raise ValueError(
                f"{store} holds other files, such as {min(names)}, and is no store. Name a new or "
                "an empty folder."
            )
        if not names:
            (folder / MARKER).write_text(NOTICE)
    return folder
