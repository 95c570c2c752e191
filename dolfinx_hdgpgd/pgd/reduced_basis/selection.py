"""The training sets of the weak greedy method, and what it selects from them.

Nothing here communicates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import Errors
from dolfinx_hdgpgd.pgd.projection.reduced_problem import ReducedProblem
from dolfinx_hdgpgd.pgd.reduced_basis.estimator import Estimate
from dolfinx_hdgpgd.pgd.strategy import Strategy
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points

_NEEDED = 1 / 30  # of a target: an adjoint that causes less error than this is left as it is
# A factorisation turns residuals from nearby into almost exact errors, and those from afar into
# poor modes. So their weight falls exponentially with the distance, at this rate.
_NEARNESS = 16.0
# A small training set has the worst points so far, random corners, and as many other points.
_WORST, _CORNERS = 24, 32


class Selection(NamedTuple):
    """What a step does.

    Attributes:
        points: The points with the largest estimated errors, the worst first.
        adjoints: Whether each case is needed there as an adjoint. The flows are always solved.
    """

    points: Array
    adjoints: Array


def first_selection(system: ParametricSystem, targets: Errors) -> Selection:
    """A point just off the centre, since a flow that is odd in a parameter vanishes there."""
    box = system.box
    points = system.spacing.placed((box.centre + (box.upper - box.lower) / 16)[None])
    return Selection(points, np.full(len(system.cases), np.isfinite(targets.outputs).any()))


def greedy_selection(estimate: Estimate, targets: Errors) -> Selection:
    """The points at which the estimated errors most exceed their `targets`."""
    order = np.argsort(-estimate.by_point.excess(targets) - _tie_break(estimate), kind="stable")
    adjoints = estimate.by_case.excess(targets).max(axis=1) > _NEEDED
    points = estimate.points[order]
    firsts = np.sort(np.unique(points, axis=0, return_index=True)[1])
    return Selection(points[firsts[:_WORST]], adjoints)


def worst_nearby(
    reduced: ReducedProblem, estimate: Estimate, targets: Errors, point: Array, count: int
) -> tuple[Array, Array]:
    """`count` points and a case for each, whose residuals span the large errors near `point`."""
    spacing, residuals = reduced.system.spacing, reduced.solve(estimate.points).residuals
    offsets = spacing.positions(estimate.points) - spacing.positions(point[None])
    distances = np.linalg.norm(offsets, axis=1) * np.sqrt(2 / max(len(point), 2))
    excess = estimate.by_case.excess(targets)
    excess[0] += _tie_break(estimate)
    sizes = np.maximum(np.linalg.norm(residuals, axis=2), np.finfo(float).tiny)
    weights = excess.T * np.exp(-_NEARNESS * distances)[:, None]
    directions = np.concatenate(residuals / sizes[..., None] * weights[..., None])
    order = qr(directions.T, mode="r", pivoting=True)[1]
    rows, cases = np.unravel_index(order[:count], weights.shape)
    return estimate.points[rows], cases


def training_sets(
    system: ParametricSystem, strategy: Strategy, seed: int, worst: Array
) -> Iterator[Array]:
    """A small training set for a step, and then the whole one, in case the run would end."""
    box, points = system.box, training_points(system, strategy.training_points, seed)
    # Errors peak at corners, of which `points` may hold only a fixed few.
    rng = np.random.default_rng(seed)
    corners = np.where(rng.random((_CORNERS, len(box))) < 0.5, box.lower, box.upper)
    others = rng.permutation(points)[:_CORNERS]
    few = np.vstack([worst, box.lower, box.upper, corners, others, system.features])
    yield np.unique(few, axis=0)
    yield np.unique(np.vstack([few, points]), axis=0)


def _tie_break(estimate: Estimate) -> Array:
    """Before any error has been seen, the flows' residuals alone show where to look."""
    residuals = estimate.residuals[:, : estimate.indicators.field_weights.shape[-1]].sum(axis=1)
    return 1e-9 * residuals / (residuals.max() or 1.0)
