"""A tree of bounding boxes that is built and searched a whole level at a time."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array

_BRANCHES = 4


class BoxTree:
    """Finds the boxes that contain points. `lower` and `upper` are corners, (boxes, dim)."""

    def __init__(self, lower: Array, upper: Array) -> None:
        count, dim = lower.shape
        size = _BRANCHES
        while size < count:
            size *= _BRANCHES
        # The tree is filled up with boxes of NaN, which sort last and contain nothing.
        corners = np.full((2, size, dim), np.nan)
        corners[:, :count] = lower, upper
        self._order = _bisection_order(corners.sum(axis=0).T.copy())
        lower, upper = corners[:, self._order].swapaxes(1, 2)
        self._levels: list[tuple[Array, Array]] = []
        while lower.shape[1] > 1:
            lower, upper = (each.reshape(dim, -1, _BRANCHES) for each in (lower, upper))
            self._levels.insert(0, (lower, upper))
            lower, upper = np.fmin.reduce(lower, axis=2), np.fmax.reduce(upper, axis=2)

    def containing(self, points: Array) -> tuple[Array, Array]:
        """The indices of the point and the box, for every point in every box that contains it."""
        which, boxes = np.arange(len(points)), np.zeros(len(points), int)
        for lower, upper in self._levels:
            inside = np.ones((len(which), _BRANCHES), bool)
            for axis, x in enumerate(points.T[:, which, None]):
                inside &= lower[axis].take(boxes, axis=0) <= x
                inside &= x <= upper[axis].take(boxes, axis=0)
            pairs, branches = np.divmod(np.flatnonzero(inside), _BRANCHES)
            which, boxes = which[pairs], _BRANCHES * boxes[pairs] + branches
        return which, self._order[boxes]


def _bisection_order(centres: Array) -> Array:
    """Sort (dim, 2ⁿ) points by halving them along their widest axis, then each half likewise."""
    groups = np.arange(centres.shape[1])[None]
    while groups.shape[1] > _BRANCHES:
        x = centres.take(groups, axis=1)
        widths = np.fmax.reduce(x, axis=2) - np.fmin.reduce(x, axis=2)
        rows = np.arange(len(groups))
        order = np.argpartition(x[widths.argmax(axis=0), rows], groups.shape[1] // 2, axis=1)
        groups = groups[rows[:, None], order].reshape(2 * len(groups), -1)
    return groups.ravel()
