"""``skspline predict``: evaluate a saved model at points."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa
from tqdm import tqdm

import skspline
from skspline.cli.console import reporter, resume_collector
from skspline.cli.evaluation import Evaluator, output_names
from skspline.cli.inputs import require_separate
from skspline.cli.predicted import Predicted
from skspline.cli.stopping import drafts_of
from skspline.cli.table import OutputTable
from skspline.estimators.fitted import model_of
from skspline.io.readers.las import RECORDS, LasSource
from skspline.io.readers.source import Source
from skspline.io.writers import las
from skspline.io.writers.tables import table_writer
from skspline.support.arrays import Array
from skspline.support.names import fold

if TYPE_CHECKING:
    import pandas as pd

# For the other columns that each file is to give: batches of rows, what is added to them, their
# file, and those columns.
Rows: TypeAlias = Callable[
    [Mapping[Source, Sequence[int]]],
    Iterator[tuple["pd.DataFrame", list[Array], Source, list[Array]]],
]


def run(args: argparse.Namespace) -> None:
    is_las = args.output.suffix.lower() in las.SUFFIXES
    write = None if is_las else table_writer(args.output, "predictions")
    estimator = skspline.load(args.model)
    resume_collector()
    estimator.set_params(outside=args.outside or estimator.outside)
    predicted, outputs = Predicted(estimator, args), output_names(model_of(estimator))
    if args.values and args.residual is None:
        raise ValueError("--values names the column that --residual compares with the surface.")
    if args.residual is not None and outputs[1:] and not hasattr(estimator, "classes_"):
        raise ValueError(f"--residual needs a model of one value, and this has {len(outputs):,}.")
    evaluate = Evaluator(estimator, args, None if args.residual is None else outputs[0])
    survey, crs = evaluate.survey, evaluate.model.labels.crs
    require_separate([args.model, *(source.path for source in survey.sources)], [args.output])
    factor = None if args.residual is None else evaluate.value_factor(0)
    names = predicted.names + [args.residual] * (factor is not None)

    has_labels = evaluate.model.labels.classes is not None and not is_las
    names = (evaluate.model.labels.values or ["class"]) * has_labels + names

    def rows(
        others: Mapping[Source, Sequence[int]],
    ) -> Iterator[tuple[pd.DataFrame, list[Array], Source, list[Array]]]:
        stream = tqdm(
            survey.stream(others), unit=" batches", disable=args.quiet or None, leave=False
        )
        for frame, source, cells in stream:
            added = list(evaluate(frame, predicted).T)
            if factor is not None:  # in the unit of the points
                measured = frame.iloc[:, -1].to_numpy() * factor
                added.append(evaluate.difference(measured, added[0]) / factor)
            if has_labels:
                added.insert(0, predicted.likeliest(added))
            yield frame, added, source, cells

    with drafts_of([args.output]) as drafts:
        if write is None:
            _write_las(survey.sources, names, factor is not None, rows, drafts[args.output])
        else:
            table = OutputTable(survey, evaluate.n_features, names, texts=[0] * has_labels)
            batches = (table.batch(*own) for own in rows(table.others))
            reader = pa.RecordBatchReader.from_batches(table.schema, batches)
            write(reader, drafts[args.output], evaluate.plane, evaluate.crs or crs)
    evaluate.warn()
    projected = f", projected to {crs.name}" if evaluate.project else ""
    reporter(args)(
        f"wrote {args.output}: {evaluate.counts['rows']:,} points, from columns "
        f"{', '.join(survey.names)}{projected}"
    )


def _write_las(
    sources: list[Source], names: list[str], has_residual: bool, rows: Rows, path: Path
) -> None:
    """Every record and dimension of the input, with a residual in the place of the value."""
    source, *others = sources
    if others or not isinstance(source, LasSource):
        raise ValueError(
            "A LAS or LAZ output is a copy of one such input. Give one file at a time, or write a "
            "table such as .parquet."
        )
    source.keeps_withheld, first = True, int(has_residual)
    standard = {fold(name) for name in source.header().point_format.standard_dimension_names}
    kinds = {
        f"{own}_predicted" if fold(own) in standard else own: "f8"
        for own in names[first : -first or None]
    }
    # A residual is small, and the digits that float32 lacks would only be noise to compress.
    kinds |= {names[-1]: "f4"} if has_residual else {}
    batches = (
        (records, dict(zip(kinds, added[first:], strict=True)))
        for _, added, _, (records,) in rows({source: [RECORDS]})
    )
    las.write_las(source, las.header_with(source, kinds), batches, path)
