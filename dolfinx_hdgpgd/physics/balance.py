"""The check that enclosed fluid is given as much outflow as inflow."""

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.equations import Equations
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.hdg.regions import Regions
from dolfinx_hdgpgd.parallel import Array, collective, total

# Data on a discrete boundary balance only roughly. This much of ∫|u| is put down to that.
_LEAK = 1e-3


def refuse_net_inflow(equations: Equations, regions: Regions) -> None:
    """Refuse velocities that would fill or drain a region with no opening. Collective."""
    layout, inflows = equations.layout, equations.velocities
    if not inflows or not regions.enclosed.any():
        return
    points = np.unique(np.vstack([velocity.samples(8) for _, velocity in inflows]), axis=0)
    factors = layout.deformation.factors(points)

    def outflow_and_gross(patch: Patch, velocity: Integrand) -> Array:
        at = MappedPoints(velocity.sites, points, factors, layout.cell.axisymmetric)
        u = velocity.function(at)
        pointwise = np.stack([(u * at.normal).sum(2), np.linalg.norm(u * at.measure, axis=2)])
        by_facet = pointwise.reshape(2, len(points), len(patch.cells), len(patch.rule.weights))
        return by_facet @ patch.rule.weights @ regions.membership[patch.cells]

    with collective(layout.comm):
        sums = sum(outflow_and_gross(*each) for each in inflows)
    outflow, gross = total(layout.comm, sums) * layout.cell.revolution
    excess = regions.enclosed * (np.abs(outflow) - _LEAK * gross - 1e-12 * gross.max())
    if excess.max() > 0:
        row, region = np.unravel_index(excess.argmax(), excess.shape)
        raise HDGPGDError(
            f"The fluid{regions.describe(region)} is enclosed, but its velocity data give a net "
            f"inflow of {-outflow[row, region]:.6g} at {layout.box.describe(points[row])}. "
            "Balance the inflow and the outflow, or make one boundary an outlet with Traction()."
        )
