"""LAS and LAZ beyond the plain case: chunks, counts, damage, and the many ways to state a CRS."""

import io
import struct
import sys

import laspy
import lazrs
import numpy as np
import pyarrow as pa
import pyproj
import pytest
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_allclose, assert_array_equal
from surveys import CORNER, las_data

from skspline import read_points
from skspline.io.readers import laz

pytestmark = pytest.mark.filterwarnings("error")
US_FOOT = 1200 / 3937


@pytest.fixture
def xyz(rng):
    return np.column_stack([CORNER + 100 * rng.random((1000, 2)), rng.random(1000)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.laz"


def as_bytes(cloud, compress=True):
    stream = io.BytesIO()
    cloud.write(stream, do_compress=compress)
    data = stream.getvalue()
    return bytearray(data), laspy.open(io.BytesIO(data)).header.offset_to_point_data


def write_in_chunks(path, cloud, cuts):
    """As COPC is stored: each chunk with its own number of points."""
    data, start = as_bytes(cloud)
    form = cloud.point_format.id
    equal, varying = (lazrs.LazVlr.new_for_compression(form, 0, flag) for flag in (False, True))
    with path.open("wb") as file:
        file.write(data[:start].replace(equal.record_data(), varying.record_data()))
        compressor = lazrs.LasZipCompressor(file, varying)
        compressor.compress_chunks([part.tobytes() for part in np.split(cloud.points.array, cuts)])
        compressor.done()


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("size", [2000, 9000, 10**6])
def test_chunks_of_varying_size(path, xyz, monkeypatch, point_format, size):
    monkeypatch.setattr(laz, "POINTS_PER_RUN", 100)
    cloud = las_data(xyz, point_format=point_format)
    cloud.intensity = np.arange(len(xyz))
    write_in_chunks(path, cloud, [1, 70, 300, 340, 900])
    assert_array_equal(read_points(path, lazy=True, partition_size=size).compute(), cloud.xyz)
    assert_array_equal(read_points(path, "intensity").intensity, cloud.intensity)


def test_equal_chunks_in_several_parts(path, rng):
    cloud = las_data(rng.random((100_000, 3)), point_format=1)  # exactly two chunks
    cloud.write(path)
    lazy = read_points(path, lazy=True, partition_size=28 * 40_000)
    assert lazy.map_partitions(len).compute().tolist() == [50_000, 30_000, 20_000]
    assert_array_equal(lazy.compute(), cloud.xyz)


def test_without_chunks_as_early_laszip_wrote(path, xyz):
    cloud = las_data(xyz, point_format=1)
    data, start = as_bytes(cloud)
    settings = data.index(lazrs.LazVlr.new_for_compression(1, 0).record_data())
    struct.pack_into("<H", data, settings, laz.POINTWISE)
    struct.pack_into("<I", data, settings + 12, 2**32 - 1)
    path.write_bytes(data[:start] + data[start + 8 :])
    assert_array_equal(read_points(path), cloud.xyz)


def test_where_no_child_process_can_be_started(path, xyz, monkeypatch):
    monkeypatch.setattr(sys, "executable", "qgis")
    (cloud := las_data(xyz)).write(path)
    assert_array_equal(read_points(path), cloud.xyz)


def test_a_decoder_that_fails_says_one_line(path, xyz, capfd):
    data, start = as_bytes(las_data(xyz))
    data[start + 42 : start + 46] = struct.pack("<I", 10**6)  # the length of the first layer
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"a\.laz is a truncated or damaged .* decoder stopped"):
        read_points(path)
    assert not capfd.readouterr().err


def test_counts_are_checked_against_the_header(path, xyz):
    for compress, count in [(True, 900), (True, 1100), (False, 1100), (False, 900)]:
        data, _ = as_bytes(las_data(xyz), compress)
        struct.pack_into("<Q", data, 247, count)
        path.write_bytes(data)
        with pytest.raises((ValueError, UserWarning), match=f"{count:,}"):
            read_points(path)


def test_points_far_from_the_headers_extent(path, xyz):
    data, start = as_bytes(las_data(xyz), compress=False)
    struct.pack_into("<i", data, start, 2**30)
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="1 points of a.laz lie far outside"):
        read_points(path)


def test_noise_is_left_out_unless_asked_for(path, xyz):
    cloud = las_data(xyz)
    cloud.classification = np.resize([2, 7, 18, 1], len(xyz))
    cloud.write(path)
    with pytest.warns(UserWarning, match="500 points of a.laz are classed as noise"):
        assert_array_equal(read_points(path), cloud.xyz[cloud.classification < 7])
    assert len(read_points(path, classes=[2, 7])) == 500
    assert len(read_points(path, classes="all")) == 1000


