"""Slip walls as the files of the first releases have them, so that those are still recognised.

There an angle counts as curvature if it lies within one boundary and is under 25° on the reference
mesh, and otherwise as nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.ridges import RELEASED_CORNER_ANGLE
from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.hdg.ridges import Ridges, cross, ridge_step
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary
from dolfinx_hdgpgd.stokes.conditions.slip import RidgeForce
from dolfinx_hdgpgd.stokes.conditions.standard import Condition, Slip
from dolfinx_hdgpgd.stokes.operator.equations import Equations

_PARALLEL = 1e-4


class _ReleasedSlip(Slip):
    def slip_facets(self, boundary: Boundary) -> Array:
        return np.zeros_like(boundary.facets)

    def multiplier_facets(self, boundary: Boundary) -> Array:
        walls, patch = super().multiplier_facets(boundary), boundary.patch
        if boundary.mesh.anywhere(walls):
            return walls
        normals = patch.sites.signs[:, None] * perpendicular(patch.sites.tangents[:, 0])
        normals = unit(patch.by_entity(unit(normals)).mean(axis=1))
        distinct = np.vstack(boundary.mesh.comm.allgather(np.unique(normals.round(7), axis=0)))
        near = [
            KDTree(distinct).query_ball_point(normals, angle, return_length=True)
            for angle in (_PARALLEL, RELEASED_CORNER_ANGLE)
        ]
        if not all(boundary.mesh.comm.allgather(np.array_equal(*near))):
            walls[boundary.facets] = ~boundary.axis_facets()
        return walls

    def _ridge_force(self, wall: Boundary, equations: Equations) -> RidgeForce:
        ridges = Ridges(wall.mesh, wall.facets)
        own = ridges.facet_tangents()
        other = ridges.opposite(own)
        cosines = np.vecdot(unit(perpendicular(own[:, 0])), unit(perpendicular(other[:, 0])))
        other = np.where((cosines > np.cos(RELEASED_CORNER_ANGLE))[:, None, None, None], other, own)
        return RidgeForce(ridges.patch, np.stack([own, other], axis=1), _friction)


def _friction(at: MappedPoints) -> Array:
    ours, theirs = unit(perpendicular(np.einsum("pk,sfkai->fpsai", at.factors, at.sites.data)))
    outward = at.sites.signs[:, None] * cross(ours, ridge_step(at))
    half_angle = np.vecdot(theirs, unit(outward)) / (1 + np.vecdot(ours, theirs))
    strength = np.abs(at.weight[..., 0]) * half_angle
    return strength[..., None, None] * unit(outward)[..., None] * outward[..., None, :]


def with_released_slip(boundaries: Mapping[Any, Condition]) -> dict[Any, Condition]:
    """The `boundaries`, with each `Slip` in its earlier form."""
    return {
        key: _ReleasedSlip(each.length) if isinstance(each, Slip) else each
        for key, each in boundaries.items()
    }
