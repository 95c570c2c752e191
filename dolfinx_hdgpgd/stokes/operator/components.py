"""The connected components of the fluid, and the pressure level of those that are enclosed."""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.stokes.operator.equations import Equations


class Components:
    """The parts of the mesh that share no facet but thin walls. Most meshes are one.

    In a region with no opening, the pressure is fixed by a zero mean over the *reference* region,
    which is linear and holds for every shape. The multiplier of that constraint is a uniform
    source, which spreads what the discrete data leak.

    Args:
        equations: The conditions, which know the walls and the openings.
        forms: The scalar forms of the layout.

    Attributes:
        membership: (cells, regions): 1 where a cell lies in a region, else 0.
        tags: The boundaries of each region.
        enclosed: Whether each region has no opening.
        pinned: Whether each cell's ρ is left out of the global system, which is then regular.
    """

    def __init__(self, equations: Equations, forms: ScalarForms) -> None:
        layout = self._layout = equations.layout
        first_ids, labels = _first_connected_cells(equations)
        self.membership = (labels[:, None] == first_ids).astype(float)

        tags = np.array(sorted({*layout.domain.boundaries, *layout.domain.interfaces}))
        bounding = layout.is_exterior | equations.is_fixed
        touches = np.array([self.touched_by(bounding & (layout.tags == tag)) for tag in tags])
        self.tags = [tags[column].tolist() for column in touches.T]
        self.enclosed = ~self.touched_by(equations.is_open)
        self.pinned = np.isin(layout.cell_ids, first_ids[self.enclosed])
        self._inside = self.membership[:, self.enclosed]
        self._means = np.zeros((len(labels), layout.cell.basis))
        if self.enclosed.any():
            reference = layout.deformation.modes[0]
            integrals = forms.mass([reference] * layout.cell.dim, reference, layout.order)[:, 0]
            volumes = total(layout.comm, integrals[:, 0] @ self._inside)
            self._means = integrals * (self._inside @ (1 / volumes))[:, None]

    def touched_by(self, facets: Array) -> Array:
        """Whether each component has any of these `facets`, (cells, facets). Collective."""
        return total(self._layout.comm, facets.any(axis=1) @ self.membership) > 0

    def describe(self, region: int | np.integer) -> str:
        """How a message tells one region from the others, if there are others."""
        names = ", ".join(map(self._layout.domain.label, self.tags[region]))
        return f" bounded by {names}" if len(self.tags) > 1 else ""

    def null_space_loads(self) -> Array:
        """The uniform source of each enclosed region, (regions, size), which moves nothing."""
        loads = np.zeros((self._inside.shape[1], self._layout.size))
        self._pressure(loads)[...] = self._inside.T[:, :, None] * self._means
        return loads

    def balance(self, loads: Array) -> Array:
        """`loads`, (vectors, size), with the net source of each enclosed region spread over it."""
        if not self.enclosed.any():
            return loads
        loads = loads.copy()
        sources = self._pressure(loads)
        through_walls = self._wall_pressure(loads).sum(axis=(-2, -1)) * self._layout.cell.constant
        sources -= self._summed(sources[..., 0] + through_walls)[..., None] * self._means
        return loads

    def level(self, states: Array) -> None:
        """Shift the pressure of `states`, (vectors, size), into the gauge."""
        if self.enclosed.any():
            pressure = self._pressure(states)
            shift = self._summed((pressure * self._means).sum(axis=-1))
            pressure[..., 0] -= shift
            if self._layout.cell.has_multipliers:
                by_facet = shift[..., None] * self._layout.walls * self._layout.cell.constant
                self._wall_pressure(states)[...] -= by_facet[..., None]

    def gauges(self, pressures: Array) -> Array:
        """The mean of `pressures`, (..., cells, basis), in each region that is enclosed, else 0."""
        means = (pressures * self._means).sum(axis=-1) * self._layout.cell.constant
        return total(self._layout.comm, means @ self.membership)

    def _wall_pressure(self, states: Array) -> Array:
        """The multiplier of u·n = 0, which shares the level of the pressure."""
        cell = self._layout.cell
        return cell.multipliers(cell.by_cell(states))[..., 0, :]

    def _pressure(self, states: Array) -> Array:
        cell = self._layout.cell
        return cell.split(cell.by_cell(states)).pressure

    def _summed(self, by_cell: Array) -> Array:
        """For each cell, the sum over its region if that is enclosed."""
        return total(self._layout.comm, by_cell @ self._inside) @ self._inside.T


def _first_connected_cells(equations: Equations) -> tuple[Array, Array]:
    """The smallest cell id of each region, and that of each cell's region."""
    layout, domain, comm = equations.layout, equations.layout.domain, equations.layout.comm
    index_map = domain.mesh.topology.index_map(domain.dim - 1)
    facets = index_map.local_to_global(domain.cell_facets[layout.order].ravel())
    by_node = np.repeat(facets.reshape(*layout.tags.shape, 1), layout.cell.facet_basis, axis=2)
    equations.periodic_facets.copy(by_node)
    facets = np.where(equations.is_fixed, -1, by_node[..., 0]).ravel()
    parts = comm.gather((layout.cell_ids, facets))
    first_ids = labels = None
    if parts is not None:
        ids, facets = (np.concatenate(each) for each in zip(*parts, strict=True))
        nodes = len(ids) + index_map.size_global
        links = np.repeat(ids, domain.dim + 1)[facets >= 0], len(ids) + facets[facets >= 0]
        region = components(nodes, *links)[: len(ids)]
        _, first_ids, region = np.unique(region, return_index=True, return_inverse=True)
        labels = [first_ids[region[part_ids]] for part_ids, _ in parts]
    return comm.bcast(first_ids), comm.scatter(labels)
