"""The check that the conditions hold the fluid against every rigid motion."""

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations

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
