"""The paper's Algorithm 1: the progressive PGD, which adds one rank-one mode at a time.

Equation and step numbers are the paper's. The names "progressive" and "update" are those of Nouy,
"A priori model reduction through Proper Generalized Decomposition for solving time-dependent
partial differential equations", 2010.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dolfinx_hdgpgd.core.errors import (
    positive_number,
    true_or_false,
    unknown_name,
    whole_number,
)
from dolfinx_hdgpgd.core.parallel import Array, on_root, total
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.parametric.designs import some_corners, thinned
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace
from dolfinx_hdgpgd.pgd.error_measure import Errors, Limits, Scales, Tolerances
from dolfinx_hdgpgd.pgd.progress import CountedSolver, Outcome, Progress, Stop
from dolfinx_hdgpgd.pgd.progressive.alternating import Expansion, ProgressiveSystem
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.strategy import choose_strategy
from dolfinx_hdgpgd.pgd.surrogate.choice import build_surrogate
from dolfinx_hdgpgd.pgd.surrogate.polynomial import fit_outputs, smooth_pieces
from dolfinx_hdgpgd.pgd.system import ParametricSystem, require_symmetric, training_points
from dolfinx_hdgpgd.pgd.verification import Verification

_MOST_CORNERS, _MOST_FEATURES = 16, 13  # among the shapes on which errors are measured
_NORMS = ("max", "l2")
_ROUND_OFF = 1e-13
_HARMLESS = 1.5  # the factor by which a compression may raise an error
_LOOSEST_FIT = 1e-4
_MOST_FITTED_ELEMENTS = 64  # with more, the jumps between elements are too small to follow


@dataclass(frozen=True, kw_only=True)
class Greedy:
    """The settings of the paper's Algorithm 1, for `solve_pgd(method=...)`.

    Attributes:
        amplitude_tol: The run ends when a new mode's û is this small beside the first mode's.
            It is the η* of step 2.
        norm: The norm of amplitudes: "max", the largest value, or "l2", the L² norm of û over the
            facets times the root mean square of ψ. The paper's results are those of "l2".
        update: Whether to keep only the spatial modes at the end, and find all their coefficients
            again by minimising the residual. Outputs are then corrected by adjoints, which cost
            one factorisation. This is not in the paper.
        alternations: The most corrections of a mode. Each costs a factorisation.
        alternation_tol: They end when the relative correction and residuals are below this.
        compress_every: The number of modes added between compressions, or None for none.
        elements: The number of elements in each parameter's range. Kinks of factors add more.
        degree: The polynomial degree in each.

    Raises:
        HDGPGDError: If a setting is of the wrong kind or out of range.

    Examples:
        Stop by amplitude alone, as the paper does:

        >>> method = hp.Greedy(norm="l2", amplitude_tol=1e-2, update=True)
        >>> found = hp.solve_pgd(problem, method=method, tol=None, output_tol=None, progress=False)
        >>> found.report.reason
        "the last mode's amplitude is negligible"
    """

    amplitude_tol: float | None = None
    norm: Literal["max", "l2"] = "max"
    update: bool = False
    alternations: int = 5
    alternation_tol: float = 1e-2
    compress_every: int | None = 5
    elements: int = 1
    degree: int = 40

    def __post_init__(self) -> None:
        if self.amplitude_tol is not None:
            positive_number("amplitude_tol", self.amplitude_tol)
        if not isinstance(self.norm, str) or self.norm not in _NORMS:
            raise unknown_name("norm", self.norm, _NORMS)
        true_or_false("update", self.update)
        if self.compress_every is not None:
            whole_number("compress_every", self.compress_every)
        positive_number("alternation_tol", self.alternation_tol)
        whole_number("alternations", self.alternations)
        whole_number("The parametric degree", self.degree, least=0, most=500)
        whole_number("elements", self.elements, most=2_000_000 // (self.degree + 1))


class ProgressiveRun:
    """The outer loop of Algorithm 1, one mode at a time. All is collective.

    Attributes:
        amplitudes: The amplitude of each mode, when it was added.
    """

    def __init__(
        self,
        system: ProgressiveSystem,
        settings: Greedy,
        tolerances: Tolerances,
        limits: Limits,
        progress: Progress,
    ) -> None:
        require_symmetric(system)
        self._system, self._settings, self._tolerances = system, settings, tolerances
        self._limits, self._progress = limits, progress
        self._solver = CountedSolver(system, progress)
        self._breaks = on_root(system.comm, smooth_pieces, system)
        spaces = [_space(each, settings) for each in self._breaks]
        self._expansion = Expansion(system, spaces, self._breaks, progress, settings.norm)
        self._probes = Verification(system)
        self._allowed = tolerances.allowed
        self._strategy = choose_strategy(system, tolerances)
        finest = min(tolerances.finest or 1, settings.amplitude_tol or 1, 1e-3)
        self._compression_loss = max(finest / 100, _ROUND_OFF)
        self._stop: Stop | None = None
        self.amplitudes: list[float] = []

    def solve(self) -> Outcome:
        """Add modes until their amplitude, or the errors against a few true flows, are small."""
        while True:
            while self.add_mode():
                pass
            outcome, goes_on = self._verified(self.outcome(self._settings.update))
            if not goes_on:
                return outcome

    def add_mode(self) -> bool:
        """One pass of steps 2 to 19. Returns whether the loop goes on."""
        settings = self._settings
        self.amplitudes.append(
            self._expansion.enrich(settings.alternations, settings.alternation_tol)
        )
        is_due = len(self.amplitudes) % (settings.compress_every or math.inf) == 0
        if is_due:
            self._compress()
        errors = self._errors_of(self._expansion) if self._tolerances.finest else None
        self._progress.record(len(self._expansion.modes), errors)
        self._stop = self._stop_for(errors)
        if self._stop and settings.compress_every and not is_due:
            self._compress()
        return not self._stop

    def outcome(self, update: bool) -> Outcome:
        """The solution so far, with its own parametric functions or with updated ones."""
        # An update needs something to combine.
        can_update = update and any(self.amplitudes)
        modes, coefficients, outputs, errors = self._updated() if can_update else self._as_found()
        errors = errors + self._system.separation_error
        # The tolerances may be met without the margin that the loop seeks.
        is_met = self._tolerances.finest and errors.excess(self._allowed) <= 1
        stop = Stop.TOLERANCES_MET if is_met else self._stop or Stop.MAX_MODES
        return Outcome(modes, coefficients, outputs, self._scales.floors, errors, stop)

    def _verified(self, outcome: Outcome) -> tuple[Outcome, bool]:
        """`outcome` with its true errors away from the probes, and whether to add more modes."""
        strategy, verification = self._strategy, Verification(self._system)
        candidates = training_points(self._system, strategy.training_points, len(self.amplitudes))
        verification.solve_farthest(candidates, self._probes.points, strategy.verifying_solves)
        measured = verification.measured(outcome, self._scales)
        is_missed = measured.verified.excess(self._allowed) > 1
        if not is_missed.any() or outcome.errors.excess(self._allowed) > 1:
            return measured, False
        if stop := self._stop_for(None):
            return replace(measured, stop=stop), False
        self._add_probes(measured.verified_points[is_missed])
        del self._scales
        return measured, True

    @functools.cached_property
    def _scales(self) -> Scales:
        """What errors are relative to. The probes are solved for on its first use.

        They are the corners, where a fit in the mean is worst, some points inside, and features.
        """
        system, box = self._system, self._system.box
        spread = np.vstack([some_corners(box, _MOST_CORNERS), box.interior(3 + len(box))])
        self._add_probes(system.spacing.placed(spread))
        self._add_probes(thinned(system.features, _MOST_FEATURES))
        return self._probes.scales(self._tolerances)

    def _add_probes(self, points: Array) -> None:
        known = len(self._probes.points)
        for point in points:
            self._probes.solve_at(point)
        solves = len(self._probes.points) - known
        self._progress.count(factorisations=solves, back_solves=solves)

    def _errors(
        self, modes: Array, coefficients: Callable[[Array], Array], fits: Sequence[Separated] = ()
    ) -> Errors:
        """The worst errors at the probes. The outputs are the `fits`, or else those of the sum."""
        scales, points = self._scales, self._probes.points
        outputs = stacked(fits or [_output_function(self._system, modes, coefficients)], points)
        return self._probes.errors(modes, coefficients, outputs, scales).worst

    def _errors_of(self, expansion: Expansion) -> Errors:
        return self._errors(expansion.modes, _curves(expansion))

    def _compress(self) -> None:
        """Step 18, unless it costs a tolerance: an output can feel far more than the norm does."""
        shorter = copy.copy(self._expansion)
        shorter.compress(self._compression_loss)
        if self._tolerances.finest:
            allowed = (self._errors_of(self._expansion) * _HARMLESS).map(
                np.maximum, self._allowed / 2
            )
            if self._errors_of(shorter).excess(allowed) > 1:
                return
        self._expansion = shorter

    def _stop_for(self, errors: Errors | None) -> Stop | None:
        """Why the loop must end, if it must."""
        settings, limits = self._settings, self._limits
        if errors and errors.excess(self._allowed / 2) <= 1:
            return Stop.TOLERANCES_MET
        if self.amplitudes[-1] <= (settings.amplitude_tol or _ROUND_OFF) * self.amplitudes[0]:
            return Stop.AMPLITUDE
        if self._progress.work.factorisations + settings.alternations >= limits.factorisations:
            return Stop.NO_ROOM_FOR_A_MODE
        return Stop.MAX_MODES if len(self.amplitudes) >= limits.modes else None

    def _as_found(self) -> tuple[Array, Separated, list[Separated], Errors]:
        """The modes, their coefficients, the outputs and the errors of the sum (32) itself."""
        expansion, breaks = self._expansion, self._breaks
        coefficients, errors = _curves(expansion), self._errors_of(expansion)
        if max(space.elements for space in expansion.spaces) <= _MOST_FITTED_ELEMENTS:
            breaks = [space.breaks for space in expansion.spaces]
        outputs = _output_function(self._system, expansion.modes, coefficients)
        targets = np.minimum(errors.outputs, self._allowed.outputs).clip(max=_LOOSEST_FIT)
        fits, losses = self._fitted(outputs, targets, breaks)
        return expansion.modes, coefficients, fits, replace(errors, outputs=errors.outputs + losses)

    def _updated(self) -> tuple[Array, ParametricFunction, list[Separated], Errors]:
        """What `_as_found` gives, for the least residual in the span of the spatial modes."""
        system, projection = self._system, Projection(self._system)

        def coordinates(points: Array) -> Array:
            return projection.reduced.wanted_solutions(points)[:, 0, projection.basis.liftings :]

        projection.add(self._expansion.modes)
        # The fits must lose little beside these errors, and nothing that the tolerances need.
        reached = self._errors(projection.basis.free, coordinates).map(np.minimum, self._allowed)
        targets = (reached / 10).map(np.clip, _ROUND_OFF, _LOOSEST_FIT)
        of_fields, watcher = replace(targets, outputs=np.empty(0)), self._progress.interpolating
        modes, coefficients, *_ = build_surrogate(
            projection, self._strategy, np.empty(0), of_fields, of_fields, watcher
        )
        if len(system.cases) > 1:
            projection.add(self._adjoints)
        fits, _ = self._fitted(projection.reduced.outputs, targets.outputs, self._breaks)
        return modes, coefficients, fits, self._errors(modes, coefficients, fits)

    def _fitted(
        self, outputs: Callable[[Array], Array], targets: Array, breaks: list[Array]
    ) -> tuple[list[Separated], Array]:
        system, floors, watcher = self._system, self._scales.floors, self._progress.interpolating
        points = training_points(system, self._strategy.training_points, seed=1000)

        def fit() -> tuple[list[Separated], Array]:
            checks = points, outputs(points)
            return fit_outputs(outputs, system, floors, targets, breaks, watcher, checks)

        return on_root(system.comm, fit)

    @functools.cached_property
    def _adjoints(self) -> Array:
        """The adjoints of the outputs, mid-box. The flow's own modes hold too little of them."""
        return self._solver.solve_at(self._system.box.centre, range(1, len(self._system.cases)))


