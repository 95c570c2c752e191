"""Where the nodes of a mesh's walls go in other shapes, in Gmsh's process.

The functions are the calls of `mesh.wall_tracker.Follower`, in the order in which it makes them.
"""

import functools
from collections import defaultdict

import gmsh
import numpy as np

from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geometry import Geometry
from dolfinx_hdgpgd.gmsh_process.tracking.edges import Edge, Knots
from dolfinx_hdgpgd.gmsh_process.tracking.faces import Face
from dolfinx_hdgpgd.gmsh_process.tracking.naming import Shapes
from dolfinx_hdgpgd.gmsh_process.tracking.samples import is_free_form, pieces
from dolfinx_hdgpgd.gmsh_process.tracking.surface_motion import FacetElement, Patch

NO_WALL = -1
# Distances from a wall, in sizes of the facet. Gmsh's own vertices are on the wall, but those
# that split a quadrilateral are not. The nearest wall wins, so the values matter little.
_NEAR, _ON = 0.25, 0.02


class _State:
    """What lasts from call to call."""

    shapes: Shapes
    scale: float  # Mesh.ScalingFactor in the reference shape
    points: Array
    on_edges: dict[int, tuple[Array, Array]]  # nodes, and their fractions
    knots: dict[int, Knots]
    patches: dict[int, Patch]


@functools.cache
def _state(_: Geometry) -> _State:
    return _State()


def start(geometry: Geometry, dim: int, reference: dict[str, float], ranges: Array) -> bool:
    """Open the reference shape. Returns whether any wall has regions on both sides."""
    geometry.open()
    _state(geometry).scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    shapes = _state(geometry).shapes = Shapes(geometry, dim, reference, ranges)
    return any(shapes.is_inner)


def classify(geometry: Geometry, vertices: Array, centres: Array, is_exterior: Array) -> Array:
    """The wall that each facet lies on, or `NO_WALL`. `vertices` is (facets, vertices, 3)."""
    shapes = _state(geometry).shapes
    sizes = _sizes(vertices)
    candidates = []
    for number, wall in enumerate(shapes.walls):
        facets = np.flatnonzero(is_exterior | shapes.is_inner[number])
        outline, reach = wall.outline(), sizes[facets, None]
        lower, upper, margin = outline.min(axis=0), outline.max(axis=0), np.ptp(outline, axis=0) / 8
        gaps = np.maximum(lower - centres[facets], centres[facets] - upper)
        facets = facets[(gaps < margin + _NEAR * reach).all(axis=1)]
        misfit = _distances(wall, centres[facets]) / sizes[facets]
        facets, misfit = facets[misfit < _NEAR], misfit[misfit < _NEAR]
        worst = _distances(wall, vertices[facets]).max(axis=1) / sizes[facets]
        is_near = worst < np.where(is_exterior[facets], _NEAR, _ON)
        candidates.append((facets[is_near], (misfit + worst)[is_near]))

    best, rivals = np.full(len(centres), np.inf), np.zeros(len(centres), int)
    for facets, misfit in candidates:
        best[facets] = np.minimum(best[facets], misfit)
    for facets, misfit in candidates:
        rivals[facets] += misfit < 2 * best[facets] + _ON**2
    walls, least = np.full(len(centres), NO_WALL), np.full(len(centres), np.inf)
    for number, (facets, misfit) in enumerate(candidates):
        wall = shapes.walls[number]
        if isinstance(wall, Face):  # faces may share a surface, and only their edges then tell
            asked = np.flatnonzero((rivals[facets] > 1) | ~is_exterior[facets])
            outside = asked[~wall.contains(wall.nearest(centres[facets[asked]]))]
            misfit[outside] += np.where(is_exterior[facets[outside]], 1, np.inf)
        wins = misfit < least[facets]
        walls[facets[wins]], least[facets[wins]] = number, misfit[wins]
    # The centre of a facet that cuts off a tip is far from the wall, but its vertices are on it.
    if len(astray := np.flatnonzero(is_exterior & (walls == NO_WALL))):
        misfits = np.array([_distances(w, vertices[astray]).max(axis=1) for w in shapes.walls])
        is_on = misfits.min(axis=0) < _ON * sizes[astray]
        walls[astray[is_on]] = misfits.argmin(axis=0)[is_on]
    if len(lost := centres[is_exterior & (walls == NO_WALL)]):
        raise Refusal(
            f"has no curve or surface at {format_position(lost[0])}, where its mesh has a "
            "boundary. Read the mesh again if the geometry has changed since."
        )
    return walls


