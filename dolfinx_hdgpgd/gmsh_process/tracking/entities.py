"""Places on the open geometry's edges and faces, as fractions from 0 to 1, in Gmsh's process."""

import functools
from collections.abc import Callable

import gmsh
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process.geometry import PLAIN_KINDS

CONICS = {"Circle", "Ellipse"}
_LENGTH_SAMPLES = 257  # of a curve's speed. An error only shifts nodes along the curve
_EDGE_SEEDS = 2048  # for the search of a nearest point. A curve may pass within 1e-3 of itself
_NEWTON_STEPS = 6
_STEP = 1e-6  # of a finite difference
_APART = 1e-4  # knots whose fractions are closer count as one
_LEAST_SLOPE = 0.1  # of a warp. Below it, the cells along the edge would be crushed
_FACE_SEEDS = (
    1500  # for the search of a nearest point, shared between the directions by their lengths
)
_MOST_STEPS = 25
_BEYOND = 0.05  # how far a search may leave the face, as a fraction of its parameters' ranges
_ROUND_OFF = 1e-10  # of a face's size
# The pieces to start from. A feature that falls between their points may be missed.
_ON_CONIC, _ON_SPLINE, _ON_FACE = (64,), (2048,), (40, 40)
# For edges and for faces, the longest and the shortest piece, in sizes of the nearest facet.
_LONGEST, _SHORTEST = {1: 1 / 16, 2: 1 / 4}, {1: 1e-3, 2: 1 / 50}
_MOST_BEND = 0.05  # of a piece's second difference over its length, so it turns by 0.2 radians
_MOST_HALVINGS = 40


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
        seeds = np.linspace(0, 1, _EDGE_SEEDS + 1)
        fractions = seeds[KDTree(self.at(seeds)).query(points)[1]]
        limits = (-np.inf, np.inf) if self.is_closed else (0, 1)
        for _ in range(_NEWTON_STEPS):
            before, after = (np.clip(fractions + step, *limits) for step in (-_STEP, _STEP))
            tangents = (self.at(after) - self.at(before)) / (after - before)[:, None]
            squares = np.maximum(np.vecdot(tangents, tangents), np.finfo(float).tiny)
            steps = np.vecdot(points - self.at(fractions), tangents) / squares
            fractions = np.clip(
                fractions + np.clip(steps, -1 / _EDGE_SEEDS, 1 / _EDGE_SEEDS), *limits
            )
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
        return self.warp(edge)(np.linspace(0, 1, _EDGE_SEEDS), 1).min() > _LEAST_SLOPE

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


class Face:
    """One of Gmsh's surfaces. A place on it is a pair of fractions of its parameters' ranges.

    Attributes:
        tags: Its tag, in a list.
        edges: The edges round it. Seams are none.
        kind: Gmsh's type of the surface.
    """

    def __init__(self, tag: int, edges: list[Edge], is_occ: bool) -> None:
        self.tags, self.edges = [tag], edges
        self.kind: str = gmsh.model.getType(2, tag)
        self._tag, self._is_occ = tag, is_occ

    def at(self, fractions: Array) -> Array:
        """The points at `fractions`, (points, 2), as (points, 3)."""
        return np.reshape(gmsh.model.getValue(2, self._tag, self._parameters(fractions)), (-1, 3))

    def locate(self, points: Array) -> Array:
        """The fractions of the nearest points, by Newton's method.

        Gmsh's `getClosestPoint` fails just beyond a face's border, and is slow and inexact in the
        built-in kernel.
        """
        seeds, spacing = self._seeds
        on_face = self.at(seeds)
        fractions = seeds[KDTree(on_face).query(points)[1]]
        beyond, precision = _BEYOND * self._is_occ, _ROUND_OFF * np.ptp(on_face, axis=0).max()
        active = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            steps, distances = self._newton_steps(fractions[active], points[active])
            moved = fractions[active] + np.clip(steps, -spacing, spacing)
            fractions[active] = np.clip(moved, -beyond, 1 + beyond)
            active = active[distances > precision]
        return fractions

    def nearest(self, points: Array) -> Array:
        """The nearest points on the surface, which may lie outside its edges."""
        if self.kind != "Plane":
            return self.at(self.locate(points))
        rim = self.outline()
        normal = np.linalg.svd(rim - rim[0], full_matrices=False)[2][2]
        return points - np.outer((points - rim[0]) @ normal, normal)

    def outline(self) -> Array:
        """Points whose bounding box holds the face, or nearly."""
        inside = [] if self.kind == "Plane" else [self.at(self._seeds[0])]
        return np.vstack([*inside, *(edge.outline() for edge in self.edges)])

    def contains(self, points: Array) -> Array:
        """Whether each of some points of the surface lies within its edges. It is slow."""
        if self.kind == "Plane":
            return np.array([gmsh.model.isInside(2, self._tag, x) for x in points], bool)
        return self.covers(self.locate(points))

    def covers(self, fractions: Array) -> Array:
        """Whether the points at `fractions` lie within the face's edges."""
        places = self._parameters(fractions).reshape(-1, 2)
        return np.array([gmsh.model.isInside(2, self._tag, x, True) for x in places], bool)

    @functools.cached_property
    def _bounds(self) -> Array:
        return np.array(gmsh.model.getParametrizationBounds(2, self._tag))

    def _parameters(self, fractions: Array) -> Array:
        return ((1 - fractions) * self._bounds[0] + fractions * self._bounds[1]).ravel()

    @functools.cached_property
    def _seeds(self) -> tuple[Array, Array]:
        """A grid of fractions with about square cells, and its spacing. It avoids any poles."""
        coarse = self.at(_grid(12, 12)).reshape(12, 12, 3)
        along, across = (np.linalg.norm(np.diff(coarse, axis=i), axis=2).sum() for i in (0, 1))
        counts = np.clip(np.sqrt(_FACE_SEEDS * np.array([along / across, across / along])), 12, 400)
        return _grid(*counts.astype(int)), 1 / counts

    def _newton_steps(self, fractions: Array, points: Array) -> tuple[Array, Array]:
        """The steps towards the least distance from `points`, and how far they would lead."""
        parameters, ranges = self._parameters(fractions), self._bounds[1] - self._bounds[0]
        gaps = points - self.at(fractions)
        tangents = np.reshape(gmsh.model.getDerivative(2, self._tag, parameters), (-1, 2, 3))
        tangents = tangents * ranges[:, None]
        hessians = tangents @ tangents.mT
        if self._is_occ:  # the other kernel has no exact second derivatives
            bends = np.reshape(gmsh.model.getSecondDerivative(2, self._tag, parameters), (-1, 3, 3))
            bends = np.vecdot(bends, gaps[:, None])[:, [[0, 2], [2, 1]]] * np.outer(ranges, ranges)
            is_convex = np.linalg.eigvalsh(0.9 * hessians - bends)[:, 0] > 0
            hessians[is_convex] -= bends[is_convex]
        # At a pole, one of the parameters moves nothing.
        hessians += 1e-14 * np.trace(hessians, axis1=1, axis2=2)[:, None, None] * np.eye(2)
        steps = np.linalg.solve(hessians, tangents @ gaps[..., None])
        return steps[..., 0], np.linalg.norm(steps.mT @ tangents, axis=(1, 2))


