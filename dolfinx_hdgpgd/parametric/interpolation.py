"""Separation of any function of the parameters, by adaptive sparse interpolation.

A product of polynomials joins the sum where its parents mattered, so the cost follows the function
and not the size of a tensor grid (Gerstner and Griebel, "Dimension-adaptive tensor-product
quadrature", 2003). That rule is blind to a feature between the nodes, so the error is measured at
other points, and the grid is also refined towards the worst of them.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.breaks import find_breaks
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.sparse_grid import Norm, SparseInterpolant, euclidean

_CHECKS, _CHECKS_PER_ELEMENT, _FRESH_CHECKS = 1000, 32, 100
_FIRST_REVIEW = 128  # terms. The error's decay is then reviewed whenever they have doubled.
_MOST_ROUNDS = 60
_FEW_AXES = 4
# Interpolation magnifies noise by some tens, so a stall within this factor is put down to it.
_NOISE_GAIN = 100
_SINGLE_PRECISION = 1e-6


def approximate(
    function: Callable[[Array], Array],
    box: Box,
    tolerance: float,
    *,
    breaks: list[Array] | None = None,
    checks: tuple[Array, Array] | None = None,
    norm: Norm = euclidean,
    most_terms: int = 10_000,
    give_up: bool = False,
    progress: Callable[[int, float], None] | None = None,
) -> tuple[Separated, float]:
    """Interpolate `function` until it is matched at points that were not interpolated.

    Refinement also ends when the error has stalled at the function's own noise.

    Args:
        function: Maps (points, parameters) to (points, components).
        box: The parameters.
        tolerance: On the norm of the error at any point.
        breaks: For each parameter, the ends of the intervals on which the function is smooth.
            By default the function is taken to be cheap, and is scanned for kinks and narrow
            features at the resolution of `feature_points`.
        checks: Points at which to measure the error, and the function's values there. By default
            there are 1,000. Points in every interval, and on the features found, are added.
        norm: Measures an error, and may follow the size of the function.
        most_terms: Refinement ends here, whatever the error.
        give_up: Whether to end as soon as the error's decay shows that `most_terms` will not do.
        progress: Is called with the number of terms and the error, whenever that is measured.

    Returns:
        The best interpolant found, and its largest error at the checks, which may miss the
        tolerance.
    """
    validation = _Validation(function, box, checks, norm)
    if breaks is None:
        features = feature_points(function, box)
        breaks = find_breaks(function, box, features)
        validation.add(features)
        validation.add_between(features)
    if (elements := max(map(len, breaks)) - 1) > 1:
        validation.add_random(_CHECKS_PER_ELEMENT * elements, breaks)

    interpolant = SparseInterpolant(function, breaks, norm)
    threshold, review = tolerance, _FIRST_REVIEW
    history: list[tuple[int, float]] = []
    for _ in range(_MOST_ROUNDS):
        is_settled = _grow(interpolant, threshold, min(review, most_terms))
        errors = validation.errors(interpolant)
        terms, error = len(interpolant), float(errors.max())
        history.append((terms, error))
        if progress:
            progress(terms, error)
        if error <= tolerance and (is_settled or terms >= most_terms):
            return interpolant.separated(terms), error
        if terms >= most_terms or _has_stalled_at_noise(history, validation, errors):
            break
        if give_up and _is_out_of_reach(history, tolerance, most_terms):
            break
        review = max(review, 2 * terms)
        # A search along every axis is dear if they are many, and idle while the grid still grows.
        is_searched = is_settled or not give_up or len(box) <= _FEW_AXES
        if error > tolerance and is_searched:
            surplus = interpolant.refine_towards(validation.points[errors.argmax()], most_terms)
            if is_settled and surplus < max(error / 4, 4 * tolerance):  # many small terms add up
                threshold /= 4
            # Checks that have steered the grid flatter it.
            validation.add_random(_FRESH_CHECKS, breaks)

    # Noise, once interpolated, makes the last interpolant worse than an earlier one.
    candidates = min(history, key=lambda each: each[1])[0], len(interpolant)
    error, terms = min((validation.errors(interpolant, n).max(), n) for n in candidates)
    return interpolant.separated(terms), float(error)


def _grow(interpolant: SparseInterpolant, threshold: float, most_terms: int) -> bool:
    """Refine up to `most_terms`. Returns whether no surplus above `threshold` is left."""
    while (terms := len(interpolant)) < most_terms:
        # Small steps spend the terms on the largest surpluses first.
        if not interpolant.refine(threshold, min(terms + max(terms // 4, 64), most_terms)):
            return True
    return False


class _Validation:
    """The points at which the error is measured, and the function's values there."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        box: Box,
        checks: tuple[Array, Array] | None,
        norm: Norm,
    ) -> None:
        self.norm = norm
        self._function, self._box, self._rng = function, box, np.random.default_rng(0)
        self.points = box.sample(_CHECKS, seed=1) if checks is None else checks[0]
        self.values = function(self.points) if checks is None else checks[1]

    def add(self, points: Array) -> None:
        if len(points):
            self.points = np.vstack([self.points, points])
            self.values = np.vstack([self.values, self._function(points)])

    def add_random(self, count: int, breaks: list[Array]) -> None:
        """As many in a narrow interval as in a wide one, and crowding towards its ends."""
        columns = []
        for ends in breaks:
            element = self._rng.permutation(count) % (len(ends) - 1)
            local = np.sin(self._rng.uniform(1e-3, np.pi / 2 - 1e-3, count)) ** 2
            columns.append(ends[element] + np.diff(ends)[element] * local)
        self.add(np.column_stack(columns))

    def add_between(self, features: Array) -> None:
        """Features lie on lines. Mixing their coordinates covers the rest of a peak."""
        self.add(self._rng.permuted(np.repeat(features, 8, axis=0), axis=0))

    def errors(self, interpolant: SparseInterpolant, terms: int | None = None) -> Array:
        return self.norm(self.points, self.values, interpolant(self.points, terms) - self.values)

    def noise(self, chosen: Array) -> float:
        """The largest second difference at some points, over steps too short for any curvature."""
        points = self.points[chosen]
        step = 1e-10 * (self._box.centre - points)
        near, far = np.split(self._function(np.vstack([points + step, points + 2 * step])), 2)
        return float(
            self.norm(points, self.values[chosen], self.values[chosen] - 2 * near + far).max()
        )


