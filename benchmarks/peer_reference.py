"""Converged outputs, against which the total error of either side is measured."""

import json
from pathlib import Path

import numpy as np
from peer_common import DEMOS, PARAMETERS, Array, Example, output_error


def reference(example: Example, folder: Path) -> tuple[Array, Array]:
    """The points of demos/reference.json and the test points, and the outputs there.

    The former are corners and midpoints, which a Chebyshev grid may contain, so alone they would
    hide the error of interpolation.
    """
    listed = json.loads((DEMOS / "reference.json").read_text())[example.name]["points"]
    points = np.array([[each["parameters"][name] for name in PARAMETERS] for each in listed], float)
    outputs = np.array([[each["outputs"][name] for name in example.outputs] for each in listed])
    unseen = np.array([p for p in example.test_points() if not (p == points).all(axis=1).any()])
    file = folder / f"{example.name}-reference.npy"
    if not file.exists():
        import peer_ngsolve  # only now, so that our own runs never load NGSolve

        solve = peer_ngsolve.remeshing(example.name, peer_ngsolve.CONVERGED[example.name])
        gap = output_error(np.array([solve(point) for point in points]), outputs)
        print(f"  The converged solve is within {gap:.1e} of reference.json", flush=True)
        assert gap < example.total_target / 10
        np.save(file, [solve(point) for point in unseen])
    return np.vstack([points, unseen]), np.vstack([outputs, np.load(file)])
