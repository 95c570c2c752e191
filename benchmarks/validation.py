"""The paper's studies, rerun: tables on the screen and in Markdown, and figures."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import algorithm_1
import matplotlib.pyplot as plt
import numpy as np
from examples import EXAMPLES, cell_count, common, couette, sphere
from tables import Table, publish

import dolfinx_hdgpgd as hp

DEGREES = (1, 2, 3, 4)
SIZE_FACTORS = (2, 1, 0.5, 0.25)
VARIABLES = ("mixed", "velocity", "pressure", "trace")
QUIET = {"progress": False, "mesh_errors": False}


def errors(example: ModuleType, problem: hp.StokesProblem, model: hp.Model | None) -> list[float]:
    """The errors in L²(Ω×I) of a model, or of the full-order solution."""
    exact = example.exact_velocity, example.exact_pressure, example.exact_gradient
    found = problem.errors(*exact, model=model, points=5)
    return [found[name] for name in VARIABLES]


def mesh_convergence(out: Path) -> Iterator[Table]:
    """Models on four meshes for each degree, accurate enough to leave only the mesh's error."""
    figure, grid = plt.subplots(2, 4, figsize=(13, 6), layout="constrained", sharex=True)
    drag_figure, drag_axes = plt.subplots(
        1, 3, figsize=(11, 3.4), layout="constrained", sharey=True
    )
    table = Table(
        "Mesh convergence: error on the finest mesh (last rate)", "Example", "k", *VARIABLES
    )
    drags, radii = (
        Table("The sphere's drag error", "k", "Unknowns", "R = 1", "R = 2", "R = 3"),
        (1, 2, 3),
    )
    for example, row in zip((couette, sphere), grid, strict=True):
        for degree in DEGREES:
            found, unknowns, misses = [], [], []
            for size_factor in SIZE_FACTORS:
                problem = example.build_problem(degree, size_factor)
                tol = max(1e-2 * (size_factor / 10) ** (degree + 1), 1e-9)
                model = hp.solve_pgd(problem, tol=tol, output_tol=1e-9, **QUIET)
                found.append(errors(example, problem, model))
                if example is sphere:
                    unknowns.append(problem.unknowns)
                    drag = model.output("drag", radius=radii)
                    misses.append(np.abs(drag / sphere.exact_drag(np.array(radii)) - 1))
                    drags.add(degree, problem.unknowns, *misses[-1])
            rates = np.log2(np.divide(found[-2], found[-1]))
            cells = [
                f"{error:.1e} ({rate:.2f})" for error, rate in zip(found[-1], rates, strict=True)
            ]
            table.add(example.__name__, degree, *cells)
            for axes, name, curve in zip(row, VARIABLES, np.transpose(found), strict=True):
                axes.loglog(SIZE_FACTORS, curve, "o-", label=f"k = {degree}")
                axes.set(title=f"{example.__name__}: {name}", xlabel="size factor")
                axes.set_xticks(SIZE_FACTORS, map(str, SIZE_FACTORS))
                axes.set_xticks([], minor=True)
            for axes, radius, curve in zip(drag_axes, radii, np.transpose(misses), strict=False):
                axes.loglog(unknowns, curve, "o-", label=f"k = {degree}")
                axes.set(title=f"drag error at R = {radius}", xlabel="global unknowns")
    problem = sphere.build_problem(1, 0.19)  # the size of the paper's finest mesh
    drag = hp.solve_pgd(problem, **QUIET).output("drag", radius=radii)
    drags.add(1, problem.unknowns, *np.abs(drag / sphere.exact_drag(np.array(radii)) - 1))
    for axes, name in ((grid[0, 0], "mesh-convergence"), (drag_axes[0], "drag-error")):
        axes.legend()
        common.save(axes, out / f"{name}.png")
    plt.close(figure), plt.close(drag_figure)
    yield from (table, drags)


def error_against_modes(out: Path) -> Iterator[Table]:
    """Couette flow at k = 2 by Algorithm 1: how many modes reach the full-order error?"""
    _, row = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    table = Table("Modes to come within 10% of the full-order error", "Cells", *VARIABLES)
    for size_factor in SIZE_FACTORS[:3]:
        problem = couette.build_problem(2, size_factor)
        greedy = hp.Greedy(norm="l2", amplitude_tol=1e-6)
        model = hp.solve_pgd(problem, method=greedy, tol=None, output_tol=None, **QUIET)
        counts = range(1, min(model.report.modes, 8) + 1)
        curves = np.transpose([errors(couette, problem, model.truncate(n)) for n in counts])
        floors = errors(couette, problem, None)
        reached = [
            next((n for n, error in zip(counts, curve, strict=True) if error < 1.1 * floor), "more")
            for curve, floor in zip(curves, floors, strict=True)
        ]
        table.add(cell_count(problem), *reached)
        for axes, name, curve, floor in zip(row, VARIABLES, curves, floors, strict=True):
            (line,) = axes.semilogy(counts, curve, "o-", label=f"{cell_count(problem)} cells")
            axes.axhline(floor, color=line.get_color(), linestyle="--")
            axes.set(title=name, xlabel="modes")
    row[0].legend()
    common.save(row[0], out / "error-against-modes.png")
    yield table


def reference_values() -> Iterator[Table]:
    """Full-order solves and default models, against an independent code."""
    table = Table(
        "Worst error against the reference values", "Example", "Output", "Full order", "Model"
    )
    for name in ("swimmer", "channel"):
        problem, truth = EXAMPLES[name].build_problem(), common.reference_values(name)
        model = hp.solve_pgd(problem, **QUIET)
        flows = [(problem.solve(**at), problem.evaluate(model, **at), exact) for at, exact in truth]
        for output in model.outputs:
            misses = [
                [abs(f.output(output) / exact[output] - 1) for f in pair] for *pair, exact in flows
            ]
            table.add(name, output, *np.max(misses, axis=0))
    yield table


if __name__ == "__main__":
    studies = {
        "meshes": lambda: mesh_convergence(options.out),
        "modes": lambda: error_against_modes(options.out),
        "reference": reference_values,
        "greedy": lambda: algorithm_1.studies(options.examples, options.out, options.reuse),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument(
        "--examples", nargs="+", choices=EXAMPLES, default=list(EXAMPLES), help="for greedy"
    )
    parser.add_argument("--reuse", action="store_true", help="redraw the greedy runs kept in OUT")
    parser.add_argument("--out", type=Path, default=Path("out/validation"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for study in options.studies:
        publish(studies[study](), options.out / f"{study}.md")
