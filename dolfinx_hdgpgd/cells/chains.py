"""Joining the boundary edges of a 2D mesh, end to end."""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import row_numbers
from dolfinx_hdgpgd.core.parallel import Array


def chains(ends: Array, is_chosen: Array) -> list[tuple[Array, bool]]:
    """The connected pieces of some edges, by their first points from left to right.

    An open piece starts at its left end, and a closed one at its leftmost vertex. Of two that are
    equally far left, the lower counts. The two sides of a thin wall join at its free tips.

    Args:
        ends: (edges, 2, 2): the start and the end of every edge of the boundary, with the fluid on
            its left. Edges that meet have equal coordinates there.
        is_chosen: (edges,): which of them to join.

    Returns:
        For each piece, its edges in order, and whether it runs against their direction.
    """
    from scipy.sparse import csgraph, csr_array  # only now, as it is slow to import

    successors = _successors(ends)
    linked = np.flatnonzero(is_chosen & is_chosen[successors] & (successors >= 0))
    graph = csr_array((np.ones(len(linked)), (linked, successors[linked])), (len(ends),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    has_predecessor = np.isin(np.arange(len(ends)), successors[linked])
    places = np.rint(1e9 * ends / np.ptp(ends[is_chosen], axis=(0, 1)).max())  # without round-off
    ranks = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2)

    pieces = []
    for label in np.unique(labels[is_chosen]):
        edges = np.flatnonzero(labels == label)
        first = edges[np.lexsort((ranks[edges, 0], has_predecessor[edges]))[0]]
        edges = csgraph.depth_first_order(graph, first, return_predecessors=False)
        start, stop = ranks[edges[0], 0], ranks[edges[-1], 1]
        pieces.append((min(start, stop), edges[::-1] if stop < start else edges, stop < start))
    return [(edges, bool(against)) for _, edges, against in sorted(pieces, key=lambda p: p[0])]


def _successors(ends: Array) -> Array:
    """The edge that goes on from each around the same corner of the fluid, or -1 for none."""
    from scipy.sparse import csr_array

    count = len(ends)
    vertices = row_numbers(ends)
    shape = count, vertices.max() + 1
    leaving, arriving = (
        csr_array((np.ones(count), (np.arange(count), each)), shape) for each in vertices.T
    )
    before, after = (arriving @ leaving.T).nonzero()
    # Where a thin wall meets another there are several, and the sharpest left turn is the one.
    chords = (ends[:, 1] - ends[:, 0]) @ [1, 1j]
    turns = np.angle(chords[after] / chords[before])
    turns[vertices[after, 1] == vertices[before, 0]] = -np.pi  # back along the other side
    order = np.lexsort((-turns, before))
    best = order[np.diff(before[order], prepend=-1) > 0]
    successors = np.full(count, -1)
    successors[before[best]] = after[best]
    return successors
