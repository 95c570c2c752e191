"""Ready-made motions for `Mapping.from_boundaries`.

Each returns a list of `(field, factor)` pairs, so `+` adds their displacements. To scale or turn
a shape that has already moved, give the first motion as `after`::

    rotate("angle", about=(0, 0), after=scale("size", about=(0, 0))) + translate(0, "lift")

An *amount* is a parameter's name, a NumPy function whose arguments are parameter names, or a
number.
"""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from dolfinx_hdgpgd.core.errors import HDGPGDError, whole_number
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.motion_fields import Formula, NormalOffset
from dolfinx_hdgpgd.parametric.factor import Factor
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter, argument_name

__all__ = ["apply", "free_form", "offset", "rotate", "scale", "translate"]

type _Amount = str | float | Callable[..., Any]
type _Motion = list[tuple[Any, Any]]


def translate(*amounts: _Amount) -> _Motion:
    """Move rigidly, by one amount for each coordinate.

    Examples:
        >>> hp.motions.apply(hp.motions.translate(0, "lift"), [1, 1], lift=0.5)
        array([1. , 1.5])
    """
    if len(amounts) not in (2, 3):
        raise HDGPGDError('translate takes one amount for each coordinate: translate(0, "lift").')
    units = np.eye(len(amounts)).tolist()
    return [
        (_constant(units[i]), _factor(lambda a: a, each)) for i, each in _other_than(0, amounts)
    ]


def scale(
    ratio: _Amount | Sequence[_Amount], about: ArrayLike, *, after: _Motion | None = None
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
    centre = _point("about", about)
    identity = np.eye(len(centre))
    if isinstance(ratio, str) or not isinstance(ratio, Sequence | np.ndarray):
        return _linear([(identity, _factor(lambda r: r - 1, ratio))], centre, after)
    if len(ratio) != len(centre):
        raise HDGPGDError(f"scale takes one ratio, or one for each of {len(centre)} coordinates.")
    ratios = _other_than(1, ratio)
    terms = [(np.diag(identity[i]), _factor(lambda r: r - 1, each)) for i, each in ratios]
    return _linear(terms, centre, after)


def rotate(
    angle: _Amount, about: ArrayLike, axis: ArrayLike = (0, 0, 1), *, after: _Motion | None = None
) -> _Motion:
    """Turn rigidly. The rotation is exact, not linearised.

    Args:
        angle: In radians, anticlockwise as seen from the tip of the axis.
        about: A point of the axis.
        axis: Its direction, in 3D.
        after: A motion to make first.

    Examples:
        >>> hp.motions.apply(hp.motions.rotate("tilt", about=(0, 0)), [2, 1], tilt=np.pi / 2)
        array([-1.,  2.])
    """
    centre, direction = _point("about", about), _point("axis", axis)
    dim = len(centre)
    if len(direction) != 3 or not direction.any() or (dim == 2 and direction[:2].any()):
        raise HDGPGDError(f"axis must be a direction in 3D, and along z in 2D, not {axis!r}.")
    cross = np.cross(np.eye(3), direction / np.linalg.norm(direction))[:dim, :dim]
    terms = [(cross, _factor(np.sin, angle)), (-cross @ cross, _factor(_cos_less_one, angle))]
    return _linear(terms, centre, after)


def offset(distance: _Amount, profile: Any = 1.0) -> _Motion:
    """Move a smooth boundary along its normal. A positive distance is into the fluid.

    Args:
        distance: How far it moves where the profile is 1.
        profile: A scalar field of the reference position X, in UFL, such as a bump.

    Examples:
        >>> coated = {"inner": hp.motions.offset("coat", profile=lambda X: 1 + X[0] / 2)}
    """
    return [(NormalOffset(profile), _factor(lambda d: d, distance))]


def free_form(
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Sequence[int],
    moves: Mapping[tuple[int, ...], Sequence[_Amount]],
    degree: int = 3,
) -> _Motion:
    """Deform a box by moving the control points of a B-spline lattice.

    The splines are clamped, with uniform knots, so that up to `degree + 1` points in a direction
    give Bernstein polynomials. A point outside the box moves as the nearest point of the box does.

    Args:
        lower: The box's lowest corner.
        upper: Its highest corner.
        shape: The number of control points in each direction.
        moves: For the index of each control point that moves, an amount for each coordinate, as
            in `{(1, 2): (0, "bulge")}`. Several control points may share a parameter.
        degree: The degree of the splines.

    Examples:
        >>> bulge = hp.motions.free_form((0, 0), (2, 1), (3, 2), {(1, 1): (0, "bulge")})
        >>> hp.motions.apply(bulge, [1, 1], bulge=1)
        array([1. , 1.5])
    """
    start, end = _point("lower", lower), _point("upper", upper)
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
        motion += [
            (field(index, i), _factor(lambda a: a, amount)) for i, amount in _other_than(0, amounts)
        ]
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
        field.at(start) * Factor(factor, box, "The motion")(values[None])
        for field, factor in motion
    ]
    return sum(moves, start)


