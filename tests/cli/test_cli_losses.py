"""The command's flags for counts, quantiles, directions, offsets and classes."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import skspline

FIXED = "--spacing 0.25 --smoothing 0.05 --tension 0 --no-anisotropy --resolution 0.25"


@pytest.fixture
def table(rng):
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    table["n"], table["line"] = rng.poisson(np.exp(2 * table.x)), rng.choice(["a", "b"], 400)
    table["z"] = table.x + np.where(table.line == "a", 0.5, -0.5) + rng.normal(0, 0.01, 400)
    table["dir"] = (340 + 40 * table.x) % 360
    table["cover"] = np.array(["moor", "=wood", "bog"])[(3 * table.x).astype(int)]
    table.to_csv("t.csv", index=False)
    return table


def test_counts_with_quantiles_and_chances(run, table):
    layers = "--quantiles 0.1 0.9 --exceedance 3"
    run(f"grid --std surface t.csv o.nc --values n --loss poisson {layers} {FIXED} --save-model m")
    model, found = skspline.load("m"), xr.load_dataset("o.nc")
    expected = model.to_xarray(like=found, std="surface", quantiles=[0.1, 0.9], exceedance=[3])
    inner = {"x": slice(1, -1), "y": slice(1, -1)}
    xr.testing.assert_allclose(found.isel(inner), expected.isel(inner))
    assert_allclose(found.n.isel(inner).mean("y"), np.exp(2 * found.x[1:-1]), rtol=0.25)
    pd.DataFrame({"x": found.x, "y": found.y})[1:-1].to_csv("at.csv", index=False)
    run(f"predict --std m at.csv p.csv {layers}")
    rows = pd.read_csv("p.csv")
    assert_allclose(rows["n_quantile_0.9"], np.diag(found.n_quantile[1])[1:-1])
    assert_allclose(rows["n_exceedance_3"], np.diag(found.n_exceedance[0])[1:-1])
    assert_allclose(rows.n_std, model.predict(rows[["x", "y"]], return_std=True)[1])


def test_directions(run, table):
    assert "Give --period 360" in run(f"grid t.csv o.nc --values dir {FIXED}").err
    assert not run(f"grid t.csv o.nc --values dir --period 360 {FIXED} --save-model m").err
    assert_allclose(xr.load_dataset("o.nc").dir[2, [1, 3]], [350, 10], atol=0.1)
    table.assign(dir=table.dir + 15).to_csv("turned.csv", index=False)
    run("predict m turned.csv p.csv --residual miss")
    assert_allclose(pd.read_csv("p.csv").miss, 15, atol=0.5)


def test_offsets_keep_their_labels_and_are_no_blunders(run, table):
    options = "--values z --groups line --offsets --loss tukey --save-model m"
    said = run(f"grid t.csv o.nc {options} {FIXED}").out
    assert "(b) to 0." in said and "rejected 0 points" in said
    assert skspline.load("m").offsets_ == pytest.approx({"a": 0.5, "b": -0.5}, abs=0.01)


def test_an_envelope(run, table):
    run(f"grid t.csv o.nc --values z --loss quantile --quantile 1 {FIXED} --save-model m")
    assert (skspline.load("m").predict(table[["x", "y"]]) > table.z - 1e-9).all()


def test_classes_as_text(run, table):
    run(f"grid t.csv o.nc --classify cover {FIXED} --save-model m --contours 0.5 c.geojson")
    chances = xr.load_dataset("o.nc").probability
    assert chances.idxmax("class")[2, ::2].values.tolist() == ["moor", "=wood", "bog"]
    run(f"grid t.csv o.tif --classify cover --where \"cover != 'bog'\" {FIXED}")
    with rasterio.open("o.tif") as raster:
        assert raster.descriptions == ("probability_=wood", "probability_moor")
    run("predict m t.csv p.parquet --std")
    rows = pd.read_parquet("p.parquet")
    assert (rows.cover == rows.cover_input).mean() > 0.95 and "probability_bog_std" in rows
    assert_allclose(rows.probability_bog, skspline.load("m").predict_proba(rows[["x", "y"]])[:, 1])
    assert "gives classes" in run("predict m t.csv p.csv --residual r", 1).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--power 1.2", "needs --loss tweedie"),
        ("--quantile 0.9", "need each other"),
        ("--quantiles 90", "between 0 and 1"),
        ("--offsets", "needs --groups"),
        ("--exceedance 1 --no-uncertainty", "needs the errors"),
        ("--classify z --loss huber", "--loss cannot be used with --classify"),
        ("--loss gamma --method powell-sabin", "does not take loss='gamma'"),
    ],
)
def test_flags_that_do_not_go_together(run, options, message):
    assert message in run(f"grid a.xyz o.nc {options}", 1).err
