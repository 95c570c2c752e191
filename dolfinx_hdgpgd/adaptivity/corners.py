"""What corners add to the estimate, and how slowly their errors fall.

Where the velocity goes as r^λ, the error of a form falls as h^(2λ). A cell's residuals measure what
the next few halvings of it would gain. All the later ones add up to a multiple of that, as 1 / λ.

Between two slip walls, λ vanishes with the angle θ by which they turn, and the residuals vanish
faster than the error does. But the flow that the cells cannot hold is then known: it resists the
velocity u across the corner with the force ν (θ + 2 |θ|) u. The error of a form is the power of
whatever part of that force `hdg/kinks.py` leaves out.
"""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.adaptivity.exponents import Kind, exponents
from dolfinx_hdgpgd.adaptivity.indicators import Indicators
from dolfinx_hdgpgd.adaptivity.postprocessing import deformed_nodes
from dolfinx_hdgpgd.adaptivity.walls import WallFacets
from dolfinx_hdgpgd.hdg.equations import Equations
from dolfinx_hdgpgd.hdg.kinks import Kinks
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, unit
from dolfinx_hdgpgd.parallel import Array

_SLIT = 0.5  # down to this λ, the weights of the residuals are right as they stand
_MARGIN = 1.5  # on the force at a slip corner, which is right to first order in the angle
_STRAIGHT = 1e-6  # a smaller angle is round-off


