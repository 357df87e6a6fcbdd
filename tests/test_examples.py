"""The gallery runs, and shows what its text claims."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("plot_*.py"))
# Each takes the variables that the script leaves.
CLAIMS = {
    "plot_block_cross_validation": lambda v: (
        v["estimated"]["random"] < v["actual"]["random"] / 4
        and 0.5 < v["estimated"]["blocks"] / v["actual"]["blocks"] < 1.5
        and v["actual"]["blocks"] < v["actual"]["random"]
    ),
    "plot_canopy": lambda v: (
        v["above"]["upper envelope"] == 0
        and v["errors"]["quantile 0.9"] < v["errors"]["least squares"] / 2
    ),
    "plot_counts": lambda v: (
        abs(v["totals"]["poisson"] / v["totals"]["counted"] - 1) < 0.01
        and v["totals"]["logarithm"] < 0.85 * v["totals"]["counted"]
    ),
    "plot_presence": lambda v: v["error"] < 0.07,
    "plot_covariate": lambda v: (
        v["errors"]["with elevation"] < v["errors"]["stations alone"] / 5
        and abs(v["model"].coef_[0] + 0.0065) < 0.0003
    ),
    "plot_error_map": lambda v: (
        all(0.91 < v["coverage"][side, "std"] < 0.985 for side in ("west", "east"))
        and v["coverage"]["east", "cv_error_"] < 0.85
        and v["coverage"]["gap", "std"] > 0.8
    ),
    "plot_volume": lambda v: (
        abs(v["volume"] - v["true_volume"]) < 3 * v["error"] < v["volume"] / 10
    ),
    "plot_dask": lambda v: v["error"] < 0.05 and v["lazy"].depth.chunks,
    "plot_extended_b_splines": lambda v: (
        all(
            ours < 1.25 * printed
            for ours, printed in zip(
                v["mean_errors"]["two-stage"][2:], v["PRINTED"]["two-stage"][2:], strict=True
            )
        )
        and v["order"] > 3.7
        and v["boundary_errors"]["extended"] < v["boundary_errors"]["standard"] / 2
        and v["uneven_errors"]["uniform"] > v["k"] / 24 > v["uneven_errors"]["subcell"]
        and v["uneven_errors"]["thinned"] < v["k"] / 24
    ),
    "plot_bounds": lambda v: (
        v["least"]["free"] < -0.1 <= 0 <= v["least"]["bounded"]
        and v["errors"]["bounded"] < 1.05 * v["errors"]["free"]
    ),
    "plot_fault_and_breakline": lambda v: (
        v["errors"]["with lines"] < v["errors"]["points alone"] / 5
    ),
    "plot_globe": lambda v: (
        v["error"] < 0.5 and v["steps"]["globe"] < 1e-9 < 0.1 < v["steps"]["plane"]
    ),
    "plot_method": lambda v: 0 < v["limit"] < 0.01,
    "plot_three_dimensions": lambda v: v["error"] < 0.15,
    "plot_trimmed_domain": lambda v: v["errors"]["lagoon"] < v["errors"]["bounding box"] / 5,
    "plot_xarray": lambda v: v["residuals"].rmse_ < 8 and 8 < v["grid"].slope.mean() < 20,
}


def case_of(script):
    is_slow = script.stem == "plot_extended_b_splines"  # it repeats a paper's convergence tables
    return pytest.param(script, id=script.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("script", [case_of(script) for script in EXAMPLES])
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name])
    try:
        variables = runpy.run_path(str(script), run_name="__main__")
        assert plt.get_fignums()
        plt.gcf().draw_without_rendering()
    finally:
        plt.close("all")
    assert not list(tmp_path.iterdir())
    if script.stem in CLAIMS:
        assert CLAIMS[script.stem](variables)


def test_every_claim_has_its_example():
    assert CLAIMS.keys() <= {script.stem for script in EXAMPLES}
