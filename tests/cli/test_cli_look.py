"""The look at a survey before its fit. Most tests stop short of the fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from skspline.cli.arguments import build_parser
from skspline.cli.background import reading
from skspline.cli.checks import check_points
from skspline.cli.job import Job

UTM = np.array([500_000, 5_000_000])
FIXED = "--smoothing 0.1 --tension 0 --no-anisotropy --no-uncertainty"


def look(table, options="", *, header=True, lazy=False, name="s.csv"):
    """The warnings about a table, on one line."""
    table = pd.DataFrame(table)
    table.to_csv(name, index=False, header=header) if name == "s.csv" else table.to_parquet(name)
    args = build_parser().parse_args(["grid", name, "s.nc", *options.split()])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        job = Job.of(args)
        with reading(job.survey, job.room(None), None, 0) as load:
            check_points(args, job, job.survey.lazy("1MB") if lazy else load())
    return " ".join(str(warning.message) for warning in caught)


def table_of(places, names=("x", "y")):
    unit = (places - places.min(axis=0)) / np.ptp(places, axis=0)
    return pd.DataFrame(places.round(6), columns=list(names)).assign(z=100 + unit @ [40, 20])


@pytest.fixture
def square(rng):
    return rng.uniform(0, 1000, (300, 2))


@pytest.mark.parametrize(
    ("corner", "size", "crs"),
    [(UTM, 1000, "--crs EPSG:32633"), ((-104, 30), 8, "--crs EPSG:4326"), ((-10, 36), 34, "")],
)
def test_rows_at_the_origin(square, corner, size, crs):
    table = table_of(corner + square * size / 1000)
    table.loc[[7, 200], ["x", "y"]] = 0
    table.loc[3, "z"] = np.nan  # which must not shift the numbers of the rows
    said = look(table, crs)
    assert "2 rows of s.csv lie far from all the rest: data rows 8, 201, at (0, 0)" in said
    assert "outside --region was left out" in look(
        table, f"{crs} {re.search(r'--region [-0-9/.]*[0-9]', said)[0]}"
    )
    assert ("--nodata 0" in said) == ("far from" not in look(table, f"{crs} --nodata 0"))


def test_nodata_is_not_offered_where_zero_is_a_value(square):
    table = table_of(UTM + square)
    table.loc[:120, ["x", "y"]] = 0
    assert re.search("121 rows .* --nodata 0", look(table))
    table.loc[200, "z"] = 0
    assert "--nodata" not in look(table)


@pytest.mark.parametrize("corner", [(500_000, 5_000_000), (-64, -35), (20, 50)])
@pytest.mark.parametrize(
    ("slip", "cause"),
    [(lambda p: p * (-1, 1), "sign"), (lambda p: p * (1, -1), "sign"), (np.fliplr, "swapped")],
)
def test_lost_signs_and_swapped_coordinates(square, corner, slip, cause):
    places = corner + square / 200
    places[10:22] = slip(places[10:22])
    assert re.search(f"12 rows .* data rows 11, 12, .*{cause}", look(table_of(places)))


def test_a_whole_batch_of_faulty_rows(square):
    places = (-100, 40) + square / 200
    places[:110, 0] *= -1
    assert re.search("110 rows .*sign.* --region -100/-95/", look(table_of(places)))
    places = UTM + square
    places[:30] /= 1000
    assert "30 rows" in look(table_of(places))


def test_longitudes_counted_in_two_ways(square):
    places = (-100, 40) + square / 200
    places[:90, 0] += 360
    assert "two ways" in look(table_of(places))
    assert not look(table_of(places), "--crs EPSG:4326")


def test_a_mistyped_digit_beside_two_areas(square):
    places = UTM + square
    places[:40, 0] += 20_000
    places[99, 1] += 3e6
    assert "1 row of s.csv lies far from all the rest: data row 100," in look(table_of(places))


def test_strays_that_the_sample_misses(rng):
    places = UTM + rng.uniform(0, 1000, (200_000, 2))
    places[123_457], places[199_999] = places[123_457, ::-1].copy(), 0
    assert "data rows 123458, 200000," in look(table_of(places), name="s.parquet")


def test_a_region_is_gridded_without_its_strays(run, square):
    table = table_of(UTM + square)
    table.to_csv("clean.csv", index=False)
    pd.concat([table, table[:2] * 0]).to_csv("log.csv", index=False)
    options = f"--region 500100/500900/5000100/5000900 --resolution 50 --spacing 250 {FIXED}"
    assert not run(f"grid clean.csv clean.nc {options}").err
    assert "left out" in run(f"grid log.csv log.nc {options}").err
    xr.testing.assert_allclose(xr.load_dataset("log.nc").z, xr.load_dataset("clean.nc").z)


def test_strays_in_lazy_input(square):
    table = table_of(UTM + square)
    table.loc[5, ["x", "y"]] = 0
    assert "At least 1 row" in look(table, lazy=True)
    with pytest.raises(ValueError, match=r"far from .* --domain"):
        look(table, "--region 500100/500900/5000100/5000900", lazy=True)


def layouts(rng):
    along, square = np.linspace(0, 1, 60)[:, None], rng.uniform(0, 1, (600, 2))
    lines = [(0, k / 8) + along * (1, 0) for k in range(9)]
    return {
        "crossing tracks": np.vstack([*lines, *(line[:, ::-1] for line in lines)]),
        "a transit to the survey": np.vstack([square, along * (-20, -15)]),
        "clusters": rng.uniform(0, 1, (8, 2)).repeat(50, 0) + rng.normal(0, 0.002, (400, 2)),
        "two areas": np.vstack([square[:300], square[300:] + 25]),
        "an island": np.vstack([square, square[:8] / 10 + (22, -9)]),
        "a mine in a region": np.vstack([square / 100, rng.uniform(-1, 1, (25, 2))]),
        "heavy tails": rng.standard_t(3, (600, 2)) / 10,
        "few stations": square[:7],
    }


@pytest.mark.parametrize("name", layouts(np.random.default_rng()))
def test_real_layouts_are_left_alone(rng, name):
    places = layouts(rng)[name]
    assert not look(table_of(places * 1000))
    assert not look(table_of(UTM + places * 1000), "--crs EPSG:32633")
    across = np.column_stack([(places[:, 0] + 359.6) % 360 - 180, places[:, 1] - 20])
    assert not look(table_of(across, ("lon", "lat")), "--crs EPSG:4326")


def test_stations_round_the_pole(rng):
    lon, lat = np.append(rng.uniform(0, 20, 50), [170, -160]), rng.uniform(88.5, 90, 52)
    assert not look(table_of(np.column_stack([lon, lat])), "--crs EPSG:4326")


def stacked(rng, square, labels, offsets, noise=0.3):
    parts = [
        table_of(square).assign(kind=label, z=lambda t, offset=offset: t.z + offset)
        for label, offset in zip(labels, offsets, strict=True)
    ]
    table = pd.concat(parts)
    return table.assign(z=table.z + rng.normal(0, noise, len(table)), sample=range(len(table)))


@pytest.mark.parametrize("name", ["s.csv", "s.parquet"])
@pytest.mark.parametrize("labels", [["Zn", "Cu", "Pb"], [850, 500, 300]])
def test_levels_are_named(rng, square, labels, name):
    table = stacked(rng, square, labels, [0, 15, 40])
    for rows in (table, table.sort_index()):
        said = look(rows, "--columns x y z", name=name)
        assert re.search("same place, 3 on average.* differ in 'kind'", said)
    assert ("--columns x y kind z" in said) == (labels[0] == 850)
    assert labels[0] != 850 or not look(table, "--columns x y kind z", name=name)


def test_levels_that_no_column_names(rng, square):
    assert "as levels do" in look(stacked(rng, square, "ab", [0, 300])[["x", "y", "z"]])


def test_levels_that_follow_one_another_in_a_long_table(rng):
    table = stacked(rng, rng.uniform(0, 1000, (60_001, 2)), "ab", [0, 30])
    assert "differ in 'kind'" in look(table, "--columns x y z", name="s.parquet")


def test_a_covariate_may_tell_the_levels_apart(rng, square):
    table = stacked(rng, square, [850, 500], [0, 30]).assign(height=lambda t: t.x)
    assert not look(table, "--columns x y z --covariates kind=500")
    assert "differ in 'kind'" in look(table, "--columns x y z --covariates height=0")


def test_drill_holes(rng, square):
    table = table_of(square[:30].repeat(20, 0))
    table = table.assign(depth=rng.uniform(0, 90, 600), z=rng.lognormal(0, 1, 600))
    assert "differ in 'depth'" in look(table, "--columns x y z")
    assert not look(table, "--columns x y depth z")


@pytest.mark.parametrize("noise", [0, 0.3, 10, 100])
def test_replicates_are_left_alone(rng, square, noise):
    table = stacked(rng, square, "abc", [0, 0, 0], noise)
    assert not look(table.assign(depth=table.x, other=table.z * 2), "--columns x y z")


@pytest.mark.parametrize("shape", [(40, 40), (60, 8), (9, 100)])
def test_a_matrix(rng, shape):
    j, i = np.indices(shape)
    matrix = 400 + 90 * np.sin(i / 9) * np.cos(j / 7) + rng.normal(0, 5, shape)
    assert f"matrix: its {shape[1]} columns" in look(matrix, header=False)
    matrix[rng.random(shape) < 0.1], matrix[:3, 5:] = np.nan, -9999
    assert "matrix" in look(matrix, header=False)
    assert "matrix" not in look(matrix, "--columns 0 1 2", header=False)


def test_wide_tables_are_no_matrix(rng, square):
    months = rng.normal(10, 1, (300, 12))
    scan = [
        square / 50,
        months[:, :1],
        rng.uniform(-1, 1, (300, 3)),
        rng.integers(0, 255, (300, 3)),
    ]
    for columns in ([square, months], [UTM + square, months[:, :4]], scan):
        assert not look(np.hstack(columns).round(2), header=False)


@pytest.mark.parametrize("corner", [UTM, (12.3, 47.1)])
def test_coordinates_in_later_columns(rng, square, corner):
    table = np.hstack([rng.normal(5, 2, (300, 3)).round(2), corner + square / 500])
    assert re.search("passed over: 3 .*, 4 .*--columns", look(table, header=False))
    assert not look(table, "--columns 3 4 0", header=False)
    assert not look(table[:, [3, 4, 0, 1, 2]], header=False)


def test_coordinates_that_are_not_numbers(rng, square):
    measured = pd.DataFrame(rng.normal(5, 2, (300, 3)).round(2), columns=["a", "b", "c"])
    assert "POINT" in look(measured.assign(wkt=[f"POINT ({x} {y})" for x, y in square]))
    assert "3 ('lat')" in look(measured.assign(lat="4807.038N", lon="01131.000E"))
    assert "10:30:15" in look(measured.assign(p="10:30:15", q="20:15:00"), header=False)
    assert not look(measured.assign(zone="33N", time="10:30:15"))


def test_parts_of_a_coordinate_in_columns_of_their_own(square):
    table = table_of(square / 100, ("lon", "lat"))
    assert "hemisphere of 'lon'" in look(table.assign(side="W")[["lon", "side", "lat", "z"]])
    for sides in ("NE", "SE"):
        before = table.assign(ns=sides[0], ew=sides[1])[["ns", "lat", "ew", "lon", "z"]]
        assert ("hemisphere of 'lat'" in look(before)) == (sides == "SE")
    after = before[["lat", "ns", "lon", "ew", "z"]].assign(ns="N")
    assert not look(after) and "hemisphere" in look(after, header=False)
    assert "hemisphere" in look(after.assign(lat=4807 + table.lat / 10))
    assert "minus sign" in look(table.rename(columns={"lon": "lon (°W)"}))
    assert not look(table_of(UTM + square).assign(kind="S")[["x", "y", "kind", "z"]])
    parts = {"lat_deg": square[:, 1] // 100, "lat_min": square[:, 1] % 60, "lon": table.lon}
    assert "minutes of 'lat_deg'" in look(parts | {"z": table.z}, "--values z")


def test_letters_that_contradict_the_order_of_columns(square):
    table = {
        "a": [f"{y:.3f}N" for y in square[:, 1] / 99],
        "b": [f"{x:.3f}W" for x in square[:, 0] / 99],
    }
    table["z"] = square[:, 0]
    assert "Swap" in look(table, "--columns a b z") and not look(table, "--columns b a z")
    with pytest.raises(ValueError, match="letter of the other"):
        look(pd.DataFrame(table).rename(columns={"a": "x", "b": "y"}))


def test_columns_counted_from_one(square):
    table = table_of(square).assign(error=square[:, 0] / 99)
    assert "counts from 0" in look(table, "--columns 1 2 3")
    assert not look(table, "--columns 0 1 3")


@pytest.mark.parametrize("name", ["WindDir", "v"])
@pytest.mark.parametrize(
    ("low", "turn"), [(0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)]
)
def test_directions_that_wrap(rng, square, name, low, turn):
    turns = (square[:, 0] - 500) / 5000 + rng.normal(0, 0.01, 300)
    table = pd.DataFrame(square, columns=["x", "y"])
    assert "components" in look(table.assign(**{name: low + turn * (turns % 1)}))
    assert not look(table.assign(**{name: low + turn * (turns + 0.5)}))


def test_one_direction_across_north_among_thousands(rng):
    table = table_of(rng.uniform(0, 1000, (5000, 2)))
    table["wdir"] = table.pop("z") / 9
    table.loc[1234, "wdir"] = 358
    assert "from 360 to 0" in look(table)


def test_a_strike_wraps_at_180(square):
    table = table_of(square).assign(z=(square[:, 0] / 20 - 25) % 180)
    assert "from 180 to 0" in look(table.rename(columns={"z": "strike"}))


def test_heights_up_to_360_are_no_directions(rng, square):
    ramp = (square[:, 0] - square[:, 0].min()) / np.ptp(square[:, 0]) * 360
    cliff = np.where(ramp > 180, rng.uniform(340, 360, 300), 0)
    for heights in (ramp, cliff, rng.uniform(0, 360, 300)):
        assert not look(table_of(square).assign(z=heights))
