"""How the facets of a surface meet at their ridges, and which of the kinks there are corners.

A ridge is a vertex in 2D and an edge in 3D. Ridge i of a facet is opposite its vertex i. A kink is
the angle between the normals of two facets that meet.
"""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import multiplicities, row_numbers, side_numbers
from dolfinx_hdgpgd.core.parallel import Array, Communicator

# A smaller kink is round-off.
STRAIGHT_ANGLE = 1e-6
# A larger kink is a corner, and no part of a curve. Gmsh gives a circle at least seven sides, which
# turn by 51°. A smaller one is a corner too if it is `CORNER_RATIO` times those around it.
CORNER_ANGLE, CORNER_RATIO = np.radians(55), 3.0
# The flow's singularity at a smaller corner is not worth a graded mesh.
SINGULAR_ANGLE = np.radians(5)
# A wall that moves along its normal keeps a larger kink as a mitre, and averages a smaller one.
MITRE_ANGLE = 2 * np.arctan(np.sqrt(0.02))
# The first releases took a larger kink of a slip wall for a corner, and their files depend on it.
RELEASED_CORNER_ANGLE = np.radians(25)


class RidgePairs:
    """The facets that meet at each ridge of a surface, whichever ranks have them. Collective.

    Args:
        comm: The ranks.
        vertices: The numbers over all ranks of the vertices of this rank's facets, (facets, dim).
        normals: Those of the facets at their ridges, (facets, dim, dim). Where more than two facets
            meet, as thin walls do, each is paired with the one whose normal is nearest to its own.

    Attributes:
        counts: How many facets meet at each ridge, (facets, dim).
    """

    def __init__(self, comm: Communicator, vertices: Array, normals: Array | None = None) -> None:
        self._comm, parts = comm, comm.allgather(vertices)
        numbers, start = side_numbers(np.vstack(parts)), sum(map(len, parts[: comm.rank]))
        own, counts = slice(start, start + len(vertices)), multiplicities(numbers)
        normals = self._gathered(np.ones((*vertices.shape, 1)) if normals is None else normals)
        order, partners = np.argsort(numbers, axis=None, kind="stable"), np.arange(numbers.size)
        best, most = np.full(numbers.size, -np.inf), counts.max(initial=0)
        for shift in [*range(1, most), *range(-1, -most, -1)]:
            others = np.roll(order, shift)
            cosines = np.vecdot(normals[order], normals[others])
            is_better = (numbers.flat[order] == numbers.flat[others]) & (cosines > best)
            best[is_better], partners[order[is_better]] = cosines[is_better], others[is_better]
        self.counts, self._partners = counts[own], partners.reshape(numbers.shape)[own]

    def across(self, values: Array) -> Array:
        """From `values` at each ridge, (facets, dim, ...), those of the facet beyond. Collective.

        A ridge that has no other facet gets its own.
        """
        return self._gathered(values)[self._partners]

    def _gathered(self, values: Array) -> Array:
        return np.concatenate(self._comm.allgather(values.reshape(-1, *values.shape[2:])))


def largest_at_vertices(
    comm: Communicator, ridges: Array, values: Array, vertices: Array, initial: float = 0.0
) -> Array:
    """At each of the `vertices`, the largest value of a ridge that ends there. Collective.

    Args:
        comm: The ranks.
        ridges: The numbers over all ranks of the vertices of some ridges, (ridges, dim - 1).
        values: One for each ridge.
        vertices: The numbers of the vertices that are asked about, in any shape.
        initial: The least answer, which a vertex on none of the ridges gets.
    """
    ridges, values = (np.concatenate(comm.allgather(each)) for each in (ridges, values))
    peaks = np.full(max(ridges.max(initial=0), vertices.max(initial=0)) + 1, initial)
    np.maximum.at(peaks, ridges, values[:, None])
    return peaks[vertices]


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
