"""Polynomials on the reference simplex, and the maps of curved cells that they make.

Nodes are equispaced and in Basix's order, so the vertices come first. Facet i is opposite vertex i.
"""

import functools
import itertools
import math

import basix
import numpy as np

from dolfinx_hdgpgd.core.parallel import Array

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def lagrange(
    dim: int, order: int, variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced
) -> basix.finite_element.FiniteElement:
    """The scalar Lagrange element, whose first `dim + 1` points are the vertices."""
    return basix.create_element(basix.ElementFamily.P, CELL_TYPES[dim], order, variant)


def lattice(dim: int, divisions: int) -> Array:
    """Equally spaced points of the reference cell, its boundary included; shape (points, dim)."""
    return basix.create_lattice(CELL_TYPES[dim], divisions, basix.LatticeType.equispaced, True)


def barycentric(points: Array) -> Array:
    """Reference coordinates (..., dim) as the weights of the vertices, (..., dim + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def clipped(points: Array) -> Array:
    """A point of the reference cell near each of these `points`, (points, dim)."""
    weights = np.maximum(barycentric(points), 0)
    return weights[:, 1:] / weights.sum(axis=1, keepdims=True)


def values_at(nodes: Array, order: int, points: Array) -> Array:
    """Nodal values (..., nodes, n) at reference `points`, (..., points, dim): (..., points, n)."""
    element = lagrange(points.shape[-1], order)
    table = element.tabulate(0, np.ascontiguousarray(points).reshape(-1, points.shape[-1]))
    table = table.reshape(*points.shape[:-1], element.dim)
    # Without the round-off in its zeros, the points of a facet stay exactly in a coordinate plane.
    return np.where(np.abs(table) > 1e-14, table, 0) @ nodes


def gradients_at(nodes: Array, order: int, points: Array) -> Array:
    """The reference gradient of nodal values (..., nodes, n); shape (..., points, n, dim)."""
    table = lagrange(points.shape[1], order).tabulate(1, points)[1:, :, :, 0]
    nodes = nodes - nodes[..., :1, :]  # or a far origin would cost digits
    return np.stack([slopes @ nodes for slopes in table], axis=-1)


def determinant(a: Array) -> Array:
    """The determinants of 2 × 2 or 3 × 3 matrices, many times faster than LAPACK's."""
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    return (
        a[..., 0, 0] * determinant(a[..., 1:, 1:])
        - a[..., 0, 1] * determinant(a[..., 1:, ::2])
        + a[..., 0, 2] * determinant(a[..., 1:, :2])
    )


def cofactor(a: Array) -> Array:
    """det(a) a⁻ᵀ, which maps normals, for 2 × 2 or 3 × 3 matrices. They may be singular."""
    found = np.empty_like(a)
    for i, j in np.ndindex(a.shape[-2:]):
        if a.shape[-1] == 2:
            found[..., i, j] = (-1) ** (i + j) * a[..., 1 - i, 1 - j]
        else:
            found[..., i, j] = a[..., i - 2, j - 2] * a[..., i - 1, j - 1]
            found[..., i, j] -= a[..., i - 2, j - 1] * a[..., i - 1, j - 2]
    return found


def inverse(a: Array) -> Array:
    """The inverses of 2 × 2 or 3 × 3 matrices. A singular one gives NaN, where LAPACK raises."""
    volumes = determinant(a)
    return cofactor(a).mT / np.where(volumes == 0, np.nan, volumes)[..., None, None]


def perpendicular(tangents: Array) -> Array:
    """The vector n with n·v = det(v, *tangents), for `tangents` (..., dim - 1, dim)."""
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * [1.0, -1.0]
    return np.cross(tangents[..., 0, :], tangents[..., 1, :])


def unit(vectors: Array) -> Array:
    """`vectors`, (..., dim), with length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def in_space(vectors: Array) -> Array:
    """`vectors`, (..., dim), with three components."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def map_at(nodes: Array, order: int, places: Array) -> tuple[Array, Array]:
    """The position and the Jacobian of each simplex, at reference coordinates of its own."""
    table = lagrange_basis(order, places, 1).swapaxes(0, 1) @ (nodes - nodes[:, :1])
    return nodes[:, 0] + table[:, 0], table[:, 1:].mT


@functools.cache
def facet_nodes(dim: int, order: int) -> Array:
    """The nodes of a cell on each of its facets, in the facet's own order; (dim + 1, nodes)."""
    return np.nonzero(barycentric(lagrange_nodes(dim, order)).T < 1e-9)[1].reshape(dim + 1, -1)


def facet_corners(dim: int) -> Array:
    """The vertices of each facet of the reference cell; shape (dim + 1, dim, dim)."""
    return lagrange_nodes(dim, 1)[facet_nodes(dim, 1)]


