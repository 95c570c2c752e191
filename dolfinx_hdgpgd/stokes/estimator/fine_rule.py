"""Points that cover a facet or a cell far more densely than the solver's do, up to its edges."""

import functools

import numpy as np
from scipy import special

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import TINY

# A jump's quadrature error is at most π / (4 n) of it, and its last coefficients are 1 / (π n).
_ERROR_PER_COEFFICIENT = 2.5
# The last third of a jump's coefficients is about 0.6 of the middle third. Those of data that the
# rule resolves fall geometrically.
_SLOW_DECAY = 0.2
_ROUND_OFF = 1e-13


class FineRule:
    """A product of Gauss-Lobatto rules, collapsed onto the reference simplex.

    Args:
        dim: That of the simplex.
        count: The number of points along each direction.
        degree: That of the polynomials to which values are fitted.
        inset: How far the outermost points stay inside, in barycentric coordinates.

    Attributes:
        points: (points, dim).
        weights: (points,), which add up to 1.
        basis: The orthonormal polynomials at the points, (points, basis).
        fit: From values to the coefficients of their projection, (basis, points).
        neighbours: The pairs of points that follow each other along a direction, (2, pairs).
    """

    def __init__(self, dim: int, count: int, degree: int, inset: float) -> None:
        line = np.concatenate([[-1.0], special.roots_jacobi(count - 2, 1, 1)[0], [1.0]])
        weights = special.eval_legendre(count - 1, line) ** -2
        self._shape, self._line_weights = (count,) * dim, weights / weights.sum()
        polynomials = np.polynomial.legendre.legvander(line, count - 1)
        polynomials /= np.sqrt(self._line_weights @ polynomials**2)
        self._band = count // 3
        self._tail = (self._line_weights[:, None] * polynomials)[:, -2 * self._band :]

        indices = np.indices(self._shape).reshape(dim, -1).T
        cube = (line[indices] + 1) / 2
        left = np.cumprod(np.insert(1 - cube[:, :-1], 0, 1.0, axis=1), axis=1)
        self.points = inset + (1 - (dim + 1) * inset) * cube * left
        self.weights = (self._line_weights[indices] * left).prod(axis=1)
        self.weights /= self.weights.sum()
        self.basis = simplex.legendre(degree, self.points)[0]
        weighted = self.basis.T * self.weights
        self.fit = np.linalg.solve(weighted @ self.basis, weighted)
        numbers = np.arange(len(cube)).reshape(self._shape)
        pairs = [np.moveaxis(numbers, axis, 0) for axis in range(dim)]
        self.neighbours = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in pairs])

    def doubts(self, values: Array) -> tuple[Array, Array]:
        """How far the rule's own mean of `values`, (entities, components, points), may be off.

        Returns:
            The bound, (entities, components), and whether each entity's data are too rough for it.
        """
        grid = values.reshape(*values.shape[:2], *self._shape)
        weights, sizes = self.weights.reshape(self._shape), []
        for axis in range(len(self._shape)):
            lines = np.moveaxis(grid, 2 + axis, -1).reshape(-1, self._shape[0])
            bands = (lines @ self._tail).reshape(*values.shape[:2], -1, 2, self._band)
            roots = np.sqrt(np.einsum("...b,...b", bands, bands) / self._band)
            sizes.append(weights.sum(axis=axis).ravel() @ roots)
        middle, last = np.moveaxis(np.max(sizes, axis=0), 2, 0)
        last = last * (last > _ROUND_OFF * np.abs(values).max(axis=(1, 2))[:, None])
        slowness = np.minimum(last / (_SLOW_DECAY * middle + TINY), 1)
        return _ERROR_PER_COEFFICIENT * last * slowness**2, (slowness == 1).any(axis=1)


fine_rule = functools.lru_cache(maxsize=32)(FineRule)
