"""Degrees, minutes and seconds in text and workbooks."""

from datetime import time, timedelta
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skspline import read_points
from skspline.io.readers.angles import parse_angle

pytestmark = pytest.mark.filterwarnings("error")

SECONDS = np.array([[-45015, 181000], [-1800, -3661], [43200, 180030], [612345, -59]])
LEVELS = [7.5, 12.25, 3.0, 41.5]
SPELLINGS = [
    "{d}:{m:02}:{s:02}{side}",
    "{sign}{d}:{m:02}:{s:02}",
    "{d}°{m}'{s}\"{side}",
    "{sign}{d}°{m}′{s}″",
    "{d}° {m}' {s}.0\" {side}",
    "{d} {m} {s}.0 {side}",
    "{side} {d} {m} {s}",
    "{side}{d}°{minutes:.6f}'",
    "{d} {minutes:.6f} {side}",
    "{d}d{m}m{s}s{side}",
    "{sign}{d}d{m}m{s}s",
    "{d}-{m}-{s}{side}",
    "{degrees:.8f}{side}",
    "{degrees:.8f}° {side}",
]


def spell(seconds, sides, spelling):
    size, is_negative = abs(seconds), bool(seconds < 0)
    parts = {"d": size // 3600, "m": size // 60 % 60, "s": size % 60, "minutes": size / 60 % 60}
    return spelling.format(
        **parts, degrees=size / 3600, side=sides[is_negative], sign="-" * is_negative
    )


def rows_of(spelling):
    return [
        [spell(east, "EW", spelling), spell(north, "NS", spelling), str(level)]
        for (east, north), level in zip(SECONDS, LEVELS, strict=True)
    ]


def read(folder, rows, delimiter=",", encoding="utf-8", **options):
    (folder / "a.txt").write_text("".join(delimiter.join(row) + "\n" for row in rows), encoding)
    return read_points(folder / "a.txt", **options)


def assert_right(points):
    assert_allclose(points, np.column_stack([SECONDS / 3600, LEVELS]), atol=1e-7)


@pytest.mark.parametrize(
    ("spelling", "delimiter"), [*product(SPELLINGS, ", "), *product(SPELLINGS[4:7], ";\t")]
)
def test_spellings(tmp_path, spelling, delimiter):
    assert_right(read(tmp_path, rows_of(spelling), delimiter))
    assert_right(read(tmp_path, [["lon", "lat", "t"], *rows_of(spelling)], delimiter))


def test_decimal_commas_in_a_code_page(tmp_path):
    rows = [[cell.replace(".", ",") for cell in row] for row in rows_of(SPELLINGS[4])]
    assert_right(read(tmp_path, rows, ";", "cp1252"))


def test_blanks_alone_need_the_names(tmp_path):
    assert_right(read(tmp_path, [["lon", "lat", "t"], *rows_of("{sign}{d} {m} {s}")]))


@pytest.mark.parametrize("spelling", [SPELLINGS[0], SPELLINGS[5], SPELLINGS[6], SPELLINGS[8]])
def test_letters_tell_the_order(tmp_path, spelling):
    rows = [["7", "09:30:00", north, east, level] for east, north, level in rows_of(spelling)]
    assert_right(read(tmp_path, rows, " ")[["x", "y", "z"]])
    rows = [["7", north, east, level] for east, north, level in rows_of(spelling)]
    assert_right(read(tmp_path, rows, " ", columns=["x", "y", "z"]))


def test_times_and_labels_are_no_angles(tmp_path):
    rows = [["08:15:00", "09:40:30", "33N", "1.5", str(k), "3"] for k in range(5)]
    assert read(tmp_path, rows).iloc[4].tolist() == [1.5, 4, 3]
    rows = [["12N", "3W", "36:10:05", "1.5", str(k), "3"] for k in range(5)]
    header = ["township", "range", "elapsed", "x", "y", "z"]
    assert list(read(tmp_path, [header, *rows])) == ["x", "y", "z"]


@pytest.mark.parametrize("cell", ["12:75:00E", "95:00:00N", "-12.5W", "N12.5E", "12.5:30E", "12.5"])
def test_what_is_no_angle(cell):
    assert parse_angle(cell) is None


@pytest.mark.parametrize(("cell", "fault"), [("12:75:00E", "not an angle"), ("50N", "the other")])
def test_a_faulty_angle_is_named(tmp_path, cell, fault):
    with pytest.raises(ValueError, match=f"Line 5 .*{cell}.* {fault}"):
        read(tmp_path, [*rows_of(SPELLINGS[0]), [cell, "50N", "1"]])


def test_angles_in_parquet(tmp_path):
    table = pd.DataFrame(rows_of(SPELLINGS[2]), columns=["lon", "lat", "t"])
    table.to_parquet(tmp_path / "a.parquet")
    assert_right(read_points(tmp_path / "a.parquet", ["lon", "lat", "t"]))
    table.assign(lon=table.lat).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="'lon'"):
        read_points(tmp_path / "a.parquet", ["lon", "lat", "t"])


def workbook(folder, rows, **options):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return read_points(folder / "a.xlsx", **options)


def test_angles_in_a_workbook(tmp_path):
    assert_right(workbook(tmp_path, [["Longitude", "Latitude", "t"], *rows_of(SPELLINGS[4])]))
    # Excel turns what is typed with colons into times.
    rows = [[time(9, k), time(12, 30, k), timedelta(hours=50, seconds=k), 1.5] for k in range(3)]
    points = workbook(tmp_path, [["time", "lon", "lat", "t"], *rows])
    assert_allclose(points.iloc[2], [12.5 + 2 / 3600, 50 + 2 / 3600, 1.5])


@pytest.mark.parametrize("decimal", [None, ","])
def test_true_numbers_beside_decimal_commas(tmp_path, decimal):
    rows = [[f"1.20{k},5", f"{k},25", 1.125 + k] for k in range(4)]
    points = workbook(tmp_path, [["x", "y", "z"], *rows], decimal=decimal)
    assert points.iloc[1].tolist() == [1201.5, 1.25, 2.125]
