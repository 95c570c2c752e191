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
    ERROR,
    TINY,
    Errors,
    Scales,
    Tolerances,
    changes_sign,
    output_floors,
    output_scales,
)
from dolfinx_hdgpgd.pgd.projection.basis import RESOLUTION
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem

# Unlike a norm, the error of an output can be small by chance where it is measured. The estimate of
# an output is proportional to this, which keeps true errors near the request on the demos.
_OUTPUT_CAUTION = 2.0
# Of the largest indicator. Where the cause of a change is smaller, their ratio means little.
_FIELD_DAMPING, _OUTPUT_DAMPING = 1e-3, 0.1
_JUST_INSIDE = 1e-5  # of each range. A flow through a closing gap takes far longer to double


@dataclass(frozen=True, eq=False)
class ResidualIndicators:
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

    def __call__(self, residuals: Array) -> Errors:
        """The indicator of each error at each point, for `residuals` (points, cases)."""
        flows = residuals[:, : self.field_weights.shape[-1]]
        return Errors(
            np.einsum("psfb,pb->psf", self.field_weights, flows).max(axis=1),
            np.einsum("poab,pa,pb->po", self.output_weights, residuals + self.offsets, flows),
        )

    def by_case(self, residuals: Array) -> Errors:
        """The part of each indicator that involves each case, as (cases, points, errors)."""
        count = self.field_weights.shape[-1]
        flows, adjoints = residuals[:, None, :count], (residuals + self.offsets)[:, None, :, None]
        fields = self.field_weights.max(axis=1) * flows
        fields = np.pad(fields, [(0, 0), (0, 0), (0, len(self.offsets) - count)])
        products = self.output_weights * adjoints * flows[:, :, None]
        outputs = products.sum(axis=3)
        outputs[..., :count] += products.sum(axis=2)
        return Errors(*(np.moveaxis(each, 2, 0) for each in (fields, outputs))).map(
            np.minimum, self(residuals)
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated relative errors on a training set.

    Attributes:
        points: The training set.
        residuals: The norm of each case's residual there, (points, cases).
        indicators: What the errors are proportional to.
        constants: The ratios of the errors to the indicators, at each point.
        measured: The worst errors of the basis as it was before the last factorisation.
        scales: What the errors are relative to.
    """

    points: Array
    residuals: Array
    indicators: ResidualIndicators
    constants: Errors
    measured: Errors
    scales: Scales

    @property
    def by_point(self) -> Errors:
        """The errors at each point."""
        return self.constants * self.indicators(self.residuals)

    @property
    def by_case(self) -> Errors:
        """The part of each error that involves each case, as (cases, points, errors)."""
        return self.constants * self.indicators.by_case(self.residuals)

    @property
    def errors(self) -> Errors:
        """The worst errors over the box."""
        return self.by_point.worst.map(np.maximum, RESOLUTION)

    def at_least(self, other: Self) -> Self:
        """With constants that make no error smaller than in an `other` estimate at these points."""
        least = other.by_point / (self.indicators(self.residuals) + TINY)
        return replace(self, constants=self.constants.map(np.maximum, least))

    def for_larger(self, reduced: ReducedProblem) -> Self:
        """The estimate with these constants, for a basis that has grown. Collective."""
        (residuals,) = spread(
            reduced.system.comm,
            lambda share: (np.linalg.norm(reduced.solve(share).residuals, axis=2),),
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
        left, now_left = before.residuals, after.residuals
        return (
            new.field_norms(after.terms, moved, ERROR),
            new.field_sizes(after, now.weights),
            np.abs(now.weights),
            np.abs(now.outputs - np.where(np.isfinite(was.outputs), was.outputs, 0.0)),
            now.outputs,
            np.abs(quantities.slopes(share, now.forms)),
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
        first, largest = quantities.bilinear[0], old_residuals[:, : quantities.flows].max(axis=0)
        ratios = drifts.max(axis=0) / np.where(largest > 0, largest, np.inf)
        offsets[first : first + len(largest)] = ratios.max(axis=1)
    indicators = ResidualIndicators(
        weights[:, :, None] / field_units[..., None],
        sensitivities / output_units[..., None, None],
        offsets,
    )
    observed = Errors((moves / field_units).max(axis=1), changes / output_units)
    before = indicators(old_residuals)
    peaks = before.map(lambda each: spacing.peaks(each, points)) + TINY
    causes = Errors(
        indicators(removed).fields + _FIELD_DAMPING * peaks.fields,
        before.outputs + _OUTPUT_DAMPING * peaks.outputs,
    )
    # The ratio of the peaks stands in where a change is small by chance.
    typical = observed.map(lambda each: spacing.peaks(each, points)) / peaks
    constants = (observed / causes).map(np.maximum, typical)
    constants = replace(constants, outputs=_OUTPUT_CAUTION * constants.outputs)
    return Estimate(points, residuals, indicators, constants, observed.worst, scales)


def _starts_from_zero(reduced: ReducedProblem) -> Array:
    """Whether each reading of each output all but vanishes at a corner, beside just inside it."""
    system, corners = reduced.system, reduced.system.box.corners()
    inside = corners + 2 * _JUST_INSIDE * (system.box.centre - corners)
    points = np.vstack([corners, system.spacing.placed(inside)])
    magnitudes = system.quantities.readings(points, reduced.outputs(points))[1]
    at_corners, just_inside = np.split(magnitudes, 2, axis=1)
    return (2 * at_corners <= just_inside).any(axis=1)
