"""The elastic extension: from the motion of the boundaries to that of the whole mesh.

Each cell is stiffened by its worst strain over the parameter box, as `cells.stiffening` describes.
All modes share one stiffness, and so one matrix. The cell matrices are formed in NumPy: they are
needed many times over with other stiffnesses, and so they cost no compilation.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_hdgpgd.cells.simplex import barycentric, determinant, gradients_at, inverse
from dolfinx_hdgpgd.cells.stiffening import energy_products, stiffened
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, group_size, one_blas_thread, slices
from dolfinx_hdgpgd.linear_solver.options import positive_definite_options
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.linear_solver.unknowns import Unknowns
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.distortion import cell_ranges, extreme_shapes
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.parametric.parameters import Box

_HARMLESS = 0.3  # a strain that needs no stiffening
_WORTHWHILE = 0.02  # a gain, as a fraction of the margin that is left before a fold
_TINY = 1e-30
_LARGE = 60_000  # unknowns in 3D, from which the factors grow too quickly
_RESIDUAL = 1e-13  # so small that the mapping is the direct solver's, whatever the ranks
_MOST_ITERATIONS = 500


@one_blas_thread()
def extended_modes(motion: BoundaryMotion, box: Box) -> Array:
    """The modes of `motion` at all its nodes; shape (nodes, modes, dim). Collective."""

    def factors(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), *(each(points) for each in motion.factors)])

    shapes = factors(extreme_shapes(box, factors))
    nodes, least = motion.nodes, math.inf

    def solve(stiffness: Array) -> tuple[Array, Array]:
        modes = displacements(stiffness)
        in_cells = np.concatenate([nodes.positions[None], np.moveaxis(modes[nodes.of_cells], 2, 0)])
        return modes, cell_ranges(in_cells, nodes.order, shapes, _jacobians, _strain)[1].max(axis=1)

    with _elastic_system(nodes) as system:
        displacements = _elastic_mesh(motion, system)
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


def _elastic_mesh(motion: BoundaryMotion, system: GlobalSystem) -> Callable[[Array], Array]:
    """The function from the cells' stiffnesses to the modes that meet the boundaries. Collective.

    They minimise the energy Σ_cells stiffness ∫ |ε|², with a cost for bending a cell.
    """
    nodes, dim = motion.nodes, motion.nodes.domain.dim
    cells, size = nodes.domain.num_cells, dim * len(nodes.points)
    matrices, batches = np.empty((cells, size, size)), slices(cells, group_size(2 * size**2))
    unit_loads = np.empty((*nodes.of_cells.shape, *motion.prescribed.mT.shape[1:]))
    for batch in batches:
        matrices[batch], unit_loads[batch] = _constrained_system(motion, batch)
    solutions = np.zeros((nodes.owned, dim, len(motion.factors)))

    def displacements(stiffness: Array) -> Array:
        system.assemble((each, stiffness[each, None, None] * matrices[each]) for each in batches)
        loads = nodes.sum(nodes.of_cells, stiffness[:, None, None, None] * unit_loads)
        try:
            system.factorise()
            for mode in range(len(motion.factors)):
                load = loads[: nodes.owned, :, mode].flatten()[None]
                solution = solutions[..., mode]  # that of the last stiffness is a good guess
                solution.flat = system.solve(load, rough=True, guess=solution.ravel())
        except HDGPGDError as error:
            raise HDGPGDError(
                "The motion cannot be extended into the mesh, because its factorisation fails. "
                "Either memory is short, or a separate part of the mesh only slides."
            ) from error
        with_ghosts = nodes.sum(np.arange(nodes.owned), solutions)
        return motion.prescribed + (motion.freedom @ with_ghosts).mT

    return displacements


def _constrained_system(motion: BoundaryMotion, cells: slice) -> tuple[Array, Array]:
    """Matrices of unit stiffness for the modes' free part, and loads (cells, nodes, dim, modes)."""
    nodes, domain, dim = motion.nodes, motion.nodes.domain, motion.nodes.domain.dim
    products = energy_products(dim, domain.cell_nodes[cells], domain.order, nodes.order)[1]
    count, size = len(products), dim * len(nodes.points)
    laplacian = np.einsum("ciaib->cab", products)[:, :, None, :, None] * np.eye(dim)[:, None]
    matrices = (laplacian + products.transpose(0, 2, 3, 4, 1)).reshape(count, size, size)
    freedom = motion.freedom[nodes.of_cells[cells]]
    free = np.einsum("ab,caij->caibj", np.eye(len(nodes.points)), freedom).reshape(matrices.shape)
    prescribed = motion.prescribed[nodes.of_cells[cells]].mT
    loads = -free @ (matrices @ prescribed.reshape(count, size, -1))
    # The directions that are not free keep their rows, as multiples of the identity.
    scale = np.trace(matrices, axis1=1, axis2=2)[:, None, None] / size
    return free @ matrices @ free + scale * (np.eye(size) - free), loads.reshape(prescribed.shape)


