"""GIS layers, workbooks, rasters, partitioned Parquet, and dates in all of them."""

import gzip
import json
import zipfile
from datetime import datetime
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from surveys import CORNER

from skspline import read_points

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table(rng):
    x, y = (CORNER + 100 * rng.random((20, 2))).round(2).T
    return pd.DataFrame({"x": x, "y": y, "level": rng.random(20).round(3)})


@pytest.fixture
def wells(table):
    geometry = gpd.points_from_xy(table.x, table.y)
    return gpd.GeoDataFrame({"name": "w", "level": table.level}, geometry=geometry, crs=2949)


def save(frame, name):
    frame.to_parquet(name) if name.endswith(".parquet") else frame.to_file(name)
    return name


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
def test_layers(wells, table, name):
    unused = {} if name == "a.parquet" else {"yield": np.nan}
    frame = read_points(save(wells.assign(**unused), name))
    pd.testing.assert_frame_equal(frame, table)
    assert pyproj.CRS(frame.attrs["crs"]).to_epsg() == 2949
    assert_array_equal(read_points(name, lazy=True).compute(), table)

    raised = wells.set_geometry(gpd.points_from_xy(table.x, table.y, 2 * table.level), crs=2949)
    assert_allclose(read_points(save(raised, name)).z, 2 * table.level)
    frame = read_points(save(raised.rename(columns={"level": "Z"}), name), ["z", "geometry_z"])
    assert_allclose(frame, np.outer(table.level, [1, 2]))


def test_packed_layers_and_geoarrow(wells, table):
    save(wells, "a.shp")
    with zipfile.ZipFile("a.zip", "w") as archive:
        for part in ("shp", "shx", "dbf", "prj"):
            archive.write(f"a.{part}", f"wells/a.{part}")
    Path("a.gz").write_bytes(gzip.compress(Path(save(wells, "a.geojson")).read_bytes()))
    wells.to_parquet("a.parquet", geometry_encoding="geoarrow")
    for name in ("a.zip", "a.gz", "a.parquet"):
        assert_array_equal(read_points(name), table)
    with pytest.raises(ValueError, match=r"Name a\.shp instead"):
        read_points("a.dbf")


