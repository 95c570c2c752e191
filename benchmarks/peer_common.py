"""What all sides of the peer benchmark share: the targets, the test points and the clock."""

import contextlib
import itertools
import resource
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
# One measurement: "series", "setting", "wall" and "cpu" seconds, its errors, and any counts.
type Run = dict[str, Any]

DEMOS = Path(__file__).resolve().parent.parent / "demos"
OUTPUT_TARGET, FIELD_TARGET = 1e-4, 1e-3
PARAMETERS = ("mu1", "mu2")


@dataclass(frozen=True)
class Example:
    """A demo, and how it is judged.

    Attributes:
        name: The demo's module.
        outputs: The names of its outputs.
        lower: The lowest corner of the parameter box.
        upper: The highest.
        random_points: How many test points there are besides the corners.
        total_target: The error to reach against the converged solution.
    """

    name: str
    outputs: tuple[str, ...]
    lower: tuple[float, float]
    upper: tuple[float, float]
    random_points: int
    total_target: float

    def test_points(self) -> Array:
        """The corners of the box, and then seeded random points."""
        corners = list(itertools.product(*zip(self.lower, self.upper, strict=True)))
        inside = np.random.default_rng(0).uniform(self.lower, self.upper, (self.random_points, 2))
        return np.vstack([corners, inside])

    def chebyshev_grid(self, counts: tuple[int, int], ends: bool) -> Array:
        """A tensor grid, (*counts, 2), of Lobatto points if it has `ends` and else Gauss points."""
        nodes = np.polynomial.chebyshev.chebpts2 if ends else np.polynomial.chebyshev.chebpts1
        unit = np.stack(np.meshgrid(*map(nodes, counts), indexing="ij"), axis=-1)
        return self.lower + (unit + 1) / 2 * np.subtract(self.upper, self.lower)

    def polynomials(self, points: Array, counts: Sequence[int]) -> Array:
        """The products of Chebyshev polynomials that such a grid determines, at `points`."""
        unit = 2 * (points - self.lower) / np.subtract(self.upper, self.lower) - 1
        return np.polynomial.chebyshev.chebvander2d(*unit.T, np.subtract(counts, 1))


EXAMPLES = {
    "swimmer": Example("swimmer", ("drag_upstream", "drag_downstream"), (-1, -3), (1, 2), 26, 1e-4),
    "channel": Example("channel", ("drag", "pressure_drop"), (-1, 0), (1, 2), 10, 1e-3),
}


class Clock:
    """A running stopwatch of wall time, and of the CPU time of this process and its children."""

    def __init__(self) -> None:
        self._start = _now()

    def read(self) -> dict[str, float]:
        """The "wall" and "cpu" seconds so far."""
        return dict(zip(("wall", "cpu"), (_now() - self._start).tolist(), strict=True))

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out the time of a block."""
        before = _now()
        try:
            yield
        finally:
            self._start += _now() - before


def output_error(values: Array, exact: Array) -> float:
    """The worst error in `values`, (points, outputs), against each output's largest magnitude."""
    return float((np.abs(values - exact) / np.abs(exact).max(axis=0)).max())


def describe(options: dict[str, Any]) -> str:
    """Options as they would be typed."""
    return ", ".join(f"{name}={value}" for name, value in options.items())


def announce(run: Run) -> Run:
    """Print a measurement as it comes in, and pass it on."""
    errors = ", ".join(f"{name} {run[name]:.1e}" for name in run if name.endswith("_error"))
    times = f"{run['wall']:.2f} s ({run['cpu']:.2f} s CPU)"
    print(f"  {run['series']}, {run['setting']}: {times}, {errors}", flush=True)
    return run


def _now() -> Array:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)  # Gmsh runs in one
    cpu = time.process_time() + children.ru_utime + children.ru_stime
    return np.array([time.perf_counter(), cpu])
