"""The edges of the open geometry, in Gmsh's process. A place on one is a fraction from 0 to 1."""

import functools
from collections.abc import Callable

import gmsh
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array

CONICS = {"Circle", "Ellipse"}
_LENGTH_SAMPLES = 257  # of a curve's speed. An error only shifts nodes along the curve
_SEEDS = 2048  # for the search of a nearest point. A curve may pass within 1e-3 of itself
_NEWTON_STEPS = 6
_STEP = 1e-6  # of a finite difference
_APART = 1e-4  # knots whose fractions are closer count as one
_LEAST_SLOPE = 0.1  # of a warp. Below it, the cells along the edge would be crushed


class Edge:
    """A chain of Gmsh's curves between two vertices, or a closed one.

    The fraction is that of the curves' own parameter, in which a spline is linear in its control
    points, and so needs the fewest modes. But the parameter of a curve where two surfaces meet is
    arbitrary, and differs from shape to shape. There the fraction is that of the length.

    Args:
        curves: The tag of each curve, and whether the chain runs along it or against it.
        ends: The numbers of the first and last vertex, or none for a loop without a vertex.
        may_be_intersection: Whether OpenCASCADE may have found these curves by intersection.

    Attributes:
        kinds: Gmsh's types of the curves.
    """

    def __init__(
        self, curves: list[tuple[int, bool]], ends: tuple[int, ...], may_be_intersection: bool
    ) -> None:
        self.tags, self.ends = [tag for tag, _ in curves], ends
        self.kinds = {gmsh.model.getType(1, tag) for tag in self.tags}
        is_plain = self.kinds <= CONICS or (self.kinds == {"Line"} and len(curves) == 1)
        measure = _by_length if may_be_intersection and not is_plain else _by_parameter
        sizes, self._parameters = zip(*(measure(*curve) for curve in curves), strict=True)
        self._breaks = np.r_[0, np.cumsum(sizes)] / sum(sizes)
        self._is_reversed, self._start = False, 0.0

    @property
    def is_closed(self) -> bool:
        """Whether the edge ends where it starts."""
        return len(set(self.ends)) < 2

    def at(self, fractions: Array) -> Array:
        """The points at these fractions; shape (fractions, 3)."""
        fractions = fractions + self._start
        fractions = 1 - fractions if self._is_reversed else fractions
        fractions = fractions % 1 if self.is_closed else np.clip(fractions, 0, 1)
        pieces = np.searchsorted(self._breaks[1:-1], fractions)
        local = (fractions - self._breaks[pieces]) / np.diff(self._breaks)[pieces]
        points = np.empty((len(fractions), 3))
        for piece in np.unique(pieces):
            parameters = self._parameters[piece](local[pieces == piece])
            values = gmsh.model.getValue(1, self.tags[piece], parameters)
            points[pieces == piece] = np.reshape(values, (-1, 3))
        return points

    @functools.cached_property
    def samples(self) -> Array:
        """Points that are evenly spread over the edge, in no particular order."""
        return self.at((np.arange(32) + 0.5) / 32)

    def harmonic(self) -> Array:
        """The first Fourier coefficient of a closed edge, which tells its sense and its phase."""
        fractions = np.arange(64) / 64
        return np.exp(-2j * np.pi * fractions) @ self.at(fractions) / 64

    def reverse(self) -> None:
        """Run the other way."""
        self._is_reversed = not self._is_reversed

    def turn_towards(self, harmonic: Array) -> None:
        """Start a loop where it is most like the loop with this `harmonic`."""
        self._start -= float(np.angle(np.vdot(harmonic, self.harmonic()))) / (2 * np.pi)

    def locate(self, points: Array) -> Array:
        """The fractions of the nearest points on the edge, by the Gauss-Newton method."""
        seeds = np.linspace(0, 1, _SEEDS + 1)
        fractions = seeds[KDTree(self.at(seeds)).query(points)[1]]
        limits = (-np.inf, np.inf) if self.is_closed else (0, 1)
        for _ in range(_NEWTON_STEPS):
            before, after = (np.clip(fractions + step, *limits) for step in (-_STEP, _STEP))
            tangents = (self.at(after) - self.at(before)) / (after - before)[:, None]
            squares = np.maximum(np.vecdot(tangents, tangents), np.finfo(float).tiny)
            steps = np.vecdot(points - self.at(fractions), tangents) / squares
            fractions = np.clip(fractions + np.clip(steps, -1 / _SEEDS, 1 / _SEEDS), *limits)
        return fractions

    def nearest(self, points: Array) -> Array:
        """The nearest points on the edge."""
        return self.at(self.locate(points))

    def outline(self) -> Array:
        """Points whose bounding box is nearly that of the edge."""
        return self.at(np.linspace(0, 1, 257))


