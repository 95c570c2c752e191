"""A surface that the sides of a periodic cell cut, with its pieces joined again.

Each piece is moved by whole periods until it meets its neighbours. The velocity and the viscous
stress are the same there, and the pressure is less by the drop for each period.

Nothing is joined in a direction in which the surface has no end, as a channel's wall has none. Nor
is it in one along which the surface runs straight, as the floor between two ribs does.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.cells.simplex import unit
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.integrals import Density, entity_integrals, normal_flux
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, Sites
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Function, stacked
from dolfinx_hdgpgd.stokes.conditions.drops import NEGLIGIBLE, relations
from dolfinx_hdgpgd.stokes.operator.equations import Equations

_TIE = 1e-2  # of the distance: copies that are equally near, whatever the mesh


class JoinedSurface:
    """A surface in one piece, if periodic sides cut it. All is collective.

    Args:
        equations: They know the periodic pairs.
        facets: The surface, (cells, facets). One that includes periodic sides is left as it is.
        near: Of the copies of a cut body that reach into the cell, the one that is nearest to this
            point is taken, at the centre of the box. By default, that on the first sides is.

    Attributes:
        facets: As given.
        is_cut: Whether any piece is moved.
        is_endless: Whether the surface crosses a periodic side at which it is not joined.
        parts: How many separate parts it has after joining, if it is cut.
        pieces: The piece of each of the facets, (cells, facets).
        vertices: Their numbers, (facets, dim). Those that are joined share one.
        moves: Each mode's translation of each piece, (pieces, modes, dim), alike on all ranks.
    """

    def __init__(self, equations: Equations, facets: Array, near: Array | None = None) -> None:
        self._equations, self._layout, self.facets = equations, equations.layout, facets
        layout, periods = equations.layout, equations.periods
        self.is_endless, self.parts = False, 1
        self.vertices = layout.vertex_numbers(*np.nonzero(facets))
        self.pieces, self._steps = np.zeros(facets.shape, int), np.zeros((1, len(periods)))
        shape = len(periods), len(layout.deformation.nodes), layout.cell.dim
        self._tables = np.reshape([each.translation for each in periods], shape)
        has_sides = any(layout.comm.allgather(equations.periodic_facets.is_paired[facets].any()))
        if periods and not has_sides and equations.joins_periods:
            self._join(near)
        self.moves, self.is_cut = np.tensordot(self._steps, self._tables, 1), self._steps.any()

    @property
    def patch(self) -> Patch:
        """The surface's quadrature points, where they lie once it is joined."""
        return self.moved(self._layout.facets(self.facets))

    def moved(self, patch: Patch) -> Patch:
        """A `patch` on some of the facets or their sides, moved to where they are joined."""
        found = copy.copy(patch)
        found.sites = self.moved_sites(patch, patch.sites)
        return found

    def moved_sites(self, patch: Patch, sites: Sites) -> Sites:
        """The `sites` of a `patch`, with any data that they carry, moved as in `moved`."""
        return replace(sites, positions=sites.positions + self.moves[self._pieces_of(patch)])

    def drop_gain(
        self, velocity: Density | None = None, factors: Sequence[Coefficient] = ()
    ) -> Function | None:
        """What the drops add to ∫ p n·`velocity` over the whole surface, or with none to the mean.

        The `velocity` depends on the user's `factors`. None if they add nothing.
        """
        layout, periods = self._layout, self._equations.periods
        if not self._steps[:, [each.has_drop for each in periods]].any():
            return None
        patch, what = self.patch, "The pressure on a body that periodic sides cut"
        flux = normal_flux(layout, patch, what, velocity, factors)
        coefficients, terms = entity_integrals(flux, patch)
        weights = np.insert(self._steps, 0, 1.0, axis=1)[self.pieces[self.facets]]
        sums = total(layout.comm, terms[..., 0] @ weights)

        def gain(points: Array) -> Array:
            found, drops = coefficients(points) @ sums, [each.pressure_drop for each in periods]
            scale = layout.cell.revolution if velocity else 1 / found[:, 0]
            return -scale * np.vecdot(stacked(drops, points), found[:, 1:])

        return gain

    def _pieces_of(self, patch: Patch) -> Array:
        return patch.by_site(self.pieces[patch.facets])

    def _join(self, near: Array | None) -> None:
        """Find the piece of each facet, and by how many periods of each pair each piece moves."""
        layout, periods, comm = self._layout, self._equations.periods, self._layout.comm
        vertices = np.vstack(comm.allgather(self.vertices))
        count = layout.domain.mesh.topology.index_map(0).size_global
        # Any other vertex is a piece of its own, by which a wall may leave through a cell's corner.
        piece = components(count, vertices[:, :1], vertices)
        pairs = np.vstack([np.insert(p.vertices, 2, n, axis=1) for n, p in enumerate(periods)])
        links = np.column_stack([piece[pairs[:, :2]], pairs[:, 2]])
        part = components(piece.max() + 1, *links.T[:2])
        parts = np.unique(part[piece[vertices]])
        links = np.unique(links[np.isin(part[links[:, 0]], parts)], axis=0)
        if not len(links):
            return
        pieces = np.union1d(piece[vertices], links[:, :2])
        links[:, :2], part = np.searchsorted(pieces, links[:, :2]), part[pieces]
        self.pieces[self.facets] = np.searchsorted(pieces, piece[self.vertices[:, 0]])
        self.parts, self._steps = len(parts), np.zeros((len(pieces), len(periods)))
        is_surface, ties = np.isin(pieces, piece[vertices]), relations(layout, periods)
        is_joined = np.zeros(len(pairs), bool)
        for number in np.unique(part[links[:, 0]]):
            inside, among = part == number, links[part[links[:, 0]] == number]
            facets = self.facets & inside[self.pieces]
            crossings = np.eye(len(periods))[among[:, 2]]
            ends = np.eye(len(pieces))[among[:, 0]] - np.eye(len(pieces))[among[:, 1]]
            steps = np.linalg.lstsq(ends, crossings)[0]
            # What no steps can meet are loops. One that goes around a corner leads nowhere.
            loops = crossings - ends @ steps
            is_kept = (np.abs(loops - loops @ ties.T @ ties) > NEGLIGIBLE).any(axis=0)
            is_kept |= self._runs_along(facets)
            is_kept |= (np.abs(ties.T @ ties[:, is_kept]) > NEGLIGIBLE).any(axis=1)
            self.is_endless |= bool(crossings[:, is_kept].any())
            is_joined |= np.isin(piece[pairs[:, 0]], pieces[inside]) & ~is_kept[pairs[:, 2]]
            steps[:, is_kept] = 0.0
            self._steps[inside] = steps[inside]
            self._steps[inside] -= self._anchor(facets, steps[inside & is_surface], near)
        self.pieces[self.facets] = (is_surface.cumsum() - 1)[self.pieces[self.facets]]
        self._steps = np.where(np.abs(self._steps) > NEGLIGIBLE, self._steps, 0.0)[is_surface]
        self.vertices = components(count, *pairs[is_joined].T[:2])[self.vertices]

    def _runs_along(self, facets: Array) -> Array:
        """Whether these `facets` are parallel to each translation. A thin plate is a body."""
        layout, box = self._layout, self._layout.box
        points = np.vstack([box.lower, box.arbitrary, box.centre, box.upper])
        factors = layout.deformation.factors(points)
        normals = MappedPoints(layout.facets(facets).sites, points, factors, False).normal
        slopes = np.abs(unit(normals) @ unit(factors @ self._tables).transpose(1, 2, 0))
        is_thin = (self._equations.is_fixed & ~layout.is_exterior)[facets].any()
        return total(layout.comm, (slopes > NEGLIGIBLE).sum(axis=(0, 1)) + is_thin) == 0

    def _anchor(self, facets: Array, steps: Array, near: Array | None) -> Array:
        """The row of `steps` that belongs to the piece which stays where it is."""
        layout, order = self._layout, steps @ np.sqrt(2 + np.arange(steps.shape[1]))
        if near is not None:
            factors = layout.deformation.factors(layout.box.centre[None])[0]
            patch, periods = layout.facets(facets), factors @ self._tables
            x = factors @ patch.sites.positions + self._steps[self._pieces_of(patch)] @ periods
            x = np.vstack(layout.comm.allgather(x))
            middles = (x.min(axis=0) + x.max(axis=0)) / 2 - steps @ periods
            distances = np.linalg.norm(middles - near, axis=1)
            order[distances > (1 + _TIE) * distances.min()] = -np.inf
        return steps[order.argmax()]
