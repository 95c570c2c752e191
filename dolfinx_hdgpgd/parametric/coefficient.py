"""Coefficients: a number, a parameter's name, or a function whose arguments are such names."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter, declared_name

_FEW_POINTS = 4  # are quicker one by one than in a checked batch
_COMPARED_POINTS, _REPEATS = 1024, 8
# NumPy's loops for arrays and for numbers round differently: by this much of a value, and of the
# largest value. Stricter bounds would only cost time.
_SAME, _CANCELLED = 1e-11, 1e-13

COEFFICIENT_FORMS = "a number, a parameter's name, or a function of the parameters"

type CoefficientLike = float | str | Callable[..., Any]
type Function = Callable[[Array], Array]  # of points of the box, (points, parameters)


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A scalar function of the parameters of a box.

    Attributes:
        function: Gives its values.
        axes: The positions in the box of the parameters on which it depends.
        box: The parameters.
        what: How messages refer to it.
    """

    function: Function
    axes: list[int]
    box: Box
    what: str

    @classmethod
    def of(cls, value: Any, box: Box, what: str) -> "Coefficient":
        """A user's coefficient, bound to the parameters of `box` by their names."""
        if isinstance(value, Coefficient):
            return value
        if isinstance(value, numbers.Real):
            return cls(lambda points: np.full(len(points), float(value)), [], box, what)
        if isinstance(value, str):
            axis = _axis(value, box, what)
            return cls(lambda points: points[:, axis].astype(float), [axis], box, what)
        if isinstance(value, Combination):
            parts = [cls.of(each, box, what) for each in value.operands]
            axes = sorted({axis for each in parts for axis in each.axes})
            return cls(lambda at: value.formula(*(each(at) for each in parts)), axes, box, what)
        if not callable(value):
            raise HDGPGDError(f"{what}: a coefficient is {COEFFICIENT_FORMS}, not {value!r}.")
        return _UserFunction(value, parameter_arguments(value, box, what), box, what).coefficient()

    def __call__(self, points: Array) -> Array:
        """The values at `points`, (points, parameters), which are checked to be finite."""
        with np.errstate(all="ignore"):
            values = self.function(points)
        if not (finite := np.isfinite(values)).all():
            raise HDGPGDError(
                f"{self.what} is not finite at {self.box.describe(points[finite.argmin()])}. "
                "Correct its coefficient, or narrow the parameter's range."
            )
        return values

    def samples(self) -> Array:
        """Points of the box at which no narrow feature of the coefficient is missed."""
        if not self.axes:
            return self.box.centre[None]
        features = feature_points(lambda points: self(points)[:, None], self.box)
        return np.vstack([self.box.sample(1000), features])

    def least(self, sign: Literal["above", "at least"]) -> float:
        """The smallest value over the box, which is refused unless it is `sign` zero."""
        values = self(points := self.samples())
        if values.min() < 0 or (sign == "above" and values.min() == 0):
            where = f" at {self.box.describe(points[values.argmin()])}" if self.axes else ""
            raise HDGPGDError(
                f"{self.what} must be {sign} zero, but it is {values.min():g}{where}."
            )
        return float(values.min())


class Combination:
    """The coefficient `formula(*operands)`, for an elementwise formula and other coefficients."""

    def __init__(self, formula: Callable[..., Any], *operands: CoefficientLike) -> None:
        self.formula, self.operands = formula, operands

    def __call__(self, /, **values: Any) -> Any:
        """The value for parameters that are given by name, as those of a user's function are."""
        box, columns = Box(Parameter(name, 0, 1) for name in values), [*values.values()]

        def value_of(operand: CoefficientLike) -> Any:
            if not callable(operand):
                return columns[_axis(operand, box, what)] if isinstance(operand, str) else operand
            arguments = parameter_arguments(operand, box, what)
            return operand(**{name: columns[axis] for name, axis in arguments.items()})

        what = "A coefficient"
        return self.formula(*map(value_of, self.operands))


def product(*operands: CoefficientLike) -> CoefficientLike:
    """The coefficient that is the product of some others."""
    factors = [each for each in operands if not (isinstance(each, float) and each == 1)] or [1.0]
    return factors[0] if len(factors) == 1 else Combination(lambda *x: math.prod(x), *factors)


