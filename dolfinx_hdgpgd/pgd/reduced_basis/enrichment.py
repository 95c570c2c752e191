"""The ways in which the weak greedy method adds vectors to its basis. Everything is collective."""

import copy

import numpy as np

from dolfinx_hdgpgd.core.linalg import new_columns
from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.pgd.checkpoint import Step
from dolfinx_hdgpgd.pgd.counted_solver import CountedSolver
from dolfinx_hdgpgd.pgd.error_measure import form_noise
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem, Solutions
from dolfinx_hdgpgd.pgd.system import Accuracy, ParametricSystem, case_at

_NEW = 0.2  # of its residual: an adjoint is solved only if the other cases leave this much of it


class Enrichment(Projection):
    """A basis that grows by the errors of its own solutions, up to `most_modes`."""

    def __init__(self, system: ParametricSystem, most_modes: int, progress: Progress) -> None:
        super().__init__(system)
        self._most_modes, self._solver = most_modes, CountedSolver(system, progress)

    @property
    def room(self) -> int:
        """How many more modes the basis may take."""
        return self._most_modes - self.reduced.modes

    def with_more(self, vectors: Array) -> ReducedProblem:
        """The reduced problem that these free vectors would give. The basis stays as it is."""
        other = copy.copy(self)  # its arrays are only replaced, or written beyond their ends
        other.basis = copy.copy(self.basis)
        other.add(vectors)
        return other.reduced

    def solve_at(self, points: Array, adjoints: Array) -> Step:
        """Factorise at each point, and make the basis hold the flows there, and the `adjoints`."""
        system, known, before = self._system, self.reduced.solve(points), self.reduced.modes
        flows, errors = system.quantities.flows, list[tuple[Array, Array]]()
        wanted, room = flows + np.flatnonzero(adjoints[flows:]), self.room
        for row, residuals in enumerate(known.residuals.mT):
            # Cases can depend on each other: a drag's adjoint is the flow less a uniform stream.
            new = on_root(
                system.comm, new_columns, residuals[:, :flows], residuals[:, wanted], _NEW
            )
            cases = np.append(np.arange(flows), wanted[new])[:room]
            self._solver.factorise(known.terms[row])
            errors.append(self._errors(known, np.full(len(cases), row), cases, "correction"))
            if (room := room - len(cases)) <= 0:
                break
        self.add(*map(np.concatenate, zip(*errors, strict=True)))
        vectors = self.basis.free[before:]
        return Step(points[: len(errors)], self._output_noise(points[0]), vectors, len(vectors))

    def add_residuals(self, points: Array, cases: Array) -> None:
        """Add what the last factorisation makes of the residual of one case at each point."""
        self.add(*self._errors(self.reduced.solve(points), np.arange(len(points)), cases, "rough"))

    def _errors(
        self, known: Solutions, rows: Array, cases: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """The last factorisation's solutions for some residuals, and the sizes they correct."""
        coordinates = known.coordinates[rows, cases]
        residuals = self.residuals(known.terms[rows], known.loads[rows, cases], coordinates)
        sizes = np.linalg.norm(coordinates[:, self.basis.liftings :], axis=1)
        return self._solver.solve(residuals, accuracy), sizes

    def _output_noise(self, point: Array) -> Array:
        """The round-off in each output at a point where the basis holds the flows."""
        system, solutions = self._system, self.reduced.solve(point[None])
        flows = solutions.coordinates[0, : system.quantities.flows] @ self.basis.vectors
        cases = [case_at(each, point) for each in system.cases]
        noise = form_noise(system.comm, system.norms.weights, cases, flows)
        forms = self.reduced.forms(solutions)[0]
        return system.comm.bcast(system.quantities.propagated(point, forms, noise))
