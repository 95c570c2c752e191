"""Navier's condition on any wall: u·n = 0, and a Cauchy shear stress of -ν u / λ.

The multipliers of `stokes/operator/slip_walls.py` are a pressure, for u·n = 0, and the shear along
each tangent T_j of the facet. With w the radius or 1, N the normal times the area, and G the
tangents' metric:

    K = (w N, w T_j)        D = -(λ / ν) w G / |N|

So the constraint is exactly separated, and λ may be zero. The natural condition of our form is on
ν ∂u/∂n, which differs from the Cauchy shear by ν S u, where S = ∇n is the wall's curvature:

    C = -ν w |N| S

`stokes/operator/kinks.py` adds to C where two facets meet at an angle.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.parametric.coefficient import Coefficient
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.slip_walls import WallTerm

_FLAT = 1e-8  # a wall's extent times its curvature: below this it is round-off


class RidgeForce(NamedTuple):
    """A force on the ridges of a wall: their points, the sites' data, and the force over -ν u."""

    patch: Patch
    data: Array
    friction: Callable[[MappedPoints], Array]


def wall_terms(
    wall: Boundary, length: Coefficient | None, ridges: RidgeForce, equations: Equations
) -> list[WallTerm]:
    """The terms of a wall with this slip `length`, or with no friction at all. Collective."""
    layout, dim, viscosity = equations.layout, wall.mesh.cell.dim, equations.viscosity
    extent = wall.extent()
    # The facet's size to the power dim - 2, which makes every multiplier a stress.
    sizes = np.linalg.norm(wall.patch.sites.tangents[:, 0, 0], axis=1) ** (dim - 2)

    def coupling(at: MappedPoints) -> Array:
        tangents = np.abs(at.weight)[..., None] * at.sites.data * at.tangents * (length is not None)
        return np.concatenate([at.normal[:, :, None], tangents], axis=2).mT

    def compliance(at: MappedPoints) -> Array:
        # With no friction the shear is coupled to nothing, and any definite matrix makes it zero.
        if length is None:
            at = replace(at, factors=np.eye(1, at.factors.shape[1]).repeat(len(at.points), axis=0))
        tangents = at.sites.data * at.tangents
        area = np.linalg.norm(perpendicular(at.tangents), axis=-1, keepdims=True)
        metric = (np.abs(at.weight) / area)[..., None] * (tangents @ tangents.mT)
        return np.pad(-metric / viscosity, [(0, 0), (0, 0), (1, 0), (1, 0)])

    slip = length or (lambda points: np.full(len(points), extent))
    K, D = (_matrix(wall, wall.patch, f, sizes[:, None, None]) for f in (coupling, compliance))
    terms = [WallTerm(layout, "K", wall.patch, K), WallTerm(layout, "D", wall.patch, D, slip)]
    for patch, matrix in (_curvature(wall, viscosity), _kinks(wall, ridges, viscosity)):
        peaks = [
            np.abs(matrix(each) / matrix.units).max(initial=0)
            for each in matrix.chunks(matrix.samples(4))
        ]
        if largest(layout.comm, max(peaks)) > _FLAT * matrix.floor:
            terms.append(WallTerm(layout, "C", patch, matrix))
    return terms


def _matrix(
    wall: Boundary,
    patch: Patch,
    function: Callable[[MappedPoints], Array],
    data: Array,
    floor: float = 0,
) -> Integrand:
    def flat(at: MappedPoints) -> Array:
        values = function(at)
        return values.reshape(*values.shape[:2], wall.mesh.cell.dim**2)

    names = function.__name__, f"The slip wall {wall.name}"
    components, is_density = wall.mesh.cell.dim**2, patch is wall.patch
    integrand = wall.mesh.integrand(patch, names, flat, components, is_density)
    sites = replace(patch.sites, data=data)
    return replace(integrand, sites=sites, floor=floor)


def _curvature(wall: Boundary, viscosity: float) -> tuple[Patch, Integrand]:
    """-ν S within the facets."""

    def curvature(at: MappedPoints) -> Array:
        normals = unit(at.sites.signs[:, None] * perpendicular(at.tangents))
        second = np.einsum("pk,skabi,psi->psab", at.factors, at.sites.data, normals, optimize=True)
        duals = np.linalg.solve(at.tangents @ at.tangents.mT, at.tangents)
        return viscosity * at.measure[..., None] * (duals.mT @ second @ duals)

    data, typical = wall.patch.second_derivatives(), viscosity / wall.extent()
    return wall.patch, _matrix(wall, wall.patch, curvature, data, typical)


def _kinks(wall: Boundary, ridges: RidgeForce, viscosity: float) -> tuple[Patch, Integrand]:
    """What the angles between the facets add to the curvature."""

    def kink(at: MappedPoints) -> Array:
        return viscosity * ridges.friction(at)

    # A ridge stands for a facet's worth of the wall, so its errors count against that.
    mesh, sites = wall.mesh, wall.patch.sites
    reference = np.eye(1, sites.positions.shape[1])
    at = MappedPoints(sites, np.empty((1, 0)), reference, mesh.cell.axisymmetric)
    area, count = total(mesh.comm, np.array([at.measure.sum(), len(sites)]))
    typical = viscosity / wall.extent() * area / count
    return ridges.patch, _matrix(wall, ridges.patch, kink, ridges.data, typical)
