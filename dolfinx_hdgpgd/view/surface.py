"""Flat triangles that follow curved cells, for drawing: a 2D mesh, a 3D boundary, or a slice."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.connectivity import multiplicities, row_numbers, side_numbers
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.parts import Shapes

# About as many triangles as a picture can show, and the most parts into which an edge is cut.
_TRIANGLES = 24_000
_MOST_PARTS = 12
# With a tetrahedron's vertices sorted by height: the number of them below a plane, and the three
# edges on which a triangle of the cut has its corners.
_CUTS = (
    (1, [(0, 1), (0, 2), (0, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 3), (1, 3), (2, 3)]),
)


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles between points of the cells. Cells share no points, as the fields may jump.

    Attributes:
        cells: (points,): the cell of each point.
        reference: (points, dim): its coordinates there.
        triangles: (triangles, 3): indices of points.
    """

    cells: Array
    reference: Array
    triangles: Array

    def positions(self, nodes: Array, order: int) -> Array:
        """Where the points are in cells with `nodes`, as (points, dim)."""
        table = simplex.lagrange_basis(order, self.reference)[0]
        return np.einsum("pn,pni->pi", table, nodes[self.cells])

    def values(self, field: Array, degree: int) -> Array:
        """A field (cells, components, basis) at the points, as (points, components)."""
        table = simplex.legendre(degree, self.reference)[0]
        return np.einsum("pb,pcb->pc", table, field[self.cells])

    def facet_edges(self, boundary_tags: Array) -> tuple[Array, Array]:
        """The triangles' edges that lie in facets, (edges, 2), and those facets' tags."""
        edges = self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        on_facet = np.abs(simplex.barycentric(self.reference)) < 1e-13
        which, facets = np.nonzero(on_facet[edges].all(axis=1))
        return edges[which], boundary_tags[self.cells[edges[which, 0]], facets]


def plane_cells(mesh: Shapes) -> Surface:
    """All the cells of a 2D mesh."""
    cells = np.arange(len(mesh.cell_ids))
    local, triangles = simplex.subdivision(2, _parts(len(cells), mesh.order))
    return _patches(cells, np.tile(local, (len(cells), 1, 1)), triangles)


def boundary(mesh: Shapes) -> tuple[Surface, Array]:
    """The boundary of a 3D mesh, anticlockwise as seen from the fluid, and each triangle's tag."""
    cells, facets = np.nonzero(mesh.boundary_tags >= 0)
    local, triangles = simplex.subdivision(2, _parts(len(cells), mesh.order))
    corners = simplex.facet_corners(3)[facets]
    surface = _patches(cells, simplex.barycentric(local) @ corners, triangles)
    # The cell's centre is on the fluid's side, in reference coordinates as in space.
    inward = np.linalg.det(0.25 - surface.reference[surface.triangles])
    inward *= simplex.orientations(mesh.nodes[0], mesh.order)[cells].repeat(len(triangles))
    surface.triangles[inward < 0] = surface.triangles[inward < 0, ::-1]
    return surface, mesh.boundary_tags[cells, facets].repeat(len(triangles))


def cut(heights: Array, order: int) -> Surface:
    """Where a function with the values `heights`, (cells, nodes), is zero in tetrahedra."""
    control = heights @ simplex.nodal_to_bernstein(3, order).T
    near = np.flatnonzero((control.min(axis=1) < 0) & (control.max(axis=1) >= 0))
    local, tetrahedra = simplex.subdivision(3, min(_parts(3 * len(near), order), 8))
    levels = (heights[near] @ simplex.lagrange_basis(order, local)[0].T)[:, tetrahedra]
    below = (levels < 0).sum(axis=2)
    cells, reference = [], []
    for count, edges in _CUTS:
        cell, part = np.nonzero(below == count)
        ends = np.argsort(levels[cell, part], axis=1)[:, edges]
        level = levels[cell[:, None, None], part[:, None, None], ends]
        start, stop = np.moveaxis(local[tetrahedra[part[:, None, None], ends]], 2, 0)
        reference.append(start + (stop - start) * level[..., :1] / -np.diff(level))
        cells.append(near[cell])
    return _patches(np.concatenate(cells), np.concatenate(reference), np.array([[0, 1, 2]]))


def vertex_numbers(mesh: Shapes) -> Array:
    """(cells, dim + 1): numbers that the cells at a vertex share, as they do its position."""
    return row_numbers(mesh.nodes[0, :, : mesh.dim + 1])


def thin_wall_tags(mesh: Shapes) -> Array:
    """`mesh.boundary_tags`, with -1 for all but the walls that have fluid on both sides."""
    is_exterior = multiplicities(side_numbers(vertex_numbers(mesh))) == 1
    return np.where(is_exterior, -1, mesh.boundary_tags)


def _parts(patches: int, order: int) -> int:
    return min(max(math.isqrt(_TRIANGLES // max(patches, 1)), min(order, 2)), _MOST_PARTS)


def _patches(cells: Array, reference: Array, triangles: Array) -> Surface:
    """A surface with these `triangles` in each of the `cells`, between `reference` points."""
    _, points, dim = reference.shape
    joined = points * np.arange(len(cells))[:, None, None] + triangles
    return Surface(cells.repeat(points), reference.reshape(-1, dim), joined.reshape(-1, 3))
