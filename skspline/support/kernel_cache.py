"""Compiled kernels on disk.

numba's own cache looks only at the file that defines a kernel, so it goes stale when a callee in
another file changes. Its entries also share a numbered index, and two processes that write at once
can leave one's code under the other's processor or signature. Here each entry is a file of its
own, which begins with a digest of all that went into it.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

import numba
import numpy as np
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

# numba's name for an entry: the signature, the processor, and digests of the code and the closure.
Key: TypeAlias = tuple[object, object, tuple[str, str]]

# The text of each module that holds compiled code, as it was when it was imported.
_SOURCES: dict[str, bytes] = {}
# These shape every kernel, by options and overloaded operators that no kernel names.
_SHARED = ("skspline.support.compile", "skspline.support.vectors")


def note_source(module: str, path: str) -> None:
    """Record that a module holds kernels or parts of them."""
    if module not in _SOURCES:
        with suppress(OSError):  # typed at a prompt, where nothing is cached anyway
            _SOURCES[module] = Path(path).read_bytes()


for _name in _SHARED:
    note_source(_name, str(Path(__file__).with_name(_name.rpartition(".")[2] + ".py")))


def _ingredients(module: str) -> list[bytes]:
    """The sources of a module and of the compiled code that it imports, and their constants."""
    modules, constants = [module], []
    for name in modules:
        for key, value in sorted(getattr(sys.modules.get(name), "__dict__", {}).items()):
            if isinstance(value, ModuleType):
                home = value.__name__
            else:
                home = getattr(value, "__module__", "")
            if home in _SOURCES and home not in (*modules, *_SHARED):
                modules.append(home)
            # Constants are frozen into kernels, wherever they were imported from.
            if key.isupper() and _is_constant(value):
                constants.append(f"{name}.{key}={np.asarray(value, object).tolist()}".encode())
    return [_SOURCES.get(name, b"") for name in (*_SHARED, *modules)] + constants


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | np.number | np.ndarray)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


class KernelFiles:
    """Stands in for numba's index."""

    def __init__(self, folder: str, function: Callable[..., object]) -> None:
        self.folder, self.module = Path(folder), function.__module__
        self.stem = f"{self.module.rpartition('.')[2]}.{function.__name__}"

    def _path(self, key: Key) -> Path:
        signature, processor, (_, closure) = key
        tools = sys.version_info[:2], numba.__version__, np.__version__
        variant = _digest(repr((signature, processor, closure, tools)).encode())
        return self.folder / f"{self.stem}.{variant[:24]}.nbc"

    def _stamp(self) -> bytes:
        version = getattr(sys.modules["skspline"], "__version__", "")
        return _digest(version.encode(), *_ingredients(self.module)).encode()

    def load(self, key: Key) -> object:
        stamp = self._stamp()
        with (
            suppress(OSError, EOFError, pickle.UnpicklingError),
            self._path(key).open("rb") as file,
        ):
            if file.read(len(stamp)) == stamp:
                stored_key, data = pickle.load(file)
                return data if stored_key == key else None
        return None

    def save(self, key: Key, data: object) -> None:
        draft = self.folder / f"{self.stem}.{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._stamp() + dumps((key, data)))
            os.replace(draft, self._path(key))
        except OSError:  # a full disk costs only the next compilation
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.stem}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = KernelFiles(self.cache_path, function)

    def load_overload(self, sig: object, target_context: BaseContext) -> object:
        """numba would first import its whole library: 0.3 s that only compiling needs."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)
