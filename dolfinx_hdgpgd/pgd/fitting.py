"""From the reduced problem to explicit separated functions, so that a query solves nothing."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.accuracy import field_scales
from dolfinx_hdgpgd.pgd.projection import Projection
from dolfinx_hdgpgd.pgd.reduced import ReducedProblem
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points
from dolfinx_hdgpgd.separated.breaks import find_breaks
from dolfinx_hdgpgd.separated.compression import prune, shorten
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.interpolation import approximate

# Shares of a tolerance. Outputs are held tighter, because their derivatives magnify any error.
_COMPRESSION, _FIELD_FIT, _OUTPUT_FIT = 0.15, 0.1, 0.02
_FINEST_FIT = 1e-11
_ROUND_OFF = 2e-14  # of an output's peak

type Watcher = Callable[[int, float], None]


class Explicit(NamedTuple):
    """The members of an `Outcome`, and what making them explicit adds to each error."""

    modes: Array
    coefficients: Separated
    outputs: list[Separated]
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
        floors: The least that each output's error is relative to.
        allowed: The tolerance of each error.
        reached: The errors of that, which stand in for tolerances that are missed or absent.
        watcher: Is told the terms so far, and the error over its target.
    """
    reduced = projection.reduced
    system, fields = reduced.system, len(reduced.system.fields)
    targets = np.where(np.isfinite(allowed), np.maximum(allowed, reached), reached).clip(max=0.1)

    def outputs_at(points: Array) -> Array:
        return system.quantities.outputs(points, reduced.forms(reduced.solve(points)))

    def fit() -> tuple[Array, Separated, list[Separated], Array]:
        breaks = smooth_pieces(system)
        combinations, coefficients, lost = _fit_fields(reduced, targets[:fields], breaks, watcher)
        outputs, misses = fit_outputs(outputs_at, system, floors, targets[fields:], breaks, watcher)
        return combinations, coefficients, outputs, np.append(lost, misses)

    combinations, coefficients, outputs, losses = on_root(system.comm, fit)
    vectors = projection.basis.vectors[len(system.cases[0].lifting.vectors) :]
    return Explicit(combinations @ vectors, coefficients, outputs, losses)


def smooth_pieces(system: ParametricSystem) -> list[Array]:
    """For each parameter, the ends of the intervals on which the operator and data are smooth."""
    vectors = [vector for case in system.cases for vector in (case.load, case.lifting)]

    def probes(points: Array) -> Array:
        # A late term of a short sum is mostly round-off, so the terms are judged together.
        sums = [v.coefficients(points) @ np.cos(np.arange(len(v.vectors))) for v in vectors]
        return np.column_stack([system.factors(points), *sums])

    return find_breaks(probes, system.box, system.features)


def fit_outputs(
    outputs: Callable[[Array], Array],
    system: ParametricSystem,
    floors: Array,
    targets: Array,
    breaks: list[Array],
    watcher: Watcher | None = None,
) -> tuple[list[Separated], Array]:
    """Each output as a separated function, and the relative error of that."""
    if not len(floors):
        return [], np.empty(0)
    points = training_points(system, 100 * len(system.box), seed=1000)
    values = outputs(points)
    scales = np.maximum(system.quantities.magnitudes(values), floors)
    units = scales.min(axis=0) * np.maximum(_OUTPUT_FIT * targets, _FINEST_FIT)
    units = np.maximum(units, _ROUND_OFF * scales.max(axis=0))
    joint, error = approximate(
        lambda at: outputs(at) / units,
        system.box,
        1.0,
        breaks=breaks,
        checks=(points, values / units),
        progress=watcher,
    )
    fits = [shorten(joint.with_weights(column[:, None]), 0.1) for column in joint.weights.T]
    fits = [each.with_weights(each.weights * unit) for each, unit in zip(fits, units, strict=True)]
    misses = np.abs(np.hstack([each(points) for each in fits]) - values)
    # The interpolation has checked more points than these, and may have found a worse one.
    unseen = max(error / max(np.linalg.norm(misses / units, axis=1).max(), 1.0), 1.0)
    return fits, unseen * (misses / scales).max(axis=0)


