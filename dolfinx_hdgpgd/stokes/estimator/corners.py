"""What corners add to the estimate, and how slowly their errors fall.

Where the velocity goes as r^λ, the error of a form falls at the rate 2λ, or at λ if its adjoint
jumps there. A cell's residuals measure what the next few halvings of it would gain. With all the
later ones, that grows as the inverse of the rate. The residuals' own weights suit a rate of 1.

Between two slip walls, λ vanishes with the angle θ by which they turn, and the residuals vanish
faster than the error does. But the flow that the cells cannot hold is then known: it resists the
velocity u across the corner with the force ν (θ + 2 |θ|) u. The error of a form is the power of
whatever part of that force `stokes/operator/kinks.py` leaves out, or applies where the true wall
is smooth.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.ridges import STRAIGHT_ANGLE, largest_at_vertices
from dolfinx_hdgpgd.cells.simplex import diameters, unit
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.estimator.discontinuities import sticking
from dolfinx_hdgpgd.stokes.estimator.indicators import CellIndicators
from dolfinx_hdgpgd.stokes.estimator.solving import Solved
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.kinks import Kinks

_SLOWEST = 0.02  # a lower rate would magnify the residuals of the smooth flow beside the corner
_MARGIN = 1.5  # on the force at a slip corner, which is right to first order in the angle
_SAME = 1e-3  # of a facet's size: how far its vertex may be from a joint of the geometry
_GRID = np.linspace(0.1, 1.0, 181)


class Corners:
    """The corners of the `walls` of one shape, with its `solved` cases. All is collective."""

    def __init__(self, equations: Equations, walls: WallFacets, solved: Solved) -> None:
        self._equations, self._layout = equations, equations.layout
        self._walls, self._solved = walls, solved
        # A slip length that is far below a facet's size acts there as none.
        kinds = np.where(equations.is_open, Kind.OPEN, Kind.SLIP)
        self._kinds = np.where(sticking(equations, solved.point) > 0, Kind.FIXED, kinds)

    def completed(self, found: CellIndicators, jumps: Array) -> tuple[CellIndicators, Array]:
        """Add the corners to the indicators that were `found`, given the `velocity_jumps`.

        Returns:
            The indicators, and the power of h in the error at each vertex, (cells, dim + 1). That
            is infinite where there is no corner.
        """
        walls, dim, cases = self._walls, self._layout.cell.dim, jumps.shape[2]
        ours = self._kinds[walls.index][:, None].repeat(dim, axis=1)
        angles, theirs = walls.corner_angles(), walls.across(ours)
        chosen = np.isfinite(angles) & ((ours != Kind.SLIP) | (theirs != Kind.SLIP))
        powers = self._on_walls(
            chosen, exponents(angles[chosen], ours[chosen], theirs[chosen], dim)
        )
        rates = np.repeat(2 * powers[..., None], cases, axis=2)
        missing = np.zeros_like(found.forms)
        if (kinks := self._equations.kinks) is not None:
            missing, slip_powers = self._between_slip_walls(kinks)
            powers = np.minimum(powers, slip_powers)
        # A form whose adjoint jumps has the error of one singular flow, and not of two.
        for case, is_cut in enumerate(np.moveaxis((jumps > 0) | self._cuts(ours, theirs), 2, 0)):
            at_vertices = np.isfinite(self._on_walls(is_cut, np.zeros(is_cut.sum())))
            rates[at_vertices, case] = powers[at_vertices]
        tails = 1 / rates.min(axis=1).clip(_SLOWEST, 1)
        tails, flows = np.maximum(tails[:, :, None], tails[:, None]), slice(found.stress.shape[1])
        # Where both cases jump, each halving gains as much as the last, down to the slip length.
        depths = np.zeros((len(tails), cases))
        for case, depth in enumerate(np.moveaxis(jumps, 2, 0)):
            ends = (depth > 0) & np.isfinite(depth)
            depths[:, case] = -self._on_walls(ends, -depth[ends]).min(axis=1, initial=0)
        tails += np.minimum(depths[:, :, None], depths[:, None])
        stress = found.stress * tails[:, flows, flows]
        stress += self._equations.viscosity * missing[:, flows, flows]
        found = replace(found, forms=found.forms * tails + missing, stress=stress)
        return found, np.minimum(rates.min(axis=2), 2 * powers)

    def _cuts(self, ours: Array, theirs: Array) -> Array:
        """Where each case jumps beside a slip wall, as a force ends or a pressure is measured."""
        cell, walls = self._layout.cell, self._walls
        loads = cell.split(cell.by_cell(self._solved.loads)).pressure
        motions = walls.traces(self._solved.liftings).mean(axis=3).swapaxes(0, 1)
        others, normals = walls.beyond(motions), walls.ridge_normals[:, :, None]
        # The adjoint of a drag is continuous where its wall ends on a plane along the drag.
        crosses = np.abs(np.vecdot(others, normals)) > STRAIGHT_ANGLE * np.linalg.norm(
            others, axis=3
        )
        is_beside_fixed = (theirs == Kind.FIXED)[..., None]
        is_cut = np.where(motions.any(axis=2)[:, None], is_beside_fixed, crosses)
        is_cut &= (ours == Kind.SLIP)[..., None]
        is_cut |= loads[:, walls.cells].any(axis=2).T[:, None]
        return is_cut & ((ours == Kind.SLIP) | (theirs == Kind.SLIP))[..., None]

    def _between_slip_walls(self, kinks: Kinks) -> tuple[Array, Array]:
        """Each cell's part in the errors of the forms, and λ at its vertices."""
        point, relative = self._solved.point, self._solved.solutions - self._solved.liftings
        layout, cell, patch = self._layout, self._layout.cell, kinks.ridges.patch
        at, rule = layout.mapped(patch.sites, point[None]), patch.rule
        turns, outward = (patch.by_entity(each[0]) for each in kinks.turns(at))
        facets, largest = patch.facets, np.abs(turns).max(axis=1)
        corners = self._true_corners(kinks, largest)

        measures = np.linalg.norm(outward, axis=2) * patch.by_entity(np.abs(at.weight[0, :, 0]))
        missing = measures * (turns / 2 + corners[:, None] * np.abs(turns))
        is_held = kinks.sides[patch.cells, patch.entities]
        held = patch.sites.take(patch.by_site(is_held))
        friction = kinks.friction(replace(at, sites=replace(held, data=kinks.data(kinks.sides))))
        missing[is_held] -= np.trace(friction[0], axis1=1, axis2=2).reshape(-1, len(rule.weights))
        weights = _MARGIN * self._equations.viscosity * np.abs(missing) * rule.weights
        weights *= np.maximum(corners, kinks.corners * is_held)[:, None]

        table = np.stack([cell.trace_values(points) for points in rule.on_facet])[patch.entities]
        traces = cell.by_facet(cell.by_cell(relative))[:, *facets]
        speeds = np.einsum("aeib,eqb,eqi->eaq", traces, table, unit(outward), optimize=True)
        forms = np.zeros((len(layout.order), len(relative), len(relative)))
        np.add.at(forms, patch.cells, (speeds * weights[:, None]) @ speeds.mT)

        ours, chosen = self._kinds[facets], corners > 0
        theirs = kinks.ridges.across(ours)
        powers = exponents(
            np.pi + turns[chosen].mean(axis=1), ours[chosen], theirs[chosen], cell.dim
        )
        return forms, self._at_vertices(patch.cells[chosen], patch.entities[chosen], powers)

    def _true_corners(self, kinks: Kinks, angles: Array) -> Array:
        """How surely each ridge with these `angles` is a corner, from 0 to 1."""
        layout, walls, patch = self._layout, self._walls, kinks.ridges.patch
        if layout.domain.order == 1:
            return kinks.corners * (angles > STRAIGHT_ANGLE)
        # Curved facets would bend if the wall did, and miss its tangent by less than the square.
        bends = np.zeros(layout.tags.shape)
        bends[walls.index] = walls.turns
        bends = (
            np.maximum(bends[patch.facets], kinks.ridges.across(bends[patch.facets]))
            + STRAIGHT_ANGLE
        )
        may_be = (angles > STRAIGHT_ANGLE + bends**2 / 4) & self._are_joints(kinks)
        return np.where(angles > bends, 1.0, kinks.corners * may_be)

    def _are_joints(self, kinks: Kinks) -> Array:
        """Whether each ridge may be a corner of the geometry. Facets kink along a spline too."""
        layout, patch, source = self._layout, kinks.ridges.patch, self._layout.domain.source
        if source is None or source.joints is None or not source.has_geometry:
            return np.ones(len(patch.cells), bool)
        facets, far = np.divmod(patch.entities, layout.cell.dim)
        vertices = layout.vertices[patch.cells[:, None], layout.cell.facet_vertices[facets]]
        distances = KDTree(source.to_mesh(source.joints)).query(vertices)[0]
        distances[np.arange(len(far)), far] = 0.0
        return distances.max(axis=1) <= _SAME * diameters(vertices)

    def _on_walls(self, chosen: Array, values: Array) -> Array:
        """`_at_vertices` for the `chosen` ridges of the walls, (facets, dim)."""
        walls, (facets, ridges) = self._walls, np.nonzero(chosen)
        sides = walls.sides[facets] * self._layout.cell.dim + ridges
        return self._at_vertices(walls.cells[facets], sides, values)

    def _at_vertices(self, cells: Array, sides: Array, values: Array) -> Array:
        """The least of the `values` on some ridges at each vertex of every cell, or infinity."""
        layout, dim = self._layout, self._layout.cell.dim
        facets, far = np.divmod(sides, dim)
        ends = layout.vertex_numbers(cells, facets)[far[:, None] != np.arange(dim)]
        ends, vertices = ends.reshape(-1, dim - 1), layout.cell_vertices
        return -largest_at_vertices(layout.comm, ends, -values, vertices, -np.inf)


