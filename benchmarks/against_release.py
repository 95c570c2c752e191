"""This checkout against one of another commit: the demos, and one solve on a bulky 3D mesh.

The two take turns, each run in a process of its own, and the medians of their CPU times are shown.
A first, uncounted run of each fills any cache of compiled forms.
"""

import argparse
import importlib
import inspect
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
CASES = ("couette", "sphere", "swimmer", "channel", "ball")
BALL_SIZE = 0.4


def measure(tree: Path, case: str, is_coarse: bool) -> dict[str, float]:
    """The CPU seconds of each stage of `case`, with the package of `tree`."""
    sys.path[:0] = [str(tree), str(tree / "demos")]
    import dolfinx_hdgpgd as hp

    options = {"progress": False}
    if "mesh_errors" in inspect.signature(hp.solve_pgd).parameters:
        options["mesh_errors"] = False
    start = time.process_time()
    if case == "ball":
        import ball

        problem = ball.fixed_ball(ball.read_ball(0.9 if is_coarse else BALL_SIZE))
    else:
        coarse = {"size_factor": 2} if is_coarse else {}
        problem = importlib.import_module(case).build_problem(**coarse)
    built = time.process_time()
    seconds = {"set-up": built - start}
    if problem.parameters:
        hp.solve_pgd(problem, **options)
        seconds["`solve_pgd`"] = time.process_time() - built
    start = time.process_time()
    problem.solve(**{each.name: each.lower for each in problem.parameters})
    return seconds | {"one solve": time.process_time() - start}


def in_own_process(tree: Path, case: str, *flags: str) -> dict[str, float]:
    """What `measure` finds there."""
    command = [sys.executable, __file__, str(tree), "--one", case, *flags]
    output = subprocess.check_output(command, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return json.loads(output.splitlines()[-1])


def compare(other: Path, case: str, repeats: int) -> None:
    """Print a row for each stage of `case`."""
    trees = other, HERE
    for tree in trees:
        in_own_process(tree, case, "--coarse")
    runs = [[in_own_process(tree, case) for tree in trees] for _ in range(repeats)]
    for stage in runs[0][0]:
        theirs, ours = (statistics.median(run[side][stage] for run in runs) for side in (0, 1))
        row = case, stage, f"{theirs:.3g} s", f"{ours:.3g} s", f"{ours / theirs:.2f}"
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the other checkout, as from `git worktree add`")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--one", choices=CASES, help="time just this case, with PATH's package")
    parser.add_argument("--coarse", action="store_true", help="with --one: on a coarse mesh")
    arguments = parser.parse_args()
    path = arguments.path.resolve()
    if not (path / "dolfinx_hdgpgd").is_dir():
        parser.error(f"{path} has no folder dolfinx_hdgpgd")
    if arguments.one:
        print(json.dumps(measure(path, arguments.one, arguments.coarse)))
        sys.exit()
    print("| Example | Stage | Other | This | Ratio |\n|---|---|--:|--:|--:|")
    for name in arguments.cases:
        compare(path, name, arguments.repeats)
