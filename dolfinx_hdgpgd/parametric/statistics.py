"""Moments and Sobol indices of a separated function of independent, uniform parameters.

Each variance is the mean square of a function from which a mean has already been taken. None is
the difference E[f²] - E[f]², so a small variation about a large mean keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.separated import Separated

# Terms are paired this many at a time, as there may be thousands.
_BLOCK = 256
# A sum this much smaller than its terms has lost half of its digits.
_CANCELLED = 1e-8


class Moments(NamedTuple):
    """The mean, variance and standard deviation over the parameter box."""

    mean: float
    variance: float
    std: float

    @property
    def standard_errors(self) -> "Moments":
        """The standard error of each moment, which is zero unless the moment was sampled."""
        return Moments(0.0, 0.0, 0.0)


class Sobol(NamedTuple):
    """The share of the variance that is due to each parameter.

    Attributes:
        first_order: Var(E[f | μ_i]) / Var(f): the share of the parameter alone.
        total: E[Var(f | the others)] / Var(f): its share with all its interactions.
    """

    first_order: dict[str, float]
    total: dict[str, float]

    @property
    def standard_errors(self) -> "Sobol":
        """The standard error of each index, which is zero unless the index was sampled."""
        return Sobol(dict.fromkeys(self.first_order, 0.0), dict.fromkeys(self.total, 0.0))


def _square_norm(weights: Array, curves: list[Array]) -> float:
    """‖Σ_t weights[t] ⊗_j curves[j][:, t]‖²."""
    square = size = 0.0
    for block in slices(len(weights), _BLOCK):
        products = np.outer(weights[block], weights)
        for each in curves:
            products *= each[:, block].T @ each
        square, size = square + products.sum(), size + np.abs(products).sum()
    if square >= _CANCELLED * size:
        return float(square)
    # The terms all but cancel. Orthogonalising them first is slower, but does not square the loss.
    factor = weights[None]
    for each in curves[:-1]:
        rows = np.empty((0, len(weights)))
        for row in np.linalg.qr(each, mode="r"):
            rows = np.vstack([rows, factor * row])
            if len(rows) > 2 * len(weights):
                rows = np.linalg.qr(rows, mode="r")
        factor = rows
    return float(np.linalg.norm(factor @ curves[-1].T) ** 2)


class _Analysis:
    """The curves of a scalar function, as vectors whose dot products are means of products."""

    def __init__(self, function: Separated) -> None:
        self.weights = function.weights[:, 0]
        self.whole, self.means, self.centred = [], [], []
        for space, curves in zip(function.spaces, function.curves, strict=True):
            values = space.to_nodal(curves)
            roots, mean = np.sqrt(space.weights)[:, None], (space.weights @ values)[None]
            self.whole.append(roots * values)
            self.means.append(mean)
            self.centred.append(roots * (values - mean))

    def variance_along(self, axis: int, before: list[Array], after: list[Array]) -> float:
        """The mean variance along `axis`, with the other curves taken from `before` and `after`."""
        return _square_norm(self.weights, [*before[:axis], self.centred[axis], *after[axis + 1 :]])

    def variance(self) -> float:
        """The sum of the orthogonal steps from E[f | μ_1..μ_i-1] to E[f | μ_1..μ_i]."""
        return sum(self.variance_along(i, self.whole, self.means) for i in range(len(self.whole)))


def moments(function: Separated) -> Moments:
    """The exact moments of a scalar function."""
    analysis = _Analysis(function)
    variance = analysis.variance()
    mean = float(np.prod(analysis.means, axis=0)[0] @ analysis.weights)
    return Moments(mean, variance, variance**0.5)


def sobol(function: Separated, names: tuple[str, ...]) -> Sobol:
    """The exact indices of a scalar function. They are zero if it is constant to round-off."""
    analysis = _Analysis(function)
    variance = analysis.variance()
    sizes = np.prod([np.linalg.norm(each, axis=0) for each in analysis.whole], axis=0)
    if variance**0.5 <= 1e-13 * (sizes @ np.abs(analysis.weights)):
        return Sobol(dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0))

    def shares(others: list[Array]) -> dict[str, float]:
        return {
            name: min(analysis.variance_along(axis, others, others) / variance, 1.0)
            for axis, name in enumerate(names)
        }

    return Sobol(shares(analysis.means), shares(analysis.whole))
