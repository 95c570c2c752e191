"""A communicator for each owner of PETSc objects, freed once every rank has dropped that owner.

Solvers must not share one: PETSc then frees SuperLU_DIST's process grid while it is in use.
"""

import weakref

from mpi4py import MPI

from petsc4py import PETSc

_lent: list[tuple[MPI.Comm, weakref.ref]] = []


def private_communicator(comm: MPI.Comm, owner: object) -> MPI.Comm:
    """A duplicate of `comm` for the PETSc objects of `owner`. The call is collective.

    Python drops an object at another moment on each rank, so PETSc cannot free it then. It is
    freed, with its communicator, in the next of these calls by the same ranks.
    """
    for lent, last_owner in list(_lent):
        is_alike = MPI.Comm.Compare(comm, lent) == MPI.CONGRUENT
        if is_alike and comm.allreduce(last_owner() is None, op=MPI.LAND):
            _lent[:] = [each for each in _lent if each[0] is not lent]
            PETSc.garbage_cleanup(lent)
            lent.Free()
    duplicate = comm.Dup()
    _lent.append((duplicate, weakref.ref(owner)))
    return duplicate
