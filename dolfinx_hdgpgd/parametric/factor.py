"""A user's function of the parameters, bound to them by its argument names."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box, argument_name, declared_name

_FEW_POINTS = 4  # are quicker one by one than in a checked batch
_COMPARED_POINTS, _REPEATS = 1024, 8
# NumPy's loops for arrays and for numbers round differently. Stricter values would only cost time.
_SAME, _ROUND_OFF = 1e-11, 1e-13

type Coefficient = float | str | Callable[..., Any]


def parameter_arguments(function: Callable, box: Box, what: str, skip: int = 0) -> dict[str, int]:
    """The parameters that `function` asks for after its first `skip` arguments.

    `**values` asks for all of them. Other arguments must have defaults.

    Returns:
        For each keyword, as the function spells it, the parameter's position in the box.
    """
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = None
    if arguments is None or any(
        each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL) for each in arguments[skip:]
    ):
        raise HDGPGDError(
            f"{what}: {function!r} does not name its parameters. Wrap it in a function whose "
            "arguments are parameter names, such as `lambda radius: np.sqrt(radius)`."
        )
    axes, takes_all = {}, False
    for each in arguments[skip:]:
        if each.kind == each.VAR_KEYWORD:
            takes_all = True
        elif (name := declared_name(each.name, box.names)) in box.names:
            axes[each.name] = box.names.index(name)
        elif each.default is each.empty:
            raise HDGPGDError(f"{what}: {unknown_name('parameter', each.name, box.names)}")
    if takes_all:
        axes |= {name: axis for axis, name in enumerate(box.names) if axis not in axes.values()}
    return dict(sorted(axes.items(), key=lambda each: each[1]))


class Factor:
    """A scalar function of the parameters, from a coefficient or another `Factor`.

    A coefficient is a number, a parameter's name, or a callable whose arguments are such names.

    Write a callable for single numbers. It is called with arrays, for speed, only if that gives
    the same values, which a reduction such as `np.linalg.norm([a, b])` does not. They are
    compared once at 1,024 points and the corners, and then at the extremes of every batch. The
    package's own functions are spared that by the attribute `is_elementwise`.

    Attributes:
        axes: The positions in the box of the parameters on which it depends.
    """

    def __init__(self, factor: Coefficient, box: Box, what: str) -> None:
        if isinstance(factor, Factor):  # bound afresh, as the box may differ
            factor = factor._function
        if isinstance(factor, str):
            factor = _value_of(factor, box, what)
        if not isinstance(factor, numbers.Real) and not callable(factor):
            raise HDGPGDError(
                f"{what}: a factor must be a number, a parameter's name, or a function of the "
                f"parameters, not {factor!r}."
            )
        self._function: Callable = factor if callable(factor) else lambda: factor
        self._box, self._what = box, what
        self._arguments = parameter_arguments(self._function, box, what)
        self.axes = sorted(set(self._arguments.values()))
        self._is_repeatable = self._is_trusted = getattr(self._function, "is_elementwise", False)
        self._takes_arrays: bool | None = None
        self._round_off = 0.0

    def __call__(self, points: Array) -> Array:
        """The values at `points`, (points, parameters), which are checked to be finite."""
        with np.errstate(all="ignore"):
            if len(points) and not self._is_repeatable:
                self._require_repeatable(points[0])
            values = self._values(points)
        finite = np.isfinite(values)
        if not finite.all():
            where = self._box.describe(points[np.argmin(finite)])
            raise HDGPGDError(
                f"{self._what}: a factor is not finite at {where}. "
                "Correct it, or narrow the parameter's range."
            )
        return values

    def _values(self, points: Array) -> Array:
        if self._is_trusted and (values := self._batch(points)) is not None:
            return values
        if len(points) > _FEW_POINTS:
            if not self.axes:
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
        self._round_off = _ROUND_OFF * np.abs(values[finite]).max(initial=0)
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
                f"{self._what}: a factor returns different values for the same parameters. Draw "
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
                f"{self._what}: a factor fails at {self._box.describe(point)}: {error!r}."
            ) from error
        if value.shape not in ((), (1,)) or value.dtype.kind not in "fiub":
            raise HDGPGDError(f"{self._what}: a factor must return a real number, not {value!r}.")
        return float(value.item())


def _value_of(name: str, box: Box, what: str) -> Callable[..., Any]:
    """The function that returns one parameter, and asks for no other."""
    if (declared := declared_name(name, box.names)) not in box.names:
        raise HDGPGDError(f"{what}: {unknown_name('parameter', name, box.names)}")
    argument = inspect.Parameter(argument_name(declared), inspect.Parameter.KEYWORD_ONLY)
    function: Any = lambda **values: values[argument.name]  # noqa: E731
    function.__signature__, function.is_elementwise = inspect.Signature([argument]), True
    return function


def component_factors(vector: Any, box: Box, length: int, what: str) -> list[Factor]:
    """The components of a tuple of coefficients, or of a function that returns a vector."""
    if not callable(vector):
        if not isinstance(vector, tuple | list | np.ndarray) or len(vector) != length:
            raise HDGPGDError(f"{what} must have {length} components, not {vector!r}.")
        return [checked_factor(each, box, what) for each in vector]
    function, arguments = vector, parameter_arguments(vector, box, what)

    def component(index: int, /, **values: Array) -> Any:
        result = function(**{name: values[box.names[axis]] for name, axis in arguments.items()})
        if np.isscalar(result) or len(result) != length:
            raise ValueError(f"{length} coordinates are needed, not {result!r}")
        return result[index]

    return [Factor(functools.partial(component, index), box, what) for index in range(length)]


def checked_factor(value: Any, box: Box, what: str) -> Factor:
    """A user's coefficient, which has been tried at the centre of the box."""
    if isinstance(value, bool) or not (isinstance(value, str | numbers.Real) or callable(value)):
        raise HDGPGDError(
            f"{what} must be a number, a parameter's name, or a function of the parameters, not "
            f"{value!r}."
        )
    factor = Factor(value, box, what)
    factor(box.centre[None])
    return factor
