"""Checking an estimator's parameters."""

from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from skspline.fitting import losses
from skspline.fitting.options import Options
from skspline.support.arrays import Array, per_axis
from skspline.support.limits import MAX_DEGREE
from skspline.support.stores import WORKERS, claimed

MAX_SUBCELLS = 16
OUTSIDE = ("extend", "nan", "raise")
AUTOMATIC = ("spacing", "smoothing", "tension", "anisotropy", "weighting", "tile_size", "halo")
ABSENT = ("origin", "knots", "domain", "faults", "breaklines", "bounds", "crs", "covariates")
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys((*AUTOMATIC, "uncertainty", "adaptive"), "auto"),
    **dict.fromkeys((*ABSENT, "store", "quantile", "period")),
    **{"power": 1.5, "offsets": False},
    **{"degree": 3, "subcells": 2, "loss": "squared", "outside": "extend"},
    **{"n_jobs": -1, "verbose": 0},
}


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def one_of(name: str, value: object, allowed: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def auto_or_flag(name: str, value: object) -> bool | None:
    """None for "auto"."""
    if not is_auto(value) and not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be 'auto', True or False; got {value!r}.")
    return None if is_auto(value) else bool(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _between(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not low < float(value) < high:
        span = f"above {low}" if high == np.inf else f"above {low} and below {high}"
        raise ValueError(f"{name} must be a finite number {span}; got {value!r}.")
    return float(value)


def _quantile(value: object, loss: str) -> float | None:
    if loss != "quantile":
        if value is not None:
            raise ValueError(f"quantile={value!r} needs loss='quantile'; got loss={loss!r}.")
        return None
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) <= 1:
        raise ValueError(f"loss='quantile' needs a quantile from 0 to 1; got {value!r}.")
    return float(value)


def _integer(name: str, value: object, low: int, high: float = np.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}.")
    return int(value)


def _amount(name: str, value: object) -> float | None:
    if is_auto(value):
        return None
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be 'auto' or a finite number, 0 or more; got {value!r}.")
    return float(value)


def _knots(knots: Any, ndim: int) -> tuple[Array, ...]:
    try:
        flat = ndim == 1 and np.ndim(knots[0]) == 0
        axes = tuple(np.array(axis, dtype=float) for axis in ([knots] if flat else knots))
    except (TypeError, ValueError, IndexError, KeyError):
        axes = ()
    if len(axes) != ndim or not all(
        axis.ndim == 1 and len(axis) > 1 and np.isfinite(axis).all() and (np.diff(axis) > 0).all()
        for axis in axes
    ):
        raise ValueError(
            f"knots must hold, for each of the {ndim} axes, two or more finite, strictly "
            "increasing positions."
        )
    return axes


def limits_from(bounds: Any) -> Array | None:
    """``bounds`` as rows of the least and the greatest values, with a column for each pair."""
    if bounds is None:
        return None
    try:
        single = len(bounds) == 2 and all(end is None or np.ndim(end) == 0 for end in bounds)
        pairs = [
            (None, None) if pair is None else pair for pair in ([bounds] if single else bounds)
        ]
        ends = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
        limits = np.array(ends, dtype=float).T
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.ndim != 2 or not (limits[0] < limits[1]).all():
        raise ValueError(
            "bounds must be (least, greatest) with the first below the second and None for no "
            f"limit, or one such pair for each output; got {bounds!r}."
        )
    return limits if np.isfinite(limits).any() else None


def is_on_workers(store: object) -> bool:
    return isinstance(store, str) and store == WORKERS


def store_from(store: object, domain: object) -> Path | None:
    """The store's folder, which is made if need be."""
    if store is None or is_on_workers(store):
        return None
    if callable(domain):
        raise ValueError(
            "A store cannot tell whether a domain that is a function has changed. Give the domain "
            "as a polygon or a boolean DataArray, or leave out store."
        )
    return claimed(store)


def check_options(params: dict[str, Any], ndim: int) -> Options:
    """The first stage's options from the parameters, once `Coordinates` has made them numbers."""
    spacing, least = params["spacing"], params.get("least_spacing")  # the command may give one
    spacing = None if is_auto(spacing) else per_axis(spacing, ndim, "spacing")
    origin, knots, anisotropy = params["origin"], params["knots"], params["anisotropy"]
    if knots is not None:
        knots = _knots(knots, ndim)
        mean = np.array([np.diff(axis).mean() for axis in knots])
        # A fit with knots reports their mean spacing, which may be passed back.
        if origin is not None or not (spacing is None or np.allclose(spacing, mean, 1e-9, 0)):
            raise ValueError("knots replace spacing and origin: give one or the other.")
        spacing = mean
    n_jobs = params["n_jobs"]
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    one_of("outside", params["outside"], OUTSIDE)
    weighting = one_of("weighting", params["weighting"], ("auto", "subcell", "uniform", "thinned"))
    tile_size, halo = params["tile_size"], params["halo"]
    return Options(
        spacing=spacing,
        degree=_integer("degree", params["degree"], 1, MAX_DEGREE),
        origin=None if origin is None else per_axis(origin, ndim, "origin", positive=False),
        knots=knots,
        smoothing=_amount("smoothing", params["smoothing"]),
        tension=_amount("tension", params["tension"]),
        anisotropy=auto_or_flag("anisotropy", anisotropy),
        weighting=None if is_auto(weighting) else weighting,
        subcells=_integer("subcells", params["subcells"], 1, MAX_SUBCELLS),
        loss=one_of("loss", params["loss"], losses.names()),
        power=_between("power", params["power"], 1, 2),
        quantile=_quantile(params["quantile"], params["loss"]),
        period=None
        if params["period"] is None
        else _between("period", params["period"], 0, np.inf),
        offsets=flag("offsets", params["offsets"]),
        adaptive=auto_or_flag("adaptive", params["adaptive"]),
        tile_size=None if is_auto(tile_size) else _integer("tile_size", tile_size, 1),
        halo=None if is_auto(halo) else _integer("halo", halo, 0),
        is_stored=params["store"] is not None and not is_on_workers(params["store"]),
        least_spacing=None if least is None else per_axis(least, ndim, "spacing"),
        limits=limits_from(params["bounds"]),
        faults=params["faults"],
        breaklines=params["breaklines"],
    )


def is_likelihood(options: Options) -> bool:
    return options.loss != "squared" and losses.named(options.loss).fits_covariates


def of_measurements(options: Options) -> str | None:
    """A parameter that is in use, and says what kind of measurement the values are."""
    if is_likelihood(options):
        return f"loss={options.loss!r}"
    return "period" if options.period else "offsets" if options.offsets else None


def require_room_for_period(options: Options, has_covariates: bool) -> None:
    """Refuse what takes the values for numbers on a line."""
    others = {
        f"loss={options.loss!r}": options.loss != "squared",
        "bounds": options.limits is not None,
        "breaklines": options.breaklines is not None,
        "offsets": options.offsets,
        "covariates": has_covariates,
    }
    for name, is_used in others.items():
        if is_used:
            raise ValueError(
                f"period cannot be used with {name}: directions are fitted as a cosine and a sine, "
                "by least squares."
            )


def require_room_for_covariates(options: Options) -> None:
    """Refuse what fixes the values of a spline to which a trend is yet to be added."""
    if options.limits is not None:
        raise ValueError(
            "bounds cannot hold with covariates, whose trend has no limit. Clip the predictions, "
            "or fit a transform of y such as its logarithm."
        )
    if options.breaklines is not None:
        raise ValueError(
            "breaklines cannot be used with covariates, which are not known along the lines."
        )
