"""A free-form entity, cut into pieces that are nearly flat and far smaller than the mesh's facets.

This runs in Gmsh's process. The pieces are boxes in the entity's own parameters, so they owe
nothing to the nodes of the mesh, and find the tips and bumps between those.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process.geometry import PLAIN_KINDS
from dolfinx_hdgpgd.gmsh_process.tracking.edges import CONICS, Edge
from dolfinx_hdgpgd.gmsh_process.tracking.faces import Face

# The pieces to start from. A feature that falls between their points may be missed.
_ON_CONIC, _ON_SPLINE, _ON_FACE = (64,), (2048,), (40, 40)
# For edges and for faces, the longest and the shortest piece, in sizes of the nearest facet.
_LONGEST, _SHORTEST = {1: 1 / 16, 2: 1 / 4}, {1: 1e-3, 2: 1 / 50}
_MOST_BEND = 0.05  # of a piece's second difference over its length, so it turns by 0.2 radians
_MOST_HALVINGS = 40


def is_free_form(entity: Edge | Face) -> bool:
    """Whether it may have a tip or a bump between the nodes of a facet."""
    return not PLAIN_KINDS.issuperset(entity.kinds if isinstance(entity, Edge) else [entity.kind])


def pieces(entity: Edge | Face, centres: Array, sizes: Array) -> tuple[Array, ...]:
    """The middle of each piece, (pieces, 3), and the vectors that span it, (pieces, 1 or 2, 3).

    `centres` and `sizes` are those of the entity's facets.
    """
    if isinstance(entity, Edge):
        counts = _ON_CONIC if entity.kinds <= CONICS else _ON_SPLINE
        return _halved(lambda places: entity.at(places[:, 0]), counts, centres, sizes)[1:]
    places, middles, spans = _halved(entity.at, _ON_FACE, centres, sizes)
    is_on_face = entity.covers(places)
    return middles[is_on_face], spans[is_on_face]


def _halved(
    at: Callable[[Array], Array], counts: tuple[int, ...], centres: Array, sizes: Array
) -> tuple[Array, ...]:
    """The places, middles and spans of the boxes of a grid, halved until they are fine enough."""
    dim, tree, done = len(counts), KDTree(centres), []
    places = (np.indices(counts).reshape(dim, -1).T + 0.5) / counts
    widths = np.tile(1 / np.array(counts), (len(places), 1))
    for left in range(_MOST_HALVINGS, -1, -1):
        middles, steps = at(places), widths[:, None] * np.eye(dim) / 2
        ends = np.array([places[:, None] - steps, places[:, None] + steps])
        before, after = at(ends.reshape(-1, dim)).reshape(2, -1, dim, 3) - middles[:, None]
        distances, nearest = tree.query(middles)
        lengths = np.linalg.norm([before, after], axis=3).sum(axis=0)
        is_bent = np.linalg.norm(before + after, axis=2) > _MOST_BEND * lengths
        allowed = np.where(is_bent, _SHORTEST[dim], _LONGEST[dim])
        excess = lengths / (allowed * np.maximum(sizes[nearest], distances)[:, None])
        is_cut = (excess.max(axis=1) > 1) & (left > 0)
        done.append((places[~is_cut], middles[~is_cut], (after - before)[~is_cut]))
        if not is_cut.any():
            break
        cut = steps[is_cut, excess[is_cut].argmax(axis=1)]
        places = np.vstack([places[is_cut] - cut / 2, places[is_cut] + cut / 2])
        widths = np.tile(widths[is_cut] - cut, (2, 1))
    return tuple(map(np.concatenate, zip(*done, strict=True)))
