"""The worst error of the mesh over the box, from exact solutions on the few shapes that matter.

The model only says where to look, by its roughness. Each shape that is then measured costs one
factorisation. The prediction is trusted as far as a shape's cells are like those of a measured one.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.adaptivity.roughness import Stretch, model_roughness
from dolfinx_hdgpgd.adaptivity.wall_layers import layer_shapes, layer_strengths
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.parametric.coefficient import stacked
from dolfinx_hdgpgd.parametric.designs import some_corners, thinned
from dolfinx_hdgpgd.parametric.spacing import Spacing
from dolfinx_hdgpgd.pgd.error_measure import Errors, field_scales
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator, ShapeErrors
from dolfinx_hdgpgd.stokes.estimator.solving import assembled_solutions
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.system import SeparatedStokes

_MOST_CORNERS, _INSIDE, _MOST_FEATURES, _MOST_LAYERS = 32, 6, 8, 64  # shapes to choose from
# New factorisations that go to corners, where errors peak, however mild those look: a share of the
# run's own, but some in any case. In 2D they are cheap.
_SHARE, _FEWEST = 0.2, {2: 3, 3: 1}
# More go to any shape that looks worse, until their number times √unknowns reaches this.
_WORK, _MOST = 600, 6
_CORNER_DOUBT = 4.0  # the factor by which the jumps were seen to underrate an error there
_WORSE = 1.5  # how much worse than all before it any other shape must look, to be solved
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
        cls,
        shapes: list[ShapeErrors],
        spacing: Spacing,
        floors: Array,
        crosses: Array | bool = False,
    ) -> "WorstErrors":
        """`floors` are the least that each output's error is relative to.

        An output that `crosses` zero between the shapes is held to its floor on all of them.
        """
        fields = np.array([each.sizes.fields for each in shapes])
        outputs = np.where(crosses, 0, [each.sizes.outputs for each in shapes])
        peaks = spacing.peaks(fields, np.array([each.point for each in shapes]))
        scales = Errors(field_scales(fields, peaks), np.maximum(outputs, floors))
        return cls(shapes, np.array([each.errors.columns for each in shapes]) / scales.columns)

    def shape(self, column: int) -> ShapeErrors:
        """The shape on which this error is worst."""
        return self.shapes[self.relative[:, column].argmax()]

    @property
    def unbounded(self) -> dict[int, Array]:
        """The numbers of the outputs that have no limit, each with the place that is to blame."""
        return {n: place for shape in self.shapes[::-1] for n, place in shape.unbounded.items()}


def worst_errors(
    estimator: Estimator, system: SeparatedStokes, outcome: Outcome, factorisations: int
) -> WorstErrors:
    """The errors of the mesh after a run of so many `factorisations`. Collective."""
    stokes, stretch = estimator.stokes, Stretch(estimator.stokes.layout)
    points = _candidates(estimator, system, outcome, stretch)
    roughness, energies = model_roughness(estimator, outcome, points)
    roughness /= energies[:, None]
    exposure = _exposure(system, outcome, points, energies)
    chosen, is_factorised = [len(points) - 1], np.array_equal(system.solver.factorised, points[-1])
    shapes = [estimator(assembled_solutions(stokes, points[-1], is_factorised))]

    is_corner = ((points == system.box.lower) | (points == system.box.upper)).all(axis=1)
    budget, most = _budgets(stokes, factorisations)
    unlikeness = []
    for step in range(most + budget):
        unlikeness.append(_unlikeness(estimator, stretch, points, points[chosen[-1]]))
        doubts = np.min(unlikeness, axis=0)
        found = WorstErrors.of(shapes, system.spacing, outcome.floors)
        is_due = is_corner & (is_corner[chosen[1:]].sum() < budget)
        excess = _predicted_excess(system, found, chosen, roughness, exposure)
        excess = np.where(unlikeness <= _WORSE * doubts, excess, 0).max(axis=0)
        excess *= np.where(is_due, _CORNER_DOUBT, np.minimum(np.sqrt(doubts), _CORNER_DOUBT))
        excess[~is_due & ((excess < _WORSE) | (step >= most))] = 0.0
        best = system.comm.bcast(int(excess.argmax()) if excess.any() else None)
        if best is None:
            break
        chosen.append(best)
        shapes.append(estimator(assembled_solutions(stokes, points[best])))
    return WorstErrors.of(shapes, system.spacing, outcome.floors)


def _budgets(stokes: Stokes, factorisations: int) -> tuple[int, int]:
    """The new factorisations that corners have in any case, and after how many no others do."""
    fewest, unknowns = _FEWEST[stokes.layout.cell.dim], stokes.operator.numbering.starts[-1]
    budget = int(np.clip(round(_SHARE * factorisations), fewest, _MOST))
    most = int(np.clip(_WORK / np.sqrt(unknowns + 1), max(budget, fewest + 1), _MOST))
    # The jumps say nothing of the walls' part, so one corner is not left out on their word.
    return budget + (
        stokes.layout.cell.dim == 2 and len(stokes.layout.box.corners()) == budget + 1
    ), most


def _candidates(
    estimator: Estimator, system: ParametricSystem, outcome: Outcome, stretch: Stretch
) -> Array:
    """Corners, points inside, features, extremes, and last the point that is still factorised."""
    box, corners = system.box, some_corners(system.box, _MOST_CORNERS)
    inside = system.spacing.placed(box.interior(_INSIDE))
    features = thinned(system.features, _MOST_FEATURES)
    layers = layer_shapes(estimator, corners, per_decade=2)
    layers = np.random.default_rng(0).permutation(layers)[:_MOST_LAYERS]
    # Outputs and the cells' stretch need not be extreme at a corner, or at one of those drawn.
    sample = training_points(system, 200, seed=0)
    sizes = [np.abs(each(sample)) for each in outcome.outputs[:_MOST_FEATURES]]
    extremes = [row for each in sizes for row in (each.argmin(), each.argmax())]
    extremes.append(stretch(sample).round(6).argmax())
    last = outcome.verified_points[-1]
    points = np.vstack([corners, inside, features, layers, sample[extremes], last])[::-1]
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])][::-1]


def _exposure(system: ParametricSystem, outcome: Outcome, points: Array, energies: Array) -> Array:
    """What a relative error in the energy makes of each column's error, (points, columns)."""
    values = stacked(outcome.outputs, points)
    both = system.quantities.readings(points, values)[1]
    # An output's error does not vanish where the output does, unless the whole flow fades.
    likeness = np.exp(-np.abs(np.subtract.outer(np.log(energies), np.log(energies))))
    outputs = (likeness[..., None] * both[0]).max(axis=1) + _TINY
    sizes = np.sqrt(energies)
    fields = energies / (field_scales(sizes, system.spacing.peaks(sizes, points)) ** 2 + _TINY)
    return np.column_stack(
        [
            *[fields] * len(system.norms.fields),
            outputs / np.maximum(both.min(axis=0), outcome.floors),
        ]
    )


