"""Full-order solves, which measure the true error of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.parametric.designs import farthest_points
from dolfinx_hdgpgd.pgd.error_measure import (
    ERROR,
    Errors,
    Scales,
    Tolerances,
    changes_sign,
    form_noise,
    output_floors,
    output_scales,
    solution_sizes,
    vector_norms,
)
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.pgd.system import ParametricSystem


@dataclass(frozen=True, eq=False)
class _Truth:
    """The flows on one shape, their `Quantities.superposition`, and what follows from that."""

    point: Array
    flows: Array
    liftings: Array
    weights: Array
    sizes: Array
    outputs: Array
    noise: Array


class Verification:
    """The true solutions at some shapes. They use neither the affine decomposition nor the basis.

    All is collective.
    """

    def __init__(self, system: ParametricSystem) -> None:
        self._system = system
        self._truths: list[_Truth] = []

    @property
    def points(self) -> Array:
        """The shapes, (points, parameters)."""
        return np.reshape([each.point for each in self._truths], (-1, len(self._system.box)))

    @property
    def free_flows(self) -> Array:
        """The flows on all shapes, less their exact liftings: no boundary value may be left."""
        return np.vstack([each.flows - each.liftings for each in self._truths])

    def solve_at(self, point: Array) -> None:
        """Add this shape, unless it is known."""
        if (self.points == point).all(axis=1).any():
            return
        system, (cases, flows, forms) = self._system, self._system.solver.full_order(point)
        quantities, terms = system.quantities, system.operator.coefficients(point[None])[0]
        noise = form_noise(system.comm, system.norms.weights, cases, flows)
        truth = _Truth(
            point,
            flows,
            np.array([each.lifting for each in cases[: len(flows)]]),
            quantities.superposition(point[None], forms[None])[0],
            solution_sizes(quantities, point, flows, forms, system.norms.field_products, terms),
            quantities.outputs(point[None], forms[None])[0],
            quantities.propagated(point, forms, noise),
        )
        self._truths.append(truth)

    def solve_farthest(self, candidates: Array, known: Array, count: int) -> None:
        """Add `count` of the candidates, each the farthest from `known` points and all before it.

        A basis is exact where it was enriched, so its errors tend to be largest far from there.
        """
        positions = self._system.spacing.positions
        known = positions(np.vstack([known, self.points]))
        for number in farthest_points(positions(candidates), known, count):
            self.solve_at(candidates[number])

    def forget(self, points: Array) -> None:
        """Drop the shapes that have gone into the model, since they then prove nothing."""
        self._truths = [t for t in self._truths if (t.point != points).any(axis=1).all()]

    def scales(self, tolerances: Tolerances) -> Scales:
        """What errors are relative to, if these shapes are spread over the whole box."""
        spacing, truths = self._system.spacing, self._truths
        noise, outputs = np.max([t.noise for t in truths], axis=0), [t.outputs for t in truths]
        values, magnitudes = self._system.quantities.readings(self.points, np.array(outputs))
        reaches_zero = changes_sign(values, noise) | (magnitudes <= noise).any(axis=1)
        floors = output_floors(magnitudes, reaches_zero, noise, tolerances, spacing.contrast)
        return Scales(spacing, self.points, np.array([t.sizes for t in truths]), floors)

    def errors(
        self, modes: Array, coefficients: Callable[[Array], Array], outputs: Array, scales: Scales
    ) -> Errors:
        """The true errors at the `points` of a solution like an `Outcome`, with these `outputs`."""
        system, points, in_fields = self._system, self.points, []
        rows = self._truths, coefficients(points), system.operator.coefficients(points)
        for truth, weights, terms in zip(*rows, strict=True):
            misfits = weights.reshape(len(truth.weights), -1) @ modes
            misfits[0] += system.cases[0].lifting.at(truth.point)
            misfits -= truth.weights @ truth.flows
            in_fields.append(
                vector_norms(system.norms.field_products(misfits, misfits), terms)[ERROR]
            )
        sizes = scales.of_fields(points, np.array([each.sizes for each in self._truths]))
        exact = np.array([each.outputs for each in self._truths])
        units = output_scales(system.quantities, points, exact, scales.floors)
        errors = Errors((in_fields / sizes).max(axis=1), np.abs(outputs - exact) / units)
        return system.comm.bcast(errors)

    def measured(self, outcome: Outcome, scales: Scales) -> Outcome:
        """The result of a run with its true errors, below which none of its estimates stays."""
        outputs = stacked(outcome.outputs, self.points)
        true = self.errors(outcome.modes, outcome.coefficients, outputs, scales)
        errors = outcome.errors.map(np.maximum, true.worst)
        return replace(outcome, errors=errors, verified=true, verified_points=self.points)
