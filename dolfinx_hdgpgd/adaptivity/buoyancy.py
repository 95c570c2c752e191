"""How the hydrostatic parts of the forms change if a wall lies δ beyond its facets.

The power of P = level + g·x in a rigid motion e grows by ∫ g·e δ, as a body displaces less fluid.
The mean P̄ over an area A grows by ∫ (g·n + κ (P - P̄)) δ / A, where κ δ is the growth of the area.
"""

import numpy as np

from dolfinx_hdgpgd.adaptivity.indicators import Residuals
from dolfinx_hdgpgd.adaptivity.postprocessing import deformed_nodes
from dolfinx_hdgpgd.adaptivity.solved import Solved
from dolfinx_hdgpgd.hdg.blocks import RADIAL
from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.physics.superposition import Superposition


def buoyancy_density(flows: Superposition, residuals: Residuals, solved: Solved) -> Array:
    """Its part in `Indicators.walls` of the first flow, (facets, points, cases). Collective."""
    layout, walls, point = flows.equations.layout, residuals.walls, solved.point
    density = np.zeros((len(walls.cells), len(walls.weights), len(solved.cases)))
    if flows.hydrostatics is None:
        return density
    gravity, nodes = flows.hydrostatics.gravity(point[None])[0], deformed_nodes(layout, point)
    cases = [*range(1, flows.flows), *flows.static_cases]
    motions = np.array([solved.cases[each].lifting for each in cases]).reshape(
        len(cases), layout.size
    )
    density[..., cases] = residuals.buoyancy_density(
        point, motions, gravity / flows.equations.ratio(point[None])
    )

    frames, centres = walls.frames(nodes, residuals.wall_points), walls.centres(nodes)
    areas, growth = frames.areas * walls.weights, walls.area_growth(nodes)[:, None]
    if layout.cell.axisymmetric:
        radii = centres[:, RADIAL, None]
        areas, growth = areas * radii, growth + frames.normals[..., RADIAL] / radii
    heads = (centres @ gravity)[:, None]
    for case, means in flows.static_cases.items():
        for weight, facets in means:
            shares = areas * facets[walls.cells, walls.sides, None]
            shares /= total(layout.comm, shares.sum()) or 1.0
            rises = heads - total(layout.comm, (shares * heads).sum())
            density[..., case] += weight * shares * (frames.normals @ gravity + growth * rises)
    # What one side of a thin wall gains, the other loses.
    return density * layout.is_exterior[walls.cells, walls.sides, None, None]
