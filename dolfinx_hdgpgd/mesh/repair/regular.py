"""Regular places for the nodes inside curved cells and faces.

A curved cell of size h approximates at the full rate only if the m-th derivative of its map is
O(hᵐ) (Ciarlet and Raviart; Lenoir). Gmsh's inner nodes leave every derivative at O(h²). Here they
follow from the edges, and then from the faces, by an extension that keeps those orders.
"""

import functools
import itertools

import numpy as np

from dolfinx_hdgpgd.cells.quality import cell_quality, is_curved
from dolfinx_hdgpgd.cells.simplex import barycentric, facet_nodes, lagrange
from dolfinx_hdgpgd.core.parallel import Array

_WORST_LOSS = 0.5  # of a cell's quality. Gmsh may have optimised the nodes of a coarse cell
_WORST_CONDITION = 1e4  # beyond it, a face is too bent to be a graph over its vertices' plane
_BATCH = 2**22  # matrix entries at a time, which bounds the memory


def regular_points(points: Array, cells: Array, order: int, on_surface: Array) -> Array:
    """The points, with those inside curved cells and faces moved to regular places.

    Args:
        points: Node coordinates; shape (points, dim).
        cells: Rows of `points`, in Basix's order; shape (cells, nodes).
        order: The polynomial degree of the cells.
        on_surface: Which facets of each cell must keep their shape; shape (cells, dim + 1).
    """
    dim = points.shape[1]
    if order < 3:
        return points
    curved = is_curved(points[cells], order)
    cells, on_surface = cells[curved], on_surface[curved]
    moved = points.copy()
    if dim == 3:
        faces = cells[:, facet_nodes(3, order)].reshape(-1, lagrange(2, order).dim)
        _, first = np.unique(faces[:, 3 * order :].min(axis=1), return_index=True)
        faces, on_surface = faces[first], on_surface.ravel()[first]
        moved[faces[:, 3 * order :]] = _inner_nodes(points[faces], 2, order)
        faces = faces[on_surface]
        for batch in np.array_split(faces, faces.size * faces.shape[1] // _BATCH + 1):
            inner = batch[:, 3 * order :]
            moved[inner] = _onto_surface(points[batch], moved[inner], order)

    # A cell that takes its old nodes back changes its neighbours' faces, so they are tried again.
    least = np.maximum(_WORST_LOSS * cell_quality(points[cells], order), 0)
    rim = _extension(dim, order).shape[1]
    is_kept, trial = np.zeros(len(cells), bool), np.arange(len(cells))
    while len(trial):
        moved[cells[trial, rim:]] = _inner_nodes(moved[cells[trial]], dim, order)
        spoilt = trial[cell_quality(moved[cells[trial]], order) <= least[trial]]
        is_kept[spoilt] = True
        moved[cells[spoilt]] = points[cells[spoilt]]
        trial = np.flatnonzero(np.isin(cells, cells[spoilt]).any(axis=1) & ~is_kept)
    return moved


@functools.cache
def _extension(dim: int, order: int) -> Array:
    """The matrix from the nodes on a simplex's boundary to those inside it.

    Each vertex, edge and face contributes its bubble Π λ_i times a polynomial of the nearest point
    on it. Terms of degree m thus extend to terms of degree m, whatever the order of the vertices.
    """
    weights = barycentric(lagrange(dim, order).points)
    columns = []
    for size in range(1, min(dim, order) + 1):
        for vertices in itertools.combinations(range(dim + 1), size):
            own = weights[:, vertices]
            nearest = own + (1 - own.sum(axis=1, keepdims=True)) / size
            for powers in itertools.combinations_with_replacement(range(size), order - size):
                columns.append(own.prod(axis=1) * nearest[:, list(powers)].prod(axis=1))
    basis, rim = np.array(columns), len(columns)
    return np.linalg.solve(basis[:, :rim], basis[:, rim:]).T


def _inner_nodes(nodes: Array, dim: int, order: int) -> Array:
    """The regular inner nodes of simplices (simplices, nodes, coordinates) of dimension `dim`."""
    extension, origin = _extension(dim, order), nodes[:, :1]
    return origin + extension @ (nodes[:, : extension.shape[1]] - origin)


def _onto_surface(faces: Array, inner: Array, order: int) -> Array:
    """Move `inner` along each face's normal, onto the surface through the nodes of `faces`.

    The surface is a polynomial height over the plane of the vertices. Unlike the face's own map,
    that is within O(h^(order + 1)) of the true surface however irregular the nodes are.
    """
    origin = faces[:, :1]
    sides = faces[:, 1:3] - origin
    normal = np.cross(sides[:, :1], sides[:, 1:])
    normal /= np.maximum(np.linalg.norm(normal, axis=2, keepdims=True), np.finfo(float).tiny)
    to_plane, element = np.linalg.pinv(sides), lagrange(2, order)

    def basis_and_height(nodes: Array) -> tuple[Array, Array]:
        table = element.tabulate(0, ((nodes - origin) @ to_plane).reshape(-1, 2))
        return table.reshape(*nodes.shape[:2], element.dim), (nodes - origin) @ normal.mT

    (known, heights), (wanted, present) = basis_and_height(faces), basis_and_height(inner)
    is_graph = np.linalg.cond(known) < _WORST_CONDITION
    known[~is_graph] = np.eye(element.dim)
    lifted = inner + (wanted @ np.linalg.solve(known, heights) - present) * normal
    return np.where(is_graph[:, None, None], lifted, faces[:, 3 * order :])
