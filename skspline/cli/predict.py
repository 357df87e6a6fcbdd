"""``skspline predict``: evaluate a saved model at points."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import skspline
from skspline._names import distinct
from skspline.cli.console import (
    reporter,
)
from skspline.cli.inputs import columns_to_predict, open_inputs, require_separate
from skspline.io.files import staged
from skspline.io.readers.survey import Survey


def run(args: argparse.Namespace) -> None:
    import pandas as pd
    from tqdm import tqdm

    from skspline.io.writers.tables import table_suffix, write_table

    table_suffix(args.output)
    model = skspline.load(args.model)
    model.set_params(outside=args.outside or model.outside)
    features = model._feature_names()
    sources = open_inputs(args, args.columns or features or [])
    require_separate([args.model, *(source.path for source in sources)], [args.output])
    columns = args.columns or columns_to_predict(sources[0], features, model.n_features_in_)
    if len(columns) != model.n_features_in_:
        raise ValueError(
            f"The model takes {model.n_features_in_} coordinates, but --columns has {len(columns)}."
        )
    # Rows that cannot be evaluated are kept, so that the output lines up with the input.
    survey, n_missing = Survey.of(sources, columns, "keep"), 0
    n_outputs = model.spline_.n_outputs
    targets = model.target_names_ or ["value"] * n_outputs

    def batches() -> Iterator[Any]:
        nonlocal n_missing
        for frame in tqdm(
            survey.stream(), unit=" batches", disable=args.quiet or None, leave=False
        ):
            n_missing += frame.attrs["n_missing"]
            points, values = frame.to_numpy(), np.full((len(frame), n_outputs), np.nan)
            whole = ~np.isnan(points).any(axis=1)
            X = pd.DataFrame(points[whole], columns=features) if features else points[whole]
            values[whole] = model.predict(X).reshape(-1, n_outputs)
            yield np.hstack([points, values])

    with staged(args.output) as draft:
        count = write_table(batches(), distinct([*survey.names, *targets]), draft)
    if n_missing:
        warnings.warn(f"{n_missing:,} rows have missing coordinates, and got NaN.", stacklevel=1)
    reporter(args)(f"wrote {args.output}: {count:,} points, from columns {', '.join(survey.names)}")
