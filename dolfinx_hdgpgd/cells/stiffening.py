"""Jacobian-based stiffening, for the mesh of a volume and for that of a face.

A uniform elastic body takes up a motion close to the boundary that moves, and folds there. So each
simplex is stiffened in proportion to its worst strain, again and again. This is Lawson's iteration
towards the smallest largest strain: across a closing gap it ends with the even squeeze that no
mapping can better.
"""

from collections.abc import Callable, Iterator

import basix
import numpy as np
from scipy.sparse import coo_array, csr_array

from dolfinx_hdgpgd.cells.simplex import CELL_TYPES, determinant, gradients_at, inverse, lagrange
from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest

# Without this cost for bending a cell, a sharp corner's singular strain would fold the cells at it.
_BENDING = 20.0
_MOST_ROUNDS = 12
_SLACK = 0.3  # cells under this fraction of the worst strain soften together, and so stay smooth


def stiffened[T](
    comm: Communicator, count: int, solve: Callable[[Array], tuple[T, Array]]
) -> Iterator[tuple[T, float]]:
    """Each round's result and worst strain. `solve` maps stiffnesses to a result and strains."""
    stiffness = np.ones(count)
    for _ in range(_MOST_ROUNDS):
        result, strains = solve(stiffness)
        yield result, (worst := float(largest(comm, strains.max(initial=0))))
        stiffness = stiffness * np.hypot(_SLACK, strains / worst)


def basis_gradients(tangents: Array, order: int, points: Array) -> tuple[Array, Array]:
    """The Lagrange basis's gradients (simplices, points, coordinates, nodes), and |det ∂x/∂ξ|."""
    slopes = lagrange(points.shape[1], order).tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    if tangents.shape[2] == tangents.shape[3]:
        return inverse(tangents).mT @ slopes, np.abs(determinant(tangents))
    metric = tangents.mT @ tangents  # of a surface
    return tangents @ inverse(metric) @ slopes, np.sqrt(determinant(metric))


def energy_products(dim: int, nodes: Array, node_order: int, order: int) -> tuple[Array, Array]:
    """The basis's gradients g at quadrature points, and ∫ g ⊗ g plus the cost of bending.

    That cost is the same integral of g less its mean. The products have the shape (simplices,
    coordinates, nodes, coordinates, nodes), for a basis of this `order` on curved `nodes`.
    """
    # Positive weights, and on triangles symmetric, so that the order of nodes does not matter.
    has_rule = order < 8 or dim < nodes.shape[2]
    rule = basix.QuadratureType.xiao_gimbutas if has_rule else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dim], 2 * order, rule)
    gradients, ratios = basis_gradients(gradients_at(nodes, node_order, points), order, points)
    flat, measures = gradients.reshape(*ratios.shape, -1), (weights * ratios)[..., None]
    integrals = measures.mT @ flat
    products = (1 + _BENDING) * (measures * flat).mT @ flat
    products -= _BENDING * integrals.mT @ integrals / measures.sum(axis=1, keepdims=True)
    return gradients, products.reshape(len(nodes), *gradients.shape[2:] * 2)


def assembled(simplices: Array, matrices: Array, count: int) -> csr_array:
    """The sum of the `matrices` of `simplices`, whose nodes are numbered below `count`."""
    rows, columns = np.broadcast_arrays(simplices[:, :, None], simplices[:, None])
    return coo_array((matrices.ravel(), (rows.ravel(), columns.ravel())), (count, count)).tocsr()
