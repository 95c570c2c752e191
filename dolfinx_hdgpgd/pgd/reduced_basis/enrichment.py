"""The ways in which the weak greedy method adds vectors to its basis. Everything is collective."""

import copy

import numpy as np

from dolfinx_hdgpgd.core.linalg import new_columns
from dolfinx_hdgpgd.core.parallel import Array, on_root, total
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.pgd.checkpoint import Step
from dolfinx_hdgpgd.pgd.error_measure import Errors, Limits, form_noise
from dolfinx_hdgpgd.pgd.progress import CountedSolver, Progress
from dolfinx_hdgpgd.pgd.projection.products import Projection
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem, Solutions
from dolfinx_hdgpgd.pgd.system import Accuracy, ParametricSystem, case_at

_NEW = 0.2  # of its residual: an adjoint is solved only if the other cases leave this much of it
# For the POD start:
_SHAPES_PER_MODE = 5
_SHARE = 0.75  # of each limit, so that the loop has room to go on
_MEAN_ERROR = 0.06  # of the POD, beside the worst error that is allowed
_CHUNK = 48  # shapes between two updates of the POD
_MARGIN = 0.3  # of the accuracy, to which those updates keep the solutions
_FINEST = 1e-6  # what a POD by inner products can resolve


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

    def pod_modes(self, targets: Errors, factorisations: int) -> Array:
        """A first basis that should about meet `targets`, within so many `factorisations`.

        It is for an operator of very many terms. There a factorisation is cheap beside all that one
        more vector costs, in the run and in each query. Solutions taken one by one each bring a
        little of many directions. The POD of several times as many sorts those out, so its leading
        modes alone make a smaller reduced problem for the same error.
        """
        system, solver = self._system, self._solver
        # An output's error is a product of two, and without outputs no adjoint is solved.
        accuracies = np.full(len(system.cases), np.sqrt(targets.outputs.min()))
        accuracies[: system.quantities.flows] = min(accuracies[0], targets.fields.min())
        accuracies = np.maximum(_MEAN_ERROR * accuracies, _FINEST)
        limits = Limits(int(_SHARE * self.room), int(_SHARE * factorisations))
        wanted, root = np.flatnonzero(np.isfinite(accuracies)), np.sqrt(system.norms.weights)
        # The rows of `held` are POD modes times their singular values, in the plain inner product.
        held, shapes, rank = np.empty((0, len(root))), 0, 1
        while shapes < min(_SHAPES_PER_MODE * rank, limits.factorisations):
            points = _shapes(system.box, min(_CHUNK, limits.factorisations - shapes), seed=shapes)
            points = system.spacing.placed(points)
            found = np.array([root * solver.solve_at(p, wanted) for p in points])
            sizes = np.sqrt(total(system.comm, np.vecdot(found, found)))
            found /= (np.where(sizes > 0, sizes, 1) * accuracies[wanted])[..., None]
            held, shapes = np.vstack([held, *found]), shapes + len(points)

            squares, directions = on_root(
                system.comm, np.linalg.eigh, total(system.comm, held @ held.T)
            )
            tails = np.sqrt(squares.clip(min=0).cumsum() / (shapes * len(wanted)))
            rank, kept = (min(int((tails > each).sum()), limits.modes) for each in (1, _MARGIN))
            held = directions[:, ::-1][:, :kept].T @ held
        return held[:rank] / root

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


def _shapes(box: Box, count: int, seed: int) -> Array:
    """Corners, and points that crowd towards the faces. Many lean to one end of all the ranges."""
    rng = np.random.default_rng(seed)
    is_upper = rng.random((count, len(box))) < rng.beta(3, 3, (count, 1))
    inwards = np.sin(np.pi / 4 * rng.random(is_upper.shape)) ** 2 * (box.upper - box.lower)
    inwards[::2] = 0.0
    return np.where(is_upper, box.upper - inwards, box.lower + inwards)
