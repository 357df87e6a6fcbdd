"""Opening a netCDF file: whether it is whole, its groups, and its ragged arrays."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO

import netCDF4
import numpy as np
import xarray as xr

from skspline.coordinates.placement import with_roles
from skspline.io.files import compression, open_binary
from skspline.support.limits import require_memory

# The netCDF library is not safe in threads, and xarray guards only some calls to it.
_LOCK = threading.RLock()
# The bytes of each type of the classic format, by its code.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
# The attributes of ragged arrays: profiles point to their stations, and count their observations.
LINKS = ("instance_dimension", "sample_dimension")


class UnplacedError(ValueError):
    """The CF conventions do not tell where a file's values are, or it cannot be read."""


class NetcdfFile:
    """The groups of a file by their paths, with the numbers as stored. They are read on demand."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if compression(path):
            self._load_unpacked()
            return
        with path.open("rb") as stream:
            if stream.read(3) == b"CDF" and not _is_whole(stream):
                raise ValueError(f"{path.name} is truncated: it is shorter than its header says.")
        self._manager = xr.backends.CachingFileManager(  # type: ignore[type-var]
            netCDF4.Dataset, path.absolute(), mode="r"
        )
        with self.in_use():
            self.groups = dict(self._walk(self._manager.acquire()))

    def _load_unpacked(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.path.name)
            with open_binary(self.path) as stream, copy.open("wb") as target:
                shutil.copyfileobj(stream, target)
            plain = NetcdfFile(copy)
            size = sum(group.nbytes for group in plain.groups.values())
            require_memory(size, f"Reading {self.path.name}", "Unpack it first.")
            with plain.in_use():
                self.groups = {name: group.compute() for name, group in plain.groups.items()}
            self._manager = plain._manager

    def _walk(self, group: netCDF4.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
        dataset = xr.open_dataset(
            xr.backends.NetCDF4DataStore(self._manager, group.path, mode="r"),
            cache=False,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
        )
        for variable in dataset.variables.values():
            _mark_unwritten(variable)
        yield group.path.strip("/"), dataset
        for child in group.groups.values():
            yield from self._walk(child)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Sole use of the netCDF library. The file is closed afterwards, until next needed."""
        with _LOCK:
            try:
                yield
            except (OSError, RuntimeError) as error:
                reason = getattr(error, "strerror", None) or error
                raise UnplacedError(
                    f"{self.path.name} is truncated or damaged, or is no netCDF file: {reason}."
                ) from None
            finally:
                self._manager.close()


def _mark_unwritten(variable: xr.Variable) -> None:
    """Without a ``_FillValue``, what was never written holds the library's own marker."""
    # Bytes have no value to spare, and the 64 bits of a time would be rounded.
    if (kind := variable.dtype.str[1:]) in ("i2", "u2", "i4", "u4", "f4", "f8"):
        variable.attrs.setdefault("_FillValue", netCDF4.default_fillvals[kind])


def _is_whole(stream: IO[bytes]) -> bool:
    """Whether a classic file has all its values. The library makes up zeros for those it lacks."""
    length = os.fstat(stream.fileno()).st_size

    def number(size: int) -> int:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return int.from_bytes(data)

    def entries() -> Iterator[None]:
        """Stops after the name of each item of a list."""
        number(4)
        for _ in range(number(width)):
            skip(number(width))
            yield

    def skip(size: int) -> None:
        stream.seek(min(size + -size % 4, length), os.SEEK_CUR)

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_SIZES[number(4)] * number(width))

    ends, records = [0], []
    try:
        version = number(1)
        width = 8 if version == 5 else 4
        n_records = number(width)
        dims = [number(width) for _ in entries()]
        skip_attributes()
        for _ in entries():
            shape = [dims[number(width)] for _ in range(number(width))]
            skip_attributes()
            size = _TYPE_SIZES[number(4)] * prod(filter(None, shape))
            number(width)
            end = number(4 if version == 1 else 8) + size
            if 0 in shape:  # the dimension of records, which follow all else in turns
                records.append((end, size))
            else:
                ends.append(end)
    except (EOFError, LookupError):
        return False
    stride = sum(size + -size % 4 * (len(records) > 1) for _, size in records)
    if 0 < n_records < 256**width - 1:  # all bits set stands for a count that is not known
        ends += [end + (n_records - 1) * stride for end, _ in records]
    return max(ends) <= length


def joined(groups: dict[str, xr.Dataset], name: str) -> xr.Dataset:
    """A group with what fits it in the others, as satellites keep their positions apart."""
    dataset = groups[name]
    for other in sorted(groups, key=lambda own: (not name.startswith(own), -len(own))):
        for key, array in with_roles(groups[other]).coords.items():
            fits = all(dataset.sizes.get(dim) == size for dim, size in array.sizes.items())
            is_known = key in dataset.variables or (other != "" and not array.ndim)
            if fits and not is_known and other != name:
                dataset = dataset.assign_coords({key: array.variable})
    return dataset


def unragged(dataset: xr.Dataset) -> xr.Dataset:
    """With what each station or profile has once repeated for each of its observations."""
    for key in LINKS:
        for name in [name for name, own in dataset.variables.items() if key in own.attrs]:
            link = dataset.variables[name]
            dim, other, numbers = link.dims[0], link.attrs[key], link.values.astype(int)
            if key == "sample_dimension":
                numbers = np.repeat(np.arange(len(numbers)), np.maximum(numbers, 0))
                dim, other = other, dim
            if not {dim, other} <= set(dataset.sizes) or len(numbers) > dataset.sizes[dim]:
                raise ValueError(f"The ragged array {name!r} does not fit its {key}.")
            # Room that is kept for later observations belongs to no station.
            used = np.flatnonzero((numbers >= 0) & (numbers < dataset.sizes[other]))
            dataset = dataset.drop_vars([name]).drop_indexes([other], errors="ignore")
            dataset = dataset.isel({dim: used, other: xr.Variable(dim, numbers[used])})
    return dataset
