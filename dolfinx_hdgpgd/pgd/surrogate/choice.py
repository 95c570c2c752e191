"""From the reduced problem to what a model stores: a polynomial if one is small enough.

Otherwise the model stores the compressed reduced problem, which each query solves.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.error_measure import SHARE, Errors, output_scales
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.strategy import MOST_TERMS, Strategy
from dolfinx_hdgpgd.pgd.surrogate.compressed_rom import compress, is_linear
from dolfinx_hdgpgd.pgd.surrogate.field_modes import FieldModes
from dolfinx_hdgpgd.pgd.surrogate.polynomial import (
    COMPRESSION,
    FIELD_LOSS,
    Watcher,
    fit_coefficients,
    fit_outputs,
    smooth_pieces,
)
from dolfinx_hdgpgd.pgd.system import training_points

# The shares of a tolerance that compressing the reduced problem may lose, besides what the basis
# has left of its own share. An error that has no tolerance may grow by `_UNASKED` times itself.
_ROM_SHARES, _UNASKED = Errors(np.array([0.14]), np.array([0.28])), 3.0


class Surrogate(NamedTuple):
    """The members of an `Outcome`, and what they add to each error of the reduced problem."""

    modes: Array
    coefficients: ParametricFunction
    outputs: Sequence[ParametricFunction]
    losses: Errors

    def with_outputs(self, outputs: Sequence[ParametricFunction], losses: Array) -> "Surrogate":
        """These fields with other `outputs`, which have these `losses`."""
        return self._replace(outputs=outputs, losses=Errors(self.losses.fields, losses))


def build_surrogate(
    projection: Projection,
    strategy: Strategy,
    floors: Array,
    allowed: Errors,
    reached: Errors,
    watcher: Watcher,
) -> Surrogate:
    """Compress the basis, and make functions of the coefficients and the outputs. Collective.

    Args:
        projection: The basis and its reduced problem.
        strategy: The run's choices.
        floors: The least that each output's error is relative to. With none, outputs are left out.
        allowed: The tolerances.
        reached: The errors of the reduced problem, which stand in for missed or absent tolerances.
        watcher: Follows the interpolation.
    """
    system, arguments = projection.reduced.system, (strategy, floors, allowed, reached, watcher)
    found = on_root(system.comm, lambda: _Builder(projection.reduced, *arguments).best())
    vectors = projection.basis.vectors[len(system.cases[0].lifting.vectors) :]
    return found._replace(modes=found.modes @ vectors)


class _Builder:
    """The work of `build_surrogate` on one rank, whose modes are combinations of the basis."""

    def __init__(
        self,
        reduced: ReducedProblem,
        strategy: Strategy,
        floors: Array,
        allowed: Errors,
        reached: Errors,
        watcher: Watcher,
    ) -> None:
        self._floors, self._watcher, self._trial_terms = floors, watcher, strategy.online_rom_above
        self._reduced, self._system = reduced, reduced.system
        self._breaks = smooth_pieces(reduced.system)
        is_asked = allowed.map(np.isfinite)
        targets = is_asked.map(np.where, allowed.map(np.maximum, reached), reached)
        self._targets = targets = targets.map(np.minimum, 0.1)
        spare = (targets * SHARE).map(np.subtract, reached).map(np.maximum, 0)
        self._left = is_asked.map(np.where, targets * (1 - SHARE) + spare, np.inf)
        self._rom_allowed = targets * is_asked.map(np.where, _ROM_SHARES, _UNASKED) + spare
        points = training_points(self._system, strategy.training_points + 2 * reduced.modes, 1001)
        self._sample = reduced.solve(points)
        outputs = self._system.quantities.outputs(points, reduced.forms(self._sample))
        self._values = outputs[:, : len(floors)]
        self._modes = FieldModes(reduced, self._sample, COMPRESSION * targets.fields.max())

    def best(self) -> Surrogate:
        """Polynomials within the strategy's terms, and an online ROM for what those miss."""
        terms, found = self._trial_terms, None
        if terms and self._reduced.modes and is_linear(self._reduced, self._sample):
            # An online ROM is solved by its normal equations, which a great contrast defeats.
            with contextlib.suppress(np.linalg.LinAlgError):
                found = self._within(terms)
        if found is None:
            return self._fields(MOST_TERMS).with_outputs(*self._outputs(MOST_TERMS))
        # An online ROM stores its own coefficients as polynomials. Those of a curved slip wall are
        # harder to follow than the solution itself.
        if (found.losses.outputs > self._left.outputs).any():
            found = min(found, found.with_outputs(*self._outputs(2 * MOST_TERMS)), key=self._excess)
        if (found.losses.fields > self._left.fields).any():
            larger = self._fields(MOST_TERMS).with_outputs(*self._outputs(MOST_TERMS))
            found = min(found, larger, key=self._excess)
        return found

    def _within(self, terms: int) -> Surrogate:
        outputs, losses = self._outputs(terms)
        if (losses > self._rom_allowed.outputs).any():
            return self._online_rom(with_outputs=True)
        fields = self._fields(terms)
        if fields.losses.fields.max() > FIELD_LOSS * self._targets.fields.max():
            fields = self._online_rom(with_outputs=False)
        return fields.with_outputs(outputs, losses)

    def _excess(self, surrogate: Surrogate) -> float:
        """The largest ratio of a loss to what the basis has left of its tolerance."""
        return float(surrogate.losses.excess(self._left))

    def _outputs(self, most_terms: int) -> tuple[list[Separated], Array]:
        """The polynomial of each output, and its loss."""
        return fit_outputs(
            self._reduced.outputs,
            self._system,
            self._floors,
            self._targets.outputs,
            self._breaks,
            self._watcher,
            (self._sample.points, self._values),
            most_terms,
        )

    def _fields(self, most_terms: int) -> Surrogate:
        """The modes with polynomial coefficients, and no outputs yet."""
        arguments = self._targets.fields.max(), self._breaks, self._watcher, most_terms
        return self._with_modes(*fit_coefficients(self._modes, *arguments))

    def _with_modes(self, coefficients: ParametricFunction, lost: Array) -> Surrogate:
        modes, sizes, losses = self._modes.combinations, self._modes.sizes, Errors(lost, lost[:0])
        if len(sizes) == 1:  # the modes may carry the size, and the coefficients stay near 1
            return Surrogate(sizes[0] * modes, coefficients, [], losses)
        weights = coefficients.weights * np.repeat(sizes, len(modes))
        return Surrogate(modes, coefficients.with_weights(weights), [], losses)

    def _online_rom(self, with_outputs: bool) -> Surrogate:
        points, modes, allowed = self._sample.points, self._modes, self._rom_allowed
        scales = (
            output_scales(self._system.quantities, points, self._values, self._floors)
            if with_outputs
            else None
        )

        def output_losses(outputs: Array) -> Array:
            return (np.abs(outputs - self._values) / scales).max(axis=0)

        def excess(coordinates: Array | None, outputs: Array | None) -> float:
            found = 0.0 if outputs is None else (output_losses(outputs) / allowed.outputs).max()
            if coordinates is not None and found <= 1:
                found = max(found, (modes.errors(coordinates[:, None]) / allowed.fields).max())
            return float(found)

        finest = min(allowed.fields.min(), allowed.outputs.min(initial=np.inf))
        rom, outputs = compress(self._reduced, self._sample, scales, excess, finest, self._breaks)
        coefficients = rom.with_weights(modes.coefficients(rom.weights[:, None]))
        found = self._with_modes(coefficients, modes.losses(coefficients(points)))
        if not with_outputs:
            return found
        together = rom.with_weights(np.hstack([each.weights for each in outputs]))
        return found.with_outputs(outputs, output_losses(together(points)))
