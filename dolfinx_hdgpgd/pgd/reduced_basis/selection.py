"""Where the default loop looks for errors, and which of them it removes next.

Nothing here communicates.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.projection.least_squares import Solutions
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.reduced_basis.estimator import Estimate
from dolfinx_hdgpgd.pgd.system import (
    FEW_PARAMETERS,
    ParametricSystem,
    training_count,
    training_points,
)

_NEEDED = 1 / 30  # of a target: an adjoint that causes less error than this is left as it is
# A factorisation turns residuals from nearby into almost exact errors, and those from afar into
# poor modes. So their weight falls with the distance, as long as they have this share of a target.
_NEARNESS, _LEAST_NEED = 16.0, 0.5
# With many parameters, a step looks at the worst shapes so far and at some fresh ones.
# Only an estimate that would end the run is made again at all the points.
_CARRIED, _SCREENED, _CANDIDATES = 24, 64, 150
# Where factorisations are cheap beside the algebra of many parameters, a step makes several: one
# more for every so many before it.
_BATCH_GROWTH, _LARGEST_BATCH, _CHEAP = 8, 6, 4.0  # the last is in modes per factorisation


class Rows(NamedTuple):
    """Reduced solutions, each of one case at one point: rows of the arrays of `Solutions`."""

    terms: Array
    loads: Array
    coordinates: Array

    @classmethod
    def of(cls, solutions: Solutions, points: Array, cases: Array) -> Self:
        """By the numbers of their points and of their cases."""
        arrays = solutions.loads, solutions.coordinates
        return cls(solutions.terms[points], *(each[points, cases] for each in arrays))


class Plan(NamedTuple):
    """What a step does.

    Attributes:
        points: Where it factorises.
        needed: Whether it solves each case there. It always solves the flows.
        suspects: Points that its estimate must include.
    """

    points: Array
    needed: Array
    suspects: Array


class Chooser:
    """Weighs estimates against the `targets` of their errors."""

    def __init__(self, system: ParametricSystem, targets: Array, is_seeded: bool) -> None:
        self._system, self._targets, self._is_seeded = system, targets, is_seeded
        self._has_many = len(system.box) > FEW_PARAMETERS

    def first_plan(self) -> Plan:
        """Just off the centre, where a flow that is odd in a parameter would vanish."""
        system, box = self._system, self._system.box
        points = system.spacing.placed((box.centre + (box.upper - box.lower) / 16)[None])
        has_outputs = np.isfinite(self._targets[len(system.norms.fields) :]).any()
        return Plan(points, np.full(len(system.cases), has_outputs), points)

    def plan(self, number: int, reduced: ReducedProblem, estimate: Estimate, most: int) -> Plan:
        """That of step `number`, which may make at `most` so many factorisations."""
        order = np.argsort(-self._urgency(estimate), kind="stable")
        points, needs = estimate.points[order[:1]], self._needs(estimate)
        needed = needs.max(axis=0) > _NEEDED
        if (count := min(self._batch_size(number), most)) > 1:
            pivots = _pivots(reduced, reduced.solve(estimate.points), needs)[0]
            # A point may be among the pivots once for each case.
            points = estimate.points[list(dict.fromkeys([order[0], *pivots]))[:count]]
        return Plan(points, needed, np.vstack([points, estimate.points[order[:_CARRIED]]]))

    def nearby(self, reduced: ReducedProblem, estimate: Estimate, point: Array, count: int) -> Rows:
        """The solutions whose residuals best span all that matter near a factorised `point`."""
        solutions = reduced.solve(estimate.points)
        rows, cases = _pivots(reduced, solutions, self._near(estimate, point))
        return Rows.of(solutions, rows[:count], cases[:count])

    def trials(self, number: int, suspects: Array) -> Iterator[Array]:
        """The sets of points at which step `number` estimates the errors, the smaller first."""
        system, box = self._system, self._system.box
        points = training_points(system, training_count(system), seed=number)
        if not self._has_many:
            yield points
            return
        # Errors peak at corners, of which `points` may hold only a fixed few.
        rng, half = np.random.default_rng(number), _SCREENED // 2 + 3 * self._batch_size(number) - 3
        corners = np.where(rng.random((half, len(box))) < 0.5, box.lower, box.upper)
        others = rng.permutation(points)[:half]
        few = np.vstack([suspects, box.lower, box.upper, corners, others, system.features])
        yield np.unique(few, axis=0)
        yield np.vstack([few, points])

    def candidates(self, estimate: Estimate) -> Estimate:
        """The estimate at the points among which the next modes are sought."""
        if not self._has_many:
            return estimate
        return estimate.at(np.argsort(-self._urgency(estimate))[:_CANDIDATES])

    def _batch_size(self, number: int) -> int:
        """How many factorisations step `number` makes."""
        if self._is_seeded and number:
            return _LARGEST_BATCH
        made = 0
        if self._has_many and self._system.solver.modes_per_factorisation < _CHEAP:
            for _ in range(number):
                made += 1 + made // _BATCH_GROWTH
        return min(1 + made // _BATCH_GROWTH, _LARGEST_BATCH)

    def _urgency(self, estimate: Estimate) -> Array:
        """The largest ratio of an error to its target, at each point."""
        return (estimate.by_point / self._targets).max(axis=1) + _hint(estimate)

    def _needs(self, estimate: Estimate) -> Array:
        """How much of that is due to each case, (points, cases)."""
        excess = estimate.by_point / self._targets
        needs = (excess[..., None] * estimate.indicators.shares(estimate.residuals)).max(axis=1)
        needs[:, 0] += _hint(estimate)
        return needs

    def _near(self, estimate: Estimate, point: Array) -> Array:
        """The `_needs`, weighted by how well a factorisation at `point` can serve them."""
        box, spacing, needs = self._system.box, self._system.spacing, self._needs(estimate)
        offsets = spacing.positions(estimate.points) - spacing.positions(point[None])
        distances = np.linalg.norm(offsets, axis=1) * np.sqrt(2 / max(len(box), 2))
        return needs * np.where(needs > _LEAST_NEED, np.exp(-_NEARNESS * distances)[:, None], 1e-9)


def _pivots(reduced: ReducedProblem, solutions: Solutions, sizes: Array) -> tuple[Array, ...]:
    """Points and cases, in the order of a pivoted QR of their residuals, scaled to `sizes`."""
    residuals = reduced.residuals(solutions)
    weights = sizes / np.maximum(np.linalg.norm(residuals, axis=2), 1e-150)
    weighted = (residuals * weights[..., None]).reshape(weights.size, -1)
    return np.unravel_index(qr(weighted.T, mode="r", pivoting=True)[1], weights.shape)


def _hint(estimate: Estimate) -> Array:
    """Before any error has been seen, the residual alone shows where to look."""
    residuals = estimate.residuals[:, : estimate.indicators.field_weights.shape[-1]].sum(axis=1)
    return 1e-9 * residuals / (residuals.max() or 1.0)
