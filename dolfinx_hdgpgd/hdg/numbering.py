"""The global numbers of û, which periodic sides share, and of the means of the cells."""

import numpy as np
from dolfinx import la

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.linear_solver.unknowns import Unknowns


class PeriodicFacets:
    """For each node of û on a second side, its original on the first.

    Attributes:
        is_copy: (cells, facets): the facets of the second sides.
        is_paired: Those of both sides.
    """

    def __init__(self, layout: Layout) -> None:
        self._comm = layout.comm
        self.is_copy = np.zeros(layout.tags.shape, bool)
        self.is_paired = np.zeros(layout.tags.shape, bool)
        self._pairs: list[tuple[Array, Array, Array]] = []

    def add(self, first: Array, second: Array, originals: Array) -> None:
        """Pair two sides, (cells, facets).

        `originals` is (facets of the second side, nodes). It counts the nodes of the first side
        facet by facet, over all ranks in turn.
        """
        self._pairs.append((first, second, originals))
        self.is_copy |= second
        self.is_paired |= first | second

    def copy(self, values: Array) -> None:
        """Overwrite the copies in `values`, (cells, facets, nodes, ...). Collective."""
        for first, second, originals in self._pairs:
            everywhere = np.concatenate(self._comm.allgather(values[first]))
            values[second] = everywhere.reshape(-1, *values.shape[3:])[originals]


class Numbering(Unknowns):
    """Each rank owns the free û of its facets, and then any global means of its cells.

    A cell's slots are those of `ReferenceCell.condensed`.

    Args:
        layout: The state vectors.
        forms: They know the space of û.
        free: (cells, facets, components): which components of û are unknowns.
        pinned: (cells, means): which global means are not.
        periodic: Which facets take the numbers of others.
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
        index_map = forms.trace.space.dofmap.index_map
        shared = la.vector(index_map, cell.components)
        entries = (
            forms.trace_dofs[layout.order, None] * cell.components
            + np.arange(cell.components)[:, None, None]
        )
        shared.array[entries] = (free & ~periodic.is_copy[..., None]).mT[..., None]
        shared.scatter_reverse(la.InsertMode.add)
        is_free = shared.array[: index_map.size_local * cell.components] > 0
        owned = int(is_free.sum() + (~pinned).sum())
        start = sum(comm.allgather(owned)[: comm.rank])
        is_unknown = np.append(is_free, ~pinned)
        numbers = np.where(is_unknown, start + is_unknown.cumsum() - 1, -1)
        shared.array[: len(is_free)] = numbers[: len(is_free)]
        shared.scatter_forward()
        trace = shared.array[entries]
        periodic.copy(np.moveaxis(trace, 1, -1))
        trace = trace.reshape(len(free), cell.components * cell.trace)
        super().__init__(
            comm, np.column_stack([trace, numbers[len(is_free) :].reshape(pinned.shape)]), owned
        )
        self._cell = cell

    def scaling_by(self, diagonal: Array) -> Array:
        """The inverse root of a state's `diagonal`, summed over the cells that share an unknown."""
        return self.gather(self.assemble(self._cell.condensed(diagonal)) ** -0.5)