def reference_normals(dim: int) -> Array:
    """An outward normal of each facet of the reference cell; shape (dim + 1, dim)."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


def outward_normals(jacobians: Array, facets: Array) -> Array:
    """The outward normals, times the ratio of deformed to reference area, by Nanson's formula.

    The numbers of the `facets` broadcast against the leading axes of the cells' `jacobians`.
    """
    on_reference = reference_normals(jacobians.shape[-1])[facets, None]
    return np.vecdot(cofactor(jacobians), on_reference) * np.sign(determinant(jacobians))[..., None]


def facet_normals(nodes: Array, order: int, sides: Array) -> Array:
    """The outward unit normal at the nodes of one facet of each cell; shape (cells, nodes, dim)."""
    dim = nodes.shape[2]
    jacobians = gradients_at(nodes, order, lagrange_nodes(dim, order))
    jacobians = jacobians[np.arange(len(nodes))[:, None], facet_nodes(dim, order)[sides]]
    return unit(outward_normals(jacobians, sides[:, None]))


def chord_normals(nodes: Array, order: int) -> Array:
    """The outward unit normal to the vertices of each facet; shape (cells, dim + 1, dim)."""
    dim = nodes.shape[2]
    straight = (nodes[:, 1 : dim + 1] - nodes[:, :1]).mT
    # A much bent cell may lie on the other side of its chords than the simplex of its vertices.
    signs = np.where(determinant(straight) * orientations(nodes, order) < 0, -1, 1)
    return unit(outward_normals(straight[:, None], np.arange(dim + 1))) * signs[:, None, None]


def legendre(degree: int, points: Array, derivatives: int = 0) -> Array:
    """The orthonormal basis at `points`, (..., dim), as (1 + dim * derivatives, ..., basis)."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]), float)
    table = basix.polynomials.tabulate_polynomial_set(
        CELL_TYPES[flat.shape[1]], basix.PolysetType.standard, degree, derivatives, flat
    )
    return table.swapaxes(1, 2).reshape(len(table), *points.shape[:-1], table.shape[1])


@functools.cache
def lagrange_nodes(dim: int, order: int) -> Array:
    """The equispaced nodes in Basix's ordering, (nodes, dim). The vertices come first."""
    return lagrange(dim, order).points


@functools.cache
def nodal_to_legendre(dim: int, order: int) -> Array:
    """The matrix from values at `lagrange_nodes` to coefficients of `legendre`."""
    return np.linalg.inv(legendre(order, lagrange_nodes(dim, order))[0])


@functools.cache
def lattice_to_bernstein(dim: int, degree: int) -> Array:
    """The matrix from a polynomial's values on its `lattice` to its Bernstein coefficients."""
    weights = barycentric(lattice(dim, degree)).clip(0)
    powers = np.rint(weights * degree).astype(int)
    factorials = np.array([math.factorial(n) for n in range(degree + 1)], float)
    basis = np.prod(weights[:, None] ** powers / factorials[powers], axis=2)
    return np.linalg.inv(basis * factorials[degree])


@functools.cache
def nodal_to_bernstein(dim: int, order: int) -> Array:
    """The matrix from a cell's nodes to control points, whose convex hull contains the cell."""
    return lattice_to_bernstein(dim, order) @ lagrange_basis(order, lattice(dim, order))[0]


def lagrange_basis(order: int, points: Array, derivatives: int = 0) -> Array:
    """The equispaced nodal basis, with the shape that `legendre` gives."""
    return legendre(order, points, derivatives) @ nodal_to_legendre(points.shape[-1], order)


def determinants(nodes: Array, order: int, points: Array) -> Array:
    """Det ∂x/∂ξ in cells with `nodes` at reference `points`, as (cells, points)."""
    return determinant(gradients_at(nodes, order, points))


def straight_determinants(nodes: Array) -> Array:
    """Det ∂x/∂ξ of the simplices of the vertices of `nodes`, (..., nodes, dim): dim! × volume."""
    return determinant(nodes[..., 1 : nodes.shape[-1] + 1, :] - nodes[..., :1, :])


def diameters(nodes: Array) -> Array:
    """The diagonal of the bounding box of each set of `nodes`, (..., nodes, dim)."""
    return np.linalg.norm(np.ptp(nodes, axis=-2), axis=-1)


def orientations(nodes: Array, order: int) -> Array:
    """The sign of det ∂x/∂ξ in each cell."""
    dim = nodes.shape[2]
    return np.sign(determinants(nodes, order, np.full((1, dim), 1 / (dim + 1)))[:, 0])


@functools.cache
def subdivision(dim: int, parts: int) -> tuple[Array, Array]:
    """The reference cell with its edges cut into `parts`: points, and simplices that join them."""
    # Kuhn's simplices fill a cube, and those where y_1 ≥ y_2 ≥ ... fill one simplex of it.
    corners = np.indices((parts,) * dim).reshape(dim, -1).T
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    vertices = -np.diff(corners[:, None, None] + paths, append=0).reshape(-1, dim + 1, dim)
    inside = vertices[(vertices >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(inside.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, simplices.reshape(-1, dim + 1)
