"""All that a fit is told, beside its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from skspline.coordinates.system import Coordinates
from skspline.fitting.options import Options
from skspline.model import parameters, per_output
from skspline.model.labels import Labels
from skspline.model.uncertainty import ENVELOPE
from skspline.quasi.operators import Operator
from skspline.support.limits import MAX_DIMENSIONS

# The parameters that may have a row for each output, with their number of dimensions if they do.
BY_OUTPUT = {"spacing": 2, "smoothing": 1, "tension": 1, "anisotropy": 1}


@dataclass(frozen=True)
class Settings:
    """An estimator's parameters, checked against the labels of the data."""

    labels: Labels
    coordinates: Coordinates
    options: Options
    by_output: tuple[Options, ...]  # if any parameter has rows
    insists_on_rows: bool  # whether it is an error if those are not as many as the outputs
    domain: object
    uncertainty: bool | None  # None stands for "auto"
    operator: Operator | None  # the second stage, if that is a quasi-interpolant
    n_jobs: int | None
    verbose: int
    store: Path | None
    stays_on_workers: bool

    @classmethod
    def of(
        cls,
        given: Mapping[str, Any],
        labels: Labels,
        ndim: int,
        operator: Operator | None = None,
        owner: str = "A fit",
    ) -> Self:
        """Parameters that are not given have the estimators' defaults."""
        given = parameters.DEFAULTS | dict(given)
        if labels.classes is not None:
            given["loss"] = "binomial"
        if not (ndim == 2 if operator else 1 <= ndim <= MAX_DIMENSIONS):
            raise ValueError(
                f"{owner} takes {2 if operator else f'1 to {MAX_DIMENSIONS}'} coordinates, but got "
                f"n_features={ndim} columns. Pass only the coordinates."
            )
        named = given["covariates"]
        if labels.covariates is None and named is not None and np.size(named):
            raise ValueError("covariates are columns of X, so only fit(X, y) takes them.")

        coordinates = labels.system(ndim)
        listed = {name: given[name] for name in BY_OUTPUT if _has_rows(name, given[name])}
        carried = {name: per_output.each_output(given[name]) for name in BY_OUTPUT}
        rows = {name: own for name, own in carried.items() if own is not None} | listed
        adaptation = per_output.adaptation_of(given["tension"])
        if adaptation is not None and adaptation.ndim > 1:
            rows["adaptation"], adaptation = adaptation, adaptation[0]
        if len(set(map(len, rows.values()))) > 1:
            raise ValueError(f"{' and '.join(rows)} must have one entry for each output.")
        given |= {name: per_output.plain(given[name]) for name in BY_OUTPUT}
        numbers = coordinates.parameters(given | {name: own[0] for name, own in listed.items()})

        def options_with(row: Mapping[str, Any]) -> Options:
            if "spacing" in row:
                row = {**row, "spacing": coordinates.steps(row["spacing"], "spacing")}
            options = parameters.check_options(numbers | dict(row), ndim)
            return options.adapted_as(row.get("adaptation", adaptation))

        options = options_with({})
        if labels.covariates is not None:
            parameters.require_room_for_covariates(options)
        if options.period is not None:
            parameters.require_room_for_period(options, labels.covariates is not None)
        if operator is not None and parameters.is_likelihood(options):
            raise ValueError(
                f"{owner} does not take loss={options.loss!r}. Use TwoStageEBSplineRegressor."
            )
        uncertainty = parameters.auto_or_flag("uncertainty", given["uncertainty"])
        if uncertainty and options.quantile in (0, 1):
            raise ValueError(f"uncertainty=True cannot be used with quantile 0 or 1. {ENVELOPE}")
        each = (dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True))
        return cls(
            labels,
            coordinates,
            options,
            tuple(map(options_with, each)),
            bool(listed),
            given["domain"],
            uncertainty,
            operator,
            given["n_jobs"],
            given["verbose"],
            parameters.store_from(given["store"], given["domain"]),
            parameters.is_on_workers(given["store"]),
        )

    @property
    def covariate_names(self) -> list[str]:
        return self.labels.covariates.labels if self.labels.covariates else []

    @property
    def needs_sample(self) -> bool:
        """Whether the first pass over a large cloud must draw some of its rows."""
        searches = any(own.needs_search for own in (self.options, *self.by_output))
        is_plain = self.options.loss == "squared" and not self.labels.covariates
        return searches or not is_plain or self.options.offsets or bool(self.uncertainty)

    def of_each_output(self, n_outputs: int) -> list[Options]:
        if self.insists_on_rows and len(self.by_output) != n_outputs:
            raise ValueError(
                f"The parameters have entries for {len(self.by_output)} outputs, but y has "
                f"{n_outputs}. Give one for each output, or one for all."
            )
        each = self.by_output if len(self.by_output) == n_outputs else [self.options] * n_outputs
        return [own.of_outputs([number], n_outputs) for number, own in enumerate(each)]

    def for_all_outputs(self) -> Self:
        """For a function, whose outputs are fitted together."""
        if self.insists_on_rows:
            raise ValueError(
                "fit_function takes one spacing, smoothing and tension for all outputs."
            )
        return replace(self, by_output=())


def _has_rows(name: str, value: object) -> bool:
    entries = np.asarray(value, dtype=object)
    return entries.ndim == BY_OUTPUT[name] and bool(entries.size)
