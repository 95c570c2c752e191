"""The one-dimensional space in which the curves of one parameter live."""

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from dolfinx_hdgpgd.core.parallel import Array

# Up to this many values, one cosine is quicker than the three-term recurrence.
_FEW_VALUES = 16
# Copying this many coefficients costs about as much as one turn of a loop over elements.
_FEW_COEFFICIENTS = 10_000


@dataclass(frozen=True, eq=False)
class ParametricSpace:
    """Discontinuous polynomials of one `degree` on the elements between `breaks`.

    A set of curves is an array (elements, degree + 1, curves) of Chebyshev coefficients, each
    element being mapped to [-1, 1].
    """

    breaks: Array
    degree: int

    @property
    def elements(self) -> int:
        """The number of elements."""
        return len(self.breaks) - 1

    @functools.cached_property
    def nodes(self) -> Array:
        """The Gauss points, element by element. Collocation there makes mass matrices diagonal."""
        local = (_gauss(self.degree)[0] + 1) / 2
        return (self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * local).ravel()

    @functools.cached_property
    def weights(self) -> Array:
        """The weights of `nodes`. They sum to one, so integrals are means."""
        shares = np.diff(self.breaks) / (self.breaks[-1] - self.breaks[0])
        return np.outer(shares, _gauss(self.degree)[1] / 2).ravel()

    def from_nodal(self, values: Array) -> Array:
        """The curves that take `values`, (nodes, curves), at the nodes."""
        by_element = values.reshape(self.elements, self.degree + 1, values.shape[1])
        return np.linalg.inv(_gauss(self.degree)[2]) @ by_element

    def to_nodal(self, curves: Array) -> Array:
        """The values of `curves` at the nodes, (nodes, curves)."""
        return (_gauss(self.degree)[2] @ curves).reshape(len(self.nodes), curves.shape[2])

    def evaluate(self, curves: Array, values: Array) -> Array:
        """The values of `curves` at parameter `values`, (curves, values)."""
        if self.elements == 1:
            return curves[0].T @ self._basis(values, *self.breaks)
        element = np.searchsorted(self.breaks[1:-1], values, side="right")
        basis = self._basis(values, self.breaks[element], self.breaks[element + 1])
        if curves[0].size * len(values) <= _FEW_COEFFICIENTS * self.elements:
            return np.einsum("vkc,kv->cv", curves[element], basis)
        result = np.empty((len(values), curves.shape[2]))
        for each in np.flatnonzero(np.bincount(element)):
            chosen = np.flatnonzero(element == each)
            result[chosen] = basis.take(chosen, axis=1).T @ curves[each]
        return result.T

    def at(self, curves: Array, value: float) -> Array:
        """The values of `curves` at one parameter `value`, in as few NumPy calls as can be."""
        breaks, orders = self._lookup
        element = bisect.bisect_right(breaks, value, 1, len(breaks) - 1) - 1
        left, right = breaks[element], breaks[element + 1]
        local = ((value - left) - (right - value)) / (right - left)
        angle = math.acos(min(max(local, -1.0), 1.0))
        return np.cos(orders * angle).dot(curves[element])

    @functools.cached_property
    def _lookup(self) -> tuple[list[float], Array]:
        return self.breaks.tolist(), np.arange(self.degree + 1.0)

    def differentiate(self, curves: Array) -> Array:
        """The derivatives of `curves`, in the same space."""
        slopes = np.zeros_like(curves)
        if self.degree:
            slopes[:, :-1] = chebyshev.chebder(curves, axis=1)
        return slopes * (2 / np.diff(self.breaks))[:, None, None]

    def _basis(self, values: Array, left: Array, right: Array) -> Array:
        local = ((values - left) - (right - values)) / (right - left)
        if len(values) <= _FEW_VALUES:
            angle = np.arccos(np.minimum(np.maximum(local, -1.0), 1.0))
            return np.cos(np.arange(self.degree + 1)[:, None] * angle)
        basis = np.empty((self.degree + 1, len(values)))
        basis[0], basis[1:2] = 1.0, local
        local *= 2
        for order in range(2, self.degree + 1):
            np.multiply(local, basis[order - 1], out=basis[order])
            basis[order] -= basis[order - 2]
        return basis


@functools.cache
def _gauss(degree: int) -> tuple[Array, Array, Array]:
    """Gauss points and weights on [-1, 1], and the Chebyshev polynomials' values there."""
    points, weights = legendre.leggauss(degree + 1)
    return points, weights, chebyshev.chebvander(points, degree)
