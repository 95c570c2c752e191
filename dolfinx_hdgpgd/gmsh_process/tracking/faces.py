"""The faces of the open geometry, in Gmsh's process."""

import functools

import gmsh
import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process.tracking.edges import Edge

_SEEDS = 1500  # for the search of a nearest point, shared between the directions by their lengths
_MOST_STEPS = 25
_BEYOND = 0.05  # how far a search may leave the face, as a fraction of its parameters' ranges
_ROUND_OFF = 1e-10  # of a face's size


class Face:
    """One of Gmsh's surfaces. A place on it is a pair of fractions of its parameters' ranges.

    Attributes:
        tags: Its tag, in a list.
        edges: The edges round it. Seams are none.
        kind: Gmsh's type of the surface.
    """

    def __init__(self, tag: int, edges: list[Edge], is_occ: bool) -> None:
        self.tags, self.edges = [tag], edges
        self.kind: str = gmsh.model.getType(2, tag)
        self._tag, self._is_occ = tag, is_occ

    def at(self, fractions: Array) -> Array:
        """The points at `fractions`, (points, 2), as (points, 3)."""
        return np.reshape(gmsh.model.getValue(2, self._tag, self._parameters(fractions)), (-1, 3))

    def locate(self, points: Array) -> Array:
        """The fractions of the nearest points, by Newton's method.

        Gmsh's `getClosestPoint` fails just beyond a face's border, and is slow and inexact in the
        built-in kernel.
        """
        seeds, spacing = self._seeds
        on_face = self.at(seeds)
        fractions = seeds[KDTree(on_face).query(points)[1]]
        beyond, precision = _BEYOND * self._is_occ, _ROUND_OFF * np.ptp(on_face, axis=0).max()
        active = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            steps, distances = self._newton_steps(fractions[active], points[active])
            moved = fractions[active] + np.clip(steps, -spacing, spacing)
            fractions[active] = np.clip(moved, -beyond, 1 + beyond)
            active = active[distances > precision]
        return fractions

    def nearest(self, points: Array) -> Array:
        """The nearest points on the surface, which may lie outside its edges."""
        if self.kind != "Plane":
            return self.at(self.locate(points))
        rim = self.outline()
        normal = np.linalg.svd(rim - rim[0], full_matrices=False)[2][2]
        return points - np.outer((points - rim[0]) @ normal, normal)

    def outline(self) -> Array:
        """Points whose bounding box holds the face, or nearly."""
        inside = [] if self.kind == "Plane" else [self.at(self._seeds[0])]
        return np.vstack([*inside, *(edge.outline() for edge in self.edges)])

    def contains(self, points: Array) -> Array:
        """Whether each of some points of the surface lies within its edges. It is slow."""
        if self.kind == "Plane":
            return np.array([gmsh.model.isInside(2, self._tag, x) for x in points], bool)
        return self.covers(self.locate(points))

    def covers(self, fractions: Array) -> Array:
        """Whether the points at `fractions` lie within the face's edges."""
        places = self._parameters(fractions).reshape(-1, 2)
        return np.array([gmsh.model.isInside(2, self._tag, x, True) for x in places], bool)

    @functools.cached_property
    def _bounds(self) -> Array:
        return np.array(gmsh.model.getParametrizationBounds(2, self._tag))

    def _parameters(self, fractions: Array) -> Array:
        return ((1 - fractions) * self._bounds[0] + fractions * self._bounds[1]).ravel()

    @functools.cached_property
    def _seeds(self) -> tuple[Array, Array]:
        """A grid of fractions with about square cells, and its spacing. It avoids any poles."""
        coarse = self.at(_grid(12, 12)).reshape(12, 12, 3)
        along, across = (np.linalg.norm(np.diff(coarse, axis=i), axis=2).sum() for i in (0, 1))
        counts = np.clip(np.sqrt(_SEEDS * np.array([along / across, across / along])), 12, 400)
        return _grid(*counts.astype(int)), 1 / counts

    def _newton_steps(self, fractions: Array, points: Array) -> tuple[Array, Array]:
        """The steps towards the least distance from `points`, and how far they would lead."""
        parameters, ranges = self._parameters(fractions), self._bounds[1] - self._bounds[0]
        gaps = points - self.at(fractions)
        tangents = np.reshape(gmsh.model.getDerivative(2, self._tag, parameters), (-1, 2, 3))
        tangents = tangents * ranges[:, None]
        hessians = tangents @ tangents.mT
        if self._is_occ:  # the other kernel has no exact second derivatives
            bends = np.reshape(gmsh.model.getSecondDerivative(2, self._tag, parameters), (-1, 3, 3))
            bends = np.vecdot(bends, gaps[:, None])[:, [[0, 2], [2, 1]]] * np.outer(ranges, ranges)
            is_convex = np.linalg.eigvalsh(0.9 * hessians - bends)[:, 0] > 0
            hessians[is_convex] -= bends[is_convex]
        # At a pole, one of the parameters moves nothing.
        hessians += 1e-14 * np.trace(hessians, axis1=1, axis2=2)[:, None, None] * np.eye(2)
        steps = np.linalg.solve(hessians, tangents @ gaps[..., None])
        return steps[..., 0], np.linalg.norm(steps.mT @ tangents, axis=(1, 2))


def _grid(rows: int, columns: int) -> Array:
    return (np.indices((rows, columns)).reshape(2, -1).T + 0.5) / (rows, columns)
