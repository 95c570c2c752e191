"""The parametric problem: the best combination of the spatial vectors, at any parameter values.

Each case takes the combination whose residual is least. The flows and the adjoints share one basis.
A form is corrected by its adjoint, so its error is a product of two errors: the primal-dual
correction of Pierce and Giles (2000), usual in reduced bases since Prud'homme and others (2002).

A residual is a combination of the loads and of each term times each vector. These are kept as
sketches of a few rows for each vector, so the work at a point is linear in the number of terms
(Balabanov and Nouy, "Randomized linear algebra for model reduction. Part II", 2021).
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, group_size, slices
from dolfinx_hdgpgd.parametric.online_rom import least_squares
from dolfinx_hdgpgd.pgd.error_measure import SIZE
from dolfinx_hdgpgd.pgd.system import ParametricSystem

CHUNK_POINTS = 64  # enough for a product of matrices to run at the processor's speed
_APPLIED_POINTS = 128


@dataclass(frozen=True, eq=False)
class Solutions:
    """The reduced solution of each load case at some points.

    Attributes:
        points: (points, parameters).
        terms: The operator's coefficients, (points, terms).
        loads: Each case's coefficients of all the load vectors, (points, cases, loads).
        coordinates: Each solution in the basis, the lifting included, (points, cases, vectors).
        residuals: The sketch of its residual, (points, cases, rows). No rows before it is solved.
    """

    points: Array
    terms: Array
    loads: Array
    coordinates: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class Superposed:
    """What `Quantities` makes of `Solutions`.

    Attributes:
        forms: The form of each case on each flow, (points, cases, flows).
        outputs: (points, outputs).
        weights: The weight of each flow in each wanted solution, (points, solutions, flows).
        coordinates: The wanted solutions in the basis, (points, solutions, vectors).
    """

    forms: Array
    outputs: Array
    weights: Array
    coordinates: Array


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Small matrices that stand for the system on a basis. Nothing here communicates.

    Attributes:
        system: The system, for its coefficients.
        liftings: The number of liftings, which begin the basis.
        rough: Sketches of the loads, and then of each term times each vector, (sketches, rows).
        smooth: More rows of those, one for each free vector. The norm of both levels is minimised.
        by_qr: Whether to avoid the normal equations, at up to twice their cost.
        galerkin: Each vector times each term times each vector, (terms, vectors, vectors).
        load_products: Each load times each vector, (loads, vectors).
        field_products: The `Norms.field_products` of the basis with itself.
        bilinear: The products of the basis with itself in `Quantities.bilinear`, if there is one.
    """

    system: ParametricSystem
    liftings: int
    rough: Array
    smooth: Array
    by_qr: bool
    galerkin: Array
    load_products: Array
    field_products: Array
    bilinear: Array | None

    @property
    def modes(self) -> int:
        """The number of free vectors."""
        return self.galerkin.shape[1] - self.liftings

    def solve(self, points: Array, count: int | None = None) -> Solutions:
        """The reduced solutions at `points`, of the first `count` cases or of all."""
        return self._minimised(self.data(points, count), [self.modes])[0]

    def data(self, points: Array, count: int | None = None) -> Solutions:
        """All the coefficients at `points`. The coordinates are those of the liftings alone."""
        cases = self.system.cases
        loads = _side_by_side([case.load.coefficients(points) for case in cases])[:, :count]
        lifted = _side_by_side([case.lifting.coefficients(points) for case in cases])[:, :count]
        return Solutions(
            points, self.system.operator.coefficients(points), loads, lifted, loads[..., :0]
        )

    def solve_with(self, old: "ReducedProblem", points: Array) -> list[Solutions]:
        """The solutions of `old`, whose basis begins this one, and then those of this problem."""
        return self._minimised(self.data(points), [old.modes, self.modes])

    def matrices(self, terms: Array, vectors: int) -> Array:
        """The operator of each point times the last so many `vectors`, (points, vectors, rows)."""
        (points, count), rows = terms.shape, self.rough.shape[1]
        matrices = np.empty((points, vectors, rows + self.smooth.shape[1]))
        for level, part in zip((self.rough, self.smooth), np.dsplit(matrices, [rows]), strict=True):
            by_vector = level[len(level) - vectors * count :].reshape(vectors, count, part.shape[2])
            np.matmul(terms, by_vector, out=part.swapaxes(0, 1))
        return matrices

    def forms(self, solutions: Solutions) -> Array:
        """f_aᵀx_b - g_aᵀA x_b + (x_a - g_a)ᵀ(f_b - A x_b), as (points, cases a, flows b)."""
        count = self.system.quantities.flows
        flows = solutions.coordinates[:, :count]
        work = np.tensordot(solutions.loads, self.load_products, 1)
        residuals = -applied(self.galerkin, solutions.terms, flows)
        residuals[..., self.liftings :] += work[:, :count, self.liftings :]
        forms = work @ flows.mT + solutions.coordinates @ residuals.mT
        if self.system.quantities.bilinear:
            first = self.system.quantities.bilinear[0]
            forms[:, first : first + count] += self.bilinear_forms(solutions)
        return forms

    def bilinear_forms(self, solutions: Solutions) -> Array:
        """`Quantities.bilinear` between the flows, (points, flows, flows), or zeros."""
        quantities = self.system.quantities
        flows = solutions.coordinates[:, : quantities.flows]
        if quantities.bilinear is None or self.bilinear is None:
            return np.zeros((len(flows), quantities.flows, quantities.flows))
        terms = quantities.bilinear[1].coefficients(solutions.points)
        return applied(self.bilinear, terms, flows) @ flows.mT

    def outputs(self, points: Array) -> Array:
        """The outputs of the reduced solutions at `points`, (points, outputs)."""
        return self.system.quantities.outputs(points, self.forms(self.solve(points)))

    def superposed(self, solutions: Solutions) -> Superposed:
        """The outputs, and the solutions whose fields are wanted."""
        quantities, forms = self.system.quantities, self.forms(solutions)
        weights = quantities.superposition(solutions.points, forms)
        coordinates = weights @ solutions.coordinates[:, : quantities.flows]
        return Superposed(forms, quantities.outputs(solutions.points, forms), weights, coordinates)

    def wanted_solutions(self, points: Array) -> Array:
        """The `coordinates` of `superposed`, for which a lone flow needs no adjoints."""
        if self.system.quantities.flows == 1:
            return self.solve(points, 1).coordinates
        return self.superposed(self.solve(points)).coordinates

    def field_sizes(self, solutions: Solutions, weights: Array) -> Array:
        """`Quantities.field_sizes` of the flows among `solutions`, summed with these `weights`."""
        flows = solutions.coordinates[:, : self.system.quantities.flows]
        return self.system.quantities.field_sizes(
            lambda each: self.field_norms(solutions.terms, each @ flows, SIZE), weights
        )

    def field_norms(self, terms: Array, coordinates: Array, half: int) -> Array:
        """The norms (points, solutions, fields) of `coordinates`, by a half of `field_products`."""
        return weighted_norms(self.field_products[half], terms, coordinates)

    def _minimised(self, lifted: Solutions, counts: list[int]) -> list[Solutions]:
        """From the liftings alone to the solutions on the first free vectors, for each count."""
        (points, _, liftings), loads = lifted.coordinates.shape, lifted.loads.shape[2]
        rows, vectors = self.rough.shape[1], liftings + self.smooth.shape[1]
        sides = lifted.loads @ np.hstack([self.rough[:loads], self.smooth[:loads]])
        coordinates = [np.pad(lifted.coordinates, [(0, 0), (0, 0), (0, n)]) for n in counts]
        residuals = [np.empty((*sides.shape[:2], rows + count)) for count in counts]
        for here in slices(points, CHUNK_POINTS):
            matrices = self.matrices(lifted.terms[here], vectors)
            sides[here] -= lifted.coordinates[here] @ matrices[:, :liftings]
            for count, found, left in zip(counts, coordinates, residuals, strict=True):
                free = matrices[:, liftings : liftings + count, : rows + count]
                side = sides[here, :, : rows + count]
                found[here, :, liftings:] = least_squares(free, side, self.by_qr)
                left[here] = side - found[here, :, liftings:] @ free
        return [
            replace(lifted, coordinates=found, residuals=left)
            for found, left in zip(coordinates, residuals, strict=True)
        ]


