"""Our separated operator and full-order solver, as a pyMOR model.

Our state vectors repeat û in both cells of a facet and keep its fixed values. pyMOR gets the
assembled system of the free unknowns, scaled so that our diagonal norm is the Euclidean one.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from peer_common import Array
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse import csr_array, diags_array

from dolfinx_hdgpgd.pgd.system import ParametricSystem


class FreeUnknowns:
    """A numbering of the free unknowns, in which those that the same terms reach sit together.

    Any full-order code knows its numbering, so finding it is charged to nobody.

    Attributes:
        spread: Takes free vectors to state vectors. Its transpose assembles loads.
        share: Takes an assembled load to shares of it.
        groups: The rows of each group of unknowns, and the terms that reach them.
    """

    def __init__(self, system: ParametricSystem) -> None:
        assert not len(system.norms.null_loads), "Enclosed flows are not wrapped."
        # The solution for a random load is zero where it is fixed, and repeats only copies of û.
        terms, weights = system.operator.coefficients(system.box.centre[None]), system.norms.weights
        load = np.random.default_rng(0).normal(size=(1, len(weights))) * weights**0.5
        system.solver.factorise(terms[0])
        solution = system.solver.solve(load)
        slots = np.flatnonzero(solution)
        _, first, numbers = np.unique(solution[0, slots], return_index=True, return_inverse=True)
        copies = csr_array((np.ones(len(slots)), (slots, numbers)), (len(weights), len(first)))

        images = [
            system.operator.apply(unit[None], solution)[0] for unit in np.eye(system.operator.terms)
        ]
        reached = np.abs(images) @ copies > 0
        order = np.lexsort([first, *reached])
        copies, reached = copies[:, order], reached[:, order]
        changes = np.flatnonzero(np.diff(reached).any(axis=0)) + 1
        self.groups = [
            (slice(start, stop), np.flatnonzero(reached[:, start]))
            for start, stop in itertools.pairwise([0, *changes, len(order)])
        ]
        scaling = (weights @ copies) ** -0.5
        self.spread = csr_array(copies @ diags_array(scaling))
        self.share = csr_array(copies @ diags_array(1 / (scaling * copies.sum(axis=0))))

        residual = (load - system.operator.apply(terms, solution)) @ self.spread
        assert np.linalg.norm(residual) < 1e-4 * np.linalg.norm(load @ self.spread)


class FullOrder:
    """The flow and the adjoint of each output, which are cases 0, 1, ... of A(μ) y = load(μ).

    Attributes:
        model: The flow, as pyMOR's `StationaryModel` with the parameter "mu".
        loads: The vectors of which every case's load is a combination, (loads, unknowns).
    """

    def __init__(self, system: ParametricSystem, unknowns: FreeUnknowns) -> None:
        self.system, self.unknowns = system, unknowns
        self._cases = system.cases
        shares = []
        for case in self._cases:
            lifting = case.lifting.vectors
            units = np.eye(system.operator.terms)[:, None].repeat(len(lifting), axis=1)
            shares += [
                case.load.vectors,
                *(-system.operator.apply(unit, lifting) for unit in units),
            ]
        shares = np.vstack(shares)
        self._used = shares.any(axis=1)
        shares = csr_array(shares[self._used])  # they live on the boundary
        self.loads = shares @ unknowns.spread
        self._lifted_products = shares @ system.cases[0].lifting.vectors.T

        terms = [_Term(system, unknowns, term) for term in range(system.operator.terms)]
        operator = LincombOperator(
            terms,
            _functionals(system.operator.coefficients, len(terms)),
            solver=_Solver(system, unknowns),
        )
        own = np.flatnonzero(self.load_coefficients(system.box.sample(8))[:, 0].any(axis=0))
        vectors = [operator.range.from_numpy(self.loads[[i]].toarray().T) for i in own]
        factors = _functionals(lambda points: self.load_coefficients(points)[:, 0, own], len(own))
        rhs = LincombOperator([VectorOperator(vector) for vector in vectors], factors)
        self.model = StationaryModel(operator, rhs)

    def load_coefficients(self, points: Array) -> Array:
        """The weight of each of `loads` in each case, (points, cases, loads)."""
        terms, blocks = self.system.operator.coefficients(points), []
        for number, case in enumerate(self._cases):
            lifted = terms[:, :, None] * case.lifting.coefficients(points)[:, None]
            own = np.hstack([case.load.coefficients(points), lifted.reshape(len(points), -1)])
            blocks.append(own[:, None] * np.eye(len(self._cases))[number, :, None])
        return np.concatenate(blocks, axis=2)[..., self._used]

    def solve(self, point: Array, cases: int) -> VectorArray:
        """The solutions of the first `cases` cases, from one factorisation."""
        loads = self.load_coefficients(point[None])[0, :cases] @ self.loads
        operator = self.model.operator
        return operator.apply_inverse(operator.range.from_numpy(loads.T), mu=Mu(mu=point))

    def output_offsets(self, points: Array) -> Array:
        """An output is its adjoint's load times the flow, plus this: (points, outputs)."""
        lifted = self.system.cases[0].lifting.coefficients(points) @ self._lifted_products.T
        return np.einsum("pcl,pl->pc", self.load_coefficients(points)[:, 1:], lifted)

    def states(self, points: Array, flows: VectorArray) -> Array:
        """Our state vectors for the `flows` at `points`."""
        lifting = self.system.cases[0].lifting
        free = (self.unknowns.spread @ flows.to_numpy()).T
        return lifting.coefficients(points) @ lifting.vectors + free


class _Term(Operator):
    """One term of the operator, which works only on the cells where it does not vanish."""

    linear = True

    def __init__(self, system: ParametricSystem, unknowns: FreeUnknowns, term: int) -> None:
        self.system, self.unknowns, self.term = system, unknowns, term
        self.source = self.range = NumpyVectorSpace(unknowns.spread.shape[1])
        self._batches = [batch for batch in system.operator.batches if term in batch.terms]
        rows = [np.arange(batch.rows.start, batch.rows.stop) for batch in self._batches]
        self._spread = unknowns.spread[np.concatenate(rows)]
        self._ends = np.cumsum([len(each) for each in rows])[:-1]

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        if not len(U):
            return self.range.empty()
        states = np.array([self._spread @ vector for vector in U.to_numpy().T])
        for batch, part in zip(self._batches, np.hsplit(states, self._ends), strict=True):
            part[...] = batch.apply(self.term, part)
        return self.range.from_numpy(np.array([self._spread.T @ each for each in states]).T)


class _Solver(Solver):
    """Our static condensation and sparse factorisation."""

    def __init__(self, system: ParametricSystem, unknowns: FreeUnknowns) -> None:
        self.system, self.unknowns = system, unknowns

    def _solve(
        self, operator: Operator, V: VectorArray, mu: Mu, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        share = self.unknowns.share
        self.system.solver.factorise(self.system.operator.coefficients(mu["mu"][None])[0])
        states = self.system.solver.solve(np.array([share @ load for load in V.to_numpy().T]))
        return operator.source.from_numpy(np.array([share.T @ each for each in states]).T), {}


def _functionals(
    coefficients: Callable[[Array], Array], count: int
) -> list[GenericParameterFunctional]:
    def entry(index: int, mu: Mu) -> float:
        return coefficients(mu["mu"][None])[0, index]

    return [
        GenericParameterFunctional(functools.partial(entry, i), {"mu": 2}) for i in range(count)
    ]
