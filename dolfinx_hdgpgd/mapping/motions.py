"""Ready-made motions for `Mapping.from_boundaries`.

Each returns a list of `(field, factor)` pairs, so `+` adds their displacements. To scale or turn
a shape that has already moved, give the first motion as `after`::

    rotate("angle", about=(0, 0), after=scale("size", about=(0, 0))) + translate(0, "lift")

An *amount* is a coefficient: a number, a parameter's name, or a function whose arguments are
parameter names. So is each coordinate of a centre or an axis.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from dolfinx_hdgpgd.core.errors import HDGPGDError, whole_number
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import (
    COEFFICIENT_FORMS,
    Coefficient,
    CoefficientLike,
    Combination,
    named_arguments,
    product,
    unit_vector,
)
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter

__all__ = ["apply", "free_form", "offset", "rotate", "scale", "translate"]

type _Point = Sequence[CoefficientLike] | ArrayLike
type _Motion = list[tuple[Any, Any]]


@dataclass(frozen=True)
class Formula:
    """A vector field in plain arithmetic, so it takes NumPy coordinates as well as UFL ones.

    Attributes:
        dim: The number of coordinates.
        components: From the coordinates to the components.
    """

    dim: int
    components: Callable[[Sequence[Any]], Sequence[Any]]

    def __call__(self, position: Any) -> tuple[Any, ...]:
        """The components at `position`, whose first index is the coordinate."""
        if len(position) != self.dim:
            raise HDGPGDError(f"The motion is in {self.dim}D, but is used in {len(position)}D.")
        return tuple(self.components([position[i] for i in range(self.dim)]))

    def at(self, points: Array) -> Array:
        """The vectors at `points`; both have the shape (..., dim)."""
        return np.stack([np.broadcast_to(c, points.T.shape[1:]).T for c in self(points.T)], axis=-1)


@dataclass(frozen=True)
class NormalOffset:
    """A scalar field, `profile`, times the boundary's unit normal into the fluid."""

    profile: Any

    def __repr__(self) -> str:
        return "offset(), which only Mapping.from_boundaries accepts,"


def translate(*amounts: CoefficientLike) -> _Motion:
    """Move rigidly, by one amount for each coordinate.

    Examples:
        >>> hp.motions.apply(hp.motions.translate(0, "lift"), [1, 1], lift=0.5)
        array([1. , 1.5])
    """
    if len(amounts) not in (2, 3):
        raise HDGPGDError('translate takes one amount for each coordinate: translate(0, "lift").')
    return [(_unit(len(amounts), i), _factor(each)) for i, each in _other_than(0, amounts)]


def scale(
    ratio: CoefficientLike | _Point, about: _Point, *, after: _Motion | None = None
) -> _Motion:
    """Scale about a point.

    Args:
        ratio: The new size over the old, or one such ratio for each coordinate.
        about: The point that stays where it is.
        after: A motion to make first.

    Examples:
        >>> hp.motions.apply(hp.motions.scale(("length", 1), about=(0, 0)), [1, 1], length=3)
        array([3., 1.])
    """
    centre = _coordinates("about", about)
    identity = np.eye(len(centre))
    if isinstance(ratio, str) or not isinstance(ratio, Sequence | np.ndarray):
        return _linear([(identity, _factor(ratio, _less_one))], centre, after)
    if len(ratio) != len(centre):
        raise HDGPGDError(f"scale takes one ratio, or one for each of {len(centre)} coordinates.")
    ratios = _other_than(1, ratio)
    terms = [(np.diag(identity[i]), _factor(each, _less_one)) for i, each in ratios]
    return _linear(terms, centre, after)


def rotate(
    angle: CoefficientLike, about: _Point, axis: _Point = (0, 0, 1), *, after: _Motion | None = None
) -> _Motion:
    """Turn rigidly. The rotation is exact, not linearised.

    Args:
        angle: In radians, anticlockwise as seen from the tip of the axis.
        about: A point of the axis.
        axis: The direction of the axis, in 3D.
        after: A motion to make first.

    Examples:
        >>> hp.motions.apply(hp.motions.rotate("tilt", about=(0, 0)), [2, 1], tilt=np.pi / 2)
        array([-1.,  2.])
    """
    centre, direction = _coordinates("about", about), _coordinates("axis", axis)
    dim, used = len(centre), [i for i, _ in _other_than(0, direction)]
    if len(direction) != 3 or not used or (dim == 2 and used != [2]):
        raise HDGPGDError(f"axis must be a direction in 3D, and along z in 2D, not {axis!r}.")
    # Rodrigues's formula, R - I = sin θ K + (1 - cos θ) K², where K is the cross product with the
    # unit axis. An axis that varies makes K a sum over its coordinates.
    axes: _Motion = [(np.eye(3)[i], unit_vector(direction)[i]) for i in used]
    if all(isinstance(each, numbers.Real) for each in direction):
        axes = [(np.divide(direction, np.linalg.norm(direction)), 1.0)]
    crosses = [(np.cross(np.eye(3), vector)[:dim, :dim], share) for vector, share in axes]
    terms = [(cross, product(_factor(angle, np.sin), share)) for cross, share in crosses]
    for (one, first), (other, second) in itertools.combinations_with_replacement(crosses, 2):
        square = one @ other if one is other else one @ other + other @ one
        terms.append((-square, product(_factor(angle, _cos_less_one), first, second)))
    return _linear(terms, centre, after)


