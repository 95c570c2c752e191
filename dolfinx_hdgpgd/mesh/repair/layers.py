"""Bending thin layers of cells along with the curved boundary that they lie on.

Gmsh curves only the boundary, which then cuts through every layer that is thinner than its bulge.
Here the nodes' departures from straight cells are extended harmonically, with the vertices held.
A thin cell is stiff across, so it passes the bulge on, and the thick cells beyond take it up.
"""

import basix
import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.quality import cell_quality, is_curved
from dolfinx_hdgpgd.cells.simplex import CELL_TYPES, diameters, facet_nodes, lagrange
from dolfinx_hdgpgd.cells.stiffening import assembled
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.repair.untangling import untangled_points

_FLAT = 1e-9  # of a facet's size, or an angle


def bent_layers(
    points: Array, cells: Array, order: int, fixings: list[Array], tags: Array
) -> Array:
    """The points with bent layers if that untangles the mesh, and otherwise as they were.

    Args:
        points: Node coordinates; shape (points, dim).
        cells: Rows of `points`, in Basix's order; shape (cells, nodes).
        order: The polynomial degree of the cells.
        fixings: Which facets of each cell must keep their shape, (cells, dim + 1), in the order
            in which these choices are to be tried.
        tags: The tag of each facet of each cell, or -1.
    """
    dim, curved = points.shape[1], cells[is_curved(points[cells], order)]
    if (cell_quality(points[curved], order) > 0).all():
        return points
    if not cell_quality(points[cells[:, : dim + 1]], 1).all():
        return points
    is_near = _are_near(points[cells[:, : dim + 1]], points[curved[:, : dim + 1]])
    for is_fixed in fixings:
        owners, numbers = np.nonzero(is_fixed)
        facets = cells[owners[:, None], facet_nodes(dim, order)[numbers]]
        held, bent = cells[~is_near], points
        if dim == 3:  # layers may end on a plane, such as a pipe's inlet, and bend in it first
            rims = _rims(points, facets, tags[is_fixed])
            bent = _harmonic(points, facets, 2, order, np.append(held, rims))
        bent = _harmonic(bent, cells[is_near], dim, order, np.append(held, facets))
        bent = untangled_points(bent, cells, order, is_fixed)
        if (cell_quality(bent[cells[is_near]], order) > 0).all():
            return bent
    return points


def _are_near(vertices: Array, curved: Array) -> Array:
    """Which cells have a vertex within one size of a `curved` cell. Both are given by vertices."""
    sizes = diameters(curved)
    distances, nearest = KDTree(curved.mean(axis=1)).query(vertices)
    return (distances < sizes[nearest]).any(axis=1)


def _rims(points: Array, facets: Array, labels: Array) -> Array:
    """The nodes of the triangles that are not inside a plane part with one label."""
    nodes = points[facets] - points[facets[:, :1]]
    normals = np.cross(nodes[:, 1], nodes[:, 2])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.abs(np.vecdot(nodes, normals[:, None])).max(axis=1)
    is_bent = heights > _FLAT * np.abs(nodes).max(axis=(1, 2))
    some_facet = np.zeros(len(points), int)
    some_facet[facets] = np.arange(len(facets))[:, None]
    others = some_facet[facets]
    is_fold = np.abs(np.cross(normals[others], normals[:, None])).max(axis=2) > _FLAT
    is_rim = is_fold | is_bent[:, None] | (labels[others] != labels[:, None])
    return facets[is_rim]


def _harmonic(points: Array, simplices: Array, dim: int, order: int, held: Array) -> Array:
    """The points, with the departures of the `held` nodes extended over the `simplices`."""
    element, corners = lagrange(dim, order), points[simplices[:, : dim + 1]]
    straight = points.copy()
    straight[simplices] = corners[:, :1] + element.points @ (corners[:, 1:] - corners[:, :1])
    is_free = np.zeros(len(points), bool)
    is_free[simplices[:, dim + 1 :]] = True
    is_free[held] = False
    if not is_free.any():
        return points

    rule, weights = basix.make_quadrature(CELL_TYPES[dim], 2 * order - 2)
    slopes = element.tabulate(1, rule)[1:, :, :, 0]
    reference = np.einsum("q,aqi,bqj->abij", weights, slopes, slopes)
    edges = corners[:, 1:] - corners[:, :1]
    metrics = edges @ edges.mT
    weighted = np.linalg.inv(metrics) * np.sqrt(np.linalg.det(metrics))[:, None, None]
    matrix = assembled(simplices, np.tensordot(weighted, reference), len(points))[is_free]
    loads = -matrix[:, ~is_free] @ (points - straight)[~is_free]
    factors = splu(matrix[:, is_free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    bent = points.copy()
    bent[is_free] = straight[is_free] + factors.solve(loads)
    return bent
