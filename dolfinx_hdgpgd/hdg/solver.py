"""The solver: static condensation in the cells, and one global system for û and ρ."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.hdg.condensation import Condensed
from dolfinx_hdgpgd.hdg.global_system import GlobalSystem
from dolfinx_hdgpgd.hdg.operator import StokesOperator
from dolfinx_hdgpgd.hdg.solver_options import solver_options
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.hdg.walls import CondensedWithWalls
from dolfinx_hdgpgd.parallel import Array, collective


class Solver:
    """Inverts the operator of one shape at a time. Everything is collective."""

    def __init__(self, operator: StokesOperator, petsc_options: Mapping[str, Any] | None) -> None:
        self._operator, numbering = operator, operator.numbering
        choices = solver_options(petsc_options, operator.cell.dim, numbering.starts[-1])
        self.system = GlobalSystem(numbering, choices)
        self._condensed: dict[int, tuple[slice, Condensed]] = {}
        self._terms: Callable[[], SeparatedOperator | None] = lambda: None
        self._coefficients = np.empty(0)

    def condense(self, terms: SeparatedOperator, coefficients: Array) -> None:
        """Form the global matrix of Σ_q coefficients[q] A_q."""
        changed = np.ones(len(coefficients), bool)
        if self._terms() is terms:
            changed = coefficients != self._coefficients
        self._terms, self._coefficients = weakref.ref(terms), np.nan * coefficients
        with collective(self._operator.comm):
            for number, batch in enumerate(terms.batches):
                if changed[batch.terms].any():  # a parameter often moves only part of the mesh
                    blocks = batch.combined(coefficients)
                    if batch.walls.any():
                        self._condensed[number] = batch.cells, CondensedWithWalls(batch, blocks)
                    else:
                        self._condensed[number] = batch.cells, Condensed(batch.cell, blocks)
        self._coefficients = coefficients.copy()
        self.system.assemble(self._shares(self._operator.condensed_scaling))

    def factorise(self, terms: SeparatedOperator, coefficients: Array) -> None:
        """Make `solve` invert Σ_q coefficients[q] A_q."""
        self.condense(terms, coefficients)
        self.system.factorise()

    def solve(self, loads: Array, rough: bool = False) -> Array:
        """The free solutions for `loads`, (vectors, size), by the last factorisation.

        `rough` ones are not refined, so they are only as accurate as the factors.
        """
        operator = self._operator
        cell, scaling, numbering = operator.cell, operator.condensed_scaling, operator.numbering
        solutions = np.zeros_like(loads)
        cell_loads = cell.by_cell(operator.regions.balance(loads)).swapaxes(0, 1)
        cell_solutions = cell.by_cell(solutions).swapaxes(0, 1)
        condensed = np.empty((len(scaling), len(loads), scaling.shape[1]))
        for cells, local in self._condensed.values():
            condensed[cells] = local.eliminate(cell_loads[cells], cell_solutions[cells])
        operator.constraints.mirror(condensed)
        by_vector = condensed.swapaxes(0, 1)
        owned = np.stack([numbering.assemble(scaling * each) for each in by_vector])
        for each, solution in zip(by_vector, self.system.solve(owned, rough), strict=True):
            each[...] = scaling * numbering.gather(solution)
        operator.constraints.mirror(condensed)
        for cells, local in self._condensed.values():
            local.recover(condensed[cells], cell_solutions[cells])
        operator.regions.level(solutions)
        return solutions

    def _shares(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        constraints = self._operator.constraints
        for cells, local in self._condensed.values():
            matrices = local.matrices()
            constraints.mirror(matrices, cells.start)
            constraints.mirror(matrices.mT, cells.start)
            matrices *= np.einsum("ci,cj->cij", scaling[cells], scaling[cells])
            yield cells, matrices
