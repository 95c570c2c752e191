"""The errors of the reduced solution over the box: residuals, calibrated by measured errors.

With r_a the norm of the residual of case a, a flow's error is C r_a and that of the form of case a
on flow b is C r_a r_b, for stability constants C that are costly to bound. They are measured
instead: each factorisation makes the reduced solution exact at one point, so the change there is
the true error that it had before, and elsewhere the change is most of it. docs/method.md derives
each step.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.parallel import Array, on_root, spread
from dolfinx_hdgpgd.pgd.accuracy import (
    Tolerances,
    changes_sign,
    corner_pairs,
    field_scales,
    output_floors,
    starts_from_zero,
)
from dolfinx_hdgpgd.pgd.basis import RESOLUTION
from dolfinx_hdgpgd.pgd.least_squares import Solutions
from dolfinx_hdgpgd.pgd.reduced import ReducedProblem

_TINY = 1e-150
# Unlike a norm, the error of an output can be small by chance where it is measured. The estimate of
# an output is proportional to this, which keeps true errors near the request on the demos.
_OUTPUT_CAUTION = 2.0
# Of the largest indicator. Where the old residual was smaller, its ratio to a change means little.
_DAMPING = 0.1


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
        return np.minimum(parts / (self(residuals)[..., None] + _TINY**2), 1.0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative errors, with an entry for each field and then one for each output.

    Attributes:
        points: Where they are estimated.
        residuals: The norm of each case's residual there, (points, cases).
        indicators: What the errors are proportional to.
        constants: The ratios of the errors to those, (points, errors).
        measured: The worst errors of the basis as it was before the last factorisation.
        floors: The least that each output's error is relative to.
    """

    points: Array
    residuals: Array
    indicators: Indicators
    constants: Array
    measured: Array
    floors: Array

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
    """The errors of `new`, which unlike `old` is exact at one of `points`. Collective."""
    quantities = new.system.quantities

    def compare(share: Array) -> tuple[Array, ...]:
        before, after = new.solve_with(old, share)
        with np.errstate(all="ignore"):  # an output need not be defined on an empty basis
            was = old.superposed(before)
        now = new.superposed(after)
        moved = now.coordinates.copy()
        moved[..., : was.coordinates.shape[-1]] -= was.coordinates
        return (
            new.field_norms(after.terms, moved, 0),
            new.field_norms(after.terms, now.coordinates, 1),
            np.abs(now.weights),
            np.abs(now.outputs - np.where(np.isfinite(was.outputs), was.outputs, 0.0)),
            now.outputs,
            quantities.sensitivities(share, now.forms),
            np.abs(new.bilinear_forms(after) - old.bilinear_forms(before)),
            _residual_norms(old, before),
            _residual_norms(new, after),
        )

    found = spread(new.system.comm, compare, points)
    moves, sizes, weights, changes, outputs, sensitivities, drifts, old_residuals, residuals = found
    magnitudes = quantities.magnitudes(outputs)
    reaches_zero = changes_sign(outputs, changes) & (magnitudes <= np.abs(outputs)).all(axis=0)
    if tolerances.pointwise:
        reaches_zero |= on_root(new.system.comm, _starts_from_zero, new)
    floors = output_floors(magnitudes, reaches_zero, noise, tolerances)
    field_units, output_units = field_scales(sizes), np.maximum(magnitudes, floors)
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
    constants = _stability_constants(changes, indicators(old_residuals))
    constants[:, sizes.shape[2] :] *= _OUTPUT_CAUTION
    return Estimate(points, residuals, indicators, constants, changes.max(axis=0), floors)


def _starts_from_zero(reduced: ReducedProblem) -> Array:
    outputs = reduced.superposed(reduced.solve(corner_pairs(reduced.system.box))).outputs
    return starts_from_zero(reduced.system.quantities.magnitudes(outputs))


def _stability_constants(errors: Array, indicators: Array) -> Array:
    """Error over indicator at each point, and no less than the ratio of their peaks."""
    peaks = indicators.max(axis=0) + _TINY
    local = errors / (indicators + _DAMPING * peaks)
    overall = errors.max(axis=0) / peaks
    return np.maximum(local, overall)


def _residual_norms(reduced: ReducedProblem, solutions: Solutions) -> Array:
    return np.linalg.norm(reduced.residuals(solutions), axis=2)
