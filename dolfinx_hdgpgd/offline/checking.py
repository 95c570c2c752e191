"""A model's true errors, by fresh full-order solves."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.rates import at_rates
from dolfinx_hdgpgd.model.report import listed_errors
from dolfinx_hdgpgd.offline.compatibility.format_1 import is_format_1
from dolfinx_hdgpgd.offline.compatibility.recognition import Recogniser
from dolfinx_hdgpgd.online import Model
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.pgd.error_measure import (
    Tolerances,
    field_norms,
    field_scales,
    form_noise,
    output_floors,
    worst_by_name,
)
from dolfinx_hdgpgd.stokes.full_order import FullOrder, Stokes
from dolfinx_hdgpgd.stokes.operator.hydrostatics import STORED_TO


@dataclass(frozen=True)
class Check:
    """The worst errors of a model at some points, in the sense of `tol` and `output_tol`.

    Attributes:
        points: The parameter values of each full-order solve.
        field_errors: The errors of "velocity" and "pressure".
        output_errors: The error of each output.
        reference_errors: With `fresh=True`, the estimated errors of the solutions that the model
            was compared with, in the same measure and with the keys of `Report.mesh_errors`. Each
            error above is uncertain by this much. Otherwise empty.
        notes: What else to know about those solutions, in a line each.

    Examples:
        >>> problem.check(model, points={"radius": 2}).points
        [{'radius': 2.0}]
    """

    points: list[dict[str, float]]
    field_errors: dict[str, float]
    output_errors: dict[str, float]
    reference_errors: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        errors = listed_errors(self.field_errors, self.output_errors)
        if not self.reference_errors:
            return f"Worst errors against {len(self.points)} full-order solves: {errors}"
        return "\n".join(
            [
                f"Worst errors against {len(self.points)} solves on fresh meshes: {errors}",
                f"Estimated errors of those solves: {listed_errors(self.reference_errors)}",
                *self.notes,
            ]
        )


class Candidate:
    """A model's answers in the terms of its full-order problem. All is collective.

    Attributes:
        model: The model.
        stokes: The full-order problem.
        columns: The place among its outputs of each component of the model's.
        output_names: The name of the output that each belongs to.
        field_names: The names of the norms of the fields that the model was held to.
    """

    def __init__(self, recogniser: Recogniser, model: Model) -> None:
        self.model, self._recogniser = model, recogniser
        self.stokes = recogniser.discretisation_of(model).stokes
        groups, bodies = self.stokes.quantities.groups, model.data.bodies
        if missing := [name for name in model.outputs if name not in groups]:
            raise HDGPGDError(f"The model has outputs that this problem lacks: {missing}.")
        if bodies and bodies.given_rates is not None:
            raise HDGPGDError("This model has its rates built in. Check the one that it came from.")
        functions = bodies.functions if bodies else {n: [f] for n, f in model.data.outputs.items()}
        self._functions = list(itertools.chain(*functions.values()))
        self.columns = [
            groups.index(name) + n for name, each in functions.items() for n in range(len(each))
        ]
        self.output_names = [groups[each] for each in self.columns]
        # A model of format 1 was held to the first of the norms alone.
        self.field_names = self.stokes.norms.fields[: 2 if is_format_1(model.data) else None]
        rates = bodies.rates if bodies else []
        self._at_unit_rates = [Model(at_rates(model.data, {name: 1.0})) for name in rates]

    def states(self, point: Array) -> list[Array]:
        """The state vector of each solution: that with no rates, and that of each rate."""
        base = self._recogniser.state(self.model, point)
        return [base, *(self._recogniser.state(each, point) - base for each in self._at_unit_rates)]

    def without_hydrostatics(self, states: Sequence[Array], point: Array) -> list[Array]:
        """What the errors of these `states` are relative to: what the flow itself makes of them.

        Enough of the pressure at rest is left for its round-off to stay within the tolerance.
        """
        left = STORED_TO / (self.model.report.tol or 1)
        return [states[0] - (1 - left) * self.stokes.static_state(point), *states[1:]]

    def outputs(self, points: Array) -> Array:
        """The components of the outputs, (points, columns)."""
        return stacked(self._functions, points)

    def output_errors(self, points: Array, exact: Array, noise: Array) -> tuple[Array, Array]:
        """The absolute errors, and what they are relative to. Both are (points, columns).

        `exact` has all the outputs of the problem at `points`, and `noise` their round-off.
        """
        quantities, report, columns = self.stokes.quantities, self.model.report, self.columns
        misses = np.abs(self.outputs(points) - exact[:, columns])
        static = self._static(points)
        magnitudes = quantities.readings(points, exact - static)[1][..., columns]
        if report.pointwise or self.model.data.bodies:
            floors = np.array([report.output_floors[quantities.names[each]] for each in columns])
        else:  # the model knows where each output peaks, which need not be at any of the points
            everywhere = np.vstack(
                [points, self.stokes.spacing.placed(self.model.data.box.sample(200))]
            )
            whole, noise = self.outputs(everywhere), noise[:, columns].max(axis=0)
            predicted = np.array([whole - self._static(everywhere)[:, columns], whole])
            peaks = np.abs(predicted).max(axis=1) - misses.max(axis=0)
            peaks = np.maximum(peaks, magnitudes.max(axis=1))
            floors = output_floors(
                peaks[:, None], False, noise, Tolerances(None, report.output_tol)
            )
        stored = STORED_TO * np.abs(static[:, columns]).max(axis=0) / (report.output_tol or 1)
        return misses, np.maximum(magnitudes.min(axis=0), np.maximum(floors, stored))

    def _static(self, points: Array) -> Array:
        quantities = self.stokes.quantities
        return quantities.whole(points, np.zeros((len(points), len(quantities.names))))


def output_noise(stokes: Stokes, point: Array, solved: FullOrder) -> Array:
    """The round-off in each output of a solve. Collective."""
    noise = form_noise(stokes.layout.comm, stokes.diagonal.ravel(), solved.cases, solved.flows)
    return stokes.quantities.propagated(point, solved.forms, noise)


def check_model(recogniser: Recogniser, model: Model, points: Array) -> Check:
    """Compare `model` with the full-order solution at `points`. Collective."""
    candidate = Candidate(recogniser, model)
    stokes, fields = candidate.stokes, candidate.field_names
    norms, exact, noise = [], [], []
    for point in points:
        solved, states = stokes.solve(point), candidate.states(point)
        felt = candidate.without_hydrostatics(list(solved.states), point)
        pairs = np.stack([states - solved.states, felt], axis=1)
        products = [stokes.norms.products(solved.operator, pair, pair) for pair in pairs]
        norms.append(np.array([field_norms(each, np.ones(1)) for each in products]))
        if len(states) > 1:
            norms[-1][1:, 1] = stokes.sizes(solved.operator, point, solved.flows, solved.forms)[1:]
        exact.append(solved.outputs)
        noise.append(output_noise(stokes, point, solved))
    errors, sizes = np.moveaxis(np.array(norms), 2, 0)
    field_errors = (errors / field_scales(sizes, stokes.spacing.peaks(sizes, points))).max(
        axis=(0, 1)
    )
    misses, scales = candidate.output_errors(points, np.array(exact), np.array(noise))
    return Check(
        [stokes.layout.box.values(point) for point in points],
        worst_by_name(fields, field_errors[: len(fields)]),
        worst_by_name(candidate.output_names, (misses / scales).max(axis=0)),
    )
