"""The facets on boundaries and thin walls, and the kinks between them."""

import math

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.ridges import (
    CORNER_ANGLE,
    CORNER_RATIO,
    SINGULAR_ANGLE,
    STRAIGHT_ANGLE,
    RidgePairs,
    largest_at_vertices,
)
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.quadrature import facet_rule, ridge_points
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations


class WallFacets:
    """This rank's facets that bound the fluid, but for axes and periodic sides. All is collective.

    Args:
        equations: They know the conditions.
        point: The shape, or None for the reference mesh.

    Attributes:
        nodes: Those of all the cells on that shape, (cells, nodes, dim).
        cells: The position in a state vector of each facet's cell.
        sides: Which facet of that cell it is.
        index: Both, which pick the facets from an array (cells, facets, ...).
        is_slipping: Whether fluid may move along each, and not through it.
        centres: The mean of each one's vertices, (facets, dim).
        central_areas: Its deformed area per unit of the reference facet's, at its centre.
        points: The quadrature points, on the reference facet. `weights` are theirs.
        normals: The outward unit normal at those points, (facets, points, dim).
        duals: The gradient along the facet of its reference coordinates, (..., dim - 1, dim).
        radii: The distance from the axis, or 1 if there is none, (facets, points).
        areas: The deformed quadrature weights, without the radii.
        ridge_middles: The mean of each ridge's vertices, (facets, dim, dim).
        ridge_normals: The facet's mean normal along each ridge, likewise.
        inward: The mean gradient there of the opposite vertex's barycentric weight, likewise.
        turns: About the angle by which the wall turns along each facet.
        across: `RidgePairs.across` for these facets.
        at_opening: (facets, dim): whether an opening lies beyond each ridge.
        ends: Likewise for an opening or a periodic side.
    """

    def __init__(self, equations: Equations, point: Array | None = None) -> None:
        layout = self._layout = equations.layout
        cell, reference = layout.cell, layout.deformation.nodes[0, layout.order]
        self._dim, self._order, dim = cell.dim, layout.domain.order, cell.dim
        self.nodes = nodes = reference if point is None else layout.nodes_at(point)
        chosen = layout.is_exterior | equations.is_fixed
        chosen &= ~equations.on_axis & ~equations.periodic_facets.is_paired
        self.cells, self.sides = self.index = np.nonzero(chosen)
        self.is_slipping = ~(equations.is_fixed | equations.is_open)[chosen]

        corners = nodes[self.cells[:, None], cell.facet_vertices[self.sides]]
        self.centres = corners.mean(axis=1)
        self.ridge_middles = (corners.sum(axis=1, keepdims=True) - corners) / (dim - 1)
        self.central_areas = self._frames(nodes, np.full((1, dim - 1), 1 / dim))[0][:, 0]
        rule = facet_rule(cell, 2 * cell.degree + 1)
        self.points, self.weights = rule.on_facet[0], rule.weights
        areas, self.normals, self.duals = self._frames(nodes, self.points)
        self.areas, self.radii = areas * rule.weights, np.ones_like(areas)
        if cell.axisymmetric:
            x = simplex.values_at(
                nodes[self.cells], layout.deformation.order, rule.points[self.sides]
            )
            self.radii = np.abs(x[..., RADIAL])

        self._vertices = layout.vertex_numbers(*self.index)
        pairs = RidgePairs(layout.comm, self._vertices, self._ridge_frames(reference)[0])
        self.across, self._is_lone = pairs.across, pairs.counts == 1
        self.at_opening = self.beyond(equations.is_open[chosen])
        self.ends = self._is_lone | self.at_opening
        self.ridge_normals, self.inward = normals, inward = self._ridge_frames(nodes)
        self._heights = 1 / np.linalg.norm(inward, axis=2)

        # The angle at each ridge, which is positive where the fluid is convex.
        turn = self.across(normals) - normals
        self._kinks = np.arctan2(
            -np.vecdot(turn, inward) * self._heights, 1 + np.vecdot(turn, normals)
        )
        self._smooth_kinks = self._kinks * (np.abs(self._kinks) <= CORNER_ANGLE)
        # The most by which a facet's normal differs from its mean, and the sum of its curvatures.
        turn = normals - normals.mean(axis=1, keepdims=True)
        self._bends = np.linalg.norm(turn, axis=2).max(axis=1, keepdims=True)
        self._curvatures = (1 - dim) * np.vecdot(turn, inward).sum(axis=1)
        self.turns = 2 * (dim - 1) * self._bends[:, 0]

    def beyond(self, values: Array) -> Array:
        """From `values`, (facets, ...), those of the facet at each ridge: (facets, dim, ...)."""
        return self.across(values[:, None].repeat(self._dim, axis=1))

    def traces(self, vectors: Array) -> Array:
        """û of state `vectors` on these facets, (vectors, facets, dim, basis)."""
        cell = self._layout.cell
        return cell.by_facet(cell.by_cell(vectors))[:, self.cells, self.sides]

    def velocities(self, vectors: Array, points: Array) -> Array:
        """û of state `vectors` at reference `points`, (facets, points, vectors, dim)."""
        return (self.traces(vectors) @ self._layout.cell.trace_values(points).T).transpose(
            1, 3, 0, 2
        )

    def mean_distances(self) -> Array:
        """How far outside each facet a smooth wall lies on average, judged by the kinks.

        A facet of height h interpolates the wall, so its distance is nearly a multiple of the
        polynomial that vanishes at its nodes. That ties the mean distance to the kinks θ: for a
        straight facet it is h θ / 12. A corner differs from a curve in being sharp, or alone.
        """
        dim, order, kinks, vertices = self._dim, self._order, self._smooth_kinks, self._vertices
        ridges = vertices[:, simplex.facet_nodes(dim - 1, 1)].reshape(-1, dim - 1)
        opposite = largest_at_vertices(self._layout.comm, ridges, np.abs(kinks).ravel(), vertices)
        allowed = CORNER_RATIO * opposite
        if order > 1:  # such facets would bend if the wall did
            allowed = np.minimum(allowed, self._bends)
        allowed = np.minimum(allowed, self.across(allowed))
        if is_arc := dim == 2 and order > 1:  # a short arc has no like kinks to compare with
            allowed = np.maximum(allowed, CORNER_RATIO * _kink_on_circle(order, self._bends))
        kinks = np.clip(kinks, -allowed, allowed)
        if is_arc:  # and its end, at a corner or a straight line, shows too small a kink
            kinks = np.take_along_axis(kinks, np.abs(kinks).argmax(axis=1, keepdims=True), axis=1)
        return _distance_per_kink(order) * (dim - 1) / 2 * (kinks * self._heights).sum(axis=1)

    def normal_errors(self) -> Array:
        """The most by which each facet's normal seems to miss the wall's."""
        return np.maximum(np.abs(self._smooth_kinks), self._bends).max(axis=1)

    def area_growth(self) -> Array:
        """The relative growth of each facet's area, per distance of the wall beyond it.

        That is its curvature. A kink counts half, since an arc is h θ² / 24 longer than its chord.
        """
        of_kinks = (self._dim - 1) * (self._smooth_kinks / self._heights).sum(axis=1) / 4
        return of_kinks + self._curvatures

    def tangent_errors(self) -> Array:
        """About the angle by which each end of a facet in 2D misses the wall.

        That is half the kink at its other end, unless that is a corner. A parabola also misses a
        change of the curvature, alike on both sides of a vertex.
        """
        is_smooth = (np.abs(self._kinks) <= CORNER_ANGLE) & ~self._is_lone
        kinks = np.abs(self._kinks) * is_smooth
        angles = np.minimum(kinks, CORNER_RATIO * self.across(kinks[:, ::-1])) / 2
        if self._order > 1:
            angles = np.minimum(angles, self._bends)
        if self._order == 2:
            changes = np.abs(self._curvatures[:, None] - self.beyond(self._curvatures))
            angles += changes * self._heights / 12 * (is_smooth & (self._bends > STRAIGHT_ANGLE))
        return angles[:, ::-1]

    def corner_angles(self) -> Array:
        """The fluid's angle where a wall juts in, ends or changes tag, and NaN at other ridges."""
        kinks, tags = self._kinks, self._layout.tags[self.index]
        is_corner = (kinks < -SINGULAR_ANGLE) | (tags[:, None] != self.beyond(tags)) | self._is_lone
        is_tip = kinks > np.pi - SINGULAR_ANGLE
        return np.where(is_tip, 2 * np.pi, np.where(is_corner, np.pi - kinks, np.nan))

    def _frames(self, nodes: Array, points: Array) -> tuple[Array, Array, Array]:
        """The ratio of the areas, the `normals` and the `duals` at any `points` of any shape."""
        cell, order = self._layout.cell, self._layout.deformation.order
        slopes = simplex.lagrange_basis(order, cell.on_facets(points), 1)[1:]
        nodes = nodes[self.cells] - nodes[self.cells, :1]
        jacobians = (np.moveaxis(slopes, 0, 2)[self.sides] @ nodes[:, None]).mT
        normals = simplex.outward_normals(jacobians, self.sides[:, None])
        tangents = cell.facet_edges[self.sides, None] @ jacobians.mT
        duals = np.linalg.solve(tangents @ tangents.mT, tangents)
        return np.linalg.norm(normals, axis=2), simplex.unit(normals), duals

    def _ridge_frames(self, nodes: Array) -> tuple[Array, Array]:
        """The `ridge_normals` and the `inward` of the shape with these `nodes`."""
        dim = self._dim
        points, weights = ridge_points(dim, self._layout.deformation.order + 1)
        normals, duals = (
            np.tensordot(
                each.reshape(len(each), dim, len(weights), *each.shape[2:]), weights, (2, 0)
            )
            for each in self._frames(nodes, points.reshape(-1, dim - 1))[1:]
        )
        gradients = np.concatenate([-duals.sum(axis=2, keepdims=True), duals], axis=2)
        return normals, gradients[:, range(dim), range(dim)]


def _distance_profile(order: int) -> np.polynomial.Polynomial:
    """The lowest even polynomial that vanishes at a facet's nodes, which lie from -1 to 1."""
    roots = [*np.linspace(-1, 1, order + 1), *[0.0] * (order % 2 == 0)]
    return np.polynomial.Polynomial.fromroots(roots)


def _kink_on_circle(order: int, half_turns: Array) -> Array:
    """The angle between two facets that interpolate a circle, by the remainder of interpolation."""
    profile = _distance_profile(order)
    power = profile.degree() - 1
    remainder = (1 if order % 2 else power) / math.factorial(power + 1)
    return 2 * remainder * profile.deriv()(1) * half_turns**power


def _distance_per_kink(order: int) -> float:
    """The mean distance over h θ."""
    distance = _distance_profile(order)
    return float(-distance.integ()(1) / (4 * distance.deriv()(1)))
