"""The solver: static condensation in the cells, and one global system for û and ρ."""

import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.condensation import Condensed
from dolfinx_hdgpgd.hdg.global_system import GlobalSystem
from dolfinx_hdgpgd.hdg.iterative_system import IterativeSystem, StalledError
from dolfinx_hdgpgd.hdg.limits import check_memory
from dolfinx_hdgpgd.hdg.operator import StokesOperator
from dolfinx_hdgpgd.hdg.refinement import EXACT
from dolfinx_hdgpgd.hdg.solver_options import iterative_options, solver_options
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.hdg.walls import CondensedWithWalls
from dolfinx_hdgpgd.parallel import Array, collective


class Solver:
    """Inverts the operator of one shape at a time. Everything is collective.

    Attributes:
        system: The global system. A direct one replaces an iterative one that stalls, for good.
    """

    def __init__(self, operator: StokesOperator, petsc_options: Mapping[str, Any] | None) -> None:
        self._operator, self._size = operator, (operator.cell.dim, operator.numbering.starts[-1])
        self._cell_terms = len(operator.layout.order)
        iterative = iterative_options(petsc_options, *self._size)
        self.check_memory(self._cell_terms, iterative is not None)
        self.system: GlobalSystem | IterativeSystem
        if iterative is None:
            self.system = GlobalSystem(
                operator.numbering, solver_options(petsc_options, *self._size)
            )
        else:
            self.system = IterativeSystem(operator, iterative)
        self._condensed: dict[int, tuple[slice, Condensed]] = {}
        self._terms: Callable[[], SeparatedOperator | None] = lambda: None
        self._coefficients = np.empty(0)

    @property
    def is_iterative(self) -> bool:
        """Whether the global system is solved by iteration."""
        return isinstance(self.system, IterativeSystem)

    def check_memory(self, cell_terms: int, is_iterative: bool) -> int:
        """As `limits.check_memory`, for terms that will also lie beside any later solver."""
        operator, self._cell_terms = self._operator, cell_terms
        cells = len(operator.layout.order)
        return check_memory(operator.comm, operator.cell, cells, cell_terms, is_iterative)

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
        try:
            self.system.factorise()
        except StalledError as error:
            self._go_direct(error)

    def solve(self, loads: Array, rough: bool = False, accuracy: float = EXACT) -> Array:
        """The free solutions for `loads`, (vectors, size), by the last factorisation.

        They leave a relative residual of `accuracy` in the global system. `rough` ones have only a
        few correct digits.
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
        try:
            found = self.system.solve(owned, rough, accuracy)
        except StalledError as error:
            self._go_direct(error)
            found = self.system.solve(owned, rough, accuracy)
        for each, solution in zip(by_vector, found, strict=True):
            each[...] = scaling * numbering.gather(solution)
        operator.constraints.mirror(condensed)
        for cells, local in self._condensed.values():
            local.recover(condensed[cells], cell_solutions[cells])
        operator.regions.level(solutions)
        return solutions

    def _go_direct(self, stall: StalledError) -> None:
        try:
            self.check_memory(self._cell_terms, is_iterative=False)
        except HDGPGDError as error:
            raise HDGPGDError(
                f"{stall}, as it can on very flat cells, and the direct solver cannot take over. "
                f"{error}"
            ) from None
        warnings.warn(f"{stall}, so the direct solver takes over.", stacklevel=2)
        self.system.destroy()
        self.system = GlobalSystem(self._operator.numbering, solver_options(None, *self._size))
        self.system.assemble(self._shares(self._operator.condensed_scaling))
        self.system.factorise()

    def _shares(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        constraints = self._operator.constraints
        for cells, local in self._condensed.values():
            matrices = local.matrices()
            constraints.mirror(matrices, cells.start)
            constraints.mirror(matrices.mT, cells.start)
            matrices *= np.einsum("ci,cj->cij", scaling[cells], scaling[cells])
            yield cells, matrices
