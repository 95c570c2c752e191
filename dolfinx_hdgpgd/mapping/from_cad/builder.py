"""The mapping that follows a geometry: the walls' motion, extended inwards without a fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root, one_blas_thread, total
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.distortion import Extreme, extreme_shapes, worst_distortion
from dolfinx_hdgpgd.mapping.extension.barrier import further_factors, unfolded_modes
from dolfinx_hdgpgd.mapping.extension.sliding import Sliding, sliding_nodes
from dolfinx_hdgpgd.mapping.extension.stiffening import extended_modes
from dolfinx_hdgpgd.mapping.from_cad.located_rims import moving_rims
from dolfinx_hdgpgd.mapping.from_cad.wall_facets import Walls
from dolfinx_hdgpgd.mapping.from_cad.wall_motion import WallError, WallMotion, wall_motion
from dolfinx_hdgpgd.mapping.mode_factors import ModeFactors
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.parametric.factor import Factor
from dolfinx_hdgpgd.parametric.parameters import Box

type Pairs = list[tuple[Any, Factor]]

_NEARLY_FOLDED = 0.01  # a det J that is worth the time of the nonlinear extension
_SHAPES = 24  # in which that is optimised, beside the most distinct ones


@dataclass(frozen=True)
class Followed:
    """What `Mapping.from_geometry` is made of."""

    displacement: Pairs
    floating_tags: frozenset[int]
    error: WallError
    warnings: list[str]


@one_blas_thread()
def follow_geometry(domain: Domain, box: Box) -> Followed:
    """Follow the walls, and try ever freer extensions until one does not fold. Collective."""
    what = str(domain.source)
    with Walls(domain, box) as walls:
        motion = on_root(domain.comm, lambda: wall_motion(walls.follower, box, domain.order, what))
    floating, warnings = _floating_tags(domain, walls), list(motion.warnings)
    if not motion.axes:
        return Followed([], floating, motion.error, warnings)

    extension = _Extension(domain, box, walls, motion)
    sliding = extension.sliding(wanted=np.empty((0, domain.dim)))
    pairs, squeeze = extension.linear(sliding)
    if squeeze.value < _NEARLY_FOLDED:
        pairs, squeeze = max(
            (pairs, squeeze), extension.nonlinear(sliding), key=lambda x: x[1].value
        )
    for wanted in (np.array([squeeze.position]), None):  # the walls beside the fold, and then all
        if squeeze.value > 0 or (freer := extension.sliding(wanted)).walls == sliding.walls:
            continue
        sliding = freer
        trial, its_squeeze = extension.nonlinear(sliding)
        if its_squeeze.value > 0:
            pairs, squeeze = trial, its_squeeze
            warnings.append(
                f"To keep the mesh from folding, its nodes slide along "
                f"{_labels(domain, walls, sliding.walls)}. Data there that varies with the "
                "reference position X slides with them, so give any such data as Physical(...)."
            )
    if squeeze.value <= 0:
        warnings.append(on_root(domain.comm, lambda: _advice(box, walls, motion, squeeze)))
    if domain.dim == 3 and domain.source and domain.source.boundaries:
        warnings += moving_rims(walls, Deformation(domain, box, pairs), [*domain.source.boundaries])
    return Followed(pairs, floating, motion.error, warnings)


class _Extension:
    """Ways to extend the walls' motion. Each gives the pairs, and their smallest det J."""

    def __init__(self, domain: Domain, box: Box, walls: Walls, motion: WallMotion) -> None:
        assert motion.factors is not None
        self._domain, self._box, self._walls, self._modes = domain, box, walls, motion.modes
        self._nodes = Nodes(domain, domain.order)
        self._at = self._nodes.of_cells[walls.in_cell]
        self._shared = ModeFactors(motion.factors, [box.names[axis] for axis in motion.axes])
        self._factors = [self._factor(mode) for mode in range(motion.modes.shape[1])]

    def sliding(self, wanted: Array | None) -> Sliding:
        walls, order = self._walls, self._domain.order
        return on_root(
            self._domain.comm,
            lambda: sliding_nodes(walls.follower, self._modes, order, wanted, self._domain.source),
        )

    def linear(self, sliding: Sliding) -> tuple[Pairs, Extreme]:
        """That of `from_boundaries`."""
        dim, rows = self._domain.dim, self._walls.rows
        freedom = np.zeros((len(self._modes), dim, dim))
        freedom[sliding.nodes] = sliding.tangents.mT @ sliding.tangents
        modes = self._elastic(self._modes, freedom)
        copies = np.bincount(sliding.leaders)
        if (copies > 1).any():  # translates have slid apart, so hold them at their mean
            slides, counts = np.zeros_like(self._modes), np.zeros(len(self._modes))
            np.add.at(slides, rows, modes[self._at] - self._modes[rows])
            np.add.at(counts, rows, 1)
            slides, counts = (total(self._domain.comm, x)[sliding.nodes] for x in (slides, counts))
            means = np.zeros((len(copies), *slides.shape[1:]))
            np.add.at(means, sliding.leaders, (slides.T / counts / copies[sliding.leaders]).T)
            held = self._modes.copy()
            held[sliding.nodes] += means[sliding.leaders] @ freedom[sliding.nodes]
            modes = self._elastic(held, np.zeros_like(freedom))
        return self._judged(modes, self._factors)

    def nonlinear(self, sliding: Sliding) -> tuple[Pairs, Extreme]:
        """That of `unfolded_modes`."""
        domain, box, comm = self._domain, self._box, self._domain.comm
        further = further_factors(_values(self._factors, box.sample(200)))
        factors = self._factors + [self._factor(*modes) for modes in further]
        distinct = extreme_shapes(box, lambda points: _values(self._factors[:8], points))
        shapes = np.vstack([distinct, box.interior(_SHAPES)])
        values = _values(factors, shapes)
        parts = comm.gather((domain.cell_ids, domain.cell_nodes))

        def optimise() -> tuple[Array, Array]:
            ids, nodes = map(np.concatenate, zip(*parts, strict=True))
            on_walls, nodes = self._walls.follower.points, nodes[np.argsort(ids)]
            everything = np.vstack([on_walls, *nodes])
            points, rows = np.unique(everything, axis=0, return_inverse=True)
            held, cells = rows[: len(on_walls)], rows[len(on_walls) :].reshape(nodes.shape[:2])
            modes = unfolded_modes(points, cells, domain.order, held, self._modes, sliding, values)
            return modes, cells

        modes, cells = on_root(comm, optimise)
        nodal = self._nodes.mean(self._nodes.of_cells, modes[cells[domain.cell_ids]])
        return self._judged(nodal, factors)

    def _elastic(self, modes: Array, freedom: Array) -> Array:
        nodes, rows, identity = self._nodes, self._walls.rows, np.eye(self._domain.dim)
        prescribed = nodes.mean(self._at, modes[rows])
        free = identity - nodes.mean(self._at, identity - freedom[rows])
        return extended_modes(BoundaryMotion(nodes, self._factors, prescribed, free), self._box)

    def _factor(self, *modes: int) -> Factor:
        return Factor(self._shared.product(*modes), self._box, "The mapping")

    def _judged(self, modes: Array, factors: list[Factor]) -> tuple[Pairs, Extreme]:
        pairs = self._nodes.pairs(modes, factors)
        return pairs, worst_distortion(Deformation(self._domain, self._box, pairs)).squeeze


