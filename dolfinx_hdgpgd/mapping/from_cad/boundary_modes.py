"""The motion of a geometry's boundary as a few modes with polynomial factors. It runs on one rank.

The displacements are interpolated in the parameters, and then truncated by a proper orthogonal
decomposition. So each mode is a linear combination of true displacements, and keeps every linear
relation that they all keep: an axis stays on y = 0, a plane that only shifts stays flat, and
periodic sides stay translates.
"""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.cells.simplex import diameters, lattice, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.linalg import pod
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker
from dolfinx_hdgpgd.parametric.breaks import find_noisy_breaks
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated

_SHARE = 0.3  # of what the mesh misses, which separation may add. It only sets the number of modes
# Errors in sizes of a facet: the least that is aimed at, where the mesh misses nothing; one that
# is not worth a warning; and one that is refused.
_FINEST, _HARMLESS, _INTOLERABLE = 1e-8, 1e-5, 0.05
_ROUND_OFF = 1e-11  # of the coordinates of an entity
_CHECKS_PER_CONSTANT, _UNSEEN = 8, 12  # shapes
_SHAPES_PER_CONSTANT = 300  # at most. A rough motion, or a dozen coupled constants, use them up


@dataclass(frozen=True)
class WallError:
    """The largest distances of the mapped boundary from the true one, in unseen shapes.

    Attributes:
        total: The distance of the mapped facets.
        mesh: The distance that the facets would have with their nodes exactly on the geometry.
        mapping: What the mapping adds to that.
        parameters: The shape in which `total` occurs.
        modes: The number of modes of the boundary's motion.
    """

    total: float
    mesh: float
    mapping: float
    parameters: dict[str, float]
    modes: int

    def __str__(self) -> str:
        return (
            f"The boundary is within {self.total:.1e} of the true one: the mesh misses "
            f"{self.mesh:.1e}, and the mapping of {self.modes} modes adds {self.mapping:.1e}."
        )


@dataclass(frozen=True)
class BoundaryModes:
    """The displacement of the tracker's points is Σ_k factors(μ[axes])[k] modes[:, k].

    Attributes:
        modes: The largest first; shape (nodes, modes, dim).
        factors: Of largest value 1, or None if nothing moves.
        axes: The parameters that move anything.
        error: How well it does.
        warnings: What the user should know.
    """

    modes: Array
    factors: Separated | None
    axes: list[int]
    error: WallError
    warnings: list[str]


def boundary_modes(tracker: BoundaryTracker, box: Box, order: int) -> BoundaryModes:
    """Sample and separate the motion."""
    facets, source = _FacetErrors(tracker, order), tracker.source
    axes, training = _moving_axes(tracker, box, facets)
    warnings = _idle_warnings(tracker, box, axes)
    modes, factors = np.empty((len(tracker.points), 0, tracker.points.shape[1])), None
    if axes:
        modes, factors = _separate(tracker, box, axes, training, facets)

    shapes = box.random(_UNSEEN, seed=2) if axes else tracker.reference[None]
    true = tracker.displacements(shapes)
    mapped = np.zeros_like(true)
    if factors is not None:
        mapped = np.einsum("sk,nki->sni", factors(shapes[:, axes]), modes)
    exact, total = facets.gaps(shapes, true), facets.gaps(shapes, mapped)
    misses, distances, added = (
        np.linalg.norm(each, axis=3).max(axis=2) for each in (exact, total, total - exact)
    )
    shape = box.values(shapes[distances.max(axis=1).argmax()])
    totals = float(distances.max()), float(misses.max()), float(added.max())
    error = WallError(*totals, shape, modes.shape[1])

    relative = added / facets.sizes
    if relative.max() > _HARMLESS and error.mapping > error.mesh:
        worst, facet = np.unravel_index(relative.argmax(), relative.shape)
        message = (
            f"{source} varies too roughly with its constants, so the boundary at "
            f"{format_position(tracker.points[tracker.facets[facet, 0]])} is missed by "
            f"{added[worst, facet]:.1e} for {box.describe(shapes[worst])}. Vary fewer of them, "
            "narrow their ranges, or remove any If, Abs or Max of several."
        )
        if relative.max() > _INTOLERABLE:
            raise HDGPGDError(message)
        warnings.append(message)
    if renaming := tracker.remarks()[0]:
        warnings.append(
            f"{source} {renaming}. The mapping keeps the names from the mesh. Select boundaries "
            "in a way that holds for every shape, or a fresh mesh will be another problem."
        )
    return BoundaryModes(modes, factors, axes, error, warnings)


