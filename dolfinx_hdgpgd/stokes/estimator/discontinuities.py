"""Jumps in the velocity that is given on the walls, which leave some outputs without a limit.

Beside a jump the stress grows as 1 / r, so the energy grows as the logarithm of the cells' size.
A form diverges in that way if the data of both its load cases jump at the same ridge.
"""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import diameters
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.hdg.quadrature import facet_rule, ridge_points
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Projected data miss their value at a ridge by up to three times what they miss at Gauss points.
_BEYOND_PROJECTION = 10.0
# Of the largest value. Curved facets turn a normal, and bend a rigid rotation, by less than this.
SMALLEST_JUMP = 0.05
_SMALLEST_TILT = 1e-3  # the same, across a slip wall that is flat


def sticking(equations: Equations, point: Array) -> Array:
    """The logarithm of how far a slip length lies below what each facet resolves, or else 0.

    The fluid sticks to a facet where this is positive. It is infinite where û is given.
    """
    layout = equations.layout
    corners = layout.nodes_at(point)[:, layout.cell.facet_vertices]
    resolved = diameters(corners) / (layout.cell.degree + 1) ** 2
    lengths = np.where(equations.is_fixed, 0.0, np.inf)
    for tag, terms in equations.wall_terms.items():
        (length,) = (term.scale(point[None])[0] for term in terms if term.block == "D")
        lengths[(layout.tags == tag) & equations.has_friction] = length
    with np.errstate(divide="ignore"):
        return np.log(resolved / lengths).clip(min=0)


def velocity_jumps(equations: Equations, walls: WallFacets, solved: Solved) -> Array:
    """Where each case's velocity jumps, as (facets, dim, cases) for the ridges. Collective.

    The entries are 0 where it does not. At a jump they are the `sticking`, since a slip length
    ends the growth of the stress.
    """
    layout, cell, normals = equations.layout, equations.layout.cell, walls.ridge_normals
    values = walls.velocities(solved.liftings, ridge_points(cell.dim, 1)[0][:, 0])
    values += _suction(equations, walls, solved.loads)[:, None, :, None] * normals[:, :, None]

    # Any slip wall stops the velocity across it.
    planes = equations.plane_normals[walls.index][:, None]
    planes = np.where(layout.walls[walls.index][:, None, None], normals, planes)
    differences = values - walls.across(values)
    in_all = np.linalg.norm(differences, axis=3)
    across_plane = np.abs(np.vecdot(differences, walls.across(planes)[:, :, None]))

    liftings = cell.by_facet(cell.by_cell(solved.liftings))
    doubts = _unresolved(equations, solved.point, liftings[0])[walls.index]
    for each in (in_all, across_plane):
        each[..., 0] -= _BEYOND_PROJECTION * (doubts[:, None] + walls.beyond(doubts))
    peaks = np.linalg.norm(values, axis=3).max(axis=(0, 1), initial=0)
    peaks = largest(layout.comm, np.maximum(peaks, np.abs(liftings).max((1, 2, 3, 4), initial=0)))
    ours = sticking(equations, solved.point)[walls.index]
    both = np.minimum(ours[:, None], walls.beyond(ours))[..., None]
    jumps = np.where(in_all > SMALLEST_JUMP * peaks, both, 0.0)
    tilts = walls.beyond(walls.normal_errors()).clip(_SMALLEST_TILT, SMALLEST_JUMP)
    return np.where(across_plane > tilts[..., None] * peaks, ours[:, None, None], jumps)


def _unresolved(equations: Equations, point: Array, lifting: Array) -> Array:
    """The most by which û misses the given velocity on each facet, (cells, facets)."""
    cell, misses = equations.layout.cell, np.zeros(equations.is_fixed.shape)
    for patch, velocity in equations.velocities:
        given = patch.by_entity(velocity(point[None]).reshape(-1, cell.dim))
        table = cell.trace_values(patch.rule.on_facet[0])
        found = table @ lifting[patch.cells, patch.entities].mT
        misses[patch.cells, patch.entities] = np.abs(given - found).max(axis=(1, 2), initial=0)
    return misses


def _suction(equations: Equations, walls: WallFacets, loads: Array) -> Array:
    """The normal velocity that a load on the pressure of a wall's facet is, (facets, cases).

    The adjoint of a mean pressure has one.
    """
    cell = equations.layout.cell
    rule = facet_rule(cell, 2 * cell.degree)
    loads = cell.split(cell.by_cell(loads)).pressure
    # The lowest moments tell which of a cell's facets bears the load.
    moments = (rule.weights @ cell.values(rule.points))[:, : cell.facets]
    densities = loads[..., : cell.facets] @ np.linalg.inv(moments)
    densities *= np.abs(densities) > np.abs(densities).max(axis=2, keepdims=True) / 2
    areas = walls.central_areas * (walls.centres[:, RADIAL] if cell.axisymmetric else 1)
    return (densities * ~equations.is_open)[:, walls.cells, walls.sides].T / areas[:, None]
