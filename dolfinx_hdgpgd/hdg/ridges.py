"""The ridges of a surface: the points (in 2D) or edges (in 3D) at which two of its facets meet."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.periodic import images
from dolfinx_hdgpgd.cells.simplex import diameters
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, facet_rule


class Ridges:
    """Quadrature points on the ridges, once from each side. All is collective.

    Args:
        layout: The mesh.
        surface: (cells, facets): which facets belong to it.
        translations: Those of periodic sides, across which the surface goes on.

    Attributes:
        sides: (cells, sides of facets): whether each is a ridge.
        seams: Likewise for the ridges that lie on periodic sides.
        patch: The points. Their tangent runs anticlockwise around their own facet.
    """

    def __init__(
        self, layout: OrderedMesh, surface: Array, translations: Sequence[Array] = ()
    ) -> None:
        self._layout, self.sides = layout, layout.facet_sides(surface, uses=2)
        self.seams, shifts = _seams(layout, surface, translations)
        self.sides |= self.seams
        self.patch = patch = layout.sides(self.sides)
        # The two sides of a seam meet half way. Further coordinates keep other ridges from there.
        moves = patch.by_site(shifts[self.sides]) / 2
        places = np.hstack([patch.sites.positions[:, 0] + moves, np.abs(moves)])
        positions = layout.comm.allgather(places)
        own = sum(map(len, positions[: layout.comm.rank])) + np.arange(len(patch.sites))
        self._partners = own
        if len(own):  # of the two nearest points, one is the point itself
            everywhere = np.vstack(positions)
            self._partners = KDTree(everywhere).query(everywhere[own], 2)[1].sum(axis=1) - own

    def opposite(self, values: Array) -> Array:
        """`values`, (sites, ...), as the other facet has them."""
        return np.concatenate(self._layout.comm.allgather(values))[self._partners]

    def across(self, values: Array) -> Array:
        """`values`, (ridges, ...), as the other facet has them."""
        return self.patch.by_entity(self.opposite(self.patch.by_site(values)))[:, 0]

    def seams_within(self, facets: Array) -> Array:
        """The `seams` that have some of these `facets` on both sides."""
        ours, found = facets[self.patch.facets], np.zeros_like(self.seams)
        found[self.sides] = ours & self.across(ours)
        return found & self.seams

    def facet_tangents(self) -> Array:
        """The modes' tangents along each site's facet, in an order that makes its normal outward.

        Their shape is (sites, modes, dim - 1, dim).
        """
        layout, rule = self._layout, self.patch.rule
        signs = facet_rule(layout.cell, 1).signs[rule.facets]
        rule = replace(rule, directions=layout.cell.facet_edges[rule.facets], signs=signs)
        sites = Patch(layout.deformation, layout.order, rule, self.sides).sites
        tangents = sites.tangents.copy()
        tangents[:, :, 0] *= sites.signs[:, None, None]
        return tangents


def _seams(
    layout: OrderedMesh, surface: Array, translations: Sequence[Array]
) -> tuple[Array, Array]:
    """Which sides of the rim are translates of others, and the shift from each to that other."""
    dim = layout.cell.dim
    seams = np.zeros((len(layout.order), dim * (dim + 1)), bool)
    shifts = np.zeros((*seams.shape, dim))
    if not len(translations):
        return seams, shifts
    rim = layout.rim(surface)
    middles = rim.by_entity(rim.sites.positions[:, 0]).mean(axis=1)
    everywhere = np.vstack(layout.comm.allgather(middles))
    sizes = diameters(layout.vertices[rim.cells])
    # A wall may leave through a corner of the cell, and so across several pairs at once.
    for steps in itertools.product((-1, 0, 1), repeat=len(translations)):
        if any(steps) and len(middles):
            shift = np.dot(steps, translations)
            met, _ = images(middles, sizes, shift, everywhere)
            sides = rim.cells[met], rim.entities[met]
            seams[sides], shifts[sides] = True, shift
    return seams, shifts


def ridge_step(at: MappedPoints) -> Array:
    """The tangent of a ridge or a rim, without its sign. In 2D that is the unit vector along z."""
    return at.tangents[:, :, 0] if at.sites.positions.shape[2] == 3 else np.array([0.0, 0.0, 1.0])


def cross(vectors: Array, other: Array) -> Array:
    """The cross product. Vectors in the plane meet only multiples of z, and stay in the plane."""
    if vectors.shape[-1] == 2:
        return vectors[..., ::-1] * [1.0, -1.0] * other[..., 2:]
    return np.cross(vectors, other)
