"""The mapping that follows a geometry: the boundary's motion, extended inwards without a fold."""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.errors import format_position, warn
from dolfinx_hdgpgd.core.parallel import Array, gathered, on_root, one_blas_thread
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.deformation import STORED, Deformation, polynomial_factors
from dolfinx_hdgpgd.mapping.distortion import Distortion, Extreme, extreme_shapes, worst_distortion
from dolfinx_hdgpgd.mapping.extension.barrier import further_factors, untangled_modes
from dolfinx_hdgpgd.mapping.extension.elasticity import extended_modes
from dolfinx_hdgpgd.mapping.extension.sliding import Sliding, slid_alike, sliding_nodes
from dolfinx_hdgpgd.mapping.from_cad.boundary_modes import BoundaryModes, WallError, boundary_modes
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.tags.tagging import everywhere
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, product, stacked
from dolfinx_hdgpgd.parametric.compression import prune
from dolfinx_hdgpgd.parametric.joining import joined
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace

_NEARLY_FOLDED = 0.01  # a det J that is worth the time of the nonlinear extension
_SHAPES = 24  # in which that is optimised, beside the most distinct ones
_STILL = 1e-3  # of a facet's edge
_RIM_SHAPES = 16


@one_blas_thread()
def follow_geometry(
    domain: Domain, box: Box
) -> tuple[Distortion | None, frozenset[int], WallError]:
    """Track the boundary, and try ever freer extensions until one does not fold. Collective.

    Returns:
        The best one, or None if nothing moves, then the tags that float, and the walls' error.
    """
    with TrackedFacets(domain, box) as tracked:
        motion = on_root(domain.comm, lambda: boundary_modes(tracked.tracker, box, domain.order))
    for message in motion.warnings:
        warn(message)
    # Only a function can have located an interior facet that is on no entity.
    tags = domain.interface_tags.copy()
    tags[tracked.cells, tracked.sides] = INTERIOR
    floating = frozenset(everywhere(domain.comm, tags)) - {INTERIOR}
    if not motion.axes:
        return None, floating, motion.error

    extension = _Extension(domain, box, tracked, motion)
    sliding = extension.sliding(wanted=np.empty((0, domain.dim)))
    best = extension.linear(sliding)
    if best.squeeze.value < _NEARLY_FOLDED:
        best = max(best, extension.nonlinear(sliding), key=lambda each: each.squeeze.value)
    for wanted in (np.array([best.squeeze.position]), None):  # the entities by the fold, then all
        if (
            best.squeeze.value > 0
            or (freer := extension.sliding(wanted)).entities == sliding.entities
        ):
            continue
        sliding = freer
        if (trial := extension.nonlinear(sliding)).squeeze.value > 0:
            best = trial
            warn(
                f"To keep the mesh from folding, its nodes slide along "
                f"{_labels(domain, tracked, sliding.entities)}. Data there that varies with the "
                "reference position X slides with them, so give any such data as Physical(...)."
            )
    if (squeeze := best.squeeze).value <= 0:
        warn(on_root(domain.comm, lambda: _advice(box, tracked, motion, squeeze)))
    if domain.dim == 3 and domain.source and domain.source.boundaries:
        for message in _moving_rims(tracked, best.deformation, [*domain.source.boundaries]):
            warn(message)
    return best, floating, motion.error