def _values(factors: list[Factor], points: Array) -> Array:
    return np.column_stack([factor(points) for factor in factors])


def _floating_tags(domain: Domain, walls: Walls) -> frozenset[int]:
    """The interior tags with a facet on no wall, which only a function can have located."""
    tags = domain.interface_tags.copy()
    tags[walls.cells, walls.sides] = INTERIOR
    return frozenset().union(*domain.comm.allgather(np.unique(tags).tolist())) - {INTERIOR}


def _labels(domain: Domain, walls: Walls, numbers: list[int]) -> str:
    tags = np.maximum(domain.boundary_tags, domain.interface_tags)[walls.cells, walls.sides]
    found = set().union(*domain.comm.allgather(set(tags[np.isin(walls.numbers, numbers)].tolist())))
    return ", ".join(domain.label(tag) for tag in sorted(found - {INTERIOR})) or "its interfaces"


def _advice(box: Box, walls: Walls, motion: WallMotion, squeeze: Extreme) -> str:
    """Which reference shape to try: the middle of each range, by ratio where that is wide."""
    lower, upper = box.lower[motion.axes], box.upper[motion.axes]
    is_wide = (lower > 0) & (upper > 4 * lower)
    middle = np.where(is_wide, np.sqrt(np.abs(lower * upper)), (lower + upper) / 2)
    fold = f"The mapping folds the mesh: det J is {squeeze}."
    if (np.abs(walls.follower.reference[motion.axes] - middle) < 0.1 * (upper - lower)).all():
        return f"{fold} Check that this shape is valid, and split the ranges among several models."
    constants = {box.names[a]: float(f"{x:.3g}") for a, x in zip(motion.axes, middle, strict=True)}
    return (
        f"{fold} Mesh a shape in the middle of the ranges: read_mesh(..., constants={constants})."
    )
