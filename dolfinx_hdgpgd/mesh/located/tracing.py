"""The stretches of a 2D geometry's walls on which a user's functions hold. It runs on one rank.

A function that means whole walls has a tolerance, and so holds a little way along their neighbours
too. Such pieces are left out once, on the first mesh, so that no finer mesh picks them up.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.curves import Curves
from dolfinx_hdgpgd.mesh.located.misfits import SAME_EXTENT, SPILL, Test

_SAMPLES = 256  # on each facet. A port or a gap that falls between them is missed
_BISECTIONS = 44
_MOST_ENDS = 8  # for each facet of a wall. With more, round-off decides where the function holds
_MEET = 1e-3  # of a stretch's length: how far it may overlap or miss the one that it borders on
_SMOOTH = 0.02  # by which the tangents or the curvatures of one curve's two parts may differ


class Tracer:
    """Finds stretches, which are rows of a wall's number and of two ascending fractions of it.

    Args:
        curves: The geometry.
        walls: The wall of each distinct facet that lies on one.
        spans: The fractions of its two vertices.
    """

    def __init__(self, curves: Curves, walls: Array, spans: Array) -> None:
        spans = np.sort(spans)
        self._curves, self._order = curves, np.lexsort([spans[:, 0], walls])
        self._walls, self._spans = walls[self._order], spans[self._order]
        steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        self._fractions = self._spans[:, :1] + np.diff(self._spans) * steps
        self._points = curves.at(self._walls, self._fractions)
        lengths = np.linalg.norm(np.diff(self._points, axis=1), axis=2).mean(axis=1) * _SAMPLES
        # Distances along all the walls, one after another.
        self._distances = np.cumsum(lengths)[:, None] - lengths[:, None] * [1, 0]
        self._ends: list[tuple[int, float, float]] = []  # as they were found, and as they were set

    def stretches(self, test: Test, is_eligible: Array, others: Sequence[Test]) -> Array:
        """Those on which `test` holds, within the eligible facets. None, if it is erratic.

        `others` are the functions of the other boundaries.
        """
        chosen = is_eligible[self._order]
        walls, fractions = self._walls[chosen].repeat(_SAMPLES), self._fractions[chosen].ravel()
        holds = test(self._points[chosen].reshape(-1, 2))
        is_last = np.append(np.diff(walls) != 0, True)[: len(walls)]
        turns = np.flatnonzero((holds != np.roll(holds, -1)) & ~is_last)
        facets = np.bincount(self._walls)
        if (np.bincount(walls[turns], minlength=len(facets)) > _MOST_ENDS * facets).any():
            return np.empty((0, 3))
        brackets = fractions[turns[:, None] + [0, 1]]
        for _ in range(_BISECTIONS if len(turns) else 0):
            middles = brackets.mean(axis=1)
            has_turned = test(self._curves.at(walls[turns], middles[:, None])[:, 0]) != holds[turns]
            brackets[np.arange(len(turns)), has_turned.astype(int)] = middles
        found = []
        for wall in np.unique(walls[holds]).tolist():
            cuts = np.r_[0, brackets[walls[turns] == wall].mean(axis=1), 1]
            first = int(not holds[np.searchsorted(walls, wall)])
            found += [
                (wall, *pair) for pair in zip(cuts[first::2], cuts[first + 1 :: 2], strict=False)
            ]
        spills = self._spills(np.reshape(found, (-1, 3)), others)
        found = [
            each for each, most in zip(found, spills, strict=True) if self._is_meant(*each, most)
        ]
        return np.reshape([self._snapped(*each) for each in found], (-1, 3))

    def _length(self, wall: int, start: float, end: float) -> float:
        own = self._walls == wall
        along = np.interp([start, end], self._spans[own].ravel(), self._distances[own].ravel())
        return float(along[1] - along[0])

    def _spills(self, stretches: Array, others: Sequence[Test]) -> Array:
        """The length up to which each stretch is only the spill of another round a corner."""
        if len(stretches) < 2:
            return np.zeros(len(stretches))
        walls, fractions = stretches[:, 0].astype(int), stretches[:, 1:]
        total = sum(self._length(int(wall), start, end) for wall, start, end in stretches)
        ends = self._curves.at(walls, fractions)
        meets = KDTree(ends.reshape(-1, 2)).query(ends, k=2)[0][..., 1] < 1e-7 * total
        is_at_corner = (meets & (fractions == [0, 1]) & ~self._continues[walls]).any(axis=1)
        # The shoulder beside an inlet is short against long walls, but not against its own side.
        scales = np.minimum(total, [self._length(wall, 0, 1) for wall in walls])
        middles = self._curves.at(walls, fractions.mean(axis=1, keepdims=True))[:, 0]
        for other in others:
            scales[other(middles)] = total
        return SPILL * scales * is_at_corner

    def _is_meant(self, wall: int, start: float, end: float, spill: float) -> bool:
        """Whether a stretch is more than a spill, or than where the function crosses a wall."""
        spans = self._spans[self._walls == wall]
        has_facet = ((spans[:, 0] >= start - 1e-9) & (spans[:, 1] <= end + 1e-9)).any()
        return bool(has_facet) or self._length(wall, start, end) > max(
            self._blur(wall, start), spill
        )

    def _snapped(self, wall: int, start: float, end: float) -> tuple[int, float, float]:
        """The stretch, with each end at a vertex or at another's end if it as good as is."""
        length, ends = self._length(wall, start, end), []
        vertices = self._spans[self._walls == wall].ravel()
        for fraction in (start, end):
            vertex, blur = (
                vertices[np.abs(vertices - fraction).argmin()],
                self._blur(wall, fraction),
            )
            anchors = [(found, kept, _MEET) for on, found, kept in self._ends if on == wall]
            near = [
                kept
                for found, kept, share in [*anchors, (vertex, vertex, SAME_EXTENT)]
                if abs(self._length(wall, fraction, found)) <= min(blur, share * length)
            ]
            ends.append(float([*near, fraction][0]))
            self._ends.append((wall, fraction, ends[-1]))
        return wall, ends[0], ends[1]

    def _blur(self, wall: int, fraction: float) -> float:
        """How far np.isclose holds near this place by default, along a wall at a slant to it."""
        own = self._walls == wall
        nearest = np.abs(self._fractions[own] - fraction).argmin()
        return float(5 * (1e-8 + 1e-5 * np.abs(self._points[own].reshape(-1, 2)[nearest]).max()))

    @functools.cached_property
    def _continues(self) -> Array:
        """Whether each end of each wall runs on into another with its tangent and curvature."""
        walls, step = np.unique(self._walls), 1e-3
        fractions = np.tile([0, step, 2 * step, 1, 1 - step, 1 - 2 * step], (len(walls), 1))
        points = (self._curves.at(walls, fractions) @ [1, 1j]).reshape(-1, 3)
        chords = np.diff(points)
        turns, steps = np.angle(chords[:, 1] / chords[:, 0]), np.abs(chords[:, 0])
        tangents, curvatures = chords[:, 0] / steps * np.exp(-0.5j * turns), turns / steps
        places = np.column_stack([points[:, 0].real, points[:, 0].imag])
        one, other = KDTree(places).query_pairs(step * steps.min(), output_type="ndarray").T
        bend = _SMOOTH * np.abs(curvatures[one]) + 1e-9 / np.minimum(steps[one], steps[other])
        is_smooth = np.abs(tangents[one] + tangents[other]) < _SMOOTH * step
        is_smooth &= np.abs(curvatures[one] + curvatures[other]) < bend
        found = np.zeros((walls.max() + 1, 2), bool)
        ends = np.append(one[is_smooth], other[is_smooth])
        found[walls[ends // 2], ends % 2] = True
        return found


def within(stretches: Array, walls: Array, fractions: Array) -> Array:
    """Whether each place, at these `fractions` of these `walls`, is in a stretch."""
    starts, ends = (2 * stretches[:, :1] + stretches[:, 1:]).T
    places = 2 * walls + fractions
    return np.searchsorted(starts, places) > np.searchsorted(ends, places)
