"""What a user should hear of a model that has met its tolerances."""

import numpy as np

from dolfinx_hdgpgd.model.report import meaning
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.pgd.error_measure import changes_sign, output_scales
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points

# Small values are sought this far inside the box. An output that merely starts from zero, as a
# lift does with an offset, has grown well beyond its error there.
_INSET = 0.01
_UNDERRATED = 2  # the most by which an estimate was seen to fall short of the true error


def unused_parameters(system: ParametricSystem) -> list[str]:
    """A note for each parameter on which neither the operator nor any load case depends."""
    vectors = [vector for case in system.cases for vector in (case.load, case.lifting)]
    functions = [system.factors, system.operator.coefficients, *(v.coefficients for v in vectors)]
    points, notes = training_points(system, 16, seed=0), []
    values = stacked(functions, points)
    for axis, name in enumerate(system.box.names):
        moved = points.copy()
        moved[:, axis] = system.box.arbitrary[axis]
        if np.array_equal(stacked(functions, moved), values):
            notes.append(
                f"Nothing depends on the parameter {name!r}. Use it in a factor or in some data, "
                "or leave it out."
            )
    return notes


def small_outputs(system: ParametricSystem, outcome: Outcome) -> list[str]:
    """A note for each output that keeps one sign, and gets smaller than its own error."""
    if not outcome.outputs:
        return []
    box = system.box
    points = box.centre + (1 - 2 * _INSET) * (training_points(system, 1000, seed=0) - box.centre)
    values = stacked(outcome.outputs, points)
    scales = output_scales(system.quantities, points, values, outcome.floors)
    (_, values), (_, magnitudes) = system.quantities.readings(points, values)
    errors = outcome.errors.outputs * scales
    is_lost = (magnitudes < _UNDERRATED * errors).any(axis=0) & ~changes_sign(values, errors)
    is_zero = (magnitudes < _UNDERRATED * errors).all(axis=0) | (
        outcome.floors > 2 * magnitudes.max(axis=0)
    )
    return [
        f"The output {name!r}{meaning(name)} gets smaller than its error of "
        f"{errors[row, column]:.1e} near {box.describe(points[row])}, where even its sign may be "
        "wrong. Pass pointwise=True, or a smaller output_tol."
        for column, name in enumerate(system.quantities.groups)
        if is_lost[column] and not is_zero[column]
        for row in [magnitudes[:, column].argmin()]
    ]
