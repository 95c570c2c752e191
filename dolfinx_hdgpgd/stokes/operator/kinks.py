"""The angles between the facets of slip walls, and the friction that stands for them.

Let θ be the angle by which the wall turns at a ridge, positive where it juts into the fluid.

On a curve, θ is curvature, which adds the force -ν θ u across the ridge. Without it, the error of
cubic cells would be of second order, and straight facets would give another flow altogether.

At a true corner the velocity vanishes, so any such force is consistent. But it vanishes as
r^(|θ| / π), nearly all within the cells at the corner, whatever their size. To first order, that
part of the flow holds the rest back by -ν (θ + 2 |θ|) u. With this force the flow converges to that
of the sharp corner, and not by way of a corner that is rounded over one cell.
"""

import math

import numpy as np

from dolfinx_hdgpgd.cells.ridges import CORNER_ANGLE, CORNER_RATIO, largest_at_vertices
from dolfinx_hdgpgd.cells.simplex import diameters, perpendicular, unit
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.hdg.ridges import Ridges, cross, ridge_step
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points

_FORCELESS = 1e-4  # a smaller angle takes no force that matters, and may come from rounded nodes
_SMOOTHING = 0.1  # of |θ|, so that polynomials can follow a parameter that flattens a corner
# A weight goes from 0 to 1 between each pair. The kinks of a curve are alike, and a corner's is
# several times those around it. In a hollow corner of over 60°, as where a wall meets a plane of
# symmetry, the velocity vanishes quickly enough without any force.
_ALONE, _OPEN = (2.0, CORNER_RATIO), (np.radians(-62), -CORNER_ANGLE)


class Kinks:
    """The ridges between the `facets` of all slip walls and planes. Construction is collective.

    Args:
        layout: The mesh.
        facets: (cells, facets): where the fluid slips.
        translations: Those of the periodic pairs, across which the walls go on.

    Attributes:
        ridges: All of them, flat or not.
        sides: (cells, sides of facets): those that take a force on some shape.
        corners: How surely each ridge is a corner and no part of a curve, from 0 to 1.
    """

    def __init__(self, layout: OrderedMesh, facets: Array, translations: list[Array]) -> None:
        self._layout, self.ridges = layout, Ridges(layout, facets, translations)
        own = self.ridges.facet_tangents()
        self._tangents = np.stack([own, self.ridges.opposite(own)], axis=1)
        lowest, highest = self._angle_range()
        angles = np.maximum(-lowest, highest)
        self._shares = np.interp(highest, _OPEN, [0, 1])
        around = np.maximum(self._curve_angles(angles), _FORCELESS)
        self.corners = np.interp(angles / around, _ALONE, [0, 1])
        self.sides = np.zeros_like(self.ridges.sides)
        self.sides[self.ridges.sides] = self._shares > 0
        self._is_bent = (self._shares > 0) & (angles > _FORCELESS)

    def bent_facets(self) -> Array:
        """Which facets meet another at an angle that takes a force, (cells, facets)."""
        found = np.zeros(self._layout.tags.shape, bool)
        np.logical_or.at(found, self.ridges.patch.facets, self._is_bent)
        return found

    def data(self, sides: Array) -> Array:
        """What `friction` needs at the sites of some of the `sides`."""
        patch = self.ridges.patch
        weights = patch.by_site(np.column_stack([self._shares, self.corners]))
        flat = self._tangents.reshape(len(weights), math.prod(self._tangents.shape[1:]))
        return np.hstack([weights, flat])[patch.by_site(sides[self.ridges.sides])]

    def friction(self, at: MappedPoints) -> Array:
        """Each facet's half of the force, over -ν u: (points, sites, dim, dim)."""
        share, corner = at.sites.data[:, :2].T
        tangents = at.sites.data[:, 2:].reshape(len(share), *self._tangents.shape[1:])
        sine, cosine, outward = _turn(at, tangents)
        # For small angles these are θ and |θ|. They are smooth and bounded for all, and the first
        # vanishes in a hollow right angle, which the mesh may take for a curve.
        curve = sine + (1 - cosine) ** 2
        magnitude = 2 * (1 - cosine) / np.sqrt(2 * (1 - cosine) + _SMOOTHING**2)
        strength = np.abs(at.weight[..., 0]) * share * (curve / 2 + corner * magnitude)
        return strength[..., None, None] * unit(outward)[..., None] * outward[..., None, :]

    def turns(self, at: MappedPoints) -> tuple[Array, Array]:
        """At the sites of all ridges, θ and the way out of the facet times the ridge's length."""
        sine, cosine, outward = _turn(at, self._tangents)
        angles = np.arctan2(sine, cosine)
        # Two facets that lie on each other are the sides of a slit.
        return np.where(angles < _FORCELESS - np.pi, np.pi, angles), outward

    def _angle_range(self) -> tuple[Array, Array]:
        """The least and the greatest θ of each ridge, over some shapes."""
        layout, patch, found = self._layout, self.ridges.patch, []
        for point in np.unique(fingerprint_points(layout.box), axis=0)[:, None]:
            at = MappedPoints(patch.sites, point, layout.deformation.factors(point), False)
            found.append(patch.by_entity(self.turns(at)[0][0]))
        return np.min(found, axis=(0, 2)), np.max(found, axis=(0, 2))

    def _curve_angles(self, angles: Array) -> Array:
        """For each ridge, the largest kink at the far vertices of its two facets."""
        layout, patch, dim = self._layout, self.ridges.patch, self._layout.cell.dim
        facets, far = np.divmod(patch.entities, dim)
        vertices, is_far = layout.vertex_numbers(patch.cells, facets), far[:, None] == range(dim)
        # No curve is drawn with right angles.
        evidence = np.sin(2 * angles.clip(max=np.pi / 2)) / 2
        ends = vertices[~is_far].reshape(-1, dim - 1)
        around = largest_at_vertices(layout.comm, ends, evidence, vertices[is_far])
        if (gaps := layout.domain.wall_gaps) is not None:
            # The pieces of a straight facet still stand for a curve, which lies h θ / 12 away.
            corners = layout.vertices[patch.cells[:, None], layout.cell.facet_vertices[facets]]
            gaps = np.abs(gaps[layout.order][patch.cells, facets])
            around = np.maximum(around, 12 * gaps / diameters(corners))
        return np.maximum(around, self.ridges.across(around))


def _turn(at: MappedPoints, tangents: Array) -> tuple[Array, Array, Array]:
    """The sine and cosine of θ, and the way out of the facet times the length of the ridge."""
    ours, theirs = unit(perpendicular(np.einsum("pk,sfkai->fpsai", at.factors, tangents)))
    outward = at.sites.signs[:, None] * cross(ours, ridge_step(at))
    return np.vecdot(theirs, unit(outward)), np.vecdot(ours, theirs), outward