def _grid(rows: int, columns: int) -> Array:
    return (np.indices((rows, columns)).reshape(2, -1).T + 0.5) / (rows, columns)


def is_free_form(entity: Edge | Face) -> bool:
    """Whether it may have a tip or a bump between the nodes of a facet."""
    return not PLAIN_KINDS.issuperset(entity.kinds if isinstance(entity, Edge) else [entity.kind])


def pieces(entity: Edge | Face, centres: Array, sizes: Array) -> tuple[Array, ...]:
    """The middle of each piece, (pieces, 3), and the vectors that span it, (pieces, 1 or 2, 3).

    The pieces are nearly flat, and far smaller than the facets with these `centres` and `sizes`.
    They are boxes in the entity's own parameters, so they owe nothing to the nodes of the mesh, and
    find the tips and bumps between those.
    """
    if isinstance(entity, Edge):
        counts = _ON_CONIC if entity.kinds <= CONICS else _ON_SPLINE
        return _halved(lambda places: entity.at(places[:, 0]), counts, centres, sizes)[1:]
    places, middles, spans = _halved(entity.at, _ON_FACE, centres, sizes)
    is_on_face = entity.covers(places)
    return middles[is_on_face], spans[is_on_face]


def _halved(
    at: Callable[[Array], Array], counts: tuple[int, ...], centres: Array, sizes: Array
) -> tuple[Array, ...]:
    """The places, middles and spans of the boxes of a grid, halved until they are fine enough."""
    dim, tree, done = len(counts), KDTree(centres), []
    places = (np.indices(counts).reshape(dim, -1).T + 0.5) / counts
    widths = np.tile(1 / np.array(counts), (len(places), 1))
    for left in range(_MOST_HALVINGS, -1, -1):
        middles, steps = at(places), widths[:, None] * np.eye(dim) / 2
        ends = np.array([places[:, None] - steps, places[:, None] + steps])
        before, after = at(ends.reshape(-1, dim)).reshape(2, -1, dim, 3) - middles[:, None]
        distances, nearest = tree.query(middles)
        lengths = np.linalg.norm([before, after], axis=3).sum(axis=0)
        is_bent = np.linalg.norm(before + after, axis=2) > _MOST_BEND * lengths
        allowed = np.where(is_bent, _SHORTEST[dim], _LONGEST[dim])
        excess = lengths / (allowed * np.maximum(sizes[nearest], distances)[:, None])
        is_cut = (excess.max(axis=1) > 1) & (left > 0)
        done.append((places[~is_cut], middles[~is_cut], (after - before)[~is_cut]))
        if not is_cut.any():
            break
        cut = steps[is_cut, excess[is_cut].argmax(axis=1)]
        places = np.vstack([places[is_cut] - cut / 2, places[is_cut] + cut / 2])
        widths = np.tile(widths[is_cut] - cut, (2, 1))
    return tuple(map(np.concatenate, zip(*done, strict=True)))
