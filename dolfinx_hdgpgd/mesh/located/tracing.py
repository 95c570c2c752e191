"""The stretches of a 2D geometry's curves on which a user's functions hold. It runs on one rank.

A function that means whole curves has a tolerance, and so holds a little way along their neighbours
too. Such pieces are left out once, on the first mesh, so that no finer mesh picks them up.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker
from dolfinx_hdgpgd.mesh.located.misfits import SAME_EXTENT, SPILL, Test

_SAMPLES = 256  # on each facet. A port or a gap that falls between them is missed
_BISECTIONS = 44
_MOST_ENDS = 8  # for each facet of a curve. With more, round-off decides where the function holds
_MEET = 1e-3  # of a stretch's length: how far it may overlap or miss the one that it borders on
_SMOOTH = 0.02  # by which the tangents or the curvatures of two parts of one curve may differ
_RING = np.exp(2j * np.pi * np.arange(4096) / 4096).view(float).reshape(-1, 2)
_SEEN_ON_RING = 0.01  # of its radius: a band that is some six of its steps wide


class Tracer:
    """Finds stretches, which are rows of a curve's number and of two ascending fractions of it.

    Args:
        tracker: The geometry.
        curves: The curve of each distinct facet that lies on one.
        spans: The fractions of its two vertices.
    """

    def __init__(self, tracker: BoundaryTracker, curves: Array, spans: Array) -> None:
        spans = np.sort(spans)
        self._tracker, self._order = tracker, np.lexsort([spans[:, 0], curves])
        self._curves, self._spans = curves[self._order], spans[self._order]
        steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        self._fractions = self._spans[:, :1] + np.diff(self._spans) * steps
        self._points = tracker.at(self._curves, self._fractions)
        lengths = np.linalg.norm(np.diff(self._points, axis=1), axis=2).mean(axis=1) * _SAMPLES
        # Distances along all the curves, one after another.
        self._distances = np.cumsum(lengths)[:, None] - lengths[:, None] * [1, 0]
        self._ends: list[tuple[int, float, float]] = []  # as they were found, and as they were set

    def stretches(self, test: Test, is_eligible: Array, others: Sequence[Test]) -> Array:
        """The stretches of eligible facets on which `test` holds, and none if it is erratic.

        `others` are the functions of the other boundaries.
        """
        chosen = is_eligible[self._order]
        curves, fractions = self._curves[chosen].repeat(_SAMPLES), self._fractions[chosen].ravel()
        holds = test(self._points[chosen].reshape(-1, 2))
        is_last = np.append(np.diff(curves) != 0, True)[: len(curves)]
        turns = np.flatnonzero((holds != np.roll(holds, -1)) & ~is_last)
        facets = np.bincount(self._curves)
        if (np.bincount(curves[turns], minlength=len(facets)) > _MOST_ENDS * facets).any():
            return np.empty((0, 3))
        brackets = fractions[turns[:, None] + [0, 1]]
        for _ in range(_BISECTIONS if len(turns) else 0):
            middles = brackets.mean(axis=1)
            points = self._tracker.at(curves[turns], middles[:, None])[:, 0]
            has_turned = test(points) != holds[turns]
            brackets[np.arange(len(turns)), has_turned.astype(int)] = middles
        found = []
        for curve in np.unique(curves[holds]).tolist():
            cuts = np.r_[0, brackets[curves[turns] == curve].mean(axis=1), 1]
            first = int(not holds[np.searchsorted(curves, curve)])
            found += [
                (curve, *pair) for pair in zip(cuts[first::2], cuts[first + 1 :: 2], strict=False)
            ]
        spills = self._spills(np.reshape(found, (-1, 3)), others)
        pairs = zip(found, spills, strict=True)
        found = [each for each, most in pairs if self._is_meant(*each, most, test)]
        return np.reshape([self._snapped(*each) for each in found], (-1, 3))

    def _length(self, curve: int, start: float, end: float) -> float:
        own = self._curves == curve
        along = np.interp([start, end], self._spans[own].ravel(), self._distances[own].ravel())
        return float(along[1] - along[0])

    def _spills(self, stretches: Array, others: Sequence[Test]) -> Array:
        """The length up to which each stretch is only the spill of another round a corner."""
        if len(stretches) < 2:
            return np.zeros(len(stretches))
        curves, fractions = stretches[:, 0].astype(int), stretches[:, 1:]
        total = sum(self._length(int(curve), start, end) for curve, start, end in stretches)
        ends = self._tracker.at(curves, fractions)
        meets = KDTree(ends.reshape(-1, 2)).query(ends, k=2)[0][..., 1] < 1e-7 * total
        is_at_corner = (meets & (fractions == [0, 1]) & ~self._continues[curves]).any(axis=1)
        # The shoulder beside an inlet is short against long curves, but not against its own side.
        scales = np.minimum(total, [self._length(curve, 0, 1) for curve in curves])
        middles = self._tracker.at(curves, fractions.mean(axis=1, keepdims=True))[:, 0]
        for other in others:
            scales[other(middles)] = total
        return SPILL * scales * is_at_corner

    def _is_meant(self, curve: int, start: float, end: float, spill: float, test: Test) -> bool:
        """Whether a stretch is more than a spill, or than where the function crosses a curve."""
        spans = self._spans[self._curves == curve]
        has_facet = ((spans[:, 0] >= start - 1e-9) & (spans[:, 1] <= end + 1e-9)).any()
        blur, length = self._blur(curve, start), self._length(curve, start, end)
        if has_facet or length > max(blur, spill):
            return True
        # Far from the origin a port is as short as a crossing, but only that goes on off the curve.
        middle = self._tracker.at(np.array([curve]), np.array([[(start + end) / 2]]))[0]
        is_inside = start > 0 and end < 1 and length > _SEEN_ON_RING * blur
        return is_inside and not test(middle + blur * _RING).any()

    def _snapped(self, curve: int, start: float, end: float) -> tuple[int, float, float]:
        """The stretch, with each end at a vertex or at another's end if it as good as is."""
        length, ends = self._length(curve, start, end), []
        vertices = self._spans[self._curves == curve].ravel()
        for fraction in (start, end):
            vertex = vertices[np.abs(vertices - fraction).argmin()]
            blur = self._blur(curve, fraction)
            anchors = [(found, kept, _MEET) for on, found, kept in self._ends if on == curve]
            near = [
                kept
                for found, kept, share in [*anchors, (vertex, vertex, SAME_EXTENT)]
                if abs(self._length(curve, fraction, found)) <= min(blur, share * length)
            ]
            ends.append(float([*near, fraction][0]))
            self._ends.append((curve, fraction, ends[-1]))
        return curve, ends[0], ends[1]

    def _blur(self, curve: int, fraction: float) -> float:
        """How far np.isclose holds near this place by default, along a curve at a slant to it."""
        own = self._curves == curve
        nearest = np.abs(self._fractions[own] - fraction).argmin()
        return float(5 * (1e-8 + 1e-5 * np.abs(self._points[own].reshape(-1, 2)[nearest]).max()))

    @functools.cached_property
    def _continues(self) -> Array:
        """Whether each end of each curve runs on into another with its tangent and curvature."""
        curves, step = np.unique(self._curves), 1e-3
        fractions = np.tile([0, step, 2 * step, 1, 1 - step, 1 - 2 * step], (len(curves), 1))
        points = (self._tracker.at(curves, fractions) @ [1, 1j]).reshape(-1, 3)
        chords = np.diff(points)
        turns, steps = np.angle(chords[:, 1] / chords[:, 0]), np.abs(chords[:, 0])
        tangents, curvatures = chords[:, 0] / steps * np.exp(-0.5j * turns), turns / steps
        places = np.column_stack([points[:, 0].real, points[:, 0].imag])
        one, other = KDTree(places).query_pairs(step * steps.min(), output_type="ndarray").T
        bend = _SMOOTH * np.abs(curvatures[one]) + 1e-9 / np.minimum(steps[one], steps[other])
        is_smooth = np.abs(tangents[one] + tangents[other]) < _SMOOTH * step
        is_smooth &= np.abs(curvatures[one] + curvatures[other]) < bend
        found = np.zeros((curves.max() + 1, 2), bool)
        ends = np.append(one[is_smooth], other[is_smooth])
        found[curves[ends // 2], ends % 2] = True
        return found


def within(stretches: Array, curves: Array, fractions: Array) -> Array:
    """Whether each place, at these `fractions` of these `curves`, is in a stretch."""
    starts, ends = (2 * stretches[:, :1] + stretches[:, 1:]).T
    places = 2 * curves + fractions
    return np.searchsorted(starts, places) > np.searchsorted(ends, places)
