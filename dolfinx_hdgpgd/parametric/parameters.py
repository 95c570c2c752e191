"""Named parameters, and the box that they span."""

import itertools
import keyword
import math
import numbers
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array

_MOST_CORNERS = 256
# Arithmetic may carry a value this far past its range, as a fraction of the range.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Parameter:
    """A design variable that takes any value from `lower` to `upper`.

    Attributes:
        name: A Python identifier, since values are passed as keyword arguments. Spellings that
            Python reads as one identifier, such as the micro sign and the Greek mu, are one name.
            A keyword of Python, such as "lambda", may be written `lambda_` where Python rejects it.
        lower: The smallest value.
        upper: The largest value.

    Raises:
        HDGPGDError: If the name is no identifier, or the range is empty or not finite.

    Examples:
        >>> hp.Parameter("radius", 1, 3)
        Parameter(name='radius', lower=1.0, upper=3.0)
    """

    name: str
    lower: float
    upper: float

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.isidentifier():
            raise HDGPGDError(
                f"{name!r} cannot name a parameter, because values are passed as keyword "
                "arguments. Use a Python identifier, such as 'radius'."
            )
        for end in ("lower", "upper"):
            value = getattr(self, end)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise HDGPGDError(f"The {end} end of {name!r} must be a finite number: {value!r}.")
            object.__setattr__(self, end, float(value))
        if self.lower >= self.upper:
            raise HDGPGDError(
                f"The range of {name!r} is empty: {self.lower:g} to {self.upper:g}. "
                "The lower end must be below the upper."
            )


def declared_name(name: str, names: Iterable[str]) -> str:
    """The one of `names` that Python reads as the same identifier as `name`, or else `name`."""
    return next((each for each in names if _identifier(each) == _identifier(name)), name)


def _identifier(name: str) -> str:
    """Python normalises the identifiers in source code, but not strings (PEP 3131)."""
    return argument_name(unicodedata.normalize("NFKC", name)) if isinstance(name, str) else name


def argument_name(name: str) -> str:
    """A parameter's name as a function's argument, which cannot be a keyword of Python."""
    return f"{name}_" if keyword.iskeyword(name) else name


