"""The reference cell: its bases, its facets, and the layout of a cell's unknowns."""

import itertools
import math
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np

from dolfinx_hdgpgd.cells.simplex import barycentric, facet_corners, facet_nodes
from dolfinx_hdgpgd.core.parallel import Array


class Variable(NamedTuple):
    """A variable of an equation. The first of a cell's also has a trace û on the facets.

    Attributes:
        name: Its public name.
        components: How many it has, or None for a scalar whose views lack that axis.
        has_global_mean: Whether its constant coefficient is an unknown of the global system.
    """

    name: str
    components: int | None
    has_global_mean: bool = False


class ReferenceCell:
    """A simplex with an orthonormal basis for its variables, and a nodal one for û on facets.

    Every cell keeps its own copy of û, with the nodes in its own order. A state vector is then
    just (cells, slots), and a cell's numbers do not depend on how the mesh is partitioned.

    Attributes:
        components: The number of components of û.
        basis: The number of basis functions of the cell.
        facet_basis: The number of nodes of û on a facet.
        trace: The number on all facets together.
        slots: The number of unknowns of a cell.
        has_multipliers: Whether those end with multipliers on its facets.
        revolution: What makes an integral over the mesh one over the whole body: 2π or 1.
        lattice: (basis, dim): the points of `nodal_element`, in which users get the fields.
        restriction: (facets, facet_basis, basis): the cell's basis at the nodes of û.
    """

    def __init__(
        self,
        dim: int,
        degree: int,
        axisymmetric: bool,
        variables: Sequence[Variable] = (Variable("u", 1),),
        has_multipliers: bool = False,
    ) -> None:
        self.dim, self.degree, self.axisymmetric = dim, degree, axisymmetric
        simplices = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
        self.facet_type, self.cell_type = simplices[dim - 2 : dim]
        variant = basix.LagrangeVariant
        self.element = basix.ufl.element("DG", self.cell_type, degree, variant.legendre)
        self.trace_element = basix.ufl.element("DG", self.facet_type, degree, variant.gll_warped)
        self.facets = dim + 1
        self.basis, self.facet_basis = self.element.dim, self.trace_element.dim
        self.trace = self.facets * self.facet_basis
        self.components, self._variables = variables[0].components or 1, variables
        self._views: Any = namedtuple("Views", [each.name for each in variables])  # type: ignore[misc]
        sizes = [(each.components or 1) * self.basis for each in variables]
        sizes[0] += self.components * self.trace
        self._starts = [0, *itertools.accumulate(sizes)]
        self.has_multipliers = has_multipliers
        self.slots = self._starts[-1] + has_multipliers * self.components * self.trace
        self.revolution = 2 * math.pi if axisymmetric else 1.0

        self.nodal_element = basix.ufl.element("DG", self.cell_type, degree, variant.gll_warped)
        self.lattice = self.nodal_element.basix_element.points
        self.facet_vertices, corners = facet_nodes(dim, 1), facet_corners(dim)
        self._origins, self.facet_edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
        self.restriction = self.values(self.on_facets(self.trace_element.basix_element.points))

    def on_facets(self, points: Array) -> Array:
        """`points` of the reference facet, placed on each facet: (facets, points, dim)."""
        return self._origins[:, None] + points @ self.facet_edges

    def values(self, points: Array) -> Array:
        """The cell's basis at `points`, (..., dim), as (..., basis)."""
        table = self.element.basix_element.tabulate(0, points.reshape(-1, self.dim))
        return table.reshape(*points.shape[:-1], self.basis)

    def trace_values(self, points: Array, derivative: int = 0) -> Array:
        """The basis of û at `points` of the reference facet, (points, facet_basis).

        A `derivative` of 1 or 2 gives its slope along that direction of the facet instead.
        """
        return self.trace_element.basix_element.tabulate(1, np.array(points))[derivative, :, :, 0]

    def facet_symmetries(self) -> Array:
        """The orders that the nodes of û take as a facet is turned and flipped."""
        weights = barycentric(self.trace_element.basix_element.points)
        turned = weights[:, list(itertools.permutations(range(self.dim)))].swapaxes(0, 1)
        return np.abs(turned[:, :, None] - weights).sum(axis=-1).argmin(axis=-1)

    def quadrature_degree(self, order: int) -> int:
        """Exact for the discrete derivative when the mapping has degree `order`.

        The Piola identity then holds exactly, so a constant pressure exerts no force in a cell.
        """
        return 2 * self.degree + (self.dim - 1) * (order - 1) + order * self.axisymmetric

    def split(self, state: Array) -> Any:
        """A named tuple of views of the variables in `state`, each (..., components, basis).

        In the first, the coefficients of each component are followed by those of its trace.
        """
        views, lead = [], state.shape[:-1]
        for variable, (start, stop) in zip(
            self._variables, itertools.pairwise(self._starts), strict=True
        ):
            view, count = state[..., start:stop], variable.components
            views.append(view.reshape(*lead, count, (stop - start) // count) if count else view)
        return self._views(*views)

    def named(self, state: Array) -> dict[str, Array]:
        """Views (..., components, coefficients) of each variable and of the "trace", by name."""
        views = {
            variable.name: view if variable.components else view[..., None, :]
            for variable, view in zip(self._variables, self.split(state), strict=True)
        }
        first = views[name := self._variables[0].name]
        return views | {name: first[..., : self.basis], "trace": first[..., self.basis :]}

    def by_facet(self, state: Array) -> Array:
        """A view of û in `state`, as (..., facets, components, facet_basis)."""
        trace = self.named(state)["trace"]
        return trace.reshape(*trace.shape[:-1], self.facets, self.facet_basis).swapaxes(-2, -3)

    def multipliers(self, state: Array) -> Array:
        """A view of the multipliers in `state`, like that of `by_facet`. It may have no facets."""
        shape = self.facets * self.has_multipliers, self.components, self.facet_basis
        return state[..., self._starts[-1] :].reshape(*state.shape[:-1], *shape)

    def condensed(self, state: Array) -> Array:
        """A copy of the global unknowns: û, component by component, and then any global means."""
        named = self.named(state)
        trace = named["trace"].reshape(*state.shape[:-1], self.components * self.trace)
        means = [named[each.name][..., 0] for each in self._variables if each.has_global_mean]
        return np.concatenate([trace, *means], axis=-1)

    def by_cell(self, vectors: Array) -> Array:
        """State vectors (..., cells * slots) as (..., cells, slots)."""
        return vectors.reshape(*vectors.shape[:-1], vectors.shape[-1] // self.slots, self.slots)

    @property
    def constant(self) -> float:
        """The value of the first basis function."""
        return math.sqrt(math.factorial(self.dim))
