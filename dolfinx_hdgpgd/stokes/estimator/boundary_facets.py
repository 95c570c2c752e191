"""The facets on boundaries and thin walls, and the kinks between them."""

import math
from dataclasses import dataclass

import basix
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
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations


@dataclass(frozen=True, eq=False)
class Frames:
    """The geometry at some points of each facet, as arrays (facets, points, ...).

    Attributes:
        normals: The outward unit normal.
        areas: The deformed area per unit of the reference facet's.
        inward: (..., dim, dim): the gradient along the facet of each vertex's barycentric weight.
    """

    normals: Array
    areas: Array
    inward: Array


class WallFacets:
    """This rank's facets that bound the fluid, but for axes and periodic sides. Collective.

    Attributes:
        cells: The position in a state vector of each one's cell.
        sides: Which facet of that cell it is.
        is_slipping: Whether fluid may move along each, and not through it.
        at_opening: (facets, dim): whether an opening lies beyond each ridge.
        ends: Likewise for an opening or a periodic side.
        across: `RidgePairs.across` for these facets.
        weights: Those of the facets' quadrature, on the reference facet.
        ridge_points: (dim, points, dim - 1): Gauss points on each ridge of the reference facet.
    """

    def __init__(self, equations: Equations, weights: Array) -> None:
        layout = self._layout = equations.layout
        dim, chosen = layout.cell.dim, (layout.is_exterior | equations.is_fixed)
        chosen &= ~equations.on_axis & ~equations.periodic_facets.is_paired
        self.cells, self.sides = np.nonzero(chosen)
        self.is_slipping, self.weights = ~(equations.is_fixed | equations.is_open)[chosen], weights
        self.ridge_points, self._ridge_weights = _ridge_rule(dim, layout.deformation.order)
        self._vertices = layout.vertex_numbers(self.cells, self.sides)
        normals = self.ridge_frames(layout.deformation.nodes[0, layout.order]).normals
        pairs = RidgePairs(layout.comm, self._vertices, normals)
        self.across, self._is_lone = pairs.across, pairs.counts == 1
        is_open = equations.is_open[chosen][:, None].repeat(dim, axis=1)
        self.at_opening = self.across(is_open)
        self.ends = self._is_lone | self.at_opening

    def centres(self, nodes: Array) -> Array:
        """The mean of each facet's vertices on the shape with these `nodes`, (facets, dim)."""
        return self._corners(nodes).mean(axis=1)

    def ridge_middles(self, nodes: Array) -> Array:
        """Likewise for each ridge, (facets, dim, dim)."""
        corners = self._corners(nodes)
        return (corners.sum(axis=1, keepdims=True) - corners) / (corners.shape[1] - 1)

    def radii(self, nodes: Array, points: Array) -> Array:
        """The distance from the axis at `points` of the reference facet, (facets, points)."""
        on_facets, order = self._layout.cell.on_facets(points), self._layout.deformation.order
        basis = simplex.lagrange_basis(order, on_facets, 1)[0, self.sides]
        return np.abs(np.vecdot(basis, nodes[self.cells, None, :, RADIAL]))

    def frames(self, nodes: Array, points: Array) -> Frames:
        """The geometry at `points` of the reference facet, on the shape with these `nodes`."""
        cell, order = self._layout.cell, self._layout.deformation.order
        slopes = simplex.lagrange_basis(order, cell.on_facets(points), 1)[1:]
        nodes = nodes[self.cells] - nodes[self.cells, :1]
        jacobians = (np.moveaxis(slopes, 0, 2)[self.sides] @ nodes[:, None]).mT
        normals = simplex.outward_normals(jacobians, self.sides[:, None])
        areas = np.linalg.norm(normals, axis=2)
        normals /= areas[..., None]
        tangents = cell.facet_edges[self.sides, None] @ jacobians.mT
        duals = np.linalg.solve(tangents @ tangents.mT, tangents)
        return Frames(normals, areas, np.concatenate([-duals.sum(2, keepdims=True), duals], axis=2))

    def ridge_frames(self, nodes: Array) -> Frames:
        """The mean geometry along each ridge, whose `inward` is its own: (facets, dim, ...)."""
        dim = self._layout.cell.dim
        at = self.frames(nodes, self.ridge_points.reshape(-1, dim - 1))

        def mean(values: Array) -> Array:
            by_ridge = values.reshape(len(values), *self.ridge_points.shape[:2], *values.shape[2:])
            return np.tensordot(by_ridge, self._ridge_weights, (2, 0))

        return Frames(mean(at.normals), mean(at.areas), mean(at.inward)[:, range(dim), range(dim)])

    def mean_distances(self, nodes: Array) -> Array:
        """How far outside each facet a smooth wall lies on average, judged by kinks. Collective.

        A facet of height h interpolates the wall, so its distance is nearly a multiple of the
        polynomial that vanishes at its nodes. That ties the mean distance to the kinks θ: for a
        straight facet it is h θ / 12. A corner differs from a curve in being sharp, or alone.
        """
        dim, order, at = self._layout.cell.dim, self._layout.domain.order, self.ridge_frames(nodes)
        heights, kinks = 1 / np.linalg.norm(at.inward, axis=2), self._kinks(at)
        kinks[np.abs(kinks) > CORNER_ANGLE] = 0.0
        allowed = CORNER_RATIO * self._at_opposite_vertices(np.abs(kinks))
        if order > 1:  # such facets would bend if the wall did
            allowed = np.minimum(allowed, _bends(at)[:, None])
        allowed = np.minimum(allowed, self.across(allowed))
        if is_arc := dim == 2 and order > 1:  # a short arc has no like kinks to compare with
            allowed = np.maximum(
                allowed, CORNER_RATIO * _kink_on_circle(order, _bends(at))[:, None]
            )
        kinks = np.clip(kinks, -allowed, allowed)
        if is_arc:  # and its end, at a corner or a straight line, shows too small a kink
            kinks = np.take_along_axis(kinks, np.abs(kinks).argmax(axis=1, keepdims=True), axis=1)
        share = _distance_per_kink(order) * (dim - 1) / 2
        return share * (kinks * heights).sum(axis=1)

    def turns(self, nodes: Array) -> Array:
        """About the angle by which the wall turns along each facet."""
        return 2 * (self._layout.cell.dim - 1) * _bends(self.ridge_frames(nodes))

    def normal_errors(self, nodes: Array) -> Array:
        """The most by which each facet's normal seems to miss the wall's. Collective."""
        at = self.ridge_frames(nodes)
        kinks = np.abs(self._kinks(at))
        return np.maximum((kinks * (kinks <= CORNER_ANGLE)).max(axis=1, initial=0), _bends(at))

    def area_growth(self, nodes: Array) -> Array:
        """The relative growth of each facet's area, per distance of the wall beyond it. Collective.

        That is its curvature. A kink counts half, since an arc is h θ² / 24 longer than its chord.
        """
        at = self.ridge_frames(nodes)
        kinks = self._kinks(at)
        kinks *= (np.abs(kinks) <= CORNER_ANGLE) * np.linalg.norm(at.inward, axis=2) / 4
        return (self._layout.cell.dim - 1) * kinks.sum(axis=1) + _curvatures(at)

    def tangent_errors(self, nodes: Array) -> Array:
        """About the angle by which each end of a facet in 2D misses the wall. Collective.

        That is half the kink at its other end, unless that is a corner. A parabola also misses a
        change of the curvature, alike on both sides of a vertex.
        """
        at, order = self.ridge_frames(nodes), self._layout.domain.order
        kinks, own = np.abs(self._kinks(at)), _curvatures(at)[:, None].repeat(2, axis=1)
        is_smooth = (kinks <= CORNER_ANGLE) & ~self._is_lone
        kinks *= is_smooth
        angles = np.minimum(kinks, CORNER_RATIO * self.across(kinks[:, ::-1])) / 2
        if order > 1:
            angles = np.minimum(angles, _bends(at)[:, None])
        if order == 2:
            changes = np.abs(own - self.across(own)) / np.linalg.norm(at.inward, axis=2)
            angles += changes / 12 * (is_smooth & (_bends(at)[:, None] > STRAIGHT_ANGLE))
        return angles[:, ::-1]

    def corner_angles(self, nodes: Array) -> Array:
        """The fluid's angle where a wall juts in, ends or changes tag, or else NaN. Collective."""
        layout, dim = self._layout, self._layout.cell.dim
        kinks = self._kinks(self.ridge_frames(nodes))
        tags = np.repeat(layout.tags[self.cells, self.sides, None], dim, axis=1)
        is_corner = (kinks < -SINGULAR_ANGLE) | (tags != self.across(tags))
        is_corner |= self._is_lone
        is_tip = kinks > np.pi - SINGULAR_ANGLE
        return np.where(is_tip, 2 * np.pi, np.where(is_corner, np.pi - kinks, np.nan))

    def _kinks(self, at: Frames) -> Array:
        """The angle at each ridge, which is positive where the fluid is convex."""
        turn = self.across(at.normals) - at.normals
        sines = -np.vecdot(turn, at.inward) / np.linalg.norm(at.inward, axis=2)
        return np.arctan2(sines, 1 + np.vecdot(turn, at.normals))

    def _at_opposite_vertices(self, values: Array) -> Array:
        """For each ridge, the largest of `values` on the ridges at its facet's other vertex."""
        dim, vertices = self._layout.cell.dim, self._vertices
        ridges = vertices[:, simplex.facet_nodes(dim - 1, 1)].reshape(-1, dim - 1)
        return largest_at_vertices(self._layout.comm, ridges, values.ravel(), vertices)

    def _corners(self, nodes: Array) -> Array:
        return nodes[self.cells[:, None], self._layout.cell.facet_vertices[self.sides]]


def _bends(at: Frames) -> Array:
    """The most by which a facet's normal at a ridge differs from its mean."""
    return np.linalg.norm(at.normals - at.normals.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _curvatures(at: Frames) -> Array:
    """The sum of the principal curvatures within each facet."""
    turns = at.normals - at.normals.mean(axis=1, keepdims=True)
    return (1 - at.normals.shape[2]) * np.vecdot(turns, at.inward).sum(axis=1)


def _ridge_rule(dim: int, order: int) -> tuple[Array, Array]:
    if dim == 2:
        return np.array([[[1.0]], [[0.0]]]), np.ones(1)
    line, weights = basix.make_quadrature(basix.CellType.interval, order + 1)
    corners = simplex.lagrange_nodes(2, 1)[:, None]
    return corners[[1, 2, 0]] + line * (corners[[2, 0, 1]] - corners[[1, 2, 0]]), weights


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
