"""Each cell's part in the squared errors of the velocity and the pressure.

Besides its own error, a cell pollutes all others. A relative error in the energy is taken to make
the same in the fields, as it does when a corner changes the rate of a flow.
"""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.grading import cellwise_weights, extent
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.stokes.estimator.data_errors import DataShares
from dolfinx_hdgpgd.stokes.estimator.indicators import CellIndicators
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator

# The strain that counts as none, beside the velocity over the mesh's length. A uniform flow has
# errors in its energy, but no energy.
_UNIFORM = 1e-4


class FieldErrors:
    """The errors of the fields, in the norms of `stokes/operator/norms.py`. All is collective.

    Attributes:
        extent: The diagonal of the mesh's bounding box.
    """

    def __init__(self, operator: StokesOperator) -> None:
        self._operator, layout = operator, operator.layout
        self._norms = [np.ones((2, len(layout.order)))]
        cellwise = cellwise_weights(layout.comm, layout.vertices, layout.cell.axisymmetric)
        self._norms += [] if cellwise is None else [cellwise]
        self.extent = extent(layout.comm, layout.vertices)

    def __call__(
        self,
        found: CellIndicators,
        weights: Array,
        sizes: Array,
        energy: Array,
        damping: Array,
        data: DataShares,
    ) -> Array:
        """The parts that are due to the cells and to the walls, as (2, cells, fields).

        Args:
            found: The indicators, with the energy of all ranks.
            weights: Those of the flows in each wanted solution, (solutions, flows).
            sizes: What the errors are relative to, (solutions, fields).
            energy: The two parts of the error in each solution's energy, (2, cells, solutions).
            damping: From `away_from`.
            data: What the data add, which are in the first solution alone.
        """
        viscosity, length, flows = self._operator.viscosity, self._operator.length, weights.shape[1]
        energies = np.einsum("sa,ab,sb->s", weights, found.energy[:flows, :flows], weights)
        energies = energies + viscosity * (_UNIFORM * sizes[:, 0] / length) ** 2 + TINY
        shares = energy * damping[:, None] / energies
        shares[0, :, 0] += data.pollution
        relative = total(self._operator.comm, shares.sum(axis=(0, 1)))
        # A pressure that merely holds the fluid at rest is not polluted, so only as much counts as
        # the flow could build up over the mesh's extent.
        friction = viscosity / length**2 + largest(
            self._operator.comm, found.resistance.max(initial=0)
        )
        driven = 2 * self.extent * np.sqrt(friction * energies)
        exposed = sizes.copy()
        exposed[:, 1::2] *= np.minimum(driven / (sizes[:, 1] + TINY), 1)[:, None]
        parts = shares @ (exposed**2 * (relative / np.maximum(relative, 1) ** 2)[:, None])

        velocity, stress = (
            np.einsum("sa,cab,sb->c", weights, each, weights).clip(min=0)
            for each in (found.velocity, found.stress)
        )
        velocity, stress = velocity + data.velocity, stress + data.stress
        for number, norm in enumerate(self._norms):
            parts[0, :, 2 * number] += norm[0] * velocity * (damping if number else 1)
            parts[0, :, 2 * number + 1] += norm[1] * stress
        return parts

    def away_from(self, jumps: Array, centres: Array) -> Array:
        """For cells with these `centres`, a weight that vanishes towards the `jumps` in the data.

        The error in the energy beside a jump never falls, but it stays there.
        """
        if not len(jumps):
            return np.ones(len(centres))
        return np.minimum(KDTree(jumps).query(centres)[0] / self._operator.length, 1) ** 2
