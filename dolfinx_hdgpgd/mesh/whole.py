"""A whole mesh on rank 0: gathered from a `Domain`, perhaps subdivided, and shared out again."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components, row_numbers
from dolfinx_hdgpgd.cells.simplex import CELL_TYPES, facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.parallel import Array, collective, gathered
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.repair.bisection import Pieces, refined
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.mesh.tags.tagging import facet_meshtags


def distribute(
    comm: MPI.Intracomm, build: Callable[[], CleanMesh], source: Source | None = None
) -> Domain:
    """Share out the mesh that `build` gives on rank 0. It completes the `source`, if it has one."""
    with collective(comm):
        whole = build() if comm.rank == 0 else None
    header = comm.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    part, source = whole or header, source and replace(source, **header.findings)

    dim = part.points.shape[1]
    element = basix.ufl.element(
        "Lagrange", CELL_TYPES[dim], part.order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, part.cells, element, part.points)
    cells = mesh.topology.original_cell_index
    local = np.arange(len(cells), dtype=np.int32)
    domain = Domain(
        mesh,
        facet_meshtags(mesh, part.facet_tags[cells]),
        part.groups[0],
        boundaries={**(source.boundaries or {}), **(source.extents or {})} if source else None,
        cell_tags=dolfinx.mesh.meshtags(mesh, dim, local, part.cell_tags[cells]),
        region_names=part.groups[1],
    )
    domain.source = source
    return domain


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """The cells in the order of their ids. Facet i of cell c has the number c * (dim + 1) + i.

    Attributes:
        nodes: At the equispaced Lagrange points; shape (cells, nodes, dim).
        order: The polynomial degree of the cells.
        tags: The tag of each facet, or -1; shape (facets,).
        regions: The region of each cell, as in `Domain.cell_regions`.
        two_sided: The tags that may lie inside the fluid. Facets with any other tag are on the
            boundary even where two of them coincide, as along a slit.
    """

    nodes: Array
    order: int
    tags: Array
    regions: Array
    two_sided: list[int]

    @classmethod
    def gathered(cls, domain: Domain) -> Self | None:
        """`domain` on rank 0, and None on the others. Collective."""
        own = domain.cell_ids, domain.cell_nodes, domain.tags, domain.cell_regions
        if not (whole := gathered(domain.comm, *own)):
            return None
        _, nodes, tags, regions = whole
        return cls(nodes, domain.order, tags.ravel(), regions, domain.interfaces)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.nodes.shape[2]

    @functools.cached_property
    def twins(self) -> Array:
        """For each facet, its number in the cell on its other side, or -1 on the boundary."""
        which = row_numbers(np.sort(self._places[self._facet_corners]))
        joins = np.flatnonzero((self.tags < 0) | np.isin(self.tags, self.two_sided))
        joins = joins[np.argsort(which[joins], kind="stable")]
        first = np.flatnonzero(np.diff(which[joins]) == 0)
        twins = np.full(len(which), -1)
        twins[joins[first]], twins[joins[first + 1]] = joins[first + 1], joins[first]
        return twins

    def facet_nodes(self, facets: Array) -> Array:
        """Some facets as Lagrange simplices; shape (facets, nodes, dim)."""
        cells, sides = np.divmod(facets, self.dim + 1)
        return self.nodes[cells[:, None], facet_nodes(self.dim, self.order)[sides]]

    def pieces(self, cuts: Array) -> Array:
        """A number for each cell, shared by those that reach each other without crossing `cuts`."""
        facets = np.flatnonzero((self.twins >= 0) & ~cuts)
        cells = np.array([facets, self.twins[facets]]) // (self.dim + 1)
        return components(len(self.nodes), *cells)

    def at_order(self, order: int) -> Self:
        """This mesh, interpolated at another order."""
        nodes = values_at(self.nodes, self.order, lagrange(self.dim, order).points)
        nodes[:, : self.dim + 1] = self.nodes[:, : self.dim + 1]
        return replace(self, nodes=nodes, order=order)

    def cleaned(self, like: Domain) -> CleanMesh:
        """The mesh with the groups of `like`. Each cell keeps its id, and its vertices' order."""
        corners, shape = self._facet_corners, (-1, self.dim + 1)
        corners = np.take_along_axis(corners, np.argsort(self._places[corners]), axis=1)
        inner = np.flatnonzero(self.twins >= 0)
        vertices = components(len(self._places), corners[inner], corners[self.twins[inner]])
        fields = self.order, self.regions, self.tags.reshape(shape), like.groups()
        return CleanMesh.of_cells(vertices.reshape(shape), self.nodes, *fields)

    @functools.cached_property
    def _places(self) -> Array:
        """For each vertex of each cell, a number that it shares with those at the same place."""
        return row_numbers(self.nodes[:, : self.dim + 1]).ravel()

    @property
    def _facet_corners(self) -> Array:
        """The entries of `_places` that are each facet's vertices; shape (facets, dim)."""
        starts = (self.dim + 1) * np.arange(len(self.nodes))
        return (starts[:, None, None] + facet_nodes(self.dim, 1)).reshape(-1, self.dim)


def distributed(whole: WholeMesh | None, like: Domain) -> Domain:
    """The mesh that rank 0 has, with the groups and the source of `like`. Collective."""
    domain = distribute(like.comm, lambda: cast(WholeMesh, whole).cleaned(like))
    domain.source = like.source and replace(like.source, order=domain.order)
    return domain


def subdivided(domain: Domain, ratios: Array, gaps: Array, periods: Sequence[Array] = ()) -> Domain:
    """The mesh, with its cells cut down to about these fractions of their size. Collective.

    It is for a mesh that has no geometry, or whose located boundaries a new mesh would lose.

    Args:
        domain: Any mesh.
        ratios: At the vertices of the owned cells, (cells, dim + 1). They are linear in between.
        gaps: The `wall_gaps` of the old facets, which their pieces inherit.
        periods: Translations between sides whose meshes are alike, and must stay so.
    """
    comm, dim, topology = domain.comm, domain.dim, domain.mesh.topology
    local = topology.connectivity(dim, 0).array[: domain.num_cells * (dim + 1)]
    vertices = topology.index_map(0).local_to_global(local).reshape(-1, dim + 1)
    own = vertices, domain.cell_nodes, domain.cell_regions, domain.tags, ratios, gaps
    whole, new_gaps = gathered(comm, domain.cell_ids, *own), []

    def build() -> CleanMesh:
        _, vertices, nodes, *tags, ratios, gaps = whole
        old = CleanMesh.of_cells(vertices, nodes, domain.order, *tags, domain.groups())
        pieces = refined(Pieces.uncut(old), ratios, periods)
        new_gaps.append(pieces.inherited(gaps, 0.0))
        return pieces.as_mesh(old)

    new = distribute(comm, build)
    new.source, new.misfits = domain.source, domain.misfits
    new.wall_gaps = comm.bcast(new_gaps)[0][new.cell_ids]
    return new
