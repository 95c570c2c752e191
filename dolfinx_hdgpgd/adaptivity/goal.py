"""Tolerances on the error of the mesh, and how a mesh stands against them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.adaptivity.estimator import Estimator, ShapeErrors
from dolfinx_hdgpgd.adaptivity.solving import assembled_solutions
from dolfinx_hdgpgd.adaptivity.worst_shapes import WorstErrors
from dolfinx_hdgpgd.hdg.stokes import Stokes
from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.pgd.accuracy import Tolerances, output_floors

_MOST_CORNERS, _MOST_FEATURES, _INSIDE = 8, 4, {2: 2, 3: 0}  # shapes, besides the centre


@dataclass(frozen=True, eq=False)
class Verdict:
    """The errors of a mesh beside their tolerances. Columns are as in `ShapeErrors`.

    Attributes:
        worst: The errors.
        names: That of each column.
        excess: Each error over its tolerance, (shapes, columns). It is zero where none applies.
        on_walls: The part of each that is due to the distance from the true walls, likewise.
        hopeless: For each name that has a tolerance but no limit, the place that is to blame.
        fields: The number of columns that are fields.
    """

    worst: WorstErrors
    names: list[str]
    excess: Array
    on_walls: Array
    hopeless: dict[str, Array]
    fields: int

    def describe(self) -> str:
        """The error that most exceeds its tolerance."""
        shape, column = np.unravel_index(self.excess.argmax(), self.excess.shape)
        return f"{self.worst.relative[shape, column]:.1e} in {self.names[column]!r}"

    def remainder(self, excess: Array | float) -> Array:
        """What is left of an `excess` without the walls' part."""
        return (excess**self._powers - self.on_walls**self._powers).clip(min=0) ** (
            1 / self._powers
        )

    def by_cell(self, aims: Array, with_walls: bool) -> Array:
        """Parts, (cells, bounds), that add up to 1 if the excess is at its `aims`."""
        powers = self._powers
        parts = [
            (shape.shares - shape.wall_shares * (not with_walls)).clip(min=0) * ratios**powers
            for shape, ratios in zip(self.worst.shapes, self.excess / aims, strict=True)
        ]
        return np.hstack(parts)[:, self.excess.ravel() > 0]

    def worst_points(self) -> Array:
        """The shapes on which any error peaks."""
        rows = np.unique(self.excess.argmax(axis=0)[self.excess.any(axis=0)])
        points = np.array([shape.point for shape in self.worst.shapes])
        return points[rows]

    @property
    def _powers(self) -> Array:
        """It is a field's squared error that is a sum over the cells."""
        return np.where(np.arange(len(self.names)) < self.fields, 2, 1)


def judge(estimator: Estimator, tolerances: Tolerances, points: Array) -> Verdict:
    """Solve on these shapes, and compare. Collective."""
    stokes = estimator.stokes
    shapes = [estimator(assembled_solutions(stokes, point)) for point in points]
    fields, outputs = stokes.norms.fields, stokes.quantities.groups
    worst = WorstErrors.of(shapes, *_floors(shapes, len(fields), tolerances))
    allowed, names = tolerances.each(len(fields), len(outputs)), [*fields, *outputs]
    places = {len(fields) + output: place for output, place in worst.unbounded.items()}
    if jumps := [shape.jumps[0] for shape in shapes if len(shape.jumps)]:
        places |= {column: jumps[0] for column, name in enumerate(fields) if name == "pressure"}
    hopeless = {names[c]: place for c, place in sorted(places.items()) if allowed[c] < np.inf}
    allowed[list(places)] = np.inf
    shares = total(stokes.layout.comm, np.array([each.wall_shares.sum(axis=0) for each in shapes]))
    shares[:, : len(fields)] **= 0.5
    excess = stokes.layout.comm.bcast(worst.relative / allowed)
    return Verdict(worst, names, excess, excess * shares, hopeless, len(fields))


def trial_shapes(stokes: Stokes, seed: int, earlier: Verdict | None) -> Array:
    """The corners, the centre and others. Of many corners, each step keeps the worst."""
    box, features = stokes.layout.box, stokes.operator.features
    if not len(box):
        return np.empty((1, 0))
    corners = box.corners()
    if len(corners) > _MOST_CORNERS:
        drawn = box.random(2 * _MOST_CORNERS, seed)[:_MOST_CORNERS]
        kept = [] if earlier is None else [earlier.worst_points()]
        corners = np.vstack([box.lower, box.upper, drawn, *kept])
    inside = box.sample(_INSIDE[stokes.layout.cell.dim], seed)[len(box.corners()) :]
    features = features[:: len(features) // _MOST_FEATURES + 1]
    return np.unique(np.vstack([corners, box.centre, inside, features]), axis=0)


def _floors(shapes: list[ShapeErrors], fields: int, tolerances: Tolerances) -> tuple[Array, Array]:
    """The least that each output's error is relative to, and whether it changes sign.

    An output that stays within its own error, as a lift does by symmetry, may be zero. It is then
    held to the size that it would have if nothing cancelled.
    """
    values = np.array([each.outputs for each in shapes])
    sizes = np.array([each.sizes[fields:] for each in shapes])
    errors = np.array([each.errors[fields:] for each in shapes])
    noise = np.max([each.noise for each in shapes], axis=0)
    is_lost = sizes <= errors + noise
    signs = np.sign(values) * ~is_lost
    crosses = (signs > 0).any(axis=0) & (signs < 0).any(axis=0)
    crosses &= (sizes == np.abs(values)).all(axis=0)  # an entry of a matrix has the matrix's size
    floors = output_floors(sizes, crosses | is_lost.any(axis=0), noise, tolerances)
    bounds = np.max([each.bounds for each in shapes], axis=0)
    return np.where(is_lost.all(axis=0), np.maximum(floors, bounds), floors), crosses
