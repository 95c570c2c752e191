"""The nodes of a continuous Lagrange space on a mesh, shared among the ranks."""

import basix
import basix.ufl
import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.tags.tagging import shared_sums


class Nodes:
    """The equispaced nodes of one order. Nodal arrays have a row for each, ghosts last.

    Attributes:
        domain: The mesh.
        order: The polynomial degree.
        points: The nodes of the reference cell; shape (nodes, dim).
        space: The DOLFINx space of vector fields on these nodes.
        of_cells: The nodes of each owned cell; shape (cells, nodes).
        positions: Their coordinates; shape (cells, nodes, dim).
        owned: The number of nodes that this rank owns.
        ids: The global number of each node of this rank.
    """

    def __init__(self, domain: Domain, order: int) -> None:
        self.domain, self.order = domain, order
        self.points = lagrange(domain.dim, order).points
        variant, cell = basix.LagrangeVariant.equispaced, domain.mesh.basix_cell()
        element = basix.ufl.element("Lagrange", cell, order, variant, shape=(domain.dim,))
        self.space = dolfinx.fem.functionspace(domain.mesh, element)
        self.of_cells: Array = self.space.dofmap.list[: domain.num_cells]
        self.positions = values_at(domain.cell_nodes, domain.order, self.points)
        self._map = self.space.dofmap.index_map
        self.owned: int = self._map.size_local
        local = np.arange(self.owned + self._map.num_ghosts, dtype=np.int32)
        self.ids: Array = self._map.local_to_global(local)

    def on_facets(self, chosen: Array) -> tuple[Array, Array]:
        """The index of the nodes of the `chosen` facets, (cells, dim + 1), in (cells, nodes)."""
        cells, sides = np.nonzero(chosen)
        return cells[:, None], facet_nodes(self.domain.dim, self.order)[sides]

    def sum(self, nodes: Array, values: Array) -> Array:
        """Add up `values`, (*nodes.shape, ...), at their `nodes`, over all ranks. Collective."""
        return shared_sums(self._map, nodes, values)

    def mean(self, nodes: Array, values: Array) -> Array:
        """The mean of `values` at their `nodes`, and zero at other nodes. Collective."""
        counts = np.maximum(self.sum(nodes, np.ones(nodes.shape)), 1)
        return (self.sum(nodes, values).T / counts).T

    def pairs[T](self, modes: Array, factors: list[T]) -> list[tuple[dolfinx.fem.Function, T]]:
        """The `(field, factor)` pairs of `modes`, (nodes, modes, dim)."""
        fields = [dolfinx.fem.Function(self.space) for _ in factors]
        for field, values in zip(fields, modes.swapaxes(0, 1), strict=True):
            field.x.array[:] = values.ravel()
        return list(zip(fields, factors, strict=True))
