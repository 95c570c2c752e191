"""Finding physical points in curved cells."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.box_tree import BoxTree
from dolfinx_hdgpgd.core.parallel import Array

_NEWTON_STEPS = 30
# In reference coordinates: what counts as zero, and the furthest that a cell is ever extended.
_ROUNDING = 1e-9
_REACH = 0.02
_ON_EDGE = 1e-7  # a barycentric coordinate this far below zero is still inside
_BATCH = 2**13  # points at a time, which bounds the memory


class Located(NamedTuple):
    """Points in cells.

    Attributes:
        points: The index of each point.
        cells: The index of its cell.
        reference: (points, dim): its coordinates there.
        distances: How far outside the cell it lies, which is zero except along the boundary.
    """

    points: Array
    cells: Array
    reference: Array
    distances: Array


def best_claims(points: Array, distances: Array, cell_ids: Array) -> Array:
    """For each point, the claim of the nearest cell, and among equals of the lowest id.

    The fields jump between cells, so this choice must not depend on the partition.
    """
    order = np.lexsort((cell_ids, distances, points))
    return order[np.diff(points[order], prepend=-1) > 0]


class Locator:
    """The inverse of the map from reference coordinates to the cells of one shape."""

    def __init__(self, nodes: Array, order: int, cell_ids: Array) -> None:
        self._order, self._ids, self._dim = order, cell_ids, nodes.shape[2]
        # Each cell has its own origin, so that a small one far away keeps its digits.
        self._origins = nodes[:, 0]
        local = nodes - nodes[:, :1]
        self._coefficients = simplex.nodal_to_legendre(self._dim, order) @ local
        self._slack = self._boundary_error(local) + 1e-14 * np.abs(self._origins).max(axis=1)

        control = np.tensordot(simplex.nodal_to_bernstein(self._dim, order), local, (1, 1))
        self._tree = BoxTree(
            self._origins + control.min(axis=0) - self._slack[:, None],
            self._origins + control.max(axis=0) + self._slack[:, None],
        )
        # A box is a poor fit to a thin slanted cell, so a straight simplex encloses each as well.
        self._inverses = simplex.inverse(local[:, 1 : self._dim + 1])
        margins = self._slack[:, None] * _facet_slopes(self._inverses)
        places = (control.swapaxes(0, 1) @ self._inverses).swapaxes(0, 1).copy()
        self._floors = simplex.barycentric(places).min(axis=0) - margins

    def locate(self, points: Array) -> Located:
        """The cell of each of `points`, (points, dim), that is in one or just beyond its wall."""
        which, cells, targets, guesses = self._candidates(points)
        claims = [self._newton(which, cells, targets, guesses)]

        # From a straight cell's guess, Newton's method can lose its way in a much bent one.
        lost = np.flatnonzero(~np.isin(which, claims[0].points[claims[0].distances == 0]))
        if len(lost) and self._order > 1:
            starts = 0.9 * simplex.lagrange_nodes(self._dim, 2) + 0.1 / (self._dim + 1)
            again, guesses = np.repeat(lost, len(starts)), np.tile(starts, (len(lost), 1))
            claims.append(self._newton(which[again], cells[again], targets[again], guesses))
        found = Located(*map(np.concatenate, zip(*claims, strict=True)))
        best = best_claims(found.points, found.distances, self._ids[found.cells])
        return Located(*(each[best] for each in found))

    def containing(self, points: Array, skipped: Array | None = None) -> Located:
        """Every pair of a point and a cell that contains it, as there are many if cells overlap.

        `skipped` has, for each point, a cell that is not to be tried.
        """
        claims = []
        for start in range(0, max(len(points), 1), _BATCH):
            which, *candidates = self._candidates(points[start : start + _BATCH])
            is_tried = slice(None) if skipped is None else candidates[0] != skipped[start + which]
            claims.append(self._newton(*(each[is_tried] for each in (start + which, *candidates))))
        found = Located(*map(np.concatenate, zip(*claims, strict=True)))
        is_inside = simplex.barycentric(found.reference).min(axis=1) >= -_ON_EDGE
        return Located(*(each[is_inside] for each in found))

    def inverse_jacobians(self, cells: Array, reference: Array) -> Array:
        """∂ξ_j/∂x_i at [point, i, j]."""
        return self._map(cells, reference)[1]

    def _candidates(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Pairs of a point and a cell near it, the offset, and the place if that were straight."""
        which, cells = self._tree.containing(points)
        targets = points[which] - self._origins[cells]
        guesses = np.einsum("pi,pij->pj", targets, self._inverses[cells])
        near = (simplex.barycentric(guesses) >= self._floors[cells]).all(axis=1)
        return which[near], cells[near], targets[near], guesses[near]

    def _map(self, cells: Array, reference: Array) -> tuple[Array, Array]:
        table = simplex.legendre(self._order, reference, 1).swapaxes(0, 1)
        values = table @ self._coefficients[cells]
        return values[:, 0], simplex.inverse(values[:, 1:])

    def _newton(self, which: Array, cells: Array, targets: Array, guesses: Array) -> Located:
        """The claims of the cells that hold their point. Iterates stay where the map is valid."""
        reference, distances = np.empty_like(guesses), np.full(len(cells), np.inf)
        active, current = np.arange(len(cells)), simplex.clipped(guesses)
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            positions, inverses = self._map(cells[active], current)
            wanted = current + np.einsum("pi,pij->pj", targets[active] - positions, inverses)
            following = simplex.clipped(wanted)
            beyond = -simplex.barycentric(wanted)
            excess = np.maximum(beyond.max(axis=1), 0)
            settled = np.abs(following - current).max(axis=1) <= _ROUNDING + 1e-3 * excess
            close = settled & (excess <= _REACH)
            gaps = (beyond[close] / _facet_slopes(inverses[close])).max(axis=1)
            distances[active[close]] = np.where(excess[close] > _ROUNDING, gaps, 0)
            reference[active[close]] = wanted[close]
            going = ~settled & np.isfinite(excess)
            active, current = active[going], following[going]
        held = distances <= self._slack[cells]
        return Located(which[held], cells[held], reference[held], distances[held])

    def _boundary_error(self, local: Array) -> Array:
        """How far each cell may be from the smooth shape that it stands for.

        That is the first term that its polynomials leave out, judged from the last two they have.
        """
        dim, order = self._dim, self._order
        table = simplex.legendre(order, simplex.lagrange_nodes(dim, order))[0]
        error = 1e-7 * np.abs(local).max(axis=(1, 2))
        for degree in range(max(order - 1, 2), order + 1):
            terms = slice(math.comb(degree - 1 + dim, dim), math.comb(degree + dim, dim))
            part = table[:, terms] @ self._coefficients[:, terms]
            error += 0.1 ** (order + 1 - degree) * np.abs(part).max(axis=(1, 2))
        return error


def nearest_places(
    facets: Array, order: int, points: Array, places: Array, steps: int
) -> tuple[Array, Array]:
    """The place on each curved facet that is nearest to its point, and the distance.

    It takes that many `steps` of the Gauss-Newton method, from the reference coordinates `places`.
    """
    facets, points = facets - facets[:, :1], points - facets[:, 0]
    for _ in range(steps):
        positions, tangents = simplex.map_at(facets, order, places)
        gaps = tangents.mT @ (points - positions)[..., None]
        places = simplex.clipped(places + np.linalg.solve(tangents.mT @ tangents, gaps)[..., 0])
    return places, np.linalg.norm(points - simplex.map_at(facets, order, places)[0], axis=1)


def _facet_slopes(inverses: Array) -> Array:
    """The length of each barycentric coordinate's gradient, (points, dim + 1)."""
    gradients = np.concatenate([inverses.sum(axis=2, keepdims=True), inverses], axis=2)
    return np.sqrt(np.einsum("pij,pij->pj", gradients, gradients))
