"""The enclosures of a file from before format 3, which has only the swelling of all the fluid.

The two sides of a thin wall cancel in that. But the stored mesh shows the fluid that thin walls
alone surround, which must be enclosed.
"""

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.body_names import SWELLING
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.enclosures import Enclosures, fitted
from dolfinx_hdgpgd.model.facets import oriented_vertices
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated


def old_enclosures(bodies: Bodies, shapes: Shapes, box: Box) -> Enclosures[Separated]:
    """All the fluid as one, and then the inside of each capsule."""
    cells, facets, membership = _capsule_walls(shapes)
    dim, corners = shapes.dim, simplex.lagrange_nodes(shapes.dim, 1)
    corners = corners[oriented_vertices(shapes, cells, facets)]
    kind = basix.CellType.triangle if dim == 3 else basix.CellType.interval
    local, weights = basix.make_quadrature(kind, 2 * shapes.order)
    basis = simplex.lagrange_basis(shapes.order, simplex.barycentric(local) @ corners, 1)
    x, *gradients = basis[:, None] @ shapes.nodes[:, cells]
    tangents = np.einsum("fsj,jkfqi->ksfqi", corners[:, 1:] - corners[:, :1], gradients)
    slopes = [shapes.factors.derivative(box.names.index(name)) for name in bodies.rates]

    def areas(factors: Array) -> Array:
        """Each point's share of its wall, as a vector into the fluid."""
        along = np.tensordot(factors, tangents, 1).swapaxes(0, 1)
        normals = np.cross(*along) if dim == 3 else along[0, ..., ::-1] * [-1, 1]
        rings = 2 * np.pi * np.tensordot(factors, x[..., 1:], 1) if shapes.axisymmetric else 1
        return normals * rings * weights[:, None]

    def swelling(points: Array) -> Array:
        normals = areas(shapes.factors(points))
        fluxes = [np.einsum("pk,kfqi,pfqi->pf", each(points), x, normals) for each in slopes]
        inside = (np.stack(fluxes, axis=1) @ membership).mT.reshape(len(points), -1)
        return np.hstack([bodies.values(SWELLING, points), inside])

    walls = np.linalg.norm(areas(np.eye(1, len(x)))[0], axis=2).sum(axis=1) @ membership
    swept = np.vstack([bodies.swept, np.outer(walls, bodies.speeds)])
    return fitted(Enclosures(swelling, swept), box, shapes.factors)


def _capsule_walls(shapes: Shapes) -> tuple[Array, Array, Array]:
    """Their cells and facets, and whether each belongs to each capsule, (facets, capsules)."""
    dim, count, is_wall = shapes.dim, shapes.cell_count, shapes.boundary_tags >= 0
    vertices = shapes.nodes[0, :, : dim + 1]
    others = np.array([np.delete(np.arange(dim + 1), each) for each in range(dim + 1)])
    numbers = np.unique(vertices.reshape(-1, dim), axis=0, return_inverse=True)[1]
    keys = np.sort(numbers.reshape(count, -1)[:, others]).reshape(-1, dim)
    _, facet, uses = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    facet, size = facet.reshape(count, -1), count + len(uses)
    links = np.nonzero(~is_wall)[0], count + facet[~is_wall]
    graph = coo_array((np.ones(len(links[0])), links), shape=(size, size))
    region = connected_components(graph, directed=False)[1][:count]
    on_axis = shapes.axisymmetric & (vertices[:, others, 1] <= 1e-12 * vertices.max()).all(axis=2)
    capsules = np.setdiff1d(region, region[((uses[facet] == 1) & ~on_axis).any(axis=1)])
    cells, facets = np.nonzero(is_wall & np.isin(region, capsules)[:, None])
    return cells, facets, region[cells, None] == capsules
