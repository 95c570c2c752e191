"""The vertices, edges and faces of the open geometry's boundary, in Gmsh's process.

OpenCASCADE gives each closed surface a seam, which splits the curves that it meets, and which
jumps from shape to shape. Seams are no part of the shape, so they and their vertices are left out.
"""

import math
from collections import defaultdict

import gmsh
import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.tracking.entities import CONICS, Edge, Face, parameter_range

type End = tuple[int, int]  # a curve, and 0 for its start or 1 for its end


class Topology:
    """The entities that bound the regions, which are the edges in 2D and the faces in 3D.

    Its edges and faces ask Gmsh, so they hold only until the next shape is opened.

    Attributes:
        vertices: Their positions; shape (vertices, 3).
        edges: The edges.
        faces: The faces, or none in 2D.
        edges_of_faces: The numbers of each face's edges.
        is_inner: Whether each entity has a region on both sides.
        names: The physical groups of each entity.
        is_occ: Whether OpenCASCADE is at work, which chooses its own tags.
        signatures: For the vertices, edges and faces, a row of lengths that moves with each.
        key: Tags and incidences. Shapes with equal keys are most likely numbered alike.
    """

    def __init__(self, dim: int) -> None:
        sides = _sides(dim)
        self._occ = set(gmsh.model.occ.getEntities())
        self.is_occ = bool(self._occ)
        curves_of = {tag: _below(2, tag) for tag in sides} if dim == 3 else {}
        self._faces_of: dict[int, list[int]] = defaultdict(list)
        for face, curves in curves_of.items():
            for curve in curves:
                self._faces_of[curve].append(face)
        curves = sorted(sides)
        if dim == 3:
            embedded = {tag for r in _regions(3) for tag in _embedded(3, r)}
            curves = [c for c, on in sorted(self._faces_of.items()) if on[1:] or on[0] in embedded]
        corners, self.edges = self._chains(curves, dim)
        self.vertices = np.reshape([gmsh.model.getValue(0, tag, []) for tag in corners], (-1, 3))

        edge_of = {tag: number for number, edge in enumerate(self.edges) for tag in edge.tags}
        self.edges_of_faces = [
            sorted({edge_of[curve] for curve in curves if curve in edge_of})
            for curves in curves_of.values()
        ]
        self.faces = [
            Face(tag, [self.edges[i] for i in edges], (2, tag) in self._occ)
            for tag, edges in zip(curves_of, self.edges_of_faces, strict=True)
        ]
        entities: list[Edge] | list[Face] = self.faces if dim == 3 else self.edges
        self.is_inner = [sides[entity.tags[0]] > 1 for entity in entities]
        self.names = [_names(dim - 1, entity.tags[0]) for entity in entities]
        edges = [(edge.tags, edge.ends) for edge in self.edges]
        self.signatures = self._signatures()
        self.key = corners, edges, list(curves_of), self.edges_of_faces

    def _signatures(self) -> list[Array]:
        edges = {edge: np.r_[edge.samples.mean(0), edge.samples.std(0)] for edge in self.edges}
        faces = [
            np.r_[
                gmsh.model.getBoundingBox(2, face.tags[0]),
                sum((edges[edge] / len(face.edges) for edge in face.edges), np.zeros(6)),
            ]
            for face in self.faces
        ]
        return [self.vertices, np.reshape([*edges.values()], (-1, 6)), np.reshape(faces, (-1, 12))]

    def _chains(self, curves: list[int], dim: int) -> tuple[list[int], list[Edge]]:
        """The tags of the true vertices, and the edges between them."""
        points = {curve: _end_points(curve) for curve in curves}
        meeting: dict[int, list[End]] = defaultdict(list)
        for curve, tags in points.items():
            for side, tag in enumerate(tags):
                meeting[tag].append((curve, side))
        onward: dict[End, End] = {}
        for ends in meeting.values():
            if len(ends) == 2 and self._is_false_vertex(ends[0], ends[1], dim):
                onward |= {ends[0]: ends[1], ends[1]: ends[0]}
        corners = sorted(tag for tag, ends in meeting.items() if ends[0] not in onward)

        edges, left = [], set(curves)
        starts = [(curve, side) for side in (0, 1) for curve in curves]
        for start in sorted(starts, key=lambda end: end in onward):  # loops come last
            chain, end = [], start
            while end[0] in left:
                curve, side = end
                left.remove(curve)
                chain.append((curve, side == 0))
                end = onward.get((curve, 1 - side), (curve, 1 - side))
            if chain:
                tips = [] if start in onward else [points[c][side] for c, side in (start, end)]
                may_be_intersection = dim == 3 and (1, start[0]) in self._occ
                edges.append(Edge(chain, tuple(map(corners.index, tips)), may_be_intersection))
        return corners, edges

    def _is_false_vertex(self, first: End, second: End, dim: int) -> bool:
        """Whether two curves that meet are pieces of one."""
        (a, _), (b, _) = first, second
        if a == b or not {(1, a), (1, b)} <= self._occ:
            return a == b
        if dim == 3:
            return len(self._faces_of[a]) > 1 and self._faces_of[a] == self._faces_of[b]
        if not {gmsh.model.getType(1, a), gmsh.model.getType(1, b)} <= CONICS:
            return False
        # A conic is cut where its angle passes from 2π to 0.
        angles = [parameter_range(curve)[side] for curve, side in (first, second)]
        if not np.allclose(sorted(angles), [0, 2 * math.pi]) or _names(1, a) != _names(1, b):
            return False
        probes = [gmsh.model.getValue(1, curve, [0, 2, 4]) for curve in (a, b)]
        return bool(np.ptp(probes, axis=0).max() < 1e-9 * np.ptp(probes))


