"""What is drawn from a fitted surface."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from skspline.estimators.fitted import ModelOwner, model_of
from skspline.splines import geometry
from skspline.support.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


class MapMaker(ModelOwner):
    """The methods that turn a fitted surface into grids, lines and points."""

    def to_xarray(
        self,
        spacing: object = None,
        region: ArrayLike | None = None,
        crs: object = None,
        derivatives: object = (),
        max_distance: object = None,
        chunks: object = None,
        *,
        registration: str = "node",
        like: object = None,
        z_factor: float | None = None,
        fill_edges: bool = False,
        std: bool | str = False,
        quantiles: ArrayLike = (),
        exceedance: ArrayLike = (),
        covariates: object = None,
        count: bool = False,
    ) -> "xr.Dataset":
        """Evaluate the surface on a grid, with NaN outside the domain.

        Parameters
        ----------
        spacing : float or sequence of float, optional
            The step of the grid, which is kept exactly. The default is about the spline's cells,
            or finer so that the longer side has at least 100 nodes. Along an axis of dates it is
            a time span, such as "7D"; so is ``max_distance``, and ``region`` takes dates.
        region : sequence of float, optional
            ``(xmin, xmax, ymin, ymax, ...)``; the grid starts at the minima. The default is the
            domain's bounding box, with the grid on multiples of a given ``spacing``.
        crs : str, int or pyproj.CRS, optional
            The coordinate reference system that X is in, by default ``crs_``. Nothing is
            reprojected.
        derivatives : sequence, default=()
            Further variables: partial derivatives such as ``(1, 0)``, "dx" or "dxy", and in 2-D
            "slope", "aspect", "curvature", "gaussian_curvature", "profile_curvature" and
            "tangential_curvature".
        max_distance : float or sequence of float, optional
            Nodes further than this from the data are NaN. On the globe it is in degrees of arc.
        chunks : "auto", int, tuple or dict, optional
            Make the result a lazy Dask grid with chunks of this many nodes.
        registration : {"node", "cell"}, default="node"
            Whether the region's edges pass through the outer nodes, or half a step beyond them.
        like : xarray.DataArray or xarray.Dataset, optional
            Use this grid's coordinates and CRS, in place of ``spacing`` and ``region``.
        z_factor : float, optional
            One unit of the values in units of the coordinates (in metres, if these are degrees),
            for slope and curvatures: 0.3048 for feet over metres. The default follows from a CRS
            with a vertical axis or from the values' ``units``, and is otherwise 1.
        fill_edges : bool, default=False
            Where the domain is the data's bounding box, fill every pixel that it reaches, so that
            no point is off the raster. Otherwise only nodes within the box have values.
        std : bool or "surface", default=False
            Add the variable "<name>_std": the standard error of a new measurement as `predict`
            gives it, or that of the surface alone.
        quantiles : sequence of float, default=()
            Add the variable "<name>_quantile", along the dimension "quantile": those of a new
            measurement, as `predict_quantiles` gives them.
        exceedance : sequence of float, default=()
            Add the variable "<name>_exceedance", along the dimension "threshold": the chance that
            a new measurement is above each of these values.
        covariates : xarray.Dataset, xarray.DataArray or dict, optional
            For a model with covariates, a grid or a number for each. Without ``spacing``,
            ``region`` and ``like``, the result is on the first one's nodes. To other nodes they
            are interpolated linearly, and where one is NaN or ends the result is NaN.
        count : bool, default=False
            Add the variable "count": how many of the fitted rows lie in the cell about each node.
            After a fit of more than 200,000 rows this reads X again, which a saved model cannot.

        Returns
        -------
        xarray.Dataset
            With dimensions ``(y, x)`` and the variable "value", unless X and y had names.
            The further dimensions of a series come first.
        """
        return (
            model_of(self)
            .grid(
                spacing,
                region,
                crs=crs,
                derivatives=derivatives,
                max_distance=max_distance,
                chunks=chunks,
                registration=registration,
                like=like,
                z_factor=z_factor,
                fill_edges=fill_edges,
                std=std,
                quantiles=quantiles,
                exceedance=exceedance,
                count=count,
                covariates=covariates,
                n_jobs=self.n_jobs,
            )
            .as_dataset()
        )

    def contours(
        self,
        levels: ArrayLike,
        *,
        tolerance: float | None = None,
        region: ArrayLike | None = None,
        output: int = 0,
    ) -> list[Array] | list[list[Array]]:
        """Trace contour lines, up to the edge of the domain and to faults.

        `SibsonThomsonQI` traces the exact conic sections. The other estimators can miss a ring
        that is less than a quarter of a cell across.

        Parameters
        ----------
        levels : float or sequence of float
            The heights.
        tolerance : float, optional
            The greatest distance between a line and the true contour, in the units of the
            coordinates. The default is 1/200 of a cell.
        region : (xmin, xmax, ymin, ymax), optional
            Where to trace. The default is everywhere.
        output : int, default=0
            Which output to trace, if there are several.

        Returns
        -------
        list
            For one level, its lines: arrays of shape (n, 2) with higher ground on their left.
            A closed line ends with its first point. For several levels, one such list for each.
            Dates are given as days since 1970, as matplotlib draws them.
        """
        found = model_of(self).contours(levels, tolerance, region, output, self.n_jobs)
        return found if np.ndim(levels) else found[0]

    def critical_points(
        self, region: ArrayLike | None = None, *, output: int = 0
    ) -> geometry.CriticalPoints:
        """Find the peaks, pits and saddles in the domain.

        Two that are less than a quarter of a cell apart can be missed. Level ground and level
        ridges have no isolated critical points, and give none.

        Parameters
        ----------
        region : (xmin, xmax, ymin, ymax), optional
            Where to search. The default is everywhere.
        output : int, default=0
            Which output to search, if there are several.

        Returns
        -------
        namedtuple
            ``points`` of shape (n, 2), their ``values``, and their ``kinds`` ("peak", "pit" or
            "saddle"), from the highest down.
        """
        return model_of(self).critical_points(region, output, self.n_jobs)
