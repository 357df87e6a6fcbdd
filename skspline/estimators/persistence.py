"""Saving fitted estimators to model files, and loading them."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skspline.coordinates.attributes import Attributes
from skspline.coordinates.covariates import Covariates
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import STORABLE, Domain
from skspline.domains.surface import Surface
from skspline.estimators.base import SplineRegressor
from skspline.estimators.fitted import Fitted
from skspline.estimators.labels import Labels
from skspline.estimators.uncertainty import NOT_SAVED, Uncertainty
from skspline.fitting.covariates import Trend
from skspline.fitting.uncertainty.errors import Errors
from skspline.globe.domains import Charted, Drawn
from skspline.io.files import PathLike
from skspline.io.models.archive import damaged, read_archive, write_archive
from skspline.splines.base import Spline
from skspline.splines.kinds import KINDS, kind_of
from skspline.splines.nesting import spline_from, state_with_kind

ESTIMATORS = ("TwoStageEBSplineRegressor", "PowellSabinQI", "SibsonThomsonQI")
DOMAINS: dict[str, Any] = STORABLE | {"globe": Charted, "drawn": Drawn}
FITTED = ("smoothing", "tension", "anisotropy", "cv_error", "outlier_threshold", "n_fallbacks")


def save(model: SplineRegressor, path: PathLike) -> None:
    """Write a fitted model to a file that later versions of skspline can load.

    The file holds JSON and NumPy arrays, and no pickle or other code. If writing fails, an
    existing file is left as it was. Standard errors that are available but have not been asked
    for yet are computed now.

    Parameters
    ----------
    model : TwoStageEBSplineRegressor, PowellSabinQI or SibsonThomsonQI
        A fitted estimator. Its ``domain`` may be anything but a function.
    path : str or path
        The file to write. The customary extension is ``.skspline``.

    See Also
    --------
    load : Read such a file.
    """
    from skspline import __version__

    name = type(model).__name__
    if name not in ESTIMATORS or type(model) is not _estimator(name):
        raise TypeError(f"save takes one of {', '.join(ESTIMATORS)}, then a path; got a {name}.")
    check_is_fitted(model)
    surface, footprint = model._surface, model._footprint
    domain = surface.domain.state()  # first, as it may refuse
    errors = _errors_state(model)
    write_archive(
        path,
        {
            "written_by": f"skspline {__version__}",
            "estimator": name,
            "parameters": model.get_params(deep=False),
            "feature_names": model._coordinates.names,
            "target_names": model.target_names_,
            "names_are_dims": model._names_are_dims,
            "crs": model.crs_,
            "overridden_crs": model._coordinates.overridden,
            "times": list(model._coordinates.kinds),
            "attributes": model._coordinates.attributes._asdict(),
            "spacing": model._spacing,
            "fitted": {key: getattr(model, f"{key}_") for key in FITTED}
            | {"unit_weight_threshold": model._unit_weight_threshold},
            "spline_kind": kind_of(surface.spline),
            "spline": surface.spline._state(),
            "domain_kind": _kind_of_domain(surface.domain),
            "domain": domain,
            "value_range": surface.value_range,
            "footprint": _footprint_state(footprint),
            "errors": errors,
            "covariates": _covariates_state(model, "parts" in errors),
        },
    )


def load(path: PathLike) -> Any:
    """Read a model that `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The model file.

    Returns
    -------
    estimator
        Fitted, with the parameters of the saved one and bit for bit the same predictions.

    Raises
    ------
    ValueError
        If the file is no model, is truncated or damaged, or is in a newer format.
    """
    content = read_archive(path)
    try:
        spline = KINDS[content["spline_kind"]]._from_state(content["spline"])
        domain = DOMAINS[content["domain_kind"]].from_state(content["domain"])
        features, targets = content["feature_names"], content["target_names"]
        if (
            domain.bounds.shape != spline.bounds.shape
            or (features is not None and len(features) != spline.ndim)
            or (targets is not None and len(targets) != spline.n_outputs)
        ):
            raise ValueError("its spline, domain and names do not fit together")
        model = _estimator(content["estimator"])(**content["parameters"])
        # Format 1 has only the names.
        kinds = tuple(content.get("times") or [None] * spline.ndim)
        if len(kinds) != spline.ndim or not set(kinds) <= {None, "date", "duration"}:
            raise ValueError("its times do not fit its spline")
        crs, are_dims = content.get("crs"), content.get("names_are_dims", False)
        labels = Labels(features, targets, crs, are_dims, kinds, content.get("overridden_crs"))
        labels = labels._replace(attributes=Attributes(**content.get("attributes", {})))
        uncertainty = _errors_from(content.get("errors"), spline, domain)
        covariates, trend = _covariates_from(content.get("covariates"), spline, uncertainty)
        model._set_labels(spline.ndim, labels._replace(covariates=covariates))
        surface = Surface(spline, domain, content["value_range"])
        footprint = _footprint_from(content["footprint"])
        fitted = content["fitted"] | {"uncertainty": uncertainty, "trend": trend}
        model._set_fitted(Fitted(surface, footprint, content["spacing"], **fitted))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    return model


def _estimator(name: str) -> Any:
    import skspline

    if name not in ESTIMATORS:
        raise ValueError(f"the estimator {name!r} is unknown")
    return getattr(skspline, name)


def _kind_of_domain(domain: Domain) -> str:
    return next(name for name, kind in DOMAINS.items() if isinstance(domain, kind))


def _errors_state(model: SplineRegressor) -> dict[str, Any]:
    uncertainty, parts = model._uncertainty, []
    for errors in uncertainty.parts:
        try:
            part: dict[str, Any] = {"arrays": errors.state(model.n_jobs)}
        except ValueError as error:  # such as too few sites: the surface is still worth saving
            return {"lack": str(error)}
        if errors.domain is not None and errors.domain is not model._surface.domain:
            part |= {"domain": errors.domain.state(), "domain_kind": _kind_of_domain(errors.domain)}
        parts.append(part)
    return {"parts": parts, "limits": uncertainty.limits} if parts else {"lack": uncertainty.lack}


def _errors_from(state: Any, spline: Spline, domain: Domain) -> Uncertainty:
    if state is None or "lack" in state:
        return Uncertainty(lack=NOT_SAVED if state is None else str(state["lack"]))
    parts = []
    for part in state["parts"]:
        own = (
            DOMAINS[part["domain_kind"]].from_state(part["domain"]) if "domain" in part else domain
        )
        parts.append(Errors.from_state(part["arrays"], own))
    maps = [part.map() for part in parts]
    if sum(m.n_outputs for m in maps) != spline.n_outputs or maps[0].ndim != spline.ndim:
        raise ValueError("its errors do not fit its spline")
    return Uncertainty(tuple(parts), state["limits"])


def _covariates_state(model: SplineRegressor, has_errors: bool) -> dict[str, Any] | None:
    covariates, trend = model._covariates, model._trend
    if covariates is None or trend is None:
        return None
    smooths = [state_with_kind(smooth) for smooth in trend.smooths if has_errors]
    arrays = {"slopes": trend.slopes, "covariances": trend.covariances, "smooths": smooths}
    return covariates._asdict() | arrays


def _covariates_from(
    state: Any, spline: Spline, uncertainty: Uncertainty
) -> tuple[Covariates | None, Trend | None]:
    if state is None:
        return None, None
    count, smooths = len(state["positions"]), tuple(map(spline_from, state["smooths"]))
    if (
        np.shape(state["slopes"]) != (spline.n_outputs, count)
        or np.shape(state["covariances"]) != (spline.n_outputs, count, count)
        or [smooth.n_outputs for smooth in smooths] != [count] * len(uncertainty.parts)
    ):
        raise ValueError("its covariates do not fit its spline")
    trend = Trend(state["slopes"], state["covariances"], smooths)
    return Covariates(state["positions"], state["names"]), trend


def _footprint_state(footprint: Footprint | list[Footprint] | None) -> Any:
    if isinstance(footprint, list):
        return [own.state() for own in footprint]
    return footprint and footprint.state()


def _footprint_from(state: Any) -> Footprint | list[Footprint] | None:
    if isinstance(state, list):
        return [Footprint(**own) for own in state]
    return state and Footprint(**state)