def _unlikeness(estimator: Estimator, stretch: Stretch, points: Array, measured: Array) -> Array:
    """The factor by which the cells or the wall layers at `points` differ from `measured` ones."""
    ratios = layer_strengths(estimator, points) / layer_strengths(estimator, measured[None])
    return np.maximum(
        stretch(points, measured), np.maximum(ratios, 1 / ratios).max(1, initial=1) ** 0.5
    )


def _predicted_excess(
    system: ParametricSystem,
    found: WorstErrors,
    chosen: list[int],
    roughness: Array,
    exposure: Array,
) -> Array:
    """The most by which an error seems to exceed the worst one so far, as (measured, points).

    Each measured shape gives its own prediction, since the model's error may add to its jumps.
    Each error is taken to follow the roughness, in the cells that were seen to matter to it.
    """
    shares = sum(each.shares for each in found.shapes)
    seen = roughness[chosen] / (total(system.comm, roughness[chosen].sum(axis=1))[:, None] + _TINY)
    # No cell counts for much less than its roughness, which may be far larger on other shapes.
    seen = seen.sum(axis=0)[:, None] + 1 / total(system.comm, roughness.shape[1])
    weights = shares / seen + 0.01
    predicted = total(system.comm, roughness @ weights) * exposure
    measured = found.relative / (found.relative.max(axis=0) + _TINY)
    measured[:, : len(system.norms.fields)] **= 2
    scales = measured / (predicted[chosen] + _TINY)
    excess = (scales[:, None] * predicted).max(axis=2)
    excess[:, chosen] = 0.0
    return excess
