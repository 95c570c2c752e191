"""The post-processed velocity u*, of degree k + 1, on the cells of one shape.

In each cell, u* minimises ‖L + ν ∇u*‖ and has the mean of u. Since L and that mean converge faster
than ∇u and u do, u* converges at the rate k + 2. See Sevilla and Huerta, "HDG-NEFEM with degree
adaptivity for Stokes flows", 2018.
"""

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import cell_rule
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_BATCH_NUMBERS = 300_000  # in a batch's table of gradients, which then stays in cache


class PostProcessing:
    """The tables of the reference cell.

    Attributes:
        basis: The orthonormal basis of degree k + 1 at the quadrature points, (points, basis). It
            begins with that of degree k.
    """

    def __init__(self, layout: Layout, viscosity: float) -> None:
        self._cell, self._order, self._viscosity = layout.cell, layout.deformation.order, viscosity
        self._rule = cell_rule(layout.cell, 2 * layout.cell.degree + 2)
        table = simplex.legendre(layout.cell.degree + 1, self._rule.points[0], 1)
        self.basis, self._slopes = table[0], table[1:, :, 1:].swapaxes(0, 1)

    def batches(self, cells: int) -> list[slice]:
        """Slices of this many `cells`, a few at a time."""
        return slices(cells, _BATCH_NUMBERS // self._slopes.size)

    def __call__(self, nodes: Array, states: Array) -> tuple[Array, Array, Array]:
        """Post-process `states`, (cells, states, slots), on the cells with these `nodes`.

        Returns:
            The coefficients of u*, (cells, states, dim, basis). Then ∇u* + L / ν at the quadrature
            points, times the root of their weights, (cells, states, numbers). Then those weights,
            (cells, points), which include the radius if the flow is axisymmetric.
        """
        cell, points = self._cell, self._rule.points[0]
        (cells, count), dim, n = states.shape[:2], cell.dim, cell.basis
        jacobians = simplex.gradients_at(nodes, self._order, points)
        determinants = simplex.determinant(jacobians)
        weights = np.abs(determinants) * self._rule.weights
        if cell.axisymmetric:
            weights *= np.abs(simplex.values_at(nodes, self._order, points)[..., RADIAL])
        roots = np.sqrt(weights)
        inverses = simplex.cofactor(jacobians) * (roots / determinants)[..., None, None]
        gradients = (inverses @ self._slopes).reshape(cells, len(points) * dim, -1)

        variables = cell.named(states)
        mixed = variables["mixed"][:, :, : dim * dim] @ self.basis[:, :n].T
        mixed = (mixed * roots[:, None, None]).reshape(cells, count * dim, dim, -1)
        wanted = mixed.mT.reshape(cells, count * dim, -1) / -self._viscosity
        varying = np.linalg.solve(gradients.mT @ gradients, (wanted @ gradients).mT).mT
        misfits = varying @ gradients.mT - wanted

        moments = (weights @ self.basis)[:, :, None]
        velocity = variables["velocity"].reshape(cells, count * dim, n)
        constant = (velocity @ moments[:, :n] - varying @ moments[:, 1:]) / moments[:, :1]
        enriched = np.concatenate([constant, varying], axis=2).reshape(cells, count, dim, -1)
        return enriched, misfits.reshape(cells, count, -1), weights


def postprocessed_velocity(layout: Layout, viscosity: float, point: Array, state: Array) -> Array:
    """The coefficients of u* in this rank's cells, (cells, dim, basis)."""
    process, nodes = PostProcessing(layout, viscosity), layout.nodes_at(point)
    states = layout.cell.by_cell(state)[:, None]
    enriched = np.empty((len(nodes), layout.cell.dim, process.basis.shape[1]))
    for cells in process.batches(len(nodes)):
        enriched[cells] = process(nodes[cells], states[cells])[0][:, 0]
    return enriched
