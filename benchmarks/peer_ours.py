"""Our side against the full-order solution, and peer (a), the paper's Algorithm 1."""

import warnings
from pathlib import Path
from typing import Any

from peer_common import FIELD_TARGET, OUTPUT_TARGET, Clock, Example, Run, announce, describe
from peer_truth import Truth, build_problem

import dolfinx_hdgpgd as hp

_FEW = (4, 5, 6, 7)  # factorisations
_GREEDY_MODES = 60

# Names load on first use, and no side's time counts its imports.
_LOADED = hp.read_mesh, hp.Mapping, hp.solve_pgd


def solve(problem: hp.StokesProblem, **options: Any) -> hp.Model:
    """`solve_pgd` in silence, and with no tolerance or estimate that is not asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.ConvergenceWarning)
        options = {"tol": None, "output_tol": None} | options
        return hp.solve_pgd(problem, progress=False, mesh_errors=False, **options)


def counts(model: hp.Model) -> dict[str, int]:
    """What a model took."""
    names = "factorisations", "back_solves", "modes"
    return {name: getattr(model.report, name) for name in names}


def measure(example: Example, folder: Path) -> list[Run]:
    """Whole runs of `solve_pgd`, asked for each target, and for the accuracy of Algorithm 1."""
    truth = Truth(example, folder)
    _warm_up(example)
    goals = [
        ("ours-outputs", {"output_tol": OUTPUT_TARGET}),
        ("ours-fields", {"tol": FIELD_TARGET}),
    ]
    if example.name == "swimmer":
        goals += [("ours-coarse", {"output_tol": 1e-3, "max_factorisations": n}) for n in _FEW]
    return [announce(_timed(example, truth, series, options)) for series, options in goals]


def measure_greedy(example: Example, folder: Path) -> list[Run]:
    """Algorithm 1, without the time of the error measurement with which it ends."""
    truth = Truth(example, folder)
    _warm_up(example)
    problem, clock = build_problem(example), Clock()
    model = solve(problem, method="greedy", max_modes=_GREEDY_MODES)
    whole = clock.read()
    share = model.report.history["seconds"][-1] / whole["wall"]
    run = {"series": "greedy", "setting": f"max_modes={_GREEDY_MODES}"}
    run |= {name: share * seconds for name, seconds in whole.items()}
    return [announce(run | truth.model_errors(model) | counts(model))]


def _timed(example: Example, truth: Truth, series: str, options: dict[str, Any]) -> Run:
    problem, clock = build_problem(example), Clock()  # fresh, so no ordering is inherited
    model = solve(problem, **options)
    run = {"series": series, "setting": describe(options), **clock.read()}
    return run | truth.model_errors(model) | counts(model)


def _warm_up(example: Example) -> None:
    """Compile and import all that a run needs."""
    solve(build_problem(example, size_factor=3), output_tol=0.1, max_factorisations=1)
