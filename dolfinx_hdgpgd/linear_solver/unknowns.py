"""Unknowns that cells share, and the traffic between cells and distributed vectors."""

import weakref
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_hdgpgd.core.parallel import Array

_lent: list[tuple[MPI.Comm, weakref.ref]] = []


class Unknowns:
    """Each rank owns some consecutive numbers, and its cells use any. Everything is collective.

    Attributes:
        comm: The ranks.
        dofs: (cells, slots): the number of the unknown in each slot of a cell, or -1.
        owned: How many this rank has.
        starts: The first number of each rank, and then the total.
        longest_rows: A bound on the entries of each owned row, for a caller who knows one.
    """

    def __init__(self, comm: MPI.Comm, dofs: Array, owned: int) -> None:
        self.comm, self.dofs, self.owned = comm, dofs.astype(PETSc.IntType), owned
        self.starts = np.cumsum([0, *comm.allgather(owned)])
        self.longest_rows: Array | float = np.inf
        # In a local vector, the owned entries are followed by the ghosts, and then by a zero.
        self._places = self.dofs.astype(np.intp) - self.starts[comm.rank]
        is_ghost = (dofs >= 0) & ((self._places < 0) | (self._places >= owned))
        ghosts, places = np.unique(self.dofs[is_ghost], return_inverse=True)
        self._places[is_ghost] = owned + places
        self._places[dofs < 0] = owned + len(ghosts)
        self._local = np.zeros(owned + len(ghosts) + 1)
        self._ghosted = PETSc.Vec().createGhostWithArray(
            ghosts, self._local[:-1], size=(owned, None), comm=private_communicator(comm, self)
        )

    def assemble(self, by_cell: Array) -> Array:
        """The sum over the cells of `by_cell`, shaped like `dofs`, for this rank's unknowns."""
        sums = np.bincount(self._places.ravel(), by_cell.ravel(), len(self._local))
        self._local[:-1] = sums[:-1]
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._local[: self.owned].copy()

    def gather(self, owned: Array) -> Array:
        """Each cell's values of a global vector, shaped like `dofs`, with 0 for no unknown."""
        self._local[: self.owned] = owned
        self._ghosted.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._local.take(self._places)

    def assemble_each(self, by_cell: Array) -> Array:
        """`assemble`, from (cells, vectors, slots) to (vectors, owned)."""
        return np.stack([self.assemble(each) for each in by_cell.swapaxes(0, 1)])

    def gather_each(self, owned: Array) -> Array:
        """`gather`, from (vectors, owned) to (cells, vectors, slots)."""
        by_cell = [self.gather(each)[:, None] for each in owned]
        return by_cell[0] if len(owned) == 1 else np.hstack(by_cell)

    def summed(self, by_cell: Array) -> Array:
        """For each slot, the sum of `by_cell` over all that hold the same unknown."""
        return self.gather(self.assemble(by_cell))

    def row_lengths(self, upper_only: bool) -> tuple[Array, Array]:
        """Bounds on the entries of each owned row, in its own rank's columns and in the others."""
        size, dofs = int(self.starts[-1]), self.dofs.astype(np.int64)
        offsets = np.arange(len(dofs))[:, None] * (size + 2)
        keys = (np.sort(dofs, axis=1) + offsets).ravel()

        def between(low: Array | int, high: Array | int) -> Array:
            return np.searchsorted(keys, high + offsets) - np.searchsorted(keys, low + offsets)

        owner = np.searchsorted(self.starts[1:-1], dofs, side="right")
        own = between(dofs if upper_only else self.starts[owner], self.starts[owner + 1])
        others = between(dofs if upper_only else 0, size) - own
        own = self.assemble(own).clip(max=self.owned).clip(max=self.longest_rows)
        others = self.assemble(others).clip(max=size - self.owned).clip(max=self.longest_rows)
        return own.astype(PETSc.IntType), others.astype(PETSc.IntType)


def selected(parts: Sequence[tuple[Unknowns, Array]]) -> Unknowns:
    """A new numbering of the slots that are chosen in each part, side by side. Collective.

    Args:
        parts: Some unknowns, and a mask shaped like their `dofs`. An unknown is kept if any cell
            chooses it.
    """
    comm = parts[0][0].comm
    kept = [unknowns.assemble(chosen) > 0 for unknowns, chosen in parts]
    counts = comm.allgather(sum(int(each.sum()) for each in kept))
    start, dofs = sum(counts[: comm.rank]), []
    for (unknowns, _), is_kept in zip(parts, kept, strict=True):
        dofs.append(unknowns.gather(is_kept * (start + is_kept.cumsum())) - 1)
        start += int(is_kept.sum())
    return Unknowns(comm, np.hstack(dofs), counts[comm.rank])


def private_communicator(comm: MPI.Comm, owner: object) -> MPI.Comm:
    """A duplicate of `comm` for the PETSc objects of `owner`. The call is collective.

    Python drops an object at another moment on each rank, so PETSc cannot free it then. It is
    freed, with its communicator, in the next of these calls by the same ranks. Solvers must not
    share one: PETSc then frees SuperLU_DIST's process grid while it is in use.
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