def offset(distance: CoefficientLike, profile: Any = 1.0) -> _Motion:
    """Move a smooth boundary along its normal. A positive distance is into the fluid.

    Args:
        distance: How far it moves where the profile is 1.
        profile: A scalar field of the reference position X, in UFL, such as a bump. It may be
            a coefficient instead.

    Examples:
        >>> coated = {"inner": hp.motions.offset("coat", profile=lambda X: 1 + X[0] / 2)}
    """
    return [(NormalOffset(profile), _factor(distance))]


def free_form(
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Sequence[int],
    moves: Mapping[tuple[int, ...], Sequence[CoefficientLike]],
    degree: int = 3,
) -> _Motion:
    """Deform a box by moving the control points of a B-spline lattice.

    The splines are clamped, with uniform knots, so that up to `degree + 1` points in a direction
    give Bernstein polynomials. A point outside the box moves as the nearest point of the box does.

    Args:
        lower: The box's lowest corner in the reference mesh, in numbers.
        upper: The box's highest corner.
        shape: The number of control points in each direction.
        moves: For the index of each control point that moves, an amount for each coordinate, as
            in `{(1, 2): (0, "bulge")}`. Several control points may share a parameter.
        degree: The degree of the splines.

    Examples:
        >>> bulge = hp.motions.free_form((0, 0), (2, 1), (3, 2), {(1, 1): (0, "bulge")})
        >>> hp.motions.apply(bulge, [1, 1], bulge=1)
        array([1. , 1.5])
    """
    start, end = _corner("lower", lower), _corner("upper", upper)
    dim, degree = len(start), whole_number("degree", degree, most=7)
    if len(end) != dim or (end <= start).any():
        raise HDGPGDError(f"The corner {upper!r} must be above {lower!r} in every coordinate.")
    if np.shape(shape) != (dim,) or not isinstance(moves, Mapping):
        raise HDGPGDError(f"free_form takes {dim} counts as shape, and a dict as moves.")
    counts = [whole_number("Each count of control points", count, 2, 50) for count in shape]

    def field(index: tuple[int, ...], component: int) -> Formula:
        splines = [_spline(n, min(degree, n - 1), i) for n, i in zip(counts, index, strict=True)]

        def components(x: Sequence[Any]) -> list[Any]:
            fractions = [(x[i] - start.item(i)) / (end - start).item(i) for i in range(dim)]
            weight = math.prod(spline(t) for spline, t in zip(splines, fractions, strict=True))
            return [weight if i == component else 0.0 for i in range(dim)]

        return Formula(dim, components)

    motion, lattice = [], set(np.ndindex(*counts))
    for index, amounts in moves.items():
        if index not in lattice:
            raise HDGPGDError(f"There is no control point {index!r} in a lattice of {counts}.")
        if not isinstance(amounts, tuple | list | np.ndarray) or len(amounts) != dim:
            raise HDGPGDError(f"Control point {index} needs {dim} amounts, not {amounts!r}.")
        motion += [(field(index, i), _factor(amount)) for i, amount in _other_than(0, amounts)]
    return motion


def apply(motion: _Motion, points: ArrayLike, /, **parameters: float) -> Array:
    """Where a motion takes some points, for example to constrain or export an outline.

    Args:
        motion: Made of `translate`, `scale`, `rotate` and `free_form`.
        points: Reference positions; shape (..., dim).
        **parameters: A number for each parameter that the motion uses.

    Returns:
        The moved positions, in the same shape.

    Raises:
        HDGPGDError: If the motion needs a mesh, as an `offset` does.

    Examples:
        >>> hp.motions.apply(hp.motions.translate("shift", 0), [[0, 0], [0, 1]], shift=2).tolist()
        [[2.0, 0.0], [2.0, 1.0]]
    """
    if not all(isinstance(field, Formula) for field, _ in _pairs("motion", motion)):
        raise HDGPGDError("apply takes only motions made of translate, scale, rotate, free_form.")
    try:
        start, values = np.atleast_1d(points).astype(float), np.array([*parameters.values()], float)
    except (TypeError, ValueError) as error:
        raise HDGPGDError(
            f"apply takes points, and a number for each parameter: {error}."
        ) from None
    if values.ndim != 1:
        raise HDGPGDError("apply takes one number for each parameter, not arrays.")
    box = Box(Parameter(name, 0, 1) for name in parameters)  # only the names matter
    moves = [
        field.at(start) * Coefficient.of(factor, box, "The motion")(values[None])
        for field, factor in motion
    ]
    return sum(moves, start)


