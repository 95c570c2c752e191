"""Functions of the parameters that solve a small least-squares problem at each point.

They stand in for a `Separated` function where that would need too many terms.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dgeqrt

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.separated import Separated

# The axes along which a derivative is taken, in order. One is repeated for a higher derivative.
type Axes = tuple[int, ...]

_BATCH = 32  # points: enough for quick products of matrices, and their work arrays stay small
_QR_BLOCK = 16


def least_squares(rows: Array, sides: Array, by_qr: bool = False) -> Array:
    """At each point, the combination of `rows` that is nearest to each of `sides`.

    Both are (points, count, length). The normal equations square the condition number, which is
    about the contrast of an operator's coefficients. A QR factorisation does not.
    """
    count = rows.shape[1]
    if not (by_qr and count):
        return np.linalg.solve(rows @ rows.mT, rows @ sides.mT).mT
    # LAPACK's recursive QR is quicker on these tall matrices than NumPy's.
    stacked, block = np.hstack([rows, sides]), min(_QR_BLOCK, count)
    factors = [dgeqrt(block, each.T, overwrite_a=True)[0][:count] for each in stacked]
    triangles, projected = np.dsplit(np.triu(factors), [count])
    return np.linalg.solve(triangles, projected).mT


@dataclass(frozen=True, eq=False)
class OnlineROM:
    """Vectors y_c(μ) whose first entries are given, and whose others minimise ‖y_cᵀ M(μ)‖.

    M(μ) = Σ_q a_q(μ) matrices[q], and each of `forms` is such a sum G_f(μ) too. The problem's
    *results* are the entries of y_0, and then the outputs Σ_fc s_ofc(μ) y_cᵀ G_f(μ) y_0.

    Attributes:
        coefficients: The a_q, those of each form, the given entries as (cases, given), and the s
            as (outputs, forms, cases).
        matrices: (terms, entries, rows).
        forms: Arrays (terms, entries, entries).
        cases: The number of vectors y_c.
        given: The number of entries that are given in each.
        outputs: The number of outputs.
    """

    coefficients: Separated
    matrices: Array
    forms: tuple[Array, ...]
    cases: int
    given: int
    outputs: int

    @property
    def entries(self) -> int:
        """The length of a vector y_c."""
        return self.matrices.shape[1]

    @property
    def sizes(self) -> list[int]:
        """How many components each part of `coefficients` has."""
        scales = self.outputs * len(self.forms) * self.cases
        return [len(self.matrices), *map(len, self.forms), self.cases * self.given, scales]

    def solution(self, points: Array) -> "OnlineSolution":
        """The solution at `points`. The last is remembered, since a gradient asks again."""
        last = vars(self).get("_last")
        if last is None or not np.array_equal(last.points, points):
            last = vars(self)["_last"] = OnlineSolution(self, points.copy())
        return last

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy takes no cache."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))


@dataclass(frozen=True, eq=False)
class ROMFunction:
    """A linear map of the results of an `OnlineROM`, or of their derivative along `axes`.

    Attributes:
        weights: (results, components).
    """

    problem: OnlineROM
    weights: Array
    axes: Axes = ()

    def __call__(self, points: Array) -> Array:
        """The values at `points`, (points, parameters), as (points, components)."""
        entries = self.problem.entries
        of_entries, of_outputs = self.weights[:entries], self.weights[entries:]
        values = np.empty((len(points), self.weights.shape[1]))
        for here in slices(len(points), _BATCH):
            solution = self.problem.solution(points[here])
            values[here] = solution.vectors(self.axes)[:, 0] @ of_entries
            if of_outputs.any():
                values[here] += solution.outputs(self.axes) @ of_outputs
        return values

    def derivative(self, axis: int) -> Self:
        """The exact derivative with respect to parameter number `axis`."""
        return replace(self, axes=tuple(sorted((*self.axes, axis))))

    def with_weights(self, weights: Array) -> Self:
        """The function of the same results with other weights."""
        return replace(self, weights=weights)


type ParametricFunction = Separated | ROMFunction


def _remembered[T](method: Callable[..., T]) -> Callable[..., T]:
    """Keep a method's results in its object, which `functools.cache` would keep alive."""

    @functools.wraps(method)
    def remembering(self: "OnlineSolution", *arguments: Any) -> T:
        key = method.__name__, arguments
        if key not in self.known:
            self.known[key] = method(self, *arguments)
        return self.known[key]

    return remembering


