"""Is the printed error the true one? Random problems from `tests/generator`, each with its verdict.

Every verdict is appended to a file as it comes, and a later run skips the seeds that it holds.
"""

import argparse
import json
import math
import multiprocessing
import os
import queue
import resource
import signal
import statistics
import sys
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from generator.drawing import draw
from generator.writing import script

STATUSES = {
    "converged": "Converged with no warning",
    "warned": "Warned",
    "undecided": "Left undecided by the fresh meshes",
    "refused": "Refused",
    "silently wrong": "Silently wrong",
    "crashed": "Crashed",
    "out of time": "Out of time",
}
_PATIENCE = 5  # times its limit of CPU time: how long a seed may take by the clock


def cpu_seconds() -> float:
    """Of this process and its ended children."""
    return sum(os.times()[:4])


def ended(status: str, message: str, seed: int) -> dict:
    """The result of a seed whose trial gave no verdict."""
    fault = {"check": "trial", "status": status, "message": message, "script": script(draw(seed))}
    return {"status": status, "faults": [fault]}


def serve(pipe: Connection, limit: float) -> None:
    """Judge each seed that comes through `pipe`. The system ends the process if one overruns."""
    from generator.trials import trial  # loads MPI, which only a worker needs

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    while (seed := pipe.recv()) is not None:
        start, most = cpu_seconds(), resource.getrlimit(resource.RLIMIT_CPU)[1]
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(sum(os.times()[:2]) + limit), most))
        try:
            verdict = trial(seed, mpirun=True)
            result = {"status": verdict.status, **asdict(verdict)}
        except Exception:
            result = ended("crashed", traceback.format_exc(), seed)
        pipe.send(result | {"seconds": round(cpu_seconds() - start, 1)})


def work(seeds: queue.SimpleQueue, limit: float, record: Callable[[int, dict], None]) -> None:
    """Feed one worker with `seeds` up to a None, and replace it whenever it dies or hangs."""
    context, worker = multiprocessing.get_context("spawn"), None
    while (seed := seeds.get()) is not None:
        if worker is None:
            pipe, theirs = context.Pipe()
            worker = context.Process(target=serve, args=(theirs, limit), daemon=True)
            worker.start()
            theirs.close()
        pipe.send(seed)
        try:
            if not pipe.poll(_PATIENCE * limit):
                worker.kill()
            result = pipe.recv()
        except (EOFError, ConnectionError):
            worker.join()
            is_late = worker.exitcode in (-signal.SIGXCPU, -signal.SIGKILL)
            message = f"its process ended with the code {worker.exitcode}"
            result = ended("out of time" if is_late else "crashed", message, seed)
            result, worker = result | {"seconds": limit * is_late}, None
        record(seed, result)
    if worker is not None:
        pipe.send(None)
        worker.join()


def summary(results: list[dict]) -> str:
    """The counts, and how the printed errors compare with the true ones."""
    from tables import Table  # loads MPI

    table, counts = Table("Random problems", "", "Seeds"), Counter(r["status"] for r in results)
    table.add("All", len(results))
    for status, label in STATUSES.items():
        table.add(label, counts[status])
    excused = sum(bool(each.get("excused")) for each in results)
    table.add("Of all, with a low estimate that a warning explains", excused)
    figures = Table("Printed and true errors", "", "Value")
    worst = max((each.get("over_tolerance") or 0 for each in results), default=0)
    figures.add("Worst true error of a converged model, over its tolerance", f"{worst:.3g}")
    for key, whose in ("model_ratios", "model's"), ("mesh_ratios", "mesh's"):
        if ratios := [ratio for each in results for ratio in each.get(key, ())]:
            label = f"overestimate of the {whose} error, of {len(ratios):,}"
            figures.add(f"Median {label}", f"{statistics.median(ratios):.3g}")
            figures.add(f"90th percentile of the {label}", f"{np.percentile(ratios, 90):.3g}")
    figures.add("CPU seconds for a seed", f"{statistics.mean(r['seconds'] for r in results):.1f}")
    return f"{table}\n{figures}"


def main() -> int:
    """Judge the seeds that the file lacks, and sum up. The exit code is 1 unless all pass."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", default=["0:300"], help="such as 7, or 0:300")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--limit", type=float, default=120, help="CPU seconds for one seed")
    parser.add_argument("--out", type=Path, default=Path("out/random_problems.jsonl"))
    parser.add_argument("--show", action="store_true", help="print the scripts, and run nothing")
    options = parser.parse_args()
    ends = [[int(end) for end in each.split(":")] for each in options.seeds]
    seeds = list(dict.fromkeys(n for e in ends for n in (range(*e) if len(e) > 1 else e)))
    if options.show:
        print("\n".join(script(draw(seed)) for seed in seeds))
        return 0
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()
    lines = options.out.read_text().splitlines()
    results, lock = {each["seed"]: each for each in map(json.loads, lines)}, threading.Lock()

    def record(seed: int, result: dict) -> None:
        with lock, options.out.open("a") as file:
            results[seed] = {"seed": seed, "features": draw(seed).features, **result}
            file.write(json.dumps(results[seed]) + "\n")
            print(f"{seed}: {result['status']}, in {result['seconds']} s", flush=True)
            for message in result.get("undecided", ()):
                print(f"    undecided: {message}", flush=True)
            for number, fault in enumerate(result["faults"]):
                path = options.out.with_suffix("") / f"seed_{seed}_{number}.py"
                path.parent.mkdir(exist_ok=True)
                path.write_text(fault["script"])
                print(f"    {fault['check']}: {fault['message']} ({path})", flush=True)

    waiting = queue.SimpleQueue()
    for seed in [seed for seed in seeds if seed not in results] + [None] * options.jobs:
        waiting.put(seed)
    with ThreadPoolExecutor(options.jobs) as pool:
        for job in [pool.submit(work, waiting, options.limit, record) for _ in range(options.jobs)]:
            job.result()
    print(summary([results[seed] for seed in seeds]))
    return int(any(results[seed]["status"] not in ("converged", "warned") for seed in seeds))


if __name__ == "__main__":
    sys.exit(main())
