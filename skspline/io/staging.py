"""Writing outputs as drafts, which replace the old files together or not at all."""

import errno
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# What lies beside a file and is read as part of it. Those of an old raster would override the new
# one's position or show its old values, and SQLite would replay an old journal into a new layer.
_COMPANIONS = dict.fromkeys(
    (".tif", ".tiff", ".vrt", ".nc", ".nc4", ".grd"), (".aux.xml", ".ovr", ".msk")
) | {".gpkg": ("-wal", "-shm", "-journal")}


class WriteError(OSError):
    """A failure to write the file ``filename``."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}."


def incomplete(draft: Path, cause: object = "it came out incomplete") -> WriteError:
    """The error for a library that hides the system's own."""
    return WriteError(errno.EIO, f"{str(cause).rstrip('. ')}. Check that the disk has room", draft)


@contextmanager
def writing(draft: Path) -> Iterator[None]:
    """Put the draft's name to the system's errors, which name no file once it is open."""
    try:
        yield
    except OSError as error:
        if error.filename:
            raise
        cause = os.strerror(error.errno) if error.errno else str(error).rstrip(".")
        raise WriteError(error.errno, cause, draft) from None


@contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write a file or a Zarr store, which replaces ``path`` only if all goes well."""
    with staged_together([Path(path)]) as drafts:
        yield drafts[Path(path)]


@contextmanager
def staged_together(
    paths: Sequence[Path], sheets: Path | None = None
) -> Iterator[dict[Path, Path]]:
    """A draft for each path. Errors that name a draft are made to name its path.

    One of them may be a folder of ``sheets``.
    """
    outputs = [_Output(path, path == sheets) for path in paths]
    is_done = False

    def finish(output: _Output) -> None:
        if not is_done:
            output.move_back()
        output.remove_folder()

    try:
        with ExitStack() as stack:
            for output in outputs:
                stack.callback(finish, output)
                output.folder.mkdir(mode=0o700)
            yield {output.path: output.draft for output in outputs}
            for output in outputs:
                output.flush()
            for output in outputs:
                output.move_into_place()
            is_done = True
    except OSError as error:
        for output in outputs:
            if output.folder.name in f"{error.filename} {error.filename2}":
                cause = str(error.strerror).replace(str(output.draft), str(output.path))
                raise WriteError(error.errno, cause, str(output.path)) from None
        raise


class _Output:
    """One path, and the hidden folder that holds its draft and, for a moment, the old file."""

    def __init__(self, path: Path, is_sheets: bool) -> None:
        self.path, self.is_sheets, self.target = path, is_sheets, _target_of(path, is_sheets)
        # Beside the target, since only a rename within one file system is atomic.
        self.folder = self.target.parent / f".skspline-{os.urandom(6).hex()}"
        n_suffixes = 2 if path.suffix.lower() == ".gz" else 1
        self.draft = self.folder / f"new{''.join(path.suffixes[-n_suffixes:])}"
        self._undo: list[tuple[Path, Path]] = []

    def flush(self) -> None:
        """A network disk may tell only now that it is full."""
        if self.draft.is_file():
            with writing(self.draft), self.draft.open("rb+") as stream:
                try:
                    os.fsync(stream.fileno())
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                        raise

    def move_into_place(self) -> None:
        _target_of(self.path, self.is_sheets)  # again, as a fit takes a while
        if self.draft.is_file() and self.target.is_file():
            shutil.copymode(self.target, self.draft)
        for ending in ("", *_COMPANIONS.get(self.target.suffix.lower(), ())):
            new, target = Path(f"{self.draft}{ending}"), Path(f"{self.target}{ending}")
            if not ending or new.exists():
                self._replace(target, new)
            elif target.is_file():
                self._replace(target, None)

    def _replace(self, target: Path, new: Path | None) -> None:
        old = self.folder / f"old{len(self._undo)}"
        # Each step is noted before it is taken, as an interruption may come right after it.
        if target.exists():
            self._undo.append((old, target))
            if new and new.is_file():
                with suppress(OSError):  # with a link, the name is never without a file
                    os.link(target, old)
            if not old.exists():
                target.rename(old)
        if new:
            self._undo.append((target, new))
            new.replace(target)

    def move_back(self) -> None:
        """Undo as much of `move_into_place` as was done."""
        for source, place in reversed(self._undo):
            if source.exists() and not place.exists():
                source.rename(place)

    def remove_folder(self) -> None:
        # Renamed first, so that tasks which are still running can add nothing to it.
        folder = self.folder
        with suppress(OSError):
            folder = folder.rename(f"{folder}-done")
        shutil.rmtree(folder, ignore_errors=True)


def _target_of(path: Path, is_sheets: bool) -> Path:
    """The file that a path stands for, once it is known that it may be replaced."""
    target = path.expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if is_sheets and target.exists():
        sheet = re.escape(path.name) + r"(_[-+.e\d]+){2}\.tif(\.aux\.xml|\.ovr)?"
        names = os.listdir(target) if target.is_dir() else [path.name]
        if others := sorted(name for name in names if not re.fullmatch(sheet, name)):
            raise FileExistsError(
                f"Cannot write the sheets to {path}: {others[0]} is no sheet, and would be lost."
            )
    elif target.is_dir():
        is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
        if target.suffix.lower() != ".zarr" or (not is_store and any(target.iterdir())):
            raise IsADirectoryError(f"Cannot write {path}: it is a folder, and not a Zarr store.")
    elif target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file.")
    return target
