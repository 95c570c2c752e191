"""What the full-order solves that end a run add to `solve_pgd`, in CPU time within one run."""

import argparse
import functools
import time
from pathlib import Path

from examples import EXAMPLES
from tables import Table, publish

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.pgd import verification
from dolfinx_hdgpgd.pgd.reduced_basis import greedy

spent: list[float] = []


def timed(owner: type, name: str) -> None:
    """Note the time of each call of a method in `spent`."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def wrapper(*arguments: object) -> object:
        start = time.process_time()
        result = method(*arguments)
        spent.append(time.process_time() - start)
        return result

    setattr(owner, name, wrapper)


def measure(problem: hp.StokesProblem) -> tuple[float, float, int, int]:
    """The time of a default run, that of its verification, and its solves of each kind."""
    spent.clear()
    start = time.process_time()
    report = hp.solve_pgd(problem, progress=False).report
    whole = time.process_time() - start
    return whole, sum(spent), report.factorisations, len(report.verified_shapes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=["swimmer", "channel"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/verification.md"))
    options = parser.parse_args()
    timed(greedy._Run, "_verify")  # noqa: SLF001
    timed(verification.Verification, "measured")
    columns = "Example", "Factorisations", "Verifying solves", "`solve_pgd`", "Of that", "Added"
    table = Table("The cost of the verification", *columns)
    for name in options.examples:
        problem = EXAMPLES[name].build_problem()
        runs = [measure(problem) for _ in range(options.repeats)]
        whole, part, *counts = sorted(runs, key=lambda run: run[1] / run[0])[len(runs) // 2]
        added = part / (whole - part)
        table.add(name, *counts, f"{whole:.3g} s", f"{part:.2g} s", f"{added:.0%}")
    publish([table], options.out)
