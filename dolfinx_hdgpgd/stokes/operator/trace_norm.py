"""The L² norm of û, in which Algorithm 1 measures the amplitude of a mode."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import facet_rule


class TraceNorm:
    """(Σ_facets ∫ |û|²)^½ on the reference mesh, whose facets are taken to be straight.

    An axisymmetric mesh counts as plane: weighting by the radius would hide the bodies on the axis.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, cell = layout, layout.cell
        rule = facet_rule(cell, 2 * cell.degree)
        self._table = cell.trace_values(rule.on_facet[0]).T
        corners = layout.vertices[:, cell.facet_vertices]
        areas = np.linalg.norm(perpendicular(corners[:, :, 1:] - corners[:, :, :1]), axis=-1)
        shares = np.where(layout.is_exterior, 1.0, 0.5)  # both cells of a facet hold its û
        self._weights = (shares * areas)[..., None] * rule.weights

    def __call__(self, vector: Array) -> float:
        """The norm of a state vector's û. Collective."""
        cell = self._layout.cell
        values = cell.by_facet(cell.by_cell(vector)) @ self._table
        square = np.einsum("cfiq,cfiq,cfq->", values, values, self._weights)
        return float(np.sqrt(total(self._layout.comm, square)))
