"""The iterative solver's fine level: exact solves on the facets of each cell.

This is an additive Schwarz method, whose subspaces are the û on one cell's facets that carry no
net flux through any of them. So it never disturbs the conservation of mass, and needs no pressure.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator


class FacetBlocks:
    """What the two cells of each facet add up to there. Construction is collective.

    Args:
        operator: It knows the unknowns.
        matrices: Each cell's share of the global matrix. Single precision is enough.

    Attributes:
        slots: (facets, size): where each facet's û lies among a cell's condensed unknowns.
        stiffness: (cells, facets, size, size): the global matrix's diagonal block, with the
            identity for what is no unknown.
        fluxes: (cells, facets, size): the functional of the net flux, as a unit vector that is the
            same in both cells. It is zero on a wall or a slip plane.
    """

    def __init__(self, operator: StokesOperator, matrices: Array) -> None:
        cell, numbering = operator.cell, operator.numbering
        by_component = np.arange(cell.dim * cell.trace).reshape(cell.dim, cell.facets, -1)
        self.slots = slots = by_component.swapaxes(0, 1).reshape(cell.facets, -1)
        dofs, size = numbering.dofs[:, slots], slots.shape[1]

        def summed(values: Array) -> Array:
            by_cell = np.zeros(numbering.dofs.shape)
            by_cell[:, slots] = values
            return numbering.summed(by_cell)[:, slots]

        # The two cells see the nodes in different orders, but agree on their global numbers.
        self.stiffness = matrices[:, slots[:, :, None], slots[:, None]].astype(float)
        cells, facets = np.ogrid[: len(dofs), : cell.facets]
        for column in np.moveaxis(dofs.argsort(axis=2), 2, 0):
            place = cells, facets, slice(None), column
            self.stiffness[place] = summed(self.stiffness[place])
        self.stiffness[..., range(size), range(size)] += dofs < 0

        # The flux counts as leaving the cell whose ρ has the larger number.
        own = np.broadcast_to(numbering.dofs[:, -1, None, None], dofs.shape)
        fluxes = summed(np.where(2.0 * own >= summed(own), 1, -1) * matrices[:, -1, slots])
        fluxes *= (dofs >= 0).all(axis=2, keepdims=True)
        lengths = np.linalg.norm(fluxes, axis=2, keepdims=True)
        self.fluxes = fluxes / np.where(lengths > 0, lengths, 1)

    def lightest_fluxes(self, cells: slice) -> Array:
        """The û of least energy on each facet alone that carries a flux, shaped like `fluxes`."""
        shapes = np.linalg.solve(self.stiffness[cells], self.fluxes[cells, ..., None])[..., 0]
        lengths = np.linalg.norm(shapes, axis=2, keepdims=True)
        return shapes / np.where(lengths > 0, lengths, 1)

    def patch_inverses(self, cells: slice, matrices: Array) -> Array:
        """The inverse of the global matrix on each cell's subspace, from the cells' `matrices`."""
        slots, facets = self.slots, np.arange(len(self.slots))
        patches = matrices.astype(float)
        patches[:, slots[:, :, None], slots[:, None]] = self.stiffness[cells]
        patches[:, -1] = patches[:, :, -1] = 0.0
        patches[:, -1, -1] = 1.0
        inverses = np.linalg.inv(patches)
        inverses[:, -1, -1] = 0.0

        fluxes = np.zeros((len(patches), len(slots), patches.shape[1]))
        fluxes[:, facets[:, None], slots] = self.fluxes[cells]
        responses = fluxes @ inverses
        schur = responses @ fluxes.mT
        schur[:, facets, facets] += ~fluxes.any(axis=2)
        inverses -= responses.mT @ (np.linalg.inv(schur) @ responses)
        return inverses