@pytest.mark.parametrize("part", ["a.shp", "a.dbf"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_truncated_shapefile(wells, part):
    save(wells, "a.shp")
    Path(part).write_bytes(Path(part).read_bytes()[:-150])
    with pytest.raises(ValueError, match=r"a\.shp is truncated|Cannot read a\.shp"):
        read_points("a.shp")


def test_multipoints_and_features_without_a_place():
    shapes = [shapely.MultiPoint([(1, 2), (3, 4)]), None, shapely.Point(5, 6)]
    save(gpd.GeoDataFrame({"v": [7, 8, 9]}, geometry=shapes, crs=2949), "a.gpkg")
    with pytest.warns(UserWarning, match="1 of 4 rows"):
        assert read_points("a.gpkg").values.tolist() == [[1, 2, 7], [3, 4, 7], [5, 6, 9]]


def test_numbers_and_dates_in_fields_of_text(wells):
    save(wells[:3].assign(depth=[" 1.5", "n/a", "2"], day="2021-03-14"), "a.shp")
    frame = read_points("a.shp", ["depth", "day"], missing="keep")
    assert_array_equal(frame.depth, [1.5, np.nan, 2])
    assert set(frame.day) == {datetime(2021, 3, 14)}
    with pytest.raises(ValueError, match=r"'name' of a\.shp holds string"):
        read_points("a.shp", "name")


def test_choosing_a_layer(wells):
    wells.to_file("a.gpkg", layer="wells")
    wells.buffer(1).to_file("a.gpkg", layer="zones")
    assert len(read_points("a.gpkg")) == 20
    wells[:5].to_file("a.gpkg", layer="springs")
    assert len(read_points("a.gpkg", layer="Springs")) == 5
    for layer, message in [(None, "'wells', 'springs'"), ("zones", "Polygon"), ("no", "no layer")]:
        with pytest.raises(ValueError, match=message):
            read_points("a.gpkg", layer=layer)


def test_a_crs_that_is_not_the_columns(wells):
    document = json.loads(wells.to_json())
    del document["crs"]  # which makes it degrees, by the standard
    Path("a.json").write_text(json.dumps(document))
    assert read_points("a.json").attrs["crs"] is None
    save(wells.assign(lon=-70.0, lat=47.0), "a.gpkg")
    assert read_points("a.gpkg", ["lon", "lat", "level"]).attrs["crs"] is None


def test_a_workbook_as_people_keep_it(table):
    book = openpyxl.Workbook()
    book.active.append(["Read by the gauge keeper in", 2021])
    sheet = book.create_sheet("Levels")
    for row in [["Wells"], [], [None, *table], [None, "m", "m", "m"]]:
        sheet.append(row)
    for x, y, level in table.values:
        sheet.append([None, x, y, str(level)])
    book.save("a.xlsx")
    pd.testing.assert_frame_equal(read_points("a.xlsx"), table)
    book.copy_worksheet(sheet)["D7"] = "dry"
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="Say which layer"):
        read_points("a.xlsx")
    with pytest.raises(ValueError, match=r"Line 7 of a\.xlsx: 'dry'"):
        read_points("a.xlsx", layer="Levels Copy")


def test_a_sheet_that_is_not_read_leaves_no_warning(table):
    book = openpyxl.Workbook()
    for row in [["pump", "hours"], ["#1", 12], ["spare", 3], ["old", 0]]:
        book.active.append(row)
    sheet = book.create_sheet("Levels")
    for row in [list(table), *table.values.tolist()]:
        sheet.append(row)
    book.save("a.xlsx")
    pd.testing.assert_frame_equal(read_points("a.xlsx"), table)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.asc", "AAIGrid")])
def test_pixels_of_a_raster(name, driver):
    place = {"crs": "EPSG:2949", "transform": rasterio.Affine(2, 0, 10, 0, -2, 24), "nodata": 0}
    with rasterio.open(name, "w", driver, 2, 2, 1, dtype="int16", **place) as raster:
        raster.write(np.array([[1, 0], [3, 4]]), 1)
        raster.scales, raster.offsets = [0.5], [100]
    expected = [[11, 23, 100.5], [11, 21, 101.5], [13, 21, 102]]
    assert read_points(name).values.tolist() == expected
    assert read_points(name, lazy=True, partition_size=1).compute().values.tolist() == expected
    assert pyproj.CRS(read_points(name).attrs["crs"]).to_epsg() == 2949


def test_a_variable_of_netcdf():
    lon = ("lon", [1.0, 2, 3], {"units": "degrees_east"})
    lat = ("lat", [40.0, 41], {"units": "degrees_north"})
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    grid.assign(a=grid.lat + grid.lon, b=grid.lat * grid.lon).to_netcdf("a.nc")
    frame = read_points("a.nc", layer="b")
    assert len(frame) == 6
    assert_array_equal(frame.z, frame.x * frame.y)
    with pytest.raises(ValueError, match="'a', 'b'"):
        read_points("a.nc")


def test_parquet_folders(table):
    table = table.assign(year=np.repeat([2020, 2021], 10))
    summary = []
    arrow = pyarrow.Table.from_pandas(table, preserve_index=False)
    pyarrow.parquet.write_to_dataset(arrow, "set", ["year"], metadata_collector=summary)
    Path("set/_temporary").mkdir()
    table.to_parquet("set/_temporary/part.parquet")
    Path("set/year=2020/._part.parquet").write_bytes(b"\0\5\x16\7")
    assert_array_equal(read_points("set"), table)
    assert_array_equal(read_points("set/**/*.parquet", list(table)), table)
    pyarrow.parquet.write_metadata(arrow.drop("year").schema, "set/_metadata", summary[:1])
    with pytest.raises(ValueError, match="hold 20 rows, but its _metadata announces 10"):
        read_points("set")
    Path("set/_delta_log").mkdir()
    with pytest.raises(ValueError, match="deleted rows"):
        read_points("set")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx", "a.gpkg"])
def test_dates(wells, name):
    dates = pd.date_range("2021-03-14 09:30:01", periods=20, freq="36h", unit="ms")
    frame = pd.DataFrame(wells).drop(columns="geometry").assign(date=dates.where(wells.index != 3))
    if name == "a.gpkg":
        save(wells.assign(date=frame.date), name)
    else:
        getattr(frame, f"to_{name[2:].replace('xlsx', 'excel')}")(name, index=False)
    assert "date" not in read_points(name)
    for lazy in (False, True):
        read = read_points(name, ["date", "level"], missing="keep", lazy=lazy)
        assert read.date.dtype == "datetime64[us]"
        assert_array_equal(read.date.compute() if lazy else read.date, frame.date)


def test_dates_as_text():
    spellings = ["2021-03-14T09:30Z", "2021-03-14 11:30:00+02:00", "2021/3/14 9:30"]
    for some in (spellings[:2], spellings):
        Path("a.csv").write_text("t,v\n" + "".join(f"{text},1\n" for text in some))
        assert set(read_points("a.csv", "t").t) == {datetime(2021, 3, 14, 9, 30)}
    Path("a.csv").write_text("t,v\n01/02/2021,1\n")
    with pytest.raises(ValueError, match="'01/02/2021' in column 't' is not a date with the year"):
        read_points("a.csv", "t")
