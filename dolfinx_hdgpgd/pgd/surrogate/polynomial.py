"""From the reduced problem to explicit separated functions, so that a query solves nothing.

Where those would need too many terms, the functions keep the reduced problem instead.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.parametric.breaks import find_breaks
from dolfinx_hdgpgd.parametric.compression import prune, shorten
from dolfinx_hdgpgd.parametric.factoring import Target, factored
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.error_measure import SHARE, output_scales
from dolfinx_hdgpgd.pgd.projection.least_squares import Solutions
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.surrogate.compressed_rom import is_linear, keep
from dolfinx_hdgpgd.pgd.surrogate.field_modes import FieldModes
from dolfinx_hdgpgd.pgd.system import (
    FEW_PARAMETERS,
    ParametricSystem,
    training_count,
    training_points,
)

# Shares of a tolerance. Outputs are held tighter, because their derivatives magnify any error.
_COMPRESSION, _FIELD_FIT, _OUTPUT_FIT = 0.15, 0.1, 0.02
# For a reduced problem that is kept, which also gets what the run has left of its own share. An
# error that has no tolerance may grow by the last.
_KEPT_FIELDS, _KEPT_OUTPUTS, _KEPT_UNASKED = 0.14, 0.28, 3.0
# The most terms of an explicit form: of one that is quicker to query than the reduced problem, of
# any, and of outputs that nothing else can hold.
_SMALL_TERMS, _MOST_TERMS, _LAST_TERMS = 4000, 10_000, 20_000
# Up to here even a large explicit form is tried first, since keeping takes longer.
_SOME_PARAMETERS = 6
_FINEST_FIT = 1e-11
_ROUND_OFF = 2e-14  # of an output's peak

type Watcher = Callable[[int, float], None]


class Explicit(NamedTuple):
    """The members of an `Outcome`, and what making them explicit adds to each error."""

    modes: Array
    coefficients: ParametricFunction
    outputs: Sequence[ParametricFunction]
    losses: Array


def explicit_solution(
    projection: Projection,
    floors: Array,
    allowed: Array,
    reached: Array,
    watcher: Watcher = lambda terms, error: None,
) -> Explicit:
    """Compress the basis, and interpolate the coefficients and the outputs. Collective.

    Args:
        projection: The basis and its reduced problem.
        floors: The least that each output's error is relative to. With none, outputs are left out.
        allowed: The tolerance of each error.
        reached: The errors of that, which stand in for tolerances that are missed or absent.
        watcher: Is told the terms so far, and the error over its target.
    """
    system = projection.reduced.system
    fit = on_root(
        system.comm, lambda: _Fitting(projection, floors, allowed, reached, watcher).best()
    )
    vectors = projection.basis.vectors[len(system.cases[0].lifting.vectors) :]
    return fit._replace(modes=fit.modes @ vectors)


class _Fitting:
    """The work of `explicit_solution` on one rank, whose modes are combinations of the basis."""

    def __init__(
        self,
        projection: Projection,
        floors: Array,
        allowed: Array,
        reached: Array,
        watcher: Watcher,
    ) -> None:
        self._projection, self._floors, self._watcher = projection, floors, watcher
        self._reduced = reduced = projection.reduced
        self._system = system = reduced.system
        self._fields, self._is_asked = len(system.norms.fields), np.isfinite(allowed)
        targets = np.where(self._is_asked, np.maximum(allowed, reached), reached)
        self._targets, self._breaks = targets.clip(max=0.1), smooth_pieces(system)
        self._spare = (SHARE * self._targets - reached).clip(min=0)
        self._target = self._targets[: self._fields].max()
        count = training_count(system) + 2 * reduced.modes
        self._sample = reduced.solve(training_points(system, count, seed=1001))
        self._modes = FieldModes(reduced, self._sample, _COMPRESSION * self._target)

    def best(self) -> Explicit:
        """The explicit form if it is small, and else whichever form loses less."""
        is_many = len(self._system.box) > FEW_PARAMETERS and self._reduced.modes
        if is_many and is_linear(self._reduced, self._sample):
            # A kept problem is solved by its normal equations, which a great contrast defeats.
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._explicit_or_kept()
        return self._explicit()

    def _explicit_or_kept(self) -> Explicit:
        if len(self._system.box) <= _SOME_PARAMETERS:
            found = self._explicit()
            return found if self._excess(found) <= 1 else self._better(self._kept(None), found)
        outputs, misses = self._outputs(_SMALL_TERMS)
        if (misses > _KEPT_OUTPUTS * self._targets[self._fields :]).any():
            found = self._kept(None)
        else:
            coefficients, lost = self._coefficients(_SMALL_TERMS)
            found = self._joined(coefficients, outputs, np.append(lost, misses))
            if lost.max() > (_COMPRESSION + 1.5 * _FIELD_FIT) * self._target:
                found = self._kept(found)
        # A kept problem stores its coefficients as polynomials too. Those of a curved slip wall
        # are harder to follow than the outputs themselves.
        if self._excess(found, slice(self._fields, None)) > 1:
            found = self._better(found, _with_outputs(found, *self._outputs(_LAST_TERMS)))
        if self._excess(found, slice(self._fields)) > 1:
            found = self._better(found, self._explicit())
        return found

    def _better(self, kept: Explicit, explicit: Explicit) -> Explicit:
        """One of the two, or the kept fields with the explicit outputs."""
        mixed = _with_outputs(kept, explicit.outputs, explicit.losses[self._fields :])
        return min(kept, mixed, explicit, key=self._excess)

    def _excess(self, fit: Explicit, errors: slice = slice(None)) -> float:
        """The largest ratio of a loss to what the run has left of its tolerance."""
        ratios = fit.losses / ((1 - SHARE) * self._targets + self._spare)
        return float(ratios[errors][self._is_asked[errors]].max(initial=0))

    def _explicit(self) -> Explicit:
        coefficients, lost = self._coefficients(_MOST_TERMS)
        outputs, misses = self._outputs(_MOST_TERMS)
        return self._joined(coefficients, outputs, np.append(lost, misses))

    def _joined(
        self, fit: ParametricFunction, outputs: Sequence[ParametricFunction], losses: Array
    ) -> Explicit:
        combinations, sizes = self._modes.combinations, self._modes.sizes
        if len(sizes) == 1:  # the modes may carry the size, and the coefficients stay near 1
            return Explicit(sizes[0] * combinations, fit, outputs, losses)
        fit = fit.with_weights(fit.weights * np.repeat(sizes, len(combinations)))
        return Explicit(combinations, fit, outputs, losses)

    def _output_values(self, solutions: Solutions) -> Array:
        values = self._system.quantities.outputs(solutions.points, self._reduced.forms(solutions))
        return values[:, : len(self._floors)]

    def _outputs(self, most_terms: int) -> tuple[list[Separated], Array]:
        return fit_outputs(
            lambda points: self._output_values(self._reduced.solve(points)),
            self._system,
            self._floors,
            self._targets[self._fields :],
            self._breaks,
            self._watcher,
            (self._sample.points, self._output_values(self._sample)),
            most_terms,
        )

    def _coefficients(self, most_terms: int) -> tuple[Separated, Array]:
        """Those of the modes, and the fields' losses."""
        modes, points = self._modes, self._sample.points
        tolerance, exact = max(_FIELD_FIT * self._target, _FINEST_FIT), modes.sampled

        def function(at: Array) -> Array:
            return modes.coefficients(self._reduced.wanted_solutions(at))

        def watch(count: int, error: float) -> None:
            self._watcher(count, error / tolerance)

        allowed = (_COMPRESSION + 1.5 * _FIELD_FIT) * self._target
        target = Target(function, self._system.box, self._breaks, points, exact, modes.norm)
        for _ in range(3):  # the norm can underrate the error of a later solution
            (fit,), error = factored(target, 1, tolerance, progress=watch, **_effort(most_terms))
            for pruned in (prune(fit, tolerance / each) for each in (4, 400, np.inf)):
                if (lost := modes.losses(fitted := pruned(points))).max() <= allowed:
                    break
            if error > tolerance:
                lost *= max(
                    error / max(modes.norm(points, exact, fitted - exact).max(), tolerance), 1
                )
            if error > tolerance or lost.max() <= allowed:
                break
            tolerance = max(tolerance / 5, _FINEST_FIT)
        return pruned, lost

    def _kept(self, explicit: Explicit | None) -> Explicit:
        """The form that keeps the reduced problem, with the outputs of `explicit` if given."""
        sample, modes, fields = self._sample, self._modes, self._fields
        shares = np.where(np.arange(len(self._targets)) < fields, _KEPT_FIELDS, _KEPT_OUTPUTS)
        allowed = self._targets * np.where(self._is_asked, shares, _KEPT_UNASKED) + self._spare
        values, quantities = self._output_values(sample), self._system.quantities
        scales = (
            None if explicit else output_scales(quantities, sample.points, values, self._floors)
        )

        def judge(coordinates: Array | None, outputs: Array | None) -> float:
            excess = np.zeros(len(allowed))
            if outputs is not None:
                excess[fields:] = (np.abs(outputs - values) / scales).max(axis=0) / allowed[fields:]
            if coordinates is not None and excess.max() <= 1:
                excess[:fields] = modes.errors(coordinates[:, None]) / allowed[:fields]
            return float(excess.max())

        images = self._projection.images()
        kept = keep(self._reduced, images, sample, scales, judge, allowed.min(), self._breaks)
        fit = kept.coordinates.with_weights(modes.coefficients(kept.coordinates.weights[:, None]))
        lost = modes.losses(fit(sample.points))
        if explicit:
            return self._joined(fit, explicit.outputs, np.append(lost, explicit.losses[fields:]))
        together = kept.coordinates.with_weights(np.hstack([each.weights for each in kept.outputs]))
        misses = (np.abs(together(sample.points) - values) / scales).max(axis=0)
        return self._joined(fit, kept.outputs, np.append(lost, misses))


