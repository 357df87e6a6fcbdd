"""Saving fitted estimators to model files, and loading them."""

from typing import Any

from skspline.estimators.classifier import TwoStageEBSplineClassifier
from skspline.estimators.fitted import ModelOwner, model_of, set_model
from skspline.estimators.powell_sabin import PowellSabinQI
from skspline.estimators.sibson_thomson import SibsonThomsonQI
from skspline.estimators.two_stage import TwoStageEBSplineRegressor
from skspline.io.files import PathLike
from skspline.io.models.archive import damaged, read_archive, write_archive
from skspline.io.models.contents import contents_of, model_from
from skspline.model.per_output import each_output, plain
from skspline.support.version import __version__

ESTIMATORS = {
    kind.__name__: kind
    for kind in (
        TwoStageEBSplineRegressor,
        TwoStageEBSplineClassifier,
        PowellSabinQI,
        SibsonThomsonQI,
    )
}


def save(model: ModelOwner, path: PathLike) -> None:
    """Write a fitted model to a file that later versions of skspline can load.

    The file holds JSON and NumPy arrays, and no pickle or other code. If writing fails, an
    existing file is left as it was. Standard errors that are available but have not been asked
    for yet are computed now.

    Parameters
    ----------
    model : TwoStageEBSplineRegressor, TwoStageEBSplineClassifier, PowellSabinQI or SibsonThomsonQI
        A fitted estimator. Its ``domain`` may be anything but a function.
    path : str or path
        The file to write. The customary extension is ``.skspline``.

    See Also
    --------
    load : Read such a file.
    """
    name = type(model).__name__
    if type(model) is not ESTIMATORS.get(name):
        raise TypeError(f"save takes one of {', '.join(ESTIMATORS)}, then a path; got a {name}.")
    contents = contents_of(model_of(model), model.n_jobs)
    parameters = {
        key: plain(value) if (rows := each_output(value)) is None else rows
        for key, value in model.get_params(deep=False).items()
    }
    parameters.pop("store", None)  # a place on this machine, which a shared file must not name
    head = {"written_by": f"skspline {__version__}", "estimator": name}
    write_archive(path, head | {"parameters": parameters} | contents)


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
    contents = read_archive(path)
    try:
        if (name := contents["estimator"]) not in ESTIMATORS:
            raise ValueError(f"the estimator {name!r} is unknown")
        estimator = ESTIMATORS[name](**contents["parameters"])
        set_model(estimator, model_from(contents))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    return estimator
