"""Geometry that a solver would ignore: regions that overlap or only touch, and orphan facets."""

import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.cells.locator import Locator
from dolfinx_hdgpgd.cells.simplex import barycentric, chord_normals, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.mesh.tags.groups import Groups
from dolfinx_hdgpgd.mesh.tags.tagging import shared_sums

OVERLAP_CURE = (
    "Subtract an obstacle from the region around it, with a second Curve Loop or Surface Loop or "
    "with BooleanDifference. Join regions that are all fluid with BooleanFragments."
)
_JOIN = (
    "the regions that meet there do not share their nodes, so no fluid would cross: join them "
    "with Coherence or BooleanFragments."
)
# How far probes lie from a boundary facet, in heights of its cell. The inner ones are clear of the
# crossing sides of a cusp, and the outer ones of the far side of a thin plate.
_INSIDE, _OUTSIDE = 1e-2, -1e-5
_NEAR_FACET = 0.25  # the barycentric distance within which an orphan facet is a copy of a cell's


class Overlaps:
    """The checks of a mesh with owned `cell_facets` and equispaced `nodes`. All are collective."""

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, nodes: Array, order: int, cell_facets: Array
    ) -> None:
        self._comm, self._dim = mesh.comm, nodes.shape[2]
        self._nodes, self._order, self._cell_facets = nodes, order, cell_facets
        self._facet_map = mesh.topology.index_map(self._dim - 1)
        self._first_cell = mesh.topology.index_map(self._dim).local_range[0]
        self._locator = Locator(nodes, order, np.arange(len(nodes)))

    def refuse_inverted(self) -> None:
        """Cells may have either orientation, so an inverted one is known by its neighbours."""
        normals = chord_normals(self._nodes, self._order)
        normals = shared_sums(self._facet_map, self._cell_facets, normals)
        centres = self._probes(np.linalg.norm(normals[self._cell_facets], axis=2) > 1.5, 0)[0][:, 0]
        if len(centres):
            raise HDGPGDError(
                f"Two cells overlap: they lie on the same side of the facet at {_first(centres)}. "
                f"Mesh it again, with each region listed once. {OVERLAP_CURE}"
            )

    def refuse_unmerged(self, exterior: Array, untagged: Array) -> None:
        """Refuse cells on either side of a boundary, but for a tagged slit within one piece."""
        points, owners = self._probes(exterior, _INSIDE)
        hits, _ = self._hits(points, owners)
        if len(hits):
            place = _first(points.reshape(-1, self._dim)[hits])
            raise HDGPGDError(f"Two regions overlap at {place}. {OVERLAP_CURE}")

        points, owners = self._probes(exterior, _OUTSIDE)
        hits, others = self._hits(points, owners)
        if not len(hits):
            return
        facets = hits // points.shape[1]
        centres = self._probes(exterior, 0)[0][facets, 0]
        is_untagged = np.concatenate(self._comm.allgather(untagged[exterior]))[facets]
        if is_untagged.any():
            raise HDGPGDError(
                f"{len(np.unique(facets[is_untagged]))} facets on the boundary of the mesh have no "
                f"tag, for example at {_first(centres[is_untagged])}. That point is inside the "
                f"fluid, and {_JOIN}"
            )
        pieces = self._pieces()
        is_apart = pieces[owners[facets]] != pieces[others]
        if is_apart.any():
            raise HDGPGDError(
                f"The mesh has a boundary inside the fluid at {_first(centres[is_apart])}: {_JOIN} "
                "For a thin wall, give their common interface a condition."
            )

    def orphans_in_fluid(self, groups: Groups, facet_tags: Array) -> dict[int, str]:
        """A place for each group that has orphan facets, which no cell has, in the fluid.

        Those outside it belong to a solid, and copies of the group's own facets add nothing.
        """
        places = {}
        for group, corners in groups.orphans.items():
            centres = corners.mean(axis=1)
            counts = np.zeros((3, len(corners)), int)
            rows, cells, reference, _ = self._locator.containing(centres)
            is_own = np.isin(facet_tags[cells], groups.find(groups.key(group)))
            counts[0, rows] = 1
            counts[1, rows[(is_own & (barycentric(reference) < _NEAR_FACET)).any(axis=1)]] = 1
            held = self._locator.containing(corners.reshape(-1, self._dim)).points
            counts[2, held // self._dim] = 1
            has_centre, is_copy, has_vertex = total(self._comm, counts) > 0
            # The chord of a curved facet outside the fluid may cut through it, but not end in it.
            if (is_orphan := has_centre & has_vertex & ~is_copy).any():
                places[group] = _first(centres[is_orphan])
        return places

    def _probes(self, chosen: Array, depth: float) -> tuple[Array, ...]:
        """Points by the `chosen` facets of all ranks, (facets, dim + 1, dim), and their cells.

        The first is at a facet's centre, and the others are near its vertices.
        """
        dim = self._dim
        on_facet = np.vstack([np.full(dim, 1 / dim), 0.85 * np.eye(dim) + 0.15 / dim])
        cells, facets = np.nonzero(chosen)
        points = np.empty((len(cells), self._dim + 1, self._dim))
        for facet in range(self._dim + 1):
            places = np.insert((1 - depth) * on_facet, facet, depth, axis=1)[:, 1:]
            nodes = self._nodes[cells[facets == facet]]
            points[facets == facet] = values_at(nodes, self._order, np.ascontiguousarray(places))
        parts = self._comm.allgather((points, cells + self._first_cell))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _hits(self, points: Array, owners: Array) -> Array:
        """The probes that lie in a cell other than their own, and those cells, on all ranks."""
        skipped = np.repeat(owners - self._first_cell, points.shape[1])
        rows, cells, *_ = self._locator.containing(points.reshape(-1, self._dim), skipped)
        return np.hstack(self._comm.allgather(np.array([rows, cells + self._first_cell])))

    def _pieces(self) -> Array:
        """For the cells of all ranks, the number of the connected piece that each is in."""
        own = self._facet_map.local_to_global(self._cell_facets.ravel())
        facets = np.concatenate(self._comm.allgather(own))
        cells = np.arange(len(facets)) // (self._dim + 1)
        count = len(cells) // (self._dim + 1)
        return components(count + self._facet_map.size_global, cells, count + facets)[:count]


def _first(points: Array) -> str:
    """The position of one of these points, chosen whatever the partition."""
    return format_position(points[np.lexsort(points.T)[0]])