class Kind(IntEnum):
    """What holds on one side of a corner."""

    FIXED = 0
    SLIP = 1
    OPEN = 2


def exponents(angles: Array, ours: Array, theirs: Array, dim: int) -> Array:
    """The power λ at corners between two `Kind`s, but at most 1, as in a smooth flow.

    At the angle α, it is the smallest root with a positive real part of

        given velocity on both sides         sin(λ α) = ± λ sin α
        given velocity, and slip             sin(2 λ α) = λ sin 2α
        slip on both sides                   λ = |π / α - 1| or 2 π / α - 1
        open on both sides                   3 sin(λ α) = ± λ sin α
        slip, and open                       3 sin(2 λ α) = -λ sin 2α
        given velocity, and open             5 + 3 cos(2 λ α) = 2 λ² sin² α

    An opening has a given pseudo-traction. The last has complex roots, of real part near π / 2α.
    Along an edge in 3D the velocity is harmonic: λ is π / α for like conditions, and else π / 2α.
    """
    found = np.ones(angles.shape)
    first, second = np.minimum(ours, theirs), np.maximum(ours, theirs)
    for (one, other), function in _EXPONENTS.items():
        chosen = (first == one) & (second == other)
        found[chosen] = function(angles[chosen])
    if dim == 3:
        is_mixed = (first == Kind.FIXED) & (second != Kind.FIXED)
        found = np.minimum(found, np.pi / angles / (1 + is_mixed))
    return np.minimum(found, 1.0)