class _FacetErrors:
    """The sizes of the tracked facets, and their distances from the geometry.

    Attributes:
        sizes: The size of each facet.
        node_sizes: The least size of the facets at each node.
        round_off: The displacement of each node that cannot be told from none.
    """

    def __init__(self, tracker: BoundaryTracker, order: int) -> None:
        self._tracker, self._order = tracker, order
        points, facets = tracker.points, tracker.facets
        self._probes = lattice(points.shape[1] - 1, 2 * order + (order > 1))
        self.sizes = diameters(points[facets])
        self.node_sizes, self.round_off = np.full(len(points), np.inf), np.zeros(len(points))
        np.minimum.at(self.node_sizes, facets, self.sizes[:, None])
        reach = np.zeros(tracker.entities.max() + 1)
        np.maximum.at(reach, tracker.entities, np.abs(points[facets]).max(axis=(1, 2)))
        np.maximum.at(self.round_off, facets, _ROUND_OFF * reach[tracker.entities, None])

    def gaps(self, shapes: Array, displacements: Array) -> Array:
        """The vectors from the displaced facets to the geometry; (shapes, facets, points, dim)."""
        tracker = self._tracker
        nodes = (tracker.points + displacements)[:, tracker.facets]
        probes = values_at(nodes, self._order, self._probes)
        pairs = zip(shapes, probes, strict=True)
        return np.array([tracker.gaps(*pair, tracker.entities) for pair in pairs])

    def tolerances(self, shapes: Array) -> Array:
        """For each node, a share of what the mesh misses in the best of these shapes."""
        gaps = self.gaps(shapes, self._tracker.displacements(shapes))
        misses = np.linalg.norm(gaps, axis=3).max(axis=2)
        floor = np.maximum(_FINEST * self.node_sizes, 10 * self.round_off)
        # A shape whose boundary happens to be straight says nothing of the others.
        misses = misses[(misses / self.sizes).max(axis=1) > _FINEST]
        if not len(misses):
            return floor
        # Small facets beside large ones are not to have the errors of those.
        absolute, relative = (each.max(axis=1).min() for each in (misses, misses / self.sizes))
        return np.maximum(_SHARE * np.minimum(absolute, relative * self.node_sizes), floor)


def _moving_axes(
    tracker: BoundaryTracker, box: Box, facets: _FacetErrors
) -> tuple[list[int], Array]:
    """The parameters that move the boundary, and some shapes that span the box.

    One constant is varied at a time first, so that a change of topology is put down to it.
    """
    constants = tracker.constants

    def star(centre: Array, axes: list[int]) -> Array:
        shapes = np.tile(centre, (len(axes), 3, 1))
        for ends, axis in zip(shapes, axes, strict=True):
            ends[1:, axis] = box.lower[axis], box.upper[axis]
        return shapes

    nearest = star(np.clip(tracker.reference, box.lower, box.upper), constants)
    training = np.vstack([*nearest[:, 1:], box.random(8, seed=3)])
    tracker.calibrate(training)
    idle = constants
    # In the reference, a wave's amplitude may be zero, so that its length seems idle.
    for centre in (nearest[:1, 0], [box.arbitrary], [box.lower], [box.upper]) if idle else ():
        changes = (np.ptp(tracker.displacements(line), axis=0) for line in star(centre[0], idle))
        is_idle = [(facets.round_off >= change.T).all() for change in changes]
        idle = np.compress(is_idle, idle).tolist()
    return [axis for axis in constants if axis not in idle], training