def _error_before(history: list[tuple[int, float]], ratio: float) -> tuple[int, float]:
    """The best of the steps that had at most 1 / `ratio` of the present terms."""
    earlier = [each for each in history if ratio * each[0] <= history[-1][0]]
    return min(earlier, key=lambda each: each[1], default=(1, math.inf))


def _has_stalled_at_noise(
    history: list[tuple[int, float]], validation: _Validation, errors: Array
) -> bool:
    """An unresolved feature stalls the error too, but only for a while, and far above the noise."""
    error = errors.max()
    if 2 * error < _error_before(history, 1.9)[1]:
        return False
    least = min(each for _, each in history)
    if least <= _NOISE_GAIN * validation.noise(np.argsort(errors)[-16:]):
        return True
    # Values rounded to a few digits are constant over short steps, so their noise is inferred.
    is_stuck = error > _NOISE_GAIN * least or 2 * least >= _error_before(history, 7)[1]
    size = validation.norm(validation.points, validation.values, validation.values).max()
    return bool(is_stuck and least <= _SINGLE_PRECISION * size)


def _is_out_of_reach(history: list[tuple[int, float]], tolerance: float, most_terms: int) -> bool:
    """Whether the error would miss `tolerance` even if its algebraic rate rose by half."""
    (terms, error), (fewer, larger) = history[-1], _error_before(history, 3.5)
    if terms < most_terms / 16 or math.isinf(larger) or error <= tolerance:
        return False
    rate = math.log(max(larger / error, 1.0)) / math.log(terms / fewer)
    return error * (terms / most_terms) ** (1.5 * rate) > tolerance
