"""Shorter sums for separated functions."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.separated import Separated

_SWEEPS = 30


def prune(function: Separated, tolerance: float) -> Separated:
    """Drop the smallest terms, whose largest values together stay within `tolerance`."""
    sizes = np.linalg.norm(function.weights, axis=1)
    for curves in function.curves:
        sizes *= np.abs(curves).sum(axis=1).max(axis=0)
    order = np.argsort(sizes, kind="stable")
    dropped = min(np.searchsorted(np.cumsum(sizes[order]), tolerance, "right"), len(order) - 1)
    kept = np.sort(order[dropped:])
    curves_kept = tuple(curves[..., kept] for curves in function.curves)
    return Separated(function.spaces, curves_kept, function.weights[kept])


def shorten(function: Separated, tolerance: float) -> Separated:
    """A scalar function in fewer terms, changed by no more than about `tolerance` anywhere."""
    flat = [curves.reshape(-1, function.terms) for curves in function.curves]
    flat[0] = flat[0] * function.weights[:, 0]
    if len(flat) == 1:
        flat = [flat[0].sum(axis=1, keepdims=True)]
    elif len(flat) == 2:
        (q0, r0), (q1, r1) = np.linalg.qr(flat[0]), np.linalg.qr(flat[1])
        left, singular, right = np.linalg.svd(r0 @ r1.T, full_matrices=False)
        flat = [q0 @ left * singular, q1 @ right.T]
    else:
        flat = _sum_along_first_axis(flat)
    curves = tuple(
        each.reshape(space.elements, space.degree + 1, -1)
        for each, space in zip(flat, function.spaces, strict=True)
    )
    return prune(Separated(function.spaces, curves, np.ones((flat[0].shape[1], 1))), tolerance)


def _sum_along_first_axis(flat: list[Array]) -> list[Array]:
    """Merge the terms that differ in their first curve alone."""
    _, first, group = np.unique(np.vstack(flat[1:]), axis=1, return_index=True, return_inverse=True)
    summed = np.zeros((len(first), len(flat[0])))
    np.add.at(summed, group.ravel(), flat[0].T)
    return [summed.T, *(each[:, first] for each in flat[1:])]


def compress(factors: list[Array], tolerance: float) -> list[Array] | None:
    """The PGD compression: a least-squares fit of a sum of products by one with fewer terms.

    Args:
        factors: For each direction, (coordinates, terms), in an orthonormal basis.
        tolerance: On the Euclidean norm of the change.

    Returns:
        For each direction, the matrix (terms, new terms) that combines its factors into the new
        ones. None if no shorter sum is close enough.
    """
    bases = [np.linalg.svd(each, full_matrices=False)[1:] for each in factors]
    bases = [(s[s > 1e-13 * s[0]], vt[s > 1e-13 * s[0]]) for s, vt in bases]
    target = [s[:, None] * vt for s, vt in bases]
    if len(target) == 2:
        left, singular, right = np.linalg.svd(target[0] @ target[1].T, full_matrices=False)
        rank = max(1, int((np.sqrt(np.cumsum(singular[::-1] ** 2)) > tolerance).sum()))
        fit: list[Array] | None = [left[:, :rank] * singular[:rank], right[:rank].T]
    else:
        fit = _drop_terms(target, tolerance)
    return fit and [vt.T @ (each / s[:, None]) for (s, vt), each in zip(bases, fit, strict=True)]


def _drop_terms(target: list[Array], tolerance: float) -> list[Array] | None:
    """Take out the term that the others can best stand in for, for as long as they can."""
    best, fit = None, target
    size = _inner(target, target).sum()
    while fit[0].shape[1] > 1:
        gram = _inner(fit[1:], fit[1:])
        loss = (fit[0] ** 2).sum(axis=0) / np.diag(np.linalg.inv(_regularised(gram)))
        fit = [np.delete(each, loss.argmin(), axis=1) for each in fit]
        for _ in range(_SWEEPS):
            _least_squares_sweep(fit, target)
        misfit = size - 2 * _inner(target, fit).sum() + _inner(fit, fit).sum()
        if misfit + 1e-14 * size > tolerance**2:
            break
        best = fit
    return best


def _least_squares_sweep(fit: list[Array], target: list[Array]) -> None:
    """Refit each direction in turn, in place. The first comes last and keeps the amplitudes."""
    for axis in reversed(range(len(fit))):
        others, target_others = fit[:axis] + fit[axis + 1 :], target[:axis] + target[axis + 1 :]
        load = target[axis] @ _inner(target_others, others)
        fit[axis] = np.linalg.solve(_regularised(_inner(others, others)), load.T).T
        if axis:
            norms = np.maximum(np.linalg.norm(fit[axis], axis=0), np.finfo(float).tiny)
            fit[axis], fit[0] = fit[axis] / norms, fit[0] * norms


def _inner(left: list[Array], right: list[Array]) -> Array:
    """The inner products of two sets of rank-one terms."""
    return np.prod([a.T @ b for a, b in zip(left, right, strict=True)], axis=0)


def _regularised(gram: Array) -> Array:
    """A ridge, which keeps pairs of terms from growing without bound as they cancel."""
    return gram + np.diag(1e-10 * np.diag(gram) + np.finfo(float).tiny)