class Corners:
    """All is collective."""

    def __init__(self, equations: Equations, walls: WallFacets) -> None:
        self._equations, self._layout, self._walls = equations, equations.layout, walls
        layout, cells = self._layout, np.arange(len(self._layout.order))
        self._vertices = np.empty(layout.tags.shape, int)
        for facet in (0, 1):  # which between them have all the vertices
            numbers = layout.vertex_numbers(cells, np.full(len(cells), facet))
            self._vertices[:, layout.cell.facet_vertices[facet]] = numbers

    def __call__(
        self, found: Indicators, point: Array, solutions: Array, jumps: Array
    ) -> tuple[Indicators, Array]:
        """Complete the indicators that were `found` for the `solutions` on one shape.

        `jumps` tells whether the velocity of any load case jumps at each ridge of the walls.

        Returns:
            The indicators, and the power of h in the error at each vertex, (cells, dim + 1). That
            is infinite where there is no corner.
        """
        layout, walls, dim = self._layout, self._walls, self._layout.cell.dim
        nodes, kinds = deformed_nodes(layout, point), self._kinds(point)
        angles, ours = (
            walls.corner_angles(nodes),
            kinds[walls.cells, walls.sides, None].repeat(dim, 1),
        )
        theirs = walls.across(ours)
        chosen = np.isfinite(angles) & ((ours != Kind.SLIP) | (theirs != Kind.SLIP))
        powers = exponents(angles[chosen], ours[chosen], theirs[chosen], dim)
        facets, ridges = np.nonzero(chosen)
        sides = walls.cells[facets], walls.sides[facets] * dim + ridges
        # A form whose adjoint jumps has the error of one singular flow, and not of two.
        rates = self._at_vertices(*sides, powers * np.where(jumps[chosen], 1, 2))
        tails = np.maximum(_SLIT / self._at_vertices(*sides, powers).min(axis=1), 1)[:, None, None]
        forms, stress = found.forms * tails, found.stress * tails
        if (kinks := self._equations.kinks) is not None:
            missing, slip_rates = self._between_slip_walls(kinks, point, kinds, solutions)
            flows = stress.shape[1]
            forms, rates = forms + missing, np.minimum(rates, slip_rates)
            stress += self._equations.viscosity * missing[:, :flows, :flows]
        return replace(found, forms=forms, stress=stress), rates

    def _kinds(self, point: Array) -> Array:
        """(cells, facets). A slip length that is far below a facet's size acts there as none."""
        equations, layout = self._equations, self._layout
        is_fixed = equations.is_fixed.copy()
        corners = deformed_nodes(layout, point)[:, layout.cell.facet_vertices]
        resolved = np.linalg.norm(np.ptp(corners, axis=2), axis=2) / (layout.cell.degree + 1) ** 2
        for tag, terms in equations.wall_terms.items():
            (length,) = (term.scale(point[None])[0] for term in terms if term.block == "D")
            is_fixed |= (layout.tags == tag) & equations.has_friction & (length < resolved)
        return np.where(is_fixed, Kind.FIXED, np.where(equations.is_open, Kind.OPEN, Kind.SLIP))

    def _between_slip_walls(
        self, kinks: Kinks, point: Array, kinds: Array, solutions: Array
    ) -> tuple[Array, Array]:
        """Each cell's part in the errors of the forms, and the rates at its vertices."""
        layout, cell, patch = self._layout, self._layout.cell, kinks.ridges.patch
        factors, rule = layout.deformation.factors(point[None]), patch.rule
        at = MappedPoints(patch.sites, point[None], factors, cell.axisymmetric)
        turns, outward = (patch.by_entity(each[0]) for each in kinks.turns(at))
        facets, largest = (patch.cells, rule.facets[patch.entities]), np.abs(turns).max(axis=1)
        corners = self._true_corners(kinks, point, largest)

        measures = np.linalg.norm(outward, axis=2) * patch.by_entity(np.abs(at.weight[0, :, 0]))
        missing = measures * (turns / 2 + corners[:, None] * np.abs(turns))
        is_held = kinks.sides[patch.cells, patch.entities]
        held = patch.sites.take(is_held.repeat(len(rule.weights)))
        friction = kinks.friction(replace(at, sites=replace(held, data=kinks.data(kinks.sides))))
        missing[is_held] -= np.trace(friction[0], axis1=1, axis2=2).reshape(-1, len(rule.weights))
        weights = _MARGIN * self._equations.viscosity * np.abs(missing) * rule.weights
        weights *= corners[:, None]

        table = np.stack([cell.trace_values(points) for points in rule.on_facet])[patch.entities]
        traces = cell.by_facet(cell.by_cell(solutions))[:, *facets]
        speeds = np.einsum("aeib,eqb,eqi->eaq", traces, table, unit(outward), optimize=True)
        forms = np.zeros((len(layout.order), len(solutions), len(solutions)))
        np.add.at(forms, patch.cells, (speeds * weights[:, None]) @ speeds.mT)

        ours, chosen = kinds[facets], corners > 0
        theirs = patch.by_entity(kinks.ridges.opposite(ours.repeat(len(rule.weights))))[:, 0]
        powers = exponents(
            np.pi + turns[chosen].mean(axis=1), ours[chosen], theirs[chosen], cell.dim
        )
        return forms, self._at_vertices(patch.cells[chosen], patch.entities[chosen], 2 * powers)

    def _true_corners(self, kinks: Kinks, point: Array, angles: Array) -> Array:
        """How surely each ridge with these `angles` is a corner, from 0 to 1."""
        layout, walls, patch = self._layout, self._walls, kinks.ridges.patch
        if layout.domain.order == 1:
            return kinks.corners * (angles > _STRAIGHT)
        # Curved facets would bend if the wall did, and miss its tangent by less than the square.
        bends = np.zeros(layout.tags.shape)
        bends[walls.cells, walls.sides] = walls.turns(deformed_nodes(layout, point))
        own = bends[patch.cells, patch.rule.facets[patch.entities]].repeat(len(patch.rule.weights))
        bends = patch.by_entity(np.maximum(own, kinks.ridges.opposite(own)))[:, 0] + _STRAIGHT
        return np.where(angles > bends, 1.0, kinks.corners * (angles > _STRAIGHT + bends**2 / 4))

    def _at_vertices(self, cells: Array, sides: Array, values: Array) -> Array:
        """The least of the `values` on some ridges at each vertex of every cell, or infinity."""
        layout, dim = self._layout, self._layout.cell.dim
        facets, far = np.divmod(sides, dim)
        ends = layout.vertex_numbers(cells, facets)[far[:, None] != np.arange(dim)]
        ends, values = (
            np.concatenate(layout.comm.allgather(each)) for each in (ends, values.repeat(dim - 1))
        )
        least = np.full(max(ends.max(initial=0), self._vertices.max(initial=0)) + 1, np.inf)
        np.minimum.at(least, ends, values)
        return least[self._vertices]
