"""The walls of a mesh, followed as the constants of its geometry vary. It is for one rank alone."""

import functools
from typing import Any

import basix
import numpy as np

from dolfinx_hdgpgd.cells.simplex import CELL_TYPES, facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_session import GmshSession
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.parametric.parameters import Box


class Follower:
    """The places of the walls' nodes in any shape, in the mesh's coordinates.

    Args:
        session: An open session of the source.
        source: How the mesh was made.
        dim: The dimension of the mesh.
        box: The parameters.

    Attributes:
        constants: The positions in the box of the parameters that are constants of the source.
        reference: A point with their values in the mesh, and the box's centre for the others.
        namesakes: For each parameter whose name the source has for something else, what that is.
        has_inner_walls: Whether facets inside the mesh may lie on a wall.
        points: Once attached, the nodes on the walls; shape (nodes, dim).
        facets: The nodes of each distinct facet on a wall; shape (facets, nodes).
        walls: The number of the wall that each lies on.
    """

    def __init__(self, session: GmshSession, source: Source, dim: int, box: Box) -> None:
        self._run: Any = functools.partial(session.run, "tracking.calls")
        self._session, self._source, self._dim = session, source, dim
        meshed = {name: source.constants[name] for name in box.names if name in source.constants}
        self.constants = [box.names.index(name) for name in meshed]
        self.reference = box.centre.copy()
        self.reference[self.constants] = list(meshed.values())
        ranges = (box.upper - box.lower)[self.constants]
        self.has_inner_walls: bool = self._run("start", dim, meshed, ranges)
        assert source.record.first is not None
        others = source.record.first.variables.others
        self.namesakes = {name: others[name] for name in box.names if name in others}

    def attach(self, nodes: Array, order: int, is_exterior: Array) -> tuple[Array, Array]:
        """Find the facets that lie on walls.

        Args:
            nodes: The facets, as Lagrange simplices; shape (facets, nodes, dim). They may repeat.
            order: Their degree.
            is_exterior: Which of them must lie on a wall.

        Returns:
            The wall of each facet, and the rows of `points` of its nodes; -1 if it is on no wall.
        """
        dim, to_gmsh = self._dim, self._source.to_gmsh
        points, ids = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
        ids = ids.reshape(nodes.shape[:2])
        _, first, which = np.unique(np.sort(ids), axis=0, return_index=True, return_inverse=True)
        centres = values_at(nodes[first], order, np.full((1, dim - 1), 1 / dim))[:, 0]
        vertices = nodes[first, :dim]
        walls = self._run("classify", to_gmsh(vertices), to_gmsh(centres), is_exterior[first])
        is_on_wall = walls >= 0
        used = np.unique(ids[first[is_on_wall]])
        rows = np.where(is_on_wall[which, None], np.searchsorted(used, ids), -1)
        self.points, self.facets = points[used], rows[first[is_on_wall]]
        self.walls = walls[is_on_wall]
        self._run("attach", to_gmsh(self.points), self.facets, self.walls, _tables(dim - 1, order))
        return walls[which], rows

    def rehearse(self, shapes: Array) -> None:
        """Choose from these shapes how the nodes inside faces follow."""
        self._run("rehearse", shapes[:, self.constants])
        # Nodes that the mesh has slightly off the wall keep their distance.
        self._origins = self._positions(self.reference[None])[0]

    def displacements(self, shapes: Array) -> Array:
        """How far `points` move in each of `shapes`; shape (shapes, nodes, dim)."""
        return self._positions(shapes) - self._origins

    def offsets(self) -> Array:
        """The vectors from `points` to their places on the walls and edges, once rehearsed."""
        return self._origins - self.points

    def gaps(self, shape: Array, points: Array, walls: Array) -> Array:
        """The vectors from `points`, (facets, ..., dim), to the facets' true `walls` in a shape."""
        source = self._source
        nearest = self._run("nearest", shape[self.constants], source.to_gmsh(points), walls)
        return source.to_mesh(nearest) - points

    def pieces(self, shape: Array, vertices: Array, walls: Array) -> dict[int, tuple[Array, ...]]:
        """For each free-form wall in a shape, the middles and the spans of its small pieces.

        The pieces are far smaller than the facets with these `vertices`, on these `walls`.
        """
        source = self._source
        found = self._run("survey", shape[self.constants], source.to_gmsh(vertices), walls)
        return {wall: tuple(map(source.to_mesh, each)) for wall, each in found.items()}

    def renaming(self) -> str:
        """How a wall has changed its physical groups in some shape so far, or else nothing."""
        return self._run("renaming")

    def clamps(self) -> dict[str, str]:
        """How the source has clamped any of its constants in some shape so far."""
        return self._session.run("geometry", "clamps")

    def _positions(self, shapes: Array) -> Array:
        return self._source.to_mesh(self._run("positions", shapes[:, self.constants]))


def _tables(dim: int, order: int) -> tuple[Array, Array, Array]:
    """The fields of the worker's `FacetElement`."""
    # A symmetric rule, so that periodic sides agree whatever the order of their facets' nodes.
    rule = basix.QuadratureType.xiao_gimbutas if dim == 2 else basix.QuadratureType.default
    points, weights = basix.make_quadrature(CELL_TYPES[dim], 2 * order, rule)
    slopes = lagrange(dim, order).tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    return slopes, weights, facet_nodes(dim, order)