class Knots:
    """The points through which an open spline passes. It is false if there are none.

    OpenCASCADE spaces a spline's knots by the distances between its points, so they would drift
    past nodes that keep their fractions. Each passing is a kink in a node's motion, which costs
    many modes. So the fractions are warped, and every node stays between the same two knots.
    """

    def __init__(self, edge: Edge) -> None:
        self._tags: list[int] = []
        if edge.kinds == {"BSpline"} and not edge.is_closed:
            tags = [tag for _, tag in gmsh.model.getEntities(0)]
            fractions, is_on = _located(edge, tags)
            is_knot = is_on & (np.abs(fractions - 0.5) < 0.5 - _APART)
            _, first = np.unique(np.round(fractions[is_knot] / _APART), return_index=True)
            self._tags = np.compress(is_knot, tags)[first].tolist()
            self._fractions = np.r_[0, fractions[is_knot][first], 1]

    def __bool__(self) -> bool:
        return bool(self._tags)

    def hold(self, edge: Edge) -> bool:
        """Whether the points are on `edge` in the open shape too, and about as evenly spread."""
        present = {tag for _, tag in gmsh.model.getEntities(0)}
        if not present.issuperset(self._tags) or not _located(edge, self._tags)[1].all():
            return False
        return self.warp(edge)(np.linspace(0, 1, _SEEDS), 1).min() > _LEAST_SLOPE

    def warp(self, edge: Edge) -> CubicSpline:
        """The smooth function from the reference's fractions to those of `edge`."""
        fractions = np.r_[0, _located(edge, self._tags)[0], 1]
        return CubicSpline(self._fractions, fractions, bc_type="natural")


def _located(edge: Edge, tags: list[int]) -> tuple[Array, Array]:
    """The fractions nearest to Gmsh's points with these tags, and whether they are on the edge."""
    points = np.array([gmsh.model.getValue(0, tag, []) for tag in tags])
    fractions = edge.locate(points)
    return fractions, np.abs(edge.at(fractions) - points).max(axis=1) < 1e-7 * np.ptp(edge.samples)


def parameter_range(curve: int) -> tuple[float, float]:
    """The ends of a curve's own parameter."""
    (lower,), (upper,) = gmsh.model.getParametrizationBounds(1, curve)
    return lower, upper


def _by_parameter(curve: int, is_forward: bool) -> tuple[float, Callable[[Array], Array]]:
    """A curve's size, and the function from a fraction of that size to its parameter."""
    start, end = parameter_range(curve)[:: 1 if is_forward else -1]
    return abs(end - start), lambda fractions: (1 - fractions) * start + fractions * end


def _by_length(curve: int, is_forward: bool) -> tuple[float, Callable[[Array], Array]]:
    """A curve's length, and the function from a fraction of that length to its parameter."""
    grid = np.linspace(0, 1, _LENGTH_SAMPLES)
    span, parameter_at = _by_parameter(curve, is_forward)
    tangents = np.reshape(gmsh.model.getDerivative(1, curve, parameter_at(grid)), (-1, 3))
    lengths = CubicSpline(grid, span * np.linalg.norm(tangents, axis=1)).antiderivative()(grid)
    return lengths[-1], CubicSpline(lengths / lengths[-1], parameter_at(grid))
