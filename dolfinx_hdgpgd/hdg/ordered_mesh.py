"""The cells of a deforming mesh in the solver's order, with quadrature on them and their facets."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.cells.ridges import RidgePairs
from dolfinx_hdgpgd.core.parallel import Array, agreed
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.quadrature import (
    MappedPoints,
    Patch,
    Sites,
    cell_rule,
    facet_rule,
    rim_rule,
)
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.mapping.deformation import Deformation

# Data are not polynomials, so they get a few degrees more than the operator.
_EXTRA_DEGREES = 3


class OrderedMesh:
    """This rank's cells in a chosen order. Conditions see this before any unknown is laid out.

    Attributes:
        order: The mesh's index of each cell.
        cell_ids: A number for each cell that does not depend on the partition.
        tags: (cells, facets): the tag of each facet, or -1. Both cells of a facet have its tag.
        is_exterior: (cells, facets): whether each facet is on the boundary of the mesh.
        vertices: (cells, dim + 1, dim): their reference positions.
    """

    def __init__(
        self, deformation: Deformation, cell: ReferenceCell, order: Array, jit_options: Any
    ) -> None:
        self.deformation, self.cell, self.order = deformation, cell, order
        self.domain, self.box = deformation.domain, deformation.box
        self.comm, self.jit_options = self.domain.comm, jit_options
        self.cell_ids = self.domain.cell_ids[order]
        self.tags = np.maximum(self.domain.boundary_tags, self.domain.interface_tags)[order]
        self.is_exterior = self.domain.boundary_tags[order] >= 0
        self.vertices = self.domain.cell_nodes[order, : cell.facets]
        self._degree = cell.quadrature_degree(deformation.order) + _EXTRA_DEGREES

    def anywhere(self, chosen: Array) -> bool:
        """Whether any rank has `chosen` any cell or facet. Collective."""
        return any(self.comm.allgather(chosen.any()))

    def point(self, values: Mapping[str, float]) -> Array:
        """A user's parameter values, which must be the same on all ranks. Collective."""
        return agreed(self.comm, "parameter values", lambda: self.box.point(values))

    def mapped(self, sites: Sites, points: Array) -> MappedPoints:
        """Some `sites` on the shapes at these parameter `points`."""
        return MappedPoints(sites, points, self.deformation.factors(points), self.cell.axisymmetric)

    def cells(self) -> Patch:
        """All the cells."""
        everything = np.ones((len(self.order), 1), bool)
        return Patch(self.deformation, self.order, cell_rule(self.cell, self._degree), everything)

    def tagged(self, tags: Iterable[int]) -> Array:
        """Whether each facet has one of these tags, (cells, facets)."""
        return np.isin(self.tags, list(tags))

    def facets(self, chosen: Array) -> Patch:
        """The facets where `chosen`, (cells, facets), is true."""
        return Patch(self.deformation, self.order, facet_rule(self.cell, self._degree), chosen)

    def nodes_at(self, point: Array) -> Array:
        """The nodes of the cells on the shape at `point`, (cells, nodes, dim)."""
        factors = self.deformation.factors(point[None])[0]
        return np.tensordot(factors, self.deformation.nodes, 1)[self.order]

    @functools.cached_property
    def cell_vertices(self) -> Array:
        """The numbers over all ranks of each cell's vertices, (cells, dim + 1)."""
        dim, topology = self.cell.dim, self.domain.mesh.topology
        local = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[self.order]
        return topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)

    def vertex_numbers(self, cells: Array, facets: Array) -> Array:
        """The numbers over all ranks of the vertices of some facets, (facets, dim)."""
        return self.cell_vertices[cells[:, None], self.cell.facet_vertices[facets]]

    def rim(self, surface: Array) -> Patch:
        """The ends or edges of the facets in `surface`. A closed one has none. Collective."""
        return self.sides(self.facet_sides(surface, uses=1))

    def sides(self, chosen: Array) -> Patch:
        """The ends or edges of facets where `chosen`, as from `facet_sides`, is true."""
        return Patch(self.deformation, self.order, rim_rule(self.cell, self._degree), chosen)

    def facet_sides(self, surface: Array, uses: int) -> Array:
        """Whether `uses` facets of `surface` meet at each side, (cells, sides). Collective."""
        dim = self.cell.dim
        chosen = np.zeros((*self.tags.shape, dim), bool)
        chosen[surface] = (
            RidgePairs(self.comm, self.vertex_numbers(*np.nonzero(surface))).counts == uses
        )
        return chosen.reshape(len(self.order), dim * (dim + 1))

    def integrand(
        self,
        patch: Patch,
        names: tuple[str, str],
        function: Callable[[MappedPoints], Array],
        components: int | None = None,
        is_density: bool = False,
    ) -> Integrand:
        """`function` on `patch`. `names` are those of its quantity, and of itself in messages."""
        axisymmetric, count = self.cell.axisymmetric, components or self.cell.components
        found = Integrand(*names, self.deformation, axisymmetric, patch.sites, count, function)
        return replace(found, is_density=is_density)
