"""Lines as points, and layers with unusual paths, code pages and columns of geometries."""

import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose

from skspline import read_points
from skspline.io.readers.layers import LayerSource


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lines():
    """On the plane z = x + 2 y."""
    ring = shapely.LineString(
        [(400, 400, 1200), (600, 400, 1400), (500, 600, 1700), (400, 400, 1200)]
    )
    pair = shapely.MultiLineString([[(0, y, 2 * y), (1000, y, 1000 + 2 * y)] for y in (0, 1000)])
    return gpd.GeoDataFrame({"level": [1.0, 2.0]}, geometry=[ring, pair], crs=32633)


@pytest.fixture
def wells():
    return gpd.GeoDataFrame({"level": [5.0, 6]}, geometry=shapely.points([1, 2], [3, 4]), crs=32633)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "WKB", "geoarrow"])
def test_points_along_lines(lines, name):
    lines.to_file(name) if "." in name else lines.to_parquet(name, geometry_encoding=name)
    points = read_points(name)
    assert list(points) == ["x", "y", "z", "level"]
    assert pyproj.CRS(points.attrs["crs"]).to_epsg() == 32633
    assert_allclose(points.z, points.x + 2 * points.y)
    own = lines.geometry.to_numpy()[points.level.astype(int) - 1]
    assert shapely.distance(shapely.points(points[["x", "y"]]), own).max() < 1e-9
    assert_allclose(np.sort(points.x[points.y == 0]), np.arange(0, 1001, 10))
    assert not points.duplicated().any()


def test_a_line_across_the_date_line():
    line = shapely.LineString([(178, 0), (179.5, 1), (-179.5, 1), (-178, 0)])
    gpd.GeoDataFrame({"depth": [9.0]}, geometry=[line], crs=4326).to_file("a.gpkg")
    assert read_points("a.gpkg").x.abs().min() == 178


def test_points_come_before_lines(lines, wells):
    lines.to_file("a.gpkg", layer="contours")
    wells.to_file("a.gpkg", layer="wells")
    assert len(read_points("a.gpkg")) == 2
    assert len(read_points("a.gpkg", layer="contours")) > 200


def test_spot_heights_among_lines(lines):
    shapes = [shapely.Point(7, 8, 23), None, *lines.geometry]
    gpd.GeoDataFrame(geometry=shapes, crs=32633).to_file("a.geojson")
    points = read_points("a.geojson", missing="keep")
    assert points.iloc[0].tolist() == [7, 8, 23] and points.attrs["n_missing"] == 1
    assert_allclose(points.z, points.x + 2 * points.y)


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [('"Feature"', '"feature"', "1 geometries .* left out"), ("1.0", '"1.0"', "in quotes")],
)
def test_geojson_that_gdal_reads_in_part(wells, right, wrong, fault):
    Path("a.geojson").write_text(wells.to_json().replace(right, wrong, 1))
    with pytest.warns(UserWarning, match=fault):
        read_points("a.geojson", missing="keep")


def test_the_length_of_a_line_is_not_its_value(lines):
    lines.rename(columns={"level": "Shape_Leng"}).to_file("a.shp")
    assert LayerSource(Path("a.shp"), None).incidental == [3]


@pytest.mark.parametrize("name", ["!a/w.shp", "w!.gpkg", "w;1.gpkg", "s3:w.gpkg", "a}!/w.zip"])
def test_paths_that_look_like_addresses(wells, name):
    path = Path(name)
    wells.to_file("plain.shp" if path.suffix == ".shp" else "plain.gpkg")
    path.parent.mkdir(exist_ok=True)
    for file in list(Path().glob("plain.*")):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.write(file)
        else:
            file.rename(path.with_suffix(file.suffix))
    assert read_points(path).level.tolist() == [5, 6]


@pytest.mark.parametrize("stated", ["", "UTF-8"])
def test_shapefile_in_a_code_page_that_it_does_not_state(wells, stated):
    def source(table):
        table.to_file("a.shp", encoding="cp1252")
        Path("a.cpg").write_text(stated) if stated else Path("a.cpg").unlink()
        data = Path("a.dbf").read_bytes()
        Path("a.dbf").write_bytes(data[:29] + b"\0" + data[30:])
        return LayerSource(Path("a.shp"), None)

    assert source(wells.rename(columns={"level": "nivå"})).names == ["x", "y", "nivå"]
    with pytest.warns(UserWarning, match="'site' of a.shp is not UTF-8"):
        (batch,) = source(wells.assign(site=["Åre", None])).read(None, [0], [3])
    assert batch.others[0].to_pylist() == ["Åre", None]


class Wkb(pa.ExtensionType):
    def __init__(self, metadata):
        self.metadata = metadata
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.metadata).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls(json.loads(serialized))


@pytest.mark.parametrize("crs", ["EPSG:32633", pyproj.CRS(32633).to_json_dict(), "OGC:CRS84"])
@pytest.mark.parametrize("store_schema", [False, True])
def test_geometry_type_of_parquet(wells, crs, store_schema):
    places = Wkb({"crs": crs}).wrap_array(pa.array(wells.geometry.to_wkb()))
    table = pa.table({"level": wells.level, "place": places})
    pq.write_table(table, "a.parquet", store_schema=store_schema)
    if not store_schema and "Geo" not in str(pq.ParquetFile("a.parquet").schema):
        pytest.skip("this pyarrow has no geometry type")
    points = read_points("a.parquet")
    assert points.to_numpy().tolist() == [[1, 3, 5], [2, 4, 6]]
    assert pyproj.CRS(points.attrs["crs"]) == pyproj.CRS(crs)


def test_parquet_that_lost_its_metadata(wells):
    table = wells.to_wkb()
    table.to_parquet("a.parquet")
    assert read_points("a.parquet").to_numpy().tolist() == [[1, 3, 5], [2, 4, 6]]
    table.assign(lon=8.0, lat=9.0).to_parquet("a.parquet")
    assert list(read_points("a.parquet")) == ["level", "lon", "lat"]
