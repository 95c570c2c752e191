"""The global numbers of û and ρ, and the traffic between cells and PETSc vectors."""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.periodicity import PeriodicFacets
from dolfinx_hdgpgd.parallel import Array


class Numbering:
    """Each rank owns the free û of its facets, and then the ρ of its cells.

    Args:
        layout: The state vectors.
        forms: They know the space of û.
        free: (cells, facets, dim): which components of û are unknowns.
        pinned: (cells,): which ρ are not.
        periodic: Which facets take the numbers of others.

    Attributes:
        comm: The communicator for PETSc objects.
        dofs: (cells, dim * trace + 1): the number of each condensed unknown of a cell, or -1.
        starts: The first number of each rank, and then the total.
        owned: How many this rank has.
    """

    def __init__(
        self,
        layout: Layout,
        forms: ScalarForms,
        free: Array,
        pinned: Array,
        periodic: PeriodicFacets,
    ) -> None:
        comm, cell = layout.comm, layout.cell
        # PETSc frees dropped objects later, through their communicator, which must outlive them.
        is_world = MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT)
        self.comm = MPI.COMM_WORLD if is_world else comm
        PETSc.garbage_cleanup(self.comm)

        index_map = forms.trace.space.dofmap.index_map
        shared = la.vector(index_map, cell.dim)
        entries = (
            forms.trace_dofs[layout.order, None] * cell.dim + np.arange(cell.dim)[:, None, None]
        )
        shared.array[entries] = (free & ~periodic.is_copy[..., None]).mT[..., None]
        shared.scatter_reverse(la.InsertMode.add)
        is_free = shared.array[: index_map.size_local * cell.dim] > 0
        self.owned = int(is_free.sum() + (~pinned).sum())
        self.starts = np.cumsum([0, *comm.allgather(self.owned)])
        is_unknown = np.append(is_free, ~pinned)
        numbers = np.where(is_unknown, self.starts[comm.rank] + is_unknown.cumsum() - 1, -1)
        shared.array[: len(is_free)] = numbers[: len(is_free)]
        shared.scatter_forward()
        trace = shared.array[entries]
        periodic.copy(np.moveaxis(trace, 1, -1))
        trace = trace.reshape(len(pinned), cell.dim * cell.trace)
        self.dofs = np.column_stack([trace, numbers[len(is_free) :]]).astype(PETSc.IntType)

        self._used = self.dofs >= 0
        self._global = PETSc.Vec().createMPI((self.owned, None), comm=self.comm)
        self._local = PETSc.Vec().createSeq(int(self._used.sum()), comm=MPI.COMM_SELF)
        chosen = PETSc.IS().createGeneral(self.dofs[self._used], comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._global, chosen, self._local, None)

    def assemble(self, by_cell: Array) -> Array:
        """The sum over the cells of `by_cell`, shaped like `dofs`, for this rank's unknowns."""
        self._local.array[:] = by_cell[self._used]
        self._global.set(0.0)
        self._scatter.scatter(self._local, self._global, addv=True, mode=True)
        return self._global.array_r.copy()

    def gather(self, owned: Array) -> Array:
        """Each cell's values of a global vector, shaped like `dofs`, with 0 for no unknown."""
        self._global.array[:] = owned
        self._scatter.scatter(self._global, self._local)
        by_cell = np.zeros(self.dofs.shape)
        by_cell[self._used] = self._local.array_r
        return by_cell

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
        lengths = [np.minimum(self.assemble(own), self.owned), self.assemble(others)]
        lengths[1] = np.minimum(lengths[1], size - self.owned)
        return lengths[0].astype(PETSc.IntType), lengths[1].astype(PETSc.IntType)
