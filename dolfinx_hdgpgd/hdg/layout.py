"""Where the unknowns of a state vector lie, and how integrals are laid onto them."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.cells.ridges import RidgePairs
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.data import Data
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, cell_rule, facet_rule, rim_rule
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.mapping.deformation import Deformation

# Data are not polynomials, so they get a few degrees more than the operator.
_EXTRA_DEGREES = 3


class Layout:
    """A state vector is (cells, slots), flattened, with this rank's cells in a chosen order.

    Attributes:
        order: The mesh's index of each cell.
        size: The length of this rank's part of a state vector.
        cell_ids: A number for each cell that does not depend on the partition.
        tags: (cells, facets): the tag of each facet, or -1. Both cells of a facet have its tag.
        is_exterior: (cells, facets): whether each facet is on the boundary of the mesh.
        walls: (cells, facets): whether each facet has multipliers.
        vertices: (cells, dim + 1, dim): their reference positions.
    """

    def __init__(
        self,
        deformation: Deformation,
        cell: ReferenceCell,
        order: Array,
        jit_options: Any,
        walls: Array | None = None,
    ) -> None:
        self.deformation, self.cell, self.order = deformation, cell, order
        self.domain, self.box = deformation.domain, deformation.box
        self.comm, self.jit_options = self.domain.comm, jit_options
        self.size = len(order) * cell.slots
        self.cell_ids = self.domain.cell_ids[order]
        self.tags = np.maximum(self.domain.boundary_tags, self.domain.interface_tags)[order]
        self.is_exterior = self.domain.boundary_tags[order] >= 0
        self.walls = np.zeros(self.tags.shape, bool) if walls is None else walls
        self.vertices = self.domain.cell_nodes[order, : cell.facets]
        self._degree = cell.quadrature_degree(deformation.order) + _EXTRA_DEGREES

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
        data: Data | None = None,
        components: int | None = None,
        is_density: bool = False,
    ) -> Integrand:
        """`function` on `patch`. `names` are those of its quantity, and of itself in messages."""
        components = components or self.cell.components
        integrand = Integrand(
            *names, self.deformation, self.cell.axisymmetric, patch.sites, components, function
        )
        integrand = replace(integrand, is_density=is_density)
        if data is None:
            return integrand
        return replace(
            integrand, sites=data.sites, factors=data.factors, is_physical=data.is_physical
        )

    def tested(
        self, variable: str, patch: Patch, integrand: Integrand, derivative: int = 0
    ) -> Contribution:
        """The integral against the basis of a variable, of "trace" or of "multiplier".

        The last two may be differentiated, as in `ReferenceCell.trace_values`.
        """
        rule = patch.rule
        if variable in ("trace", "multiplier"):
            table = np.stack(
                [self.cell.trace_values(points, derivative) for points in rule.on_facet]
            )
        else:
            table = self.cell.values(rule.points)
        return self._laid_on(variable, patch, integrand, rule.weights[:, None] * table)

    def projected(self, patch: Patch, integrand: Integrand) -> Contribution:
        """The L² projection of `integrand` onto û, on each reference facet of `patch`."""
        table = self.cell.trace_values(patch.rule.on_facet[0])
        weighted = patch.rule.weights[:, None] * table
        projection = np.linalg.solve(table.T @ weighted, weighted.T).T
        return self._laid_on("trace", patch, integrand, projection[None])

    def _laid_on(
        self, variable: str, patch: Patch, integrand: Integrand, tables: Array
    ) -> Contribution:
        slots = np.arange(self.cell.slots)
        if variable in ("trace", "multiplier"):
            view = self.cell.by_facet if variable == "trace" else self.cell.multipliers
            slots = view(slots)[patch.rule.facets[patch.entities]]
        else:
            slots = self.cell.named(slots)[variable]
        table = tables[0] if len(tables) == 1 else tables[patch.entities]
        return Contribution(integrand, table, patch.cells[:, None, None] * self.cell.slots + slots)
