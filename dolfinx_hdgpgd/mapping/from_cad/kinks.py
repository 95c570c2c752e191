"""The kinks and jumps in a geometry's dependence on one constant, as from Abs, Max or If.

Unlike `parametric.breaks`, this is for a function that is costly, and is noisy below a tolerance.
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

from dolfinx_hdgpgd.core.parallel import Array

type Line = Callable[[Array], Array]

_DEGREES = (8, 16, 32, 64)
_MOST_BREAKS = 6
_INSET = 1e-9  # of the range: the precision of a break, within which nothing is sampled


def smooth_intervals(line: Line, lower: float, upper: float) -> Array:
    """The ends of intervals on which polynomials match each component of `line` to about 1."""
    ends, pending, inset = [lower], [upper], _INSET * (upper - lower)
    while pending:
        left, right = ends[-1] + 2 * inset, pending[-1] - 2 * inset
        if right - left < 100 * inset or _is_smooth(line, left, right):
            ends.append(pending.pop())
        elif len(ends) + len(pending) - 2 < _MOST_BREAKS:
            pending.append(_roughest(line, left, right, inset))
        else:  # rough everywhere, so breaks would not help
            return np.array([lower, upper])
    return np.array(ends)


def _is_smooth(line: Line, left: float, right: float) -> bool:
    """Whether the Chebyshev coefficients fall fast enough. Those of a kink fall as 1 / degree²."""
    points = left + (right - left) * (1 - np.cos(np.linspace(0, np.pi, _DEGREES[-1] + 1))) / 2
    known: dict[float, Array] = {}
    for degree in _DEGREES:
        grid = points[:: _DEGREES[-1] // degree]
        fresh = np.setdiff1d(grid, list(known))
        known |= dict(zip(fresh, line(fresh), strict=True))
        tail = dct([known[x] for x in grid], type=1, axis=0)[-degree // 4 :] / degree
        if np.abs(tail).max() < 8 / degree:
            return True
    return False


def _roughest(line: Line, left: float, right: float, precision: float) -> float:
    """Zoom in on the largest fourth difference, until it is too small to matter."""
    while right - left > precision:
        grid = np.linspace(left, right, 17)
        differences = np.abs(np.diff(line(grid), 4, axis=0)).max(axis=1)
        if differences.max() < 0.01:
            break
        left, right = grid[differences.argmax()], grid[differences.argmax() + 4]
    return (left + right) / 2
