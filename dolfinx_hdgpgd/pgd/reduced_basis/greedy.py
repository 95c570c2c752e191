"""The default method: a goal-oriented reduced basis, built by the weak greedy algorithm.

Each step solves where the estimated error is worst (Veroy and others, 2003). The change that this
makes calibrates the estimator. Full-order solves on other shapes verify it before the run ends.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint, Step
from dolfinx_hdgpgd.pgd.error_measure import SHARE, Errors, Limits, Tolerances
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress, Stop
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.reduced_basis.enrichment import Enrichment
from dolfinx_hdgpgd.pgd.reduced_basis.estimator import Estimate, calibrated
from dolfinx_hdgpgd.pgd.reduced_basis.selection import (
    first_selection,
    greedy_selection,
    training_sets,
    worst_nearby,
)
from dolfinx_hdgpgd.pgd.strategy import choose_strategy
from dolfinx_hdgpgd.pgd.surrogate.choice import build_surrogate
from dolfinx_hdgpgd.pgd.system import ParametricSystem
from dolfinx_hdgpgd.pgd.verification import Verification

_TRUSTED_GAIN = 30  # the most by which an estimate may claim to improve on the measured error
_ROUND = 6  # modes found together from residuals
_WELL_MET = 0.5  # of the targets: where modes from residuals stop
_BATCH_GROWTH = 8  # a step may make one more factorisation for every so many before it
_PATIENCE = 8  # steps without progress
_FINE = 1e-6  # a plateau above this error is the problem's own, and not round-off


def weak_greedy(
    system: ParametricSystem,
    tolerances: Tolerances,
    limits: Limits,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Outcome:
    """Enrich a basis until its errors meet `tolerances`, and return its surrogate. Collective."""
    run = _Run(system, tolerances, limits, progress)
    estimate, stop = run.enrich(checkpoint)
    floors, errors, watcher = estimate.scales.floors, estimate.errors, progress.interpolating
    modes, coefficients, outputs, losses = build_surrogate(
        run.enrichment, run.strategy, floors, tolerances.allowed, errors, watcher
    )
    errors = errors + losses + system.separation_error
    outcome = Outcome(modes, coefficients, outputs, floors, errors, stop, run.strategy)
    return run.verification.measured(outcome, estimate.scales)


class _Run:
    def __init__(
        self, system: ParametricSystem, tolerances: Tolerances, limits: Limits, progress: Progress
    ) -> None:
        self._system, self._tolerances = system, tolerances
        self._limits, self._progress = limits, progress
        self.strategy = choose_strategy(system, tolerances)
        self.enrichment = Enrichment(system, limits.modes, progress)
        self.verification = Verification(system)
        # With no tolerance at all, the limits are spent on every error alike.
        allowed = tolerances.allowed
        self._targets = allowed * SHARE if tolerances.finest else allowed.map(np.minimum, 1e-20)
        self._shortfall: Errors | float = 1.0  # of the estimate, when it was last verified
        self._noise = np.zeros(len(system.quantities.names))
        self._visited = np.empty((0, len(system.box)))  # where the steps have factorised
        self._excesses: list[float] = []  # the largest error over its target, after each step

    def enrich(self, checkpoint: Checkpoint) -> tuple[Estimate, Stop]:
        """The last estimate, and why it is the last. Saved steps are replayed with no solve."""
        enrichment, selection = self.enrichment, first_selection(self._system, self._targets)
        while True:
            number, old = len(self._excesses), enrichment.reduced
            if saved := checkpoint.read(number):
                enrichment.add(saved.vectors[: saved.exact])
            step = saved or enrichment.solve_at(selection.points[: self._batch], selection.adjoints)
            self._noise = np.maximum(self._noise, step.noise)
            self._visited = np.vstack([self._visited, step.points])
            self.verification.forget(self._visited)
            judge = partial(self._estimate, number, step, old, enrichment.reduced, selection.points)
            estimate, stop = judge()
            if saved:
                estimate = self._with(step.vectors[step.exact :], estimate)
            else:
                self._progress.record(enrichment.reduced.modes, estimate.errors)
                if not stop:
                    estimate = self._with_cheap_modes(step, estimate)
                checkpoint.write(number, replace(step, vectors=enrichment.basis.free[old.modes :]))
            # Cheap modes that meet the targets well spare a factorisation.
            has_cheap_modes = enrichment.reduced.modes > old.modes + step.exact
            if number and has_cheap_modes and estimate.errors.excess(self._targets) <= _WELL_MET:
                estimate, stop = judge()
                self._progress.record(enrichment.reduced.modes, estimate.errors)

            # Only a step that is exact for this very operator calibrates the estimator.
            is_calibrated = step.is_current or enrichment.room <= 0
            if stop and is_calibrated and not checkpoint.has(number + 1):
                estimate = self._verify(estimate)
                if stop is Stop.TOLERANCES_MET and estimate.errors.excess(self._targets) > 1:
                    stop = self._limit_reached()
                if stop:
                    return estimate, stop
            selection = on_root(self._system.comm, greedy_selection, estimate, self._targets)

    def _estimate(
        self, number: int, step: Step, old: ReducedProblem, new: ReducedProblem, worst: Array
    ) -> tuple[Estimate, Stop | None]:
        """The errors of the basis, calibrated by the change from `old` to `new` in `step`."""
        for points in training_sets(self._system, self.strategy, number, worst):
            points = np.vstack([step.points, points, self.verification.points])
            estimate = calibrated(old, new, points, self._noise, self._tolerances)
            estimate = replace(estimate, constants=estimate.constants * self._shortfall)
            if self.enrichment.reduced.modes > new.modes:
                estimate = estimate.for_larger(self.enrichment.reduced)
            trusted = estimate.errors.map(np.maximum, estimate.measured / _TRUSTED_GAIN)
            self._excesses[number:] = [float(trusted.excess(self._targets))]
            if not (stop := self._stop(step, estimate)):
                break
        return estimate, stop

    def _with_cheap_modes(self, step: Step, estimate: Estimate) -> Estimate:
        """Add the modes that need no step of their own: the POD start, or those from residuals."""
        system, enrichment, targets = self._system, self.enrichment, self._targets
        if self.strategy.pod_start and len(self._excesses) == 1:
            return self._with(enrichment.pod_modes(targets, self._factorisations_left), estimate)
        left = self.strategy.modes_per_factorisation - step.exact
        while (count := min(_ROUND, left, enrichment.room - 1)) > 1:
            if estimate.errors.excess(targets) <= _WELL_MET:
                break
            arguments = enrichment.reduced, estimate, targets, step.points[-1], count
            enrichment.add_residuals(*on_root(system.comm, worst_nearby, *arguments))
            estimate, left = estimate.for_larger(enrichment.reduced), left - count
        return estimate

    def _with(self, vectors: Array, estimate: Estimate) -> Estimate:
        """Add `vectors` to the basis, and return what they leave of the errors."""
        self.enrichment.add(vectors)
        return estimate.for_larger(self.enrichment.reduced) if len(vectors) else estimate

    def _verify(self, estimate: Estimate) -> Estimate:
        """The estimate as full-order solves correct it: one where it is worst, others far off."""
        verification, count = self.verification, self.strategy.verifying_solves
        is_new = (estimate.points[:, None] != self._visited).any(axis=2).all(axis=1)
        excess = np.where(is_new, estimate.by_point.excess(self._targets), -1)
        fresh = max(count - 1 - len(verification.points), count // 3, 1)
        verification.solve_at(self._system.comm.bcast(estimate.points[excess.argmax()]))
        verification.solve_farthest(estimate.points, self._visited, fresh)
        # A basis that holds the true flows too shows the error between their shapes as well.
        reduced = self.enrichment.reduced
        richer = self.enrichment.with_more(verification.free_flows)
        found = calibrated(reduced, richer, estimate.points, self._noise, self._tolerances)
        plain = replace(estimate, constants=estimate.constants / self._shortfall)
        better = plain.at_least(replace(found, residuals=estimate.residuals))
        self._shortfall = (better.errors / plain.errors).map(np.minimum, _TRUSTED_GAIN)
        return better

    @property
    def _factorisations_left(self) -> int:
        return self._limits.factorisations - self._progress.work.factorisations

    @property
    def _batch(self) -> int:
        """How many factorisations the next step makes."""
        grown = 1 + self._progress.work.factorisations // _BATCH_GROWTH
        return max(min(grown, self.strategy.factorisations_per_step, self._factorisations_left), 1)

    def _limit_reached(self) -> Stop | None:
        if self._factorisations_left <= 0:
            return Stop.MAX_FACTORISATIONS
        return Stop.MAX_MODES if self.enrichment.room <= 0 else None

    def _stop(self, step: Step, estimate: Estimate) -> Stop | None:
        """Why the run may end after `step`, if it may. The first step calibrates too little."""
        excesses = self._excesses
        if len(excesses) > 1 and excesses[-1] <= 1:
            return Stop.TOLERANCES_MET
        recent, earlier = excesses[-_PATIENCE:], excesses[1:-_PATIENCE]
        is_fine = estimate.errors.fields.max() < _FINE
        has_stalled = is_fine and min(recent) > min(earlier, default=np.inf)
        is_stuck = has_stalled or (len(excesses) > 1 and not step.exact)
        return self._limit_reached() or (Stop.ROUND_OFF if is_stuck else None)
