"""The errors of the reduced solution over the box: residuals, calibrated by measured errors.

With r_a the norm of the residual of case a, a flow's error is C r_a and that of the form of case a
on flow b is C r_a r_b, for stability constants C that are costly to bound. They are measured
instead, whenever the basis grows by exact solutions. At their points the change is the true error
that the old basis had. At any point, a flow's change over that of its residual is a sample of C.
docs/method.md derives each step.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root, spread
from dolfinx_hdgpgd.pgd.error_measure import (
    TINY,
    Scales,
    Tolerances,
    changes_sign,
    corner_pairs,
    output_floors,
    output_scales,
    starts_from_zero,
)
from dolfinx_hdgpgd.pgd.projection.basis import RESOLUTION
from dolfinx_hdgpgd.pgd.projection.least_squares import Solutions
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem

# Unlike a norm, the error of an output can be small by chance where it is measured. The estimate of
# an output is proportional to this, which keeps true errors near the request on the demos.
_OUTPUT_CAUTION = 2.0
# Of the largest indicator. Where the cause of a change is smaller, their ratio means little.
_FIELD_DAMPING, _OUTPUT_DAMPING = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class Indicators:
    """The relative errors, but for their stability constants, from the residuals' norms.

    Attributes:
        field_weights: |weight of a flow in a solution| over the size of that solution's field,
            (points, solutions, fields, flows).
        output_weights: |∂ output / ∂ form| over the output's scale,
            (points, outputs, cases, flows).
        offsets: (cases,): what stands for the residual of a form that has no adjoint.
    """

    field_weights: Array
    output_weights: Array
    offsets: Array

    def __call__(self, residuals: Array) -> Array:
        """The indicator of each error, (points, errors), for `residuals` (points, cases)."""
        flows = residuals[:, : self.field_weights.shape[-1]]
        fields = np.einsum("psfb,pb->psf", self.field_weights, flows).max(axis=1)
        return np.hstack(
            [
                fields,
                np.einsum("poab,pa,pb->po", self.output_weights, residuals + self.offsets, flows),
            ]
        )

    def shares(self, residuals: Array) -> Array:
        """How much of each indicator involves each case, from 0 to 1: (points, errors, cases)."""
        count, fields = self.field_weights.shape[-1], self.field_weights.shape[2]
        flows = residuals[:, None, :count]
        products = (
            self.output_weights * (residuals + self.offsets)[:, None, :, None] * flows[:, :, None]
        )
        parts = np.zeros((len(residuals), fields + products.shape[1], residuals.shape[1]))
        parts[:, :fields, :count] = self.field_weights.max(axis=1) * flows
        parts[:, fields:] = products.sum(axis=3)
        parts[:, fields:, :count] += products.sum(axis=2)
        return np.minimum(parts / (self(residuals)[..., None] + TINY**2), 1.0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative errors, with an entry for each field and then one for each output.

    Attributes:
        points: Where they are estimated.
        residuals: The norm of each case's residual there, (points, cases).
        indicators: What the errors are proportional to.
        constants: The ratios of the errors to those, (points, errors).
        measured: The worst errors of the basis as it was before the last factorisation.
        scales: What the errors are relative to.
    """

    points: Array
    residuals: Array
    indicators: Indicators
    constants: Array
    measured: Array
    scales: Scales

    @property
    def by_point(self) -> Array:
        """The errors, (points, errors)."""
        return self.constants * self.indicators(self.residuals)

    @property
    def errors(self) -> Array:
        """The worst errors over the box."""
        return np.maximum(self.by_point.max(axis=0), RESOLUTION)

    def at(self, chosen: Array) -> Self:
        """The estimate at some of the points."""
        rows = {name: getattr(self, name)[chosen] for name in ("points", "residuals", "constants")}
        weights = self.indicators.field_weights[chosen], self.indicators.output_weights[chosen]
        return replace(self, indicators=Indicators(*weights, self.indicators.offsets), **rows)

    def at_least(self, other: Self) -> Self:
        """With constants that make no error smaller than in an `other` estimate at these points."""
        least = other.by_point / (self.indicators(self.residuals) + TINY)
        return replace(self, constants=np.maximum(self.constants, least))

    def for_larger(self, reduced: ReducedProblem) -> Self:
        """The same calibration, applied to a basis that has grown. Collective."""
        (residuals,) = spread(
            reduced.system.comm,
            lambda share: (_residual_norms(reduced, reduced.solve(share)),),
            self.points,
        )
        return replace(self, residuals=residuals)


