"""Where the unknowns of a state vector lie, and how integrals are laid onto them."""

from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.hdg.quadrature import Patch
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.mapping.deformation import Deformation


class Layout(OrderedMesh):
    """A state vector is (cells, slots), flattened, with the cells in the mesh's chosen order.

    Attributes:
        size: The length of this rank's part of a state vector.
        walls: (cells, facets): whether each facet has multipliers.
    """

    def __init__(
        self,
        deformation: Deformation,
        cell: ReferenceCell,
        order: Array,
        jit_options: Any,
        walls: Array | None = None,
    ) -> None:
        super().__init__(deformation, cell, order, jit_options)
        self.size = len(order) * cell.slots
        self.walls = np.zeros(self.tags.shape, bool) if walls is None else walls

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
