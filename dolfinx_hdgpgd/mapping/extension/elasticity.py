"""The elastic extension: from the motion of the boundaries to that of the whole mesh.

Each cell is stiffened by its worst strain over the parameter box, as `cells.stiffening` describes.
All modes share one stiffness, and so one matrix. The cell matrices are formed in NumPy: they are
needed many times over with other stiffnesses, and so they cost no compilation.
"""

import itertools
import math

import numpy as np

from dolfinx_hdgpgd.cells.simplex import determinant, gradients_at, inverse
from dolfinx_hdgpgd.cells.stiffening import energy_products, stiffened
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, one_blas_thread, slices
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.distortion import cell_ranges, extreme_shapes
from dolfinx_hdgpgd.mapping.extension.elastic_solver import elastic_system
from dolfinx_hdgpgd.parametric.parameters import Box

_HARMLESS = 0.3  # a strain that needs no stiffening
_WORTHWHILE = 0.02  # a gain, as a fraction of the margin that is left before a fold
_TINY = 1e-30
_BATCH = 256  # cells


@one_blas_thread()
def extended_modes(motion: BoundaryMotion, box: Box) -> Array:
    """The modes of `motion` at all its nodes; shape (nodes, modes, dim). Collective."""

    def factors(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), *(each(points) for each in motion.factors)])

    shapes = factors(extreme_shapes(box, factors))
    nodes, least = motion.nodes, math.inf

    def solve(stiffness: Array) -> tuple[Array, Array]:
        modes = mesh.displacements(stiffness)
        in_cells = np.concatenate([nodes.positions[None], np.moveaxis(modes[nodes.of_cells], 2, 0)])
        return modes, cell_ranges(in_cells, nodes.order, shapes, _jacobians, _strain)[1].max(axis=1)

    with elastic_system(nodes) as system:
        mesh = _ElasticMesh(motion, system)
        for modes, worst in stiffened(nodes.domain.comm, len(nodes.of_cells), solve):
            has_converged = least < 1 and least - worst < _WORTHWHILE * (1 - least)
            if worst < least:
                best, least = modes, worst
            if has_converged or worst < _HARMLESS:
                break
    return best


def _jacobians(nodes: Array, order: int, points: Array) -> Array:
    """Each mode's Jacobian with respect to the reference position, which is mode 0."""
    tangents = gradients_at(nodes, order, points)
    return tangents @ inverse(tangents[0])


def _strain(jacobian: Array) -> Array:
    """About 1 - min(σ_min, 1 / σ_max): 0 for a rigid motion, and 1 where the mesh folds."""
    dim = jacobian.shape[-1]
    squares = np.einsum("...ij,...ij->...", jacobian, jacobian) / dim + _TINY
    minors = squares
    if dim == 3:
        pairs = itertools.product((slice(0, 2), slice(0, 3, 2), slice(1, 3)), repeat=2)
        minors = sum(determinant(jacobian[..., i, j]) ** 2 for i, j in pairs) / dim + _TINY
    return 1 - np.minimum(determinant(jacobian) / np.sqrt(minors), 1 / np.sqrt(squares))


class _ElasticMesh:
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
