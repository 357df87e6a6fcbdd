"""Text as people save it gives the same points, or an error that names the cause."""

import bz2
import gzip
import lzma
import warnings
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skspline import read_points
from skspline.io.readers import text as text_reader

POINTS = np.array(
    [
        [273357.25, 5274400.5, -12.75],
        [273360.0, 5274410.125, 1804.5],
        [273371.5, 5274399.75, 0.1],
        [273380.125, 5274420.0, -3e-05],
        [273391.75, 5274431.5, 7.0],
    ]
)


def rows(delimiter=",", form=repr, before="", after=""):
    return "".join(f"{before}{delimiter.join(map(form, row))}{after}\n" for row in POINTS.tolist())


def comma(value):
    return repr(value).replace(".", ",")


def between(text, extra):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:3], extra, *lines[3:]])


CLEAN = "x,y,z\n" + rows()
SAME_POINTS = {
    "clean": CLEAN,
    "no header": rows(),
    "no final newline": CLEAN.rstrip(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-8 mark before a number": rows().encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Relevé 2020\nlieu,x,y,z\n" + rows(before="Gaspé,")).encode("cp1252"),
    "shift-jis": ("地点,x,y,z\n" + rows(before="表示,")).encode("shift_jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "dos end of file": CLEAN + "\x1a",
    "semicolons": "x;y;z\n" + rows(";"),
    "decimal commas": "x;y;z\n" + rows(";", comma),
    "decimal commas, no header": rows(";", comma),
    "decimal commas and tabs": rows("\t", comma),
    "decimal commas and spaces": rows(" ", comma),
    "quoted decimal commas": "x,y,z\n" + rows(",", lambda v: f'"{comma(v)}"'),
    "thousands": "x,y,z\n" + rows(",", lambda v: f'"{v:,}"'),
    "continental thousands": rows(";", lambda v: f"{v:,}".translate(str.maketrans(".,", ",."))),
    "excel hint": "sep=;\nx;y;z\n" + rows(";"),
    "pipes": "x|y|z\n" + rows("|"),
    "comma and space": "x, y, z\n" + rows(", "),
    "spaces": rows(" "),
    "aligned": "     x     y     z\n" + rows("", lambda v: f"{v:16}", after="  "),
    "padded tabs": rows("\t  "),
    "doubled tabs": rows("\t\t"),
    "tabs and spaces": rows(" ").replace(" ", "\t", 5),
    "trailing delimiter": "x,y,z,\n" + rows(after=","),
    "trailing delimiter in rows": "x,y,z\n" + rows(after=","),
    "upper case": " X ,Y,Z\n" + rows(),
    "quoted names": '"x","y","z"\n' + rows(),
    "title": "Survey of 2020, lot 7\n\n" + CLEAN,
    "padded title": "Lot 7,,\n,,\n" + CLEAN,
    "title, no header": "Survey of lot 7\n" + rows(" "),
    "point count": "5\n" + rows(" "),
    "units": "x,y,z\nm,m,m\n" + rows(),
    "comments": "# made by hand\n% twice\n" + between(CLEAN, "# 1,2,3\n"),
    "comment as long as a row": "# Baja ship soundings\n" + rows(" "),
    "long preamble": "# a rather long line of remarks about the survey\n" * 5000 + CLEAN,
    "trailing comments": rows(" ").replace("\n", " # checked\n", 1),
    "a comment on every row": rows(" ", after=" # lot 7"),
    "numpy header": "# z y x\n" + "".join(f"{z} {y} {x}\n" for x, y, z in POINTS),
    "cloudcompare header": "//X,Y,Z\n" + rows(),
    "gmt segments": "> track 1 2\n" + between(rows("\t"), "> -Z5\n"),
    "blank rows": "\n" + between(CLEAN, "\n  \n,,\n") + "\n\n",
    "joined files": between(CLEAN, "x,y,z\n"),
    "labels": "name,x,y,z\n" + rows(before='"Well 5, north",'),
    "labels, no header": rows(" ", before="well "),
    "labels with spaces and tabs": "name\tx\ty\tz\n" + rows("\t", before="Well 5\t"),
    "labels over two lines": "name,x,y,z\n" + rows(before='"Well\n# 5",'),
    "inch marks": "pipe,x,y,z\n" + rows(before='5",'),
    "row numbers": ",x,y,z\n" + rows(before="7,"),
    "r row names": '"x"\t"y"\t"z"\n' + rows("\t", before='"7"\t'),
    "header typed with spaces": "# x y z\n" + rows(","),
    "fortran": rows(" ", lambda v: f"{v:.15E}".replace("E", "D")),
    "gslib": "Seam 2\n3\nx\ny\nz\n" + rows(" "),
    "gslib with no title": "\n3 5 1 1\nx\ny\nz\n" + rows("\t"),
    "geosoft": "/ Survey\n/  X  Y  Z\n/ == == ==\n//Flight 1\nLine 10\n"
    + between(rows(" "), "Tie  20.1\n"),
    "labels like geosoft's marks": "name,x,y,z\n" + rows(before="Line 10,"),
    "typographic minus": CLEAN.replace(",-", ",−"),
}


def write(folder, content, name="points.txt"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME_POINTS)
def test_same_points(tmp_path, name):
    path = write(tmp_path, SAME_POINTS[name])
    assert_array_equal(read_points(path, ["x", "y", "z"]), POINTS)
    assert_array_equal(np.sort(read_points(path)), np.sort(POINTS))
    # Partitions of a few bytes begin at every kind of place in a line.
    lazy = read_points(path, ["x", "y", "z"], lazy=True, partition_size=17)
    assert_array_equal(lazy.compute(scheduler="sync"), POINTS)


@pytest.mark.parametrize("name", ["labels over two lines", "utf-16", "gmt segments", "aligned"])
def test_block_boundaries(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_reader, "BLOCK_BYTES", 3)
    assert_array_equal(read_points(write(tmp_path, SAME_POINTS[name])), POINTS)


def zipped(data, folder):
    with zipfile.ZipFile(folder / "made.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("points.csv", data)
    return (folder / "made.zip").read_bytes()


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "zip", "zstd"])
def test_compressed_whatever_the_name(tmp_path, kind):
    data = {
        "gzip": gzip.compress,
        "bzip2": bz2.compress,
        "xz": lzma.compress,
        "zip": lambda data: zipped(data, tmp_path),
        "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    }[kind](CLEAN.encode())
    assert_array_equal(read_points(write(tmp_path, data)), POINTS)
    with pytest.raises(ValueError, match=f"truncated or damaged {kind}"):
        read_points(write(tmp_path, data[:-12]))


def test_every_digit_survives(tmp_path, rng):
    values = rng.normal(size=(500, 3)) * 10.0 ** rng.integers(-30, 30, (500, 3))
    np.savetxt(tmp_path / "a.xyz", values)
    assert_array_equal(read_points(tmp_path / "a.xyz"), values)


@pytest.mark.parametrize(
    "row", ["1,2,", "1,2", "1,NaN,3", "n/a,2,3", "#N/A,2,3", "1,inf,3", "NA,NA,NA", "1,2,*"]
)
@pytest.mark.parametrize("header", ["", "x,y,z\n"])
@pytest.mark.parametrize("first", [True, False])
def test_missing_values_are_counted(tmp_path, row, header, first):
    body = f"{row}\n{rows()}" if first else between(rows(), f"{row}\n")
    path = write(tmp_path, header + body)
    with pytest.warns(UserWarning, match="1 of 6 rows of points.txt have missing values"):
        frame = read_points(path)
    assert_array_equal(frame, POINTS)
    assert frame.attrs["n_missing"] == 1
    assert read_points(path, missing="keep").isna().any(axis=1).sum() == 1
    with pytest.raises(ValueError, match=f"first in data row {1 if first else 4}"):
        read_points(path, missing="raise")


def test_lazy_reading_reports_missing_values(tmp_path):
    lazy = read_points(write(tmp_path, CLEAN + "1,2,\n"), lazy=True)
    with pytest.warns(UserWarning, match="1 of 6 rows.*1 in 'z'"):
        assert len(lazy.compute()) == 5


def test_gaps_in_other_columns_lose_no_rows(tmp_path):
    path = write(tmp_path, "x,y,z,w\n" + rows(after=",") + "1,2,3,4\n")
    with warnings.catch_warnings(action="error"):
        assert len(read_points(path, ["x", "y", "z"])) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("x,y,z\n", "no rows of numbers"),
        (bytes(range(256)) * 9, "not a text"),
        (between(CLEAN, "1,2,deep\n"), "Line 4 of points.txt: 'deep' in column 'z'"),
        ("x,y,z\n1,two,three\n" + rows(), "Line 2 of points.txt: 'two'"),
        ("one,2,3\n" + rows(), "Line 1 of points.txt: 'one'"),
        (between(CLEAN, "1,2,3,4\n"), "Line 4 .* 4 fields where the table has 3"),
        (rows(" ") + "1 2", "Line 6 .* 2 fields"),
        ("1 2\n" + rows(" "), "Line 1 .* 2 fields"),
        ("x,y,z\n" + rows(",", comma), "decimal commas"),
        ("Northing Easting Water depth\n" + rows(" "), "4 names for 3 columns"),
        ("x;y;z\n1,5;2.25;3\n", "mixes decimal points and commas"),
        ("x\ty\tz\n1,234\t2\t3\n", "'1,234' on line 2 may hold .* Set decimal"),
        ("x;y;z\n1.234;2;3\n", "'1.234' on line 2 may hold"),
        ("id,x,y,z\n" + rows(before="a,") + "Total,1,2,3\n", "Line 7 .* sums up"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_points(write(tmp_path, content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_line_numbers_far_into_a_file(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(text_reader, "BLOCK_BYTES", 5000)
    path = write(tmp_path, pack(f"title\nx,y,z\n{rows() * 2000}1,2,x\n".encode()))
    with pytest.raises(ValueError, match="Line 10003 "):
        read_points(path, lazy=True, partition_size="50kB").compute()


def test_options_settle_doubts(tmp_path):
    path = write(tmp_path, "x\ty\tz\n1,234\t2\t3\n")
    assert read_points(path, decimal=",").x[0] == 1.234
    assert read_points(path, decimal=".").x[0] == 1234
    assert_array_equal(read_points(write(tmp_path, rows(":")), delimiter=":"), POINTS)
    path = write(tmp_path, ("x,y,высота\n" + rows()).encode("cp1251"))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert_array_equal(read_points(path), POINTS)
    with pytest.raises(ValueError, match="Set encoding"):
        read_points(path, ["высота"])
    assert_array_equal(read_points(path, ["Высота"], encoding="cp1251"), POINTS[:, 2:])


def test_columns_by_name_or_number(tmp_path):
    path = write(tmp_path, "Lon,Lat,Depth\n" + rows())
    assert list(read_points(path)) == ["Lon", "Lat", "Depth"]
    frame = read_points(path, ["depth", 0])
    assert list(frame) == ["depth", "Lon"]
    assert_array_equal(frame, POINTS[:, [2, 0]])
    with pytest.raises(ValueError, match=r"no column 'z'.*'Lon', 'Lat', 'Depth'"):
        read_points(path, ["z"])
    assert list(read_points(write(tmp_path, "y (m) x (m) z\n" + rows(" ")))) == [
        "y (m)",
        "x (m)",
        "z",
    ]
    with pytest.raises(ValueError, match="2 columns called 'z'"):
        read_points(write(tmp_path, "x,z,z\n" + rows()), ["z"])


def test_gslib_names_run_on(tmp_path):
    header = "Lake\n3\nYlocation in meter\nXlocation in meter\nV variable, in ppm\n"
    path = write(tmp_path, header + rows(" "))
    assert list(read_points(path))[2] == "V variable, in ppm"
    assert_array_equal(read_points(path, ["xlocation", "v"]), POINTS[:, 1:])


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_surveyors_point_file(tmp_path, delimiter):
    remarks = ["GND", "TOP OF BANK", "", "IRON PIN, FOUND", "GND"]
    lines = [
        delimiter.join(map(str, [101 + i, y, x, z, remarks[i]]))
        for i, (x, y, z) in enumerate(POINTS)
    ]
    path = write(tmp_path, "\n".join(lines))
    frame = read_points(path, "PNEZD")
    assert list(frame) == ["easting", "northing", "elevation"]
    assert_array_equal(frame, POINTS)
    assert_array_equal(read_points(write(tmp_path, "\n".join(lines), "a.pnezd")), POINTS)
    numbered = "".join(f"{i} {row}\n" for i, row in enumerate(rows(" ").splitlines()))
    with pytest.warns(UserWarning, match="point number.*PNEZD"):
        read_points(write(tmp_path, numbered))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("6\n" + rows(" "), "announces 6 points, but it has 5"),
        ("well,x,y,z\n#12,1,2,3\n" + rows(before="a,"), "taken for comments"),
    ],
)
def test_rows_that_may_be_lost_are_reported(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        read_points(write(tmp_path, content))


@pytest.mark.parametrize("header", ["# no, lat, lon", "# no; lat; lon", "no,lat,lon"])
def test_header_with_commas_over_blanks(tmp_path, header):
    (tmp_path / "a.txt").write_text(f"{header}\n1 50.5 10.25\n2 51.5 11.25\n3 52.5 12.25\n")
    assert read_points(tmp_path / "a.txt", ["lon", "lat"]).iloc[1].tolist() == [11.25, 51.5]


def test_a_table_pasted_from_a_page(tmp_path):
    (tmp_path / "a.csv").write_text("```csv\nx,y,z\n1,2,3\n４,５,－６．５\n```\n", "utf-8")
    assert read_points(tmp_path / "a.csv").to_numpy().tolist() == [[1, 2, 3], [4, 5, -6.5]]


def test_a_date_with_the_name_of_its_month(tmp_path):
    (tmp_path / "a.csv").write_text("x,day,z\n1.5,10 Mar 2021,3.5\n")
    with pytest.raises(ValueError, match="not a date with the year first"):
        read_points(tmp_path / "a.csv", ["x", "day", "z"])
