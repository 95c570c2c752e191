"""The errors that are due to the distance between the facets and the walls that they stand for."""

import contextlib

import numpy as np

from dolfinx_hdgpgd.adaptivity.indicators import Indicators
from dolfinx_hdgpgd.adaptivity.postprocessing import deformed_nodes
from dolfinx_hdgpgd.adaptivity.walls import WallFacets
from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.geometry.wall_motion import WallError
from dolfinx_hdgpgd.geometry.walls import wall_distances
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.parallel import Array, largest, total

_ROUND_OFF = 1e-12  # of the coordinates


class TrueWalls:
    """All is collective.

    Args:
        layout: The state vectors.
        walls: The facets.
        points: The points of the reference facet at which densities are given.
        known: The error of a mapping that follows a geometry, whose true walls Gmsh then has.
    """

    def __init__(
        self, layout: Layout, walls: WallFacets, points: Array, known: WallError | None
    ) -> None:
        self._layout, self._walls, self._points, self._known = layout, walls, points, known
        self._reference = layout.deformation.nodes[0, layout.order]
        self._round_off = _ROUND_OFF * largest(layout.comm, np.abs(layout.vertices).max(initial=0))

    def added(self, point: Array, found: Indicators, slopes: Array, in_cells: Array) -> Array:
        """The errors `in_cells` and those of the walls, as (2, cells, columns).

        `slopes` are those of each column in the forms, (columns, cases, flows).
        """
        layout, known = self._layout, self._known
        density = np.einsum("fpab,oab->fpo", found.walls[..., : slopes.shape[2]], slopes)
        distances = self._mean_distances(deformed_nodes(layout, point))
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
                with contextlib.suppress(HDGPGDError):  # the script may be gone
                    errors = np.abs(np.einsum("fpc,fp->fc", density, self._from_gmsh(point)))
        by_cell = np.zeros_like(in_cells)
        np.add.at(by_cell, self._walls.cells, errors)
        return np.array([in_cells, by_cell])

    def gaps(self) -> Array:
        """The mean distances on the reference shape, as `Domain.wall_gaps` has them."""
        gaps = np.zeros(self._layout.tags.shape)
        gaps[self._in_mesh] = self._mean_distances(self._reference)
        return gaps

    def _mean_distances(self, nodes: Array) -> Array:
        """By the kinks. Subdividing hides those, so its distances stretch with their facets."""
        inherited, dim = self._layout.domain.wall_gaps, self._layout.cell.dim
        if inherited is None:
            return self._walls.mean_distances(nodes)
        centre = np.full((1, dim - 1), 1 / dim)
        now, then = (self._walls.frames(x, centre).areas[:, 0] for x in (nodes, self._reference))
        return inherited[self._in_mesh] * (now / then) ** (1 / (dim - 1))

    def _from_gmsh(self, point: Array) -> Array:
        cells, sides, found = wall_distances(self._layout.deformation, point[None], self._points)
        distances = np.zeros((*self._layout.tags.shape, len(self._points)))
        distances[cells, sides] = found[0]
        return distances[self._in_mesh]

    @property
    def _in_mesh(self) -> tuple[Array, Array]:
        return self._layout.order[self._walls.cells], self._walls.sides
