"""The default loop: factorise where the error is worst, and get the most out of it.

This is a goal-oriented reduced basis, built by the weak greedy method (Veroy and others, 2003),
and then put in separated form.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from dolfinx_hdgpgd.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.accuracy import Limits, Tolerances, form_noise
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint, Step
from dolfinx_hdgpgd.pgd.estimate import Estimate, calibrated
from dolfinx_hdgpgd.pgd.fitting import explicit_solution
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress
from dolfinx_hdgpgd.pgd.projection import Projection
from dolfinx_hdgpgd.pgd.system import (
    FEW_PARAMETERS,
    ParametricSystem,
    case_at,
    training_count,
    training_points,
)

_SHARE = 0.7  # of a tolerance; the rest is for separation, compression and interpolation
_TRUSTED_GAIN = 30  # the most by which an estimate may claim to improve on the measured error
_PATIENCE = 8  # factorisations without progress
_FINE = 1e-6  # a plateau above this error is the problem's own, and not round-off
_DEPENDENT = 1e-5  # a residual this close to the span of others brings nothing
# With many parameters a vector costs more than a factorisation, so it has to bring this much.
_NEARLY_DEPENDENT = 0.2
_CANDIDATES = 150  # the worst points, among which the next modes are sought
_ROUND = 6  # modes found together from residuals
# With many parameters, a step looks at the worst shapes so far and at some fresh ones.
# Only an estimate that would end the run is made again at all the points.
_CARRIED, _SCREENED = 24, 64
# One factorisation then shows the error near its own point alone, and an output's constant varies
# threefold from point to point. So the median of this many steps' constants is a floor.
_REMEMBERED = 5


def accelerated(
    system: ParametricSystem,
    tolerances: Tolerances,
    limits: Limits,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Outcome:
    """Enrich until the estimated errors meet `tolerances`, and return the separated solution."""
    run = _Run(system, tolerances, limits, progress)
    estimate, finished, reason = run.enrich(checkpoint)
    modes, coefficients, outputs, losses = explicit_solution(
        run.projection, estimate.floors, run.allowed, estimate.errors, progress.interpolating
    )
    errors = estimate.errors + losses + system.separation_error
    return Outcome(
        modes, coefficients, outputs, estimate.floors, errors, finished, reason, run.last_point
    )


class _Run:
    def __init__(
        self, system: ParametricSystem, tolerances: Tolerances, limits: Limits, progress: Progress
    ) -> None:
        self._system, self._tolerances = system, tolerances
        self._limits, self._progress, self._fields = limits, progress, len(system.fields)
        self.projection = Projection(system)
        self.last_point: Array | None = None
        self.allowed = tolerances.each(self._fields, len(system.quantities.names))
        # With no tolerance at all, the limits are spent on every error alike.
        self._targets = _SHARE * self.allowed if tolerances.finest else self.allowed.clip(max=1e-20)

    def enrich(self, checkpoint: Checkpoint) -> tuple[Estimate, bool, str]:
        """The last estimate, whether it meets the targets, and why it is the last."""
        system, box, projection = self._system, self._system.box, self.projection
        excesses: list[float] = []
        # Just off the centre, where a flow that is odd in a parameter would vanish.
        point = box.centre + (box.upper - box.lower) / 16
        needed = np.full(len(system.cases), np.isfinite(self._targets[self._fields :]).any())
        noise = np.zeros(len(system.quantities.names))
        suspects, constants = np.empty((0, len(box))), list[Array]()
        while True:
            number, before = len(excesses), projection.reduced
            saved = checkpoint.read(number)
            step = self._restore(saved) if saved else self._factorise_at(point, needed)
            noise, self.last_point = np.maximum(noise, step.noise), step.point
            for points in self._trials(number, suspects):
                points = np.vstack([step.point, points])
                estimate = calibrated(before, projection.reduced, points, noise, self._tolerances)
                if len(box) > FEW_PARAMETERS:
                    constants[number:] = [estimate.constants[0]]
                    least = np.median(constants[-_REMEMBERED:], axis=0)
                    estimate = replace(estimate, constants=np.maximum(estimate.constants, least))
                excesses[number:] = [self._excess(estimate)]
                if not (ending := self._ending(excesses, step.exact, estimate)):
                    break
            if not ending:
                estimate = estimate.at(np.argsort(-self._urgency(estimate))[:_CANDIDATES])
            if saved is None:
                self._progress.record(projection.reduced.modes, estimate.errors)
                estimate = estimate if ending else self._add_from_residuals(estimate, step.exact)
                vectors = projection.basis.free[before.modes :]
                checkpoint.write(number, replace(step, vectors=vectors))
            elif len(saved.vectors) > saved.exact:
                self._extend(saved.vectors[saved.exact :], saved.is_current)
                estimate = estimate.for_larger(projection.reduced)
            # Only a step that is exact for this very operator can vouch for the estimate.
            if ending and not checkpoint.has(number + 1) and (step.is_current or self._room <= 0):
                return estimate, *ending
            point = estimate.points[self._urgency(estimate).argmax()]
            suspects = estimate.points[np.argsort(-self._urgency(estimate))[:_CARRIED]]
            needed = self._needs(estimate).max(axis=0) > 1 / _TRUSTED_GAIN

    def _trials(self, number: int, suspects: Array) -> Iterator[Array]:
        """The sets of points at which step `number` estimates the errors, the smaller first."""
        system, box = self._system, self._system.box
        points = training_points(system, training_count(box), seed=number)
        if len(box) <= FEW_PARAMETERS:
            yield points
            return
        # Errors peak at corners, of which `points` may hold only a fixed few.
        rng = np.random.default_rng(number)
        corners = np.where(rng.random((_SCREENED // 2, len(box))) < 0.5, box.lower, box.upper)
        others = rng.permutation(points)[: _SCREENED // 2]
        few = np.vstack([suspects, box.lower, box.upper, corners, others, system.features])
        yield np.unique(few, axis=0)
        yield np.vstack([few, points])

    def _restore(self, step: Step) -> Step:
        self._extend(step.vectors[: step.exact], step.is_current)
        return step

    def _extend(self, vectors: Array, are_orthonormal: bool) -> None:
        if not are_orthonormal:
            vectors = self.projection.basis.new_directions(vectors, np.zeros(len(vectors)))
        self.projection.extend(vectors)

    def _factorise_at(self, point: Array, needed: Array) -> Step:
        """Add the exact flows at `point` to the basis, and the adjoints that are `needed`."""
        system, projection, basis = self._system, self.projection, self.projection.basis
        known = projection.reduced.solve(point[None])
        wanted = np.flatnonzero(needed | (np.arange(len(needed)) < system.quantities.flows))
        residuals = projection.reduced.residuals(known)[0, wanted]
        # Cases can depend on each other: a drag's adjoint is the flow less a uniform stream.
        least = _DEPENDENT if len(system.box) <= FEW_PARAMETERS else _NEARLY_DEPENDENT
        independent = on_root(system.comm, _independent, residuals, least)
        chosen = wanted[independent[: self._room]]
        lifted, free = np.hsplit(known.coordinates[0, chosen], [basis.liftings])
        self._progress.factorise(known.terms[0])
        terms = known.terms.repeat(len(chosen), 0)
        exact = self._progress.solve(projection.residuals(terms, known.loads[0, chosen], lifted))
        vectors = basis.new_directions(exact - free @ basis.free, np.linalg.norm(free, axis=1))
        projection.extend(vectors)
        return Step(point, self._output_noise(point), vectors, len(vectors))

    def _output_noise(self, point: Array) -> Array:
        """The round-off in each output at a point where the basis holds the flows."""
        system, reduced = self._system, self.projection.reduced
        solutions = reduced.solve(point[None])
        flows = solutions.coordinates[0, : system.quantities.flows] @ self.projection.basis.vectors
        cases = [case_at(each, point) for each in system.cases]
        noise = form_noise(system.comm, system.weights, cases, flows)
        sensitivities = system.quantities.sensitivities(point[None], reduced.forms(solutions))
        return system.comm.bcast(np.tensordot(sensitivities[0], noise, 2))

    def _add_from_residuals(self, estimate: Estimate, gained: int) -> Estimate:
        """Use the factorisation as a preconditioner, for about as long as a new one would take."""
        projection, budget = self.projection, int(self._system.modes_per_factorisation)
        for spent in range(gained, budget, _ROUND):
            count = min(_ROUND, budget - spent, self._room - 1)
            if count < 2 or (estimate.errors <= self._targets / 2).all():
                break
            terms, loads, coordinates = on_root(self._system.comm, self._leading, estimate, count)
            residuals = projection.residuals(terms, loads, coordinates)
            corrections = self._progress.solve(residuals, rough=True)
            sizes = np.linalg.norm(coordinates[:, projection.basis.liftings :], axis=1)
            projection.extend(projection.basis.new_directions(corrections, sizes))
            estimate = estimate.for_larger(projection.reduced)
        return estimate

    def _leading(self, estimate: Estimate, count: int) -> tuple[Array, Array, Array]:
        """The rows of `Solutions` whose residuals best span all that matter, by a pivoted QR."""
        reduced = self.projection.reduced
        solutions = reduced.solve(estimate.points)
        needs = self._needs(estimate)
        needs[:, 0] += _hint(estimate)
        weights = needs / np.maximum(estimate.residuals, np.finfo(float).tiny)
        weighted = reduced.residuals(solutions) * weights[..., None]
        pivots = qr(weighted.reshape(weights.size, -1).T, mode="r", pivoting=True)[1][:count]
        chosen = np.unravel_index(pivots, weights.shape)
        return solutions.terms[chosen[0]], solutions.loads[chosen], solutions.coordinates[chosen]

    @property
    def _room(self) -> int:
        return self._limits.modes - self.projection.reduced.modes

    def _urgency(self, estimate: Estimate) -> Array:
        """The largest ratio of an error to its target, at each point."""
        return (estimate.by_point / self._targets).max(axis=1) + _hint(estimate)

    def _needs(self, estimate: Estimate) -> Array:
        """How much of that is due to each case, (points, cases)."""
        excess = estimate.by_point / self._targets
        return (excess[..., None] * estimate.indicators.shares(estimate.residuals)).max(axis=1)

    def _excess(self, estimate: Estimate) -> float:
        """The largest ratio of an error to its target."""
        trusted = np.maximum(estimate.errors, estimate.measured / _TRUSTED_GAIN)
        return float((trusted / self._targets).max())

    def _ending(
        self, excesses: list[float], gained: int, estimate: Estimate
    ) -> tuple[bool, str] | None:
        """Whether the targets are met, and why the run ends, if it does."""
        if len(excesses) > 1 and excesses[-1] <= 1:
            return True, "the tolerances are met"
        if self._progress.work.factorisations >= self._limits.factorisations:
            return False, f"max_factorisations={self._limits.factorisations} was reached"
        if self._room <= 0:
            return False, f"max_modes={self._limits.modes} was reached"
        recent, earlier = excesses[-_PATIENCE:], excesses[1:-_PATIENCE]
        is_fine = estimate.errors[: self._fields].max() < _FINE
        has_stalled = is_fine and min(recent) > min(earlier, default=np.inf)
        if has_stalled or (len(excesses) > 1 and not gained):
            return False, "round-off keeps the errors from falling further"
        return None


def _independent(residuals: Array, least: float) -> list[int]:
    """The first of `residuals`, and those of which the earlier ones leave more than `least`."""
    chosen = [0]
    for number, residual in enumerate(residuals[1:], start=1):
        spanned = residuals[chosen].T @ np.linalg.lstsq(residuals[chosen].T, residual)[0]
        if np.linalg.norm(residual - spanned) > least * np.linalg.norm(residual):
            chosen.append(number)
    return chosen


def _hint(estimate: Estimate) -> Array:
    """Before any error has been seen, the residual alone shows where to look."""
    residuals = estimate.residuals[:, : estimate.indicators.field_weights.shape[-1]].sum(axis=1)
    return 1e-9 * residuals / (residuals.max() or 1.0)
