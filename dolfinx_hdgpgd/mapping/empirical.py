"""A few shapes whose geometric factors span those of all, for mappings of many modes.

The operator is linear in g = (w det J, w cof J, det J). Empirical interpolation (Barrault, Maday,
Nguyen and Patera, 2004) gives g(μ) ≈ g(μ_0) + Σ_q θ_q(μ) (g(μ_q) - g(μ_0)), so the operators of
the shapes μ_q serve as terms. Their number follows the rank of the family, however many modes it
has. Each is that of a true shape, so a constant pressure exerts no force in any term.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from dolfinx_hdgpgd.cells.simplex import cofactor
from dolfinx_hdgpgd.core.empirical import eliminate
from dolfinx_hdgpgd.core.parallel import Array, Serial, on_root, slices
from dolfinx_hdgpgd.mapping.affine import ModeJacobians
from dolfinx_hdgpgd.parametric.fingerprint import signed_weights

# The interpolation is trained on so many cells, and validated on all. A miss adds the worst cells,
# so these numbers affect only the time.
_FIRST_CELLS, _ADDED_CELLS = 200, 100
_VALIDATION_SHAPES = 24
_MARGIN = 0.3  # of the tolerance, for training: errors at fresh shapes are up to 3 times larger
_MOST_ROUNDS = 12
_BATCH = 2**16  # pairs of a position and a shape at a time


@dataclass(frozen=True, eq=False)
class _Points:
    """The modes' Jacobians, (modes, points, dim, dim), and their radii, (modes, points)."""

    jacobians: Array
    radii: Array

    def take(self, chosen: Array | slice) -> Self:
        return type(self)(self.jacobians[:, chosen], self.radii[:, chosen])

    def geometric_factors(self, factors: Array) -> tuple[Array, Array]:
        """The g of these `factors`, (shapes, points, 2 + dim²), and the scale of its errors."""
        jacobian, weight = np.tensordot(factors, self.jacobians, 1), factors @ self.radii
        minors = cofactor(jacobian)
        volume = (jacobian[..., 0, :] * minors[..., 0, :]).sum(axis=-1)
        values = np.empty((*volume.shape, 2 + jacobian.shape[-1] ** 2))
        values[..., 0], values[..., 1] = volume, weight * volume
        values[..., 2:] = weight[..., None] * minors.reshape(*volume.shape, -1)
        # The smallest singular value of cof J, since a squeezed cell is the most sensitive.
        least = volume / np.linalg.norm(jacobian, axis=(-2, -1))
        scales = np.abs(values)
        scales[..., 2:] = np.abs(weight * least)[..., None]
        return values, scales


class InterpolatedGeometry:
    """The shapes and their coefficients, to a relative `tolerance` at every point. Collective.

    Attributes:
        shapes: μ_0, which is the centre of the box, and then the μ_q; (terms, parameters).
        error: The largest relative error of g, over all cells, at shapes that were not trained on.
    """

    def __init__(self, modes: ModeJacobians, tolerance: float) -> None:
        self._deformation = deformation = modes.deformation
        box, comm, ids = deformation.box, deformation.domain.comm, deformation.domain.cell_ids
        count, cells, points = modes.radii.shape
        everywhere = _Points(
            modes.jacobians.reshape(count, cells * points, *modes.jacobians.shape[3:]),
            modes.radii.reshape(count, cells * points),
        )

        def worst_points(badness: Array, wanted: int) -> _Points:
            """The worst point of each of the worst cells of all ranks."""
            by_cell = badness.max(axis=1).astype(np.float32)  # so that round-off decides no tie
            worst = np.lexsort((ids, -by_cell))[:wanted]
            mine = everywhere.take(worst * points + badness[worst].argmax(axis=1))
            keys, numbers, parts = zip(
                *comm.allgather((by_cell[worst], ids[worst], mine)), strict=True
            )
            order = np.lexsort((np.concatenate(numbers), -np.concatenate(keys)))
            return _joined(parts).take(order[:wanted])

        strains = np.abs(modes.jacobians[1:]).max(axis=(3, 4))
        spread = signed_weights(ids, points) + 2 * modes.moving[1:].any(axis=0)[:, None]
        training = [
            worst_points(spread, _FIRST_CELLS),
            *(worst_points(each, 2) for each in strains),
        ]
        shapes = np.vstack([box.centre, deformation.features, box.sample(300, seed=2)])
        for seed in itertools.count(3):
            fit = on_root(comm, self._fit, _joined(training), shapes, _MARGIN * tolerance)
            self.shapes, self._pivots, self._components, self._origin, self._matrix = fit
            fresh = box.sample(100 + 2 * len(self.shapes), seed)
            misses = self._errors(_joined(training), fresh).max(axis=1)
            hardest = fresh[np.argsort(-misses, kind="stable")[:_VALIDATION_SHAPES]]
            errors = self._errors(everywhere, hardest).max(axis=0, initial=0)
            self.error = max(comm.allgather(float(errors.max(initial=0))))
            if self.error <= tolerance or seed > _MOST_ROUNDS:
                break
            training.append(worst_points(errors.reshape(cells, points), _ADDED_CELLS))
            shapes = np.vstack([shapes, fresh[misses > _MARGIN * tolerance], hardest])

    def coefficients(self, points: Array) -> Array:
        """1 and then the θ_q, (points, terms)."""
        if not len(self._components):
            return np.ones((len(points), 1))
        values, _ = self._pivots.geometric_factors(self._deformation.factors(points))
        changes = values[:, np.arange(len(self._components)), self._components] - self._origin
        thetas = lu_solve(self._matrix, changes.T, check_finite=False).T
        return np.column_stack([np.ones(len(points)), thetas])

    def _fit(self, training: _Points, shapes: Array, tolerance: float) -> tuple:
        """Choose the shapes and the pivots, from the changes of g from the first shape."""
        values, scales = training.geometric_factors(self._deformation.factors(shapes))
        changes = (values - values[0]).reshape(len(shapes), -1)
        misfit = np.ascontiguousarray(changes / (tolerance * scales.min(axis=0).ravel()))
        chosen = list(itertools.islice(eliminate(Serial(), misfit), len(shapes) - 1))
        rows, columns = [each.sample for each in chosen], [each.entry for each in chosen]
        pivots, components = np.divmod(np.array(columns, int), values.shape[2])
        matrix = lu_factor(changes[rows][:, columns].T) if rows else None
        origin = values[0, pivots, components]
        return shapes[[0, *rows]], training.take(pivots), components, origin, matrix

    def _errors(self, points: _Points, shapes: Array) -> Array:
        """The relative error of the interpolated g, (shapes, points)."""
        weights = self.coefficients(shapes)
        weights[:, 0] -= weights[:, 1:].sum(axis=1)
        known, wanted = (self._deformation.factors(each) for each in (self.shapes, shapes))
        errors = np.empty((len(shapes), points.radii.shape[1]))
        for batch in slices(errors.shape[1], _BATCH // (len(known) + len(wanted))):
            some = points.take(batch)
            exact, scales = some.geometric_factors(wanted)
            interpolated = np.tensordot(weights, some.geometric_factors(known)[0], 1)
            errors[:, batch] = (np.abs(interpolated - exact) / scales).max(axis=2)
        return errors


def _joined(parts: list[_Points] | tuple[_Points, ...]) -> _Points:
    jacobians = np.concatenate([each.jacobians for each in parts], axis=1)
    return _Points(jacobians, np.concatenate([each.radii for each in parts], axis=1))
