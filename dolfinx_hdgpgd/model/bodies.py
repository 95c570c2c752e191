"""The free bodies of a model: their resistance, their motion and the rates that deform them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.body_names import MOTION, RESISTANCE
from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.enclosures import Enclosures
from dolfinx_hdgpgd.parametric.joining import joined
from dolfinx_hdgpgd.parametric.parameters import Box, declared_name
from dolfinx_hdgpgd.parametric.separated import Separated

# Components are quicker to evaluate as one function, and queries ask for the same ones again.
_joined = functools.lru_cache(maxsize=16)(joined)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bodies:
    """What a model knows of its free bodies. Vectors have three components in 2D too.

    The solutions are the flow with no deformation, and then that at a unit rate of each of `rates`.

    Attributes:
        names: How the user named each body.
        owners: The body of each rigid motion.
        motions: Each rigid motion, as a unit velocity and a unit spin about its body's pivot.
        pivots: A fixed point for each body.
        rates: The parameters that deform the bodies and move no other wall.
        fixed_parameters: The parameters that move other walls.
        speeds: For each rate, the largest speed of a wall.
        swept: The volume that the walls would sweep at that speed.
        functions: The components of each output that has several, and of those in `body_names`.
            A linear one has a component for each solution, and a power one for each pair of them,
            row by row of the upper triangle. The motion has the rigid motions of each solution.
        rate_coefficients: The coefficients of the modes for each rate in turn, with the same
            curves as the modes' own.
        given_rates: The rates that were built into this model by `Model.at_rates`, if any.
        enclosures: What the rates do to enclosed fluid, if there is any. Rates that are built in
            count as one, and have this only if they change a volume on some shapes.
    """

    names: list[str]
    owners: list[int]
    motions: list[list[float]]
    pivots: list[list[float]]
    rates: list[str]
    fixed_parameters: list[str]
    speeds: list[float]
    swept: list[float]
    functions: dict[str, list[Separated]]
    rate_coefficients: Separated | None = None
    given_rates: dict[str, float] | None = None
    enclosures: Enclosures[Separated] | None = None

    def values(self, name: str, points: Array) -> Array:
        """The components of one of `functions`, (points, components)."""
        return _joined(*self.functions[name])(points)

    def resistance(self, points: Array) -> Array:
        """The resistance matrix about the centroids, (points, motions, motions)."""
        return symmetric_matrices(self.values(RESISTANCE, points))

    def twists(self, weights: Array) -> Array:
        """The velocity at the origin and the spin of a lone body, from `weights` of its motions."""
        twists = weights @ np.array(self.motions)
        twists[:, :3] -= np.cross(twists[:, 3:], self.pivots[0])
        return twists

    def labels(self) -> list[tuple[str, str]]:
        """The body of each rigid motion, and that motion in words, such as "along x"."""

        def label(motion: Array) -> str:
            kind, vector = ("about", motion[3:]) if motion[3:].any() else ("along", motion[:3])
            is_axis = vector.max() > 1 - 1e-9
            return (
                f"{kind} {'xyz'[vector.argmax()] if is_axis else tuple(vector.round(6).tolist())}"
            )

        return [
            (self.names[body], label(np.array(m)))
            for body, m in zip(self.owners, self.motions, strict=True)
        ]


def symmetric_matrices(triangles: Array) -> Array:
    """The matrices with these upper triangles, (points, entries)."""
    size = int((2 * triangles.shape[1]) ** 0.5)
    rows, columns = np.triu_indices(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def solution_weights(
    box: Box, rates: Sequence[str], fixed: Sequence[str], values: Mapping[str, Any]
) -> Array:
    """1, and then each of `rates` from a user's `values`. Those that are not given are zero."""
    if not rates:
        raise HDGPGDError("Rates need a body with FreeBody(deforming=True), and are given once.")
    weights = np.eye(1, 1 + len(rates))[0]
    for key, value in values.items():
        if (name := declared_name(key, box.names)) not in box.names:
            raise unknown_name("parameter", key, box.names)
        if not isinstance(value, int | float | np.integer | np.floating) or not np.isfinite(value):
            raise HDGPGDError(f"The rate of {name!r} must be one finite number, not {value!r}.")
        if name in fixed and value:
            raise HDGPGDError(
                f"{name!r} cannot change in time, because it moves walls that are not deforming. "
                f"Those that can are: {', '.join(rates)}."
            )
        if name in rates:  # any other moves nothing, so its rate drives no flow
            weights[1 + rates.index(name)] = value
    return weights


def component_weights(count: int, weights: Array) -> Array:
    """The weights of an output's `count` components, if the solutions have these `weights`."""
    if count == len(weights):
        return weights
    rows, columns = np.triu_indices(len(weights))
    return (2 - (rows == columns)) * weights[rows] * weights[columns]


def combined(functions: Sequence[Separated], weights: Array) -> Separated:
    """A weighted sum of scalar functions."""
    together = _joined(*functions)
    return together.with_weights(together.weights @ weights[:, None])


def curvature(box: Box, bodies: Bodies, first: str, second: str, points: Array) -> Array:
    """How far a small loop in two parameters moves and turns a swimmer, per area: (points, 6).

    The frame's velocity and spin are A_a da/dt + A_b db/dt. An anticlockwise loop of a small area
    in (a, b) moves and turns the frame by that area times the curvature of this connection,
    ∂A_b/∂a - ∂A_a/∂b + [A_a, A_b]. For a swimmer that does not turn, the bracket is zero, and by
    Stokes's theorem the integral of the curvature is the displacement of a loop of any size.
    """

    def twists(rate: str, varied: str | None = None) -> Array:
        count = len(bodies.motions)
        start = count * (1 + bodies.rates.index(rate))
        functions = bodies.functions[MOTION][start : start + count]
        if varied is not None:
            functions = [each.derivative(box.names.index(varied)) for each in functions]
        return bodies.twists(np.hstack([each(points) for each in functions]))

    (v_a, w_a), (v_b, w_b) = (np.hsplit(twists(rate), 2) for rate in (first, second))
    bracket = np.hstack([np.cross(w_a, v_b) - np.cross(w_b, v_a), np.cross(w_a, w_b)])
    return twists(second, first) - twists(first, second) + bracket
