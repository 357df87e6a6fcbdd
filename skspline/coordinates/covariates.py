"""Which columns of X are covariates, and taking them apart from the coordinates."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from skspline.coordinates import tables
from skspline.support.arrays import Array, is_dask
from skspline.support.deferred import pd
from skspline.support.labelled import refuse_dates


class Covariates(NamedTuple):
    """Their positions among the columns of X, and their names if it had any.

    The columns of a layer count as x and y, followed by its attributes.
    """

    positions: list[int]
    names: list[str] | None

    @classmethod
    def of(cls, given: Any, X: Any) -> Self | None:
        """From the estimators' parameter; None if that names none."""
        if given is None:
            return None
        entries = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        if not entries:
            return None
        columns = _columns(_as_table(X))
        positions = [_position(entry, columns) for entry in entries]
        if len(set(positions)) < len(positions):
            raise ValueError(f"covariates names a column twice, which makes it collinear: {given}.")
        if tables.is_layer(X) and min(positions) < 2:
            raise ValueError("Columns 0 and 1 of a layer are its x and y, and no covariates.")
        if len(positions) == len(columns):
            raise ValueError("covariates names every column of X, which leaves no coordinates.")
        named = all(isinstance(column, str) for column in columns)
        return cls(positions, [str(columns[p]) for p in positions] if named else None)

    @property
    def labels(self) -> list[str]:
        """For messages."""
        return [repr(n) for n in self.names or ()] or [f"in column {p}" for p in self.positions]

    def among(self, coordinates: list[str] | None) -> list[str] | None:
        """The names of all the columns, given those of the coordinates."""
        if coordinates is None or self.names is None:
            return None
        names = list(coordinates)
        for position, name in sorted(zip(self.positions, self.names, strict=True)):
            names.insert(position, name)
        return names

    def split(self, X: Any) -> tuple[Any, Any]:
        """X without the covariates, and these. They are found by name if both sides have names."""
        X = _as_table(X)
        columns, positions = _columns(X), self.positions
        if self.names and all(isinstance(column, str) for column in columns):
            if missing := [name for name in self.names if name not in columns]:
                raise ValueError(f"X lacks the covariate(s) {missing}; it has {columns}.")
            positions = [columns.index(name) for name in self.names]
        elif max(positions) >= len(columns):
            raise ValueError(
                f"X has {len(columns)} features, but column {max(positions)} is a covariate."
            )
        if tables.is_layer(X):
            names = [columns[position] for position in positions]
            return X.drop(columns=names), X[names]
        others = [number for number in range(len(columns)) if number not in positions]
        return columns_at(X, others), columns_at(X, positions)

    def joined(self, coordinates: Any, values: Any) -> Any:
        """One table of numbers: the coordinates, and then the covariates. Lazy for Dask."""
        refuse_dates(values, "covariates")
        if not is_dask(values):
            return self._join(coordinates, values)
        if hasattr(values, "columns"):
            meta = self._join_frames(coordinates._meta, values._meta)
            return coordinates.map_partitions(self._join_frames, values, meta=meta)
        import dask.array as da

        coordinates, values = coordinates.rechunk({1: -1}), values.rechunk({1: -1})
        width = coordinates.shape[1] + values.shape[1]
        sizes: Any = {"new_axes": {"l": width}, "concatenate": True, "align_arrays": False}
        return da.blockwise(
            self._join, "il", coordinates, "ij", values, "ik", meta=np.empty((0, 0)), **sizes
        )

    def _join_frames(self, coordinates: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
        table = self._join(coordinates.astype(float), values)
        return pd.DataFrame(table, coordinates.index).add_prefix("column_")

    def _join(self, coordinates: Any, values: Any) -> Array:
        columns = []
        for number, label in enumerate(self.labels):
            try:
                own = pd.DataFrame(np.asarray(columns_at(values, [number])))
                column = own.mask(own.isna(), np.nan).to_numpy(float)[:, 0]
            except (TypeError, ValueError):
                raise ValueError(
                    f"The covariate {label} must hold numbers. Encode classes as columns of 0 and "
                    "1, with one class left out."
                ) from None
            if not np.isfinite(column).all():
                raise ValueError(
                    f"The covariate {label} contains NaN or infinity, first in row "
                    f"{np.isfinite(column).argmin()}."
                )
            columns.append(column)
        return np.column_stack([coordinates, *columns])


def columns_at(X: Any, positions: list[int]) -> Any:
    """Some columns of an array or a frame, in memory or of Dask."""
    return X.iloc[:, positions] if hasattr(X, "iloc") else X[:, positions]


def _as_table(X: Any) -> Any:
    if hasattr(X, "column_names"):  # Arrow
        return X.to_pandas()
    if np.ma.is_masked(X):
        raise ValueError("Input X has masked entries. Drop those rows first.")
    if is_dask(X) or tables.is_layer(X) or hasattr(X, "columns"):
        return X
    return np.asarray(X, dtype=None if tables.as_frame(X) is None else object)


def _columns(X: Any) -> list[Any]:
    if tables.is_layer(X):
        return ["x", "y", *tables.geometries(X._meta if is_dask(X) else X)[1].columns]
    if hasattr(X, "columns"):
        return list(X.columns)
    if X.ndim != 2:
        raise ValueError(f"X must be a 2D array of coordinates and covariates; got {X.ndim}D.")
    return list(range(X.shape[1]))


def _position(entry: Any, columns: list[Any]) -> int:
    if isinstance(entry, str):
        if entry in columns:
            return columns.index(entry)
        if not any(isinstance(column, str) for column in columns):
            raise ValueError(
                f"covariates names {entry!r}, but X has no column names. Give a position instead."
            )
        raise ValueError(f"covariates names {entry!r}, but the columns of X are {columns}.")
    if not isinstance(entry, Integral) or isinstance(entry, bool):
        raise ValueError(f"covariates must be names or positions of columns of X; got {entry!r}.")
    if not -len(columns) <= int(entry) < len(columns):
        raise ValueError(f"covariates has the position {entry}, but X has {len(columns)} columns.")
    return int(entry) % len(columns)
