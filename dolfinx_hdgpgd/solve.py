"""The offline run: from a problem to its model."""

import contextlib
import datetime
import os
import time
import warnings
from pathlib import Path
from typing import Literal

import dolfinx
import numpy as np

from dolfinx_hdgpgd.errors import (
    ConvergenceWarning,
    HDGPGDError,
    positive_number,
    unknown_name,
    whole_number,
)
from dolfinx_hdgpgd.exchange import model_modes
from dolfinx_hdgpgd.hdg.separated_system import SeparatedStokes
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parallel import one_blas_thread
from dolfinx_hdgpgd.pgd.accelerated import accelerated
from dolfinx_hdgpgd.pgd.accuracy import Limits, Tolerances
from dolfinx_hdgpgd.pgd.greedy import Greedy, greedy
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem
from dolfinx_hdgpgd.problem import StokesProblem
from dolfinx_hdgpgd.version import __version__

_METHODS = ("accelerated", "greedy")
_ACCELERATED_MODES, _GREEDY_MODES, _FACTORISATIONS = 600, 60, 1000
_DATA_SHARE = 1e-3  # of the finest tolerance, for separating the data


def solve_pgd(
    problem: StokesProblem,
    *,
    tol: float | None = 1e-3,
    output_tol: float | None = 1e-5,
    method: Literal["accelerated", "greedy"] | Greedy = "accelerated",
    max_modes: int | None = None,
    max_factorisations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Model:
    """The flow and the outputs of `problem` for all values of its parameters. Collective.

    Tolerances are worst cases over the parameter box, against the full-order solution on the same
    mesh. A run that stops short of them gives a `ConvergenceWarning`, and the model that it has.

    Args:
        problem: The parametrised problem.
        tol: On the relative L² error of the velocity, and of the pressure against the size of the
            stress. None leaves the fields to be as good as the outputs make them.
        output_tol: On the error of each output against its largest magnitude, or None.
        method: "accelerated", or the paper's Algorithm 1 as "greedy" or as `Greedy(settings)`.
        max_modes: The most modes to compute: by default 600, or 60 for Algorithm 1, or as many as
            fit in memory.
        max_factorisations: The most factorisations to spend on them: by default 1,000.
        checkpoint: A folder in which the accelerated method saves each step. If it holds steps of
            this problem, the run goes on from them, on any number of ranks and to any tolerance.
        progress: Whether rank 0 shows the progress.
    """
    start = time.perf_counter()
    if not isinstance(problem, StokesProblem):
        raise HDGPGDError(f"solve_pgd takes a StokesProblem, not {type(problem).__name__}.")
    if not isinstance(method, Greedy) and method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    settings = method if isinstance(method, Greedy) else Greedy() if method == "greedy" else None
    if checkpoint is not None and (settings or not isinstance(checkpoint, str | os.PathLike)):
        raise HDGPGDError("checkpoint is the path of a folder, for the accelerated method alone.")
    tolerances = _tolerances(tol, output_tol, problem)
    most_modes = min(
        _GREEDY_MODES if settings else _ACCELERATED_MODES, problem._operator.most_modes
    )
    limits = Limits(
        _limit("max_modes", max_modes, most_modes),
        _limit("max_factorisations", max_factorisations, _FACTORISATIONS),
    )
    has_goal = tolerances.finest or (settings and settings.amplitude_tol)
    if not (has_goal or max_modes or max_factorisations):
        raise HDGPGDError(
            "Nothing would end this run. Give tol, or output_tol and some outputs, or a limit such "
            "as max_modes."
        )

    with one_blas_thread():
        shapes = problem._shapes
        separation = np.clip(_DATA_SHARE * tolerances.finest, 1e-12, 1e-7)
        system = SeparatedStokes(problem._stokes, separation)
        with contextlib.closing(Progress(system, progress, start)) as account:
            if settings:
                outcome = greedy(system, settings, tolerances, limits, account)
            else:
                folder = None if checkpoint is None else Path(checkpoint)
                outcome = accelerated(system, tolerances, limits, account, folder)
        modes = model_modes(problem._operator.layout, outcome.modes, outcome.coefficients)
        report = _report(
            "greedy" if settings else "accelerated", system, tolerances, outcome, account
        )
    if has_goal and not report.converged:
        warnings.warn(_shortfall(report), ConvergenceWarning, stacklevel=2)
    data = ModelData(
        box=system.box,
        shapes=shapes,
        modes=modes,
        outputs=dict(zip(system.outputs, outcome.outputs, strict=True)),
        viscosity=problem._operator.viscosity,
        report=report,
        fingerprint=problem._stokes.fingerprint(system.box.arbitrary),
        provenance=system.comm.bcast(_provenance(problem)),
    )
    return Model(data)


def _tolerances(tol: float | None, output_tol: float | None, problem: StokesProblem) -> Tolerances:
    fields = None if tol is None else positive_number("tol", tol)
    outputs = None if output_tol is None else positive_number("output_tol", output_tol)
    return Tolerances(fields, outputs if problem._stokes.outputs else None)


def _limit(name: str, given: int | None, default: int) -> int:
    return default if given is None else whole_number(name, given)


def _report(
    method: str,
    system: ParametricSystem,
    tolerances: Tolerances,
    outcome: Outcome,
    account: Progress,
) -> Report:
    fields, errors = len(system.fields), outcome.errors.tolist()
    are_met = bool((outcome.errors <= tolerances.each(fields, len(system.outputs))).all())
    reason = outcome.reason
    if outcome.finished and not are_met and method == "accelerated":
        reason = "polynomials in the parameters cannot follow the solution closely enough"
    curve_peaks = np.abs(outcome.coefficients(system.box.sample(1000))).max(axis=0)
    peaks = [system.peaks(mode) for mode in outcome.modes]
    return Report(
        method=method,
        converged=are_met and outcome.finished,
        reason=reason,
        tol=tolerances.fields,
        output_tol=tolerances.outputs,
        field_errors=dict(zip(system.fields, errors[:fields], strict=True)),
        output_errors=dict(zip(system.outputs, errors[fields:], strict=True)),
        modes=len(outcome.modes),
        factorisations=account.work.factorisations,
        back_solves=account.work.back_solves,
        seconds=account.seconds(),
        amplitudes={name: (curve_peaks * [p[name] for p in peaks]).tolist() for name in peaks[0]},
        history=account.work.history,
    )


def _shortfall(report: Report) -> str:
    errors = [*report.field_errors.items(), *report.output_errors.items()]
    return (
        f"The run stopped short, because {report.reason}. Its estimated errors are: "
        f"{', '.join(f'{name} {error:.1e}' for name, error in errors)}. Use the model as it is, "
        "or loosen the tolerances, raise the limits, or narrow the parameters' ranges."
    )


def _provenance(problem: StokesProblem) -> dict[str, str]:
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "dolfinx_hdgpgd": __version__,
        "dolfinx": dolfinx.__version__,
        "numpy": np.__version__,
        "ranks": str(problem.mesh.comm.size),
        "global unknowns": str(problem.unknowns),
    }
