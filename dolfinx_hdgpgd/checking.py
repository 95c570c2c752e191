"""A model's true errors, by fresh full-order solves."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.exchange import model_state
from dolfinx_hdgpgd.hdg.norms import FIELDS, field_products
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.pgd.accuracy import field_norms, field_scales, output_noise, output_scales


@dataclass(frozen=True)
class Check:
    """The worst errors of a model at some points, in the sense of `tol` and `output_tol`.

    Attributes:
        points: The parameter values of each full-order solve.
        field_errors: The errors of "velocity" and "pressure".
        output_errors: The error of each output.
    """

    points: list[dict[str, float]]
    field_errors: dict[str, float]
    output_errors: dict[str, float]

    def __str__(self) -> str:
        errors = [*self.field_errors.items(), *self.output_errors.items()]
        listed = ", ".join(f"{name} {error:.1e}" for name, error in errors)
        return f"Worst errors against {len(self.points)} full-order solves: {listed}"


def check_model(stokes: Stokes, model: Model, points: Array) -> Check:
    """Compare `model` with the full-order solution at `points`. Collective."""
    operator, box = stokes.operator, stokes.operator.layout.box
    norms, exact, noise = [], [], []
    for point in points:
        reduced = model_state(stokes, model, point)
        if missing := [name for name in model.outputs if name not in stokes.outputs]:
            raise HDGPGDError(f"The model has outputs that this problem lacks: {missing}.")
        state = stokes.solve(point)
        pair = np.stack([reduced - state, state])
        products = field_products(operator, pair, pair)
        norms.append(field_norms(products, operator.coefficients(point[None])[0]))
        values = stokes.measure(state, point)
        exact.append([values[name] for name in model.outputs])
        cases = [stokes.at(stokes.outputs[name], point) for name in model.outputs]
        noise.append(output_noise(operator.comm, operator.diagonal.ravel(), state, cases))
    errors, sizes = np.swapaxes(norms, 0, 1)
    field_errors = (errors / field_scales(sizes)).max(axis=0)

    # The model knows where each output peaks, which need not be at any of the points.
    everywhere = np.vstack([points, model.data.box.sample(200)])
    named = dict(zip(box.names, everywhere.T, strict=True))
    predicted = np.empty((len(everywhere), len(model.outputs)))
    for column, name in enumerate(model.outputs):
        predicted[:, column] = model.output(name, **named)
    misses = np.abs(predicted[: len(points)] - exact).max(axis=0)
    peaks = np.maximum(np.abs(predicted).max(axis=0) - misses, np.abs(exact).max(axis=0))
    scales = output_scales(peaks, np.max(noise, axis=0), model.report.output_tol)
    return Check(
        [box.values(point) for point in points],
        dict(zip(FIELDS, field_errors.tolist(), strict=True)),
        dict(zip(model.outputs, (misses / scales).tolist(), strict=True)),
    )
