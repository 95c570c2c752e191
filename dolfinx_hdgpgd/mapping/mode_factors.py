"""The factors of many modes, which share one separated function of the parameters."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import argument_name
from dolfinx_hdgpgd.parametric.separated import Separated


class ModeFactors:
    """The components of `function`, whose axes are the parameters with these `names`.

    Callers ask each factor in turn for the same points, so all are evaluated once and kept.
    """

    def __init__(self, function: Separated, names: list[str]) -> None:
        self._function, self._names = function, [argument_name(name) for name in names]
        self._components = functools.lru_cache(2)(self._evaluate)

    def product(self, *modes: int) -> Callable[..., Array]:
        """The product of some components, as a function whose arguments are parameter names."""

        def factor(**values: Any) -> Array:
            points = np.array([values[name] for name in self._names], float).T
            products = self._components(points.tobytes())[:, modes].prod(axis=1)
            return products if points.ndim > 1 else products[0]

        arguments = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self._names
        ]
        factor.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
        factor.is_elementwise = True  # type: ignore[attr-defined]
        return factor

    def _evaluate(self, points: bytes) -> Array:
        return self._function(np.frombuffer(points).reshape(-1, len(self._names)))