def weighted_norms(products: Array, terms: Array, vectors: Array) -> Array:
    """The norms (points, count, kinds) of `vectors` in `products`, (kinds, terms, size, size)."""
    squares = [(applied(each, terms, vectors) * vectors).sum(axis=2) for each in products]
    return np.sqrt(np.maximum(np.stack(squares, axis=2), 0))


def applied(matrices: Array, terms: Array, vectors: Array) -> Array:
    """Σ_q terms[p, q] matrices[q] times each of `vectors`, (points, count, size)."""
    size, results = matrices.shape[1], np.empty(vectors.shape)
    slab = group_size(_APPLIED_POINTS * size)
    starts = itertools.product(range(0, len(terms), _APPLIED_POINTS), range(0, size, slab))
    for start, first in starts:
        here, rows = slice(start, start + _APPLIED_POINTS), slice(first, first + slab)
        sums = terms[here] @ matrices[:, rows].reshape(len(matrices), -1)
        results[here, :, rows] = vectors[here] @ sums.reshape(len(sums), -1, size).mT
    return results


def _side_by_side(blocks: list[Array]) -> Array:
    """Each case's coefficients, (points, own), padded with zeros for those of the other cases."""
    ends = np.cumsum([block.shape[1] for block in blocks])
    padded = np.zeros((len(blocks[0]), len(blocks), ends[-1]))
    for case, (block, end) in enumerate(zip(blocks, ends, strict=True)):
        padded[:, case, end - block.shape[1] : end] = block
    return padded
