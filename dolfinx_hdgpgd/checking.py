"""A model's true errors, by fresh full-order solves."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.format_1 import is_format_1
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.pgd.accuracy import (
    field_norms,
    field_scales,
    form_noise,
    peak_floors,
    worst_by_name,
)
from dolfinx_hdgpgd.recognition import Recogniser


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


def check_model(recogniser: Recogniser, model: Model, points: Array) -> Check:
    """Compare `model` with the full-order solution at `points`. Collective."""
    stokes = recogniser.source_of(model)
    quantities, box = stokes.quantities, stokes.layout.box
    if missing := [name for name in model.outputs if name not in quantities.names]:
        raise HDGPGDError(f"The model has outputs that this problem lacks: {missing}.")
    columns = [quantities.names.index(name) for name in model.outputs]
    weights = stokes.operator.diagonal.ravel()
    norms, exact, noise = [], [], []
    for point in points:
        reduced, solved = recogniser.state(model, point), stokes.solve(point)
        pair = np.stack([reduced - solved.states[0], solved.states[0]])
        norms.append(field_norms(stokes.norms.products(solved.operator, pair, pair), np.ones(1)))
        exact.append(solved.outputs)
        in_forms = form_noise(stokes.layout.comm, weights, solved.cases, solved.flows)
        sensitivities = quantities.sensitivities(point[None], solved.forms[None])[0]
        noise.append(np.tensordot(sensitivities, in_forms, 2)[columns])
    errors, sizes = np.swapaxes(norms, 0, 1)
    field_errors = (errors / field_scales(sizes)).max(axis=0)
    # A model of format 1 was held to the first of the norms alone.
    fields = stokes.norms.fields[: 2 if is_format_1(model.data) else None]

    # The model knows where each output peaks, which need not be at any of the points.
    everywhere = np.vstack([points, model.data.box.sample(200)])
    predicted = np.empty((len(everywhere), len(model.outputs)))
    for column, name in enumerate(model.outputs):
        predicted[:, column] = model.data.outputs[name](everywhere)[:, 0]
    misses = np.abs(predicted[: len(points)] - np.array(exact)[:, columns])
    magnitudes = quantities.magnitudes(np.array(exact))[:, columns]
    if model.report.pointwise:
        floors = np.array([model.report.output_floors[name] for name in model.outputs])
    else:
        peaks = np.abs(predicted).max(axis=0) - misses.max(axis=0)
        peaks = np.maximum(peaks, magnitudes.max(axis=0))
        floors = peak_floors(peaks, np.max(noise, axis=0), model.report.output_tol)
    output_errors = (misses / np.maximum(magnitudes, floors)).max(axis=0)
    return Check(
        [box.values(point) for point in points],
        worst_by_name(fields, field_errors[: len(fields)]),
        dict(zip(model.outputs, output_errors.tolist(), strict=True)),
    )
