"""Walls along which the fluid slips, whatever their shape: their terms, and their elimination.

Such a facet has multipliers t of the same shape as û, and adds to the operator

    û:   C û + K t
    t:   Kᵀ û + D t

Each of C, K and D is a `WallTerm`: a matrix at every point of the wall, integrated against the
basis of û. A wall facet has one cell, so û and t are eliminated there and stay out of the global
system.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.batch import Batch, Blocks
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.hdg.separation import separated_integrand
from dolfinx_hdgpgd.hdg.terms import CellMatrices, Terms
from dolfinx_hdgpgd.stokes.operator.condensation import Condensed

_PLACES = {"C": (0, 0), "K": (0, 1), "D": (1, 1)}


@dataclass(frozen=True, eq=False)
class WallTerm:
    """scale(μ) ∫ matrix(μ), on some wall facets or on their ridges. A `Part`.

    Attributes:
        block: Which of the three it adds to.
        patch: The quadrature points.
        matrix: Has dim × dim components, with the measure.
    """

    layout: Layout
    block: Literal["C", "K", "D"]
    patch: Patch
    matrix: Integrand
    scale: Callable[[Array], Array] = lambda points: np.ones(len(points))

    def at(self, point: Array) -> list[CellMatrices]:
        """The matrices on one shape."""
        return [self._integrated(self.matrix(point[None])[0], self.scale(point[None]))]

    def separated(self, tolerance: float) -> Terms:
        """By empirical interpolation, which finds the exact rank of a polynomial in the modes."""
        found = separated_integrand(self.matrix, tolerance, 0.0)
        shares = np.eye(1 + len(found.vectors))

        def coefficients(points: Array) -> Array:
            scaled = found.coefficients(points) * self.scale(points)[:, None]
            return np.column_stack([np.ones(len(points)), scaled])

        vectors = [np.zeros(found.vectors.shape[1]), *found.vectors]
        return Terms(list(map(self._integrated, vectors, shares)), coefficients, found.error)

    def times(
        self, velocity: Callable[[MappedPoints], Array], speed: float, is_tangential: bool
    ) -> Contribution:
        """The load that this term makes of a `velocity` of about this `speed`. Not for D.

        One that `is_tangential` does no work against the wall's pressure, not even by round-off.
        """
        dim, matrix = self.layout.cell.dim, self.matrix.function

        def product(at: MappedPoints) -> Array:
            values = matrix(at)
            load = (velocity(at)[..., None] * values.reshape(*values.shape[:2], dim, dim)).sum(-2)
            return load * (np.arange(dim) >= is_tangential)

        integrand = replace(
            self.matrix, components=dim, function=product, floor=speed * self.matrix.floor
        )
        variable = "trace" if self.block == "C" else "multiplier"
        return self.layout.tested(variable, self.patch, integrand).times(self.scale)

    def _integrated(self, values: Array, shares: Array) -> CellMatrices:
        cell, patch, rule = self.layout.cell, self.patch, self.patch.rule
        facets = patch.facets
        support = np.zeros(self.layout.tags.shape, bool)
        support[facets] = True

        def assemble(support: Array) -> Array:
            dim, size = cell.dim, cell.dim * cell.facet_basis
            table = np.stack([cell.trace_values(points) for points in rule.on_facet])[
                patch.entities
            ]
            weighted = patch.by_entity(values.reshape(-1, dim, dim)) * rule.weights[:, None, None]
            parts = np.einsum("eqij,eqa,eqb->eiajb", weighted, table, table, optimize=True)
            summed = np.zeros((support.sum(), size, size))
            numbers = support.cumsum().reshape(support.shape) - 1
            np.add.at(summed, numbers[facets], parts.reshape(-1, size, size))
            matrices, (row, column) = np.zeros((len(summed), 2, size, 2, size)), _PLACES[self.block]
            matrices[:, row, :, column], matrices[:, column, :, row] = summed, summed.mT
            return matrices.reshape(-1, 2 * size, 2 * size)

        return CellMatrices("wall", support, assemble, shares)


class CondensedWithWalls(Condensed):
    """The local problems of a batch, with û and t on its wall facets eliminated too."""

    def __init__(self, batch: Batch, blocks: Blocks) -> None:
        super().__init__(batch.cell, blocks)
        assert blocks.wall is not None
        cell, walls = batch.cell, batch.walls
        self._matrices, self._groups = super().matrices(), []
        traces = np.arange(cell.dim * cell.trace).reshape(cell.dim, cell.facets, -1).swapaxes(0, 1)
        numbers = walls.cumsum().reshape(walls.shape) - 1
        for pattern in np.unique(walls[walls.any(axis=1)], axis=0):  # at most 15
            cells, own = np.flatnonzero((walls == pattern).all(axis=1)), traces[pattern].ravel()
            size, count = traces[0].size, int(pattern.sum())
            local = np.zeros((len(cells), 2, count, size, 2, count, size))
            for place, facet in enumerate(np.flatnonzero(pattern)):
                matrices = blocks.wall[numbers[cells, facet]]
                local[:, :, place, :, :, place] = matrices.reshape(-1, 2, size, 2, size)
            local = local.reshape(len(cells), 2 * len(own), 2 * len(own))
            coupling = self._matrices[cells][:, own]
            local[:, : len(own), : len(own)] += coupling[:, :, own]
            inverse = _saddle_point_inverse(local)
            coupling[:, :, own] = 0.0
            self._matrices[cells] -= coupling.mT @ inverse[:, : len(own), : len(own)] @ coupling
            self._groups.append((cells, np.flatnonzero(pattern), own, inverse, coupling))
        self._pending: list[Array] = []

    def matrices(self) -> Array:
        """The condensed matrix of each cell. The rows of the walls' û are not used."""
        return self._matrices.copy()

    def times(self, condensed: Array) -> Array:
        """The condensed matrices times each cell's `condensed` vectors."""
        return condensed @ self._matrices

    def eliminate(self, load: Array, solution: Array) -> Array:
        """The condensed load of each cell. It starts the `solution` that `recover` completes."""
        condensed, self._pending = super().eliminate(load, solution), []
        for cells, facets, own, inverse, coupling in self._groups:
            of_multipliers = self._cell.multipliers(load[cells])[:, :, facets]
            sides = condensed[cells][..., own], of_multipliers.reshape(len(cells), -1, len(own))
            self._pending.append(np.concatenate(sides, axis=2) @ inverse)
            condensed[cells] -= self._pending[-1][..., : len(own)] @ coupling
        return condensed

    def recover(self, condensed: Array, solution: Array) -> None:
        """Complete the `solution`, with û and t on the walls, from the `condensed` unknowns."""
        multipliers = self._cell.multipliers(solution)
        for (cells, facets, own, inverse, coupling), partial in zip(
            self._groups, self._pending, strict=True
        ):
            values = condensed[cells]
            found = partial - values @ coupling.mT @ inverse[:, : len(own)]
            values[..., own] = found[..., : len(own)]
            condensed[cells] = values
            by_facet = found[..., len(own) :].reshape(
                *found.shape[:2], len(facets), self._cell.dim, -1
            )
            multipliers[cells[:, None], :, facets] = by_facet.swapaxes(1, 2)
        super().recover(condensed, solution)


def _saddle_point_inverse(matrices: Array) -> Array:
    """The inverses, after a scaling that makes them independent of the units."""
    half = matrices.shape[1] // 2
    with contextlib.suppress(np.linalg.LinAlgError):
        scales = np.abs(np.einsum("cii->ci", matrices[:, :half, :half])) ** -0.5
        schur = ((matrices[:, half:, :half] * scales[:, None]) ** 2).sum(axis=2)
        schur += np.abs(np.einsum("cii->ci", matrices[:, half:, half:]))
        scales = np.hstack([scales, schur**-0.5])
        outer = scales[:, :, None] * scales[:, None]
        return np.linalg.inv(matrices * outer) * outer
    raise HDGPGDError("The factorisation failed in a cell whose sides all slip. Refine the mesh.")
