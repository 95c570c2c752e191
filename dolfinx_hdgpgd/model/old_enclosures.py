"""The enclosures of a file from before format 3, which has only the swelling of all the fluid.

That is not enough where there are separate bodies of fluid. The stored mesh shows them, and the
enclosed ones are those in which every mode's pressure has a zero mean, as their gauge demands.
"""

import basix
import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.connectivity import components, row_numbers, side_numbers
from dolfinx_hdgpgd.core.body_names import SWELLING
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.enclosures import Enclosures, fitted
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.model.shear import inward_normals, oriented_vertices
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated

_ZERO_MEAN = 1e-6  # of the mean of |p|


def old_enclosures(
    bodies: Bodies, shapes: Shapes, modes: Modes, box: Box, periodic_tags: list[int]
) -> Enclosures[Separated] | None:
    """The enclosures of a file that has the `SWELLING`, and so has some enclosed fluid."""
    region = _regions(shapes, periodic_tags)
    if not region.any():
        whole = Enclosures(lambda at: bodies.values(SWELLING, at), np.array([bodies.swept]))
        return fitted(whole, box, shapes.factors)
    enclosed = _with_zero_mean(shapes, modes, region)
    if not len(enclosed):
        return None
    cells, facets = np.nonzero((shapes.boundary_tags >= 0) & np.isin(region, enclosed)[:, None])
    membership = region[cells, None] == enclosed
    dim, corners = shapes.dim, simplex.lagrange_nodes(shapes.dim, 1)
    corners = corners[oriented_vertices(shapes, cells, facets)]
    local, weights = basix.make_quadrature(simplex.CELL_TYPES[dim - 1], 2 * shapes.order)
    basis = simplex.lagrange_basis(shapes.order, simplex.barycentric(local) @ corners, 1)
    x, *gradients = basis[:, None] @ shapes.nodes[:, cells]
    tangents = np.einsum("fsj,jkfqi->kfqsi", corners[:, 1:] - corners[:, :1], gradients)
    slopes = [shapes.factors.derivative(box.names.index(name)) for name in bodies.rates]

    def areas(factors: Array) -> Array:
        """Each point's share of its wall, as a vector into the fluid."""
        normals = inward_normals(np.tensordot(factors, tangents, 1))
        rings = 2 * np.pi * np.tensordot(factors, x[..., 1:], 1) if shapes.axisymmetric else 1
        return normals * rings * weights[:, None]

    def swelling(points: Array) -> Array:
        normals = areas(shapes.factors(points))
        fluxes = [np.einsum("pk,kfqi,pfqi->pf", each(points), x, normals) for each in slopes]
        return (np.stack(fluxes, axis=1) @ membership).mT.reshape(len(points), -1)

    walls = np.linalg.norm(areas(np.eye(1, len(x)))[0], axis=2).sum(axis=1) @ membership
    swept = np.minimum(np.outer(walls, bodies.speeds), bodies.swept)
    return fitted(Enclosures(swelling, swept), box, shapes.factors)


def _regions(shapes: Shapes, periodic_tags: list[int]) -> Array:
    """The body of fluid of each cell, from 0. All that reach a periodic side count as one."""
    dim, count, is_wall = shapes.dim, shapes.cell_count, shapes.boundary_tags >= 0
    facet = side_numbers(row_numbers(shapes.nodes[0, :, : dim + 1]))
    is_periodic = np.isin(shapes.boundary_tags, periodic_tags)
    facet[is_periodic] = facet.max() + 1
    is_link, size = ~is_wall | is_periodic, count + facet.max() + 1
    return components(size, np.nonzero(is_link)[0], count + facet[is_link])[:count]


def _with_zero_mean(shapes: Shapes, modes: Modes, region: Array) -> Array:
    """The regions in which every mode's pressure has a zero mean, on the reference mesh."""
    nodes, degree = shapes.nodes[0], modes.degree + 3 * shapes.order
    points, weights = basix.make_quadrature(simplex.CELL_TYPES[shapes.dim], degree)
    weights = weights * np.abs(simplex.determinants(nodes, shapes.order, points))
    if shapes.axisymmetric:
        weights *= simplex.values_at(nodes, shapes.order, points)[..., 1]
    basis = simplex.legendre(modes.degree, points)[0]
    largest = np.zeros((2, region.max() + 1))
    for index in range(modes.count):
        shares = weights * (modes.mode("pressure", index)[:, 0] @ basis.T)
        sums = [np.bincount(region, each.sum(axis=1)) for each in (shares, np.abs(shares))]
        largest = np.maximum(largest, np.abs(sums))
    return np.flatnonzero(largest[0] < _ZERO_MEAN * largest[1])