class _Extension:
    """Ways to extend the boundary's motion. Each gives a deformation, with its range of det J."""

    def __init__(
        self, domain: Domain, box: Box, tracked: TrackedFacets, motion: BoundaryModes
    ) -> None:
        assert motion.factors is not None
        self._domain, self._box, self._tracked, self._modes = domain, box, tracked, motion.modes
        self._nodes = Nodes(domain, domain.order)
        self._at = self._nodes.of_cells[tracked.in_cell]
        self._polynomials = _with_first_mode(motion.factors, motion.axes, box)
        self._factors = polynomial_factors(self._polynomials, motion.axes, box)

    def sliding(self, wanted: Array | None) -> Sliding:
        tracked, order = self._tracked, self._domain.order
        return on_root(
            self._domain.comm,
            lambda: sliding_nodes(tracked.tracker, self._modes, order, wanted),
        )

    def linear(self, sliding: Sliding) -> Distortion:
        """The elastic extension, as in `Mapping.from_boundaries`."""
        nodes, rows, identity = self._nodes, self._tracked.rows, np.eye(self._domain.dim)
        bound, copies = np.tile(identity, (len(self._modes), 1, 1)), np.zeros(len(self._modes))
        bound[sliding.nodes] -= sliding.tangents.mT @ sliding.tangents
        copies[sliding.nodes] = 1 + sliding.leaders
        prescribed = nodes.mean(self._at, self._modes[rows])
        bound, copies = (nodes.mean(self._at, each[rows]) for each in (bound, copies))
        motion = BoundaryMotion(nodes, self._factors, prescribed, identity - bound)
        modes = extended_modes(motion, self._box)
        if (np.bincount(sliding.leaders) > 1).any():  # translates have slid apart
            modes = extended_modes(slid_alike(motion, modes, copies.astype(int) - 1), self._box)
        return self._judged(modes, self._factors, self._polynomials)

    def nonlinear(self, sliding: Sliding) -> Distortion:
        """The extension that minimises a barrier energy, with products of factors as modes."""
        domain, box, comm = self._domain, self._box, self._domain.comm
        further = further_factors(stacked(self._factors, box.sample(200)))
        products = (product(*(self._factors[k] for k in modes)) for modes in further)
        factors = self._factors + [Coefficient.of(each, box, "The mapping") for each in products]
        distinct = extreme_shapes(box, lambda points: stacked(self._factors[:8], points))
        shapes = np.vstack([distinct, box.interior(_SHAPES)])
        values = stacked(factors, shapes)
        whole = gathered(comm, domain.cell_ids, domain.cell_nodes)

        def optimise() -> tuple[Array, Array]:
            on_boundary, nodes = self._tracked.tracker.points, whole[1]
            everything = np.vstack([on_boundary, *nodes])
            points, rows = np.unique(everything, axis=0, return_inverse=True)
            held, cells = np.split(rows, [len(on_boundary)])
            cells = cells.reshape(nodes.shape[:2])
            modes = untangled_modes(points, cells, domain.order, held, self._modes, sliding, values)
            return modes, cells

        modes, cells = on_root(comm, optimise)
        nodal = self._nodes.mean(self._nodes.of_cells, modes[cells[domain.cell_ids]])
        return self._judged(nodal, factors, None if further else self._polynomials)

    def _judged(
        self, modes: Array, factors: list[Coefficient], polynomials: Separated | None
    ) -> Distortion:
        pairs = self._nodes.pairs(modes, factors)
        deformation = Deformation(self._domain, self._box, pairs, polynomials=polynomials)
        return worst_distortion(deformation)


def _with_first_mode(factors: Separated, axes: list[int], box: Box) -> Separated:
    """The factor 1 of X and then `factors`, which know only these `axes`, on the whole box."""
    spaces = [ParametricSpace(np.array([each.lower, each.upper]), 0) for each in box]
    one = Separated(tuple(spaces), (np.ones((1, 1, 1)),) * len(box), np.ones((1, 1)))
    curves = [np.ones((1, 1, factors.terms))] * len(box)
    for axis, space, own in zip(axes, factors.spaces, factors.curves, strict=True):
        spaces[axis], curves[axis] = space, own
    return prune(joined(one, Separated(tuple(spaces), tuple(curves), factors.weights)), STORED)


def _labels(domain: Domain, tracked: TrackedFacets, numbers: list[int]) -> str:
    tags = domain.tags[tracked.cells, tracked.sides][np.isin(tracked.entities, numbers)]
    found = everywhere(domain.comm, tags[tags != INTERIOR])
    return ", ".join(map(domain.label, found)) or "its interfaces"


