"""The paper's runs of Algorithm 1, followed mode by mode, and the studies that they give."""

import itertools
import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from examples import EXAMPLES, common
from tables import Table

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.core.parallel import one_blas_thread
from dolfinx_hdgpgd.pgd.error_measure import Limits, Tolerances
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.progressive.loop import ProgressiveRun
from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.system import SeparatedStokes

# The paper's relative amplitude and its number of modes, and our grid of full-order solves.
PAPER = {"couette": (1e-6, 9), "sphere": (1e-5, 8), "swimmer": (1e-3, 24), "channel": (1e-3, 12)}
GRIDS = {"couette": (11,), "sphere": (11,), "swimmer": (5, 11), "channel": (3, 5)}
FORMS = {"as found": False, "updated": True}


def record(name: str, **mesh: float) -> dict:
    """One run to the paper's amplitude, with its outputs on a grid, as found and updated.

    The channel's are kept after every mode, and the others' after the last.
    """
    problem = EXAMPLES[name].build_problem(**mesh)
    system = SeparatedStokes(discretisation_of(problem).stokes, 0.0)
    lines = map(np.linspace, system.box.lower, system.box.upper, GRIDS[name])
    points = np.array(list(itertools.product(*lines)))
    progress = Progress(system.comm, False, time.perf_counter())
    settings = hp.Greedy(norm="l2", amplitude_tol=PAPER[name][0])
    run = ProgressiveRun(system, settings, Tolerances(None, None), Limits(60, 1000), progress)
    steps: dict[str, list] = {form: [] for form in FORMS}
    goes_on, factorisations = True, 0
    while goes_on:
        before = progress.work.factorisations
        goes_on = run.add_mode()
        factorisations += progress.work.factorisations - before
        for form, update in FORMS.items() if name == "channel" or not goes_on else ():
            outcome = run.outcome(update)
            outputs = np.hstack([each(points) for each in outcome.outputs]).tolist()
            velocity = outcome.errors.fields[0]
            step = {"modes": len(outcome.modes), "velocity": velocity, "outputs": outputs}
            steps[form].append(step)
    exact = [list(problem.solve(**system.box.values(at)).outputs.values()) for at in points]
    return steps | {
        "amplitudes": [each / run.amplitudes[0] for each in run.amplitudes],
        "factorisations": factorisations,
        "points": points.tolist(),
        "exact": exact,
    }


def studies(names: Iterable[str], out: Path, reuse: bool) -> Iterator[Table]:
    """Tables and figures of each example at full size. With `reuse`, of the runs kept in `out`."""
    runs = {}
    for name in names:
        path = out / f"algorithm-1-{name}.json"
        if MPI.COMM_WORLD.bcast(reuse and path.exists()):
            runs[name] = json.loads(path.read_text())
            continue
        with one_blas_thread():
            runs[name] = record(name)
        if MPI.COMM_WORLD.rank == 0:
            path.write_text(json.dumps(runs[name]))
    yield from summary(runs, out)
    if "swimmer" in runs:
        swimmer_drag_curves(runs["swimmer"], out)
    if "channel" in runs:
        yield channel_drag_errors(runs["channel"], out)


def summary(runs: dict[str, dict], out: Path) -> Iterator[Table]:
    """The modes that reach the paper's amplitude, and the errors that they leave."""
    columns = "Amplitude", "The paper's modes", "Modes added", "Kept", "Factorisations"
    modes = Table("Algorithm 1, stopped by the L² amplitude", "Example", *columns)
    columns = "Velocity", "Outputs", "Outputs, pointwise"
    errors = Table("Its worst errors", "Example", "Coefficients", *columns)
    axes = plt.figure(figsize=(6, 3.6), layout="constrained").subplots()
    for name, run in runs.items():
        amplitudes, exact = run["amplitudes"], np.array(run["exact"])
        counts = len(amplitudes), run["as found"][-1]["modes"], run["factorisations"]
        modes.add(name, amplitudes[-1], PAPER[name][1], *counts)
        for form in FORMS:
            misses = np.abs(run[form][-1]["outputs"] - exact)
            worst = (misses / np.abs(exact).max(axis=0)).max(), (misses / np.abs(exact)).max()
            errors.add(name, form, run[form][-1]["velocity"], *worst)
        (line,) = axes.semilogy(range(1, len(amplitudes) + 1), amplitudes, ".-", label=name)
        axes.plot(*PAPER[name][::-1], "*", color=line.get_color(), markersize=12)
    axes.set(xlabel="mode", ylabel="relative amplitude of û", title="Stars: the paper")
    axes.legend()
    common.save(axes, out / "amplitudes.png")
    yield from (modes, errors)


def swimmer_drag_curves(run: dict, out: Path) -> None:
    """The drag of each sphere against μ₂, at three values of μ₁, beside full-order solves."""
    _, row = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    (mu1, mu2), exact = np.transpose(run["points"]), np.array(run["exact"])
    for output, (axes, sphere) in enumerate(zip(row, ("upstream", "downstream"), strict=True)):
        for number, value in enumerate((-1, 0, 1)):
            here, colour = mu1 == value, f"C{number}"
            axes.plot(mu2[here], exact[here, output], "o", color=colour, label=f"μ₁ = {value}")
            for form, style in zip(FORMS, ("--", "-"), strict=True):
                drag = np.array(run[form][-1]["outputs"])[here, output]
                axes.plot(mu2[here], drag, style, color=colour)
        axes.set(xlabel="μ₂", title=f"Drag of the {sphere} sphere")
    row[0].figure.suptitle("Dots: full order. Dashed: Algorithm 1. Solid: updated.", size="medium")
    row[0].figure.legend(*row[0].get_legend_handles_labels(), loc="outside center right")
    common.save(row[0], out / "swimmer-drag.png")


def channel_drag_errors(run: dict, out: Path) -> Table:
    """The drag's error against an independent code after each mode, at the paper's three shapes."""
    _, row = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", sharey=True)
    table = Table("The channel's drag error after the last mode", "Shape", *FORMS, "Full order")
    for axes, (at, truth) in zip(row, common.reference_values("channel"), strict=True):
        point, last = run["points"].index(list(at.values())), []
        for form in FORMS:
            errors = [abs(step["outputs"][point][0] / truth["drag"] - 1) for step in run[form]]
            axes.semilogy(range(1, len(errors) + 1), errors, "o-", label=form)
            last.append(errors[-1])
        floor = abs(run["exact"][point][0] / truth["drag"] - 1)
        axes.axhline(floor, color="black", linestyle="--", label="full order")
        shape = "μ₁ = {mu1}, μ₂ = {mu2}".format(**at)
        axes.set(xlabel="modes", title=shape)
        table.add(shape, *last, floor)
    row[0].set_ylabel("relative error of the drag")
    row[0].legend()
    common.save(row[0], out / "channel-drag-error.png")
    return table
