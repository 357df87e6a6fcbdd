"""Finding input files, and opening them compressed or not."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

ARCHIVE_ERRORS = (
    EOFError,
    NotImplementedError,  # a method of compression that zipfile lacks
    OSError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}
# The kinds of file that are taken from a folder, by their extensions.
_KINDS = {
    **dict.fromkeys((".las", ".laz"), "LAS"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xyz", ".dat", ".pts"), "text"),
    **dict.fromkeys((".tif", ".tiff", ".asc", ".img", ".grd", ".nc", ".nc4", ".bag"), "grid"),
    **dict.fromkeys((".shp", ".gpkg", ".geojson", ".fgb", ".gpx", ".kml"), "layer"),
    ".xlsx": "workbook",
}


def expand(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path, a glob, a folder or a list of these stands for."""
    found: list[Path] = []
    for path in _listed(paths):
        if path.is_dir():
            matches = [path] if path.suffix.lower() == ".gdb" else _files_in(path)
        elif path.exists():  # before globbing, as a real name may hold brackets
            if not path.is_file():
                raise ValueError(f"{path} is not a regular file; save the points to one first.")
            matches = [path]
        else:
            matches = [Path(name) for name in glob.glob(str(path), recursive=True)]
            unfinished = {"_temporary"} - set(path.parts)
            matches = sorted(m for m in matches if m.is_file() and unfinished.isdisjoint(m.parts))
        if not matches:
            raise FileNotFoundError(f"No file matches {path}.")
        found += matches
    if not found:
        raise ValueError("No input files were given.")
    # Once each, by whatever name. Absolute, since a Dask worker has a working directory of its own.
    return list({path.resolve(): path.absolute() for path in found}.values())


def folders_among(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """Those of the paths that are folders."""
    return [path.absolute() for path in _listed(paths) if path.is_dir()]


def _listed(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    entries = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [Path(entry).expanduser() for entry in entries]


def _files_in(folder: Path) -> list[Path]:
    """A Parquet dataset, or the files of one kind: at the top of a folder, or else at any depth."""
    if files := _dataset_files(folder):
        return files
    for pattern in ("*", "**/*"):
        by_kind = defaultdict(list)
        for path in sorted(folder.glob(pattern)):
            is_hidden = any(name[0] in "._" for name in path.relative_to(folder).parts)
            name = re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", path.name.lower())
            if (
                path.is_file()
                and not is_hidden
                and not re.match("readme|licen[cs]e|skspline-", name)
            ):
                by_kind[_KINDS.get(Path(name).suffix)].append(path)
        by_kind.pop(None, None)
        # A delivery of LiDAR comes with an index of its tiles, reports and rasters.
        if len(by_kind) == 1 or "LAS" in by_kind:
            return by_kind.get("LAS") or by_kind.popitem()[1]
        if by_kind:
            first, second, *_ = (files[0] for files in by_kind.values())
            raise ValueError(
                f"{folder} holds files of several kinds, such as {first.name} and {second.name}. "
                f"Name those to read, as in '{first.parent}/*{first.suffix}'."
            )
    raise ValueError(
        f"{folder} is a folder with no Parquet files, nor others of a known kind. Name files, as "
        f"in '{folder}/*.laz'."
    )


def _dataset_files(folder: Path) -> list[Path]:
    """The Parquet files in a folder. As in Spark, names that begin with _ or . are not data."""
    if any((folder / log).exists() for log in ("_delta_log", ".hoodie")) or any(
        folder.glob("metadata/*.metadata.json")
    ):
        raise ValueError(
            f"{folder} is a Delta, Iceberg or Hudi table, whose files hold deleted rows too. "
            "Export it as plain Parquet."
        )

    def is_data(path: Path) -> bool:
        names = path.relative_to(folder).parts
        if not path.is_file() or any(n[0] == "." or (n[0] == "_" and "=" not in n) for n in names):
            return False
        if path.suffix:
            return path.suffix.lower() in (".parquet", ".parq", ".pq", ".geoparquet")
        with path.open("rb") as stream:  # Hive and Athena write no extension
            return stream.read(4) == b"PAR1"

    return sorted(filter(is_data, folder.rglob("*")))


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
        except ARCHIVE_ERRORS as error:
            raise ValueError(
                f"{path.name} is a truncated or damaged {kind} file: {error}"
            ) from None


def skip_bytes(stream: IO[bytes], count: int) -> None:
    """Move forward in a stream, which need not be able to seek."""
    if stream.seekable():
        stream.seek(min(count, 2**40), os.SEEK_CUR)  # a damaged header may ask for any count
        return
    while count > 0 and (skipped := stream.read(min(count, 2**22))):
        count -= len(skipped)


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise ValueError(f"{path.name} holds {len(names)} files, not one. Unpack it first.")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise ValueError(f"{path.name} is locked with a password. Unpack it first.")
    return names[0]
