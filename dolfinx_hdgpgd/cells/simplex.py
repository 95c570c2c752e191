"""Polynomials on the reference triangle and tetrahedron, from Basix."""

import functools
import itertools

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


def values_at(nodes: Array, order: int, points: Array) -> Array:
    """Evaluate nodal values (..., nodes, n) at reference points; shape (..., points, n)."""
    table = lagrange(points.shape[1], order).tabulate(0, points)[0, :, :, 0]
    # Without the round-off in its zeros, the points of a facet stay exactly in a coordinate plane.
    return np.where(np.abs(table) > 1e-14, table, 0) @ nodes


def gradients_at(nodes: Array, order: int, points: Array) -> Array:
    """The reference gradient of nodal values (..., nodes, n); shape (..., points, n, dim)."""
    table = lagrange(points.shape[1], order).tabulate(1, points)[1:, :, :, 0]
    return np.einsum("jpa,...ai->...pij", table, nodes, optimize=True)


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
    if a.shape[-1] == 2:
        return a[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return np.cross(np.roll(a, -1, axis=-2), np.roll(a, -2, axis=-2))


def reference_normals(dim: int) -> Array:
    """An outward normal of each facet of the reference cell; shape (dim + 1, dim)."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


def facet_nodes(dim: int, order: int) -> Array:
    """The nodes of a cell that lie on each of its facets; shape (dim + 1, nodes)."""
    return np.nonzero(barycentric(lagrange(dim, order).points).T < 1e-9)[1].reshape(dim + 1, -1)


def facet_normals(nodes: Array, order: int, sides: Array) -> Array:
    """The outward unit normal at the nodes of one facet of each cell; shape (cells, nodes, dim)."""
    dim = nodes.shape[2]
    tangents = gradients_at(nodes - nodes[:, :1], order, lagrange(dim, order).points)
    tangents = tangents[np.arange(len(nodes))[:, None], facet_nodes(dim, order)[sides]]
    normals = np.einsum("cnij,cj->cni", cofactor(tangents), reference_normals(dim)[sides])
    normals *= determinant(tangents)[..., None]
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def chord_normals(nodes: Array, order: int) -> Array:
    """The outward unit normal to the vertices of each facet; shape (cells, dim + 1, dim)."""
    dim, nodes = nodes.shape[2], nodes - nodes[:, :1]
    orientation = determinant(gradients_at(nodes, order, np.zeros((1, dim))))
    normals = reference_normals(dim) @ cofactor(nodes[:, 1 : dim + 1]) * orientation[..., None]
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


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
def nodal_to_bernstein(dim: int, order: int) -> Array:
    """The matrix from a cell's nodes to control points, whose convex hull contains the cell."""
    element = lagrange(dim, order, basix.LagrangeVariant.bernstein)
    return np.linalg.inv(element.tabulate(0, lagrange_nodes(dim, order))[0, :, :, 0])


def lagrange_basis(order: int, points: Array, derivatives: int = 0) -> Array:
    """The equispaced nodal basis, with the shape that `legendre` gives."""
    return legendre(order, points, derivatives) @ nodal_to_legendre(points.shape[-1], order)


def determinants(nodes: Array, order: int, points: Array) -> Array:
    """Det ∂x/∂ξ in cells with `nodes` at reference `points`, as (cells, points)."""
    slopes = lagrange_basis(order, points, 1)[1:]
    return np.linalg.det(np.tensordot(nodes - nodes[:, :1], slopes, (1, 2)).transpose(0, 3, 1, 2))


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
