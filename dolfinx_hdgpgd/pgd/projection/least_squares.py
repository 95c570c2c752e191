"""The combination of the spatial vectors whose residual is least, found in one of two ways.

A residual is a combination of *images*: the loads, and then each term times each vector, vector by
vector. With Q terms and n vectors, the products of the images give the normal equations of a point
in Q²n² operations. A sketch of some 4n rows gives them in 8Qn² + 4n³, and takes far less memory
(Balabanov and Nouy, "Randomized linear algebra for model reduction. Part II", 2021).

Normal equations square the condition number, which is about the contrast of the operator's
coefficients. Where that loses too many digits, the sketch is factorised by QR instead.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from dolfinx_hdgpgd.core.parallel import Array

_CHUNK_NUMBERS = 1_000_000
_CHUNK_POINTS = 64  # enough for a product of matrices to run at the processor's speed
_QR_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Solutions:
    """The reduced solution of each load case at some points.

    Attributes:
        points: (points, parameters).
        terms: The operator's coefficients, (points, terms).
        loads: Each case's coefficients of all the load vectors, (points, cases, loads).
        coordinates: Its solution in the basis, the lifting included, (points, cases, vectors).
        residuals: Short vectors that stand for the residuals, if solving gave them.
    """

    points: Array
    terms: Array
    loads: Array
    coordinates: Array
    residuals: Array | None = None

    @property
    def residual_weights(self) -> Array:
        """The combination of the images that is each residual, (points, cases, images)."""
        products = self.coordinates[..., None] * -self.terms[:, None, None]
        count = products.shape[2] * products.shape[3]
        return np.concatenate([self.loads, products.reshape(*products.shape[:2], count)], axis=2)


@dataclass(frozen=True, eq=False)
class ImageProducts:
    """The way for an operator of few terms.

    Attributes:
        terms: Their number.
        modes: The number of free vectors.
        gram: The inner products of the images, in the norm that is minimised.
        short_images: Rows of a few hundred numbers, with about the same inner products.
    """

    terms: int
    modes: int
    gram: Array
    short_images: Array

    def solve(self, lifted: Solutions) -> Solutions:
        """The solutions whose liftings have the coordinates of `lifted`."""
        terms, modes, known = lifted.terms, self.modes, lifted.residual_weights
        coupling = self.gram[: known.shape[2], known.shape[2] :]
        coordinates = np.pad(lifted.coordinates, [(0, 0), (0, 0), (0, modes)])
        step = _CHUNK_NUMBERS // (modes * max(modes, self.terms * known.shape[1]) + 1) + 1
        for start in range(0, len(terms) if modes else 0, step):
            here, theta = slice(start, start + step), terms[start : start + step]
            matrices = self.normal_matrices(theta)
            sides = np.tensordot(known[here], coupling, 1).reshape(len(theta), -1, self.terms)
            sides = (sides @ theta[:, :, None]).reshape(len(theta), -1, modes)
            coordinates[here, :, -modes:] = np.linalg.solve(matrices, sides.mT).mT
        return replace(lifted, coordinates=coordinates)

    def residuals(self, solutions: Solutions) -> Array:
        """Short vectors that stand for the residuals, (points, cases, rows)."""
        return np.tensordot(solutions.residual_weights, self.short_images, 1)

    def normal_matrices(self, terms: Array) -> Array:
        """For each row of the operator's coefficients, (points, modes, modes)."""
        first, second = np.triu_indices(self.terms)
        return np.tensordot(terms[:, first] * terms[:, second], self._pairs, 1)

    @functools.cached_property
    def _pairs(self) -> Array:
        """What each product of two coefficients adds to the normal matrix."""
        modes, terms = self.modes, self.terms
        blocks = self.gram[-modes * terms :, -modes * terms :].reshape(modes, terms, modes, terms)
        first, second = np.triu_indices(terms)
        pairs = blocks[:, first, :, second]
        return np.where((first == second)[:, None, None], pairs, pairs + pairs.mT)


@dataclass(frozen=True, eq=False)
class ImageSketches:
    """The way for an operator of many terms, or of a great contrast.

    Attributes:
        modes: The number of free vectors.
        rough: A sketch of the images, (images, rows).
        smooth: More rows, one for each free vector. The norm of both is minimised.
        by_qr: Whether to avoid the normal equations, at twice their cost.
    """

    modes: int
    rough: Array
    smooth: Array
    by_qr: bool = False

    def solve(self, lifted: Solutions) -> Solutions:
        """The solutions whose liftings have the coordinates of `lifted`, with their residuals."""
        return self.solve_nested(lifted, [self.modes])[0]

    def solve_nested(self, lifted: Solutions, counts: list[int]) -> list[Solutions]:
        """Those on the first free vectors, for each of `counts`. They share most of the work."""
        (points, _, liftings), loads = lifted.coordinates.shape, lifted.loads.shape[2]
        shape, rows = (liftings + self.modes, lifted.terms.shape[1]), self.rough.shape[1]
        sides = lifted.loads @ np.hstack([self.rough[:loads], self.smooth[:loads]])
        coordinates = [np.pad(lifted.coordinates, [(0, 0), (0, 0), (0, n)]) for n in counts]
        residuals = [np.empty((*sides.shape[:2], rows + count)) for count in counts]
        work = np.empty((min(points, _CHUNK_POINTS), shape[0], rows + self.modes))
        for start in range(0, points, _CHUNK_POINTS):
            here = slice(start, start + _CHUNK_POINTS)
            images = work[: len(lifted.terms[here])]
            for level, part in zip(
                (self.rough, self.smooth), np.dsplit(images, [rows]), strict=True
            ):
                by_vector = level[loads:].reshape(*shape, level.shape[1])
                np.matmul(lifted.terms[here], by_vector, out=part.swapaxes(0, 1))
            sides[here] -= lifted.coordinates[here] @ images[:, :liftings]
            for count, found, left in zip(counts, coordinates, residuals, strict=True):
                free = images[:, liftings : liftings + count, : rows + count]
                side = sides[here, :, : rows + count]
                found[here, :, liftings:] = self._nearest(free, side)
                left[here] = side - found[here, :, liftings:] @ free
        return [
            replace(lifted, coordinates=found, residuals=left)
            for found, left in zip(coordinates, residuals, strict=True)
        ]

    def residuals(self, solutions: Solutions) -> Array:
        """Those that `solve` gave, (points, cases, rows)."""
        assert solutions.residuals is not None
        return solutions.residuals

    def normal_matrices(self, terms: Array) -> Array:
        """For each row of the operator's coefficients, (points, modes, modes)."""
        count = self.modes * terms.shape[1]
        images = [
            (terms @ level[-count:].reshape(self.modes, terms.shape[1], -1)).swapaxes(0, 1)
            for level in (self.rough, self.smooth)
        ]
        return sum(each @ each.mT for each in images)

    def _nearest(self, images: Array, sides: Array) -> Array:
        """At each point, the combination of the `images` that is nearest to each of `sides`."""
        count = images.shape[1]
        if not (self.by_qr and count):
            return np.linalg.solve(images @ images.mT, images @ sides.mT).mT
        # LAPACK's recursive QR is three times quicker on these tall matrices than NumPy's.
        factors = [
            lapack.dgeqrt(min(_QR_BLOCK, count), each.T, overwrite_a=True)[0][:count]
            for each in np.hstack([images, sides])
        ]
        triangles, projected = np.dsplit(np.triu(factors), [count])
        return np.linalg.solve(triangles, projected).mT
