"""Separated functions of the parameters, and distributed vectors in that form."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.parametric.space import ParametricSpace

# Points are taken in batches whose work arrays, of about this many numbers, stay in cache.
_BATCH_NUMBERS = 2**17


@dataclass(frozen=True, eq=False)
class Separated:
    """The vector function f(μ) = Σ_t weights[t] Π_j curves[j][..., t](μ_j).

    Attributes:
        spaces: One for each parameter.
        curves: For each parameter, (elements, degree + 1, terms).
        weights: (terms, components). A scalar function has one component.
    """

    spaces: tuple[ParametricSpace, ...]
    curves: tuple[Array, ...]
    weights: Array

    @property
    def terms(self) -> int:
        """The number of products in the sum."""
        return len(self.weights)

    def __call__(self, points: Array) -> Array:
        """The values at `points`, (points, parameters), as (points, components)."""
        width = self.terms + max(space.degree for space in self.spaces) + 1
        values = np.empty((len(points), self.weights.shape[1]))
        for batch in slices(len(points), max(_BATCH_NUMBERS // width, 64)):
            products = self.spaces[0].evaluate(self.curves[0], points[batch, 0])
            for axis in range(1, len(self.spaces)):
                products *= self.spaces[axis].evaluate(self.curves[axis], points[batch, axis])
            values[batch] = products.T @ self.weights
        return values

    def curve_values(self, points: Array) -> Array:
        """The factors of each product at a few `points`, (parameters, terms, points)."""
        if len(points) == 1:
            alone = zip(self.spaces, self.curves, points[0].tolist(), strict=True)
            return np.array([space.at(curves, value) for space, curves, value in alone])[..., None]
        parts = zip(self.spaces, self.curves, points.T, strict=True)
        return np.array([space.evaluate(curves, values) for space, curves, values in parts])

    def derivative(self, axis: int) -> Self:
        """The exact derivative with respect to parameter number `axis`."""
        curves = list(self.curves)
        curves[axis] = self.spaces[axis].differentiate(curves[axis])
        return replace(self, curves=tuple(curves))

    def with_weights(self, weights: Array) -> Self:
        """These products with other weights: a linear map of the components."""
        return replace(self, weights=weights)


@dataclass(frozen=True, eq=False)
class SeparatedVector:
    """v(μ) = Σ_t coefficients(μ)[t] vectors[t].

    Attributes:
        vectors: This rank's entries, (terms, size).
        coefficients: Maps (points, parameters) to (points, terms), without communicating.
        error: The largest relative error of the sum that was seen in validating it.
        features: Points of the box at which it changes too quickly for a coarse sample to see.
    """

    vectors: Array
    coefficients: Callable[[Array], Array]
    error: float = 0.0
    features: tuple[Array, ...] = ()

    @classmethod
    def sum(cls, parts: Sequence[Self], size: int) -> Self:
        """All the terms of `parts`, of which there may be none."""
        coefficients = functools.partial(stacked, [part.coefficients for part in parts])
        vectors = np.vstack([np.empty((0, size)), *(part.vectors for part in parts)])
        error = max((part.error for part in parts), default=0.0)
        return cls(vectors, coefficients, error, sum((part.features for part in parts), ()))

    def at(self, point: Array) -> Array:
        """The vector at one point."""
        return self.coefficients(point[None])[0] @ self.vectors
