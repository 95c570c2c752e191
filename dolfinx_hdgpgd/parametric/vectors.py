"""Distributed vectors that depend on the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array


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
        functions = [part.coefficients for part in parts]

        def coefficients(points: Array) -> Array:
            return np.hstack([np.empty((len(points), 0)), *(each(points) for each in functions)])

        vectors = np.vstack([np.empty((0, size)), *(part.vectors for part in parts)])
        error = max((part.error for part in parts), default=0.0)
        return cls(vectors, coefficients, error, sum((part.features for part in parts), ()))

    def at(self, point: Array) -> Array:
        """The vector at one point."""
        return self.coefficients(point[None])[0] @ self.vectors
