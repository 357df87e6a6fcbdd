"""The picture of ``--plot``."""

from __future__ import annotations

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skspline.io.readers.survey import Survey, as_frame
from skspline.io.staging import writing
from skspline.support.optional import require
from skspline.support.pile import Pile

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from matplotlib.figure import Figure

PLOTTED_POINTS = 50_000


def new_figure(path: Path, ndim: int, std: bool) -> Figure:
    size = (18 if std else 12, 5)
    figure = require("matplotlib.figure", "plot", "--plot").Figure(size, layout="compressed")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"Cannot tell the format of {path}. End its name in .png, .pdf or .svg.")
    if ndim != 2:
        raise ValueError(f"--plot draws surfaces over 2 coordinates, not {ndim}.")
    return figure


def sample_to_plot(points: Pile | dd.DataFrame, survey: Survey) -> pd.DataFrame:
    """Few enough rows of a pile or a Dask frame to draw, as a pandas frame."""
    if isinstance(points, Pile):
        # Rows at even steps may line up with the scan lines, so the last choice is by chance.
        return _thin(as_frame(points.thinned(10 * PLOTTED_POINTS), survey.columns), PLOTTED_POINTS)
    share = -(-PLOTTED_POINTS // points.npartitions)
    return points.map_partitions(_thin, share, meta=points._meta).compute()


def _thin(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.sample(min(count, len(frame)), random_state=0)


def draw(
    figure: Figure,
    model: Any,
    args: argparse.Namespace,
    points: pd.DataFrame,
    coordinates: list[str],
    values: list[str],
    covariates: dict[str, Any] | None,
) -> None:
    from skspline.plotting import ResidualDisplay, SurfaceDisplay

    left, right, *spare = figure.subplots(1, 2 + bool(args.std))
    view = {"region": args.region, "max_distance": args.max_distance, "covariates": covariates}
    SurfaceDisplay.from_estimator(model, ax=left, **view)
    if args.std:
        SurfaceDisplay.from_estimator(model, std=args.std, ax=spare[0], **view)
    X = points[[*coordinates, *(covariates or ())]]
    shown = ResidualDisplay.from_estimator(model, X, points[values], ax=right)
    right.set(title=f"residuals of the fit: RMSE {shown.rmse_:.3g}")
    right.set(xlim=left.get_xlim(), ylim=left.get_ylim())


def save_figure(figure: Figure, path: Path) -> None:
    """By way of memory, since some of matplotlib's writers fail obscurely on a full disk."""
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    with writing(path):
        path.write_bytes(picture.getbuffer())