def _idle_warnings(tracker: BoundaryTracker, box: Box, axes: list[int]) -> list[str]:
    source, others = tracker.source, tracker.source.record.variables.others
    warnings = [
        f"The parameter {name!r} moves nothing. {source} has that name, but there it "
        f"{others[name]}. If only data or coefficients use the parameter, give it another name."
        for name in box.names
        if name in others
    ]
    warnings += [
        f"{source} changes {name!r} {how}. Beyond that limit the shape stays, while data and "
        "coefficients get the parameter's own value. Narrow the range, or remove the limit."
        for name, how in tracker.remarks()[1].items()
        if name in box.names
    ]
    warnings += [
        f"The constant {box.names[axis]!r} moves no boundary of {source}. Leave it out of the "
        "parameters, unless data or coefficients use it."
        for axis in tracker.constants
        if axis not in axes
    ]
    if not axes and not warnings:
        warnings.append(f"{source} has none of {list(box.names)} as constants: nothing moves.")
    return warnings


def _separate(
    tracker: BoundaryTracker, box: Box, axes: list[int], training: Array, facets: _FacetErrors
) -> tuple[Array, Separated]:
    """The modes, (nodes, modes, dim), and their factors."""
    moving = Box(box.parameters[axis] for axis in axes)
    tolerances = facets.tolerances(np.vstack([tracker.reference, box.arbitrary, training[-6:-2]]))

    def displacements(points: Array) -> Array:
        shapes = np.tile(box.arbitrary, (len(points), 1))
        shapes[:, axes] = points
        return tracker.displacements(shapes)

    checks = np.vstack([moving.random(_CHECKS_PER_CONSTANT * len(axes), seed=1), training[:, axes]])
    checked = displacements(checks)
    moves = np.abs(checked).max(axis=0) > facets.round_off[:, None]
    scales = np.broadcast_to(tolerances[:, None], moves.shape)[moves]

    def scaled(points: Array) -> Array:
        return displacements(points)[:, moves] / scales

    def line(axis: int, values: Array) -> Array:
        return scaled(np.where(np.arange(len(axes)) == axis, values[:, None], moving.arbitrary))

    breaks = [
        find_noisy_breaks(functools.partial(line, axis), each.lower, each.upper)
        for axis, each in enumerate(moving)
    ]
    # The interpolation measures a Euclidean norm, of which no node has more than a small part.
    tolerance = max(np.sqrt(moves.sum()) / 8, 0.5)
    function, error = approximate(
        scaled,
        moving,
        tolerance,
        breaks=breaks,
        checks=(checks, checked[:, moves] / scales),
        most_terms=_SHAPES_PER_CONSTANT * len(axes),
        give_up=True,
    )
    # If it has fallen short, modes below its own error would be wasted.
    level = max(1, error / (2 * tolerance))
    vectors, factors = _truncated(function, moving.sample(200 + 40 * len(axes)), level)
    modes = np.zeros((len(vectors), *moves.shape))
    modes[:, moves] = vectors * scales
    return modes.swapaxes(0, 1), factors


def _truncated(function: Separated, points: Array, level: float) -> tuple[Array, Separated]:
    """The fewest vectors, and their factors, that match every component to `level` at `points`."""
    values = function(points)
    modes = pod(values).modes
    coordinates, misfit, rank = values @ modes.T, values.copy(), 0
    while rank < len(modes) and (rank == 0 or np.abs(misfit).max() > level):
        misfit -= np.outer(coordinates[:, rank], modes[rank])
        rank += 1
    peaks = coordinates[np.abs(coordinates).argmax(axis=0), np.arange(len(modes))][:rank]
    weights = function.weights @ modes[:rank].T / peaks
    return peaks[:, None] * modes[:rank], function.with_weights(weights)
