"""Finding the kinks, jumps and narrow peaks of a function, to fit polynomials between them."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import dct

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.features import LINE_POINTS, feature_points
from dolfinx_hdgpgd.parametric.parameters import Box

type Line = Callable[[Array], Array]
type _Split = Callable[[float, float], float | None]

# A range is split if it needs more than the first, into pieces that need only the second. On a
# narrow Gaussian that halves the terms for each parameter in which it is narrow.
_WHOLE_DEGREE, _PIECE_DEGREE = 96, 48
_SMOOTH = 1e-11  # the size of the last Chebyshev coefficients on a smooth interval
_INSET = 1e-12  # of the range: a function may jump at a break, so it is not sampled right there
_MOST_BREAKS = 499
_MOST_LINES = 5  # a slanted kink crosses each at another place, which adds a useless break
# For a function that is costly and noisy.
_NOISY_DEGREES, _NOISY_INSET, _MOST_NOISY_BREAKS = (8, 16, 32, 64), 2e-9, 6


def find_breaks(
    function: Callable[[Array], Array],
    box: Box,
    features: Array | None = None,
    pieces: list[Array] | None = None,
) -> list[Array]:
    """For each parameter, the ends of a few intervals on which `function` is smooth.

    An interval is smooth if the Chebyshev coefficients decay on it, and the series matches a scan
    at 1/1024 of the range. So narrow peaks get intervals of their own. Rough intervals are split
    at an edge, much as in Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns", 2010. A kink
    that is not normal to an axis of the box is not found.

    Args:
        function: Maps (points, parameters) to (points, components).
        box: The parameters.
        features: Its `feature_points`, if they are known.
        pieces: For each parameter, the ends of intervals that are to be kept apart in any case.
    """
    features = feature_points(function, box) if features is None else features
    samples = box.sample(64)
    values = function(np.vstack([samples, features]))
    scale = np.abs(values).max(axis=0, initial=np.finfo(float).tiny)

    def along(axis: int, anchors: Array, values: Array) -> Array:
        points = np.tile(anchors, (len(values), 1))
        points[:, axis] = np.repeat(values, len(anchors))
        return (function(points) / scale).reshape(len(values), -1)

    breaks = []
    for axis, each in enumerate(box):
        anchors = _on_distinct_lines(np.vstack([samples[-2:], features]), axis)[:_MOST_LINES]
        line = functools.partial(along, axis, anchors)
        ends = (each.lower, each.upper) if pieces is None else pieces[axis]
        found = [_smooth_pieces(line, *piece) for piece in itertools.pairwise(ends)]
        breaks.append(np.unique(np.concatenate(found)))
    return breaks


def find_noisy_breaks(line: Line, lower: float, upper: float) -> Array:
    """The ends of intervals on which polynomials match each component of `line` to about 1.

    It takes far fewer values than `find_breaks`, and ignores noise below that level. So it suits a
    geometry, whose kinks and jumps come from Abs, Max or If.
    """
    inset = _NOISY_INSET * (upper - lower)

    def split(left: float, right: float) -> float | None:
        if right - left < 50 * inset or _decays(line, left, right):
            return None
        return sum(_roughest(line, left, right, inset / 2, points=17, noise=0.01)) / 2

    return np.array(_split_repeatedly(split, lower, upper, inset, _MOST_NOISY_BREAKS))


def _on_distinct_lines(points: Array, axis: int) -> Array:
    """The first of `points` on each line parallel to `axis`."""
    lines = [tuple(np.delete(point, axis)) for point in points]
    return points[[lines.index(line) for line in dict.fromkeys(lines)]]


def _smooth_pieces(line: Line, lower: float, upper: float) -> Array:
    """The ends of the fewest pieces on which `line` is smooth to round-off."""
    inset = max(_INSET * (upper - lower), 8 * np.spacing(max(abs(lower), abs(upper))))
    grid = np.linspace(lower, upper, LINE_POINTS)
    is_smooth = functools.partial(_is_smooth, line, grid, line(grid))
    if is_smooth(lower + inset, upper - inset, _WHOLE_DEGREE):
        return np.array([lower, upper])

    def split(left: float, right: float) -> float | None:
        if right - left < 100 * inset or is_smooth(left, right):
            return None
        start, end = _roughest(line, left, right, inset / 4, points=33, noise=0.0)
        is_at_end = min(start - left, right - end) <= 0.01 * (right - left)
        return (left + right) / 2 if is_at_end else (start + end) / 2

    breaks = [lower]
    for end in _split_repeatedly(split, lower, upper, inset, _MOST_BREAKS)[1:]:
        if len(breaks) > 1 and is_smooth(breaks[-2] + inset, end - inset):
            breaks.pop()
        breaks.append(end)
    return np.array(breaks)


def _split_repeatedly(
    split: _Split, lower: float, upper: float, inset: float, most: int
) -> list[float]:
    """The ends of the pieces that are left when `split` finds no further break in any."""
    ends, pending = [lower], [upper]
    while pending:
        if (found := split(ends[-1] + inset, pending[-1] - inset)) is None:
            ends.append(pending.pop())
        elif len(ends) + len(pending) - 2 < most:
            pending.append(found)
        else:  # rough everywhere, so breaks would not help
            return [lower, upper]
    return ends


def _is_smooth(
    line: Line, grid: Array, scan: Array, left: float, right: float, degree: int = _PIECE_DEGREE
) -> bool:
    local = (1 + np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    values = line(np.clip(left + (right - left) * local, left, right))
    series = dct(values, type=1, axis=0) / degree
    allowed = _SMOOTH * np.abs(values).max(initial=1)
    if np.abs(series[-8:]).max(initial=0) > allowed:
        return False
    series[[0, -1]] /= 2
    inside = (left < grid) & (grid < right)
    basis = chebyshev.chebvander(2 * (grid[inside] - left) / (right - left) - 1, degree)
    return bool(np.abs(basis @ series - scan[inside]).max(initial=0) <= 100 * allowed)


def _decays(line: Line, left: float, right: float) -> bool:
    """Whether the Chebyshev coefficients fall fast enough. Those of a kink fall as 1 / degree²."""
    most = _NOISY_DEGREES[-1]
    points = left + (right - left) * (1 - np.cos(np.linspace(0, np.pi, most + 1))) / 2
    known: dict[float, Array] = {}
    for degree in _NOISY_DEGREES:
        grid = points[:: most // degree]
        fresh = np.setdiff1d(grid, list(known))
        known |= dict(zip(fresh, line(fresh), strict=True))
        tail = dct([known[x] for x in grid], type=1, axis=0)[-degree // 4 :] / degree
        if np.abs(tail).max() < 8 / degree:
            return True
    return False


def _roughest(
    line: Line, left: float, right: float, precision: float, points: int, noise: float
) -> tuple[float, float]:
    """Zoom in on the largest fourth difference, until that is `noise` or round-off."""
    while right - left > precision:
        grid = np.linspace(left, right, points)
        values = line(grid)
        sharpness = np.abs(np.diff(values, 4, axis=0)).max(axis=1)
        if sharpness.max() <= max(noise, 1e-14 * np.abs(values).max(initial=1)):
            break
        left, right = grid[sharpness.argmax()], grid[sharpness.argmax() + 4]
    return left, right
