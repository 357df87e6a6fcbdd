"""The conditions of --where."""

import numpy as np
import pandas as pd
import pytest

from skspline.io.readers.formats import ReadOptions, open_sources
from skspline.io.readers.survey import Survey
from skspline.io.readers.where import parse

TABLE = pd.DataFrame(
    {
        "n": [0.0, 1, 2, 3, 4],
        "class": [2, 2, 5, 9, np.nan],
        "top m": [1.5, -3, 2, 0, 7],
        "tree": ["oak", " fre\u0302ne", "o'k", None, "oak"],
        "day": pd.date_range("2024-03-01", periods=5, freq="12h"),
    }
)


@pytest.fixture(scope="module", params=["csv", "parquet"])
def kept(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / f"t.{request.param}"
    getattr(TABLE, f"to_{request.param}")(path, index=False)

    def kept(text):
        survey = Survey.of(open_sources(path, ["n"], ReadOptions()), ["n"], "keep")
        return [int(n) for own, *_ in survey.selecting(parse(text)).stream({}) for n in own["n"]]

    return kept


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("class == 2 and `top m` > -1e0", [0]),
        ("CLASS != 2", [2, 3]),
        ("not class in (2, 9,)", [2]),
        ("class not in [5] OR n>=4", [0, 1, 3, 4]),
        ("n == 0 or n == 1 and class == 5", [0]),
        ("(n == 0 or n == 2) and not (class == 5)", [0]),
        ("1 <= n < 3", [1, 2]),
        ("`top m` > n", [0, 4]),
        ("tree in ('frêne', \"o'k\")", [1, 2]),
        ("tree != 'oak'", [1, 2]),
        ("day >= 2024-03-02 and day < '2024-03-02T14:00+01:00'", [2, 3]),
    ],
)
def test_conditions(kept, text, rows):
    assert kept(text) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n = 1", "after 'n', but it has '= 1'. Write =="),
        ("n > 1 && n < 3", "Write and"),
        ("n >", "after 'n >', but it ends"),
        ("(n > 1", "closing bracket"),
        ("n", "a comparison"),
        ("n in 1", "a list"),
        ("tree == 'oak", "quote is not closed"),
        ("tree == oak", "no column 'oak'.* Text needs quotes"),
        ("n == 'one'", "holds numbers"),
        ("tree > 1", "holds text"),
        ("day > 2024", "holds dates"),
        ("day > 'May'", "is none such as"),
        ("'n' > 1", "with no column"),
        ("len(tree) > 1", "a comparison"),
        ("not " * 2000 + "n > 1", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_pointed_out(kept, text, message):
    with pytest.raises(ValueError, match=message):
        kept(text)