def _with_outputs(fit: Explicit, outputs: Sequence[ParametricFunction], misses: Array) -> Explicit:
    fields = len(fit.losses) - len(misses)
    return fit._replace(outputs=outputs, losses=np.append(fit.losses[:fields], misses))


def _effort(most_terms: int) -> dict[str, Any]:
    """The options of `approximate`. A small form is only a trial, which gives up early."""
    return {"most_terms": most_terms, "give_up": most_terms == _SMALL_TERMS}


def smooth_pieces(system: ParametricSystem) -> list[Array]:
    """For each parameter, the ends of the intervals on which the operator and data are smooth."""
    vectors = [vector for case in system.cases for vector in (case.load, case.lifting)]

    def probes(points: Array) -> Array:
        # A late term of a short sum is mostly round-off, so the terms are judged together.
        sums = [v.coefficients(points) @ np.cos(np.arange(len(v.vectors))) for v in vectors]
        return np.column_stack([system.factors(points), *sums])

    return find_breaks(probes, system.box, system.features, system.spacing.pieces())


def fit_outputs(
    outputs: Callable[[Array], Array],
    system: ParametricSystem,
    floors: Array,
    targets: Array,
    breaks: list[Array],
    watcher: Watcher | None = None,
    checks: tuple[Array, Array] | None = None,
    most_terms: int = _MOST_TERMS,
) -> tuple[list[Separated], Array]:
    """Each output as a separated function, and the relative error of that.

    `checks` are points all over the box, and the outputs there.
    """
    if not len(floors):
        return [], np.empty(0)
    points = checks[0] if checks else training_points(system, training_count(system), seed=1000)
    values = checks[1] if checks else outputs(points)
    scales = output_scales(system.quantities, points, values, floors)
    shares, least = np.maximum(_OUTPUT_FIT * targets, _FINEST_FIT), _ROUND_OFF * scales.max(axis=0)

    def norm(points: Array, values: Array, misfits: Array) -> Array:
        allowed = shares * output_scales(system.quantities, points, values, floors)
        return np.linalg.norm(misfits / np.maximum(allowed, least), axis=1)

    target = Target(outputs, system.box, breaks, points, values, norm)
    fits, error = factored(target, len(floors), 1.0, progress=watcher, **_effort(most_terms))
    units = np.maximum(shares * scales.min(axis=0), least)
    fits = [shorten(each, 0.1 * unit) for each, unit in zip(fits, units, strict=True)]
    misses = np.abs(np.hstack([each(points) for each in fits]) - values)
    # The interpolation has checked more points than these, and may have found a worse one.
    unseen = max(error / max(norm(points, values, misses).max(), 1.0), 1.0)
    return fits, unseen * (misses / scales).max(axis=0)
