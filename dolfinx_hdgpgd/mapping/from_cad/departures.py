"""Where the free-form walls of a geometry depart from the facets of its mesh.

The search runs from the wall to the facets. The other way, no point of a facet need lead to a tip
or a narrow bump.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.locator import nearest_places
from dolfinx_hdgpgd.core.parallel import Array, Communicator, collective
from dolfinx_hdgpgd.mapping.from_cad.wall_facets import Walls

_PROBES = 3  # divisions of a facet's edges. The centres of the parts are the seeds of a search
_SEEDS = (6, 48)  # the nearest probes to start from: at first, and for a foot on a facet's rim
_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Departures:
    """Small pieces of the true walls, each with its foot: the nearest point on this rank's facets.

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
    comm: Communicator, walls: Walls, shape: Array, nodes: Array, order: int
) -> Departures:
    """Those of the geometry's `shape`, on which the cells have these `nodes`. Collective."""
    dim = nodes.shape[2]
    facets = nodes[walls.cells[:, None], simplex.facet_nodes(dim, order)[walls.sides]]
    parts, shares = comm.gather((walls.keys, walls.numbers, walls.rows, facets)) or [], None
    with collective(comm):
        if comm.rank == 0:
            keys, numbers, rows, facets = map(np.concatenate, zip(*parts, strict=True))
            # An inner facet counts once, and from the same side whatever the partition.
            by_key = np.argsort(keys)
            kept = by_key[np.unique(np.sort(rows[by_key]), axis=0, return_index=True)[1]]
            which, *found = _surveyed(walls, shape, facets[kept], numbers[kept], order)
            starts = np.cumsum([0, *(len(part[0]) for part in parts)])
            owners = np.searchsorted(starts, kept[which], "right") - 1
            found = [kept[which] - starts[owners], *found]
            shares = [[each[owners == rank] for each in found] for rank in range(comm.size)]
    own, *rest = comm.scatter(shares)
    return Departures(walls.cells[own], walls.sides[own], *rest)


def _surveyed(walls: Walls, shape: Array, facets: Array, numbers: Array, order: int) -> list[Array]:
    """For every piece, its facet and then the last four fields of `Departures`."""
    dim = facets.shape[2]
    none = np.empty((0, dim))
    found = [(np.empty(0, int), none[:, 1:], none, np.empty((0, dim - 1, dim)), none)]
    for wall, (middles, spans) in walls.follower.pieces(shape, facets[:, :dim], numbers).items():
        own = np.flatnonzero(numbers == wall)
        which, feet = _nearest(facets[own], order, middles)
        gaps = middles - simplex.map_at(facets[own[which]], order, feet)[0]
        found.append((own[which], feet, gaps, spans, gaps))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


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
