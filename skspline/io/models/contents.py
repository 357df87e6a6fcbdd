"""A model as the plain values and arrays that its file holds, and back."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from skspline.coordinates.attributes import Attributes
from skspline.coordinates.covariates import Covariates
from skspline.coordinates.globe.domains import Charted, Drawn
from skspline.coordinates.globe.spline import GlobeSpline
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import STORABLE, Domain
from skspline.fitting.ledger import Ledger
from skspline.fitting.trend import Trend
from skspline.fitting.uncertainty.errors import Errors
from skspline.io.models import responses
from skspline.io.models.series import series_from, series_state
from skspline.model.chosen import Chosen
from skspline.model.globe_surface import GlobeSurface
from skspline.model.grids.counts import Sites
from skspline.model.labels import Labels
from skspline.model.model import Model
from skspline.model.parameters import limits_from
from skspline.model.surface import Surface
from skspline.model.uncertainty import NOT_SAVED, Uncertainty
from skspline.splines import blank  # noqa: F401  it joins KINDS
from skspline.splines.base import KINDS, Spline
from skspline.splines.nesting import spline_from, state_with_kind
from skspline.splines.powell_sabin import spline as powell_sabin  # noqa: F401  it joins KINDS
from skspline.support.arrays import State

Contents: TypeAlias = dict[str, Any]

DOMAINS: dict[str, Any] = STORABLE | {"globe": Charted, "drawn": Drawn}


def contents_of(model: Model, n_jobs: int | None) -> Contents:
    """Standard errors that have not been asked for yet are computed now."""
    labels, surface, fitted = model.labels, model.surface, dict(vars(model.chosen))
    domain = surface.domain.state()  # first, as it may refuse
    errors = _errors_state(model, n_jobs)
    return {
        "feature_names": labels.coordinates,
        "target_names": labels.values,
        "names_are_dims": labels.are_dims,
        "crs": labels.crs,
        "overridden_crs": labels.overridden,
        "times": list(model.coordinates.kinds),
        "attributes": labels.attributes._asdict(),
        "spacing": fitted.pop("spacing"),
        "has_gaps": fitted.pop("has_gaps"),
        "fitted": fitted,
        "spline_kind": surface.spline.kind,
        "spline": surface.spline.state(),
        "domain_kind": _kind_of_domain(surface.domain),
        "domain": domain,
        "value_range": surface.value_range,
        "footprint": _footprint_state(model.footprint),
        "faults": model.faults,
        "errors": errors,
        "covariates": _covariates_state(model, "parts" in errors),
        "series": series_state(labels.series),
        "counted": _counted_state(model),
        "ledgers": [ledger.state() for ledger in model.ledgers],
        "response": responses.response_state(model.response),
        "classes": responses.classes_state(labels.classes),
        "offsets": responses.offsets_state(model.offsets),
    }


def model_from(contents: Contents) -> Model:
    """What earlier releases did not write is absent, or follows from the ``parameters``."""
    spline = KINDS[contents["spline_kind"]].from_state(contents["spline"])
    domain = DOMAINS[contents["domain_kind"]].from_state(contents["domain"])
    if domain.bounds.shape != spline.bounds.shape:
        raise ValueError("its spline, domain and names do not fit together")
    uncertainty = _errors_from(contents.get("errors"), spline, domain)
    covariates, trend = _covariates_from(contents.get("covariates"), spline, uncertainty)
    response = responses.response_from(contents.get("response"), spline)
    n_outputs = Surface(spline, domain, link=response.link).n_outputs
    labels = _labels_from(contents, spline, n_outputs)._replace(covariates=covariates)

    values, parameters = contents["value_range"], contents["parameters"]
    if "faults" in contents:
        faults = contents["faults"]
    else:
        faults = labels.system(spline.ndim).lines(parameters.get("faults"), "faults")
        if values is not None and (limits := limits_from(parameters.get("bounds"))) is not None:
            values = np.clip(values, *limits)
    surface: Surface = Surface(spline, domain, values)
    if isinstance(spline, GlobeSpline):
        surface = GlobeSurface(spline, domain, values)
    has_gaps = contents.get("has_gaps", True)
    chosen = Chosen(np.array(contents["spacing"]), **contents["fitted"], has_gaps=has_gaps)
    footprint = _footprint_from(contents["footprint"])
    counted = _counted_from(contents.get("counted"), footprint)
    ledgers = tuple(map(Ledger.from_state, contents.get("ledgers", ())))
    model = Model(labels, surface, chosen, footprint, uncertainty, trend, faults, counted, ledgers)
    offsets = responses.offsets_from(contents.get("offsets"), n_outputs)
    return replace(model, response=response, offsets=offsets)


def _labels_from(contents: Contents, spline: Spline, n_outputs: int) -> Labels:
    features, targets = contents["feature_names"], contents["target_names"]
    classes = responses.classes_from(contents.get("classes"), n_outputs)
    for names, count in ((features, spline.ndim), (targets, n_outputs if classes is None else 1)):
        if names is not None and len(names) != count:
            raise ValueError("its spline, domain and names do not fit together")
    kinds = tuple(contents.get("times") or [None] * spline.ndim)
    if len(kinds) != spline.ndim or not set(kinds) <= {None, "date", "duration"}:
        raise ValueError("its times do not fit its spline")
    return Labels(
        features,
        targets,
        contents.get("crs"),
        contents.get("names_are_dims", False),
        kinds,
        contents.get("overridden_crs"),
        attributes=Attributes(**contents.get("attributes", {})),
        series=series_from(contents.get("series"), n_outputs),
        classes=classes,
    )


def _kind_of_domain(domain: Domain) -> str:
    return next(name for name, kind in DOMAINS.items() if isinstance(domain, kind))


def _errors_state(model: Model, n_jobs: int | None) -> Contents:
    uncertainty, parts = model.uncertainty, []
    for errors in uncertainty.parts:
        try:
            part: Contents = {"arrays": errors.state(n_jobs)}
        except ValueError as error:  # such as too few sites: the surface is still worth saving
            return {"lack": str(error)}
        if errors.domain is not None and errors.domain is not model.surface.domain:
            part |= {"domain": errors.domain.state(), "domain_kind": _kind_of_domain(errors.domain)}
        parts.append(part)
    if not parts:
        return {"lack": uncertainty.lack}
    return {"parts": parts, "limits": uncertainty.limits, "surplus": uncertainty.surplus}


def _errors_from(state: Contents | None, spline: Spline, domain: Domain) -> Uncertainty:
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
    if (surplus := state.get("surplus")) is not None and np.shape(surplus) != (2, spline.n_outputs):
        raise ValueError("its errors do not fit its spline")
    return Uncertainty(tuple(parts), state["limits"], surplus=surplus)


def _covariates_state(model: Model, has_errors: bool) -> Contents | None:
    covariates, trend = model.labels.covariates, model.trend
    if covariates is None or trend is None:
        return None
    smooths = [state_with_kind(smooth) for smooth in trend.smooths if has_errors]
    arrays = {"slopes": trend.slopes, "covariances": trend.covariances, "smooths": smooths}
    return covariates._asdict() | arrays


def _covariates_from(
    state: Contents | None, spline: Spline, uncertainty: Uncertainty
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


def _counted_state(model: Model) -> Contents | None:
    """Positions that the footprint has are not written twice."""
    sites, footprint = model.counted, model.footprint
    if not isinstance(sites, Sites):
        return None
    is_known = isinstance(footprint, Footprint) and np.array_equal(footprint.corners, sites.X)
    return {"X": None if is_known else sites.X, "steps": sites.steps}


def _counted_from(state: Contents | None, footprint: object) -> Sites | None:
    if state is not None and state["X"] is None and isinstance(footprint, Footprint):
        return Sites(footprint.corners, state["steps"])
    return None if state is None else Sites(**state)


def _footprint_state(footprint: Footprint | list[Footprint] | None) -> object:
    if isinstance(footprint, list):
        return [own.state() for own in footprint]
    return footprint and footprint.state()


def _footprint_from(state: State | list[State] | None) -> Footprint | list[Footprint] | None:
    if isinstance(state, list):
        return [Footprint(**own) for own in state]
    return Footprint(**state) if state else None