@contextmanager
def _elastic_system(nodes: Nodes) -> Iterator[GlobalSystem]:
    """The system for the displacements of `nodes`, whose PETSc objects are then freed.

    A large one is solved by conjugate gradients, with the piecewise linear displacements as the
    coarse level. They bend no cell, so they hold all that is soft.
    """
    dim, options, prolongation = nodes.domain.dim, positive_definite_options(), None
    dofs = dim * nodes.ids[nodes.of_cells, None] + np.arange(dim)
    dofs = dofs.reshape(len(dofs), dim * len(nodes.points))
    unknowns = Unknowns(nodes.domain.comm, dofs, dim * nodes.owned)
    unknowns.longest_rows = np.repeat(dim * _neighbour_counts(nodes), dim)
    with ExitStack() as resources:
        if dim == 3 and nodes.order > 1 and unknowns.starts[-1] > _LARGE:
            resources.callback((prolongation := _from_vertices(nodes)).destroy)
            coarse = {f"mg_coarse_{name}": x for name, x in options.attempts[0].items()}
            iteration = {"ksp_type": "cg", "ksp_rtol": _RESIDUAL, "ksp_max_it": _MOST_ITERATIONS}
            iteration["ksp_initial_guess_nonzero"] = True
            levels = {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
            options.attempts.insert(0, iteration | levels | coarse)
        system = GlobalSystem(unknowns, options, prolongation)
        resources.callback(system.destroy)
        yield system


def _neighbour_counts(nodes: Nodes) -> Array:
    """How many nodes share a cell with each owned one, which bounds the length of its rows."""
    (cells, count), everyone = nodes.of_cells.shape, np.arange(len(nodes.ids))
    entries = np.ones(cells * count), nodes.of_cells.ravel(), count * np.arange(cells + 1)
    incidence = csr_array(entries, shape=(cells, len(everyone)))
    return nodes.sum(everyone, np.diff((incidence.T @ incidence).indptr))[: nodes.owned]


def _from_vertices(nodes: Nodes) -> PETSc.Mat:
    """The interpolation of a piecewise linear displacement at the nodes."""
    domain, vertices = nodes.domain, Nodes(nodes.domain, 1)
    dim, weights = domain.dim, barycentric(nodes.points)
    # Each node takes its row from one of its cells. A node's owner need not own any of those.
    rows, places = np.unique(nodes.of_cells, return_index=True)
    cells, local = np.divmod(places, len(weights))
    entries, columns = weights[local], vertices.ids[vertices.of_cells[cells]]
    kept = entries > 1e-12
    count = domain.comm.allreduce(vertices.owned)
    scalar = csr_array((entries[kept], (kept.nonzero()[0], columns[kept])), (len(rows), count))
    blocked = kron(scalar, eye_array(dim), format="csr")
    numbers = (dim * nodes.ids[rows, None] + np.arange(dim)).ravel()

    matrix = PETSc.Mat().create(domain.comm)
    matrix.setSizes([(dim * nodes.owned, None), (dim * vertices.owned, None)])
    matrix.setType("aij")
    matrix.setPreallocationNNZ((dim + 1, dim + 1))
    starts, indices, numbers = (
        each.astype(PETSc.IntType) for each in (blocked.indptr, blocked.indices, numbers)
    )
    matrix.setValuesIJV(starts, indices, blocked.data, rowmap=numbers)
    matrix.assemble()
    return matrix
