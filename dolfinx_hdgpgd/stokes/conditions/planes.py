"""Boundaries that lie on the axis, or in planes that the mapping does not turn."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_ANGLE = 1e-6  # normals closer than this are equal


def lies_on(boundary: Boundary, coordinate: int) -> Array:
    """Whether this coordinate is zero on each facet of a 2D boundary."""
    positions = boundary.patch.by_entity(boundary.patch.sites.positions)
    return np.abs(positions[:, :, 0, coordinate]).max(axis=1) <= _ANGLE * _lengths(boundary)


def axis_facets(boundary: Boundary) -> Array:
    """Whether each facet lies on the axis, where it must stay. Collective."""
    patch, deformation = boundary.patch, boundary.mesh.deformation
    if not boundary.mesh.cell.axisymmetric:
        return np.zeros(len(patch.cells), bool)
    on_axis = lies_on(boundary, RADIAL)
    radii = patch.by_entity(patch.sites.positions)[..., RADIAL] @ deformation.spanning_factors.T
    moved = on_axis & (np.abs(radii).max(axis=(1, 2)) > 2 * _ANGLE * _lengths(boundary))
    fault = f"The mapping moves the axis {boundary.name}"
    boundary.refuse(moved, fault, "Its y displacement must be zero there.")
    return on_axis


def plane_normals(boundary: Boundary) -> Array | None:
    """The normal of each facet, if it consists of planes that no shape turns. Collective."""
    patch, mesh = boundary.patch, boundary.mesh
    tangents = patch.by_entity(patch.sites.tangents)
    pointwise = unit(perpendicular(tangents[:, :, 0]))
    normals = unit(pointwise.mean(axis=1))
    is_curved = np.abs(pointwise - normals[:, None]).max(initial=0) > _ANGLE
    moved = np.einsum("sk,fqktd->fsqtd", mesh.deformation.spanning_factors, tangents)
    tilt = np.abs(np.einsum("fsqtd,fd->fsqt", unit(moved), normals)).max(initial=0)
    is_flat = not is_curved and tilt <= 10 * _ANGLE
    return normals if all(mesh.comm.allgather(is_flat)) else None


def _lengths(boundary: Boundary) -> Array:
    tangents = boundary.patch.by_entity(boundary.patch.sites.tangents)
    return np.linalg.norm(tangents[:, 0, 0, 0], axis=1)
