"""Rules for the source that ruff, mypy and import-linter do not hold."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from surfaces import franke, rmse

import skspline
from skspline.fitting import losses
from skspline.model.parameters import DEFAULTS

SOURCES = sorted(Path(skspline.__file__).parent.rglob("*.py"))
# Other libraries' names: those of namedtuple, sys and Dask are documented, and numba's is guarded.
FOREIGN = {"_replace", "_asdict", "_fields", "_make", "_getframe", "_meta", "_cache"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in FOREIGN


def borrowed_names(source):
    """Private names that a module imports, or reads from another object without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
    defined, read = set(), set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if is_own else read).add(node.attr)
    return sorted(filter(is_private, imported | (read - defined)))


def test_borrowed_names_are_found():
    assert borrowed_names("from a import _b\nx._c\nself._d\ny._d\nz._replace") == ["_b", "_c"]


def test_no_module_uses_the_private_names_of_another():
    found = {path.name: names for path in SOURCES if (names := borrowed_names(path.read_text()))}
    assert not found


def test_any_is_rare():
    assert sum(len(re.findall(r"\bAny\b", path.read_text())) for path in SOURCES) <= 400


def test_the_command_has_the_defaults_of_the_estimator():
    assert skspline.TwoStageEBSplineRegressor().get_params() == DEFAULTS


def test_the_loss_of_the_architecture_page_is_one_file(tmp_path, monkeypatch, rng):
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    (code,) = re.findall(r"```\{code-block\} python\n(.*?)```", page, re.DOTALL)
    X = rng.random((600, 2))
    y = franke(X) + 0.01 * rng.normal(size=600) + 5 * (np.arange(600) % 30 == 0)
    model = skspline.TwoStageEBSplineRegressor(0.08, loss="andrews")
    with pytest.raises(ValueError, match="loss must be one of"):
        model.fit(X, y)
    (tmp_path / "andrews.py").write_text(code)
    monkeypatch.setattr(losses, "__path__", [*losses.__path__, str(tmp_path)])
    assert rmse(model.fit(X, y).predict(X), franke(X)) < 0.01
