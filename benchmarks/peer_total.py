"""Peer (c): NGSolve with Chebyshev interpolation, against us, in total error.

Each side chooses its mesh and degree, and pays for meshing and setting up. The table takes
the quickest of a side's settings that meets the target. The others fill the plot.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from peer_common import Array, Clock, Example, Run, announce, describe, output_error
from peer_reference import reference

type Options = dict[str, Any]

# Found by sweeps of the order (4 to 8 in 2D, 4 and 5 in 3D), the cell sizes and the grading, timed
# on the reference points. The smallest grids came from interpolating an accurate model of the
# outputs, where logarithms and reciprocals saved next to nothing.
# Each is: how shapes are made, their `Discretisation`, the grid, and whether it has the box's ends.
NGSOLVE: dict[str, list[tuple[str, Options, tuple[int, int], bool]]] = {
    "swimmer": [
        ("remeshing", {"order": 4, "near": 0.55, "far": 1.5, "grading": 0.4}, (9, 10), False),
        (
            "deforming",
            {"order": 4, "near": 0.4, "far": 1, "grading": 0.5, "shell": 0.14},
            (9, 10),
            False,
        ),
        (
            "deforming",
            {"order": 4, "near": 0.4, "far": 1, "grading": 0.5, "shell": 0.1},
            (9, 10),
            False,
        ),
    ],
    "channel": [
        ("remeshing", {"order": 5, "near": 0.7, "far": 1.6, "grading": 0.6}, (4, 11), True),
        (
            "remeshing",
            {"order": 4, "near": 0.45, "far": 1.3, "grading": 0.6, "ends": 0.4},
            (4, 11),
            True,
        ),
        (
            "deforming",
            {"order": 5, "near": 0.7, "far": 1.2, "grading": 0.6, "ends": 0.5, "shell": 0.25},
            (4, 11),
            True,
        ),
    ],
}
_SPHERE = {"h_sphere": 0.1}
# Found by a sweep of the degree, `size_factor` and `tau` with full-order solves at the reference
# points, and then of `output_tol`. Each is: the arguments of `build_problem`, and of `solve_pgd`.
OURS: dict[str, list[tuple[Options, Options]]] = {
    "swimmer": [
        ({"degree": 3, "size_factor": 8, "tau": 6}, {"output_tol": 1e-4}),
        ({"degree": 4, "size_factor": 4}, {"output_tol": 1e-5}),
    ],
    "channel": [
        ({"degree": 2, "size_factor": 2, "tau": 2, "constants": _SPHERE}, {"output_tol": 5e-4}),
        ({"degree": 2, "size_factor": 1.5, "tau": 2, "constants": _SPHERE}, {"output_tol": 5e-4}),
    ],
}


def measure_ngsolve(example: Example, folder: Path) -> list[Run]:
    """Solve each shape of a Chebyshev grid, and interpolate the outputs."""
    import peer_ngsolve  # each side loads only its own libraries

    (points, exact), runs = reference(example, folder), []
    peer_ngsolve.remeshing(example.name, peer_ngsolve.Discretisation(2, 1, 2, 0.9))(points[0])
    for kind, choices, counts, ends in NGSOLVE[example.name]:
        clock = Clock()
        solve = getattr(peer_ngsolve, kind)(example.name, peer_ngsolve.Discretisation(**choices))
        interpolant = _interpolant(example, solve, counts, ends)
        grid = f"{counts[0]} × {counts[1]} {'Lobatto' if ends else 'Gauss'} points"
        run = {"series": kind, "setting": f"{describe(choices)}, {grid}", **clock.read()}
        run |= {"total_error": output_error(interpolant(points), exact)}
        runs.append(announce(run | {"factorisations": counts[0] * counts[1]}))
    return runs


def measure_ours(example: Example, folder: Path) -> list[Run]:
    """Mesh, set up the problem, and run `solve_pgd` for the outputs.

    The first setting is also timed as a first run, in which nothing is compiled or loaded yet.
    """
    (points, exact), runs = reference(example, folder), []
    with tempfile.TemporaryDirectory() as empty:
        os.environ["XDG_CACHE_HOME"] = empty  # where DOLFINx keeps compiled forms
        from peer_ours import counts, solve
        from peer_truth import build_problem, model_outputs

        for number, (mesh, solver) in enumerate(OURS[example.name]):
            for series in "ours-first", "ours-total":
                clock = Clock()
                model = solve(build_problem(example, **mesh), **solver)
                run = {"series": series, "setting": describe(mesh | solver), **clock.read()}
                run |= {"total_error": output_error(model_outputs(model, example, points), exact)}
                if series == "ours-total" or not number:
                    runs.append(announce(run | counts(model)))
    return runs


def _interpolant(
    example: Example, solve: Callable[[Array], list[float]], counts: tuple[int, int], ends: bool
) -> Callable[[Array], Array]:
    grid = example.chebyshev_grid(counts, ends).reshape(-1, 2)
    coefficients = np.linalg.solve(
        example.polynomials(grid, counts), [solve(point) for point in grid]
    )
    return lambda points: example.polynomials(points, counts) @ coefficients
