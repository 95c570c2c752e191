"""Interpolation that first takes out the parameters which only scale a function.

A viscosity or a driving pressure does that to a Stokes flow. A sparse grid would repeat all its
other terms for each degree in such a parameter, of which a range of many decades needs a hundred.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace
from dolfinx_hdgpgd.parametric.sparse_grid import Norm

_SCREENED = 3  # checks at which each axis is tried first
_SHARE = 0.05  # of the tolerance, for what a product misses, and again for the fit of its factor


@dataclass(frozen=True, eq=False)
class Target:
    """A function to interpolate, with the arguments of `approximate` that describe it.

    Attributes:
        function: Maps (points, parameters) to (points, components).
        box: The parameters.
        breaks: For each parameter, the ends of the intervals on which the function is smooth.
        points: Checks all over the box.
        values: The function's values there.
        norm: Measures an error.
    """

    function: Callable[[Array], Array]
    box: Box
    breaks: list[Array]
    points: Array
    values: Array
    norm: Norm

    def fitted(self, tolerance: float, **options: Any) -> tuple[Separated, float]:
        """The interpolant and its error, from `approximate` with these `options`."""
        options.update(breaks=self.breaks, checks=(self.points, self.values), norm=self.norm)
        return approximate(self.function, self.box, tolerance, **options)

    def through(self, base: Array, axes: list[int]) -> Self:
        """The function of these `axes` alone, with the other parameters as at `base`."""

        def whole(points: Array) -> Array:
            filled = np.tile(base, (len(points), 1))
            filled[:, axes] = points
            return filled

        points = self.points[:, axes]
        return type(self)(
            lambda at: self.function(whole(at)),
            Box(self.box.parameters[axis] for axis in axes),
            [self.breaks[axis] for axis in axes],
            points,
            self.function(whole(points)),
            lambda at, values, misfits: self.norm(whole(at), values, misfits),
        )


def factored(
    target: Target, groups: int, tolerance: float, **options: Any
) -> tuple[list[Separated], float]:
    """The interpolant of each of so many equal `groups` of components, and their largest error.

    A parameter is taken out if it multiplies each group by some function of that parameter alone.
    The `options` are those of `approximate`.
    """
    sizes = np.linalg.norm(target.values.reshape(len(target.values), groups, -1), axis=2)
    best = int(np.log(sizes + 1e-9 * sizes.max(axis=0) + 1e-300).sum(axis=1).argmax())
    by_pieces = np.argsort([-len(each) for each in target.breaks], kind="stable").tolist()
    for axis in by_pieces if len(by_pieces) > 1 else ():
        split = _Split(target, groups, target.points[best], target.values[best], axis)
        few = replace(target, points=target.points[-_SCREENED:], values=target.values[-_SCREENED:])
        if all(split.holds(each, _SHARE * tolerance) for each in (few, target)):
            return split.fitted(tolerance, **options)
    joint, error = target.fitted(tolerance, **options)
    return [joint.with_weights(each) for each in np.hsplit(joint.weights, groups)], error


class _Split:
    """f(μ) = g(μ_axis) h(the others), where g is 1 at the point `base`, and f is `at_base`."""

    def __init__(self, target: Target, groups: int, base: Array, at_base: Array, axis: int) -> None:
        self._target, self._groups, self._base, self._axis = target, groups, base, axis
        self._others = [each for each in range(len(base)) if each != axis]
        blocks = at_base.reshape(groups, -1)
        squares = np.square(blocks).sum(axis=1, keepdims=True)
        dual = (blocks / np.where(squares > 0, squares, np.inf)).reshape(-1, 1)
        # From the values on the line through `base` to g, for each group.
        self._to_factors = dual * np.eye(groups).repeat(blocks.shape[1], axis=0)

    def holds(self, target: Target, tolerance: float) -> bool:
        """Whether the product matches the checks of `target`, whose parts are then kept."""
        self._line = target.through(self._base, [self._axis])
        self._rest = target.through(self._base, self._others)
        misfits = self._factors(self._line.values) * self._rest.values - target.values
        return bool(target.norm(target.points, target.values, misfits).max() <= tolerance)

    def fitted(self, tolerance: float, **options: Any) -> tuple[list[Separated], float]:
        """The product of the interpolants of g and h for each group, and the largest error."""
        axis, target = self._axis, self._target
        line, line_error = self._line.fitted(_SHARE * tolerance)
        # An error in h counts where g makes the most of it, which is at an extreme of g.
        factors = self._factors(self._line.values)
        # Each multiplies the cost of the norm, so round-off must not make more of them.
        levels = np.log(np.abs(factors) + 1e-300).round(1)
        extremes = sorted({*levels.argmin(axis=0), *levels.argmax(axis=0)})

        def norm(points: Array, values: Array, misfits: Array) -> Array:
            norms = [
                target.norm(np.insert(points, axis, place, 1), scale * values, scale * misfits)
                for place, scale in zip(
                    target.points[extremes, axis], factors[extremes], strict=True
                )
            ]
            return np.max(norms, axis=0)

        parts, error = factored(replace(self._rest, norm=norm), self._groups, tolerance, **options)
        curves = line.curves[0] @ line.weights @ self._to_factors
        fits = [self._times(each, line.spaces[0], curves[..., [n]]) for n, each in enumerate(parts)]
        return fits, error + line_error

    def _times(self, part: Separated, space: ParametricSpace, curve: Array) -> Separated:
        spaces, curves = list(part.spaces), list(part.curves)
        spaces.insert(self._axis, space)
        curves.insert(self._axis, curve.repeat(part.terms, axis=2))
        return Separated(tuple(spaces), tuple(curves), part.weights)

    def _factors(self, on_line: Array) -> Array:
        """The g of each component."""
        return (on_line @ self._to_factors).repeat(on_line.shape[1] // self._groups, axis=1)
