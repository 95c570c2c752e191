"""A system's solver, whose work a run counts."""

from collections.abc import Iterable

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.load_cases import functionals
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.system import Accuracy, ParametricSystem, case_at


class CountedSolver:
    """Passes calls on to the solver of `system`, and counts them. All is collective."""

    def __init__(self, system: ParametricSystem, progress: Progress) -> None:
        self._system, self._progress = system, progress

    def factorise(self, coefficients: Array) -> None:
        """Factorise the system's operator with these coefficients."""
        self._system.solver.factorise(coefficients)
        self._progress.count(factorisations=1)

    def solve(self, loads: Array, accuracy: Accuracy = "full") -> Array:
        """Solve with the last factorisation."""
        self._progress.count(back_solves=len(loads))
        return self._system.solver.solve(loads, accuracy)

    def solve_at(self, point: Array, cases: Iterable[int]) -> Array:
        """Factorise at `point`, and return the free parts of the solutions of these `cases`."""
        system, terms = self._system, self._system.operator.coefficients(point[None])[0]
        data = [case_at(system.cases[number], point) for number in cases]
        self.factorise(terms)
        return self.solve(functionals(data, system.operator.apply, terms))
