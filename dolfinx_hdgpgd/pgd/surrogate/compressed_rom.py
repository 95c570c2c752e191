"""The reduced problem as an online ROM, for a model in which no small polynomial exists.

A query then solves it, in a time that follows its size. So its basis is cut to the leading POD
modes of all the cases, its residual to the leading rows, and its terms to their leading
combinations. Each cut in turn is as deep as the allowed loss permits, which is measured against
the whole reduced problem.
"""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_hdgpgd.core.linalg import metric_root, pod
from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.compression import prune
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.online_rom import OnlineROM, ROMFunction, least_squares
from dolfinx_hdgpgd.pgd.projection.reduced_problem import (
    CHUNK_POINTS,
    ReducedProblem,
    Solutions,
    applied,
)
from dolfinx_hdgpgd.pgd.system import training_points

_MOST_LOSS = 0.97  # of what is allowed. The rest is for the polynomials of the coefficients
_GROWTH = 1.08  # between the sizes that are tried
_SPARE_ROWS = 1.1
_ROW_SHAPES = 48  # whose matrices choose the rows
_COEFFICIENT_FIT = 1e-3  # of the least allowed loss. Polynomial coefficients are exact anyway
_FINEST_FIT = 1e-12

# From the first flow's coordinates and the outputs, at the sample, to the largest ratio of a loss
# to what is allowed. Either may be None, and is then not judged.
type Judge = Callable[[Array | None, Array | None], float]


def is_linear(reduced: ReducedProblem, sample: Solutions) -> bool:
    """Whether there is one flow, with outputs linear in its forms, as an online ROM needs."""
    quantities = reduced.system.quantities
    if quantities.flows > 1:
        return False
    forms = reduced.forms(sample)
    with np.errstate(all="ignore"):
        parts = quantities.slopes(sample.points, 0 * forms) * forms[:, None]
    misses = np.abs(parts.sum(axis=(2, 3)) - quantities.outputs(sample.points, forms))
    return bool((misses <= 1e-12 * np.abs(parts).sum(axis=(2, 3))).all())


def compress(
    reduced: ReducedProblem,
    sample: Solutions,
    output_scales: Array | None,
    judge: Judge,
    finest: float,
    breaks: list[Array],
) -> tuple[ROMFunction, list[ROMFunction]]:
    """The flow's coordinates and each output, from the smallest problem that satisfies `judge`.

    Args:
        reduced: The reduced problem, which `is_linear`.
        sample: The reduced solutions at points all over the box.
        output_scales: What the outputs' errors there are relative to. None leaves them out.
        judge: Weighs the losses against what is allowed.
        finest: The least relative loss that is allowed.
        breaks: For each parameter, the ends of the intervals on which the system is smooth.
    """
    system, cases = reduced.system, 1 if output_scales is None else len(reduced.system.cases)
    sample = replace(
        sample, loads=sample.loads[:, :cases], coordinates=sample.coordinates[:, :cases]
    )
    loads = sample.loads.shape[2]
    given, basis = loads + reduced.liftings, _pod_basis(reduced, sample)
    more = reduced.data(training_points(system, 4 * system.operator.terms + 500, seed=1002), cases)
    matrix = _residuals(reduced, basis)
    entry_units = _entry_units(matrix, _entries(sample)[..., :given])
    forms = [] if output_scales is None else _forms(reduced, basis)

    def output_weights(points: Array) -> Array:
        return _output_weights(reduced, points)[:, : len(system.quantities.names) * bool(forms)]

    def solved(matrix: _Sum, at: Solutions) -> Array:
        return matrix.solve(at.points, _entries(at)[..., :given])

    def outputs(sums: list[_Sum], vectors: Array) -> Array | None:
        if not sums:
            return None
        values = np.stack([each.form(sample.points, vectors) for each in sums], axis=1)
        return np.einsum("pofc,pfc->po", output_weights(sample.points), values)

    def loss(matrix: _Sum) -> float:
        vectors = solved(matrix, sample)
        coordinates = vectors[:, 0] @ basis[: vectors.shape[2], loads:]
        return judge(coordinates, outputs(forms, vectors))

    modes = _least(1, reduced.modes, lambda n: loss(matrix.entries(given + n)) <= _MOST_LOSS)
    matrix = _by_leading_rows(matrix.entries(given + modes), sample.points, given)
    basis, forms = basis[: given + modes], [each.corner(given + modes) for each in forms]
    # A square matrix could be singular on a shape between those of the sample.
    fewest = min(round(_SPARE_ROWS * modes), matrix.shape[2])
    rows = _least(fewest, matrix.shape[2], lambda n: loss(matrix.rows(n)) <= _MOST_LOSS)
    matrix = replace(matrix, terms=matrix.rows(rows).terms.copy())
    matrix = matrix.principal(more.points, _residual_metric(matrix, solved(matrix, sample), given))
    matrix = matrix.first(_least(1, len(matrix), lambda n: loss(matrix.first(n)) <= _MOST_LOSS))

    if output_scales is not None:
        vectors, others = solved(matrix, sample), solved(matrix, more)
        weights = output_weights(more.points) / output_scales.min(axis=0)[:, None, None]
        forms = [
            each.principal(more.points, _form_metric(each, others, weights[:, :, number]))
            for number, each in enumerate(forms)
        ]

        def is_enough(count: int) -> bool:
            shorter = [each.first(count) for each in forms]
            return judge(None, outputs(shorter, vectors)) <= _MOST_LOSS

        count = _least(1, max(map(len, forms)), is_enough)
        forms = [each.first(count) for each in forms]

    def coefficients(points: Array) -> Array:
        parts = [each.coefficients(points) for each in (matrix, *forms)]
        parts += [_entries(reduced.data(points, cases)), output_weights(points)]
        return np.hstack([each.reshape(len(points), -1) for each in parts])

    # The sums' coefficients are scaled by their effects already, and the outputs' by their sizes.
    values, summed = coefficients(sample.points), sum(map(len, (matrix, *forms)))
    units = np.abs(values).max(axis=0)
    units[: summed + entry_units.size] = np.append(np.ones(summed), entry_units)
    units[units == 0] = 1.0
    tolerance = max(_COEFFICIENT_FIT * finest / system.spacing.contrast, _FINEST_FIT)
    checks = sample.points, values / units
    fit, _ = approximate(
        lambda at: coefficients(at) / units, system.box, tolerance, breaks=breaks, checks=checks
    )
    fit = prune(fit, tolerance)

    count = output_weights(sample.points[:1]).shape[1]
    problem = OnlineROM(
        fit.with_weights(fit.weights * units),
        matrix.terms.copy(),
        tuple(each.terms.copy() for each in forms),
        cases,
        given,
        count,
    )
    results = np.eye(len(basis) + count)
    return (
        ROMFunction(problem, results[:, : len(basis)] @ basis[:, loads:]),
        [ROMFunction(problem, column[:, None]) for column in results[len(basis) :]],
    )


