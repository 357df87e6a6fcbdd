"""What the two quasi-interpolants share."""

from collections.abc import Callable, Mapping
from typing import Self

from numpy.typing import ArrayLike

from skspline.estimators.base import SplineRegressor, fitted_to_function
from skspline.splines.base import Order
from skspline.support.arrays import Array


class QuasiInterpolant(SplineRegressor):
    """Local functionals of a grid, of a function, or of the first stage on scattered points."""

    def fit_function(
        self,
        f: Callable[[Array], ArrayLike],
        region: ArrayLike,
        *,
        derivatives: Mapping[Order, Callable[[Array], ArrayLike]] | None = None,
    ) -> Self:
        """Apply the functionals to a function.

        The cells shrink so that a whole number of them spans the region, unless ``origin`` fixes
        them; ``spacing="auto"`` gives 256 along each axis. With smoothing or a domain the
        functionals read a least-squares fit to ``f`` instead, and need no derivatives.

        Parameters
        ----------
        f : callable
            Maps points of shape (n, 2) to values of shape (n,) or (n, n_outputs). Some functionals
            call it outside the region.
        region : (xmin, xmax, ymin, ymax)
        derivatives : dict, optional
            Partial derivatives by order, such as ``{(1, 0): df_dx, (0, 1): df_dy}``, for the
            functionals that read them. Without any, the Hermite schemes take differences of the
            values at the vertices.

        Returns
        -------
        self
        """
        return fitted_to_function(self, f, region, {} if derivatives is None else derivatives)
