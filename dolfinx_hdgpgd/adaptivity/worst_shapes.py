"""The worst error of the mesh over the box, from exact solutions on the few shapes that matter.

A model's own error would swamp the indicators, so it only says where to look. It does so by its
jumps u - û, which the modes inherit from exact solutions whatever their weights. Each shape that is
then measured costs one factorisation.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd import simplex
from dolfinx_hdgpgd.adaptivity.estimator import Estimator, ShapeErrors
from dolfinx_hdgpgd.adaptivity.solving import separated_solutions
from dolfinx_hdgpgd.hdg.blocks import RADIAL
from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.pgd.accuracy import field_scales
from dolfinx_hdgpgd.pgd.progress import Outcome, Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points

_MOST_CORNERS, _INSIDE, _MOST_FEATURES = 32, 6, 8  # shapes to choose from
# New factorisations: a share of the run's own, within limits. In 2D they are cheap.
_SHARE, _FEWEST, _MOST = 0.2, {2: 3, 3: 1}, 6
# Errors peak at corners, where the jumps were seen to underrate them by up to this factor.
_CORNER_DOUBT = 4.0
_WORSE = 1.2  # how much worse than all before any other shape must look, to be solved
# An output's error does not vanish where the output does. This much of its peak stands in for it.
_SMALL_OUTPUT = 0.1
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class WorstErrors:
    """The worst of some `ShapeErrors`, in the measure of the tolerances, with the same columns.

    Attributes:
        shapes: All those that were measured.
        relative: (shapes, columns).
    """

    shapes: list[ShapeErrors]
    relative: Array

    @classmethod
    def of(
        cls, shapes: list[ShapeErrors], floors: Array, crosses: Array | bool = False
    ) -> "WorstErrors":
        """`floors` are the least that each output's error is relative to.

        An output that `crosses` zero between the shapes is held to its floor on all of them.
        """
        sizes = np.array([each.sizes for each in shapes])
        fields, outputs = np.hsplit(sizes, [sizes.shape[1] - len(floors)])
        scales = np.hstack(
            [field_scales(fields), np.maximum(np.where(crosses, 0, outputs), floors)]
        )
        return cls(shapes, np.array([each.errors for each in shapes]) / scales)

    def shape(self, column: int) -> ShapeErrors:
        """The shape on which this error is worst."""
        return self.shapes[self.relative[:, column].argmax()]

    @property
    def unbounded(self) -> dict[int, Array]:
        """The numbers of the outputs that have no limit, each with the place that is to blame."""
        return {n: place for shape in self.shapes[::-1] for n, place in shape.unbounded.items()}


def worst_errors(
    estimator: Estimator, system: ParametricSystem, outcome: Outcome, progress: Progress
) -> WorstErrors:
    """The errors of the mesh after a run. Collective."""
    stokes, points = estimator.stokes, _candidates(system, outcome)
    roughness, energies = _roughness(estimator, system, outcome, points)
    values = np.hstack([np.empty((len(points), 0)), *(each(points) for each in outcome.outputs)])
    magnitudes = system.quantities.magnitudes(values)
    exposure = np.maximum(magnitudes, _SMALL_OUTPUT * magnitudes.max(axis=0))
    exposure = (exposure + _TINY) / np.maximum(magnitudes, outcome.floors)
    exposure = np.hstack([np.ones((len(points), len(system.fields))), exposure])
    roughness /= field_scales(np.sqrt(energies))[:, None] ** 2 + _TINY
    if outcome.last_point is None:
        chosen = [int(total(system.comm, roughness.sum(axis=1)).argmax())]
    else:
        chosen = [len(points) - 1]
    is_factorised = np.array_equal(progress.factorised, system.coefficients(points[chosen])[0])
    shapes = [estimator(separated_solutions(stokes, system, points[chosen[0]], is_factorised))]

    is_corner = ((points == system.box.lower) | (points == system.box.upper)).all(axis=1)
    budget = round(_SHARE * progress.work.factorisations)
    for _ in range(np.clip(budget, _FEWEST[stokes.layout.cell.dim], _MOST)):
        found = WorstErrors.of(shapes, outcome.floors)
        excess = _predicted_excess(system, found, chosen, roughness, exposure)
        excess[is_corner] *= _CORNER_DOUBT
        excess[~is_corner & (excess < _WORSE)] = 0.0
        best = system.comm.bcast(int(excess.argmax()) if excess.any() else None)
        if best is None:
            break
        chosen.append(best)
        shapes.append(estimator(separated_solutions(stokes, system, points[best], False)))
    return WorstErrors.of(shapes, outcome.floors)


def _candidates(system: ParametricSystem, outcome: Outcome) -> Array:
    """Corners, points inside, narrow features, and last the point that is still factorised."""
    box, corners = system.box, system.box.corners()
    if len(corners) > _MOST_CORNERS:
        corners = box.random(2 * _MOST_CORNERS, 0)[:_MOST_CORNERS]
    inside = box.sample(_INSIDE)[-_INSIDE:]
    features = system.features[:: len(system.features) // _MOST_FEATURES + 1]
    last = [] if outcome.last_point is None else [outcome.last_point]
    points = np.vstack([corners, inside, features, *_extremes(system, outcome), *last])[::-1]
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])][::-1]


def _extremes(system: ParametricSystem, outcome: Outcome) -> list[Array]:
    """Where each output is largest and smallest, which need not be at a corner of the box."""
    points = training_points(system, 200, seed=0)
    sizes = [np.abs(each(points)) for each in outcome.outputs[:_MOST_FEATURES]]
    return [points[[each.argmin(), each.argmax()]] for each in sizes]


def _roughness(
    estimator: Estimator, system: ParametricSystem, outcome: Outcome, points: Array
) -> tuple[Array, Array]:
    """The model's squared jumps in each cell, (points, cells), and roughly its energy."""
    layout, count = estimator.stokes.layout, len(outcome.modes)
    cell, deformation, residuals = layout.cell, layout.deformation, estimator.residuals
    vertices = deformation.nodes[:, layout.order, : cell.facets]
    roughness, energies = np.empty((len(points), len(layout.order))), np.empty(len(points))
    # Where û is given it is exact, so the jump there would be the model's own error.
    stabilisation = residuals.stabilisation * ~estimator.equations.is_fixed[..., None]
    rows = zip(outcome.coefficients(points), deformation.factors(points), strict=True)
    for row, (weights, factors) in enumerate(rows):
        states = weights.reshape(-1 if count else 1, count) @ outcome.modes
        states = cell.by_cell(states).swapaxes(0, 1)
        jumps = np.square(residuals.jumps(states)).sum(axis=(1, 2))
        roughness[row] = (jumps * stabilisation).sum(axis=(1, 2))
        corners = np.tensordot(factors, vertices, 1)
        volumes = np.abs(simplex.determinant(corners[:, 1:] - corners[:, :1]))
        if cell.axisymmetric:
            volumes *= np.abs(corners[..., RADIAL].mean(axis=1))
        energies[row] = volumes @ np.square(cell.split(states).mixed).sum(axis=(1, 2, 3))
    return roughness, total(layout.comm, energies)


def _predicted_excess(
    system: ParametricSystem,
    found: WorstErrors,
    chosen: list[int],
    roughness: Array,
    exposure: Array,
) -> Array:
    """For each point, the most by which an error there seems to exceed the worst one so far.

    Each error is taken to follow the roughness, in the cells that were seen to matter to it.
    """
    shares = sum(each.shares for each in found.shapes)
    seen = roughness[chosen] / (total(system.comm, roughness[chosen].sum(axis=1))[:, None] + _TINY)
    # No cell counts for much less than its roughness, which may be far larger on other shapes.
    seen = seen.sum(axis=0)[:, None] + 1 / total(system.comm, roughness.shape[1])
    weights = shares / seen + 0.01
    predicted = total(system.comm, roughness @ weights) * exposure
    excess = (predicted / (predicted[chosen].max(axis=0) + _TINY)).max(axis=1)
    excess[chosen] = 0.0
    return excess
