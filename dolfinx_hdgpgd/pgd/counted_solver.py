"""A system's solver, whose work a run counts."""

from collections.abc import Iterable

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.load_cases import functionals
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem, case_at


class CountedSolver:
    """Passes each call on to `system`, and adds it to `progress`. All is collective."""

    def __init__(self, system: ParametricSystem, progress: Progress) -> None:
        self._system, self._progress = system, progress

    def factorise(self, coefficients: Array) -> None:
        """Factorise the system's operator with these coefficients."""
        self._system.factorise(coefficients)
        self._progress.count(factorisations=1)

    def solve(self, loads: Array, rough: bool = False) -> Array:
        """Solve with the last factorisation."""
        self._progress.count(back_solves=len(loads))
        return self._system.solve(loads, rough)

    def correct(self, residuals: Array) -> Array:
        """Solve with the last factorisation, for the `residuals` of reduced solutions."""
        self._progress.count(back_solves=len(residuals))
        return self._system.correct(residuals)

    def solve_at(self, point: Array, cases: Iterable[int]) -> Array:
        """Factorise at `point`, and return the free parts of the solutions of these `cases`."""
        system, terms = self._system, self._system.coefficients(point[None])[0]
        data = [case_at(system.cases[number], point) for number in cases]
        self.factorise(terms)
        return self.solve(functionals(data, system.apply, terms))
