"""The solver: static condensation in the cells, and one global system for û and ρ."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.memory import check_memory
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.linear_solver.options import iterative_options, solver_options
from dolfinx_hdgpgd.linear_solver.system import EXACT, GlobalSystem
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.solver.local_problems import LocalProblems
from dolfinx_hdgpgd.stokes.solver.two_level import IterativeSystem, StalledError

_SETTLED = 1e-10  # of a solution: a correction this small leaves a hundredth of itself at most
_MOST_CORRECTIONS = 3
_LOST = 1e-3  # of a solution: a last correction this large shows that it is worthless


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
        self._local = LocalProblems(operator)
        self.system: GlobalSystem | IterativeSystem
        if iterative is None:
            self.system = GlobalSystem(
                operator.numbering, solver_options(petsc_options, *self._size)
            )
        else:
            self.system = IterativeSystem(operator, self._local, iterative)

    @property
    def is_iterative(self) -> bool:
        """Whether the global system is solved by iteration."""
        return isinstance(self.system, IterativeSystem)

    def check_memory(self, cell_terms: int, is_iterative: bool) -> int:
        """How many modes fit beside these terms and the solver. Raises if those do not fit."""
        operator, self._cell_terms = self._operator, cell_terms
        cells = len(operator.layout.order)
        return check_memory(operator.comm, operator.cell, cells, cell_terms, is_iterative)

    def condense(self, terms: SeparatedOperator, coefficients: Array) -> None:
        """Form the global matrix of Σ_q coefficients[q] A_q."""
        self._local.condense(terms, coefficients)
        self.system.assemble(self._local.matrices())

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
        cell, numbering = operator.cell, operator.numbering
        solutions = np.zeros(loads.shape)
        cell_loads = cell.by_cell(operator.regions.balance(loads)).swapaxes(0, 1)
        cell_solutions = cell.by_cell(solutions).swapaxes(0, 1)
        owned = numbering.assemble_each(self._local.eliminate(cell_loads, cell_solutions))
        try:
            found = self.system.solve(owned, rough, accuracy)
        except StalledError as error:
            self._go_direct(error)
            found = self.system.solve(owned, rough, accuracy)
        self._local.recover(numbering.gather_each(found), cell_solutions)
        operator.regions.level(solutions)
        return solutions

    def solve_closely(self, loads: Array, apply: Callable[[Array], Array]) -> Array:
        """Like `solve`, but refined on the uncondensed operator, whose product is `apply`.

        The inverses of stretched cells lose digits, which the global residual cannot show. An
        iterative solver keeps to its own tolerance, since a correction would cost it dearly.
        """
        solutions, before = self.solve(loads), 1.0
        if self.is_iterative:
            return solutions
        comm, weights = self._operator.comm, self._operator.diagonal.ravel()
        # A solution may be all round-off, as when the loads only push enclosed fluid.
        sizes = total(comm, solutions**2 @ weights + _SETTLED * loads**2 @ (1 / weights))
        sizes[sizes == 0] = 1.0
        for _ in range(_MOST_CORRECTIONS):
            corrections = self.solve(loads - apply(solutions), rough=True)
            solutions += corrections
            change = np.sqrt((total(comm, corrections**2 @ weights) / sizes).max())
            if change <= _SETTLED or change > before / 10:
                break
            before = change
        if not change <= _LOST:
            raise HDGPGDError(
                f"Round-off spoils this solution: a correction still changes it by {change:.1e}. "
                "That happens on cells that are a million times longer than they are thick. Make "
                "the thinnest layers of cells thicker, or shorter."
            )
        return solutions

    def _go_direct(self, stall: StalledError) -> None:
        try:
            self.check_memory(self._cell_terms, is_iterative=False)
        except HDGPGDError as error:
            raise HDGPGDError(
                f"{stall}, as it can on very flat cells, and the direct solver cannot take over. "
                f"{error}"
            ) from None
        warn(f"{stall}, so the direct solver takes over.")
        self.system.destroy()
        self.system = GlobalSystem(self._operator.numbering, solver_options(None, *self._size))
        self.system.assemble(self._local.matrices())
        self.system.factorise()
