"""The mesh as an elastic body, with a stiffness for each cell, pushed by its boundaries.

The cell matrices are formed in NumPy: they are needed many times over with other stiffnesses, and
so they cost no compilation.
"""

import numpy as np

from dolfinx_hdgpgd.cells.stiffening import energy_products
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion

_BATCH = 256  # cells


class ElasticMesh:
    """The energy Σ_cells stiffness ∫ |ε|², with a cost for bending a cell.

    `system` is the `elastic_system` of the motion's nodes. All calls are collective.
    """

    def __init__(self, motion: BoundaryMotion, system: GlobalSystem) -> None:
        self._motion, self._system, nodes = motion, system, motion.nodes
        cells, dim = nodes.domain.num_cells, nodes.domain.dim
        size = dim * len(nodes.points)
        self._matrices = np.empty((cells, size, size))
        self._loads = np.empty((*nodes.of_cells.shape, *motion.prescribed.mT.shape[1:]))
        self._batches = slices(cells, _BATCH)
        for batch in self._batches:
            self._matrices[batch], self._loads[batch] = _constrained_system(motion, batch)
        self._solutions = np.zeros((nodes.owned, dim, len(motion.factors)))

    def displacements(self, stiffness: Array) -> Array:
        """The modes of least energy that meet the boundaries; shape (nodes, modes, dim)."""
        motion, nodes = self._motion, self._motion.nodes
        self._system.assemble(
            (batch, stiffness[batch, None, None] * self._matrices[batch]) for batch in self._batches
        )
        loads = nodes.sum(nodes.of_cells, stiffness[:, None, None, None] * self._loads)
        try:
            self._system.factorise()
            for mode in range(len(motion.factors)):
                load = loads[: nodes.owned, :, mode].flatten()[None]
                solution = self._solutions[..., mode]  # that of the last stiffness is a good guess
                solution.flat = self._system.solve(load, rough=True, guess=solution.ravel())
        except HDGPGDError as error:
            raise HDGPGDError(
                "The motion cannot be extended into the mesh, because its factorisation fails. "
                "Either memory is short, or a separate part of the mesh only slides."
            ) from error
        with_ghosts = nodes.sum(np.arange(nodes.owned), self._solutions)
        return motion.prescribed + (motion.freedom @ with_ghosts).mT


def _constrained_system(motion: BoundaryMotion, cells: slice) -> tuple[Array, Array]:
    """Cell matrices for the free part of the modes, and loads (cells, nodes, dim, modes)."""
    nodes, domain = motion.nodes, motion.nodes.domain
    matrices = _cell_matrices(domain.cell_nodes[cells], domain.order, nodes.order)
    count, size, _ = matrices.shape
    freedom = motion.freedom[nodes.of_cells[cells]]
    free = np.einsum("ab,caij->caibj", np.eye(len(nodes.points)), freedom).reshape(matrices.shape)
    prescribed = motion.prescribed[nodes.of_cells[cells]].mT
    loads = -free @ (matrices @ prescribed.reshape(count, size, -1))
    # The directions that are not free keep their rows, as multiples of the identity.
    scale = np.trace(matrices, axis1=1, axis2=2)[:, None, None] / size
    return free @ matrices @ free + scale * (np.eye(size) - free), loads.reshape(prescribed.shape)


def _cell_matrices(geometry: Array, geometry_order: int, order: int) -> Array:
    """The energy of unit stiffness; shape (cells, nodes × dim, nodes × dim)."""
    cells, _, dim = geometry.shape
    products = energy_products(dim, geometry, geometry_order, order)[1]
    laplacian = np.einsum("ciaib->cab", products)[:, :, None, :, None] * np.eye(dim)[:, None]
    matrices = laplacian + products.transpose(0, 2, 3, 4, 1)
    return matrices.reshape(cells, dim * products.shape[2], -1)
