"""Finding the narrow peaks and kinks of a parametric function, which a coarse sample would miss."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box

LINE_POINTS = 1025
_SCATTERED_POINTS = 4096
# This degree follows a Gaussian down to a tenth of the range, which any sample of dozens sees.
_SMOOTH_DEGREE = 40
_MOST_MONOMIALS = 100
_OUTLIERS = 3  # scattered points through which lines are drawn
_CLIMBS = 2
_OUTSTANDING = 8  # times the misfit that nine in ten scattered points stay under
_COARSE_POINTS, _MOST_PER_LINE = 33, 16
_LEAST_SCALE = 1e-8  # of the largest component, so that round-off is no feature

type _Function = Callable[[Array], Array]


def feature_points(
    function: _Function, box: Box, count: int = 48, tolerance: float = 1e-7
) -> Array:
    """Points on the peaks, flanks and kinks of `function`, the most marked first.

    The function is evaluated at 4,096 quasi-random points, and at steps of 1/1024 of each range
    along lines parallel to the axes. The lines pass through two fixed points, and through the
    quasi-random points that a polynomial fits worst. So a feature that is narrow in one parameter
    is seen down to 1/1000 of its range, and one that is narrow in several if it stands out on about
    1/4000 of the box. That takes up to 8,200 more values for each parameter.
    The result depends on the arguments alone.

    Args:
        function: Maps (points, parameters) to (points, components).
        box: The parameters.
        count: The most points to return.
        tolerance: Smaller features are ignored. It is relative to each component's largest value.

    Returns:
        (points, parameters). A smooth function has none, or very few.
    """
    if not len(box):
        return np.empty((0, 0))
    scattered = box.sample(_SCATTERED_POINTS if len(box) > 1 else 64, seed=2)
    values = function(scattered)
    if not values.size:
        return scattered[:0]
    scale = np.abs(values).max(axis=0)
    scale = np.maximum(scale, _LEAST_SCALE * scale.max() + 1e-150)
    scan = _LineScan(lambda points: function(points) / scale, box, tolerance)
    scan.lines_through(box.arbitrary)
    if len(box) > 1:
        scan.lines_through(scattered[-1])
        trend = _Trend(box, scattered, values / scale)
        misfits = trend.misfits(scattered, values / scale)
        for outlier in np.argsort(-misfits, kind="stable")[:_OUTLIERS]:
            if misfits[outlier] > tolerance:
                scan.climb_from(scattered[outlier], trend, np.quantile(misfits, 0.9))
    return scan.most_marked(count)


class _LineScan:
    """The features found so far, each with its departure from what its neighbours predict."""

    def __init__(self, function: _Function, box: Box, tolerance: float) -> None:
        self._function, self._box, self._tolerance = function, box, tolerance
        self._grid = np.linspace(box.lower, box.upper, LINE_POINTS)
        self._found: dict[tuple[int, int], tuple[float, Array]] = {}

    def lines_through(self, anchor: Array) -> None:
        for axis in range(len(self._box)):
            self._line(anchor, axis)

    def climb_from(self, point: Array, trend: "_Trend", usual: float) -> None:
        """Go to the top of the departure from `trend`, as `point` may be far down a flank."""
        for axis in [*range(len(self._box))] * _CLIMBS:
            points, values = self._line(point, axis)
            misfits = trend.misfits(points, values)
            point = points[misfits.argmax()]
        # A peak may be smooth along every line, and still fill too little of the box to be sampled.
        is_corner = ((point == self._box.lower) | (point == self._box.upper)).all()
        if misfits.max() > _OUTSTANDING * usual and not is_corner:
            self._found[-1, len(self._found)] = misfits.max(), point

    def most_marked(self, count: int) -> Array:
        ranked = sorted(self._found.values(), key=lambda each: -each[0])
        distinct = list(dict.fromkeys(tuple(point) for _, point in ranked))
        return np.reshape(distinct[:count], (-1, len(self._box)))

    def _line(self, anchor: Array, axis: int) -> tuple[Array, Array]:
        """Note the features of one line. Returns its points and the values there."""
        points = np.tile(anchor, (LINE_POINTS, 1))
        points[:, axis] = self._grid[:, axis]
        values, basis = self._function(points), _smooth_basis()
        misfits = np.abs(values - basis @ (basis.T @ values))
        peak = int(misfits.max(axis=1).argmax())
        if misfits.max() <= self._tolerance:
            return points, values
        rough = values[:, misfits.max(axis=0) > self._tolerance]
        for step, departure in ({peak: misfits.max()} | _spline_knots(rough, peak)).items():
            # Parallel lines cross a ridge at the same steps, and one crossing stands for all.
            if departure > self._found.get((axis, step), (self._tolerance,))[0]:
                self._found[axis, step] = departure, points[step]
        return points, values


def _spline_knots(values: Array, peak: int) -> dict[int, float]:
    """The steps that a coarse spline through `peak` needs most, each with its error before."""
    from scipy.interpolate import CubicSpline  # slow to import, and smooth functions never need it

    steps = np.arange(LINE_POINTS)
    coarse = np.rint(steps[-1] * np.sin(np.linspace(0, np.pi / 2, _COARSE_POINTS)) ** 2)
    knots = np.union1d(coarse.astype(int), [peak])
    added: dict[int, float] = {}
    for _ in range(_MOST_PER_LINE):
        errors = np.abs(CubicSpline(knots, values[knots])(steps) - values).max(axis=1)
        if errors.max() <= 1e-3 * max(added.values(), default=0.0):
            break
        added[int(errors.argmax())] = errors.max()
        knots = np.union1d(knots, [errors.argmax()])
    return added


@functools.cache
def _smooth_basis() -> Array:
    """Polynomials that are orthonormal on the points of a line."""
    return np.linalg.qr(chebyshev.chebvander(np.linspace(-1, 1, LINE_POINTS), _SMOOTH_DEGREE))[0]


class _Trend:
    """The least-squares polynomial of a low total degree through scattered `values`."""

    def __init__(self, box: Box, points: Array, values: Array) -> None:
        self._box, degree = box, 1
        while math.comb(len(box) + degree + 1, len(box)) <= _MOST_MONOMIALS:
            degree += 1
        choices = itertools.combinations_with_replacement(range(len(box) + 1), degree)
        self._orders = np.array([np.bincount(c, minlength=len(box) + 1)[:-1] for c in choices])
        basis = self._basis(points)
        self._weights = np.linalg.solve(basis @ basis.T, basis @ values)

    def misfits(self, points: Array, values: Array) -> Array:
        return np.abs(values - self._basis(points).T @ self._weights).max(axis=1)

    def _basis(self, points: Array) -> Array:
        local = 2 * (points - self._box.centre) / (self._box.upper - self._box.lower)
        basis = np.ones((len(self._orders), len(points)))
        for column, orders in zip(local.T, self._orders.T, strict=True):
            varying = orders > 0
            basis[varying] *= chebyshev.chebvander(column, orders.max()).T[orders[varying]]
        return basis
