"""Drafts replace the old files together, or not at all."""

import errno
import os
from pathlib import Path

import pytest

from skspline.io.staging import staged, staged_together

OLD = {"a.tif": "old", "a.tif.ovr": "old", "b.zarr/zarr.json": "old", "c.gpkg-wal": "old"}
NEW = {"a.tif": "new", "a.tif.aux.xml": "new", "b.zarr/zarr.json": "new", "c.gpkg": "new"}


@pytest.fixture(autouse=True)
def old_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.zarr").mkdir()
    for name, text in OLD.items():
        Path(name).write_text(text)


def contents():
    assert not list(Path().glob(".*"))
    return {path.as_posix(): path.read_text() for path in Path().rglob("*") if path.is_file()}


def write_all():
    with staged_together([Path("a.tif"), Path("b.zarr"), Path("c.gpkg")]) as drafts:
        raster, store, layer = drafts.values()
        store.mkdir()
        for path in (raster, Path(f"{raster}.aux.xml"), store / "zarr.json", layer):
            path.write_text("new")


def test_companions_of_the_old_files_go_with_them():
    Path("a.tif").chmod(0o640)
    mode = Path("a.tif").stat().st_mode
    write_all()
    assert contents() == NEW
    assert Path("a.tif").stat().st_mode == mode


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("step", range(4))
def test_an_interruption_after_any_move_undoes_them_all(monkeypatch, step, has_links):
    def replace(source, target):
        os.replace(source, target)
        if next(steps) == step:
            raise KeyboardInterrupt

    def refuse(*_):
        raise PermissionError

    steps = iter(range(9))
    monkeypatch.setattr(Path, "replace", replace)
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(KeyboardInterrupt):
        write_all()
    assert contents() == OLD


def test_a_disk_that_is_found_full_only_at_the_flush(monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"^Cannot write a\.tif: No space left"):
        write_all()
    assert contents() == OLD


@pytest.mark.parametrize("is_open", [False, True])
def test_late_chunks_do_not_bring_a_zarr_draft_back(is_open):
    import zarr

    from skspline.io.writers.zarr import _Draft

    with pytest.raises(KeyboardInterrupt), staged("b.zarr") as draft:
        store = _Draft(draft)
        if is_open:
            zarr.create_group(store)
        raise KeyboardInterrupt
    with pytest.raises(FileNotFoundError):
        zarr.create_array(store, name="deep/z", shape=4, dtype=float)
    assert contents() == OLD