def _regions(dim: int) -> list[int]:
    """The regions that are meshed: those in physical groups, or else all."""
    groups = [group for _, group in gmsh.model.getPhysicalGroups(dim)]
    members = {e for group in groups for e in gmsh.model.getEntitiesForPhysicalGroup(dim, group)}
    present = [tag for _, tag in gmsh.model.getEntities(dim)]
    return [tag for tag in present if tag in members] or present


def _sides(dim: int) -> dict[int, int]:
    """For the tag of each entity, on how many sides it has a region."""
    sides: dict[int, int] = defaultdict(int)
    for region in _regions(dim):
        for tag in [*_below(dim, region), *_embedded(dim, region) * 2]:
            sides[tag] += 1
    kinds = {tag: gmsh.model.getType(dim - 1, tag) for tag in sides}
    for tag, kind in kinds.items():
        # Layers that are extruded along the normals have no geometry, and follow their base.
        if kind.startswith("Boundary layer") and sides[tag] == 2 and not _names(dim - 1, tag):
            regions = gmsh.model.getAdjacencies(dim - 1, tag)[0]
            if _names(dim, regions[0]) == _names(dim, regions[-1]):
                del sides[tag]
    if not sides or any(kinds[tag].startswith(("Discrete", "Boundary layer")) for tag in sides):
        raise Refusal(
            "has boundaries that are only a mesh, with no curves or surfaces to follow. Use "
            "Mapping.from_boundaries."
        )
    return dict(sorted(sides.items()))


def _below(dim: int, tag: int) -> list[int]:
    return sorted(set(map(int, gmsh.model.getAdjacencies(dim, tag)[1])))


def _embedded(dim: int, region: int) -> list[int]:
    return [tag for d, tag in gmsh.model.mesh.getEmbedded(dim, region) if d == dim - 1]


def _end_points(curve: int) -> list[int]:
    """The tags of the points at the lower and the upper end of a curve's parameter."""
    tags = _below(1, curve) or [-curve]
    start = gmsh.model.getValue(1, curve, parameter_range(curve)[:1])
    if len(tags) > 1:
        tags.sort(key=lambda tag: math.dist(gmsh.model.getValue(0, tag, []), start))
    return [tags[0], tags[-1]]


def _names(dim: int, tag: int) -> list[str]:
    groups = gmsh.model.getPhysicalGroupsForEntity(dim, tag)
    return sorted(gmsh.model.getPhysicalName(dim, group) or str(group) for group in groups)
