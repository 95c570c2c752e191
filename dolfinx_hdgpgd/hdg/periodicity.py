"""Facets on opposite sides of a periodic cell, which share their û."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.layout import Layout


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
