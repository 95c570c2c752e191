"""What the dissipation 2ν ∫ |ε|² adds to the ν ∫ |∇u|² of the operator.

For flows without divergence the difference ν ∫ ∇u : ∇vᵀ is an integral over the boundary, of
tangential derivatives alone. With the tangents T₁ and T₂ of a facet,

    b(u, v) = ν ∫ v·(T₂ × ∂₁u - T₁ × ∂₂u) dξ

which is linear in the mapping's modes. In 2D T₂ is the unit vector along z, and in axisymmetric
flow the radius times that, with ∂₂u = u_r. The jumps of û between facets count as derivatives.
"""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.quadrature import Patch
from dolfinx_hdgpgd.hdg.ridges import Ridges, cross
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations

_Z = np.array([0.0, 0.0, 1.0])


class BoundaryStrain:
    """The symmetric part of b, with a term for each mode. A `BilinearForm`. All is collective.

    It vanishes on walls at rest and on planes of symmetry, cancels between periodic sides and the
    sides of a thin wall, and on slip walls is their curvature term, which the operator has.
    """

    def __init__(self, equations: Equations) -> None:
        layout = self._layout = equations.layout
        moving = equations.is_fixed & ~equations.is_at_rest
        surface = layout.is_exterior & (moving | equations.is_open)
        self._patch = layout.facets(surface)
        # Jumps count on the surface's rim too, where it meets a wall along which the fluid slips.
        outside = layout.is_exterior & ~equations.periodic_facets.is_paired
        self._ridges = Ridges(layout, outside, [each.translation[0] for each in equations.periods])
        inside = self._ridges.patch.by_site(surface[self._ridges.patch.facets])
        self._counts = (inside | self._ridges.opposite(inside))[:, None, None]
        self._viscosity, self.coefficients = equations.viscosity, layout.deformation.factors

    def products(self, left: Array, right: Array) -> Array:
        """Each term's value for some state vectors with others, (modes, left, right)."""
        summed = self._unsymmetric(left, right) + self._unsymmetric(right, left).mT
        return self._viscosity / 2 * total(self._layout.comm, summed)

    def _unsymmetric(self, trial: Array, test: Array) -> Array:
        patch, ridge, cell = self._patch, self._ridges.patch, self._layout.cell
        tangents, slope = patch.sites.tangents, self._at(patch, trial, 1)[:, None]
        if cell.dim == 3:
            other = self._at(patch, trial, 2)[:, None]
            turned = np.cross(tangents[:, :, None, 1], slope) - np.cross(
                tangents[:, :, None, 0], other
            )
        else:
            turned = -self._radii(patch) * cross(slope, _Z)
        if cell.axisymmetric:
            turned -= (
                perpendicular(tangents)[:, :, None] * self._at(patch, trial)[:, None, :, RADIAL:]
            )
        own = self._at(ridge, trial)
        half_jumps = (self._counts * (self._ridges.opposite(own) - own))[:, None] / 2
        if cell.dim == 3:
            jumped = np.cross(ridge.sites.tangents, half_jumps)
        else:
            jumped = -self._radii(ridge) * cross(half_jumps, _Z)
        return self._integral(patch, turned, test) + self._integral(ridge, jumped, test)

    def _at(self, patch: Patch, vectors: Array, derivative: int = 0) -> Array:
        """The values or slopes of û, (sites, vectors, dim)."""
        cell, rule = self._layout.cell, patch.rule
        table = np.stack([cell.trace_values(each, derivative) for each in rule.on_facet])
        nodal = cell.by_facet(cell.by_cell(vectors))[:, patch.cells, rule.facets[patch.entities]]
        values = np.einsum("eqb,veib->eqvi", table[patch.entities], nodal)
        return values.reshape(len(patch.sites), len(vectors), cell.dim)

    def _radii(self, patch: Patch) -> Array:
        """Each mode's share of the radius, or of 1, as (sites, modes, 1, 1)."""
        radii = patch.sites.positions[..., RADIAL]
        if not self._layout.cell.axisymmetric:
            radii = np.broadcast_to(np.arange(radii.shape[1]) == 0, radii.shape).astype(float)
        return radii[..., None, None]

    def _integral(self, patch: Patch, images: Array, test: Array) -> Array:
        weights = patch.sites.signs * patch.weights
        return np.einsum("s,skui,svi->kuv", weights, images, self._at(patch, test), optimize=True)
