"""What can be told of the mesh's error on a shape without solving there.

A model's own error would swamp most indicators, but not the jumps u - û, which the modes inherit
from exact solutions whatever their weights.
"""

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_SAMPLED_CELLS = 256


def model_roughness(estimator: Estimator, outcome: Outcome, points: Array) -> tuple[Array, Array]:
    """The model's weighted squared jumps, (points, cells), and roughly its energy. Collective."""
    layout, count, equations = estimator.stokes.layout, len(outcome.modes), estimator.equations
    cell, deformation, residuals = layout.cell, layout.deformation, estimator.residuals
    vertices, viscosity = deformation.nodes[:, layout.order, : cell.facets], equations.viscosity
    roughness, energies = np.empty((len(points), len(layout.order))), np.empty(len(points))
    # Where û is given and not zero, the jump would be the model's own error.
    counts = (~equations.is_fixed | equations.is_at_rest)[..., None]
    rows = zip(points, outcome.coefficients(points), deformation.factors(points), strict=True)
    for row, (point, weights, factors) in enumerate(rows):
        states = weights.reshape(-1 if count else 1, count) @ outcome.modes
        states = cell.by_cell(states).swapaxes(0, 1)
        corners, sigma = np.tensordot(factors, vertices, 1), residuals.resistance(point)
        jumps = np.square(residuals.jumps(states)).sum(axis=(1, 2)) * counts
        weighing = residuals.straight_weights(corners, residuals.layer_resistance(point))
        roughness[row] = (jumps * weighing).sum(axis=(1, 2))
        volumes = np.abs(simplex.straight_determinants(corners))
        if cell.axisymmetric:
            volumes *= np.abs(corners[..., RADIAL].mean(axis=1))
        parts = cell.named(states)
        mixed, velocity = (np.square(parts[n]).sum(axis=(1, 2, 3)) for n in ("mixed", "velocity"))
        energies[row] = volumes @ (mixed / viscosity + sigma * velocity)
    return roughness, total(layout.comm, energies) + TINY


class Stretch:
    """How unlike the cells of two shapes are, from a sample. Construction is collective."""

    def __init__(self, layout: Layout) -> None:
        self._factors, comm = layout.deformation.factors, layout.comm
        is_sampled = layout.cell_ids % (total(comm, len(layout.order)) // _SAMPLED_CELLS + 1) == 0
        vertices = layout.deformation.nodes[:, layout.order[is_sampled], : layout.cell.facets]
        own = layout.cell_ids[is_sampled], (vertices[:, :, 1:] - vertices[:, :, :1]).swapaxes(0, 1)
        ids, edges = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        self._edges = edges[np.argsort(ids)].swapaxes(0, 1)

    def __call__(self, points: Array, start: Array | None = None) -> Array:
        """The aspect ratio that cells gain on the way to each of `points`.

        The way is from the shape `start`, or from the reference. The mean favours the worst cells.
        """
        first = self._edges[0] if start is None else self._at(start[None])
        gradients = simplex.cofactor(first).mT @ self._at(points)
        # κ + 1 / κ, for the ratio κ of the extreme singular values. In 3D it is only near that.
        sums = np.linalg.matrix_norm(gradients) * np.linalg.matrix_norm(simplex.cofactor(gradients))
        sums = sums / np.abs(simplex.determinant(gradients)) - (gradients.shape[-1] - 2)
        logarithms = np.arccosh(np.maximum(sums / 2, 1))
        return np.exp(np.mean(logarithms**4, axis=1) ** (1 / 4))

    def _at(self, points: Array) -> Array:
        return np.tensordot(self._factors(points), self._edges, 1)