def attach(
    geometry: Geometry, points: Array, facets: Array, walls: Array, tables: tuple[Array, ...]
) -> None:
    """Give each node its place on an edge or in a face.

    Args:
        geometry: The open geometry.
        points: The nodes; shape (nodes, 3).
        facets: Rows of `points`; shape (facets, nodes).
        walls: The wall of each facet.
        tables: The fields of a `FacetElement`.
    """
    state = _state(geometry)
    state.points, state.on_edges, state.patches = points, {}, {}
    edges, faces = state.shapes.edges, state.shapes.faces
    meshes = {wall: facets[walls == wall] for wall in np.unique(walls).tolist()}
    if not faces:
        for wall, segments in meshes.items():
            nodes = np.unique(segments)
            state.on_edges[wall] = nodes, edges[wall].locate(points[nodes])
        return
    element = FacetElement(*tables)
    members: dict[int, list[Array]] = defaultdict(list)
    for wall, triangles in meshes.items():
        segments, rim = _rim(triangles[:, element.sides]), faces[wall].edges
        if rim:
            lengths = np.linalg.norm(np.diff(points[segments[:, :2]], axis=1), axis=2)
            misfits = np.array([_distances(e, points[segments]) / lengths for e in rim]).max(axis=2)
            for edge, misfit in zip(rim, misfits, strict=True):
                is_on = (misfit == misfits.min(axis=0)) & (misfit < _NEAR)
                members[edges.index(edge)].append(segments[is_on])
    is_on_edge = np.zeros(len(points), bool)
    for number, sides in members.items():
        nodes = np.unique(np.vstack(sides))
        state.on_edges[number] = nodes, edges[number].locate(points[nodes])
        is_on_edge[nodes] = True
    for wall, triangles in meshes.items():
        state.patches[wall] = Patch(faces[wall], points, triangles, is_on_edge, element)


def rehearse(geometry: Geometry, shapes: Array) -> None:
    """Tune each edge and face so that its mesh is strained least in these shapes."""
    state = _state(geometry)
    state.knots = {i: knots for i in state.on_edges if (knots := Knots(state.shapes.edges[i]))}
    for shape in shapes if state.knots else ():
        state.shapes.open(shape)
        state.knots = {i: x for i, x in state.knots.items() if x.hold(state.shapes.edges[i])}
    for shape in shapes:
        nodes = _edge_positions(state, shape)
        for wall, patch in state.patches.items():
            patch.rehearse(state.shapes.faces[wall], nodes)
    for patch in state.patches.values():
        patch.settle()


def positions(geometry: Geometry, shapes: Array) -> Array:
    """The nodes in each of `shapes`; shape (shapes, nodes, 3)."""
    state, results = _state(geometry), []
    for shape in shapes:
        nodes = _edge_positions(state, shape)
        for wall, patch in state.patches.items():
            face = state.shapes.faces[wall]
            nodes[patch.inner] = patch.place(face, nodes)
        results.append(_zoom(state) * nodes)
    return np.array(results)


def nearest(geometry: Geometry, shape: Array, points: Array, walls: Array) -> Array:
    """For `points`, (facets, ..., 3), the nearest ones on each facet's wall in this shape."""
    state, found = _state(geometry), np.empty_like(points)
    state.shapes.open(shape)
    for wall in np.unique(walls):
        asked = points[walls == wall]
        on_wall = state.shapes.walls[wall].nearest(asked.reshape(-1, 3) / _zoom(state))
        found[walls == wall] = _zoom(state) * on_wall.reshape(asked.shape)
    return found


def survey(
    geometry: Geometry, shape: Array, vertices: Array, walls: Array
) -> dict[int, tuple[Array, ...]]:
    """The `pieces` of each free-form wall in this shape, whose facets have these `vertices`."""
    shapes = _state(geometry).shapes
    shapes.open(shape)
    zoom = _zoom(_state(geometry))
    centres, sizes = vertices.mean(axis=1) / zoom, _sizes(vertices) / zoom
    return {
        wall: tuple(
            zoom * each
            for each in pieces(shapes.walls[wall], centres[walls == wall], sizes[walls == wall])
        )
        for wall in np.unique(walls).tolist()
        if is_free_form(shapes.walls[wall])
    }


def renaming(geometry: Geometry) -> str:
    """A description of a wall that has changed its physical groups, or else nothing."""
    return _state(geometry).shapes.renaming


def _zoom(state: _State) -> float:
    """The open shape's Mesh.ScalingFactor, which may follow a constant, over the reference's."""
    return gmsh.option.getNumber("Mesh.ScalingFactor") / state.scale


def _edge_positions(state: _State, shape: Array) -> Array:
    state.shapes.open(shape)
    edges, nodes = state.shapes.edges, state.points.copy()
    # Lines have the last word at their ends, so that an axis or a plane stays exactly flat.
    for number in sorted(state.on_edges, key=lambda i: edges[i].kinds == {"Line"}):
        members, fractions = state.on_edges[number]
        if number in state.knots:
            fractions = state.knots[number].warp(edges[number])(fractions)
        nodes[members] = edges[number].at(fractions)
    return nodes


def _sizes(vertices: Array) -> Array:
    return np.linalg.norm(vertices - np.roll(vertices, 1, axis=1), axis=2).max(axis=1)


def _distances(wall: Edge | Face, points: Array) -> Array:
    """The distances of `points`, (..., 3), from a wall."""
    distinct, which = np.unique(points.reshape(-1, 3), axis=0, return_inverse=True)
    distances = np.linalg.norm(wall.nearest(distinct) - distinct, axis=1)
    return distances[which].reshape(points.shape[:-1])


def _rim(sides: Array) -> Array:
    """Of the `sides` of triangles, (triangles, 3, nodes), those that belong to only one."""
    sides = sides.reshape(-1, sides.shape[2])
    _, first, counts = np.unique(np.sort(sides), axis=0, return_index=True, return_counts=True)
    return sides[first[counts == 1]]
