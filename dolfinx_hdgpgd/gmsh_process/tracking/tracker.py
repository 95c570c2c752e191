"""CAD boundary tracking: where a mesh's boundary nodes go in other shapes, in Gmsh's process.

An entity is what a facet lies on: an edge of the geometry in 2D, and a face in 3D.
"""

from collections import defaultdict

import gmsh
import numpy as np

from dolfinx_hdgpgd.cells.connectivity import multiplicities, side_numbers
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geometry import ParametricGeometry
from dolfinx_hdgpgd.gmsh_process.tracking.entities import Edge, Face, Knots, is_free_form, pieces
from dolfinx_hdgpgd.gmsh_process.tracking.naming import PersistentNaming
from dolfinx_hdgpgd.gmsh_process.tracking.surface_motion import FaceMesh

NO_ENTITY = -1
# Distances from an entity, in sizes of the facet. Gmsh's own vertices are on the entity, but those
# that split a quadrilateral are not. The nearest entity wins, so the values matter little.
_NEAR, _ON = 0.25, 0.02


class CadTracker:
    """Keeps each node's place on the boundary of a geometry. It opens the reference shape.

    The arguments are those of `PersistentNaming`.
    """

    def __init__(
        self, geometry: ParametricGeometry, dim: int, reference: dict[str, float], ranges: Array
    ) -> None:
        geometry.open()
        self._geometry, self._scale = geometry, gmsh.option.getNumber("Mesh.ScalingFactor")
        self._model = PersistentNaming(geometry, dim, reference, ranges)
        self._on_edges: dict[int, tuple[Array, Array]] = {}  # nodes, and their fractions
        self._face_meshes: dict[int, FaceMesh] = {}

    def has_interfaces(self) -> bool:
        """Whether any entity has regions on both sides."""
        return any(self._model.is_inner)

    def classify(self, vertices: Array, centres: Array, is_exterior: Array) -> Array:
        """The entity that each facet lies on, or `NO_ENTITY`. `vertices` is (facets, dim, 3)."""
        model, sizes, candidates = self._model, _sizes(vertices), []
        for number, entity in enumerate(model.entities):
            facets = np.flatnonzero(is_exterior | model.is_inner[number])
            outline, reach = entity.outline(), sizes[facets, None]
            lower, upper = outline.min(axis=0), outline.max(axis=0)
            gaps = np.maximum(lower - centres[facets], centres[facets] - upper)
            facets = facets[(gaps < (upper - lower) / 8 + _NEAR * reach).all(axis=1)]
            misfit = _distances(entity, centres[facets]) / sizes[facets]
            facets, misfit = facets[misfit < _NEAR], misfit[misfit < _NEAR]
            worst = _distances(entity, vertices[facets]).max(axis=1) / sizes[facets]
            is_near = worst < np.where(is_exterior[facets], _NEAR, _ON)
            candidates.append((facets[is_near], (misfit + worst)[is_near]))

        best, rivals = np.full(len(centres), np.inf), np.zeros(len(centres), int)
        for facets, misfit in candidates:
            best[facets] = np.minimum(best[facets], misfit)
        for facets, misfit in candidates:
            rivals[facets] += misfit < 2 * best[facets] + _ON**2
        entities, least = np.full(len(centres), NO_ENTITY), np.full(len(centres), np.inf)
        for number, (facets, misfit) in enumerate(candidates):
            entity = model.entities[number]
            if isinstance(entity, Face):  # faces may share a surface. Only their edges then tell
                asked = np.flatnonzero((rivals[facets] > 1) | ~is_exterior[facets])
                outside = asked[~entity.contains(entity.nearest(centres[facets[asked]]))]
                misfit[outside] += np.where(is_exterior[facets[outside]], 1, np.inf)
            wins = misfit < least[facets]
            entities[facets[wins]], least[facets[wins]] = number, misfit[wins]
        # The centre of a facet that cuts off a tip is far from the entity. Its vertices are not.
        if len(unplaced := np.flatnonzero(is_exterior & (entities == NO_ENTITY))):
            corners = vertices[unplaced]
            misfits = np.array([_distances(each, corners).max(axis=1) for each in model.entities])
            is_on = misfits.min(axis=0) < _ON * sizes[unplaced]
            entities[unplaced[is_on]] = misfits.argmin(axis=0)[is_on]
        if len(lost := centres[is_exterior & (entities == NO_ENTITY)]):
            raise Refusal(
                f"has no curve or surface at {format_position(lost[0])}, where its mesh has a "
                "boundary. Read the mesh again if the geometry has changed since."
            )
        return entities

    def attach(self, points: Array, facets: Array, entities: Array, order: int) -> None:
        """Give each node its place on an edge or in a face.

        Args:
            points: The nodes; shape (nodes, 3).
            facets: Rows of `points`; shape (facets, nodes).
            entities: The entity of each facet.
            order: The degree of the facets.
        """
        self._points, self._on_edges, self._face_meshes = points, {}, {}
        edges, faces = self._model.edges, self._model.faces
        meshes = {entity: facets[entities == entity] for entity in np.unique(entities).tolist()}
        if not faces:
            for entity, segments in meshes.items():
                nodes = np.unique(segments)
                self._on_edges[entity] = nodes, edges[entity].locate(points[nodes])
            return
        members: dict[int, list[Array]] = defaultdict(list)
        for face, triangles in meshes.items():
            segments, rim = _rim(triangles, order), faces[face].edges
            if rim:
                lengths = np.linalg.norm(np.diff(points[segments[:, :2]], axis=1), axis=2)
                misfits = np.max([_distances(e, points[segments]) / lengths for e in rim], axis=2)
                for edge, misfit in zip(rim, misfits, strict=True):
                    is_on = (misfit == misfits.min(axis=0)) & (misfit < _NEAR)
                    members[edges.index(edge)].append(segments[is_on])
        is_on_edge = np.zeros(len(points), bool)
        for number, sides in members.items():
            nodes = np.unique(np.vstack(sides))
            self._on_edges[number] = nodes, edges[number].locate(points[nodes])
            is_on_edge[nodes] = True
        for face, triangles in meshes.items():
            self._face_meshes[face] = FaceMesh(faces[face], points, triangles, is_on_edge, order)

    def calibrate(self, shapes: Array) -> None:
        """Tune each edge and face so that its mesh is strained least in these shapes."""
        model = self._model
        self._knots = {i: knots for i in self._on_edges if (knots := Knots(model.edges[i]))}
        for shape in shapes if self._knots else ():
            model.open(shape)
            self._knots = {i: x for i, x in self._knots.items() if x.hold(model.edges[i])}
        for shape in shapes:
            nodes = self._edge_positions(shape)
            for face, mesh in self._face_meshes.items():
                mesh.sample(model.faces[face], nodes)
        for mesh in self._face_meshes.values():
            mesh.calibrate()

    def positions(self, shapes: Array) -> Array:
        """The nodes in each of `shapes`; shape (shapes, nodes, 3)."""
        results = []
        for shape in shapes:
            nodes = self._edge_positions(shape)
            for face, mesh in self._face_meshes.items():
                nodes[mesh.inner] = mesh.place(self._model.faces[face], nodes)
            results.append(self._open(shape) * nodes)
        return np.array(results)

    def nearest(self, shape: Array, points: Array, entities: Array) -> Array:
        """For `points`, (facets, ..., 3), the nearest ones on each facet's entity in this shape."""
        zoom, found = self._open(shape), np.empty_like(points)
        for entity in np.unique(entities):
            asked = points[entities == entity]
            projected = self._model.entities[entity].nearest(asked.reshape(-1, 3) / zoom)
            found[entities == entity] = zoom * projected.reshape(asked.shape)
        return found

    def pieces(self, shape: Array, vertices: Array, entities: Array) -> dict[int, list[Array]]:
        """The `pieces` of each free-form entity in this shape, for facets with these vertices."""
        zoom, found = self._open(shape), {}
        for number in np.unique(entities).tolist():
            if is_free_form(entity := self._model.entities[number]):
                own = vertices[entities == number] / zoom
                found[number] = [zoom * x for x in pieces(entity, own.mean(axis=1), _sizes(own))]
        return found

    def at(self, edges: Array, fractions: Array) -> Array:
        """The points at `fractions`, (rows, n), of each row's edge; shape (rows, n, 3)."""
        points = np.empty((*fractions.shape, 3))
        for edge in np.unique(edges):
            own = fractions[edges == edge]
            points[edges == edge] = self._model.edges[edge].at(own.ravel()).reshape(*own.shape, 3)
        return points

    def locate(self, edges: Array, nodes: Array) -> Array:
        """The fractions of the `nodes` of segments, (segments, nodes, 3), along their `edges`."""
        fractions = np.empty(nodes.shape[:2])
        for number in np.unique(edges):
            edge, own = self._model.edges[number], nodes[edges == number]
            found = edge.locate(own.reshape(-1, 3)).reshape(own.shape[:2])
            if edge.is_closed:  # its start is 0 for one segment and 1 for another
                found %= 1
                inner = np.take_along_axis(found, np.abs(found - 0.5).argmin(axis=1)[:, None], 1)
                found += np.rint(inner - found)
            fractions[edges == number] = found
        return fractions

    def remarks(self) -> tuple[str, dict[str, str]]:
        """The `renaming` of the entities and the `clamps` of the geometry, in all shapes so far."""
        return self._model.renaming, self._geometry.clamps

    def _open(self, shape: Array) -> float:
        """Open a shape. Returns its Mesh.ScalingFactor, which may vary, over the reference's."""
        self._model.open(shape)
        return gmsh.option.getNumber("Mesh.ScalingFactor") / self._scale

    def _edge_positions(self, shape: Array) -> Array:
        self._model.open(shape)
        edges, nodes = self._model.edges, self._points.copy()
        # Lines have the last word at their ends, so that an axis or a plane stays exactly flat.
        for number in sorted(self._on_edges, key=lambda i: edges[i].kinds == {"Line"}):
            members, fractions = self._on_edges[number]
            if number in self._knots:
                fractions = self._knots[number].warp(edges[number])(fractions)
            nodes[members] = edges[number].at(fractions)
        return nodes


def _sizes(vertices: Array) -> Array:
    return np.linalg.norm(vertices - np.roll(vertices, 1, axis=1), axis=2).max(axis=1)


def _distances(entity: Edge | Face, points: Array) -> Array:
    """The distances of `points`, (..., 3), from an entity."""
    distinct, which = np.unique(points.reshape(-1, 3), axis=0, return_inverse=True)
    distances = np.linalg.norm(entity.nearest(distinct) - distinct, axis=1)
    return distances[which].reshape(points.shape[:-1])


def _rim(triangles: Array, order: int) -> Array:
    """The nodes of the sides that only one of the `triangles` has."""
    return triangles[:, facet_nodes(2, order)][multiplicities(side_numbers(triangles[:, :3])) == 1]
