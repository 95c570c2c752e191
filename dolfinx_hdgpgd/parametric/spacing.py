"""Coordinates in which a range of many decades is as well covered as a plain one."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.parameters import Box

_MOST_DECADES = 12  # a scale that falls further is on its way to zero
_DECADES_PER_PIECE = 1.5  # over which 1 / x takes a polynomial of degree 6 for each digit
_EVEN_STEPS, _STEPS_PER_DECADE = 64, 3
_BLOCK = 64  # points whose distances to all others are held at once


class Spacing:
    """Stretches each axis of a box, so that a decade of any scale is as long as a plain range.

    A scale is a positive function of the parameters whose ratios matter, such as a resistance or
    the size of a load. It counts along an axis if it only rises or only falls there. Where none
    changes by more than tenfold over the range, the axis stays as it is.

    Args:
        box: The parameters.
        scales: Maps (points, parameters) to (points, scales). With None, nothing is stretched.

    Attributes:
        box: The parameters.
        lengths: The stretched length of each axis, where that of a plain range is 1.
    """

    def __init__(self, box: Box, scales: Callable[[Array], Array] | None = None) -> None:
        self.box = box
        # For each stretched axis: values along it, and the decades that lie below each.
        self._stretched: dict[int, tuple[Array, Array]] = {}
        for axis in range(len(box) if scales else 0):
            values, decades = _extra_decades(scales, box, axis)  # type: ignore[arg-type]
            if decades[-1] > 0:
                self._stretched[axis] = values, decades
        self.lengths = 1 + self.decades(box.upper[None])[0]

    @property
    def centre(self) -> Array:
        """The middle of the stretched box."""
        return self.placed(self.box.centre[None])[0]

    @property
    def contrast(self) -> float:
        """The most by which the scales change along one axis, beyond the tenfold of a plain one."""
        return float(10 ** (self.lengths.max(initial=1) - 1))

    def decades(self, points: Array) -> Array:
        """How far the stretching has moved each coordinate of `points`."""
        decades = np.zeros(points.shape)
        for axis, table in self._stretched.items():
            decades[:, axis] = np.interp(points[:, axis], *table)
        return decades

    def positions(self, points: Array) -> Array:
        """The stretched coordinates of `points`, from 0 to `lengths`."""
        return (points - self.box.lower) / (self.box.upper - self.box.lower) + self.decades(points)

    def placed(self, points: Array) -> Array:
        """Points that lie in the stretched box as these lie in the plain one."""
        points = points.copy()
        for axis, (values, decades) in self._stretched.items():
            even = values + decades * (values[-1] - values[0])
            stretched = values[0] + (points[:, axis] - values[0]) * self.lengths[axis]
            inside = np.interp(stretched, even, values)
            points[:, axis] = np.where(points[:, axis] < values[-1], inside, values[-1])
        return points

    def random(self, count: int, seed: int) -> Array:
        """Random corners, and points inside that share out the decades of each stretched axis."""
        box, points = self.box, self.box.random(count, seed)
        inside = points[min(count // 2, len(box.corners())) :]
        for axis in self._stretched:
            lower, values = box.lower[axis], inside[:, axis]
            ranks = values.argsort().argsort()
            values[:] = lower + (ranks * (box.upper[axis] - lower) + values - lower) / len(values)
        return self.placed(points)

    def pieces(self) -> list[Array]:
        """For each parameter, the ends of intervals over which no scale changes much."""
        box, pieces = self.box, []
        for axis, length in enumerate(self.lengths):
            even = np.linspace(box.lower, box.upper, math.ceil(length / _DECADES_PER_PIECE) + 1)
            pieces.append(self.placed(even)[:, axis])
        return pieces

    def peaks(self, values: Array, points: Array, at: Array | None = None) -> Array:
        """The largest of `values`, (points, ...), as seen from each point of `at`.

        A value counts a tenth as much for each decade that lies between. `at` is `points` by
        default.
        """
        at = points if at is None else at
        if not self._stretched:
            return np.broadcast_to(values.max(axis=0), (len(at), *values.shape[1:]))
        axes, flat = list(self._stretched), values.reshape(len(values), -1)
        theirs, ours = self.decades(points)[:, axes], self.decades(at)[:, axes]
        peaks = np.empty((len(at), flat.shape[1]))
        for batch in slices(len(at), _BLOCK):
            weights = 0.1 ** np.abs(ours[batch, None] - theirs).sum(axis=2)
            peaks[batch] = (weights[:, None] * flat.T).max(axis=2)
        return peaks.reshape(len(at), *values.shape[1:])


def _extra_decades(scales: Callable[[Array], Array], box: Box, axis: int) -> tuple[Array, Array]:
    """Values along `axis`, and the decades up to each that exceed its share of the range."""
    lower, upper = box.lower[axis], box.upper[axis]
    near = np.geomspace(0.1**_MOST_DECADES, 2 / _EVEN_STEPS, _STEPS_PER_DECADE * _MOST_DECADES)
    near *= upper - lower
    even = np.linspace(lower, upper, _EVEN_STEPS + 1)
    values = np.unique(np.concatenate([even, lower + near[:-1], upper - near[:-1]]))
    points = np.tile([box.lower, box.upper, box.arbitrary], (len(values), 1))
    points[:, axis] = values.repeat(3)
    sizes = scales(points).reshape(len(values), -1)
    sizes = sizes[:, sizes.min(axis=0) > 0.1**_MOST_DECADES * sizes.max(axis=0)]
    steps = np.diff(np.log10(sizes), axis=0)
    is_monotone = np.abs(steps).sum(axis=0) <= 1.01 * np.abs(steps.sum(axis=0))
    is_wide = np.abs(steps.sum(axis=0)) > 1
    steepest = np.abs(steps[:, is_monotone & is_wide]).max(axis=1, initial=0)
    extra = (steepest - np.diff(values) / (upper - lower)).clip(min=0)
    return values, np.append(0, extra.cumsum())
