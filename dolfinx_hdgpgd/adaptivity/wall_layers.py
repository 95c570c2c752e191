"""The shapes on which a resistance makes wall layers of each thickness.

The mesh's error peaks where a layer is a few times thinner than the cells. A thicker one is held,
and a thinner one hardly slows the flow. So over a wide range, the worst shape is at no corner.
"""

import numpy as np

from dolfinx_hdgpgd.cells.grading import cell_sizes
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator

_MOST_DECADES = 12  # of a parameter, towards each end of its range
_STEPS = 200


def layer_strengths(estimator: Estimator, points: Array) -> Array:
    """The squared ratio of the flow's width to each wall layer's, (points, resistances).

    It is at least 1, since a weaker resistance makes no layer.
    """
    operator, resistances = estimator.stokes.operator, estimator.equations.resistances
    sigmas = np.reshape([sigma(points) for _, sigma in resistances], (-1, len(points))).T
    return np.maximum(sigmas * operator.length**2 / operator.viscosity, 1)


def layer_rates(estimator: Estimator, points: Array) -> Array:
    """The power of h in the error of each cell on a wall that cannot hold its layer, or infinity.

    That is for the worst of these `points`, whose layer gets thinner as the cells do.
    """
    layout, equations = estimator.stokes.layout, estimator.equations
    is_thin = np.zeros(len(layout.order), bool)
    for point in points if equations.resistances else ():
        sizes = cell_sizes(layout.nodes_at(point)[:, : layout.cell.facets])
        layers = sizes * np.sqrt(estimator.residuals.resistance(point) / equations.viscosity)
        is_thin |= layers > (layout.cell.degree + 1) ** 2
    return np.where(is_thin & equations.is_fixed.any(axis=1), 1.0, np.inf)


def layer_shapes(estimator: Estimator, starts: Array, per_decade: int) -> Array:
    """Points that differ from one of `starts` in one parameter, `per_decade` of each resistance."""
    box, found = estimator.stokes.layout.box, [starts[:0]]
    near = np.geomspace(0.1**_MOST_DECADES, 0.5, _STEPS)
    fractions = np.unique([near, np.linspace(0, 1, _STEPS), 1 - near])
    for axis in range(len(box) if estimator.equations.resistances else 0):
        lower, upper = box.lower[axis], box.upper[axis]
        for start in np.unique(np.where(np.arange(len(box)) == axis, lower, starts), axis=0):
            line = np.tile(start, (len(fractions), 1))
            line[:, axis] = np.clip(lower + fractions * (upper - lower), lower, upper)
            for levels in np.floor(per_decade * np.log10(layer_strengths(estimator, line))).T:
                steps = np.flatnonzero(np.diff(levels))
                crossed = np.maximum(levels[steps], levels[steps + 1])
                found.append(line[steps[np.unique(crossed, return_index=True)[1]]])
    return np.unique(np.vstack(found), axis=0)