@dataclass(frozen=True, eq=False)
class _Sum:
    """The matrix Σ_q coefficients(μ)[q] terms[q], whose first coefficient is 1."""

    terms: Array
    coefficients: Callable[[Array], Array]

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms.shape

    def entries(self, count: int) -> Self:
        return replace(self, terms=self.terms[:, :count])

    def corner(self, count: int) -> Self:
        return replace(self, terms=np.ascontiguousarray(self.terms[:, :count, :count]))

    def rows(self, count: int) -> Self:
        return replace(self, terms=self.terms[..., :count])

    def first(self, count: int) -> Self:
        return type(self)(self.terms[:count], lambda at: self.coefficients(at)[:, :count])

    def principal(self, points: Array, metric: Array) -> Self:
        """The mean, and then the POD of the coefficients at `points`, in the terms' `metric`."""
        values = self.coefficients(points)
        mean, root = values.mean(axis=0), metric_root(metric, least=1e-14)
        _, modes, projection = pod(values - mean, root, 1e-13 * np.linalg.norm(values @ root))
        coefficients = _after_one(lambda at: (self.coefficients(at) - mean) @ projection)
        return type(self)(np.tensordot(np.vstack([mean, modes]), self.terms, 1), coefficients)

    def solve(self, points: Array, given: Array) -> Array:
        """The vectors of an `OnlineROM` with this matrix, (points, cases, entries)."""
        count, coefficients, found = given.shape[2], self.coefficients(points), []
        work = np.empty((CHUNK_POINTS, *self.shape[1:]))
        for here in slices(len(points), CHUNK_POINTS):
            sums = work[: len(coefficients[here])]
            np.matmul(coefficients[here], self.terms.swapaxes(0, 1), out=sums.swapaxes(0, 1))
            known, free = np.split(sums, [count], axis=1)
            found.append(-least_squares(free, given[here] @ known))
        return np.concatenate([given, np.vstack(found)], axis=2)

    def form(self, points: Array, vectors: Array) -> Array:
        """The form between each of `vectors` and the first, (points, cases)."""
        products = applied(
            self.corner(vectors.shape[2]).terms, self.coefficients(points), vectors[:, :1]
        )
        return np.vecdot(vectors, products)


def _entries(solutions: Solutions) -> Array:
    return np.concatenate([solutions.loads, solutions.coordinates], axis=2)