def unit_vector(vector: Sequence[CoefficientLike]) -> list[Combination]:
    """The coordinates of the unit vector along a `vector` of coefficients."""

    def share(index: int, *values: Array) -> Array:
        return values[index] / np.sqrt(sum(each**2 for each in values))

    return [Combination(functools.partial(share, index), *vector) for index in range(len(vector))]


def checked_coefficient(value: Any, box: Box, what: str) -> Coefficient:
    """A user's coefficient, which has been tried at the centre of the box."""
    if isinstance(value, bool) or not (isinstance(value, str | numbers.Real) or callable(value)):
        raise HDGPGDError(f"{what} must be {COEFFICIENT_FORMS}, not {value!r}.")
    coefficient = Coefficient.of(value, box, what)
    coefficient(box.centre[None])
    return coefficient


def component_coefficients(vector: Any, box: Box, length: int, what: str) -> list[Coefficient]:
    """The components of a tuple of coefficients, or of a function that returns a vector."""
    if not callable(vector):
        if not isinstance(vector, tuple | list | np.ndarray) or len(vector) != length:
            raise HDGPGDError(f"{what} must have {length} components, not {vector!r}.")
        return [checked_coefficient(each, box, what) for each in vector]

    def component(index: int, /, **values: Array) -> Any:
        result = vector(**values)
        if np.isscalar(result) or len(result) != length:
            raise ValueError(f"{length} coordinates are needed, not {result!r}")
        return result[index]

    arguments = parameter_arguments(vector, box, what)
    functions = (functools.partial(component, index) for index in range(length))
    return [_UserFunction(each, arguments, box, what).coefficient() for each in functions]


def stacked(functions: Sequence[Function], points: Array) -> Array:
    """The values of some `functions`, if any, side by side: (points, components)."""
    return np.column_stack([np.empty((len(points), 0)), *(each(points) for each in functions)])


def weighted_sum(terms: Iterable[tuple[Function, Function | None]]) -> Function | None:
    """Σ weight × function over the `terms` that have a function, or None if none has."""
    used = [(weight, function) for weight, function in terms if function]
    return (lambda at: np.sum([(w(at) * f(at).T).T for w, f in used], axis=0)) if used else None


def columns_of(function: Function, columns: Sequence[int]) -> list[Function]:
    """Some components of a vector `function`, which is evaluated once for all of them."""
    shared = remembering(function)
    return [functools.partial(lambda n, points: shared(points)[:, n].copy(), n) for n in columns]


def remembering(function: Function) -> Function:
    """`function`, keeping its last two results for callers that ask at the same points in turn."""

    @functools.lru_cache(maxsize=2)
    def cached(data: bytes, shape: tuple[int, ...]) -> Array:
        return function(np.frombuffer(data).reshape(shape))

    return lambda points: cached(np.asarray(points, float).tobytes(), points.shape)


