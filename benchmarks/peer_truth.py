"""The demos' problems, and their full-order solutions at the test points."""

import functools
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from examples import EXAMPLES
from peer_common import PARAMETERS, Array, Example, output_error

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.offline.compatibility.recognition import Recogniser
from dolfinx_hdgpgd.pgd.error_measure import field_norms, field_scales
from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.system import SeparatedStokes


def build_problem(
    example: Example, degree: int | None = None, tau: float | None = None, **mesh_options: Any
) -> hp.StokesProblem:
    """A fresh copy of a demo's problem. `mesh_options` override its arguments to `read_mesh`."""
    demo, read_mesh = EXAMPLES[example.name], hp.read_mesh
    problem = functools.partial(hp.StokesProblem, **{} if tau is None else {"tau": tau})
    with (
        mock.patch.object(hp, "read_mesh", lambda path, **k: read_mesh(path, **k | mesh_options)),
        mock.patch.object(hp, "StokesProblem", problem),
    ):
        return demo.build_problem(*[] if degree is None else [degree])


def model_outputs(model: hp.Model, example: Example, points: Array) -> Array:
    """A model's outputs, (points, outputs)."""
    values = dict(zip(PARAMETERS, points.T, strict=True))
    return np.column_stack([model.output(name, **values) for name in example.outputs])


class Truth:
    """Full-order solutions on the demo's own mesh, which measure errors as `problem.check` does.

    Args:
        example: The demo.
        folder: Where the solutions are kept between methods.

    Attributes:
        points: The test points.
        system: The separated problem. Its solver has been used, so no timed run may share it.
    """

    def __init__(self, example: Example, folder: Path) -> None:
        self._example, self.points = example, example.test_points()
        discretisation = discretisation_of(build_problem(example))
        self._recogniser, stokes = Recogniser(discretisation), discretisation.stokes
        self.system = SeparatedStokes(stokes, 0.0)
        file = folder / f"{example.name}-truth.npz"
        # The weights change with the mesh, the discretisation and the order of the unknowns.
        fingerprint = np.append(self.system.norms.weights, self.points)
        if not file.exists() or not _same(np.load(file)["fingerprint"], fingerprint):
            assert stokes.quantities.names == example.outputs
            solved = ((each.states[0], each.outputs) for each in map(stokes.solve, self.points))
            states, outputs = zip(*solved, strict=True)
            np.savez(file, fingerprint=fingerprint, states=states, outputs=outputs)
        with np.load(file) as saved:
            self._states, self._outputs = saved["states"], saved["outputs"]
        self._scales = field_scales(self._norms(self._states)[:, 1])

    def errors(self, states: Array, outputs: Array) -> dict[str, float]:
        """The worst errors of state vectors and of outputs at the test points."""
        return {
            "output_error": output_error(outputs, self._outputs),
            "field_error": float((self._norms(states - self._states)[:, 0] / self._scales).max()),
        }

    def model_errors(self, model: hp.Model) -> dict[str, float]:
        """The worst errors of one of our models."""
        states = np.array([self._recogniser.state(model, point) for point in self.points])
        return self.errors(states, model_outputs(model, self._example, self.points))

    def _norms(self, states: Array) -> Array:
        """(points, 2, fields): each state's norms as an error, and as what one is relative to."""
        terms, norms = self.system.operator.coefficients(self.points), []
        for start in range(0, len(states), 5):
            some = states[start : start + 5]
            products = self.system.norms.field_products(some, some)
            for i in range(len(some)):
                norms.append(field_norms(products[..., [i, i], :][..., [i, i]], terms[start + i]))
        return np.array(norms)


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)