def _advice(box: Box, tracked: TrackedFacets, motion: BoundaryModes, squeeze: Extreme) -> str:
    """Which reference shape to try: the middle of each range, by ratio where that is wide."""
    lower, upper = box.lower[motion.axes], box.upper[motion.axes]
    is_wide = (lower > 0) & (upper > 4 * lower)
    middle = np.where(is_wide, np.sqrt(np.abs(lower * upper)), (lower + upper) / 2)
    fold = f"The mapping folds the mesh: det J is {squeeze}."
    if (np.abs(tracked.tracker.reference[motion.axes] - middle) < 0.1 * (upper - lower)).all():
        return f"{fold} Check that this shape is valid, and split the ranges among several models."
    constants = {box.names[a]: float(f"{x:.3g}") for a, x in zip(motion.axes, middle, strict=True)}
    return (
        f"{fold} Mesh a shape in the middle of the ranges: read_mesh(..., constants={constants})."
    )


def _moving_rims(tracked: TrackedFacets, deformation: Deformation, names: list[str]) -> list[str]:
    """A warning for each of these boundaries whose rim moves as its face deforms. Collective.

    The geometry says nothing of a located rim inside a face, so it moves with that face's mesh.
    """
    domain, box = deformation.domain, deformation.box
    tags = domain.tags[tracked.cells, tracked.sides]
    masks = np.column_stack([np.isin(tags, domain.all_tags_of(name)) for name in names])
    modes = np.moveaxis(
        deformation.nodes[:, tracked.cells[:, None], tracked.in_cell[1][:, :3]], 0, 2
    )
    whole = gathered(domain.comm, tracked.keys, tracked.entities, tracked.rows[:, :3], masks, modes)
    shapes = box.sample(_RIM_SHAPES)
    factors = deformation.factors(shapes)

    def measure() -> list[str]:
        _, faces, rows, masks, modes = whole
        ends = np.sort(np.stack([rows, np.roll(rows, -1, axis=1)], axis=2)).reshape(-1, 2)
        edges = distinct_rows(np.column_stack([faces.repeat(3), ends]))[1].reshape(-1, 3)
        slides = np.array([_slides(faces, modes[:, :, 0], each @ modes) for each in factors])
        notes = []
        for name, mask in zip(names, masks.T, strict=True):
            on_rim = slides * (mask[:, None] & np.isin(edges, edges[~mask]))
            if on_rim.any():
                shape, facet, vertex = np.unravel_index(on_rim.argmax(), on_rim.shape)
                notes.append(
                    f"The rim of {name!r} lies inside a face that changes its shape, and moves "
                    f"with the mesh of that face: by {on_rim.max():.2g} at "
                    f"{format_position(modes[facet, vertex, 0])} for "
                    f"{box.describe(shapes[shape])}. Its function describes only the shape that "
                    "was meshed. To say where it goes, draw it in the geometry as a surface of "
                    "its own."
                )
        return notes

    return on_root(domain.comm, measure)


def _slides(faces: Array, before: Array, after: Array) -> Array:
    """How far the start of each edge of these triangles moves across it, within its triangle.

    It is 0 on a face that moves rigidly, since a boundary has only one way to follow that.
    """
    old, new = (np.roll(each, -1, axis=1) - each for each in (before, after))
    lengths = np.linalg.norm(old, axis=2)
    is_strained = (np.abs(np.linalg.norm(new, axis=2) - lengths) > _STILL * lengths).any(axis=1)
    across = np.cross(old, np.cross(old[:, :1], old[:, 1:2]))
    slides = np.abs(np.vecdot(after - before, across)) / np.linalg.norm(across, axis=2)
    return slides * (slides > _STILL * lengths) * np.isin(faces, faces[is_strained])[:, None]
