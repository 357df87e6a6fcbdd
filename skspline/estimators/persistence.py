"""Saving fitted estimators to model files, and loading them."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from skspline.domains.footprint import Footprint
from skspline.domains.shapes import STORABLE
from skspline.domains.surface import Surface
from skspline.estimators.base import SplineRegressor
from skspline.estimators.fitted import Fitted
from skspline.estimators.labels import Labels
from skspline.globe.domains import Charted
from skspline.io.files import PathLike
from skspline.io.models.archive import damaged, read_archive, write_archive
from skspline.splines.kinds import KINDS, kind_of

ESTIMATORS = ("TwoStageEBSplineRegressor", "PowellSabinQI", "SibsonThomsonQI")
DOMAINS = STORABLE | {"globe": Charted}
FITTED = ("smoothing", "tension", "anisotropy", "cv_error", "outlier_threshold", "n_fallbacks")


def save(model: SplineRegressor, path: PathLike) -> None:
    """Write a fitted model to a file that later versions of skspline can load.

    The file holds JSON and NumPy arrays, and no pickle or other code. If writing fails, an
    existing file is left as it was.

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
    write_archive(
        path,
        {
            "written_by": f"skspline {__version__}",
            "estimator": name,
            "parameters": model.get_params(deep=False),
            "feature_names": model._feature_names(),
            "target_names": model.target_names_,
            "names_are_dims": model._names_are_dims,
            "crs": model.crs_,
            "overridden_crs": model._coordinates.overridden,
            "times": list(model._coordinates.kinds),
            "spacing": model._spacing,
            "fitted": {key: getattr(model, f"{key}_") for key in FITTED}
            | {"unit_weight_threshold": model._unit_weight_threshold},
            "spline_kind": kind_of(surface.spline),
            "spline": surface.spline._state(),
            "domain_kind": next(
                k for k, kind in DOMAINS.items() if isinstance(surface.domain, kind)
            ),
            "domain": domain,
            "value_range": surface.value_range,
            "footprint": _footprint_state(footprint),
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
        model._set_labels(spline.ndim, labels)
        surface = Surface(spline, domain, content["value_range"])
        footprint = _footprint_from(content["footprint"])
        model._set_fitted(Fitted(surface, footprint, content["spacing"], **content["fitted"]))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    return model


def _estimator(name: str) -> Any:
    import skspline

    if name not in ESTIMATORS:
        raise ValueError(f"the estimator {name!r} is unknown")
    return getattr(skspline, name)


def _footprint_state(footprint: Footprint | list[Footprint] | None) -> Any:
    if isinstance(footprint, list):
        return [own.state() for own in footprint]
    return footprint and footprint.state()


def _footprint_from(state: Any) -> Footprint | list[Footprint] | None:
    if isinstance(state, list):
        return [Footprint(**own) for own in state]
    return state and Footprint(**state)
