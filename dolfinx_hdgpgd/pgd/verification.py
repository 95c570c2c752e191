"""Full-order solves at the end of a run, which measure the true error of its result."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.designs import farthest_points
from dolfinx_hdgpgd.pgd.error_measure import Scales, solution_sizes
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


class Verification:
    """The true solutions at some shapes. They use neither the separated terms nor the basis.

    They make no mode, so a run does not count them. All is collective.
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
        """The flows on all of them, less their exact liftings: no boundary value may be left."""
        return np.vstack([each.flows - each.liftings for each in self._truths])

    def solve_at(self, point: Array) -> None:
        """Add this shape, unless it is known."""
        if (self.points == point).all(axis=1).any():
            return
        system, (flows, liftings, forms) = self._system, self._system.full_order(point)
        quantities, terms = system.quantities, system.coefficients(point[None])[0]
        weights = quantities.superposition(point[None], forms[None])[0]
        sizes = solution_sizes(quantities, point, flows, forms, system.field_products, terms)
        outputs = quantities.outputs(point[None], forms[None])[0]
        self._truths.append(_Truth(point, flows, liftings, weights, sizes, outputs))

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

    def measured(self, outcome: Outcome, scales: Scales) -> Outcome:
        """The result of a run with its true errors, below which none of its estimates stays."""
        system, points, in_fields = self._system, self.points, []
        rows = self._truths, outcome.coefficients(points), system.coefficients(points)
        for truth, weights, terms in zip(*rows, strict=True):
            misfits = weights.reshape(len(truth.weights), -1) @ outcome.modes
            misfits[0] += system.cases[0].lifting.at(truth.point)
            misfits -= truth.weights @ truth.flows
            squares = np.einsum("fqss,q->sf", system.field_products(misfits, misfits)[0], terms)
            in_fields.append(np.sqrt(squares.clip(min=0)))
        sizes = scales.of_fields(points, np.array([each.sizes for each in self._truths]))
        exact = np.array([each.outputs for each in self._truths])
        found = np.hstack([exact[:, :0], *(each(points) for each in outcome.outputs)])
        magnitudes = system.quantities.least_magnitudes(points, exact)
        in_outputs = np.abs(found - exact) / scales.of_outputs(magnitudes)
        true = system.comm.bcast(np.hstack([(in_fields / sizes).max(axis=1), in_outputs]))
        return replace(
            outcome,
            errors=np.maximum(outcome.errors, true.max(axis=0)),
            verified=true,
            verified_points=points,
        )
