"""The norms in which tolerances are meant, and in which Algorithm 1 measures its modes."""

import itertools
from collections.abc import Sequence

import numpy as np

from dolfinx_hdgpgd.cells.grading import cellwise_weights
from dolfinx_hdgpgd.cells.simplex import perpendicular
from dolfinx_hdgpgd.core.parallel import Array, group_size, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import facet_rule
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator

# A fluid at rest has only pressure, and a uniform flow no stress. Each lends the other this much.
_FLOOR = 1e-6
_FEW_ROWS = 100  # terms times new vectors. For more, it pays to pack the old vectors


class FieldNorms:
    """L² over the deformed domain and, on a graded mesh, L² with every cell counting alike.

    The second is needed because a large box would otherwise hide any error beside a body. Both are
    separated like the operator.

    Attributes:
        fields: "velocity" and "pressure", once for each kind of norm.
        energy: The multiples of the fields' squared sizes whose sum is the energy of the stress.
    """

    def __init__(self, operator: StokesOperator) -> None:
        self._operator, layout = operator, operator.layout
        self._weights = [np.ones((2, len(layout.order)))]
        self._ratios = [(operator.viscosity / operator.length) ** 2]
        cellwise = cellwise_weights(layout.comm, layout.vertices, layout.cell.axisymmetric)
        if cellwise is not None:
            self._weights.append(cellwise)
            self._ratios.append(operator.viscosity**2)
        self._floors = _FLOOR**2 / _most_drag(operator), _FLOOR**2
        self.fields = ("velocity", "pressure") * len(self._weights)
        self.energy = (np.arange(len(self.fields)) == 1) / operator.viscosity

    def products(self, terms: SeparatedOperator, left: Array, right: Array) -> Array:
        """The inner products of a few state vectors with many. Collective.

        Returns:
            (2, fields, terms, left, right). The first half measures an error of the velocity and
            of the pressure, and the second what it is relative to: the velocity and the stress.
        """
        cell, names = self._operator.cell, ("velocity", "pressure", "mixed")
        products = np.zeros((len(names), len(self._weights), terms.terms, len(left), len(right)))
        weights = np.array(self._weights)[:, [0, 1, 1]]
        for batch in terms.batches if len(left) else ():
            masses = {q: each.mass for q, each in batch.blocks.items() if each.mass is not None}
            lefts = cell.named(cell.by_cell(left[:, batch.rows]).swapaxes(0, 1))
            rights = cell.named(cell.by_cell(right[:, batch.rows]).swapaxes(0, 1))
            for number, name in enumerate(names):
                cell_weights = weights[:, number, batch.cells].T
                products[number][:, list(masses)] += _weighted_products(
                    lefts[name], list(masses.values()), rights[name], cell_weights
                )
        velocity, pressure, mixed = total(self._operator.comm, products)
        stress, ratios = pressure + mixed, np.reshape(self._ratios, (-1, 1, 1, 1))
        sizes = (
            velocity + self._floors[0] / ratios * stress,
            stress + self._floors[1] * ratios * velocity,
        )
        halves = np.array([(velocity, pressure), sizes]).swapaxes(1, 2)
        return self._operator.viscosity * halves.reshape(2, len(self.fields), *halves.shape[3:])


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


def _most_drag(operator: StokesOperator) -> float:
    """How many times slower a resistance makes the flow. Its velocity is then small, not absent."""
    points = operator.layout.box.sample(16)
    sigma = max((each(points).max() for _, each in operator.resistances), default=0.0)
    return 1 + sigma * operator.length**2 / operator.viscosity


def _weighted_products(left: Array, masses: list[Array], right: Array, weights: Array) -> Array:
    """Σ_cells weight · leftᵀ mass right, as (weights, masses, left, right).

    Both sides are (cells, vectors, components, basis), and the weights are (cells, kinds).
    """
    (cells, count), kinds = left.shape[:2], weights.shape[1]
    columns = right.reshape(*right.shape[:2], -1).mT
    if len(masses) * count <= _FEW_ROWS:  # cell by cell, BLAS reads the vectors where they lie
        products = weights.T @ (_images(left, masses) @ columns).reshape(cells, -1)
        return products.reshape(kinds, len(masses), count, -1)
    packed = (columns[:, :, None] * weights[:, None, :, None]).reshape(-1, kinds * right.shape[1])
    parts = [
        _images(left, some).swapaxes(0, 1).reshape(len(some) * count, -1) @ packed
        for some in itertools.batched(masses, group_size(left.size))
    ]
    return np.vstack(parts).reshape(len(masses), count, kinds, -1).transpose(2, 0, 1, 3)


def _images(vectors: Array, masses: Sequence[Array]) -> Array:
    """Each mass times each of `vectors`, (cells, masses * vectors, components * basis)."""
    cells, count, _, basis = vectors.shape
    rows = vectors.reshape(cells, -1, basis)
    images = np.empty((cells, len(masses), *rows.shape[1:]))
    for number, mass in enumerate(masses):
        np.matmul(rows, mass, out=images[:, number])
    return images.reshape(cells, len(masses) * count, -1)
