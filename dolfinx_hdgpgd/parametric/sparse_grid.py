"""A polynomial interpolant on a sparse grid, which grows where it is told to.

Each axis has Newton polynomials H_i at Leja points (Leja, 1957; Reichel, "Newton interpolation at
Leja points", 1990): H_i is 1 at node i and 0 at the nodes before it. The interpolant is

    Σ_k surplus_k Π_j H_{k_j}(μ_j),

over a set of indices k that holds the parents of each. A new index then changes no old surplus, and
its own is the error at its node (Chkifa, Cohen and Schwab, "High-dimensional adaptive sparse
polynomial interpolation and applications to parametric PDEs", 2014).
"""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace

type Index = tuple[int, ...]
# From points, a function's values there and misfits of those, to the size of each misfit.
type Norm = Callable[[Array, Array, Array], Array]

_MOST_DEGREE = 160
_BATCH = 128  # points, for which the products of thousands of terms stay near the cache
_LOOK_AHEAD = 8  # degrees beyond the highest so far, among which a missed error is sought


def euclidean(points: Array, values: Array, misfits: Array) -> Array:
    """The `Norm` that is the same everywhere."""
    return np.linalg.norm(misfits, axis=1)


class _Axis:
    """Node i is Leja point i // elements of element i % elements. Node 0 carries the constant.

    The elements are numbered from the upper end if `is_reversed`.
    """

    def __init__(self, breaks: Array, is_reversed: bool) -> None:
        self.breaks, self.elements = breaks, len(breaks) - 1
        self._order = np.arange(self.elements)[:: -1 if is_reversed else 1]
        self._starts, self._widths = breaks[self._order], np.diff(breaks)[self._order]

    def parent(self, node: int) -> int:
        return max(node - self.elements, 0)

    def children(self, node: int) -> Iterable[int]:
        if node == 0:
            return range(1, self.elements + 1)
        return [node + self.elements] if node // self.elements < _MOST_DEGREE else []

    def element(self, positions: Array) -> Array:
        return self._order[np.searchsorted(self.breaks[1:-1], positions, side="right")]

    def positions(self, nodes: Array) -> Array:
        level, element = np.divmod(nodes, self.elements)
        return self._starts[element] + self._widths[element] * (_leja()[0][level] + 1) / 2

    def at_nodes(self, count: int, nodes: Array) -> Array:
        """The first `count` polynomials at `nodes`, (count, nodes)."""
        level, element = np.divmod(nodes, self.elements)
        return self._by_node(count, _leja()[1][level].T, element)

    def at_positions(self, count: int, positions: Array) -> Array:
        """The first `count` polynomials anywhere, (count, positions)."""
        element, degree = self.element(positions), (count - 1) // self.elements
        local = 2 * (positions - self._starts[element]) / self._widths[element] - 1
        newton = _newton(local, _leja()[0][:degree]) / _leja()[3][: degree + 1]
        return self._by_node(count, newton.T, element)

    def curves(self, nodes: Array) -> tuple[ParametricSpace, Array]:
        level, element = np.divmod(nodes, self.elements)
        degree = int(level.max())
        curves = np.zeros((self.elements, degree + 1, len(nodes)))
        curves[self._order[element], :, np.arange(len(nodes))] = _leja()[2][level, : degree + 1]
        curves[:, 0, nodes == 0] = 1.0
        return ParametricSpace(self.breaks, degree), curves

    def _by_node(self, count: int, by_level: Array, element: Array) -> Array:
        its_level, its_element = np.divmod(np.arange(count), self.elements)
        values = by_level[its_level] * (its_element[:, None] == element)
        values[0] = 1.0
        return values