def _other_than(neutral: float, amounts: Iterable[Any]) -> list[tuple[int, _Amount]]:
    """The amounts that move anything, each with its coordinate."""
    return [(i, each) for i, each in enumerate(amounts) if not np.array_equal(each, neutral)]


def _constant(vector: list[float]) -> Formula:
    return Formula(len(vector), lambda _: vector)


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


def _linear(terms: _Motion, centre: Array, after: _Motion | None) -> _Motion:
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
    arm = Formula(dim, lambda x: [x[i] - centre.item(i) for i in range(dim)])
    return first + [
        (times(matrix, field), _factor(lambda a, b: a * b, factor, amount))
        for matrix, factor in terms
        for field, amount in [(arm, 1.0), *first]
    ]


def _factor(formula: Callable[..., Any], *amounts: _Amount) -> Callable[..., Any]:
    """`formula(*amounts)`, as a function whose signature names the parameters that it needs."""
    needs = [_arguments(amount) for amount in amounts]

    def value(amount: _Amount, arguments: list[inspect.Parameter], values: dict[str, Any]) -> Any:
        if not callable(amount):
            return values[arguments[0].name] if isinstance(amount, str) else amount
        if any(each.kind == each.VAR_KEYWORD for each in arguments):
            return amount(**values)
        return amount(**{each.name: values[each.name] for each in arguments if each.name in values})

    def factor(**values: Any) -> Any:
        return formula(*(value(a, n, values) for a, n in zip(amounts, needs, strict=True)))

    merged = {
        "**" if each.kind == each.VAR_KEYWORD else each.name: each
        for arguments in needs
        for each in arguments
    }
    signature = inspect.Signature(sorted(merged.values(), key=lambda each: each.kind))
    factor.__signature__ = signature  # type: ignore[attr-defined]
    return factor


def _arguments(amount: _Amount) -> list[inspect.Parameter]:
    by_name = inspect.Parameter.KEYWORD_ONLY
    if isinstance(amount, numbers.Real):
        return []
    try:
        if isinstance(amount, str):
            return [inspect.Parameter(argument_name(amount), by_name)]
        if callable(amount):
            arguments = inspect.signature(amount).parameters.values()
            if all(
                each.kind not in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in arguments
            ):
                return [each.replace(kind=max(each.kind, by_name)) for each in arguments]
    except (IndexError, ValueError):
        pass
    raise HDGPGDError(
        "An amount is a parameter's name, a function whose arguments are parameter names, or a "
        f"number, not {amount!r}."
    )


def _cos_less_one(angle: Array) -> Array:
    return -2 * np.sin(angle / 2) ** 2


def _point(name: str, value: ArrayLike) -> Array:
    try:
        point = np.asarray(value, float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
        raise HDGPGDError(f"{name} must be 2 or 3 finite coordinates, not {value!r}.")
    return point
