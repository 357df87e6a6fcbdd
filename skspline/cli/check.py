"""``skspline check``: compare a raster or a model with check points."""

from __future__ import annotations

import argparse
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import skspline
from skspline.cli.console import resume_collector, show
from skspline.cli.evaluation import Evaluator, open_points, output_names, projector, value_factor
from skspline.cli.inputs import crs_of_points
from skspline.cli.values import file_and_layer
from skspline.coordinates.crs import parse_crs
from skspline.estimators.fitted import model_of
from skspline.io.models.archive import DOCUMENT
from skspline.io.readers.parts import labels_of
from skspline.io.readers.sampling import sampler_of
from skspline.io.readers.source import choose_layer
from skspline.io.readers.survey import Survey
from skspline.support.arrays import Array
from skspline.support.warn import warn

if TYPE_CHECKING:
    import pandas as pd

ALL, UNCLASSED = "all", "(none)"
# Points outside that are listed in the table's place, and in JSON for each class.
MOST_LISTED = 1000


class Surface(NamedTuple):
    """What is checked. The last column of the survey is the measured one."""

    survey: Survey
    at: Callable[[pd.DataFrame], Array]  # NaN outside
    factor: float  # the measured values' unit in its own
    difference: Callable[[Array, Array], Array] = np.subtract


class Score(NamedTuple):
    """Of the surface less the check points."""

    count: int  # type: ignore[assignment]
    mean: float | None
    rmse: float | None
    p95: float | None

    @classmethod
    def of(cls, errors: Array) -> Score:
        errors = errors[np.isfinite(errors)]
        if not len(errors):
            return cls(0, None, None, None)
        figures = errors.mean(), np.sqrt(np.mean(errors**2)), np.percentile(abs(errors), 95)
        return cls(len(errors), *map(float, figures))


def run(args: argparse.Namespace) -> None:
    path, layer = file_and_layer(args.surface)
    path.stat()  # a missing file is named as any other is
    surface = _model(path, layer, args) if _is_model(path) else _raster(path, layer, args)
    resume_collector()
    table = _compared(surface, args.by)
    is_outside = table["error"].isna()
    if is_outside.all():
        raise ValueError(
            f"None of the {len(table):,} check points has a value in {path.name}. Check their "
            "columns, and give their --crs if it is another."
        )
    if is_outside.any():
        warn(f"{is_outside.sum():,} of {len(table):,} check points lie outside {path.name}.")
    groups = {ALL: table}
    for label, rows in table.groupby("class", dropna=False) if args.by else ():
        groups[_name_of(label, groups)] = rows
    scores = {name: Score.of(rows["error"].to_numpy()) for name, rows in groups.items()}
    if not args.json:
        _show_table(scores, args.by or "", surface.factor, _outside(table), int(is_outside.sum()))
        return
    report = {
        name: score._asdict() | {"n_outside": len(rows) - score.count, "outside": _outside(rows)}
        for (name, score), rows in zip(scores.items(), groups.values(), strict=True)
    }
    show(json.dumps(report, indent=1, default=str))


def _is_model(path: Path) -> bool:
    if path.suffix.lower() == ".skspline":
        return True
    if not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return DOCUMENT in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _model(path: Path, layer: str | None, args: argparse.Namespace) -> Surface:
    estimator = skspline.load(path).set_params(outside="nan")
    names = output_names(model_of(estimator))
    output = names.index(choose_layer(path, names, names, layer, "values"))
    evaluate = Evaluator(estimator, args, names[output], [args.by] if args.by else [])
    return Surface(
        evaluate.survey,
        lambda frame: evaluate(frame, estimator.predict)[:, output],
        evaluate.value_factor(output),
        evaluate.difference,
    )


def _raster(path: Path, layer: str | None, args: argparse.Namespace) -> Surface:
    raster = sampler_of(path, layer)
    survey = open_points(args, ["x", "y"], [0, 1], 2, raster.name, [args.by] if args.by else [])
    crs, target = crs_of_points(args.crs, survey, 2), parse_crs(raster.crs)
    project = projector(crs, survey.names[:2], target, [], "raster") or np.asarray
    return Surface(
        survey,
        lambda frame: raster(project(frame.iloc[:, :2].to_numpy(float))),
        value_factor(survey, survey.names[2], crs, raster.name, raster.units, target),
    )


def _compared(surface: Surface, by: str | None) -> pd.DataFrame:
    """For each complete point its error and class, and if it is outside its number and place."""
    import pandas as pd

    survey, parts, n_rows = surface.survey, [], 0
    others = {source: [source.find_label(by)] if by else [] for source in survey.sources}
    for frame, _, cells in survey.stream(others):
        rows = np.flatnonzero(frame.notna().all(axis=1))
        frame = frame.iloc[rows]
        errors = surface.difference(
            surface.at(frame), surface.factor * frame.iloc[:, -1].to_numpy()
        )
        part = pd.DataFrame({"error": errors, "place": None})
        outside = np.flatnonzero(np.isnan(errors))
        places = frame.iloc[outside, :-1].to_dict("records")
        numbers = (n_rows + rows[outside] + 1).tolist()
        part.loc[outside, "place"] = pd.Series(
            [{"row": n} | own for n, own in zip(numbers, places, strict=True)], outside, object
        )
        parts.append(part.assign(**{"class": labels_of(cells[0]).to_numpy()[rows]}) if by else part)
        n_rows += len(cells[0]) if by else frame.attrs["n_missing"] + len(rows)
    if not (count := sum(map(len, parts))):
        raise ValueError(f"No check points with a position and a value are in {survey.label}.")
    if count < n_rows:
        warn(f"{n_rows - count:,} rows of {survey.label} lack a position or a value.")
    return pd.concat(parts, ignore_index=True)


def _name_of(label: object, taken: dict[str, pd.DataFrame]) -> str:
    if isinstance(label, float):
        return UNCLASSED if np.isnan(label) else f"{label:.15g}"
    return f"{label} (class)" if str(label) in taken else str(label)


def _outside(rows: pd.DataFrame) -> list[dict[str, object]]:
    return list(rows["place"].dropna()[:MOST_LISTED])


def _show_table(
    scores: dict[str, Score], by: str, factor: float, outside: list[dict[str, object]], count: int
) -> None:
    width = max(map(len, [by, *scores]))
    show(f"{by:{width}}" + "".join(f"{name:>11}" for name in Score._fields))
    for name, (number, *figures) in scores.items():
        cells = ("-" if figure is None else f"{figure:.4g}" for figure in figures)
        show(f"{name:{width}}{number:11,}" + "".join(f"{cell:>11}" for cell in cells))
    show("Errors are the surface less the points, in the surface's unit.")
    if factor != 1:
        show(f"The points' values were multiplied by {factor:.6g}.")
    for place in outside:
        show("outside: " + ", ".join(f"{name} {value}" for name, value in place.items()))
    if count > len(outside):
        show(f"outside: {count - len(outside):,} more")
