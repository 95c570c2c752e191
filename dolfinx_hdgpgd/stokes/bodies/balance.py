"""The check that enclosed fluid is given as much outflow as inflow."""

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, total
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import Patch
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Data on a discrete boundary balance only roughly. This much of ∫|u| is put down to that.
_LEAK = 1e-3


def refuse_net_inflow(equations: Equations, regions: Components) -> None:
    """Refuse velocities that would fill or drain a region with no opening. Collective."""
    if found := _worst_inflow(equations.layout, regions, equations.velocities):
        region, inflow, shape = found
        raise HDGPGDError(
            f"The fluid{region} is enclosed, but its velocity data give a net inflow of "
            f"{inflow:.6g} at {shape}. Balance the inflow and the outflow, or make one boundary an "
            "outlet with Traction()."
        )


def refuse_pistons(flows: MobilityProblem) -> None:
    """Refuse a free body whose rigid motion would fill or drain enclosed fluid. Collective."""
    for body in flows.bodies if len(flows.regions.enclosed) > 1 else ():
        for case in body.load_cases():
            motion = body.boundary.patch, case.lifting[0].integrand
            if found := _worst_inflow(flows.equations.layout, flows.regions, [motion]):
                raise HDGPGDError(
                    f"The free body {body.key!r} seals off the fluid{found[0]}, whose volume "
                    "changes if the body moves. Give the body NoSlip(), leave a gap beside it, or "
                    "open that fluid with Traction()."
                )


def _worst_inflow(
    layout: Layout, regions: Components, inflows: list[tuple[Patch, Integrand]]
) -> tuple[str, float, str] | None:
    """The enclosed region that these velocities fill or drain, the inflow, and the shape."""
    if not inflows or not regions.enclosed.any():
        return None
    points = np.unique(np.vstack([velocity.samples(8) for _, velocity in inflows]), axis=0)

    def outflow_and_gross(patch: Patch, velocity: Integrand) -> Array:
        at = layout.mapped(velocity.sites, points)
        u = velocity.function(at)
        pointwise = np.stack([(u * at.normal).sum(2), np.linalg.norm(u * at.measure, axis=2)])
        by_facet = pointwise.reshape(2, len(points), len(patch.cells), len(patch.rule.weights))
        return by_facet @ patch.rule.weights @ regions.membership[patch.cells]

    with collective(layout.comm):
        sums = sum(outflow_and_gross(*each) for each in inflows)
    outflow, gross = total(layout.comm, sums) * layout.cell.revolution
    excess = regions.enclosed * (np.abs(outflow) - _LEAK * gross - 1e-12 * gross.max())
    if excess.max() <= 0:
        return None
    row, region = np.unravel_index(excess.argmax(), excess.shape)
    return regions.describe(region), -outflow[row, region], layout.box.describe(points[row])
