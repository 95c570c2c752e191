"""Persistent naming: knowing a geometry's entities again for other constants, in Gmsh's process.

Booleans may renumber the entities between shapes. So each shape is matched to the nearest one that
is known, by position and then by incidence, and a step that leaves doubt is halved.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gmsh
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geometry import ParametricGeometry
from dolfinx_hdgpgd.gmsh_process.tracking.entities import CONICS, Edge, Face, parameter_range

# The longest steps, as fractions of the ranges. Shorter ones would only cost time.
_SAME_TAGS, _OTHER_TAGS, _SWAPPED_TAGS = 0.6, 1 / 8, 1 / 64
_RESOLUTION = 1e-5  # to which a change of the topology is located
_SPLIT = 0.47  # off the middle, where a symmetric shape may have a topology of its own
type End = tuple[int, int]  # a curve, and 0 for its start or 1 for its end


class Topology:
    """The entities that bound the regions, which are the edges in 2D and the faces in 3D.

    OpenCASCADE gives each closed surface a seam, which splits the curves that it meets and jumps
    from shape to shape. Seams are no part of the shape, so they and their vertices are left out.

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


@dataclass(frozen=True)
class _Known:
    """A shape whose entities are matched. `numbers` has the reference's, in this shape."""

    point: Array
    key: Any
    numbers: list[Array]
    signatures: list[Array]
    harmonics: dict[int, Array]