def _after_one(coefficients: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda points: np.column_stack([np.ones(len(points)), coefficients(points)])


def _pod_basis(reduced: ReducedProblem, sample: Solutions) -> Array:
    """New entries, a row each: the loads and liftings, and then the POD modes of all the cases.

    The mean operator makes the modes orthonormal, so the normal matrix is well conditioned.
    """
    loads, modes = sample.loads.shape[2], reduced.modes
    mean = reduced.matrices(sample.terms.mean(axis=0)[None], modes)[0]
    triangle = np.linalg.qr(mean.T, mode="r")
    whitened = sample.coordinates[..., -modes:] @ triangle.T
    sizes = np.linalg.norm(whitened, axis=2, keepdims=True).max(axis=0)
    snapshots = (whitened / np.where(sizes > 0, sizes, 1.0)).reshape(-1, modes)
    directions = np.linalg.svd(snapshots, full_matrices=False)[2]
    basis = np.eye(loads + reduced.liftings + modes)
    basis[-modes:, -modes:] = solve_triangular(triangle, directions.T).T
    return basis


def _residuals(reduced: ReducedProblem, basis: Array) -> _Sum:
    """The matrix that takes entries in `basis` to their residual."""
    system, loads = reduced.system, len(reduced.load_products)
    levels, count = (reduced.rough, reduced.smooth), system.operator.terms
    terms = np.zeros((1 + count, len(basis), sum(level.shape[1] for level in levels)))
    for level, part in zip(levels, np.dsplit(terms, [levels[0].shape[1]]), strict=True):
        part[0, :loads] = level[:loads]
        by_term = level[loads:].reshape(-1, count, level.shape[1]).swapaxes(0, 1)
        np.matmul(-basis[:, loads:], by_term, out=part[1:])
    return _Sum(terms, _after_one(system.operator.coefficients))


def _by_leading_rows(matrix: _Sum, points: Array, given: int) -> _Sum:
    """`matrix` with its rows turned, so that the first hold most of it on typical shapes."""
    shapes = matrix.coefficients(points[:: len(points) // _ROW_SHAPES + 1])
    products = np.tensordot(shapes, matrix.terms, 1)[:, given:].reshape(-1, matrix.shape[2])
    turn = np.linalg.eigh(products.T @ products)[1][:, ::-1].copy()
    for term in matrix.terms:  # in place, as this is the largest array of the run
        term[...] = term @ turn
    return matrix


def _forms(reduced: ReducedProblem, basis: Array) -> list[_Sum]:
    """The matrices of `ReducedProblem.forms`: the corrected linear forms, and any bilinear one."""
    system, loads = reduced.system, len(reduced.load_products)
    free = loads + reduced.liftings
    padding = [(1, 0), (loads, 0), (loads, 0)]
    terms = np.pad(-reduced.galerkin, padding)
    terms[0, :loads, loads:] = reduced.load_products
    terms[0, free:, :loads] = reduced.load_products[:, reduced.liftings :].T
    forms = [_Sum(terms, _after_one(system.operator.coefficients))]
    if system.quantities.bilinear and reduced.bilinear is not None:
        coefficients = _after_one(system.quantities.bilinear[1].coefficients)
        forms.append(_Sum(np.pad(reduced.bilinear, padding), coefficients))
    return [replace(each, terms=basis @ each.terms @ basis.T) for each in forms]


def _output_weights(reduced: ReducedProblem, points: Array) -> Array:
    """The weight of each form of each case in each output, (points, outputs, forms, cases)."""
    quantities, cases = reduced.system.quantities, len(reduced.system.cases)
    slopes = quantities.slopes(points, np.zeros((len(points), cases, 1)))[..., 0]
    if not quantities.bilinear:
        return slopes[:, :, None]
    return np.stack([slopes, slopes[..., quantities.bilinear[0], None] * np.eye(cases)[0]], axis=2)


def _entry_units(matrix: _Sum, given: Array) -> Array:
    """The value at which each `given` entry alone would match its case's load, (cases, given).

    The late terms of a separated load are tiny and rough, so their own sizes would mislead.
    """
    driving = np.linalg.norm(matrix.terms[:, : given.shape[2]], axis=(0, 2))
    sizes = np.linalg.norm(given * driving, axis=2).max(axis=0)
    return sizes[:, None] / np.where(driving > 0, driving, np.inf)


def _residual_metric(matrix: _Sum, entries: Array, given: int) -> Array:
    """The mean products of the terms times solutions, each case's against its own load."""
    driving = np.linalg.norm(matrix.terms[:, :given], axis=(0, 2))
    sizes = np.linalg.norm(entries[..., :given] * driving, axis=2).max(axis=0)
    scaled = (entries / np.where(sizes > 0, sizes, 1.0)[:, None]).reshape(-1, entries.shape[2])
    typical = np.linalg.qr(scaled, mode="r") / np.sqrt(len(entries))
    products = (typical @ matrix.terms).reshape(len(matrix), -1)
    return products @ products.T


def _form_metric(form: _Sum, vectors: Array, weights: Array) -> Array:
    """The mean products of the terms' parts in outputs that have these `weights` of the cases."""
    lefts = weights @ vectors
    parts = np.array(
        [np.vecdot(lefts, (vectors[:, 0] @ term.T)[:, None]).ravel() for term in form.terms]
    )
    return parts @ parts.T / len(vectors)


def _least(low: int, high: int, is_enough: Callable[[int], bool]) -> int:
    """About the least size from `low` that is enough, or else `high`."""
    sizes = np.unique(
        np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_GROWTH))).round()
    )
    counts = sizes.astype(int).tolist()
    return counts[bisect.bisect_left(counts[:-1], True, key=is_enough)]
