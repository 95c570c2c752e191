"""What a model loses with its last modes."""

from dataclasses import replace

import basix
import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.grading import cellwise_weights
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import VARIABLES, Modes, Shapes

# The shapes on which the loss is measured, besides the corners of the box.
_SAMPLES = 48


def truncated(data: ModelData, count: int) -> ModelData:
    """The first `count` modes, and the static ones. Errors grow by what is dropped. Collective."""
    report, modes = data.report, data.modes
    if data.bodies and data.bodies.rates:
        raise HDGPGDError(
            "The modes of a deforming body serve all its rates. Truncate model.at_rates(...)."
        )
    flowing = modes.count - data.static_modes
    points = data.box.sample(_SAMPLES)
    losses = _losses(points, data.shapes, modes.first(flowing), count, report.field_floor)
    errors = {name: report.field_errors[name] + loss for name, loss in losses.items()}
    within = report.tol is None or max(errors.values()) <= report.tol
    report = replace(
        report,
        converged=report.converged and within,
        reason=f"truncated from {flowing} to {count} modes",
        field_errors=errors,
        verified={n: e for n, e in report.verified.items() if n in report.output_errors},
        modes=count,
        amplitudes={name: sizes[:count] for name, sizes in report.amplitudes.items()},
    )
    kept = modes.first(count)
    if data.static_modes:
        chosen = [*range(count), *range(flowing, modes.count)]
        variables = {name: np.array([modes.mode(name, n) for n in chosen]) for name in VARIABLES}
        weights = modes.coefficients.weights[:, chosen]
        kept = Modes(modes.degree, variables, modes.coefficients.with_weights(weights))
    units, provenance = dict(data.units), dict(data.provenance)
    return replace(data, modes=kept, report=report, units=units, provenance=provenance)


def _losses(
    points: Array, shapes: Shapes, modes: Modes, count: int, floor: float
) -> dict[str, float]:
    """The worst relative norm of the dropped modes, over the deformed shapes at `points`."""
    cell = simplex.CELL_TYPES[shapes.dim]
    reference, weights = basix.make_quadrature(cell, 2 * modes.degree + 2)
    table = simplex.legendre(modes.degree, reference)[0].T
    geometry = simplex.lagrange_basis(shapes.order, reference)[0].T

    vertices = shapes.nodes[0, :, : shapes.dim + 1]
    cellwise = cellwise_weights(shapes.comm, vertices, shapes.axisymmetric)
    norms = np.array([np.ones((2, len(vertices))), *([] if cellwise is None else [cellwise])])

    def squares(name: str, coefficients: Array, measure: Array) -> Array:
        values = np.tensordot(modes.combine(name, coefficients), table, 1)
        return norms[:, int(name != "velocity")] @ np.einsum(
            "ciq,ciq,cq->c", values, values, measure
        )

    sums = np.zeros((len(points), 2, 2, len(norms)))  # shape, dropped or whole, field, norm
    for index, whole in enumerate(modes.coefficients(points)):
        nodes = shapes.deformed(points[index])
        measure = weights * np.abs(simplex.determinants(nodes, shapes.order, reference))
        if shapes.axisymmetric:
            measure *= nodes[..., 1] @ geometry
        dropped = np.where(np.arange(modes.count) < count, 0, whole)
        for row, coefficients in enumerate((dropped, whole)):
            sums[index, row] = [squares(n, coefficients, measure) for n in ("velocity", "pressure")]
        sums[index, 1, 1] += squares("mixed", whole, measure)  # against the size of the stress
    lost, sizes = np.sqrt(total(shapes.comm, sums)).swapaxes(0, 1)
    scales = np.maximum(sizes, floor * sizes.max(axis=0))
    velocity, pressure = (lost / np.where(scales > 0, scales, np.inf)).max(axis=(0, 2))
    return {"velocity": float(velocity), "pressure": float(pressure)}