def _other_than(neutral: float, amounts: Iterable[Any]) -> list[tuple[int, CoefficientLike]]:
    """The amounts that move anything, each with its coordinate."""
    return [(i, each) for i, each in enumerate(amounts) if not np.array_equal(each, neutral)]


def _unit(dim: int, coordinate: int) -> Formula:
    return Formula(dim, lambda _: np.eye(dim)[coordinate].tolist())


def _pairs(name: str, motion: Any) -> _Motion:
    if not isinstance(motion, list) or any(not isinstance(p, tuple) or len(p) != 2 for p in motion):
        raise HDGPGDError(f"{name} must be a list of (field, factor) pairs, not {motion!r}.")
    return motion


def _spline(count: int, degree: int, index: int) -> Callable[[Any], Any]:
    """A clamped B-spline on [0, 1], held constant beyond, in arithmetic that UFL accepts."""
    breaks = np.linspace(0, 1, count - degree + 1)
    spline = BSpline(np.pad(breaks, degree, "edge"), np.eye(count)[int(index)], degree)
    pieces = [
        (left, right, [float(spline(left, n)) / math.factorial(n) for n in range(degree, 0, -1)])
        for left, right in zip(breaks[:-1].tolist(), breaks[1:].tolist(), strict=True)
    ]

    def evaluate(t: Any) -> Any:
        value = float(spline(0))
        for left, right, coefficients in pieces:  # each adds its rise up to t
            inside = (abs(t - left) - abs(t - right) + (right - left)) / 2
            rise: Any = 0.0
            for coefficient in coefficients if any(coefficients) else ():
                rise = (rise + coefficient) * inside
            value = value + rise
        return value

    return evaluate


def _linear(terms: _Motion, centre: list[Any], after: _Motion | None) -> _Motion:
    """The displacement Σ factor matrix (x - centre), of the positions x that `after` gives."""
    dim = len(centre)

    def times(matrix: Array, field: Any) -> Any:
        if isinstance(field, NormalOffset):
            raise HDGPGDError("An offset cannot be scaled or turned. Add it with + instead.")

        def components(x: Any) -> list[Any]:
            is_function = callable(field) and not hasattr(field, "ufl_shape")
            vector = field(x) if is_function else field
            if len(vector) != dim:
                raise HDGPGDError(f"`after` is in {len(vector)}D, but `about` is in {dim}D.")
            return [sum(row[j] * vector[j] for j in range(dim)) for row in matrix.tolist()]

        return Formula(dim, components) if isinstance(field, Formula) else components

    first = [] if after is None else _pairs("after", after)
    fixed = [each if isinstance(each, numbers.Real) else 0.0 for each in centre]
    arms: _Motion = [(Formula(dim, lambda x: [x[i] - fixed[i] for i in range(dim)]), 1.0)]
    for i, each in enumerate(centre):
        if not isinstance(each, numbers.Real):
            arms.append((_unit(dim, i), _factor(each, np.negative)))
    return first + [
        (times(matrix, field), product(factor, _checked(amount)))
        for matrix, factor in terms
        for field, amount in [*arms, *first]
    ]


def _factor(amount: Any, formula: Callable[[Any], Any] = lambda value: value) -> Combination:
    return Combination(formula, _checked(amount))


def _checked(amount: Any) -> Any:
    if not _is_amount(amount):
        raise HDGPGDError(f"An amount is {COEFFICIENT_FORMS}, not {amount!r}.")
    return amount


def _is_amount(value: Any) -> bool:
    if isinstance(value, str):
        return value.isidentifier()
    return isinstance(value, numbers.Real) or named_arguments(value) is not None


def _less_one(ratio: Array) -> Array:
    return ratio - 1


def _cos_less_one(angle: Array) -> Array:
    return -2 * np.sin(angle / 2) ** 2


def _coordinates(name: str, point: Any) -> list[Any]:
    """The coefficients of a user's `point`, among which the numbers are floats."""
    found = list(point) if np.iterable(point) and not isinstance(point, str) else []
    found = [each if isinstance(each, str) or callable(each) else _float(each) for each in found]
    if len(found) not in (2, 3) or not all(map(_is_amount, found)):
        raise HDGPGDError(
            f"{name} must be 2 or 3 finite coordinates, each {COEFFICIENT_FORMS}, not {point!r}."
        )
    return found


def _float(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(value) else None
    except TypeError:
        return None


def _corner(name: str, point: Any) -> Array:
    coordinates = _coordinates(name, point)
    if not all(isinstance(each, float) for each in coordinates):
        raise HDGPGDError(
            f"{name} is {point!r}, but the box of free_form lies in the reference mesh and cannot "
            "depend on the parameters. Give numbers, and move its control points instead."
        )
    return np.array(coordinates)