class Box:
    """Parameters in a fixed order. A point is an array with one entry for each."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parameters = tuple(parameters) if isinstance(parameters, Iterable) else (parameters,)
        for each in self.parameters:
            if not isinstance(each, Parameter):
                raise HDGPGDError(f"Expected Parameter(name, lower, upper), but got {each!r}.")
        self.names = tuple(each.name for each in self.parameters)
        for name in self.names:
            if self.names.count(name) > 1:
                raise HDGPGDError(f"The parameter {name!r} is repeated. Give each its own name.")
            if (first := declared_name(name, self.names)) != name:
                raise HDGPGDError(
                    f"Python reads the parameters {first!a} and {name!a} as one keyword, "
                    f"{_identifier(name)}. Give each its own name."
                )
        self.lower = np.array([each.lower for each in self.parameters])
        self.upper = np.array([each.upper for each in self.parameters])
        self.centre = (self.lower + self.upper) / 2
        # A point that no symmetry singles out. Stored files hold checksums made there.
        self.arbitrary = self.lower + (self.upper - self.lower) / (np.e + np.arange(len(self)))

    def __len__(self) -> int:
        return len(self.parameters)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    def by_declared_name[T](self, values: Mapping[str, T]) -> dict[str, T]:
        """A user's values, under the names as the parameters spell them."""
        declared: dict[str, T] = {}
        for given, value in values.items():
            name = given if given in self.names else declared_name(given, self.names)
            if name not in self.names:
                raise unknown_name("parameter", name, self.names)
            if name in declared:
                raise HDGPGDError(f"The parameter {name!r} is given twice, in two spellings.")
            declared[name] = value
        return declared

    def points(self, values: Mapping[str, ArrayLike]) -> tuple[Array, tuple[int, ...]]:
        """Check a user's values. Returns them as (points, parameters), and their joint shape."""
        values = self.by_declared_name(values)
        columns = [_checked_values(each, values) for each in self.parameters]
        shapes = [column.shape for column in columns]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            found = ", ".join(f"{n} {s}" for n, s in zip(self.names, shapes, strict=True))
            raise HDGPGDError(f"The parameters' shapes do not broadcast: {found}.") from None
        points = np.empty((len(self), *shape))
        for axis, column in enumerate(columns):
            points[axis] = column
        return points.reshape(len(self), math.prod(shape)).T, shape

    def point(self, values: Mapping[str, ArrayLike]) -> Array:
        """Check a user's values, which must be one number for each parameter."""
        points, shape = self.points(values)
        if shape:
            raise HDGPGDError(f"Give one number for each parameter here, not arrays of {shape}.")
        return points[0]

    def values(self, point: Array) -> dict[str, float]:
        """A point as keyword arguments."""
        return dict(zip(self.names, map(float, point), strict=True))

    def describe(self, point: Array) -> str:
        """A point, as it appears in messages."""
        named = self.values(point).items()
        return ", ".join(f"{name}={value:.6g}" for name, value in named) or "the only shape"

    def corners(self) -> Array:
        """All the corners, or a fixed random choice where there are hundreds."""
        if 2 ** len(self) <= _MOST_CORNERS:
            is_upper = np.array(list(itertools.product((False, True), repeat=len(self))), bool)
        else:
            is_upper = np.random.default_rng(0).random((_MOST_CORNERS, len(self))) < 0.5
            is_upper[0], is_upper[-1] = False, True
        return np.where(is_upper, self.upper, self.lower)

    def random(self, count: int, seed: int) -> Array:
        """`count` points: up to half of them corners, and the rest uniformly distributed."""
        rng = np.random.default_rng(seed)
        corners = rng.permutation(self.corners())[: count // 2]
        inside = rng.uniform(self.lower, self.upper, (count - len(corners), len(self)))
        return np.vstack([corners, inside])

    def sample(self, count: int, seed: int = 0) -> Array:
        """The corners, and then `count` points of the `interior`."""
        return np.vstack([self.corners(), self.interior(count, seed)])

    def interior(self, count: int, seed: int = 0) -> Array:
        """`count` points that crowd towards the faces, where errors peak."""
        rng = np.random.default_rng(seed)
        # A Kronecker sequence: evenly spread for any count, in any dimension.
        ratio = 2.0
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (len(self) + 1))
        steps = ratio ** -np.arange(1.0, len(self) + 1)
        uniform = (rng.random(len(self)) + np.outer(np.arange(count), steps)) % 1
        inside = self.lower + (self.upper - self.lower) * np.sin(np.pi / 2 * uniform) ** 2
        return np.clip(inside, self.lower, self.upper)


def _checked_values(parameter: Parameter, values: Mapping[str, ArrayLike]) -> Array:
    name, lower, upper = parameter.name, parameter.lower, parameter.upper
    if name not in values:
        raise HDGPGDError(f"The parameter {name!r} is missing. Give it from {lower} to {upper}.")
    try:
        column = np.asarray(values[name])
    except ValueError:  # a ragged list
        column = np.asarray(None)
    if column.dtype.kind not in "fiu":
        raise HDGPGDError(f"The parameter {name!r} must be real numbers, not {values[name]!r}.")
    column = column.astype(float, copy=False)
    if column.size == 0:
        return column
    least, most = (float(column),) * 2 if column.ndim == 0 else (column.min(), column.max())
    if lower <= least and most <= upper:
        return column
    slack = _ROUNDING * (upper - lower)
    if lower - slack <= least and most <= upper + slack:
        return np.clip(column, lower, upper)
    raise HDGPGDError(
        f"{name}={most if least >= lower else least} is outside its range, {lower} to {upper}. "
        "Stay within it, or widen the Parameter and solve again."
    )
