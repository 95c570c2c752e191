"""Functions of the parameters side by side, in one function that has the components of all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction, ROMFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace


def joined(*functions: Separated) -> Separated:
    """The components of each of `functions` in turn, exactly."""
    spaces, curves = [], []
    for axis, own in enumerate(zip(*(each.spaces for each in functions), strict=True)):
        breaks = np.unique(np.concatenate([each.breaks for each in own]))
        spaces.append(ParametricSpace(breaks, max(each.degree for each in own)))
        parts = [_in(spaces[-1], each.spaces[axis], each.curves[axis]) for each in functions]
        curves.append(np.concatenate(parts, axis=2))
    weights = block_diag(*(each.weights for each in functions))
    return Separated(tuple(spaces), tuple(curves), weights)


def each_joined(
    functions: Sequence[ParametricFunction], extra: Separated
) -> list[ParametricFunction]:
    """Each of `functions`, followed by `extra`. Those that share a small problem still do."""
    problems = [each.problem for each in functions if isinstance(each, ROMFunction)]
    if not problems:
        return [joined(each, extra) for each in functions if isinstance(each, Separated)]
    # The components of `extra` become given entries of the first vector, which nothing else sees.
    old, count = problems[0], extra.weights.shape[1]
    places, start = np.full(count, old.given), sum(old.sizes[:-2])
    both = joined(old.coefficients, extra)
    ours, theirs = np.hsplit(both.weights, [sum(old.sizes)])
    ends = start + old.given * np.arange(1, old.cases + 1)
    weights = np.insert(ours, ends.repeat(count), 0.0, axis=1)
    weights[:, ends[0] : ends[0] + count] = theirs
    problem = replace(
        old,
        coefficients=both.with_weights(weights),
        matrices=np.insert(old.matrices, places, 0.0, axis=1),
        forms=tuple(np.insert(np.insert(f, places, 0.0, 1), places, 0.0, 2) for f in old.forms),
        given=old.given + count,
    )

    def extended(function: ParametricFunction) -> ParametricFunction:
        if isinstance(function, Separated):
            return joined(function, extra)
        own = np.insert(function.weights, places, 0.0, axis=0)
        return ROMFunction(problem, np.hstack([own, np.eye(len(own), count, -old.given)]))

    return list(map(extended, functions))


def _in(space: ParametricSpace, own: ParametricSpace, curves: Array) -> Array:
    """`curves` in a `space` that holds their `own`."""
    if not np.array_equal(space.breaks, own.breaks):
        finer = ParametricSpace(space.breaks, own.degree)
        curves = finer.from_nodal(own.evaluate(curves, finer.nodes).T)
    return np.pad(curves, [(0, 0), (0, space.degree - own.degree), (0, 0)])