def calibrated(
    old: ReducedProblem, new: ReducedProblem, points: Array, noise: Array, tolerances: Tolerances
) -> Estimate:
    """The errors of `new`, which unlike `old` is exact at some of `points`. Collective."""
    quantities, spacing = new.system.quantities, new.system.spacing

    def compare(share: Array) -> tuple[Array, ...]:
        before, after = new.solve_with(old, share)
        with np.errstate(all="ignore"):  # an output need not be defined on an empty basis
            was = old.superposed(before)
        now = new.superposed(after)
        moved = now.coordinates.copy()
        moved[..., : was.coordinates.shape[-1]] -= was.coordinates
        left, now_left = old.residuals(before), new.residuals(after)
        return (
            new.field_norms(after.terms, moved, 0),
            new.field_sizes(after, now.weights),
            np.abs(now.weights),
            np.abs(now.outputs - np.where(np.isfinite(was.outputs), was.outputs, 0.0)),
            now.outputs,
            quantities.sensitivities(share, now.forms),
            np.abs(new.bilinear_forms(after) - old.bilinear_forms(before)),
            np.linalg.norm(left, axis=2),
            np.linalg.norm(left - now_left[..., : left.shape[2]], axis=2),
            np.linalg.norm(now_left, axis=2),
        )

    *found, old_residuals, removed, residuals = spread(new.system.comm, compare, points)
    moves, sizes, weights, changes, outputs, sensitivities, drifts = found
    values, magnitudes = quantities.readings(points, outputs)
    reaches_zero = changes_sign(values, changes) & (magnitudes <= np.abs(values)).all(axis=1)
    if tolerances.pointwise:
        reaches_zero |= on_root(new.system.comm, _starts_from_zero, new)
    floors = output_floors(magnitudes, reaches_zero, noise, tolerances, spacing.contrast)
    scales = Scales(spacing, points, sizes, floors)
    field_units = scales.of_fields(points, sizes)
    output_units = output_scales(quantities, points, outputs, floors)
    offsets = np.zeros(residuals.shape[1])
    if quantities.bilinear:
        first, peaks = quantities.bilinear[0], old_residuals[:, : quantities.flows].max(axis=0)
        offsets[first : first + len(peaks)] = (
            drifts.max(axis=0) / np.where(peaks > 0, peaks, np.inf)
        ).max(axis=1)
    indicators = Indicators(
        weights[:, :, None] / field_units[..., None],
        sensitivities / output_units[..., None, None],
        offsets,
    )
    changes = np.hstack([(moves / field_units).max(axis=1), changes / output_units])
    fields, before = sizes.shape[2], indicators(old_residuals)
    peaks = spacing.peaks(before, points) + TINY
    causes = before + _OUTPUT_DAMPING * peaks
    causes[:, :fields] = (indicators(removed) + _FIELD_DAMPING * peaks)[:, :fields]
    # The ratio of the peaks stands in where a change is small by chance.
    constants = np.maximum(changes / causes, spacing.peaks(changes, points) / peaks)
    constants[:, fields:] *= _OUTPUT_CAUTION
    return Estimate(points, residuals, indicators, constants, changes.max(axis=0), scales)


def _starts_from_zero(reduced: ReducedProblem) -> Array:
    points = corner_pairs(reduced.system.spacing)
    outputs = reduced.superposed(reduced.solve(points)).outputs
    return starts_from_zero(reduced.system.quantities.readings(points, outputs)[1])


def _residual_norms(reduced: ReducedProblem, solutions: Solutions) -> Array:
    return np.linalg.norm(reduced.residuals(solutions), axis=2)