def test_no_data_of_a_scaled_extra_dimension(path, xyz):
    cloud = las_data(xyz)
    cloud.add_extra_dim(laspy.ExtraBytesParams("d", "u1", scales=[0.5], offsets=[0], no_data=[8]))
    cloud.d = np.resize([4.0, 8.0], len(xyz))
    cloud.write(path)
    assert_array_equal(read_points(path, "d", missing="keep").d[:2], [np.nan, 8])


def crs_of(path, cloud):
    cloud.write(path)
    return pyproj.CRS(read_points(path).attrs["crs"])


def test_a_unit_key_overrides_the_code(path, xyz):
    with pytest.warns(UserWarning, match="EPSG:26995.*US survey foot"):
        crs = crs_of(path, las_data(xyz, keys={1024: 1, 3072: 26995, 3076: 9003}))
    assert crs.to_epsg() == 2255
    with pytest.warns(UserWarning, match="foot"):  # which has no code of its own
        crs = crs_of(path, las_data(xyz, keys={3072: 32633, 3076: 9002}))
    to_metres = pyproj.Transformer.from_crs(crs, 32633).transform
    assert_allclose(to_metres(1e6, 1e7), (304_800, 3_048_000))


def test_a_projection_spelt_out_in_keys(path, xyz, monkeypatch):
    keys = {1024: 1, 2048: 4326, 3072: 32767, 3075: 1, 3076: 9001}
    keys |= {3080: 15.0, 3081: 0.0, 3082: 500_000.0, 3083: 0.0, 3092: 0.9996}
    to_utm = pyproj.Transformer.from_crs(crs_of(path, las_data(xyz, keys=keys)), 32633).transform
    assert_allclose(to_utm(*CORNER), CORNER, rtol=1e-12)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(UserWarning, match="not understood"):
        assert read_points(path).attrs["crs"] is None


@pytest.mark.parametrize(
    ("heights", "metres"),
    [({4099: 9003}, US_FOOT), ({4096: 6360}, US_FOOT), ({4096: 5703, 4099: 9002}, 0.3048),
     ({4096: 5103, 4099: 9003}, US_FOOT)],
)  # fmt: skip
def test_heights_in_another_unit(path, xyz, heights, metres):
    crs = crs_of(path, las_data(xyz, keys={1024: 1, 3072: 26910} | heights))
    assert crs.to_2d().to_epsg() == 26910
    assert crs.axis_info[2].unit_conversion_factor == pytest.approx(metres, rel=1e-12)


@pytest.mark.parametrize("compress", [False, True])
def test_crs_after_the_points_of_a_stream(path, xyz, compress):
    cloud, wkt = las_data(xyz), pyproj.CRS(32633).to_wkt("WKT1_GDAL")
    cloud.evlrs = VLRList(
        [laspy.VLR("other", 1, record_data=bytes(99)), WktCoordinateSystemVlr(wkt)]
    )
    path.write_bytes(pa.compress(bytes(as_bytes(cloud, compress)[0]), "zstd", asbytes=True))
    frame = read_points(path)
    assert pyproj.CRS(frame.attrs["crs"]).to_epsg() == 32633
    assert_array_equal(frame, cloud.xyz)


@pytest.mark.parametrize("stated", [{"wkt": 'PROJCS["cut'}, {"keys": {1024: 1, 2048: 4269}}])
def test_a_crs_that_says_too_little(path, xyz, stated):
    las_data(xyz, **stated).write(path)
    with pytest.warns(UserWarning, match="CRS in the header of a.laz is not understood"):
        assert read_points(path).attrs["crs"] is None


def test_tiles_with_and_without_a_datum_shift(tmp_path, xyz):
    def tile(name, crs):
        las_data(xyz, pyproj.CRS(crs).to_wkt("WKT1_GDAL")).write(tmp_path / f"{name}.las")

    plain, ellipsoid = pyproj.CRS(26915).to_wkt("WKT1_GDAL"), '"7019"]],'
    tile("a", plain)
    tile("b", plain.replace(ellipsoid, f"{ellipsoid}TOWGS84[0,0,0,0,0,0,0],"))
    assert len(read_points(tmp_path / "*.las")) == 2000
    tile("c", "EPSG:26915+6360")
    with pytest.raises(ValueError, match="Reproject"):
        read_points(tmp_path / "*.las")


def test_the_wkt_bit_decides_between_two_crss(path, xyz):
    cloud = las_data(xyz, pyproj.CRS(32632).to_wkt("WKT1_GDAL"), {1024: 1, 3072: 32633}, 1)
    cloud.write(path)
    with pytest.warns(UserWarning, match="two CRSs"):
        assert pyproj.CRS(read_points(path).attrs["crs"]).to_epsg() == 32633
    cloud.header.global_encoding.wkt = True
    cloud.write(path)
    assert pyproj.CRS(read_points(path).attrs["crs"]).to_epsg() == 32632
