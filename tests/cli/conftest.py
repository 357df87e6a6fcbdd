import shlex

import numpy as np
import pytest
from surveys import write_las

from skspline import cli


@pytest.fixture(autouse=True)
def points(tmp_path, monkeypatch):
    """The ground of a.laz, which is also in a.xyz, in an otherwise empty working directory."""
    monkeypatch.chdir(tmp_path)
    xyz, classes = write_las("a.laz")
    np.savetxt("a.xyz", xyz[classes == 2], "%.3f")
    return xyz[classes == 2]


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            returned = cli.main(shlex.split(command))
        except SystemExit as stop:
            returned = stop.code
        said = capsys.readouterr()
        assert returned == status, said.err
        return said

    return run