class PersistentNaming:
    """Opens the shapes of a geometry, with entities that are numbered as in the reference.

    Args:
        geometry: The script or function, open in the reference shape.
        dim: The dimension of the mesh.
        reference: The constants that vary, and their values in the mesh.
        ranges: How far each of them varies.

    Attributes:
        edges: The edges of the open shape, which run as in the reference.
        faces: The faces of the open shape.
        is_inner: Whether each entity has a region on both sides.
        renaming: The first entity that was found in other physical groups than the mesh has it in.
    """

    def __init__(
        self, geometry: ParametricGeometry, dim: int, reference: dict[str, float], ranges: Array
    ) -> None:
        self._geometry, self._dim, self._ranges = geometry, dim, ranges
        self._names = list(reference)
        self._reference = topology = Topology(dim)
        self.is_inner, self.renaming = topology.is_inner, ""
        self.edges: list[Edge] = topology.edges
        self.faces: list[Face] = topology.faces
        harmonics = {i: edge.harmonic() for i, edge in enumerate(self.edges) if edge.is_closed}
        self._free_loops = [i for i in harmonics if _starts_anywhere(self.edges[i], dim)]
        signatures = topology.signatures
        numbers = [np.arange(len(each)) for each in signatures]
        self._point = np.array([*reference.values()])
        self._known = [_Known(self._point, topology.key, numbers, signatures, harmonics)]

    @property
    def entities(self) -> Sequence[Edge | Face]:
        """What the facets lie on: the edges in 2D, and the faces in 3D."""
        return self.faces if self._dim == 3 else self.edges

    def open(self, point: Array) -> None:
        """Open the shape with these values of the constants."""
        if np.array_equal(point, self._point):
            return
        points = np.array([each.point for each in self._known])
        near = self._known[np.linalg.norm((points - point) / self._ranges, axis=1).argmin()]
        self._point = np.full_like(point, np.nan)
        self._step(near, point)
        self._point = point

    def _step(self, near: _Known, point: Array) -> _Known:
        length = np.abs((point - near.point) / self._ranges).max()
        fault = "changes its topology"
        try:
            self._geometry.open(dict(zip(self._names, point, strict=True)))
            topology = Topology(self._dim)
        except Exception as error:  # Gmsh raises no narrower kind
            fault = f"cannot be built ({error})"
        else:
            if (numbers := self._match(near, topology, length)) is not None:
                return self._adopt(near, point, topology, numbers)
        if length < _RESOLUTION:
            raise Refusal(
                f"{fault} at {self._describe(point, point != near.point)}. One mesh cannot serve "
                "both sides of that value. Narrow the range, or make a model for each side."
            )
        return self._step(self._step(near, near.point + _SPLIT * (point - near.point)), point)

    def _match(self, near: _Known, topology: Topology, length: float) -> list[Array] | None:
        """The numbers of the reference's entities in `topology`, or None if they are in doubt."""
        has_same_tags = topology.key == near.key
        if has_same_tags and not topology.is_occ:
            return near.numbers
        pairs = list(zip(near.signatures, topology.signatures, strict=True))
        if length > _SAME_TAGS or any(len(old) != len(new) for old, new in pairs):
            return None
        numbers = [linear_sum_assignment(cdist(*pair, "sqeuclidean"))[1] for pair in pairs]
        fits = self._keeps_incidence(topology, numbers)
        if not has_same_tags:
            return numbers if fits and length <= _OTHER_TAGS else None
        if not fits or all(map(np.array_equal, numbers, near.numbers)):
            return near.numbers
        return numbers if length <= _SWAPPED_TAGS else None

    def _keeps_incidence(self, topology: Topology, numbers: list[Array]) -> bool:
        vertices, edges, faces = numbers
        return all(
            sorted(vertices[list(edge.ends)]) == sorted(topology.edges[number].ends)
            for edge, number in zip(self._reference.edges, edges, strict=True)
        ) and all(
            sorted(edges[rim]) == topology.edges_of_faces[number]
            for rim, number in zip(self._reference.edges_of_faces, faces, strict=True)
        )

    def _adopt(
        self, near: _Known, point: Array, topology: Topology, numbers: list[Array]
    ) -> _Known:
        """Make `topology` the open shape, in the reference's order and directions."""
        vertices, edges, faces = numbers
        self.edges = [topology.edges[number] for number in edges]
        self.faces = [topology.faces[number] for number in faces]
        harmonics = {}
        for i, (edge, original) in enumerate(zip(self.edges, self._reference.edges, strict=True)):
            if edge.is_closed:
                old, new = near.harmonics[i], edge.harmonic()
                if abs(old @ new) > abs(old.conj() @ new):
                    edge.reverse()
                if i in self._free_loops:
                    edge.turn_towards(self._known[0].harmonics[i])
                harmonics[i] = edge.harmonic()
            elif edge.ends[0] != vertices[original.ends[0]]:
                edge.reverse()
        for entity, number in enumerate(numbers[self._dim - 1]):
            before, after = self._reference.names[entity], topology.names[number]
            if before != after and not self.renaming:
                place = self._known[0].signatures[self._dim - 1][entity]
                place = place[:3] if self._dim == 2 else (place[:3] + place[3:6]) / 2
                self.renaming = (
                    f"puts the boundary of {before} near {format_position(place)} in {after} for "
                    f"{self._describe(point, np.ones(len(point), bool))}"
                )
        ordered = [each[order] for each, order in zip(topology.signatures, numbers, strict=True)]
        self._known.append(_Known(point, topology.key, numbers, ordered, harmonics))
        return self._known[-1]

    def _describe(self, point: Array, is_cause: Array) -> str:
        values = np.where(np.abs(point) < 10 * _RESOLUTION * self._ranges, 0, point)
        texts = np.array([f"{name}={x:.4g}" for name, x in zip(self._names, values, strict=True)])
        others = "" if is_cause.all() else f" (with {', '.join(texts[~is_cause])})"
        return ", ".join(texts[is_cause]) + others


def _starts_anywhere(loop: Edge, dim: int) -> bool:
    """Whether a loop's start is an accident. That of an ellipse or a spline turns with it."""
    if loop.ends:
        return False
    return (
        loop.kinds == {"Circle"} or len(loop.tags) > 1 or (dim == 3 and loop.kinds != {"Ellipse"})
    )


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
