"""Solves with the matrix of the elastic mesh: directly, or if it is large on two levels.

The second way is conjugate gradients, with the piecewise linear displacements as the coarse level.
They bend no cell, so they hold all that is soft.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_hdgpgd.cells.simplex import barycentric
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.linear_solver.options import positive_definite_options
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.linear_solver.unknowns import Unknowns
from dolfinx_hdgpgd.mapping.nodes import Nodes

_LARGE = 60_000  # unknowns in 3D, from which the factors grow too quickly
_RESIDUAL = 1e-13  # so small that the mapping is the direct solver's, whatever the ranks
_MOST_ITERATIONS = 500


@contextmanager
def elastic_system(nodes: Nodes) -> Iterator[GlobalSystem]:
    """The system for the displacements of `nodes`, whose PETSc objects are then freed."""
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
    """How many nodes share a cell with each owned one. Many share more than one."""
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