def _space(breaks: Array, settings: Greedy) -> ParametricSpace:
    """Equal elements, as nearly as the kinks at `breaks` allow."""
    counts = np.ceil(settings.elements * np.diff(breaks) / (breaks[-1] - breaks[0]) - 1e-9)
    pieces = zip(breaks[:-1], breaks[1:], np.maximum(counts, 1).astype(int), strict=True)
    starts = [np.linspace(left, right, count, endpoint=False) for left, right, count in pieces]
    return ParametricSpace(np.concatenate([*starts, breaks[-1:]]), settings.degree)


def _curves(expansion: Expansion) -> Separated:
    pairs = zip(expansion.spaces, expansion.curves, strict=True)
    curves = tuple(space.from_nodal(values) for space, values in pairs)
    return Separated(tuple(expansion.spaces), curves, np.eye(len(expansion.modes)))


def _output_function(
    system: ParametricSystem, modes: Array, coefficients: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """The outputs of the lifting plus a sum of `modes`, at any points. Making it is collective."""
    vectors, products = np.vstack([system.cases[0].lifting.vectors, modes]), []
    for case in system.cases:
        lifting = case.lifting.vectors
        reactions = [
            system.operator.apply(np.tile(term, (len(lifting), 1)), lifting) @ vectors.T
            for term in np.eye(system.operator.terms)
        ]
        rows = np.vstack([case.load.vectors @ vectors.T, -np.vstack(reactions)])
        products.append(total(system.comm, rows))

    def outputs(points: Array) -> Array:
        solution = np.hstack([system.cases[0].lifting.coefficients(points), coefficients(points)])
        terms, values = system.operator.coefficients(points), []
        for case, rows in zip(system.cases, products, strict=True):
            lifted = terms[:, :, None] * case.lifting.coefficients(points)[:, None]
            weights = np.hstack([case.load.coefficients(points), lifted.reshape(len(points), -1)])
            values.append((weights @ rows * solution).sum(axis=1))
        return system.quantities.outputs(points, np.column_stack(values)[..., None])

    return outputs
