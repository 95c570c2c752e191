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

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.estimator.indicators import CellIndicators
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

# Only the divergence along the wall is known. A disc that swells has twice that, and no ball more.
_DIVERGENCE = 2.0


class Slivers:
    """What the fluid beyond the facets of one shape adds to the form of each case on each other.

    Construction is collective.

    Attributes:
        strains: Hadamard's 2 ν ε : ε dS, which is the error of the forms for each unit of distance
            between the wall and each of its quadrature points: (facets, points, cases, cases).
        powers: The growth by the forces on the sliver, likewise.
        leaks: The pressure's work on the source, likewise. Its sign is not known.
        shears: The shear stress, times the motion of a case that measures it along the facets,
            (facets, cases, cases).
        slips: The mean of ν û · û on slip walls, for û relative to the wall, likewise.
    """

    def __init__(
        self, flows: MobilityProblem, walls: WallFacets, solved: Solved, found: CellIndicators
    ) -> None:
        self._flows, self._walls, self._solved = flows, walls, solved
        equations, cell = flows.equations, flows.equations.layout.cell
        self._cell = cell
        self._variables = cell.named(cell.by_cell(solved.solutions)[:, walls.cells])
        self._pressures = cell.constant * self._variables["pressure"][..., 0, 0].T
        self._motions = walls.velocities(solved.liftings, walls.points)
        speeds = walls.velocities(solved.solutions, walls.points)
        slips = (speeds - self._motions) * walls.is_slipping[:, None, None, None]
        areas = (walls.areas * walls.radii)[..., None, None]
        mean = walls.weights / walls.weights.sum()
        is_exterior = equations.layout.is_exterior[walls.index][:, None, None, None]

        # A rigid motion has no strain, so a wall may move as it likes.
        strains = self._viscous_stresses()
        self.strains = strains @ strains.mT * areas / (2 * equations.viscosity)
        # What one side of a thin wall gains, the other loses.
        self.powers = (self._forces(speeds, slips, found) * areas + self._buoyancy()) * is_exterior
        work = self._pressures[:, None, :, None] * self._sources()[:, :, None]
        is_held = equations.is_fixed[walls.index][:, None, None, None] & is_exterior
        self.leaks = _DIVERGENCE * areas * is_held * (work + work.mT)
        turns = [
            any(c.integrand.is_tangential for c in each.lifting) for each in flows.cases.values()
        ]
        motions, stresses = (np.linalg.norm(each, axis=3) for each in (self._motions, strains))
        self.shears = np.einsum("fpa,fpb,p->fab", motions * turns, stresses / np.sqrt(2), mean)
        self.slips = equations.viscosity * np.einsum("fpai,fpbi,p->fab", slips, slips, mean)

    def _viscous_stresses(self) -> Array:
        """L + Lᵀ, as (facets, points, cases, components)."""
        cell, walls = self._cell, self._walls
        mixed = self._variables["mixed"] @ cell.values(cell.on_facets(walls.points))[walls.sides].mT
        transposed = np.arange(mixed.shape[2])
        transposed[: cell.dim**2] = transposed[: cell.dim**2].reshape(cell.dim, -1).T.ravel()
        return (mixed + mixed[:, :, transposed]).transpose(1, 3, 0, 2)

    def _sources(self) -> Array:
        """The divergence along the wall of each case's given velocity, (facets, points, cases)."""
        cell, walls = self._cell, self._walls
        slopes = [cell.trace_values(walls.points, n) for n in range(1, cell.dim)]
        traces = walls.traces(self._solved.liftings)
        sources = np.einsum("afin,jpn,fpji->fpa", traces, slopes, walls.duals, optimize=True)
        return sources + cell.axisymmetric * self._motions[..., RADIAL] / walls.radii[..., None]

    def _forces(self, speeds: Array, slips: Array, found: CellIndicators) -> Array:
        """The power of the sources, the pressure and the resistance, for each unit of volume."""
        cell, walls, is_fixed = self._cell, self._walls, self._flows.equations.is_fixed
        # The first polynomial is constant, so a load's first entry holds the source's integral.
        sources = cell.named(cell.by_cell(self._solved.loads))["velocity"][..., 0].swapaxes(0, 1)
        forces = sources[walls.cells] / (cell.constant * found.volumes[walls.cells, None, None])
        if cell.dim == 3:
            ends = walls.ends * is_fixed[walls.index][:, None]
            inward = np.einsum("fr,fri->fi", 2 * ends, walls.inward)
            forces += self._pressures[..., None] * inward[:, None]
        # The pressure's gradient is that of its values at the vertices.
        table = cell.values(simplex.lagrange_nodes(cell.dim, 1))
        values = table @ self._variables["pressure"][:, :, 0].transpose(1, 2, 0)
        vertices = walls.nodes[walls.cells, : cell.facets]
        gradients = np.linalg.solve(*(each[:, 1:] - each[:, :1] for each in (vertices, values)))
        powers = speeds @ forces.mT[:, None] - slips @ gradients[:, None]
        powers = powers + powers.mT
        powers -= found.resistance[walls.cells, None, None, None] * (speeds @ speeds.mT)
        # This form measures how far the fields change. A wall that holds the fluid spares them.
        powers[is_fixed[walls.index], :, 0, 0] = 0.0
        return powers

    def _buoyancy(self) -> Array:
        """The growth of the hydrostatic pressure's power and means, laid out like `powers`."""
        flows, walls, points = self._flows, self._walls, self._solved.point[None]
        found = np.zeros_like(self.strains)
        if not flows.hydrostatics:
            return found
        gravity, comm = flows.hydrostatics.gravity(points)[0], flows.equations.layout.comm
        cases = [*range(1, flows.flows), *flows.static_cases]
        powers = self._motions[:, :, cases] @ gravity / flows.equations.ratio(points)
        found[:, :, cases, 0] = (walls.areas * walls.radii)[..., None] * powers

        areas, growth = walls.areas, walls.area_growth()[:, None]
        if self._cell.axisymmetric:
            radii = walls.centres[:, RADIAL, None]
            areas, growth = areas * radii, growth + walls.normals[..., RADIAL] / radii
        heads = (walls.centres @ gravity)[:, None]
        for case, means in flows.static_cases.items():
            for weight, facets in means:
                shares = areas * facets[walls.index][:, None]
                shares /= total(comm, shares.sum()) or 1.0
                rises = heads - total(comm, (shares * heads).sum())
                shares *= weight(points)[0]
                found[:, :, case, 0] += shares * (walls.normals @ gravity + growth * rises)
        return found
