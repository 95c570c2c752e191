"""The default loop: factorise where the error is worst, and get the most out of it.

This is a goal-oriented reduced basis, built by the weak greedy method (Veroy and others, 2003),
and then put in separated form.
"""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint, Step
from dolfinx_hdgpgd.pgd.error_measure import SHARE, Limits, Tolerances
from dolfinx_hdgpgd.pgd.progress import TOLERANCES_MET, Outcome, Progress
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.reduced_basis.enrichment import Enrichment
from dolfinx_hdgpgd.pgd.reduced_basis.estimator import Estimate, calibrated
from dolfinx_hdgpgd.pgd.reduced_basis.pod_start import is_worth_seeding, leading_modes
from dolfinx_hdgpgd.pgd.reduced_basis.selection import Chooser, Plan
from dolfinx_hdgpgd.pgd.surrogate.polynomial import explicit_solution
from dolfinx_hdgpgd.pgd.system import FEW_PARAMETERS, ParametricSystem
from dolfinx_hdgpgd.pgd.verification import Verification

_TRUSTED_GAIN = 30  # the most by which an estimate may claim to improve on the measured error
_ROUND = 6  # modes found together from residuals
_PATIENCE = 8  # steps without progress
_FINE = 1e-6  # a plateau above this error is the problem's own, and not round-off
# With many parameters, one factorisation shows the error near its own point alone, and an output's
# constant varies threefold from point to point. So the median of this many steps' is a floor.
_REMEMBERED = 5

type _Ending = tuple[bool, str] | None  # whether the targets are met, and why the run ends
_MET = True, TOLERANCES_MET


