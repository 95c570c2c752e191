"""Our offline time against that of three peers, side by side on one core.

(a) is the paper's Algorithm 1, (b) pyMOR's reduced-basis greedy, and (c) NGSolve with Chebyshev
interpolation. Writes peers.md, peers.json and peers.png. Needs `pip install -e .[bench]`.
"""

import argparse
import importlib
import itertools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from peer_common import EXAMPLES, Run
from peer_report import write_report

# The module and the function that measure each method, and any more arguments.
METHODS = {
    "ours": ("peer_ours", "measure"),
    "greedy": ("peer_ours", "measure_greedy"),
    "pymor": ("peer_pymor", "measure", False),
    "pymor-dual": ("peer_pymor", "measure", True),
    "ngsolve": ("peer_total", "measure_ngsolve"),
    "ours-total": ("peer_total", "measure_ours"),
    "ngsolve-script": ("peer_script", "measure_ngsolve"),
    "ours-script": ("peer_script", "measure_ours"),
}


def command_line() -> argparse.Namespace:
    """The user's choices."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("examples", nargs="*", help=f"any of {', '.join(EXAMPLES)}; by default all")
    add("--out", type=Path, default=Path("out/peers"), help="folder of results")
    add(
        "--only",
        metavar="METHODS",
        help=f"measure only these of {','.join(METHODS)}, or 'none', and take the rest from --out",
    )
    add("--repeats", type=int, default=3, help="runs of each method, of which the median counts")
    add("--clock", choices=["wall", "cpu"], default="wall", help="cpu suits a busy machine")
    options = parser.parse_args()
    options.examples = options.examples or list(EXAMPLES)
    options.methods = options.only.split(",") if options.only else list(METHODS)
    for given, known in (options.examples, EXAMPLES), (options.methods, [*METHODS, "none"]):
        if unknown := [name for name in given if name not in known]:
            parser.error(f"unknown {', '.join(unknown)}: choose from {', '.join(known)}")
    return options


def measure(method: str, example: str, folder: Path, clock: str) -> list[Run]:
    """Run one method, on one core."""
    if hasattr(os, "sched_setaffinity") and clock == "wall":  # a busy machine must move it freely
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    module, function, *more = METHODS[method]
    return getattr(importlib.import_module(module), function)(EXAMPLES[example], folder, *more)


def main() -> None:
    """Measure what was asked for, and report on all that the folder holds."""
    options = command_line()
    cache = options.out / "cache"
    cache.mkdir(parents=True, exist_ok=True)
    for library in "OMP", "OPENBLAS", "MKL", "NGS":
        os.environ[f"{library}_NUM_THREADS"] = "1"
    for example in options.examples:
        for stale in [] if options.only else list(cache.glob(f"{example}-*.json")):
            stale.unlink()
        runs: dict[str, list[Run]] = {}
        # The methods take turns, so that a slow spell of the machine falls on all of them.
        for repeat, method in itertools.product(range(options.repeats), options.methods):
            if method == "none" or (method == "greedy" and (repeat or example == "channel")):
                continue  # Algorithm 1 takes minutes on the swimmer, and half an hour in 3D
            print(f"{example}: {method}", flush=True)
            # A process of its own, so that no method inherits another's libraries or memory.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                found = process.submit(measure, method, example, cache, options.clock).result()
            runs.setdefault(method, []).extend(found)
            (cache / f"{example}-{method}.json").write_text(json.dumps(runs[method]))

    results = {}
    for example in EXAMPLES:
        files = [cache / f"{example}-{method}.json" for method in METHODS]
        if runs := [run for f in files if f.exists() for run in json.loads(f.read_text())]:
            results[example] = runs
    if not results:
        raise SystemExit(f"{options.out} holds no measurements yet.")
    print(write_report(results, options.clock, options.out))


if __name__ == "__main__":
    main()
