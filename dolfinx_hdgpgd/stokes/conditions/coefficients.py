"""The signs of coefficients, and the viscosity."""

from typing import Any, Literal

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, positive_number
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.factor import Factor, checked_factor
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.parameters import Box


def least_value(factor: Factor, box: Box, what: str, sign: Literal["above", "at least"]) -> float:
    """The smallest value over the box, which is refused unless it is `sign` zero."""
    points = box.sample(1000 if factor.axes else 0)
    if factor.axes:
        points = np.vstack([points, feature_points(lambda at: factor(at)[:, None], box)])
    values = factor(points)
    if values.min() < 0 or (sign == "above" and values.min() == 0):
        where = f" at {box.describe(points[values.argmin()])}" if factor.axes else ""
        raise HDGPGDError(f"{what} must be {sign} zero, but it is {values.min():g}{where}.")
    return float(values.min())


class Viscosity:
    """ν(μ) = `reference` × `ratio`(μ).

    The flow is solved for at the reference viscosity, with all forces divided by the ratio. Its
    velocity is then the true one, and its stress is the true one over the ratio. So a viscosity
    that varies adds no term to the operator.

    Attributes:
        reference: The viscosity at the centre of the box.
        varies: Whether it depends on the parameters.
    """

    def __init__(self, value: Any, box: Box) -> None:
        if not isinstance(value, str) and not callable(value):
            value = positive_number("The viscosity", value)
        self._factor = checked_factor(value, box, "The viscosity")
        least_value(self._factor, box, "The viscosity", "above")
        self.reference = float(self._factor(box.centre[None])[0])
        self.varies = bool(self._factor.axes)

    def ratio(self, points: Array) -> Array:
        """ν over the reference, (points,)."""
        return self._factor(points) / self.reference if self.varies else np.ones(len(points))