def weak_greedy(
    system: ParametricSystem,
    tolerances: Tolerances,
    limits: Limits,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Outcome:
    """Enrich until the estimated errors meet `tolerances`, and return the separated solution."""
    run = _Run(system, tolerances, limits, progress)
    estimate, finished, reason = run.enrich(checkpoint)
    floors = estimate.scales.floors
    modes, coefficients, outputs, losses = explicit_solution(
        run.enrichment, floors, run.allowed, estimate.errors, progress.interpolating
    )
    errors = estimate.errors + losses + system.separation_error
    outcome = Outcome(modes, coefficients, outputs, floors, errors, finished, reason)
    return run.verification.measured(outcome, estimate.scales)


class _Run:
    def __init__(
        self, system: ParametricSystem, tolerances: Tolerances, limits: Limits, progress: Progress
    ) -> None:
        self._system, self._tolerances = system, tolerances
        self._limits, self._progress, self._fields = limits, progress, len(system.norms.fields)
        self.enrichment = Enrichment(system, limits.modes, progress)
        self.verification = Verification(system)
        self._visited: list[Array] = []  # the point of each step
        self._shortfall: Array | float = 1.0  # of the estimate, when it was last verified
        self.allowed = tolerances.each(self._fields, len(system.quantities.names))
        # With no tolerance at all, the limits are spent on every error alike.
        self._targets = SHARE * self.allowed if tolerances.finest else self.allowed.clip(max=1e-20)
        self._is_seeded = bool(tolerances.finest) and is_worth_seeding(system)
        self._chooser = Chooser(system, self._targets, self._is_seeded)
        self._noise = np.zeros(len(system.quantities.names))
        self._excesses, self._constants = list[float](), list[Array]()  # of each step

    def enrich(self, checkpoint: Checkpoint) -> tuple[Estimate, bool, str]:
        """The last estimate, whether it meets the targets, and why it is the last."""
        enrichment, progress, plan = self.enrichment, self._progress, self._chooser.first_plan()
        while True:
            number, before = len(self._excesses), enrichment.reduced
            if saved := checkpoint.read(number):
                enrichment.add(saved.vectors[: saved.exact])
            step = saved or enrichment.carry_out(plan)
            estimate, ending = self._judge(number, before, step, plan)
            if saved is None:
                progress.record(enrichment.reduced.modes, estimate.errors)
                if not ending:
                    is_first = self._is_seeded and not number
                    estimate = self._seed(estimate) if is_first else self._reuse(estimate, step)
                vectors = enrichment.basis.free[before.modes :]
                checkpoint.write(number, replace(step, vectors=vectors))
            elif len(saved.vectors) > saved.exact:
                enrichment.add(saved.vectors[saved.exact :])
                estimate = estimate.for_larger(enrichment.reduced)
            if not ending and number and self._needs_no_confirming(estimate):
                ending = _MET
            # Only a step that is exact for this very operator can vouch for the estimate.
            is_vouched = step.is_current or enrichment.room <= 0
            if ending and is_vouched and not checkpoint.has(number + 1):
                if progress.work.history["modes"][-1] < enrichment.reduced.modes:
                    progress.record(enrichment.reduced.modes, estimate.errors)
                estimate, missed = self._verify(estimate)
                if not (ending[0] and missed):
                    return estimate, *ending
                if ending := self._limit_reached():
                    return estimate, *ending
            arguments = number + 1, enrichment.reduced, estimate, self._factorisations_left
            plan = on_root(self._system.comm, self._chooser.plan, *arguments)

    def _judge(
        self, number: int, before: ReducedProblem, step: Step, plan: Plan
    ) -> tuple[Estimate, _Ending]:
        """The errors that `step` has left, calibrated by those that it has removed."""
        self._noise = np.maximum(self._noise, step.noise)
        self._visited += [step.point, *plan.points[:-1]]
        self.verification.forget(np.array(self._visited))
        for points in self._chooser.trials(number, plan.suspects):
            points, after = (
                np.vstack([step.point, points, self.verification.points]),
                self.enrichment.reduced,
            )
            estimate = calibrated(before, after, points, self._noise, self._tolerances)
            if len(self._system.box) > FEW_PARAMETERS:
                self._constants[number:] = [estimate.constants[0]]
                least = np.median(self._constants[-_REMEMBERED:], axis=0)
                estimate = replace(estimate, constants=np.maximum(estimate.constants, least))
            estimate = replace(estimate, constants=self._shortfall * estimate.constants)
            self._excesses[number:] = [self._excess(estimate)]
            if not (ending := self._ending(step.exact, estimate)):
                return self._chooser.candidates(estimate), None
        return estimate, ending

    def _verify(self, estimate: Estimate) -> tuple[Estimate, bool]:
        """The estimate as true errors correct it, and whether it then misses the targets."""
        verification, count = self.verification, self._system.solver.verifying_solves
        visited = np.array(self._visited)
        is_new = (estimate.points[:, None] != visited).any(axis=2).all(axis=1)
        excess = np.where(is_new, (estimate.by_point / self._targets).max(axis=1), -1)
        fresh = max(count - 1 - len(verification.points), count // 3, 1)
        verification.solve_at(self._system.comm.bcast(estimate.points[excess.argmax()]))
        verification.solve_farthest(estimate.points, visited, fresh)
        # A basis that holds the true flows too shows the error between their shapes as well.
        reduced, richer = (
            self.enrichment.reduced,
            self.enrichment.with_more(verification.free_flows),
        )
        found = calibrated(reduced, richer, estimate.points, self._noise, self._tolerances)
        plain = replace(estimate, constants=estimate.constants / self._shortfall)
        better = plain.at_least(replace(found, residuals=estimate.residuals))
        self._shortfall = np.minimum(better.errors / plain.errors, _TRUSTED_GAIN)
        return better, bool((better.errors > self._targets).any())

    def _seed(self, estimate: Estimate) -> Estimate:
        """Add the POD modes that should about meet the targets."""
        limits = Limits(self.enrichment.room, self._factorisations_left)
        modes = leading_modes(self._system, self._targets, limits, self._progress)
        self.enrichment.add(modes)
        return estimate.for_larger(self.enrichment.reduced)

    def _reuse(self, estimate: Estimate, step: Step) -> Estimate:
        """Use the factorisation as a preconditioner, for about as long as a new one would take."""
        enrichment, budget = self.enrichment, int(self._system.solver.modes_per_factorisation)
        spent = step.exact
        while True:
            # Once the targets are met, a margin is all that is missing, and it spares a whole step.
            allowed = budget * (2 if self._excess(estimate) <= 1 else 1)
            count = min(_ROUND, budget, allowed - spent, enrichment.room - 1)
            if count < 2 or self._is_well_met(estimate):
                return estimate
            arguments = enrichment.reduced, estimate, step.point, count
            enrichment.precondition(on_root(self._system.comm, self._chooser.nearby, *arguments))
            estimate, spent = estimate.for_larger(enrichment.reduced), spent + count

    @property
    def _factorisations_left(self) -> int:
        return self._limits.factorisations - self._progress.work.factorisations

    def _excess(self, estimate: Estimate) -> float:
        """The largest ratio of an error to its target."""
        trusted = np.maximum(estimate.errors, estimate.measured / _TRUSTED_GAIN)
        return float((trusted / self._targets).max())

    def _is_well_met(self, estimate: Estimate) -> bool:
        return bool((estimate.errors <= self._targets / 2).all())

    def _needs_no_confirming(self, estimate: Estimate) -> bool:
        """Whether the modes from `_reuse` have met the targets by a margin, all over the box."""
        is_whole = len(self._system.box) <= FEW_PARAMETERS
        return is_whole and self._is_well_met(estimate) and self._excess(estimate) <= 1

    def _limit_reached(self) -> _Ending:
        if self._factorisations_left <= 0:
            return False, f"max_factorisations={self._limits.factorisations} was reached"
        if self.enrichment.room <= 0:
            return False, f"max_modes={self._limits.modes} was reached"
        return None

    def _ending(self, gained: int, estimate: Estimate) -> _Ending:
        """Whether the targets are met, and why the run ends, if it does."""
        excesses = self._excesses
        if len(excesses) > 1 and excesses[-1] <= 1:
            return _MET
        if ending := self._limit_reached():
            return ending
        recent, earlier = excesses[-_PATIENCE:], excesses[1:-_PATIENCE]
        is_fine = estimate.errors[: self._fields].max() < _FINE
        has_stalled = is_fine and min(recent) > min(earlier, default=np.inf)
        if has_stalled or (len(excesses) > 1 and not gained):
            return False, "round-off keeps the errors from falling further"
        return None