def _first_root(angles: Array, slopes: Array) -> Array:
    """The first root of sin(λ angle) = λ slope, or 1 if there is none below that."""
    values = np.sin(np.outer(angles, _GRID)) - np.outer(slopes, _GRID)
    has_changed = values * values[:, :1] <= 0
    rows, after = np.arange(len(angles)), np.maximum(has_changed.argmax(axis=1), 1)
    left, right = np.abs(values[rows, after - 1]), np.abs(values[rows, after])
    roots = _GRID[after - 1] + (_GRID[1] - _GRID[0]) * left / (left + right + TINY)
    return np.where(has_changed.any(axis=1), roots, 1.0)


_EXPONENTS: dict[tuple[Kind, Kind], Callable[[Array], Array]] = {
    (Kind.FIXED, Kind.FIXED): lambda a: _first_root(a, -np.sin(a)),
    (Kind.FIXED, Kind.SLIP): lambda a: _first_root(2 * a, np.sin(2 * a)),
    (Kind.FIXED, Kind.OPEN): lambda a: np.pi / (2 * a),
    (Kind.SLIP, Kind.SLIP): lambda a: np.minimum(np.abs(np.pi / a - 1), 2 * np.pi / a - 1),
    (Kind.SLIP, Kind.OPEN): lambda a: _first_root(2 * a, -np.sin(2 * a) / 3),
    (Kind.OPEN, Kind.OPEN): lambda a: _first_root(a, -np.sin(a) / 3),
}
