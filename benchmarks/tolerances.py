"""Does a converged run keep its word? True errors at 50 unseen points, over five tolerances."""

import argparse
import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
from examples import EXAMPLES
from tables import Table, publish

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.problem import discretisation_of

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def cell(problem: hp.StokesProblem, tol: float | None, output_tol: float | None) -> str:
    """The worst true error over the request, and the factorisations that it took."""
    model = hp.solve_pgd(problem, tol=tol, output_tol=output_tol, mesh_errors=False, progress=False)
    check = problem.check(model, 50, seed=2026)
    worst = max((check.field_errors if tol else check.output_errors).values())
    verdict = "" if model.report.converged else ", not converged"
    return f"{worst / (tol or output_tol):.2f} ({model.report.factorisations}{verdict})"


def remember_solutions(problem: hp.StokesProblem) -> None:
    """Every check asks for the same 50 full-order solutions."""
    stokes = discretisation_of(problem).stokes
    solve = stokes.solve
    remembered = functools.cache(lambda *point: replace(solve(np.array(point)), operator=None))
    stokes.solve = lambda point: replace(  # an operator is large, and quickly made again
        remembered(*point), operator=stokes.operator.at(point)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    parser.add_argument("--out", type=Path, default=Path("out/tolerances.md"))
    options = parser.parse_args()
    title = "True error over the request (factorisations)"
    table = Table(title, "Example", "Request", *(f"{each:.0e}" for each in TOLERANCES))
    for name in options.examples:
        problem = EXAMPLES[name].build_problem()
        remember_solutions(problem)
        table.add(name, "`tol`", *(cell(problem, each, None) for each in TOLERANCES))
        table.add(name, "`output_tol`", *(cell(problem, None, each) for each in TOLERANCES))
    publish([table], options.out)
