"""Separated polynomials that follow the reduced solution, so that a query solves nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.breaks import find_breaks
from dolfinx_hdgpgd.parametric.compression import prune, shorten
from dolfinx_hdgpgd.parametric.factoring import Target, factored
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.error_measure import output_scales
from dolfinx_hdgpgd.pgd.strategy import MOST_TERMS
from dolfinx_hdgpgd.pgd.surrogate.field_modes import FieldModes
from dolfinx_hdgpgd.pgd.system import ParametricSystem

# Shares of a tolerance. Outputs are held tighter, because their derivatives magnify any error.
COMPRESSION, _FIELD_FIT, _OUTPUT_FIT = 0.15, 0.1, 0.02
FIELD_LOSS = COMPRESSION + 1.5 * _FIELD_FIT  # what the fields' modes and polynomial may lose in all
_FINEST_FIT = 1e-11
_ROUND_OFF = 2e-14  # of an output's peak

type Watcher = Callable[[int, float], None]  # is told the terms so far, and the error over its aim


def smooth_pieces(system: ParametricSystem) -> list[Array]:
    """For each parameter, the ends of the intervals on which the operator and data are smooth."""
    vectors = [vector for case in system.cases for vector in (case.load, case.lifting)]

    def probes(points: Array) -> Array:
        # A late term of a short sum is mostly round-off, so the terms are judged together.
        sums = [v.coefficients(points) @ np.cos(np.arange(len(v.vectors))) for v in vectors]
        return np.column_stack([system.factors(points), *sums])

    return find_breaks(probes, system.box, system.features, system.spacing.pieces())


def fit_coefficients(
    modes: FieldModes, target: float, breaks: list[Array], watcher: Watcher, most_terms: int
) -> tuple[Separated, Array]:
    """The coefficients of `modes` as a separated function, and what each field then loses."""
    points, exact = modes.points, modes.sampled
    tolerance, allowed = max(_FIELD_FIT * target, _FINEST_FIT), FIELD_LOSS * target

    def watch(count: int, error: float) -> None:
        watcher(count, error / tolerance)

    wanted = Target(modes.at, modes.box, breaks, points, exact, modes.norm)
    for _ in range(3):  # the norm can underrate the error of a later solution
        (fit,), error = factored(wanted, 1, tolerance, progress=watch, **_effort(most_terms))
        for pruned in (prune(fit, tolerance / each) for each in (4, 400, np.inf)):
            if (lost := modes.losses(fitted := pruned(points))).max() <= allowed:
                break
        if error > tolerance:
            seen = max(modes.norm(points, exact, fitted - exact).max(), tolerance)
            return pruned, lost * max(error / seen, 1)
        if lost.max() <= allowed:
            break
        tolerance = max(tolerance / 5, _FINEST_FIT)
    return pruned, lost


def fit_outputs(
    outputs: Callable[[Array], Array],
    system: ParametricSystem,
    floors: Array,
    targets: Array,
    breaks: list[Array],
    watcher: Watcher,
    checks: tuple[Array, Array],
    most_terms: int = MOST_TERMS,
) -> tuple[list[Separated], Array]:
    """Each output as a separated function, and the relative error of that.

    `checks` are points all over the box, and the outputs there.
    """
    if not len(floors):
        return [], np.empty(0)
    points, values = checks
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


def _effort(most_terms: int) -> dict[str, Any]:
    """The options of `approximate`. A small polynomial is only a trial, which gives up early."""
    return {"most_terms": most_terms, "give_up": most_terms < MOST_TERMS}
