"""Where the free-form curves or surfaces of a geometry depart from the facets of its mesh.

The search runs from the geometry to the facets. The other way, no point of a facet need lead to a
tip or a narrow bump.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.locator import nearest_places
from dolfinx_hdgpgd.core.parallel import Array, Communicator, gathered, on_root
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets

_PROBES = 3  # divisions of a facet's edges. The centres of the parts are the seeds of a search
_SEEDS = (6, 48)  # the nearest probes to start from: at first, and for a foot on a facet's rim
_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Departures:
    """Small pieces of the true boundary, each with its foot: the nearest point of the facets.

    Attributes:
        cells: The cell of each foot.
        sides: Which facet of that cell it is on.
        feet: Its coordinates on the reference facet, (pieces, dim - 1).
        gaps: The vector from the foot to the piece, (pieces, dim).
        spans: The vectors that span the piece, (pieces, dim - 1, dim).
        directions: A normal to the plane from which the gap counts. A mapping may tilt the gap.
    """

    cells: Array
    sides: Array
    feet: Array
    gaps: Array
    spans: Array
    directions: Array

    def frames(self, nodes: Array, order: int) -> tuple[Array, Array]:
        """The feet, and the cells' Jacobians there, on a shape with these `nodes` in every cell."""
        corners = simplex.facet_corners(nodes.shape[2])[self.sides]
        places = simplex.barycentric(self.feet)[:, None] @ corners
        return simplex.map_at(nodes[self.cells], order, places[:, 0])

    def carried(self, old: Array, new: Array, order: int) -> Self:
        """What a mapping from the `old` nodes to the `new` ones makes of them."""
        gradients = self.frames(new, order)[1] @ np.linalg.inv(self.frames(old, order)[1])
        return replace(
            self,
            gaps=np.vecdot(gradients, self.gaps[:, None]),
            spans=self.spans @ gradients.mT,
            directions=np.vecdot(simplex.cofactor(gradients), self.directions[:, None]),
        )


def departures(
    comm: Communicator, tracked: TrackedFacets, shape: Array, nodes: Array, order: int
) -> Departures:
    """The departures on this rank from a `shape` whose cells have these `nodes`. Collective."""
    dim = nodes.shape[2]

    def survey(keys: Array, entities: Array, rows: Array, facets: Array) -> list[Array]:
        # An inner facet counts once, and from the same side whatever the partition.
        kept = np.unique(np.sort(rows), axis=0, return_index=True)[1]
        pieces = tracked.tracker.pieces(shape, facets[kept, :dim], entities[kept])
        none = np.empty((0, dim))
        found = [(keys[:0], none[:, 1:], none, np.empty((0, dim - 1, dim)))]
        for entity, (middles, spans) in pieces.items():
            own = kept[entities[kept] == entity]
            which, feet = _nearest(facets[own], order, middles)
            gaps = middles - simplex.map_at(facets[own[which]], order, feet)[0]
            found.append((keys[own[which]], feet, gaps, spans))
        return [np.concatenate(each) for each in zip(*found, strict=True)]

    facets = nodes[tracked.cells[:, None], simplex.facet_nodes(dim, order)[tracked.sides]]
    whole = gathered(comm, tracked.keys, tracked.entities, tracked.rows, facets)
    found = on_root(comm, survey, *whole)
    keys, feet, gaps, spans = (each[np.isin(found[0], tracked.keys)] for each in found)
    own = np.searchsorted(tracked.keys, keys)
    return Departures(tracked.cells[own], tracked.sides[own], feet, gaps, spans, gaps)


def _nearest(facets: Array, order: int, points: Array) -> tuple[Array, Array]:
    """The facet that is nearest to each of `points`, and the place on it."""
    dim = points.shape[1]
    corners, parts = simplex.subdivision(dim - 1, _PROBES)
    probes = corners[parts].mean(axis=1)
    tree = KDTree(simplex.values_at(facets, order, probes).reshape(-1, dim))
    which, feet = np.empty(len(points), int), np.empty((len(points), dim - 1))
    asked = np.arange(len(points))
    for count in _SEEDS:
        near = tree.query(points[asked], range(1, min(count, tree.n) + 1))[1]
        pairs = asked[:, None] * len(facets) + near // len(probes)
        pairs, first = np.unique(pairs, return_index=True)
        rows, tried = np.divmod(pairs, len(facets))
        seeds = probes[near.ravel()[first] % len(probes)]
        places, distances = nearest_places(facets[tried], order, points[rows], seeds, _NEWTON_STEPS)
        by_distance = np.lexsort((distances, rows))
        best = by_distance[np.unique(rows[by_distance], return_index=True)[1]]
        which[asked], feet[asked] = tried[best], places[best]
        asked = asked[simplex.barycentric(feet[asked]).min(axis=1) < 1e-12]
    return which, feet
