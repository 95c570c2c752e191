"""Forming and condensing the system for a new shape, against its numeric factorisation."""

import time
from collections.abc import Callable

import numpy as np
from examples import channel, swimmer

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.problem import discretisation_of


def seconds(task: Callable[..., object], *arguments: object) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    task(*arguments)
    return time.perf_counter() - start


def row(name: str, problem: hp.StokesProblem, shapes: int, target: float) -> str:
    """Median times over random shapes. The first also pays for the symbolic factorisation."""
    stokes, times = discretisation_of(problem).stokes, []
    solver, layout = stokes.solver, stokes.layout
    terms = stokes.operator.assembled(stokes.operator.terms(1e-8))
    load = np.ones((1, layout.size))
    for coefficients in terms.coefficients(layout.box.sample(shapes + 1)[-shapes - 1 :]):
        condense = seconds(solver.condense, terms, coefficients)
        times.append([condense, seconds(solver.system.factorise), seconds(solver.solve, load)])
    condense, factorise, solve = np.median(times[1:], axis=0)
    return (
        f"| {name} | {problem.mesh.num_cells:,} | {problem.unknowns:,} | {condense:.3f} s | "
        f"{factorise:.3f} s | {solve:.3f} s | {condense / factorise:.2f} | {target} |"
    )


if __name__ == "__main__":
    print("| Problem | Cells | Unknowns | Form and condense | Factorise | Solve | Ratio | Target |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    print(row("Swimmer, k = 4", swimmer.build_problem(), 21, 1.5), flush=True)
    print(row("Channel, k = 3", channel.build_problem(size_factor=1.45), 5, 0.5))
