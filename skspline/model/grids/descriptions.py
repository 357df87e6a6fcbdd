"""The names and the units of an output grid's variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from skspline.coordinates.attributes import Attrs, per
from skspline.coordinates.system import Coordinates
from skspline.model.grids.cf import axis_attrs
from skspline.model.grids.layers import LETTERS, TERRAIN
from skspline.splines.base import Order

if TYPE_CHECKING:
    from pyproj import CRS

STD, SURFACE_STD = "std", "surface_std"
QUANTILE, EXCEEDANCE = "quantile", "exceedance"
# The further dimension of each kind of layer.
DIMENSIONS = {QUANTILE: "quantile", EXCEEDANCE: "threshold"}


@dataclass(frozen=True)
class Level:
    """One of several layers of a kind."""

    kind: str
    value: float


class StepUnits(NamedTuple):
    """The unit of a step along each coordinate, and of a distance on the ground, where known."""

    axes: list[str | None]
    ground: str | None


def step_units(system: Coordinates, crs: CRS | None) -> StepUnits:
    axes = [
        "day" if kind else system.attributes.axis(axis).get("units")
        for axis, kind in enumerate(system.kinds)
    ]
    is_geographic = crs is not None and crs.is_geographic
    if crs is not None:
        for axis in system.plane or ():
            axes[axis] = "degree" if is_geographic else axis_attrs(0, "", crs).get("units")
    return StepUnits(axes, "m" if is_geographic else axes[(system.plane or (0,))[0]])


def described(
    output: str, own: Attrs, layer: Order | str | Level, steps: StepUnits, several: bool
) -> tuple[str, Attrs]:
    """The name and the attributes of one layer of an output, which has the attributes ``own``."""
    subject, unit = own.get("long_name", output), own.get("units")
    attrs: Attrs = {key: own[key] for key in ("time", "selection") if key in own}
    if isinstance(layer, Level):
        name, attrs["long_name"] = f"{output}_{layer.kind}", f"quantile of {subject}"
        if layer.kind == EXCEEDANCE:
            attrs["long_name"], unit = f"chance that {subject} exceeds the threshold", "1"
    elif layer in (STD, SURFACE_STD):
        subject = subject if layer == STD else f"the surface of {subject}"
        name, attrs["long_name"] = f"{output}_std", f"standard error of {subject}"
        if "standard_name" in own:
            attrs["standard_name"] = f"{own['standard_name']} standard_error"
    elif isinstance(layer, str):
        name = f"{output}_{layer}" if several else layer
        attrs["long_name"] = f"{TERRAIN[layer][1]} of {subject}"
        power = 2 if layer == "gaussian_curvature" else 1
        bend = steps.ground and per("1", [(steps.ground, power)])
        unit = "degree" if layer in ("slope", "aspect") else bend
    elif any(layer):
        letters = "".join(letter * count for letter, count in zip(LETTERS, layer, strict=False))
        name, attrs["long_name"] = f"{output}_d{letters}", f"derivative of {subject} by {letters}"
        divisors = [(step or "", n) for step, n in zip(steps.axes, layer, strict=True) if n]
        unit = per(unit, divisors) if unit and all(step for step, _ in divisors) else None
    else:
        return output, {"long_name": output} | own
    return name, attrs | ({"units": unit} if unit else {})
