"""The site builds without warnings, and covers the public names and options."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skspline
from skspline import cli, model_selection, plotting

ROOT = Path(__file__).parents[1]


def test_site_builds_without_warnings(tmp_path):
    for module in ("myst_parser", "numpydoc", "sphinx_gallery"):
        pytest.importorskip(module)
    # On a copy, as the build writes beside its sources. test_examples.py runs the gallery.
    built = shutil.ignore_patterns("_build", "gallery", "generated")
    for folder in ("docs", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=built)
    options = ["-W", "--keep-going", "-q", "-D", "plot_gallery=0", "-b", "dummy"]
    command = [sys.executable, "-m", "sphinx", *options, "docs", "site"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("module", [skspline, model_selection, plotting])
def test_reference_lists_every_public_name(module):
    listed = (ROOT / "docs" / "api.md").read_text("utf-8").split()
    assert not {f"{module.__name__}.{name}" for name in module.__all__} - set(listed)


@pytest.mark.parametrize("command", ["grid", "predict", "check"])
def test_every_option_is_documented(capsys, command):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    page = (ROOT / "docs" / "command_line.md").read_text("utf-8")
    options = set(re.findall(r"--[a-z][a-z-]+[a-z]", capsys.readouterr().out)) - {"--help"}
    assert not {option for option in options if option not in page}
