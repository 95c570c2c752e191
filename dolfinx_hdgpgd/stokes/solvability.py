"""The checks that the conditions admit one flow: no rigid motion is free, and volume is kept."""

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective, total
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Data on a discrete boundary balance only roughly. This much of ∫|u| is put down to that.
_LEAK = 1e-3
# A motion is free if its mean square flux through the walls is this small beside the largest. The
# facets of a round wall leak some 1e-8 of that, and planes only round-off.
_FREE_BETWEEN_PLANES, _FREE_IN_CURVED_WALLS = 1e-10, 1e-6
_SHAPES = 17


def refuse_free_motion(equations: Equations, regions: Components) -> None:
    """Refuse fluid that can slide or spin as a whole, in any of a few shapes. Collective."""
    layout, dim, touches = equations.layout, equations.layout.cell.dim, regions.touched_by
    is_held = touches(equations.is_fixed & ~equations.is_free_body | equations.has_friction)
    is_plane = equations.plane_normals.any(axis=2) & ~equations.on_axis
    if is_held.any():  # fluid inside a free shell moves with it, also where the shell is cut
        is_cut = is_plane | equations.on_axis | equations.periodic_facets.is_paired
        has_shell = touches(equations.is_free_body & ~layout.is_exterior)
        is_held |= has_shell & ~touches(layout.is_exterior & ~is_cut)
    if is_held.all():
        return
    patch = layout.facets(is_plane | layout.walls)
    shapes = np.vstack([layout.box.centre, layout.box.corners()])[:_SHAPES]
    at = MappedPoints(patch.sites, shapes, layout.deformation.factors(shapes), axisymmetric=False)
    has_curves = touches(layout.walls)
    # A turning fluid has a velocity gradient, which an opening or a periodic side resists.
    may_turn = has_curves & regions.enclosed & ~touches(equations.periodic_facets.is_paired)
    for region in np.flatnonzero(~is_held):
        inside = regions.membership[patch.cells, region]
        for shape, x, normal in zip(shapes, at.x, at.normal, strict=True):
            fluxes = _fluxes(
                equations, patch.by_entity(x), patch.by_entity(normal), patch.rule.weights, inside
            )
            count = len(fluxes.T) if may_turn[region] and not layout.cell.axisymmetric else dim
            gram = total(layout.comm, fluxes.T @ fluxes)[:count, :count]
            gram[RADIAL, RADIAL] += layout.cell.axisymmetric * max(np.trace(gram), 1)
            strengths, motions = np.linalg.eigh(gram)
            least = _FREE_IN_CURVED_WALLS if has_curves[region] else _FREE_BETWEEN_PLANES
            if strengths[0] <= least * strengths[-1]:
                where = f" at {layout.box.describe(shape)}" if has_curves[region] else ""
                raise HDGPGDError(
                    f"The conditions leave a rigid motion free{where}: the fluid"
                    f"{regions.describe(region)} can {_described(motions[:, 0], dim)}. Give a "
                    "boundary NoSlip(), Velocity(data) or a slip length, or the fluid a resistance."
                )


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


def _fluxes(equations: Equations, x: Array, normal: Array, weights: Array, inside: Array) -> Array:
    """The mean normal velocity on each facet, in each translation and then each rotation."""
    comm, normal = equations.layout.comm, normal * weights[:, None]
    count = max(float(total(comm, inside.sum())), 1)
    arm = x - total(comm, inside @ x.mean(axis=1)) / count
    radius = np.sqrt(total(comm, inside @ (arm**2).sum(axis=2).mean(axis=1)) / count) or 1.0
    padding = [(0, 0), (0, 0), (0, 3 - x.shape[2])]
    moments = np.cross(np.pad(arm, padding), np.pad(normal, padding)).sum(axis=1) / radius
    fluxes = np.hstack([normal.sum(axis=1), moments if x.shape[2] == 3 else moments[:, 2:]])
    return fluxes * (inside / np.linalg.norm(normal, axis=2).sum(axis=1))[:, None]


def _described(motion: Array, dim: int) -> str:
    if np.abs(motion[dim:]).max(initial=0) > 1e-2:
        return "spin inside its walls"
    along = motion[:dim] * np.sign(motion[np.abs(motion[:dim]).argmax()])
    return f"slide along {format_position(along.round(3) + 0.0)}"
