"""The offline run: from a problem to its model."""

import contextlib
import datetime
import os
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal

import dolfinx
import numpy as np

from dolfinx_hdgpgd.adaptivity.worst_shapes import worst_errors
from dolfinx_hdgpgd.core.errors import (
    ConvergenceWarning,
    HDGPGDError,
    true_or_false,
    unknown_name,
    warn,
    whole_number,
)
from dolfinx_hdgpgd.core.parallel import on_root, one_blas_thread
from dolfinx_hdgpgd.core.version import __version__
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.report import METHOD_NAMES, Report, field_key, listed_errors
from dolfinx_hdgpgd.offline.advice import small_outputs, unused_parameters
from dolfinx_hdgpgd.offline.compatibility.releases import Releases
from dolfinx_hdgpgd.offline.mesh_errors import with_mesh_errors
from dolfinx_hdgpgd.offline.to_model import model_solution
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint
from dolfinx_hdgpgd.pgd.error_measure import (
    Limits,
    Tolerances,
    checked_tolerances,
    field_floor,
    worst_by_name,
)
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress, Stop
from dolfinx_hdgpgd.pgd.progressive.loop import Greedy, ProgressiveRun
from dolfinx_hdgpgd.pgd.reduced_basis.greedy import weak_greedy
from dolfinx_hdgpgd.problem import OUTPUT_TOL, TOL, StokesProblem, discretisation_of
from dolfinx_hdgpgd.stokes.system import SeparatedStokes

_REDUCED_BASIS_MODES, _PROGRESSIVE_MODES, _FACTORISATIONS = 600, 60, 1000


def solve_pgd(
    problem: StokesProblem,
    *,
    tol: float | None = TOL,
    output_tol: float | None = OUTPUT_TOL,
    pointwise: bool = False,
    method: Literal["reduced_basis", "progressive", "accelerated", "greedy"]
    | Greedy = "accelerated",
    max_modes: int | None = None,
    max_factorisations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh_errors: bool = True,
    progress: bool = True,
) -> Model:
    """The flow and the outputs of `problem` for all values of its parameters. Collective.

    Tolerances are worst cases over the parameter box, against the full-order solution on the same
    mesh. A run ends on a few more such solutions, which measure its true errors as
    `report.verified`, and it goes on if they show a miss. One that stops short of the tolerances
    gives a `ConvergenceWarning`, and the model that it has.

    Args:
        problem: The parametrised problem.
        tol: On the relative L² error of the velocity, and of the pressure against the size of the
            stress. None leaves the fields to be as good as the outputs make them.
        output_tol: On the error of each output against its largest magnitude, or None.
        pointwise: Whether that error is against the output's own value at each shape instead.
            For an output that reaches zero, it is against 1% of the largest at least.
        method: "reduced_basis" is a goal-oriented weak greedy reduced basis. "progressive" is the
            paper's Algorithm 1, whose settings a `Greedy` gives. "accelerated" and "greedy" are
            other names for the two.
        max_modes: The most modes to compute: by default 600, or 60 for Algorithm 1, or as many as
            fit in memory.
        max_factorisations: The most factorisations to spend on them: by default 1,000. Those
            that verify the result come on top.
        checkpoint: A folder in which the reduced basis is saved at each step. If it holds steps of
            this problem, the run goes on from them, on any number of ranks and to any tolerance.
        mesh_errors: Whether to estimate the error of the mesh too, as `report.mesh_errors`. That
            takes a few more factorisations, which are not counted among the run's.
        progress: Whether rank 0 shows the progress.

    Raises:
        HDGPGDError: If nothing would end the run, or the checkpoint is of another problem.

    Examples:
        >>> coarse = hp.solve_pgd(problem, tol=1e-2, output_tol=1e-3, progress=False)
        >>> coarse.report.converged
        True
    """
    start = time.perf_counter()
    if not isinstance(problem, StokesProblem):
        raise HDGPGDError(f"solve_pgd takes a StokesProblem, not {type(problem).__name__}.")
    name = "greedy" if isinstance(method, Greedy) else method
    if name not in (names := [*METHOD_NAMES.values(), *METHOD_NAMES]):
        raise unknown_name("method", name, names)
    is_progressive = METHOD_NAMES.get(name, name) == "progressive"
    settings = method if isinstance(method, Greedy) else Greedy() if is_progressive else None
    if checkpoint is not None and (settings or not isinstance(checkpoint, str | os.PathLike)):
        raise HDGPGDError("checkpoint is the path of a folder, for the reduced basis method alone.")
    true_or_false("mesh_errors", mesh_errors)
    discretisation = discretisation_of(problem)
    stokes = discretisation.stokes
    if settings and (stokes.quantities.flows > 1 or stokes.quantities.bilinear):
        raise HDGPGDError(
            "Algorithm 1 builds one flow and its linear outputs, so it takes no FreeBody and no "
            "Dissipation. Use the default method."
        )
    tolerances = checked_tolerances(tol, output_tol, pointwise, bool(stokes.quantities.names))
    has_goal = tolerances.finest or (settings and settings.amplitude_tol)
    if not (has_goal or max_modes or max_factorisations):
        raise HDGPGDError(
            "Nothing would end this run. Give tol, or output_tol and some outputs, or a limit such "
            "as max_modes."
        )
    most_modes = _limit(
        "max_modes", max_modes, _PROGRESSIVE_MODES if settings else _REDUCED_BASIS_MODES
    )
    most_factorisations = _limit("max_factorisations", max_factorisations, _FACTORISATIONS)

    with one_blas_thread():
        facts = discretisation.model_facts
        system = SeparatedStokes(stokes, tolerances.finest)
        limits = Limits(max_modes or min(most_modes, system.most_modes), most_factorisations)
        notes = on_root(system.comm, unused_parameters, system)
        for note in notes:  # before the time is spent
            warn(note)
        with contextlib.closing(Progress(system.comm, progress, start)) as account:
            if settings:
                outcome = ProgressiveRun(system, settings, tolerances, limits, account).solve()
            else:
                folder = None if checkpoint is None else Path(checkpoint)
                old = Releases(discretisation)
                steps = Checkpoint(folder, system, account, old.owns_step, old.earlier_fingerprint)
                outcome = weak_greedy(system, tolerances, limits, account, steps)
        report = _report(name, system, tolerances, limits, outcome, account)
        if report.converged and tolerances.outputs:
            for note in on_root(system.comm, small_outputs, system, outcome):
                warn(note)
                notes.append(note)
        report, shares = replace(report, notes=[*discretisation.notes, *notes]), None
        if mesh_errors:
            estimator = discretisation.estimator()
            worst = worst_errors(estimator, system, outcome, report.factorisations)
            report = replace(report, notes=[*report.notes, *estimator.true_walls.notes])
            report, shares = with_mesh_errors(report, stokes, worst)
        data = ModelData(
            box=system.box,
            **facts,
            **model_solution(discretisation.flows, stokes.quantities, outcome),
            report=replace(report, seconds=account.seconds()),
            mesh_error_shares=shares,
            fingerprint=system.fingerprint(fingerprint_points(system.box)),
            provenance=system.comm.bcast(_provenance(problem)),
        )
    if has_goal and not report.converged:
        warn(_shortfall(report), ConvergenceWarning)
    return Model(data)


