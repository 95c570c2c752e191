"""The combination of the spatial vectors whose residual is least.

A residual is a combination of the loads and of each term times each vector. These are kept as
sketches of a few rows for each vector, so the work at a point is linear in the number of terms
(Balabanov and Nouy, "Randomized linear algebra for model reduction. Part II", 2021).
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.parametric.online_rom import least_squares

CHUNK_POINTS = 64  # enough for a product of matrices to run at the processor's speed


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
class SketchedResidual:
    """The loads, and then each term times each vector in turn, on the two levels of the norm.

    Attributes:
        rough: The sketches, (loads + vectors * terms, rows).
        smooth: More rows, one for each free vector. The norm of both levels is minimised.
        by_qr: Whether to avoid the normal equations, at up to twice their cost.
    """

    rough: Array
    smooth: Array
    by_qr: bool

    def matrices(self, terms: Array, vectors: int) -> Array:
        """The operator of each point times the last so many `vectors`, (points, vectors, rows)."""
        (points, count), rows = terms.shape, self.rough.shape[1]
        matrices = np.empty((points, vectors, rows + self.smooth.shape[1]))
        for level, part in zip((self.rough, self.smooth), np.dsplit(matrices, [rows]), strict=True):
            by_vector = level[len(level) - vectors * count :].reshape(vectors, count, part.shape[2])
            np.matmul(terms, by_vector, out=part.swapaxes(0, 1))
        return matrices

    def solve(self, lifted: Solutions, counts: list[int]) -> list[Solutions]:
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
