"""The ways in which the default loop adds vectors to its basis. Everything is collective."""

import copy

import numpy as np

from dolfinx_hdgpgd.core.linalg import new_columns
from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.checkpoint import Step
from dolfinx_hdgpgd.pgd.counted_solver import CountedSolver
from dolfinx_hdgpgd.pgd.error_measure import output_noise
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.reduced_basis.selection import Plan, Rows
from dolfinx_hdgpgd.pgd.system import FEW_PARAMETERS, ParametricSystem, case_at

_DEPENDENT = 1e-5  # a residual this close to the span of others brings nothing
# With many parameters a vector costs more than a factorisation, so it has to bring this much.
_NEARLY_DEPENDENT = 0.2


class Enrichment(Projection):
    """A basis that grows by the errors of its own solutions, up to `most_modes`."""

    def __init__(self, system: ParametricSystem, most_modes: int, progress: Progress) -> None:
        super().__init__(system)
        self._most_modes, self._solver = most_modes, CountedSolver(system, progress)

    @property
    def room(self) -> int:
        """How many more modes it may take."""
        return self._most_modes - self.reduced.modes

    def add(self, vectors: Array) -> None:
        """Add any free vectors."""
        self.extend(self.basis.new_directions(vectors, np.zeros(len(vectors))))

    def with_more(self, vectors: Array) -> ReducedProblem:
        """The reduced problem that these free vectors would give. The basis stays as it is."""
        other = copy.copy(self)  # its arrays are only replaced, or written beyond their ends
        other.basis = copy.copy(self.basis)
        other.add(vectors)
        return other.reduced

    def carry_out(self, plan: Plan) -> Step:
        """Factorise at its points, and make the basis exact there."""
        system, known = self._system, self.reduced.solve(plan.points)
        wanted = np.flatnonzero(
            plan.needed | (np.arange(len(plan.needed)) < system.quantities.flows)
        )
        # Cases can depend on each other: a drag's adjoint is the flow less a uniform stream.
        least = _DEPENDENT if len(system.box) <= FEW_PARAMETERS else _NEARLY_DEPENDENT
        corrections, sizes = [], list[float]()
        for number, residuals in enumerate(self.reduced.residuals(known)[:, wanted]):
            independent = on_root(system.comm, _independent, residuals, least)
            cases, point = wanted[independent[: self.room - len(sizes)]], plan.points[number]
            rows = Rows.of(known, np.full(len(cases), number), cases)
            self._solver.factorise(known.terms[number])
            corrections.append(self._solver.solve(self.residuals(*rows), "correction"))
            sizes.extend(self._sizes(rows))
            if len(sizes) >= self.room:
                break
        candidates = np.vstack(corrections) if number else corrections[0]  # they can be large
        vectors = self.basis.new_directions(candidates, np.array(sizes))
        self.extend(vectors)
        return Step(point, self._output_noise(point), vectors, len(vectors))

    def precondition(self, rows: Rows) -> None:
        """Add what the last factorisation makes of the residuals of solutions on other shapes."""
        corrections = self._solver.solve(self.residuals(*rows), "rough")
        self.extend(self.basis.new_directions(corrections, self._sizes(rows)))

    def _sizes(self, rows: Rows) -> Array:
        return np.linalg.norm(rows.coordinates[:, self.basis.liftings :], axis=1)

    def _output_noise(self, point: Array) -> Array:
        """The round-off in each output at a point where the basis holds the flows."""
        system, reduced = self._system, self.reduced
        solutions = reduced.solve(point[None])
        flows = solutions.coordinates[0, : system.quantities.flows] @ self.basis.vectors
        cases, forms = [case_at(each, point) for each in system.cases], reduced.forms(solutions)[0]
        return system.comm.bcast(
            output_noise(
                system.comm, system.norms.weights, system.quantities, point, cases, flows, forms
            )
        )


def _independent(residuals: Array, least: float) -> list[int]:
    """The first of `residuals`, and those of which the earlier ones leave more than `least`."""
    return [0, *(1 + each for each in new_columns(residuals[:1].T, residuals[1:].T, least))]
