"""A grid with further dimensions as one with a variable for each of its maps, as GeoTIFF needs."""

import numpy as np

from skspline.coordinates.series import Dimension
from skspline.model.grids.labelled import LabelledGrid, Variable
from skspline.support.names import distinct

MOST_BANDS = 2**16 - 1


def as_bands(grid: LabelledGrid) -> LabelledGrid:
    """Each is named as ``t_2024-01-05`` or ``t_depth=50``, and has that among its attributes."""
    dims = {name: Dimension.labelled(name, axis.data, {}) for name, axis in grid.axes.items()}
    bands: list[tuple[str, Variable]] = []
    for name, variable in grid.variables.items():
        further = list(dims.values())[:-2]
        if len(bands) + np.prod(variable.data.shape[:-2]) > MOST_BANDS:
            raise ValueError(f"A GeoTIFF holds at most {MOST_BANDS:,} bands. Write .nc or .zarr.")
        for index in np.ndindex(variable.data.shape[:-2]):
            labels = [(dim, dim.describe(place)) for dim, place in zip(further, index, strict=True)]
            attrs = dict(variable.attrs)
            if dates := [label for dim, label in labels if dim.has_dates]:
                attrs["time"] = dates[0]
            if levels := [label for dim, label in labels if not dim.has_dates]:
                attrs["selection"] = ",".join(levels)
            band = "_".join([name, *(label for _, label in labels)])
            bands.append((band, Variable(variable.data[index], attrs)))
    names, variables = zip(*bands, strict=True)
    return grid._replace(
        stacks=(),
        axes=dict(list(grid.axes.items())[-2:]),
        variables=dict(zip(distinct(list(names)), variables, strict=True)),
    )
