"""CAD boundary tracking: the boundary nodes of a mesh, as the constants of its geometry vary."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import values_at
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_client.session import GmshSession
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.parametric.parameters import Box


class BoundaryTracker(GmshSession):
    """The places of the boundary nodes in any shape, in the mesh's coordinates, for one rank.

    Use it in a `with` block. Boundaries include interfaces. An entity is what a facet lies on: an
    edge of the geometry in 2D, and a face in 3D. A place on an edge is a fraction from 0 to 1.

    Args:
        source: How the mesh was made.
        dim: The dimension of the mesh.
        box: The parameters.

    Attributes:
        constants: The positions in the box of the parameters that are constants of the source.
        reference: A point with their values in the mesh, and the box's centre for the others.
        points: Once attached, the tracked nodes; shape (nodes, dim).
        facets: The nodes of each distinct facet that is tracked; shape (facets, nodes).
        entities: The number of the entity that each lies on.
    """

    def __init__(self, source: Source, dim: int, box: Box) -> None:
        meshed = {name: source.constants[name] for name in box.names if name in source.constants}
        self.constants = [box.names.index(name) for name in meshed]
        self.reference = box.centre.copy()
        self.reference[self.constants] = list(meshed.values())
        ranges = (box.upper - box.lower)[self.constants]
        super().__init__(source, "tracking.tracker:CadTracker", dim, meshed, ranges)

    def has_interfaces(self) -> bool:
        """Whether facets inside the mesh may lie on an entity."""
        return self.run("has_interfaces")

    def attach(self, nodes: Array, order: int, is_exterior: Array) -> tuple[Array, Array]:
        """Find the facets that lie on entities.

        Args:
            nodes: The facets, as Lagrange simplices; shape (facets, nodes, dim). They may repeat.
            order: Their degree.
            is_exterior: Which of them must lie on an entity.

        Returns:
            The entity of each facet, and the rows of `points` of its nodes; -1 if it is on none.
        """
        dim, to_gmsh = nodes.shape[2], self.source.to_gmsh
        points, ids = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
        ids = ids.reshape(nodes.shape[:2])
        _, first, which = np.unique(np.sort(ids), axis=0, return_index=True, return_inverse=True)
        centres = values_at(nodes[first], order, np.full((1, dim - 1), 1 / dim))[:, 0]
        vertices = nodes[first, :dim]
        entities = self.run("classify", to_gmsh(vertices), to_gmsh(centres), is_exterior[first])
        is_tracked = entities >= 0
        used = np.unique(ids[first[is_tracked]])
        rows = np.where(is_tracked[which, None], np.searchsorted(used, ids), -1)
        self.points, self.facets = points[used], rows[first[is_tracked]]
        self.entities = entities[is_tracked]
        self.run("attach", to_gmsh(self.points), self.facets, self.entities, order)
        return entities[which], rows

    def calibrate(self, shapes: Array) -> None:
        """Choose from these shapes how the nodes inside faces follow."""
        self.run("calibrate", shapes[:, self.constants])
        # Nodes that the mesh has slightly off the entity keep their distance.
        self._origins = self._positions(self.reference[None])[0]

    def displacements(self, shapes: Array) -> Array:
        """How far `points` move in each of `shapes`; shape (shapes, nodes, dim)."""
        return self._positions(shapes) - self._origins

    def offsets(self) -> Array:
        """The vectors from `points` to their places on the geometry, once calibrated."""
        return self._origins - self.points

    def gaps(self, shape: Array, points: Array, entities: Array) -> Array:
        """The vectors from `points`, (facets, ..., dim), to the facets' `entities` in a shape."""
        source = self.source
        nearest = self.run("nearest", shape[self.constants], source.to_gmsh(points), entities)
        return source.to_mesh(nearest) - points

    def pieces(self, shape: Array, vertices: Array, entities: Array) -> dict[int, list[Array]]:
        """For each free-form entity in a shape, the middles and the spans of its small pieces.

        The pieces are far smaller than the facets with these `vertices`, on these `entities`.
        """
        source = self.source
        found = self.run("pieces", shape[self.constants], source.to_gmsh(vertices), entities)
        return {entity: [*map(source.to_mesh, each)] for entity, each in found.items()}

    def at(self, edges: Array, fractions: Array) -> Array:
        """The points at `fractions`, (rows, n), of each row's edge in 2D; shape (rows, n, 2)."""
        return self.source.to_mesh(self.run("at", edges, fractions))

    def locate(self, edges: Array, nodes: Array) -> Array:
        """The fractions of the `nodes` of facets, (facets, nodes, 2), along their `edges`."""
        return self.run("locate", edges, self.source.to_gmsh(nodes))

    def remarks(self) -> tuple[str, dict[str, str]]:
        """How an entity has changed its groups, or "", and how each constant was clamped so far."""
        return self.run("remarks")

    def _positions(self, shapes: Array) -> Array:
        return self.source.to_mesh(self.run("positions", shapes[:, self.constants]))
