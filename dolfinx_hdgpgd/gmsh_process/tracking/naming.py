"""Persistent naming: knowing a geometry's entities again for other constants, in Gmsh's process.

Booleans may renumber the entities between shapes. So each shape is matched to the nearest one that
is known, by position and then by incidence, and a step that leaves doubt is halved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geometry import ParametricGeometry
from dolfinx_hdgpgd.gmsh_process.tracking.entities import Edge, Face
from dolfinx_hdgpgd.gmsh_process.tracking.topology import Topology

# The longest steps, as fractions of the ranges. Shorter ones would only cost time.
_SAME_TAGS, _OTHER_TAGS, _SWAPPED_TAGS = 0.6, 1 / 8, 1 / 64
_RESOLUTION = 1e-5  # to which a change of the topology is located
_SPLIT = 0.47  # off the middle, where a symmetric shape may have a topology of its own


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
