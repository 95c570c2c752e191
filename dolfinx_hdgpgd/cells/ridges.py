"""How the facets of a surface meet at their ridges, and which of the kinks there are corners.

A ridge is a vertex in 2D and an edge in 3D. Ridge i of a facet is opposite its vertex i. A kink is
the angle between the normals of two facets that meet.
"""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import multiplicities, side_numbers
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
