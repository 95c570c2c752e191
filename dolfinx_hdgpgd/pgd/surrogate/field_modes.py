"""The fewest combinations of the basis that hold the fields."""

import bisect

import numpy as np

from dolfinx_hdgpgd.core.linalg import metric_root, pod
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import ERROR, SIZE, field_scales
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem, Solutions, weighted_norms


class FieldModes:
    """The POD of the wanted solutions of a `sample`, which loses at most `allowed` of any field.

    The first flow's lifting is left out, since whoever has the problem can add it.

    Attributes:
        combinations: The modes, (modes, the other vectors of the basis).
        sizes: (solutions, 1). Coefficients are those of the solutions over these, which are near 1
            in size, so that a weak solution is held as well as a strong one.
        box: The parameters.
        points: The points of the sample.
        sampled: The `coefficients` there.
    """

    def __init__(self, reduced: ReducedProblem, sample: Solutions, allowed: float) -> None:
        self._reduced, self._terms, system = reduced, sample.terms, reduced.system
        self._skipped = skipped = len(system.cases[0].lifting.vectors)
        self.box = system.box
        superposed = reduced.superposed(sample)
        coordinates, sizes = superposed.coordinates, reduced.field_sizes(sample, superposed.weights)
        scales = field_scales(sizes, system.spacing.peaks(sizes, sample.points))
        self.sizes = scales[..., -1:].max(axis=0)
        self._exact = exact = coordinates[..., skipped:] / self.sizes
        self._scales = scales / self.sizes

        # Compression is judged by the norms that errors are relative to, as those cover everything.
        # Geometric means keep the metric in the middle of sizes that run over many decades.
        is_driven = exact.any(axis=(0, 2))
        logarithms = np.log(self._scales[:, is_driven])
        typical = logarithms.mean(axis=0)
        weights = np.outer(np.exp(-2 * typical).sum(axis=0), sample.terms.mean(axis=0))
        products = reduced.field_products[SIZE, :, :, skipped:, skipped:]
        metric = np.tensordot(weights, products, 2)
        snapshots = exact[:, is_driven] / np.exp((logarithms - typical).mean(axis=2))[..., None]
        snapshots = snapshots.reshape(len(exact) * is_driven.sum(), len(metric))
        if snapshots.any():
            _, combinations, projection = pod(snapshots, metric_root(metric))
        else:  # nothing drives the flow, but a model has at least one mode
            combinations, projection = np.zeros((1, len(metric))), np.zeros((len(metric), 1))

        def is_enough(rank: int) -> bool:
            kept = exact @ projection[:, :rank] @ combinations[:rank]
            return bool(self._misses(kept, SIZE).max() <= allowed)

        rank = 1 + bisect.bisect_left(range(1, len(combinations)), True, key=is_enough)
        self.combinations, self._projection = combinations[:rank], projection[:, :rank]
        self.sampled, self.points = self.coefficients(coordinates), sample.points
        self._products = self.combinations @ products @ self.combinations.T

    def norm(self, points: Array, coefficients: Array, misfits: Array) -> Array:
        """The largest relative error of any field that `misfits` of the `coefficients` make."""
        system = self._reduced.system
        both = np.hstack([coefficients, misfits]).reshape(len(points), 2 * len(self.sizes), -1)
        norms = weighted_norms(self._products, system.operator.coefficients(points), both)
        sizes, errors = np.hsplit(norms, 2)
        peaks = system.spacing.peaks(self._scales, self.points, points)
        sizes[:, 1:] = peaks[:, 1:]  # a later solution may vanish, and has the size of the others
        return (errors / field_scales(sizes, peaks)).max(axis=(1, 2))

    def at(self, points: Array) -> Array:
        """The `coefficients` of the reduced solutions at `points`."""
        return self.coefficients(self._reduced.wanted_solutions(points))

    def coefficients(self, coordinates: Array) -> Array:
        """From (points, solutions, vectors) to the coefficients of the modes, a row a point."""
        scaled = coordinates[..., self._skipped :] / self.sizes
        return (scaled @ self._projection).reshape(len(coordinates), -1)

    def losses(self, coefficients: Array) -> Array:
        """The worst error of each field, if the sample had these `coefficients`."""
        by_solution = coefficients.reshape(len(coefficients), len(self.sizes), -1)
        return self._misses(by_solution @ self.combinations, ERROR)

    def errors(self, coordinates: Array) -> Array:
        """The worst error of each field, if the sample had these `coordinates` in the basis."""
        return self._misses(coordinates[..., self._skipped :] / self.sizes, ERROR)

    def _misses(self, approximation: Array, half: int) -> Array:
        misfit = np.pad(approximation - self._exact, [(0, 0), (0, 0), (self._skipped, 0)])
        norms = self._reduced.field_norms(self._terms, misfit, half)
        return (norms / self._scales).max(axis=(0, 1))
