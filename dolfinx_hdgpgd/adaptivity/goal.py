"""Tolerances on the error of the mesh, and how a mesh stands against them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.adaptivity.wall_layers import layer_shapes
from dolfinx_hdgpgd.adaptivity.worst_shapes import WorstErrors
from dolfinx_hdgpgd.cells.grading import cell_sizes
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.model.report import meaning
from dolfinx_hdgpgd.parametric.designs import some_corners, thinned
from dolfinx_hdgpgd.pgd.error_measure import Tolerances, output_floors
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator, ShapeErrors
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions

_MOST_CORNERS, _MOST_FEATURES, _INSIDE = 8, 4, {2: 2, 3: 0}  # shapes, besides the centre
_MOST_LAYERS = {2: 24, 3: 8}
_NEARLY = 4.0  # a mesher's cells at a vertex are up to this many times the size that was asked


@dataclass(frozen=True, eq=False)
class Verdict:
    """The errors of a mesh beside their tolerances. Columns are as in `ShapeErrors`.

    Attributes:
        worst: The errors.
        names: The name of each column.
        excess: Each error over its tolerance, (shapes, columns). It is zero where none applies.
        on_walls: The part of each that is due to the distance from the true walls, likewise.
        is_stuck: Whether each of this rank's cells must keep its size, because a jump slides
            through it or because it is as small as a cell can be.
        on_stuck: The part of each excess that is due to those cells, but for their walls.
        divergent: For each name that has a tolerance but no limit, the place that is to blame.
        powers: The power of each column's error that is a sum over the cells: 2 for a field.
    """

    worst: WorstErrors
    names: list[str]
    excess: Array
    on_walls: Array
    is_stuck: Array
    on_stuck: Array
    divergent: dict[str, Array]
    powers: Array

    @property
    def worst_entry(self) -> tuple[int, int]:
        """The shape and the column of the error that most exceeds its tolerance."""
        return divmod(int(self.excess.argmax()), len(self.names))

    def describe(self) -> str:
        """The error that most exceeds its tolerance, in words."""
        shape, column = self.worst_entry
        name = self.names[column]
        return f"{self.worst.relative[shape, column]:.1e} in {name!r}{meaning(name)}"

    def lasting(self, with_walls: bool) -> Array:
        """The part of the excess that smaller cells would not lower."""
        powers = self.powers
        return (self.on_stuck**powers + with_walls * self.on_walls**powers) ** (1 / powers)

    def remainder(self, excess: Array | float, part: Array) -> Array:
        """What is left of an `excess` without this `part`."""
        return (excess**self.powers - part**self.powers).clip(min=0) ** (1 / self.powers)

    def by_cell(self, aims: Array, with_walls: bool) -> Array:
        """Parts, (cells, bounds), that add up to 1 if the excess is at its `aims`."""
        powers = self.powers
        parts = [
            (shape.shares - shape.wall_shares * (not with_walls)).clip(min=0) * ratios**powers
            for shape, ratios in zip(self.worst.shapes, self.excess / aims, strict=True)
        ]
        return np.hstack(parts)[:, self.excess.ravel() > 0] * ~self.is_stuck[:, None]

    def worst_points(self) -> Array:
        """The shapes on which any error peaks."""
        rows = np.unique(self.excess.argmax(axis=0)[self.excess.any(axis=0)])
        points = np.array([shape.point for shape in self.worst.shapes])
        return points[rows]


def judge(estimator: Estimator, tolerances: Tolerances, points: Array, smallest: float) -> Verdict:
    """Solve on these shapes, and compare. No cell may be below the size `smallest`. Collective."""
    stokes = estimator.stokes
    shapes = [estimator(assembled_solutions(stokes, point)) for point in points]
    fields, outputs = stokes.norms.fields, stokes.quantities.groups
    floors = _floors(shapes, tolerances, stokes.spacing.contrast)
    worst = WorstErrors.of(shapes, stokes.spacing, *floors)
    names, counts = [*fields, *outputs], [len(fields), len(outputs)]
    allowed, powers = tolerances.allowed.columns.repeat(counts), np.repeat([2, 1], counts)
    places = {len(fields) + output: place for output, place in worst.unbounded.items()}
    if jumps := [shape.jumps[0] for shape in shapes if len(shape.jumps)]:
        places |= {column: jumps[0] for column, name in enumerate(fields) if name == "pressure"}
    divergent = {names[c]: place for c, place in sorted(places.items()) if allowed[c] < np.inf}
    allowed[list(places)] = np.inf
    is_stuck = stuck_cells(stokes.layout, shapes, smallest)
    on_walls = [each.wall_shares.sum(axis=0) for each in shapes]
    on_stuck = [is_stuck @ (each.shares - each.wall_shares).clip(min=0) for each in shapes]
    shares = total(stokes.layout.comm, np.array([on_walls, on_stuck])) ** (1 / powers)
    excess = stokes.layout.comm.bcast(worst.relative / allowed)
    walls, stuck = excess * shares
    return Verdict(worst, names, excess, walls, is_stuck, stuck, divergent, powers)


def stuck_cells(layout: Layout, shapes: list[ShapeErrors], smallest: Array | float) -> Array:
    """`Verdict.is_stuck`, if no cell may be below the size `smallest`."""
    is_stuck = cell_sizes(layout.vertices) < _NEARLY * smallest
    is_stuck[[jump.cell for each in shapes for jump in each.data_jumps if jump.slides]] = True
    return is_stuck


def trial_shapes(estimator: Estimator, seed: int, earlier: Verdict | None) -> Array:
    """The corners, the centre, wall layers and others. Of too many, each step keeps the worst."""
    stokes = estimator.stokes
    box, features, dim = stokes.layout.box, stokes.operator.features, stokes.layout.cell.dim
    if not len(box):
        return np.empty((1, 0))
    corners = some_corners(box, _MOST_CORNERS, seed)
    kept = [] if earlier is None else [earlier.worst_points()]
    if len(corners) < len(box.corners()):
        corners = np.vstack([box.lower, box.upper, corners, *kept])
    layers = np.random.default_rng(seed).permutation(layer_shapes(estimator, corners, per_decade=1))
    if len(layers) > _MOST_LAYERS[dim]:
        layers = np.vstack([layers[: _MOST_LAYERS[dim]], *kept])
    inside = stokes.spacing.placed(np.vstack([box.centre, box.interior(_INSIDE[dim], seed)]))
    features = thinned(features, _MOST_FEATURES)
    return np.unique(np.vstack([corners, inside, features, layers]), axis=0)


def _floors(
    shapes: list[ShapeErrors], tolerances: Tolerances, contrast: float
) -> tuple[Array, Array]:
    """The least that each output's error is relative to, and whether it changes sign.

    An output that stays small and within its own error, as a lift does by symmetry, may be zero.
    It is then held to the size that it would have if nothing cancelled.
    """
    values = np.stack([each.readings for each in shapes], axis=1)
    sizes = np.stack([each.magnitudes for each in shapes], axis=1)
    errors = np.array([each.errors.outputs for each in shapes])
    noise = np.max([each.noise for each in shapes], axis=0)
    is_lost = sizes <= errors + noise
    signs = np.sign(values) * ~is_lost
    crosses = (signs > 0).any(axis=1) & (signs < 0).any(axis=1)
    crosses &= (sizes == np.abs(values)).all(axis=1)  # an entry of a matrix has the matrix's size
    is_zero = is_lost & np.stack([each.is_small for each in shapes], axis=1)
    bounds = np.where(is_zero.all(axis=1), np.max([each.bounds for each in shapes], axis=0), 0)
    reaches_zero = crosses | is_zero.any(axis=1)
    floors = output_floors(sizes, reaches_zero, noise, tolerances, contrast, bounds)
    return floors, crosses.any(axis=0)
