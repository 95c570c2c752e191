"""Which components of û the boundary conditions leave free."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.stokes.operator.equations import Equations


class Constraints:
    """û is given on walls and inlets, absent on the axis, and tangential where the fluid slips.

    A tilted slip facet keeps û in a mirrored frame, one of whose axes is the normal.

    Attributes:
        free: (cells, facets, dim): whether each component, in that frame, is a global unknown.
        on_axis: (cells, facets): whether each facet lies on the axis.
    """

    def __init__(self, equations: Equations) -> None:
        self._layout, dim = equations.layout, equations.layout.cell.dim
        self.free = np.repeat(~equations.is_fixed[..., None], dim, axis=2)
        self.on_axis = equations.on_axis
        normals = np.where(self.on_axis[..., None], 0.0, equations.plane_normals)
        self.free[self.on_axis | self._layout.walls] = False

        cells, facets = np.nonzero(normals.any(axis=2))
        normal = normals[cells, facets]
        # The weights break ties the same way, whatever the round-off.
        nearest = (np.abs(normal) * [1.0, 1.01, 1.02][:dim]).argmax(axis=1)
        self.free[cells, facets, nearest] = False
        axes = np.eye(dim)[nearest]
        tilted = np.abs(normal * (1 - axes)).max(axis=1) > 1e-12
        bisector = (normal + axes * np.sign(normal))[tilted]
        bisector /= np.linalg.norm(bisector, axis=1, keepdims=True)
        self.tilted = cells[tilted], facets[tilted]
        self.mirrors = np.eye(dim) - 2 * bisector[:, :, None] * bisector[:, None, :]

    def mirror(self, condensed: Array, start: int = 0) -> None:
        """Take û into the frames or back, in place.

        `condensed` is (cells, ..., dim * trace + 1), for the cells from number `start` on.
        """
        cell, (cells, facets) = self._layout.cell, self.tilted
        if not len(cells):
            return
        here = slice(*np.searchsorted(cells, [start, start + len(condensed)]))
        if here.start < here.stop:
            trace = condensed[..., :-1].reshape(*condensed.shape[:2], cell.dim, cell.facets, -1)
            chosen = cells[here] - start, slice(None), slice(None), facets[here]
            trace[chosen] = self.mirrors[here, None] @ trace[chosen]

    def fill_axis(self, states: Array) -> None:
        """Give û on the axis the value of u, in `states` (..., size). No equation involves it."""
        cell, (cells, facets) = self._layout.cell, np.nonzero(self.on_axis)
        by_cell = cell.by_cell(states)
        velocity = cell.named(by_cell)["velocity"][..., cells, :, :]
        cell.by_facet(by_cell)[..., cells, facets, :, :] = velocity @ cell.restriction[facets].mT
