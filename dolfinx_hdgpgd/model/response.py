"""An output as a function of the parameters, arranged for quick queries."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction, ROMFunction
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.sampling import sampled_moments, sampled_sobol
from dolfinx_hdgpgd.parametric.statistics import Moments, Sobol, moments, sobol


class Response:
    """A scalar function, with its derivatives kept as they are asked for."""

    def __init__(self, function: ParametricFunction) -> None:
        self.function = function
        self._derivatives: dict[int, Response] = {}
        self._weights = np.ascontiguousarray(function.weights[:, 0])

    def at(self, point: list[float]) -> float:
        """The value at one point. A separated one takes a few NumPy calls for each parameter."""
        if isinstance(function := self.function, ROMFunction):
            return function(np.array([point])).item()
        products = self._weights
        for value, space, curves in zip(point, function.spaces, function.curves, strict=True):
            products = products * space.at(curves, value)
        return float(products.sum())

    def __call__(self, points: Array) -> Array:
        """The values at `points`, (points, parameters)."""
        return self.function(points)[:, 0]

    def moments(self, box: Box) -> Moments:
        """The moments: exact for a separated function, and else sampled."""
        if isinstance(self.function, ROMFunction):
            return sampled_moments(self, box)
        return moments(self.function)

    def sobol(self, box: Box) -> Sobol:
        """Sobol's indices: exact for a separated function, and else sampled."""
        if isinstance(self.function, ROMFunction):
            return sampled_sobol(self, box)
        return sobol(self.function, box.names)

    def derivative(self, axis: int) -> "Response":
        """The exact derivative with respect to parameter number `axis`."""
        if axis not in self._derivatives:
            self._derivatives[axis] = Response(self.function.derivative(axis))
        return self._derivatives[axis]
