"""Solves with the matrix of the elastic mesh: directly, or if it is large on two levels.

The second way is conjugate gradients, with the piecewise linear displacements as the coarse level.
They bend no cell, so they hold all that is soft.
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_hdgpgd.cells.simplex import barycentric
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.nodes import Nodes

PREFIX = "hdgpgd_extension_"  # keeps the global PETSc options of a user away
_LARGE = 60_000  # unknowns in 3D, from which the factors grow too quickly
_RESIDUAL = 1e-13  # so small that the mapping is the direct solver's, whatever the ranks
_MOST_ITERATIONS = 500
_WORKSPACE = 100  # percent beyond MUMPS's estimate, which on several ranks can be far too low


class ElasticSolver:
    """Follows `matrix` as its values change. Everything is collective."""

    def __init__(self, matrix: PETSc.Mat, nodes: Nodes) -> None:
        self._matrix, self._comm = matrix, nodes.domain.comm
        self._unknown, self._load = matrix.createVecs()
        self._solver = self._new_solver()
        if nodes.domain.dim == 3 and nodes.order > 1 and matrix.size[0] > _LARGE:
            self._iterate(nodes)
        else:
            self._factorise(self._solver)

    def solve(self, load: Array, guess: Array) -> Array:
        """The solution for this rank's entries of `load`, flattened."""
        self._load.array[:], self._unknown.array[:] = load.ravel(), guess.ravel()
        if not self._solves(_WORKSPACE):  # the iteration has stalled, or MUMPS lacks room
            self._solver.destroy()
            self._solver = self._new_solver()
            self._factorise(self._solver)
            if not self._solves(10 * _WORKSPACE):
                raise HDGPGDError(
                    "The motion cannot be extended into the mesh, because its factorisation fails. "
                    "Either memory is short, or a separate part of the mesh only slides."
                )
        return self._unknown.array_r.copy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for each in (self._solver, self._unknown, self._load):
            each.destroy()

    def _solves(self, workspace: int) -> bool:
        database = PETSc.Options(PREFIX)
        names = "mat_mumps_icntl_14", "mg_coarse_mat_mumps_icntl_14"
        for name in names:
            database[name] = workspace
        try:
            self._solver.solve(self._load, self._unknown)
        finally:
            for name in names:
                del database[name]
        return not any(self._comm.allgather(self._solver.getConvergedReason() < 0))

    def _new_solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._comm)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(self._matrix)
        return solver

    def _factorise(self, solver: PETSc.KSP) -> None:
        solver.setType("preonly")
        if PETSc.Sys.hasExternalPackage("mumps"):
            solver.getPC().setType("cholesky")
            solver.getPC().setFactorSolverType("mumps")
        else:  # PETSc's own LU is serial, so each rank factorises the whole matrix
            solver.getPC().setType("redundant" if self._comm.size > 1 else "lu")

    def _iterate(self, nodes: Nodes) -> None:
        self._solver.setType("cg")
        self._solver.setTolerances(rtol=_RESIDUAL, atol=0.0, max_it=_MOST_ITERATIONS)
        self._solver.setInitialGuessNonzero(True)
        levels, interpolation = self._solver.getPC(), _from_vertices(nodes)
        levels.setType("mg")
        levels.setMGLevels(2)
        levels.setMGInterpolation(1, interpolation)
        interpolation.destroy()
        database = PETSc.Options(PREFIX)
        database["pc_mg_galerkin"] = "both"  # which petsc4py has no call for
        levels.setFromOptions()
        del database["pc_mg_galerkin"]
        self._factorise(levels.getMGCoarseSolve())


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
    matrix.setOptionsPrefix(PREFIX)
    matrix.setSizes([(dim * nodes.owned, None), (dim * vertices.owned, None)])
    matrix.setType("aij")
    matrix.setPreallocationNNZ((dim + 1, dim + 1))
    starts, indices, numbers = (
        each.astype(PETSc.IntType) for each in (blocked.indptr, blocked.indices, numbers)
    )
    matrix.setValuesIJV(starts, indices, blocked.data, rowmap=numbers)
    matrix.assemble()
    return matrix
