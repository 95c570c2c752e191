"""The iterative solver's coarse level: a Stokes problem of the lowest order.

Its velocities are continuous and piecewise linear, with one more function for the flux through
each facet, and its pressures are all of ρ. That is the stable pair of Bernardi and Raugel (1985),
so a coarse solve conserves mass in every cell, however long the domain.
"""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.cells.simplex import barycentric
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.linear_solver.unknowns import Unknowns, selected
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator

_AT_VERTEX = 1 - 1e-9


class CoarseSpace:
    """The coarse functions, each of unit norm in the scaled (û, ρ). Construction is collective.

    Vectors are arrays (cells, vectors, slots), on either level.

    Attributes:
        unknowns: In each cell, the velocity at each vertex, the flux through each facet, and ρ.
    """

    def __init__(self, operator: StokesOperator) -> None:
        cell, fine, scaling = operator.cell, operator.numbering, operator.condensed_scaling
        dim, cells, linear = cell.dim, len(scaling), cell.facets * cell.dim
        self._mirror = operator.constraints.mirror
        self._units = np.divide(1, scaling, np.zeros_like(scaling), where=scaling > 0)[:, None]
        hats = barycentric(cell.on_facets(cell.trace_element.basix_element.points))
        hats = np.where(hats > 1 - _AT_VERTEX, hats, 0.0).reshape(cell.trace, cell.facets)
        self._hats = np.zeros((linear, scaling.shape[1]))
        self._hats[:, :-1] = np.einsum("av,ij->vija", hats, np.eye(dim)).reshape(linear, -1)
        # Each fine slot also lies in one local function: that of its facet's flux, or ρ itself.
        homes = np.append(np.tile(np.arange(cell.trace) // cell.facet_basis, dim), cell.facets)
        self._homes = np.eye(cell.facets + 1)[homes]
        self._local = np.ones_like(self._units)

        numbers, owned = _vertex_numbers(operator, hats)
        dofs = (dim * numbers[..., None] + np.arange(dim)).reshape(cells, linear)
        vertices = Unknowns(fine.comm, dofs, dim * owned)
        squares = np.empty((cells, linear))
        for number, hat in enumerate(self._hats):
            values = np.tile(hat, (cells, 1, 1))
            self._mirror(values)
            squares[:, number] = ((self._units * values) ** 2).sum(axis=(1, 2))
        squares = vertices.summed(squares)
        self._norms = np.sqrt(np.where(squares > 0, squares, 1))[:, None]

        # A facet's lowest number stands for its flux.
        by_facet = fine.dofs[:, :-1].reshape(cells, dim, cell.facets, cell.facet_basis)
        lowest = np.column_stack([by_facet.min(axis=(1, 3)), fine.dofs[:, -1]])
        others = Unknowns(fine.comm, lowest, fine.owned)
        self.unknowns = selected([(vertices, squares > 0), (others, lowest >= 0)])

    def set_fluxes(self, cells: slice, slots: Array, values: Array) -> None:
        """Give the function of each facet its `values`, which lie at `slots`, (facets, size)."""
        self._local[cells, 0, slots] = values

    def prolong(self, coarse: Array, cells: slice) -> Array:
        """The fine values of `coarse` vectors on some `cells`."""
        linear = len(self._hats)
        fine = np.tensordot(coarse[..., :linear] / self._norms[cells], self._hats, 1)
        self._mirror(fine, cells.start)
        fine *= self._units[cells]
        fine += self._local[cells] * np.tensordot(coarse[..., linear:], self._homes.T, 1)
        return fine

    def restrict(self, fine: Array, cells: slice) -> Array:
        """The transpose of `prolong`."""
        unscaled = self._units[cells] * fine
        self._mirror(unscaled, cells.start)
        at_vertices = np.tensordot(unscaled, self._hats.T, 1) / self._norms[cells]
        local = np.tensordot(self._local[cells] * fine, self._homes, 1)
        return np.concatenate([at_vertices, local], axis=2)


def _vertex_numbers(operator: StokesOperator, hats: Array) -> tuple[Array, int]:
    """The global number of each cell's vertices, and how many this rank owns.

    The copies of a vertex on periodic sides, which meet in a node of û, get one number.
    """
    layout, fine = operator.layout, operator.numbering
    numbers = layout.cell_vertices.copy()

    nodes, vertices = np.nonzero(hats > _AT_VERTEX)
    own, at_nodes = numbers[:, vertices], np.zeros(fine.dofs.shape)
    at_nodes[:, nodes] = own + 1
    opposite = fine.summed(at_nodes)[:, nodes].astype(np.int64) - own - 2
    is_copy = (opposite >= 0) & (opposite != own)
    pairs = np.hstack(fine.comm.allgather(np.stack([own[is_copy], opposite[is_copy]])))
    if pairs.size:
        paired, links = np.unique(pairs, return_inverse=True)
        groups = components(len(paired), *links)
        firsts = paired[np.unique(groups, return_index=True)[1]]
        is_paired = np.isin(numbers, paired)
        numbers[is_paired] = firsts[groups[np.searchsorted(paired, numbers[is_paired])]]
    return numbers, layout.domain.mesh.topology.index_map(0).size_local