def _limit(name: str, given: int | None, default: int) -> int:
    return default if given is None else whole_number(name, given)


def _report(
    method: str,
    system: SeparatedStokes,
    tolerances: Tolerances,
    limits: Limits,
    outcome: Outcome,
    account: Progress,
) -> Report:
    fields, names, errors = system.norms.fields, system.quantities.names, outcome.errors
    are_met, verified = bool(errors.excess(tolerances.allowed) <= 1), outcome.verified.worst
    reason = outcome.stop.value.format(limits=limits)
    if not are_met and outcome.stop is Stop.TOLERANCES_MET:
        reason = "polynomials in the parameters cannot follow the solution closely enough"
        if 3 * system.separation_error > tolerances.finest:
            reason = "the operator or the data cannot be separated closely enough"
    groups = system.quantities.groups
    keys = [field_key(name, groups) for name in fields]
    curve_peaks = np.abs(outcome.coefficients(system.box.sample(1000))).max(axis=0)
    curve_peaks = curve_peaks.reshape(-1, len(outcome.modes)).max(axis=0)
    peaks = [system.peaks(mode) for mode in outcome.modes]
    return Report(
        method=method,
        converged=are_met and outcome.finished,
        reason=reason,
        tol=tolerances.fields,
        output_tol=tolerances.outputs,
        field_errors=worst_by_name(fields, errors.fields),
        output_errors=worst_by_name(groups, errors.outputs),
        modes=len(outcome.modes),
        factorisations=account.work.factorisations,
        back_solves=account.work.back_solves,
        seconds=account.seconds(),
        amplitudes={name: (curve_peaks * [p[name] for p in peaks]).tolist() for name in peaks[0]},
        history=account.work.history,
        pointwise=tolerances.pointwise,
        output_floors=dict(zip(names, outcome.floors.tolist(), strict=True)),
        strategy=asdict(outcome.strategy) if outcome.strategy else {},
        field_floor=field_floor(system.spacing),
        verified=worst_by_name(keys, verified.fields) | worst_by_name(groups, verified.outputs),
        verified_shapes=[system.box.values(point) for point in outcome.verified_points],
    )


def _shortfall(report: Report) -> str:
    return (
        f"The run stopped short, because {report.reason}. Its estimated errors are: "
        f"{listed_errors(report.field_errors, report.output_errors)}. Use the model as it is, "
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
