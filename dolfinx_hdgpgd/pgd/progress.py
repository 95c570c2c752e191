"""The running account of a reduction method, and its result."""

import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from tqdm import tqdm

from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest
from dolfinx_hdgpgd.parametric.load_cases import functionals
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction
from dolfinx_hdgpgd.pgd.error_measure import Errors
from dolfinx_hdgpgd.pgd.strategy import Strategy
from dolfinx_hdgpgd.pgd.system import Accuracy, ParametricSystem, case_at

_FORMAT = "PGD [{elapsed}] factorisations={n}{postfix}"
_QUIET_SECONDS = 2.0
_COLUMNS = ("factorisations", "modes", "seconds", "field_error", "output_error")


class Stop(Enum):
    """Why a run ends. Each value says so in words, once it is formatted with the `Limits`."""

    TOLERANCES_MET = "the tolerances are met"
    AMPLITUDE = "the last mode's amplitude is negligible"
    MAX_MODES = "max_modes={limits.modes} was reached"
    MAX_FACTORISATIONS = "max_factorisations={limits.factorisations} was reached"
    NO_ROOM_FOR_A_MODE = "another mode could exceed max_factorisations={limits.factorisations}"
    ROUND_OFF = "round-off keeps the errors from falling further"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The generalised solution: Σ_m coefficients(μ)[m] modes[m], plus the first flow's lifting.

    Attributes:
        modes: (modes, size).
        coefficients: Has a component for each mode of each solution, solution by solution. The
            lifting belongs to the first solution alone.
        outputs: A scalar function for each output.
        floors: The least that each output's error is relative to.
        errors: The estimated worst errors.
        stop: Why the run ended.
        strategy: What the reduced basis method chose. None for Algorithm 1.
        verified: The true errors at each of the `verified_points`, once they are known.
        verified_points: The shapes of the full-order solves that ended the run.
    """

    modes: Array
    coefficients: ParametricFunction
    outputs: Sequence[ParametricFunction]
    floors: Array
    errors: Errors
    stop: Stop
    strategy: Strategy | None = None
    verified: Errors = field(default_factory=lambda: Errors(np.empty((0, 0)), np.empty((0, 0))))
    verified_points: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def finished(self) -> bool:
        """Whether the method's own criterion was met."""
        return self.stop in (Stop.TOLERANCES_MET, Stop.AMPLITUDE)


@dataclass
class Work:
    """What a run has spent, and where that got it."""

    factorisations: int = 0
    back_solves: int = 0
    history: dict[str, list[float]] = field(default_factory=lambda: {c: [] for c in _COLUMNS})


class Progress:
    """Holds the count of a run's work, and shows it on rank 0.

    Args:
        comm: The ranks.
        shown: Whether to show a progress line.
        start: When the run began, by `time.perf_counter`.
    """

    def __init__(self, comm: Communicator, shown: bool, start: float) -> None:
        self._comm, self._start, self.work = comm, start, Work()
        shown = shown and comm.rank == 0
        self._is_logged = shown and not sys.stderr.isatty()  # a log file cannot redraw a line
        self._line = tqdm(bar_format=_FORMAT, disable=not shown or self._is_logged)
        self._interpolation_start = 0.0

    def count(self, factorisations: int = 0, back_solves: int = 0) -> None:
        """Add to the work that has been spent."""
        self.work.factorisations += factorisations
        self.work.back_solves += back_solves
        self._line.update(factorisations)

    def seconds(self) -> float:
        """The time since the start. Collective, so that all ranks agree on it."""
        return float(largest(self._comm, time.perf_counter() - self._start))

    def record(self, modes: int, errors: Errors | None) -> None:
        """Add a step to the history. Collective."""
        parts = (errors.fields, errors.outputs) if errors else (np.empty(0), np.empty(0))
        worst = [float(each.max()) if len(each) else np.nan for each in parts]
        row = self.work.factorisations, modes, self.seconds(), *worst
        for column, value in zip(self.work.history.values(), row, strict=True):
            column.append(value)
        known = {n: f"{e:.1e}" for n, e in zip(_COLUMNS[3:], worst, strict=True) if not np.isnan(e)}
        postfix = ", ".join(f"{name}={value}" for name, value in ({"modes": modes} | known).items())
        self._show(postfix, row[2])

    def interpolating(self, terms: int, error: float) -> None:
        """Show how the surrogate is getting on, once that takes a while. On rank 0 alone."""
        now = time.perf_counter()
        self._interpolation_start = self._interpolation_start or now
        if now - self._interpolation_start > _QUIET_SECONDS:
            self._show(
                f"interpolating, terms={terms}, error={error:.1e} of its target", now - self._start
            )

    def resume(self, work: Work) -> None:
        """Carry on from the account of an earlier run."""
        self._line.update(work.factorisations - self.work.factorisations)
        self._start -= work.history["seconds"][-1]
        self.work = work

    def close(self) -> None:
        """End the progress line."""
        self._line.close()

    def _show(self, postfix: str, seconds: float) -> None:
        self._line.set_postfix_str(postfix)
        if self._is_logged:
            count = self.work.factorisations
            line = tqdm.format_meter(count, None, seconds, bar_format=_FORMAT, postfix=postfix)
            print(line, file=sys.stderr, flush=True)


class CountedSolver:
    """Passes calls on to the solver of `system`, and counts them. All is collective."""

    def __init__(self, system: ParametricSystem, progress: Progress) -> None:
        self._system, self._progress = system, progress

    def factorise(self, coefficients: Array) -> None:
        """Factorise the system's operator with these coefficients."""
        self._system.solver.factorise(coefficients)
        self._progress.count(factorisations=1)

    def solve(self, loads: Array, accuracy: Accuracy = "full") -> Array:
        """Solve with the last factorisation."""
        self._progress.count(back_solves=len(loads))
        return self._system.solver.solve(loads, accuracy)

    def solve_at(self, point: Array, cases: Iterable[int]) -> Array:
        """Factorise at `point`, and return the free parts of the solutions of these `cases`."""
        system, terms = self._system, self._system.operator.coefficients(point[None])[0]
        data = [case_at(system.cases[number], point) for number in cases]
        self.factorise(terms)
        return self.solve(functionals(data, system.operator.apply, terms))
