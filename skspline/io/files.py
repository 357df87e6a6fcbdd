"""Finding input files, opening them compressed or not, and writing outputs whole."""

import bz2
import glob
import gzip
import io
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}


def expand(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path, a glob, a folder of Parquet files or a list of these stands for."""
    found: list[Path] = []
    for entry in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(entry).expanduser()
        if path.is_dir():
            matches = [
                p for p in path.rglob("*") if p.suffix.lower() in (".parquet", ".parq", ".pq")
            ]
            if not matches:
                raise ValueError(
                    f"{path} is a folder with no Parquet files. Name files, as in '{path}/*.laz'."
                )
        elif path.exists():  # before globbing, as a real name may hold brackets
            if not path.is_file():
                raise ValueError(f"{path} is not a regular file; save the points to one first.")
            matches = [path]
        else:
            matches = [Path(name) for name in glob.glob(str(path), recursive=True)]
        matches = sorted(match for match in matches if match.is_file())
        if not matches:
            raise FileNotFoundError(f"No file matches {path}.")
        found += matches
    if not found:
        raise ValueError("No input files were given.")
    # Absolute, since a Dask worker has a working directory of its own.
    return list(dict.fromkeys(path.absolute() for path in found))


def compression(path: Path) -> str | None:
    """The compression that the first bytes show, whatever the file is called."""
    with path.open("rb") as stream:
        head = stream.read(10)
    return next((name for magic, name in _COMPRESSIONS.items() if head.startswith(magic)), None)


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """The decompressed bytes of a file."""
    kind = compression(path)
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        if kind is None:
            yield stream
            return
        try:
            if kind == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = archive.open(_only_member(archive, path))
            elif kind == "zstd":
                import pyarrow

                stream = io.BufferedReader(pyarrow.CompressedInputStream(stream, "zstd"))
            else:
                stream = {"gzip": gzip, "bzip2": bz2, "xz": lzma}[kind].open(stream)
            yield stack.enter_context(stream)
        except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path.name} is a truncated or damaged {kind} file: {error}"
            ) from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError(f"{path.name} is a spreadsheet workbook. Export the sheet as CSV.")
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise ValueError(f"{path.name} holds {len(names)} files, not one. Unpack it first.")
    return names[0]


@contextmanager
def staged(path: PathLike) -> Iterator[Path]:
    """A place to write a file or a Zarr store, which replaces ``path`` only if all goes well."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
        if target.suffix.lower() != ".zarr" or (not is_store and any(target.iterdir())):
            raise IsADirectoryError(f"Cannot write {path}: it is a folder, and not a Zarr store.")
    elif target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file.")
    try:
        # Beside the target, since only a rename within one file system is atomic.
        folder = Path(tempfile.mkdtemp(prefix=".skspline-", dir=target.parent))
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}.") from None
    draft, old = folder / f"new{''.join(Path(path).suffixes[-2:])}", folder / "old"
    try:
        yield draft
        if draft.is_dir() and target.exists():  # a folder cannot be renamed over anything
            target.rename(old)
        elif target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)
