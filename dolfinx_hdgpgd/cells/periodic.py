"""Matching the two sides of a periodic pair, of which the second is a translate of the first."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array

# How far a node may be from the image of its original:
# - of the sides' extent, if Gmsh has copied the mesh. Any other mesh of a geometry is made again;
COPIED = 1e-8
# - of its facet's size, for the sides to be periodic.
PERIODIC = 1e-5
# - of its entity's size, in a search among sides that are periodic, which must not miss any.
_SEARCHED = 10 * PERIODIC


def translation(first: Array, second: Array) -> Array:
    """The translation between two sides, from their facets' nodes, (facets, nodes, ..., dim)."""
    if len(first) != len(second):  # the means are then no guide, but the corners are
        return second.min(axis=(0, 1)) - first.min(axis=(0, 1))
    return second.mean(axis=(0, 1)) - first.mean(axis=(0, 1))


def matched_nodes(first: Array, second: Array, shift: Array | None = None) -> tuple[Array, Array]:
    """For each node of the `second` side, its original, and how far it is from that one's image.

    Args:
        first: The nodes of all the facets of the first side, (facets, nodes, dim).
        second: Likewise for the second side, or for some of its facets if the `shift` is given.
        shift: The `translation` of the whole sides.

    Returns:
        Two arrays (facets, nodes). The originals count the nodes of `first` facet by facet.
    """
    second = second - (translation(first, second) if shift is None else shift)
    facets = _nearest(first.mean(axis=1), second.mean(axis=1))[1]
    distances = np.linalg.norm(second[:, :, None] - first[facets, None], axis=3)
    return facets[:, None] * first.shape[1] + distances.argmin(axis=2), distances.min(axis=2)


def images(middles: Array, sizes: Array, shift: Array, among: Array) -> tuple[Array, Array]:
    """The entities that a `shift` takes onto others, and those others.

    Args:
        middles: The midpoints of some facets, ridges or edges, (entities, dim).
        sizes: Their sizes, or those of their cells.
        shift: The translation of a periodic pair, or a sum of several.
        among: The midpoints among which the images are sought.
    """
    distances, nearest = _nearest(among, middles + shift)
    # The translations of several pairs may cancel, and nothing is its own image.
    found = np.flatnonzero(
        (distances <= _SEARCHED * sizes) & (_SEARCHED * sizes < np.linalg.norm(shift))
    )
    return found, nearest[found]


def _nearest(points: Array, queries: Array) -> tuple[Array, Array]:
    from scipy.spatial import KDTree  # only now, as it is slow to import

    return KDTree(points).query(queries)