class OnlineSolution:
    """The solution of an `OnlineROM` at some points, and its derivatives of any order.

    With F the rows of M that multiply unknown entries, the residual r = Mᵀy has F r = 0. Leibniz's
    rule on that gives each derivative of y from the lower ones, by a solve with the same F Fᵀ. The
    large arrays only ever multiply lower derivatives, so a whole gradient reads them a few times.
    """

    def __init__(self, problem: OnlineROM, points: Array) -> None:
        # Not the problem itself, which holds this object: a cycle would delay their release.
        self._function, self._ends = problem.coefficients, np.cumsum([0, *problem.sizes]).tolist()
        self._matrices, self._forms = problem.matrices, problem.forms
        self._cases, self._given, self._outputs = problem.cases, problem.given, problem.outputs
        self.points = points
        self.known: dict[tuple, Any] = {}
        self._curves = self._function.curve_values(points)
        summed = self._coefficients(())[0] @ self._matrices.reshape(len(self._matrices), -1)
        self._matrix = summed.reshape(len(points), *self._matrices.shape[1:])
        self._free = self._matrix[:, self._given :]

    def vectors(self, axes: Axes) -> Array:
        """The y_c, (points, cases, entries)."""
        return self._solution(axes)[0]

    def outputs(self, axes: Axes) -> Array:
        """The outputs, (points, outputs)."""
        outputs = np.zeros((len(self.points), self._outputs))
        for first, rest in _splits(axes):
            scales = self._coefficients(first)[-1].reshape(*outputs.shape, -1)
            forms = np.hstack([self._form(number, rest) for number in range(len(self._forms))])
            outputs += np.vecdot(scales, forms[:, None])
        return outputs

    @_remembered
    def _coefficients(self, axes: Axes) -> list[Array]:
        curves = self._curves.copy() if axes else self._curves
        for axis in set(axes):
            curves[axis] = self._slopes(axis, axes.count(axis))
        values = curves.prod(axis=0).T @ self._function.weights
        return [values[:, start:end] for start, end in itertools.pairwise(self._ends)]

    @_remembered
    def _slopes(self, axis: int, order: int) -> Array:
        space, curves = self._function.spaces[axis], self._function.curves[axis]
        for _ in range(order):
            curves = space.differentiate(curves)
        return space.evaluate(curves, self.points[:, axis])

    @_remembered
    def _solution(self, axes: Axes) -> tuple[Array, Array]:
        """The y_c and their residuals."""
        given = self._coefficients(axes)[-2].reshape(len(self.points), self._cases, self._given)
        residuals = given @ self._matrix[:, : self._given]
        sides = np.zeros((*given.shape[:2], self._free.shape[1]))
        for first, rest in _splits(axes):
            if first:
                terms = self._coefficients(first)[0][:, None]
                of_vectors, of_residuals = self._term_products(rest)
                residuals += _summed(terms, of_vectors)
                sides += _summed(terms, of_residuals)
        if axes:
            free = -(sides + residuals @ self._free.mT) @ self._inverse()
        else:
            free = -least_squares(self._free, residuals)
        return np.concatenate([given, free], axis=2), residuals + free @ self._free

    @_remembered
    def _inverse(self) -> Array:
        return np.linalg.inv(self._free @ self._free.mT)

    @_remembered
    def _term_products(self, axes: Axes) -> tuple[Array, Array]:
        """Each term of Mᵀ times the y_c, and of F times their residuals."""
        vectors, residuals = self._solution(axes)
        of_residuals = np.tensordot(residuals, self._matrices, (2, 2))[..., self._given :]
        return _rows_times(vectors, self._matrices), of_residuals

    @_remembered
    def _form(self, number: int, axes: Axes) -> Array:
        """The y_cᵀ G y_0 of one form, (points, cases)."""
        if not axes:
            matrix = np.tensordot(self._coefficients(())[1 + number], self._forms[number], 1)
            return (self.vectors(()) @ (matrix @ self.vectors(())[:, 0, :, None]))[..., 0]
        values = np.zeros((len(self.points), self._cases))
        for first, rest in _splits(axes):
            terms = self._coefficients(first)[1 + number]
            for left, right in _splits(rest):
                if len(right) <= len(left):
                    product = _summed(terms, self._right_products(number, right))
                    values += np.vecdot(self.vectors(left), product[:, None])
                else:
                    products = _summed(terms[:, None], self._left_products(number, left))
                    values += np.vecdot(products, self.vectors(right)[:, :1])
        return values

    @_remembered
    def _right_products(self, number: int, axes: Axes) -> Array:
        terms, entries, _ = self._forms[number].shape
        products = self.vectors(axes)[:, 0] @ self._forms[number].reshape(-1, entries).T
        return products.reshape(-1, terms, entries)

    @_remembered
    def _left_products(self, number: int, axes: Axes) -> Array:
        return _rows_times(self.vectors(axes), self._forms[number])


def _summed(coefficients: Array, terms: Array) -> Array:
    """Σ_q coefficients[..., q] terms[..., q, :]."""
    return (coefficients[..., None, :] @ terms)[..., 0, :]


def _rows_times(vectors: Array, matrices: Array) -> Array:
    """`vectors`, (points, cases, entries), times each matrix: (points, cases, terms, columns)."""
    products = vectors.reshape(-1, vectors.shape[2]) @ matrices
    return products.swapaxes(0, 1).reshape(*vectors.shape[:2], len(matrices), -1)


def _splits(axes: Axes) -> Iterator[tuple[Axes, Axes]]:
    """Each way to share a derivative between two factors: the terms of Leibniz's rule."""
    for is_first in itertools.product((False, True), repeat=len(axes)):
        rest = (axis for axis, taken in zip(axes, is_first, strict=True) if not taken)
        yield tuple(itertools.compress(axes, is_first)), tuple(rest)
