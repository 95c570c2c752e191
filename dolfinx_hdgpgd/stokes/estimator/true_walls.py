"""The errors that are due to the distance between the facets and the walls that they stand for."""

import contextlib
import weakref
from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mapping.from_cad.boundary_modes import WallError
from dolfinx_hdgpgd.mapping.from_cad.departures import Departures, departures
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets, boundary_distances
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.estimator.hidden_features import Features
from dolfinx_hdgpgd.stokes.estimator.indicators import CellIndicators
from dolfinx_hdgpgd.stokes.estimator.slivers import Slivers
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_ROUND_OFF = 1e-12  # of the coordinates
_END_MARGIN = 1.5  # on the force at a slip wall's end, which is right to first order in the angle
_HIDDEN_RATE = 1.0  # a feature's error hardly falls until the cells are as small as it is


class TrueWalls:
    """The errors of the walls on any shape. All is collective.

    Args:
        layout: The state vectors.
        reference: The facets of the reference mesh.
        known: The error of a mapping that follows a geometry, whose true walls Gmsh then has.

    Attributes:
        notes: The warning that was given, if the geometry was needed and could not be opened.
        rates: The power of h in each cell's error, if a hidden feature has led it on any shape so
            far, or else infinity.
    """

    def __init__(self, layout: Layout, reference: WallFacets, known: WallError | None) -> None:
        self._layout, self._reference, self._known = layout, reference, known
        self._in_mesh = layout.order[reference.cells], reference.sides
        self._round_off = _ROUND_OFF * largest(layout.comm, np.abs(layout.vertices).max(initial=0))
        self._geometry: TrackedFacets | None = None
        self._on_reference: Departures | None = None
        self._session = contextlib.ExitStack()
        weakref.finalize(self, self._session.close)
        self.notes: list[str] = []
        self.rates = np.full(len(layout.order), np.inf)

    def added(
        self,
        point: Array,
        walls: WallFacets,
        found: CellIndicators,
        slivers: Slivers,
        slopes: Array,
        in_cells: Array,
    ) -> Array:
        """The errors `in_cells` and those of the walls, as (2, cells, columns).

        The second half is what facets of a higher order would lower. A feature between the nodes
        needs smaller cells, so it counts in the first. `slopes` are those of each column in the
        forms, (columns, cases, flows).
        """

        def by_column(forms: Array) -> Array:
            return np.einsum("...ab,oab->...o", forms[..., : slopes.shape[2]], slopes)

        density, slips = by_column(slivers.strains), np.abs(by_column(slivers.slips))
        # The strain's term has a known sign only where the velocity is given.
        powers = by_column(slivers.powers)
        opposes = (powers.sum(axis=1) * density.sum(axis=1) < 0) & walls.is_slipping[:, None]
        density += np.where(opposes[:, None], -powers, powers)
        density += np.copysign(by_column(slivers.leaks), density.sum(axis=1, keepdims=True))
        parts = np.array([in_cells, np.zeros_like(in_cells)])
        smooth = self._slivers(point, walls, density, in_cells)
        np.add.at(parts[1], walls.cells, smooth + self._open_ends(walls)[:, None] * slips)
        if features := self._features(point, walls):
            steep = features.volumes[:, None] * np.abs(by_column(found.dissipation))
            obstacles = features.obstacles[:, None] * slips
            shears = np.einsum("fab,oab->fo", slivers.shears[..., : slopes.shape[2]], abs(slopes))
            np.add.at(steep, walls.cells, obstacles + features.slants[:, None] * shears)
            whole = np.abs(np.einsum("fpc,fp->fc", density, features.distances))
            np.add.at(parts[0], walls.cells, (whole - smooth).clip(min=0))
            self.rates[(steep > parts.sum(axis=0)).any(axis=1)] = _HIDDEN_RATE
            parts[0] += steep
        # A script's Gmsh is slow to start, so it is kept for the next shape. A function's is a
        # fork, which would hold on to the memory of this shape's factorisation.
        source = self._layout.domain.source
        if self._known is None or (source and callable(source.origin)):
            self._session.close()
            self._geometry = None
        return parts

    def drift(self, slopes: Array, errors: Array) -> Array:
        """What the `errors` of the outputs lack of the mapping's, in each cell: (cells, outputs).

        A mapping misplaces the ends of walls too, which no distance from a wall shows. So no output
        is better than that times its `slopes`, which are its size over the flow's width.
        """
        counts = np.bincount(self._reference.cells, minlength=len(self._layout.order))
        mapping = 0.0 if self._known is None else self._known.mapping
        lacking = (mapping * slopes - errors).clip(min=0)
        return np.outer(counts / total(self._layout.comm, counts.sum()).clip(min=1), lacking)

    def gaps(self) -> Array:
        """The mean distances on the reference shape, as `Domain.wall_gaps` has them."""
        gaps = np.zeros(self._layout.tags.shape)
        gaps[self._in_mesh] = self._mean_distances(self._reference)
        return gaps

    def _slivers(self, point: Array, walls: WallFacets, density: Array, in_cells: Array) -> Array:
        """|∫ density δ| over each facet, (facets, columns), as far as δ is smooth there."""
        layout, known, distances = self._layout, self._known, self._mean_distances(walls)
        if known is not None:
            distances = distances.clip(-known.total, known.total)
        errors = np.abs(distances[:, None] * density.sum(axis=1))
        if known is not None and known.total > self._round_off:
            # Kinks cannot show what the mapping adds. Gmsh is slow, so it is asked only if a bound
            # on that would matter, or if the facets are so straight that a curve looks a corner.
            bounds = known.mapping * np.abs(density).sum(axis=1)
            sums = total(layout.comm, np.array([x.sum(axis=0) for x in (bounds, errors, in_cells)]))
            errors += bounds
            if layout.domain.order == 1 or (sums[0] > sums[1] + sums[2]).any():
                measured = self._ask(lambda geometry: self._distances(geometry, point))
                if measured is not None:
                    errors = np.abs(np.einsum("fpc,fp->fc", density, measured))
        return errors

    def _open_ends(self, walls: WallFacets) -> Array:
        """The weight of `Slivers.slips` where a wall in 2D ends on an opening, (facets,).

        A slip wall that turns by θ holds the fluid back by ν θ u. Along the wall the facets' errors
        in that cancel, but for those in the tangents at its two ends.
        """
        cell, known = self._layout.cell, self._known
        if cell.dim == 3 or (known is not None and known.total <= self._round_off):
            return np.zeros(len(walls.cells))
        radii = walls.ridge_middles[..., RADIAL] if cell.axisymmetric else 1.0
        return _END_MARGIN * (walls.tangent_errors() * radii * walls.at_opening).sum(axis=1)

    def _mean_distances(self, walls: WallFacets) -> Array:
        """The distances that the kinks show. Subdividing hides those, and hands on its own."""
        inherited, dim = self._layout.domain.wall_gaps, self._layout.cell.dim
        if inherited is None:
            return walls.mean_distances()
        growth = walls.central_areas / self._reference.central_areas
        return inherited[self._in_mesh] * growth ** (1 / (dim - 1))

    def _distances(self, geometry: TrackedFacets, point: Array) -> Array:
        layout, points = self._layout, self._reference.points
        found = np.zeros((*layout.tags.shape, len(points)))
        found[geometry.cells, geometry.sides] = boundary_distances(
            geometry, layout.deformation, point, points
        )
        return found[self._in_mesh]

    def _features(self, point: Array, walls: WallFacets) -> Features | None:
        """The features of free-form walls. A mapping with no geometry carries the reference's."""
        layout, source = self._layout, self._layout.domain.source
        if source is None or not (source.has_geometry and source.is_free_form):
            return None
        order, in_mesh = layout.deformation.order, walls.nodes[np.argsort(layout.order)]
        if self._known is not None:
            pieces = self._ask(lambda cad: departures(layout.comm, cad, point, in_mesh, order))
        else:
            reference = layout.deformation.nodes[0]
            self._on_reference = self._on_reference or self._ask(
                lambda cad: departures(layout.comm, cad, np.empty(0), reference, order)
            )
            pieces = self._on_reference and self._on_reference.carried(reference, in_mesh, order)
        return Features(layout, walls, pieces) if pieces else None

    def _ask[T](self, question: Callable[[TrackedFacets], T]) -> T | None:
        """The geometry's answer. After a failure, which is warned of, it is not asked again."""
        if self.notes:
            return None
        box = Box(()) if self._known is None else self._layout.box
        try:
            if self._geometry is None:
                self._geometry = self._session.enter_context(
                    TrackedFacets(self._layout.domain, box)
                )
            return question(self._geometry)
        except (HDGPGDError, OSError) as error:
            self.notes.append(
                "The mesh's error may be underrated, because its facets could not be compared with "
                f'the true walls. Opening the geometry again failed with "{error}"'
            )
            warn(self.notes[0])
            return None