def _fit_fields(
    reduced: ReducedProblem, targets: Array, breaks: list[Array], watcher: Watcher
) -> tuple[Array, Separated, Array]:
    """The modes as combinations of the basis, their coefficients, and the fields' losses.

    The first flow's lifting is left out, since whoever has the problem can add it.
    """
    system, target = reduced.system, targets.max()
    skipped = len(system.cases[0].lifting.vectors)
    points = training_points(system, 100 * len(system.box) + 2 * reduced.modes, seed=1001)
    terms, coordinates = system.coefficients(points), reduced.wanted_solutions(points)
    scales = field_scales(reduced.field_norms(terms, coordinates, 1))
    # Each solution is brought to a size near 1, so that a weak one is held as well as a strong one.
    sizes = scales[..., -1:].max(axis=0)
    exact, scales = coordinates[..., skipped:] / sizes, scales / sizes

    def losses(approximation: Array, half: int) -> Array:
        misfit = np.pad(approximation - exact, [(0, 0), (0, 0), (skipped, 0)])
        return (reduced.field_norms(terms, misfit, half) / scales).max(axis=(0, 1))

    # Compression is judged by the norms that errors are relative to, as those cover everything.
    is_driven = exact.any(axis=(0, 2))
    weights = (scales[:, is_driven] ** -2).sum(axis=1).T @ terms / len(points)
    metric = np.tensordot(weights, reduced.field_products[1, :, :, skipped:, skipped:], 2)
    snapshots = exact[:, is_driven].reshape(len(points) * is_driven.sum(), len(metric))
    combinations, projection = _proper_orthogonal_modes(snapshots, metric)

    def is_enough(rank: int) -> bool:
        kept = exact @ projection[:, :rank] @ combinations[:rank]
        return bool(losses(kept, 1).max() <= _COMPRESSION * target)

    rank = 1 + bisect.bisect_left(range(1, len(combinations)), True, key=is_enough)
    combinations, projection = combinations[:rank], projection[:, :rank]

    def coefficients(at: Array) -> Array:
        found = reduced.wanted_solutions(at)[..., skipped:] / sizes
        return (found @ projection).reshape(len(at), -1)

    def watch(count: int, error: float) -> None:
        watcher(count, error / tolerance)

    tolerance = max(_FIELD_FIT * target, _FINEST_FIT)
    checks = points, (exact @ projection).reshape(len(points), -1)
    for _ in range(3):  # the mean metric can underrate the error of an extreme shape
        fit, error = approximate(
            coefficients, system.box, tolerance, breaks=breaks, checks=checks, progress=watch
        )
        fit = prune(fit, tolerance / 4)
        fitted = fit(points)
        lost = losses(fitted.reshape(len(points), -1, rank) @ combinations, 0)
        if error > tolerance:
            lost *= max(error / max(np.linalg.norm(fitted - checks[1], axis=1).max(), tolerance), 1)
            break
        if lost.max() <= (_COMPRESSION + 1.5 * _FIELD_FIT) * target:
            break
        tolerance = max(tolerance / 5, _FINEST_FIT)
    if len(sizes) == 1:  # the modes may carry the size, and the coefficients stay near 1
        return sizes[0] * combinations, fit, lost
    return combinations, fit.with_weights(fit.weights * np.repeat(sizes, rank)), lost


def _proper_orthogonal_modes(samples: Array, metric: Array) -> tuple[Array, Array]:
    """The POD: rows that span `samples`, the weightiest first, and the map to coordinates."""
    if not samples.any():  # nothing drives the flow, but a model has at least one mode
        return np.zeros((1, len(metric))), np.zeros((len(metric), 1))
    strengths, directions = np.linalg.eigh(metric)
    root = directions * np.sqrt(np.maximum(strengths, 0))
    sizes = np.linalg.norm(samples @ root, axis=1, keepdims=True)
    samples = samples / field_scales(sizes)
    left, singular, right = np.linalg.svd(samples @ root, full_matrices=False)
    kept = singular > 1e-14 * singular[0]
    # The sign of a singular vector is arbitrary, and would differ between runs.
    signs = np.sign(left.T @ np.cos(np.linspace(0, 1, len(left))))[kept]
    combinations = (left[:, kept] * signs / singular[kept]).T @ samples
    return combinations, root @ right[kept].T * signs
