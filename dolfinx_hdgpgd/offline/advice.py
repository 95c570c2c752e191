"""What a user should hear of a model that has met its tolerances."""

import numpy as np

from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array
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


def no_limit(output: str, place: Array) -> str:
    """The note for an output that diverges, because of a jump at this `place`."""
    return (
        f"The output {output!r}{meaning(output)} has no limit as the mesh is refined, because the "
        f"given velocity jumps at {format_position(place)}. Make it continuous there, or measure "
        "away from there."
    )


def no_digit(outputs: list[str], error: float, shape: str, place: str, is_stuck: bool) -> str:
    """The note for outputs that the mesh's `error` swamps. `place` says where that arises."""
    names = ", ".join(f"{name!r}{meaning(name)}" for name in outputs)
    return (
        f"There may be no correct digit in {names}: the mesh's error is "
        f"{error:.3g} times the value, for {shape}. {place}"
    ) + ("" if is_stuck else " Solve problem.refined() instead.")


def projected_head(miss: float, order: int) -> str:
    """The note for a hydrostatic pressure that is no polynomial of the degree in curved cells."""
    return (
        "In curved cells, flow.pressure, exports and pictures miss the hydrostatic pressure by up "
        f"to {miss:.1e}, beyond the errors above. model.probe and the outputs have it exactly. Use "
        f"degree={order} or a mesh of a lower order, to have it in all."
    )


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
