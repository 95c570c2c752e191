"""The power of the forces on the fluid between the facets and a wall that lies δ beyond them.

Hadamard's formula has the strain of that sliver. Where the wall or the fluid beside it moves, the
form of case a on flow b also grows by

    ∫ (s_b·û_a + s_a·û_b - σ û_a·û_b) δ

Here s is the source and σ the resistance. Along a slip wall fluid flows through the sliver, so -∇p
works on that flow too. In 3D, s also stands for the pressure on the sliver's open ends.

The hydrostatic pressure P = level + g·x is no part of the flows. Its power in a rigid motion e
grows by ∫ g·e δ. Its mean P̄ over an area A grows by ∫ (g·n + κ (P - P̄)) δ / A, where κ δ is the
growth of the area.

A given velocity g need not be solenoidal beside its wall. The sliver then holds a source ∇·g, on
which the other case's pressure works.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.stokes.bodies.mobility import Superposition
from dolfinx_hdgpgd.stokes.estimator.indicators import Indicators, Residuals
from dolfinx_hdgpgd.stokes.estimator.solved import Solved
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

# Only the divergence along the wall is known. A disc that swells has twice that, and no ball more.
_DIVERGENCE = 2.0


class Slivers(NamedTuple):
    """What the fluid beyond the facets adds to the forms of each case on each other.

    Attributes:
        powers: That growth for each unit of δ, laid out like `Indicators.walls`.
        leaks: The pressure's work on the source, likewise. Its sign is not known.
        shears: The shear stress, times the motion of a case that measures it along the facets,
            (facets, cases, cases).
    """

    powers: Array
    leaks: Array
    shears: Array


def slivers(
    flows: Superposition, residuals: Residuals, solved: Solved, found: Indicators
) -> Slivers:
    """Those of one shape. Collective."""
    equations, walls = flows.equations, residuals.walls
    cell, facets = equations.layout.cell, (walls.cells, walls.sides)
    nodes = equations.layout.nodes_at(solved.point)
    areas, liftings = residuals.wall_areas(nodes), np.array([c.lifting for c in solved.cases])
    motions = residuals.wall_velocities(liftings)

    derivatives = [cell.trace_values(residuals.wall_points, n) for n in range(1, cell.dim)]
    traces = cell.by_facet(cell.by_cell(liftings))[:, *facets]
    duals = walls.frames(nodes, residuals.wall_points).inward[:, :, 1:]
    sources = np.einsum("afin,jpn,fpji->fpa", traces, derivatives, duals, optimize=True)
    if cell.axisymmetric:
        sources += motions[..., RADIAL] / walls.radii(nodes, residuals.wall_points)[..., None]
    is_held = (equations.is_fixed & equations.layout.is_exterior)[facets]
    pressures = cell.split(cell.by_cell(solved.solutions)).pressure[:, walls.cells, 0]
    work = cell.constant * pressures.T[:, None, :, None] * sources[:, :, None]
    leaks = _DIVERGENCE * (areas * is_held[:, None])[..., None, None] * (work + work.mT)

    turns = [any(c.integrand.is_tangential for c in each.lifting) for each in flows.cases.values()]
    stresses = np.sqrt(equations.viscosity * np.einsum("fpaa->fpa", found.walls) / areas[..., None])
    speeds = np.linalg.norm(motions, axis=3) * turns
    shears = np.einsum("fpa,fpb,p->fab", speeds, stresses, walls.weights / walls.weights.sum())
    return Slivers(_powers(flows, residuals, solved, found), leaks, shears)


def _powers(flows: Superposition, residuals: Residuals, solved: Solved, found: Indicators) -> Array:
    equations, walls, point = flows.equations, residuals.walls, solved.point
    layout, cell, facets = equations.layout, equations.layout.cell, (walls.cells, walls.sides)
    nodes = layout.nodes_at(point)
    areas, speeds = residuals.wall_areas(nodes), residuals.wall_velocities(solved.solutions)

    # The first polynomial is constant, so a load's first entry holds the source's integral.
    loads = cell.named(cell.by_cell(np.array([each.load for each in solved.cases])))["velocity"]
    sources = loads[..., 0].swapaxes(0, 1)[walls.cells]
    forces = sources / (cell.constant * found.volumes[walls.cells, None, None])
    if cell.dim == 3:
        ends = walls.ends * equations.is_fixed[facets][:, None]
        inward = np.einsum("fr,fri->fi", 2 * ends, walls.ridge_frames(nodes).inward)
        pressures = cell.split(cell.by_cell(solved.solutions)).pressure[..., 0][:, walls.cells]
        forces += cell.constant * pressures.T[..., None] * inward[:, None]
    powers = speeds @ forces.mT[:, None]
    motions = residuals.wall_velocities(np.array([each.lifting for each in solved.cases]))
    slips = (speeds - motions) * walls.is_slipping[:, None, None, None]
    powers -= slips @ _pressure_gradients(cell, nodes, solved.solutions, walls.cells)[:, None]
    sigma = residuals.resistance(point)[walls.cells]
    density = powers + powers.mT - sigma[:, None, None, None] * (speeds @ speeds.mT)
    density *= areas[..., None, None]
    # This form measures how far the fields change. A wall that holds the fluid spares them.
    density[equations.is_fixed[facets], :, 0, 0] = 0.0

    if flows.hydrostatics:
        gravity = flows.hydrostatics.gravity(point[None])[0]
        cases = [*range(1, flows.flows), *flows.static_cases]
        buoyancy = motions[:, :, cases] @ gravity / equations.ratio(point[None])
        density[..., 0][..., cases] += areas[..., None] * buoyancy
        density[..., 0] += _static_means(flows, residuals, nodes, point, len(solved.cases))
    # What one side of a thin wall gains, the other loses.
    return density * layout.is_exterior[facets][:, None, None, None]


def _pressure_gradients(cell: ReferenceCell, nodes: Array, states: Array, cells: Array) -> Array:
    """From the values at the vertices of these `cells`, as (cells, dim, states)."""
    table = cell.values(simplex.lagrange_nodes(cell.dim, 1))
    values = table @ cell.split(cell.by_cell(states)).pressure[:, cells].transpose(1, 2, 0)
    edges = nodes[cells, 1 : cell.facets] - nodes[cells, :1]
    return np.linalg.solve(edges, values[:, 1:] - values[:, :1])


def _static_means(
    flows: Superposition, residuals: Residuals, nodes: Array, point: Array, cases: int
) -> Array:
    """The growth of the mean hydrostatic pressures in each case, (facets, points, cases)."""
    assert flows.hydrostatics is not None
    layout, walls = flows.equations.layout, residuals.walls
    gravity = flows.hydrostatics.gravity(point[None])[0]
    frames, centres = walls.frames(nodes, residuals.wall_points), walls.centres(nodes)
    areas, growth = frames.areas * walls.weights, walls.area_growth(nodes)[:, None]
    if layout.cell.axisymmetric:
        radii = centres[:, RADIAL, None]
        areas, growth = areas * radii, growth + frames.normals[..., RADIAL] / radii
    heads, density = (centres @ gravity)[:, None], np.zeros((*areas.shape, cases))
    for case, means in flows.static_cases.items():
        for weight, facets in means:
            shares = areas * facets[walls.cells, walls.sides, None]
            shares /= total(layout.comm, shares.sum()) or 1.0
            rises = heads - total(layout.comm, (shares * heads).sum())
            shares *= weight(point[None])[0]
            density[..., case] += shares * (frames.normals @ gravity + growth * rises)
    return density
