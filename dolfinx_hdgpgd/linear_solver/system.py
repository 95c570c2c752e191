"""A symmetric system in PETSc, such as HDG's condensed one or that of the elastic mesh."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, Communicator, total
from dolfinx_hdgpgd.linear_solver.options import SolverOptions, was_read
from dolfinx_hdgpgd.linear_solver.unknowns import Unknowns, private_communicator

_prefixes = (f"hdgpgd{number}_" for number in itertools.count())
EXACT = 1e-11  # of the load: the residual that is aimed at, unless less accuracy will do
ACCEPTABLE = 1e-7  # what must be reached, if round-off ends the refinement sooner
_MOST_REFINEMENTS = 8


class GlobalSystem:
    """One matrix and one solver, whose pattern and symbolic factorisation serve every shape.

    Args:
        numbering: The unknowns.
        options: How to solve. Those of the user's that PETSc never reads draw a warning.
        prolongation: From the coarse level, for the attempts whose `pc_type` is "mg".
    """

    def __init__(
        self, numbering: Unknowns, options: SolverOptions, prolongation: PETSc.Mat | None = None
    ) -> None:
        self._prolongation = prolongation
        self._numbering, self._comm = numbering, private_communicator(numbering.comm, self)
        self._attempts, self._unread = list(options.attempts), set(options.given)
        upper_only = options.attempts[0].get("pc_type") == "cholesky"
        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes([(numbering.owned, None)] * 2)
        self._matrix.setType("sbaij" if upper_only else "aij")
        self._matrix.setPreallocationNNZ(numbering.row_lengths(upper_only))
        # Preallocation sets this only on ranks that have rows, and assembly hangs if they differ.
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if upper_only:
            self._matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        self._has_solved = False
        self._next_solver()

    def assemble(self, shares: Iterable[tuple[slice, Array]]) -> None:
        """Replace the matrix by the sum of the matrices of some cells, then of some more, ..."""
        if self._matrix.isAssembled():
            self._matrix.zeroEntries()
        for cells, matrices in shares:
            dofs = self._numbering.dofs[cells]
            self._matrix.setValuesRCV(dofs, dofs, matrices.reshape(len(dofs), -1), True)
        self._matrix.assemble()

    def factorise(self) -> None:
        """Factorise the matrix, or set up whichever preconditioner was asked for."""
        if not self._numbering.starts[-1]:  # a lone cell between walls
            return
        try:
            with self._petsc("The factorisation failed"):
                self._solver.setOperators(self._matrix)
                self._solver.setUp()
            if total(self._comm, abs(self._solver.getPC().getFailedReason())):
                raise self._failure(f"The factorisation failed{self._diagnosis()}")
        except HDGPGDError:
            if not self._attempts:
                raise
            self._fall_back()

    def solve(
        self, loads: Array, rough: bool = False, accuracy: float = EXACT, guess: Array | float = 0.0
    ) -> Array:
        """The solutions for `loads`, (vectors, owned): refined to `accuracy`, unless `rough`.

        A rough solve with `ksp_initial_guess_nonzero` starts from the `guess`.
        """
        try:
            return self._substitute(loads, guess) if rough else self._refined(loads, accuracy)
        except HDGPGDError:
            if not self._attempts:
                raise
            self._fall_back()
            return self.solve(loads, rough, accuracy, guess)

    def destroy(self) -> None:
        """Free the matrix and its factors now, which under MPI no garbage collector can."""
        self._solver.destroy()
        self._matrix.destroy()

    def _warn_of_unread_options(self) -> None:
        """By the end of a first substitution, PETSc has read every option that it ever will."""
        if unread := set.intersection(*self._comm.allgather(self._unread)):
            warn(
                f"PETSc did not use these petsc_options: {', '.join(sorted(unread))}. Check their "
                f"spelling, and that they belong to this solver: {self._options}."
            )
        self._unread.clear()

    def _next_solver(self) -> None:
        self._options, self._prefix = self._attempts.pop(0), next(_prefixes)
        self._solver = PETSc.KSP().create(self._comm)
        self._solver.setOptionsPrefix(self._prefix)
        with self._petsc("PETSc refused petsc_options"):
            self._solver.setFromOptions()
        if self._prolongation is not None and self._options["pc_type"] == "mg":
            self._solver.getPC().setMGInterpolation(1, self._prolongation)

    def _fall_back(self) -> None:
        self._solver.destroy()
        self._next_solver()
        self.factorise()

    def _refined(self, loads: Array, accuracy: float) -> Array:
        def correction(residuals: Array, _: float) -> Array:
            return self._substitute(residuals)

        solutions, misfit = refined(self._comm, loads, correction, self._times, accuracy)
        if not misfit <= max(accuracy, ACCEPTABLE):
            raise self._failure(
                f"The solve left a relative residual of {misfit:.1e}. If almost nothing holds the "
                "fluid, as between slip walls with a tiny resistance, give it more friction"
            )
        return solutions

    def _substitute(self, loads: Array, guess: Array | float = 0.0) -> Array:
        if not self._numbering.starts[-1]:
            return np.zeros_like(loads)
        if len(loads) > 1 and self._options.get("pc_factor_mat_solver_type") == "superlu_dist":
            # It plans its messages for the first number of columns, and keeps that plan.
            return np.concatenate([self._substitute(load[None]) for load in loads])
        solutions, sizes = np.full_like(loads, guess), [(loads.shape[1], None), (None, len(loads))]
        dense = [
            PETSc.Mat().createDense(sizes, array=each.ravel(), comm=self._comm)
            for each in (loads, solutions)
        ]
        try:
            with self._petsc("The solve failed"):
                self._solver.matSolve(*dense)
        finally:
            for each in dense:
                each.destroy()
        if (reason := self._solver.getConvergedReason()) < 0:
            raise self._failure(f"The solve failed with PETSc's KSPConvergedReason {reason}")
        if not self._has_solved:
            self._has_solved = True
            self._warn_of_unread_options()
        return solutions

    def _times(self, vectors: Array) -> Array:
        images, (vector, image) = np.empty_like(vectors), self._matrix.createVecs()
        for number, values in enumerate(vectors):
            vector.array[:] = values
            self._matrix.mult(vector, image)
            images[number] = image.array_r
        vector.destroy()
        image.destroy()
        return images

    @contextmanager
    def _petsc(self, fault: str) -> Iterator[None]:
        """PETSc reads some options late, so they are in its database whenever it works."""
        database = PETSc.Options(self._prefix)
        for name, value in self._options.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            raise self._failure(f"{fault}: {str(error).splitlines()[-1].strip()}") from error
        finally:
            self._unread -= {name for name in self._unread if was_read(self._prefix + name)}
            for name in self._options:
                del database[name]

    def _diagnosis(self) -> str:
        preconditioner = self._solver.getPC()
        if preconditioner.getFactorSolverType() != "mumps":
            return ""
        code = preconditioner.getFactorMatrix().getMumpsInfog(1)
        meanings = {-9: "raise mat_mumps_icntl_14", -10: "singular", -13: "out of memory"}
        return f" with MUMPS error {code} ({meanings.get(code, 'see its manual')})"

    def _failure(self, fault: str) -> HDGPGDError:
        return HDGPGDError(
            f"{fault}. Check petsc_options, which came to {self._options}, and the mesh's quality."
        )


def refined(
    comm: Communicator,
    loads: Array,
    correction: Callable[[Array, float], Array],
    times: Callable[[Array], Array],
    accuracy: float,
) -> tuple[Array, float]:
    """The solutions for `loads`, (vectors, owned), by iterative refinement, and their residual.

    That is the largest relative one, by which every solution of the global system is checked.

    Args:
        comm: The ranks.
        loads: The right-hand sides.
        correction: Solves for some residuals, if it can then to a given fraction of them.
        times: The product with the matrix.
        accuracy: The relative residual to aim at.
    """
    solutions, residuals, sizes = np.zeros_like(loads), loads, _norms(comm, loads)
    misfit = float(sizes.any())
    for _ in range(_MOST_REFINEMENTS):
        if misfit <= accuracy:
            break
        solutions += correction(residuals, accuracy / misfit)
        residuals = loads - times(solutions)
        before, misfit = misfit, (_norms(comm, residuals) / np.where(sizes, sizes, 1)).max()
        if not misfit < before / 10:
            break
    return solutions, misfit


def _norms(comm: Communicator, vectors: Array) -> Array:
    return np.sqrt(total(comm, np.einsum("ij,ij->i", vectors, vectors)))
