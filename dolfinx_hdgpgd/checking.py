"""A model's true errors, by fresh full-order solves."""

import itertools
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

    Examples:
        >>> problem.check(model, points={"radius": 2}).points
        [{'radius': 2.0}]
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
    quantities, box, bodies = stokes.quantities, stokes.layout.box, model.data.bodies
    if missing := [name for name in model.outputs if name not in quantities.groups]:
        raise HDGPGDError(f"The model has outputs that this problem lacks: {missing}.")
    if bodies and bodies.given_rates is not None:
        raise HDGPGDError("This model has its rates built in. Check the one that it came from.")
    functions = bodies.functions if bodies else {n: [f] for n, f in model.data.outputs.items()}
    columns = [
        quantities.groups.index(name) + n
        for name, each in functions.items()
        for n in range(len(each))
    ]
    at_unit_rates = [model.at_rates(**{name: 1.0}) for name in (bodies.rates if bodies else ())]
    weights = stokes.operator.diagonal.ravel()
    norms, exact, noise = [], [], []
    for point in points:
        solved, base = stokes.solve(point), recogniser.state(model, point)
        states = [base, *(recogniser.state(each, point) - base for each in at_unit_rates)]
        pairs = [
            np.stack([ours - true, true]) for ours, true in zip(states, solved.states, strict=True)
        ]
        products = [stokes.norms.products(solved.operator, pair, pair) for pair in pairs]
        norms.append([field_norms(each, np.ones(1)) for each in products])
        exact.append(solved.outputs)
        in_forms = form_noise(stokes.layout.comm, weights, solved.cases, solved.flows)
        sensitivities = quantities.sensitivities(point[None], solved.forms[None])[0]
        noise.append(np.tensordot(sensitivities, in_forms, 2)[columns])
    errors, sizes = np.moveaxis(np.array(norms), 2, 0)
    field_errors = (errors / field_scales(sizes)).max(axis=(0, 1))
    # A model of format 1 was held to the first of the norms alone.
    fields = stokes.norms.fields[: 2 if is_format_1(model.data) else None]

    # The model knows where each output peaks, which need not be at any of the points.
    everywhere = np.vstack([points, model.data.box.sample(200)])
    predicted = np.empty((len(everywhere), len(columns)))
    for column, function in enumerate(itertools.chain(*functions.values())):
        predicted[:, column] = function(everywhere)[:, 0]
    misses = np.abs(predicted[: len(points)] - np.array(exact)[:, columns])
    magnitudes = quantities.magnitudes(np.array(exact))[:, columns]
    if model.report.pointwise or bodies:
        floors = np.array([model.report.output_floors[quantities.names[each]] for each in columns])
    else:
        peaks = np.abs(predicted).max(axis=0) - misses.max(axis=0)
        peaks = np.maximum(peaks, magnitudes.max(axis=0))
        floors = peak_floors(peaks, np.max(noise, axis=0), model.report.output_tol)
    output_errors = (misses / np.maximum(magnitudes, floors)).max(axis=0)
    return Check(
        [box.values(point) for point in points],
        worst_by_name(fields, field_errors[: len(fields)]),
        worst_by_name([quantities.groups[each] for each in columns], output_errors),
    )