def named_arguments(function: Callable, skip: int = 0) -> list[inspect.Parameter] | None:
    """The arguments of `function` after its first `skip`, if all can be given by name."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[skip:]
    except (TypeError, ValueError):
        return None
    is_unnamed = any(each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in arguments)
    return None if is_unnamed else arguments


def parameter_arguments(function: Callable, box: Box, what: str, skip: int = 0) -> dict[str, int]:
    """The parameters that `function` asks for after its first `skip` arguments.

    `**values` asks for all of them. Other arguments must have defaults.

    Returns:
        For each keyword, as the function spells it, the parameter's position in the box.
    """
    if (arguments := named_arguments(function, skip)) is None:
        raise HDGPGDError(
            f"{what}: {function!r} does not name its parameters. Wrap it in a function whose "
            "arguments are parameter names, such as `lambda radius: np.sqrt(radius)`."
        )
    axes, takes_all = {}, False
    for each in arguments:
        if each.kind == each.VAR_KEYWORD:
            takes_all = True
        elif each.default is each.empty or declared_name(each.name, box.names) in box.names:
            axes[each.name] = _axis(each.name, box, what)
    if takes_all:
        axes |= {name: axis for axis, name in enumerate(box.names) if axis not in axes.values()}
    return dict(sorted(axes.items(), key=lambda each: each[1]))


def _axis(name: str, box: Box, what: str) -> int:
    if (declared := declared_name(name, box.names)) not in box.names:
        raise HDGPGDError(f"{what}: {unknown_name('parameter', name, box.names)}")
    return box.names.index(declared)


class _UserFunction:
    """A function that is written for single numbers, with the `arguments` that it asks for.

    It is called with arrays, for speed, only if that gives the same values, which a reduction such
    as `np.linalg.norm([a, b])` does not. They are compared once at 1,024 points and the corners,
    and then at the extremes of every batch.
    """

    def __init__(self, function: Callable, arguments: dict[str, int], box: Box, what: str) -> None:
        self._function, self._arguments, self._box, self._what = function, arguments, box, what
        self._is_repeatable, self._round_off = False, 0.0
        self._takes_arrays: bool | None = None

    def coefficient(self) -> Coefficient:
        return Coefficient(self._values, sorted({*self._arguments.values()}), self._box, self._what)

    def _values(self, points: Array) -> Array:
        if len(points) and not self._is_repeatable:
            self._require_repeatable(points[0])
        if len(points) > _FEW_POINTS:
            if not self._arguments:
                return np.full(len(points), self._at(points[0]))
            if self._takes_arrays is None:
                self._takes_arrays = self._agrees_across_box()
            if self._takes_arrays and (values := self._batch(points)) is not None:
                extremes = values.argmin(), values.argmax()
                if all(self._agrees(points[row], values[row]) for row in extremes):
                    return values
                self._takes_arrays = False
        return np.array([self._at(point) for point in points], float)

    def _agrees_across_box(self) -> bool:
        box = self._box
        # Every range in equal steps, paired at random with those of the others.
        steps = np.linspace(box.lower, box.upper, _COMPARED_POINTS)
        points = np.vstack([box.corners(), np.random.default_rng(0).permuted(steps, axis=0)])
        if (values := self._batch(points)) is None:
            return False
        finite = np.isfinite(values)  # the others are checked if they are ever asked for
        self._round_off = _CANCELLED * np.abs(values[finite]).max(initial=0)
        return bool(finite.any()) and all(map(self._agrees, points[finite], values[finite]))

    def _agrees(self, point: Array, batched: float) -> bool:
        if math.isclose(self._at(point), batched, rel_tol=_SAME, abs_tol=self._round_off):
            return True
        self._require_repeatable(point)
        return False

    def _require_repeatable(self, point: Array) -> None:
        values = [self._at(point) for _ in range(_REPEATS)]
        if np.ptp(values) > _SAME * abs(values[0]) + self._round_off:
            raise HDGPGDError(
                f"{self._what}: a function returns different values for the same parameters. Draw "
                "any random numbers once, outside the function, and keep no state in it."
            )
        self._is_repeatable = True

    def _batch(self, points: Array) -> Array | None:
        """The result for arrays, if it is a real number for each point."""
        # Copies, in case the function writes to its arguments.
        arguments = {name: points[:, axis].copy() for name, axis in self._arguments.items()}
        try:
            values = np.asarray(self._function(**arguments))
        except Exception:  # written for numbers, with `math` or `if`
            return None
        is_real = values.shape == (len(points),) and values.dtype.kind in "fiub"
        return values.astype(float) if is_real else None

    def _at(self, point: Array) -> float:
        try:
            value = self._function(**{name: point[axis] for name, axis in self._arguments.items()})
            if isinstance(value, float):
                return value
            value = np.asarray(value)
        except Exception as error:
            if (values := self._batch(point[None])) is not None:  # written for arrays alone
                return values[0]
            raise HDGPGDError(
                f"{self._what}: a function fails at {self._box.describe(point)}: {error!r}."
            ) from error
        if value.shape not in ((), (1,)) or value.dtype.kind not in "fiub":
            raise HDGPGDError(f"{self._what}: a function must return a real number, not {value!r}.")
        return float(value.item())
