"""What a query of the swimmer's model costs, against a full solve and a bare matrix product.

Each time is the best of several, and the targets are ratios within this one run.
"""

import argparse
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
from examples import swimmer

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model.distribution import fields_in_cells
from dolfinx_hdgpgd.model.parts import VARIABLES

AT = {"mu1": 0.3, "mu2": -0.7}
OUTPUT = "drag_upstream"


def best(task: Callable[[], object], number: int = 1, repeat: int = 7) -> float:
    """The seconds that one call takes, once caches are warm."""
    task()
    return min(timeit.repeat(task, number=number, repeat=repeat)) / number


def measure(problem: hp.StokesProblem, model: hp.Model) -> bool:
    """Print the times and the ratios. Returns whether every target is met."""
    rng = np.random.default_rng(0)
    million = {p.name: rng.uniform(p.lower, p.upper, 10**6) for p in model.parameters}
    points = rng.uniform((-6, 0), (6, 2), (10**4, 2))
    point, cells = model.data.box.point(AT), np.arange(model.data.shapes.cell_count)
    size = sum(model.data.modes.mode(name, 0).size for name in VARIABLES)
    matrix, vector = rng.random((model.report.modes, size)), rng.random(model.report.modes)
    times = {
        "full solve": best(lambda: problem.solve(**AT).output(OUTPUT), repeat=3),
        "one output": best(lambda: model.output(OUTPUT, **AT), 2000),
        "its gradient": best(lambda: model.gradient(OUTPUT, **AT), 2000),
        "a million outputs": best(lambda: model.output(OUTPUT, **million), repeat=3),
        "all fields": best(lambda: fields_in_cells(model.data, point, cells), 10),
        "bare product": best(lambda: vector @ matrix, 10),
        "fields as DOLFINx Functions": best(lambda: problem.evaluate(model, **AT).velocity),
        "probe at 10,000 points": best(lambda: model.probe(points, **AT)),
    }
    print(f"{len(cells):,} cells; the fields are {len(vector)} modes of {size:,} numbers\n")
    for name, seconds in times.items():
        print(f"{name:<30}{1e3 * seconds:10.4g} ms")
    print()
    targets = [
        ("full solve", "one output", 1000, np.inf),
        ("a million outputs", "full solve", 0, 5),
        ("all fields", "bare product", 0, 2),
    ]
    met = []
    for over, under, least, most in targets:
        ratio = times[over] / times[under]
        met.append(least <= ratio <= most)
        target = f"at least {least}" if least else f"at most {most}"
        verdict = "met" if met[-1] else "MISSED"
        print(f"{over + ' / ' + under:<32}{ratio:10.2f}  {target}: {verdict}")
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, help="the swimmer demo's model.h5, to save a run")
    path, problem = parser.parse_args().model, swimmer.build_problem()
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            path = Path(folder, "model.h5")
            hp.solve_pgd(problem).save(path)
        sys.exit(not measure(problem, hp.load(path)))
