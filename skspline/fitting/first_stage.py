"""The whole first stage: choose the parameters, settle the domain, solve."""

from dataclasses import dataclass

from skspline._arrays import Array
from skspline._threads import single_blas_thread
from skspline.domains.footprint import Footprint
from skspline.domains.shapes import Box, Domain
from skspline.fitting.options import Choice, Options
from skspline.fitting.points import shapes_of_data
from skspline.fitting.points.cloud import Cloud
from skspline.fitting.tuning.choose import choose
from skspline.fitting.tuning.outliers import Threshold
from skspline.fitting.tuning.robust import screen
from skspline.splines.tensor_product.spline import TensorSpline


@dataclass(frozen=True)
class FirstStage:
    """A finished first stage."""

    spline: TensorSpline
    domain: Domain
    value_range: Array
    footprint: Footprint | None
    choice: Choice
    n_fallbacks: int
    outlier_threshold: Threshold | None = None


def fit_cloud(cloud: Cloud, options: Options, domain: Domain | str | None) -> FirstStage:
    """Fit on a shape, on one read off the points ("hull", "data"), or on their bounding box."""
    summary = cloud.summary
    given = domain if isinstance(domain, Domain) else None
    if options.spacing is not None:
        # Refuse an impossible request before any search.
        options.problem(Choice(options.spacing, 1.0, 0.0), summary, summary.bounds, given)
    if given is not None:
        cloud = shapes_of_data.require_inside(cloud, given)

    with single_blas_thread():
        inliers, threshold = cloud, None
        if options.loss == "squared":
            choice = choose(cloud, options, given)
        else:
            inliers, choice, threshold = screen(cloud, options, given, hurried=domain is not None)
        shape = given
        if isinstance(domain, str):
            shape = shapes_of_data.shape_of(cloud, domain, choice.spacing)
        problem = options.problem(choice, inliers.summary, summary.bounds, shape)
        raster = None if summary.points else shapes_of_data.footprint_grid(problem.grid)
        solution, marks = inliers.solve(
            problem, choice.anisotropy, shapes_of_data.presence(raster) if raster else None
        )
        spline = solution.spline(cloud.value_shape, cloud.n_jobs)

    if summary.points:
        footprint = Footprint.of_sites(summary.points.X)
    elif raster:
        footprint = shapes_of_data.marked_footprint(raster, marks)
    else:
        footprint = solution.occupancy.footprint(problem.grid)
    shape = shape or Box(summary.bounds)
    return FirstStage(
        spline, shape, inliers.summary.y_range, footprint, choice, solution.n_fallbacks, threshold
    )
