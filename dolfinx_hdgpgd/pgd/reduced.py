"""The parametric problem: the best combination of the spatial vectors, at any parameter values.

Each case takes the combination whose residual is least. The flows and the adjoints share one basis.
A form is corrected by its adjoint, so its error is a product of two errors: the primal-dual
correction of Pierce and Giles (2000), usual in reduced bases since Prud'homme and others (2002).
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.pgd.system import ParametricSystem

_CHUNK_NUMBERS = 1_000_000


@dataclass(frozen=True, eq=False)
class Solutions:
    """The reduced solution of each load case at some points.

    Attributes:
        points: (points, parameters).
        terms: The operator's coefficients, (points, terms).
        loads: Each case's coefficients of all the load vectors, (points, cases, loads).
        coordinates: Its solution in the basis, the lifting included, (points, cases, vectors).
    """

    points: Array
    terms: Array
    loads: Array
    coordinates: Array

    @property
    def residual_weights(self) -> Array:
        """The combination of the images that is each residual, (points, cases, images)."""
        products = self.coordinates[..., None] * -self.terms[:, None, None]
        count = products.shape[2] * products.shape[3]
        return np.concatenate([self.loads, products.reshape(*products.shape[:2], count)], axis=2)


@dataclass(frozen=True, eq=False)
class Superposed:
    """What `Quantities` makes of `Solutions`.

    Attributes:
        forms: The form of each case on each flow, (points, cases, flows).
        outputs: (points, outputs).
        weights: That of each flow in each wanted solution, (points, solutions, flows).
        coordinates: Those solutions in the basis, (points, solutions, vectors).
    """

    forms: Array
    outputs: Array
    weights: Array
    coordinates: Array


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Small matrices that stand for the system on a basis. Nothing here communicates.

    A residual is a combination of *images*: the loads, and then each term times each vector.

    Attributes:
        system: The system, for its coefficients.
        liftings: The number of liftings, which begin the basis.
        gram: The inner products of the images, in the norm that is minimised.
        short_images: Rows of a few hundred numbers, with about the same inner products.
        galerkin: Each vector times each term times each vector, (terms, vectors, vectors).
        load_products: Each load times each vector, (loads, vectors).
        field_products: The system's, of the basis with itself.
        bilinear: The products of the basis with itself in `Quantities.bilinear`, if there is one.
    """

    system: ParametricSystem
    liftings: int
    gram: Array
    short_images: Array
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
        cases = self.system.cases
        loads = _side_by_side([case.load.coefficients(points) for case in cases])[:, :count]
        lifted = _side_by_side([case.lifting.coefficients(points) for case in cases])[:, :count]
        return self.solve_again(Solutions(points, self.system.coefficients(points), loads, lifted))

    def solve_again(self, other: Solutions) -> Solutions:
        """The solutions at the points of `other`, which may come from another basis."""
        terms, lifted, modes = other.terms, other.coordinates[..., : self.liftings], self.modes
        known = replace(other, coordinates=lifted).residual_weights
        coupling = self.gram[: known.shape[2], known.shape[2] :]
        coordinates = np.pad(lifted, [(0, 0), (0, 0), (0, modes)])
        first, second = np.triu_indices(self.system.terms)
        step = _CHUNK_NUMBERS // (modes * max(modes, terms.shape[1] * known.shape[1]) + 1) + 1
        for start in range(0, len(terms) if modes else 0, step):
            here, theta = slice(start, start + step), terms[start : start + step]
            matrices = np.tensordot(theta[:, first] * theta[:, second], self._pairs, 1)
            sides = np.tensordot(known[here], coupling, 1).reshape(len(theta), -1, theta.shape[1])
            sides = (sides @ theta[:, :, None]).reshape(len(theta), -1, modes)
            coordinates[here, :, self.liftings :] = np.linalg.solve(matrices, sides.mT).mT
        return replace(other, coordinates=coordinates)

    def residuals(self, solutions: Solutions) -> Array:
        """Short vectors that stand for the residuals, (points, cases, rows)."""
        return np.tensordot(solutions.residual_weights, self.short_images, 1)

    def forms(self, solutions: Solutions) -> Array:
        """f_aᵀx_b - g_aᵀA x_b + (x_a - g_a)ᵀ(f_b - A x_b), as (points, cases a, flows b)."""
        count = self.system.quantities.flows
        flows = solutions.coordinates[:, :count]
        work = np.tensordot(solutions.loads, self.load_products, 1)
        images = np.tensordot(flows, self.galerkin, (2, 2))
        residuals = -(solutions.terms[:, None, None] @ images)[:, :, 0]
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
        return (terms[:, None, None] @ np.tensordot(flows, self.bilinear, (2, 2)))[
            :, :, 0
        ] @ flows.mT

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

    def field_norms(self, terms: Array, coordinates: Array, half: int) -> Array:
        """The norms (points, solutions, fields) of `coordinates`, by a half of `field_products`."""
        squares = []
        for products in self.field_products[half]:
            images = np.tensordot(coordinates, products, (2, 2))
            squares.append(np.einsum("pq,psqv,psv->ps", terms, images, coordinates, optimize=True))
        return np.sqrt(np.maximum(np.stack(squares, axis=2), 0))

    @functools.cached_property
    def _pairs(self) -> Array:
        """What each product of two coefficients adds to the normal matrix."""
        modes, terms = self.modes, self.system.terms
        blocks = self.gram[-modes * terms :, -modes * terms :].reshape(modes, terms, modes, terms)
        first, second = np.triu_indices(terms)
        pairs = blocks[:, first, :, second]
        return np.where((first == second)[:, None, None], pairs, pairs + pairs.mT)


def _side_by_side(blocks: list[Array]) -> Array:
    """Each case's coefficients, (points, own), padded with zeros for those of the other cases."""
    ends = np.cumsum([block.shape[1] for block in blocks])
    padded = np.zeros((len(blocks[0]), len(blocks), ends[-1]))
    for case, (block, end) in enumerate(zip(blocks, ends, strict=True)):
        padded[:, case, end - block.shape[1] : end] = block
    return padded
