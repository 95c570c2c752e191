"""The iterative solver's coarse level: a Stokes problem of the lowest order.

Its velocities are continuous and piecewise linear, with one more function for the flux through
each facet, and its pressures are all of ρ. That is the stable pair of Bernardi and Raugel (1985),
so a coarse solve conserves mass in every cell, however long the domain.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_hdgpgd.hdg.operator import StokesOperator
from dolfinx_hdgpgd.hdg.unknowns import Unknowns, selected
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.simplex import barycentric

_AT_VERTEX = 1 - 1e-9


class CoarseSpace:
    """The coarse functions, as values of the scaled (û, ρ). Construction is collective.

    Attributes:
        unknowns: In each cell, the velocity at each vertex, the flux through each facet, and ρ.
        functions: (cells, coarse slots, fine slots), each of unit norm over the mesh. Those of the
            fluxes depend on the shape, and are left to `set_fluxes`.
    """

    def __init__(self, operator: StokesOperator) -> None:
        cell, fine, scaling = operator.cell, operator.numbering, operator.condensed_scaling
        dim, cells, linear = cell.dim, len(scaling), cell.facets * cell.dim
        self._fluxes = linear + np.arange(cell.facets)
        self.functions = np.zeros((cells, linear + cell.facets + 1, scaling.shape[1]))
        hats = barycentric(cell.on_facets(cell.trace_element.basix_element.points))
        hats = np.where(hats > 1 - _AT_VERTEX, hats, 0.0).reshape(cell.trace, cell.facets)
        velocities = self.functions[:, :linear]
        velocities[..., :-1] = np.einsum("av,ij->vija", hats, np.eye(dim)).reshape(linear, -1)
        operator.constraints.mirror(self.functions)
        velocities *= np.divide(1, scaling, np.zeros_like(scaling), where=scaling > 0)[:, None]
        self.functions[:, -1, -1] = 1.0

        numbers, owned = _vertex_numbers(operator, hats)
        dofs = (dim * numbers[..., None] + np.arange(dim)).reshape(cells, linear)
        vertices = Unknowns(fine.comm, dofs, dim * owned)
        squares = vertices.summed(np.einsum("cvi,cvi->cv", velocities, velocities))
        velocities /= np.sqrt(np.where(squares > 0, squares, 1))[..., None]

        # A facet's lowest number stands for its flux.
        by_facet = fine.dofs[:, :-1].reshape(cells, dim, cell.facets, cell.facet_basis)
        lowest = np.column_stack([by_facet.min(axis=(1, 3)), fine.dofs[:, -1]])
        others = Unknowns(fine.comm, lowest, fine.owned)
        self.unknowns = selected([(vertices, squares > 0), (others, lowest >= 0)])

    def set_fluxes(self, cells: slice, slots: Array, values: Array) -> None:
        """Give the function of each facet its `values`, which lie at `slots`, (facets, size)."""
        self.functions[cells, self._fluxes[:, None], slots] = values


def _vertex_numbers(operator: StokesOperator, hats: Array) -> tuple[Array, int]:
    """The global number of each cell's vertices, and how many this rank owns.

    The copies of a vertex on periodic sides, which meet in a node of û, get one number.
    """
    layout, fine = operator.layout, operator.numbering
    dim, topology = layout.cell.dim, layout.domain.mesh.topology
    local = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[layout.order]
    numbers = topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)

    nodes, vertices = np.nonzero(hats > _AT_VERTEX)
    own, at_nodes = numbers[:, vertices], np.zeros(fine.dofs.shape)
    at_nodes[:, nodes] = own + 1
    opposite = fine.summed(at_nodes)[:, nodes].astype(np.int64) - own - 2
    is_copy = (opposite >= 0) & (opposite != own)
    pairs = np.hstack(fine.comm.allgather(np.stack([own[is_copy], opposite[is_copy]])))
    if pairs.size:
        paired, links = np.unique(pairs, return_inverse=True)
        graph = coo_array((np.ones(pairs.shape[1]), tuple(links)), shape=(len(paired),) * 2)
        groups = connected_components(graph, directed=False)[1]
        firsts = paired[np.unique(groups, return_index=True)[1]]
        is_paired = np.isin(numbers, paired)
        numbers[is_paired] = firsts[groups[np.searchsorted(paired, numbers[is_paired])]]
    return numbers, topology.index_map(0).size_local