class SparseInterpolant:
    """The interpolant of `function`, which is smooth between the `breaks` of each parameter.

    Its first terms, however many, are an interpolant too. Surpluses are judged by `norm`.
    """

    def __init__(
        self, function: Callable[[Array], Array], breaks: list[Array], norm: Norm = euclidean
    ) -> None:
        self._function, self._norm = function, norm
        self._axes = [_Axis(each, self._falls(breaks, j)) for j, each in enumerate(breaks)]
        root = (0,) * len(breaks)
        self._indices = np.array([root])
        self._surpluses = function(self._points(self._indices))
        self._numbers = {root: 0}
        self._leaves = {root: np.inf}  # the size of each surplus whose children are not yet due
        self._refined_parents: dict[Index, int] = collections.Counter()
        # A term is an earlier one, its stem, times a polynomial of its last varying axis.
        self._stems = np.zeros((1, 3), int)  # the stem, that axis, and the number of varying axes

    def __len__(self) -> int:
        return len(self._indices)

    def __call__(self, points: Array, terms: int | None = None) -> Array:
        """The values at `points` of the first `terms`, by default all: (points, components)."""
        values, surpluses = [], self._surpluses[:terms]
        for start in range(0, len(points), _BATCH):
            products = self._products(_Axis.at_positions, points[start : start + _BATCH])
            values.append(products[:terms].T @ surpluses)
        return np.vstack(values)

    def refine(self, threshold: float, most_terms: int) -> bool:
        """Refine the leaves above `threshold`, largest first, until there are about `most_terms`.

        Returns:
            Whether there were any.
        """
        chosen = [index for index, size in self._leaves.items() if size > threshold]
        chosen.sort(key=self._leaves.__getitem__, reverse=True)
        fresh: list[Index] = []
        for index in chosen:
            self._refine_leaf(index, fresh)
            if len(self._numbers) >= most_terms:
                break
        self._add(fresh)
        return bool(chosen)

    def refine_towards(self, point: Array, most_terms: int) -> float:
        """Add a node that shows the error at `point`, which the surpluses so far may not betray.

        Each coordinate in turn moves to the earliest node of its element at which the error is
        near its largest. That node joins, with its ancestors, unless they exceed `most_terms`.

        Returns:
            The size of its surplus, or zero if no node was added.
        """
        point, index, ancestors = point.copy(), [], 1
        for j, axis in enumerate(self._axes):
            degree = min(self._indices[:, j].max() // axis.elements + _LOOK_AHEAD, _MOST_DEGREE)
            nodes = np.union1d([0], axis.element(point[j]) + axis.elements * np.arange(degree + 1))
            line = np.tile(point, (len(nodes), 1))
            line[:, j] = axis.positions(nodes)
            values = self._function(line)
            errors = self._norm(line, values, values - self(line))
            earliest = int(np.argmax(errors >= errors.max() / 4))
            point, ancestors = line[earliest], ancestors * (earliest + 1)
            index.append(int(nodes[earliest]))
        fresh: list[Index] = []
        if ancestors <= most_terms - len(self):
            self._claim(tuple(index), fresh)
        self._add(fresh)
        return self._leaves[fresh[-1]] if fresh else 0.0

    def separated(self, terms: int) -> Separated:
        """The first `terms`, in Chebyshev polynomials."""
        parts = [axis.curves(self._indices[:terms, j]) for j, axis in enumerate(self._axes)]
        spaces, curves = zip(*parts, strict=True)
        return Separated(spaces, curves, self._surpluses[:terms])

    def _falls(self, breaks: list[Array], axis: int) -> bool:
        """Whether the function is far smaller in the last element of an axis than in the first.

        The terms of the first node reach all elements, and would swamp those of smaller values.
        """
        if len(ends := breaks[axis]) < 3:
            return False
        points = np.tile([(each[0] + each[1]) / 2 for each in breaks], (2, 1))
        points[1, axis] = ends[-2:].mean()
        values = self._function(points)
        from_first, from_last = self._norm(points, values, values[::-1])
        return bool(from_last > 10 * from_first)

    def _refine_leaf(self, index: Index, fresh: list[Index]) -> None:
        """List the children of `index` that are due. Its ancestors matter if it does."""
        if self._leaves.pop(index, None) is None:
            return
        for parent in self._parents(index):
            self._refine_leaf(parent, fresh)
        for j, axis in enumerate(self._axes):
            for node in axis.children(index[j]):
                child = (*index[:j], node, *index[j + 1 :])
                self._refined_parents[child] += 1
                # With many axes, most children of one large parent are negligible. One parent is
                # excused, since a surplus that is small by chance would block all beyond it.
                parents = len(child) - child.count(0)
                if self._refined_parents[child] >= parents - 1:
                    self._claim(child, fresh)

    def _parents(self, index: Index) -> Iterator[Index]:
        for j, node in enumerate(index):
            if node:
                yield (*index[:j], self._axes[j].parent(node), *index[j + 1 :])

    def _claim(self, index: Index, fresh: list[Index]) -> None:
        """List `index` after those of its ancestors that are missing."""
        if index not in self._numbers:
            for parent in self._parents(index):
                self._claim(parent, fresh)
            self._numbers[index] = len(self._numbers)
            fresh.append(index)

    def _add(self, fresh: list[Index]) -> None:
        if not fresh:
            return
        first, new = len(self), np.array(fresh)
        self._indices = np.vstack([self._indices, new])
        self._stems = np.vstack([self._stems, [self._stem(index) for index in fresh]])
        # The function's values, which become surpluses batch by batch.
        values = self._function(points := self._points(new))
        surpluses = np.vstack([self._surpluses, values])
        for start in range(first, len(self), _BATCH):
            batch = slice(start, start + _BATCH)
            products = self._products(_Axis.at_nodes, self._indices[batch]).T
            misfit = surpluses[batch] - products[:, :start] @ surpluses[:start]
            own = products[:, batch]
            surpluses[batch] = solve_triangular(own, misfit, lower=True, check_finite=False)
        self._surpluses = surpluses
        self._leaves.update(zip(fresh, self._norm(points, values, surpluses[first:]), strict=True))

    def _stem(self, index: Index) -> tuple[int, int, int]:
        varying = [j for j, node in enumerate(index) if node]
        last = varying[-1]
        return self._numbers[(*index[:last], 0, *index[last + 1 :])], last, len(varying)

    def _products(self, polynomials: Callable[[_Axis, int, Array], Array], where: Array) -> Array:
        """Each term's product, (terms, points), by one multiplication however many the axes."""
        counts = self._indices.max(axis=0) + 1
        tables = np.vstack(list(map(polynomials, self._axes, counts, where.T)))
        stems, axes, depths = self._stems.T
        rows = (np.cumsum(counts) - counts)[axes] + self._indices[np.arange(len(self)), axes]
        products = tables[rows]
        for depth in range(2, depths.max() + 1):
            terms = np.flatnonzero(depths == depth)
            products[terms] *= products[stems[terms]]
        return products

    def _points(self, indices: Array) -> Array:
        return np.column_stack([a.positions(indices[:, j]) for j, a in enumerate(self._axes)])


def _newton(x: Array, roots: Array) -> Array:
    """Π_{i < n} 2 (x - roots[i]) for each n, as (x, roots + 1). The 2 keeps them of order one."""
    return np.cumprod(np.column_stack([np.ones_like(x), 2 * (x[:, None] - roots)]), axis=1)


@functools.cache
def _leja() -> tuple[Array, Array, Array, Array]:
    """Leja points in (-1, 1), and their polynomials: values there, coefficients and scales."""
    # The ends are avoided, as a function may jump at a break.
    grid = np.cos(np.linspace(0, np.pi, 4001)) * (1 - 1e-9)
    # An off-centre start keeps odd and even functions from having zero surpluses.
    points, distance = [0.1372], np.ones_like(grid)
    for _ in range(_MOST_DEGREE):
        distance *= 2 * np.abs(grid - points[-1])
        points.append(grid[distance.argmax()])
    nodes, samples = np.array(points), chebyshev.chebpts1(_MOST_DEGREE + 1)
    at_nodes, at_samples = _newton(nodes, nodes[:-1]), _newton(samples, nodes[:-1])
    scale = np.diag(at_nodes)
    coefficients = np.linalg.solve(chebyshev.chebvander(samples, _MOST_DEGREE), at_samples)
    return nodes, at_nodes / scale, np.triu(coefficients / scale).T, scale
