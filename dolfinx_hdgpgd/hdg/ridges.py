"""The ridges of a surface: the points (in 2D) or edges (in 3D) at which two of its facets meet."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, facet_rule
from dolfinx_hdgpgd.parallel import Array


class Ridges:
    """Quadrature points on the ridges, once from each side. All is collective.

    Attributes:
        patch: The points. Their tangent runs anticlockwise around their own facet.
    """

    def __init__(self, layout: Layout, surface: Array) -> None:
        self._layout, self._chosen = layout, layout.facet_sides(surface, uses=2)
        self.patch = layout.sides(self._chosen)
        positions = layout.comm.allgather(self.patch.sites.positions[:, 0])
        own = sum(map(len, positions[: layout.comm.rank])) + np.arange(len(self.patch.sites))
        self._partners = own
        if len(own):  # of the two nearest points, one is the point itself
            everywhere = np.vstack(positions)
            self._partners = KDTree(everywhere).query(everywhere[own], 2)[1].sum(axis=1) - own

    def opposite(self, values: Array) -> Array:
        """`values`, (sites, ...), as the other facet has them."""
        return np.concatenate(self._layout.comm.allgather(values))[self._partners]

    def facet_tangents(self) -> Array:
        """The modes' tangents along each site's facet, in an order that makes its normal outward.

        Their shape is (sites, modes, dim - 1, dim).
        """
        layout, rule = self._layout, self.patch.rule
        signs = facet_rule(layout.cell, 1).signs[rule.facets]
        rule = replace(rule, directions=layout.cell.facet_edges[rule.facets], signs=signs)
        sites = Patch(layout.deformation, layout.order, rule, self._chosen).sites
        tangents = sites.tangents.copy()
        tangents[:, :, 0] *= sites.signs[:, None, None]
        return tangents


def ridge_step(at: MappedPoints) -> Array:
    """The tangent of a ridge or a rim, without its sign. In 2D that is the unit vector along z."""
    return at.tangents[:, :, 0] if at.sites.positions.shape[2] == 3 else np.array([0.0, 0.0, 1.0])


def cross(vectors: Array, other: Array) -> Array:
    """The cross product. Vectors in the plane meet only multiples of z, and stay in the plane."""
    if vectors.shape[-1] == 2:
        return vectors[..., ::-1] * [1.0, -1.0] * other[..., 2:]
    return np.cross(vectors, other)
