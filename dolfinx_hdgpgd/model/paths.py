"""The ways in which a user gives a path in the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box

_FIRST_PANELS = 8

type Path = Mapping[str, Any] | Callable[[float], Mapping[str, Any]]


def parsed_path(box: Box, path: Path, period: float) -> tuple[Callable[[Array], Array], Array]:
    """The path as a function from times to points, and the times that first divide it."""
    evenly = np.linspace(0, period, _FIRST_PANELS + 1)
    if callable(path):
        function = path

        def position(times: Array) -> Array:
            rows = [function(time) for time in times.tolist()]
            if not all(isinstance(row, Mapping) for row in rows):
                raise HDGPGDError("A stroke's function must return a dict of parameter values.")
            return _points(box, {name: [row[name] for row in rows] for name in rows[0]}, len(times))

        return position, evenly
    if not isinstance(path, Mapping):
        raise HDGPGDError(
            'A stroke is a dict such as {"a": [1, 2, 2, 1], "b": [1, 1, 2, 1]}, or a function of '
            f"time that returns the parameters' values, not {path!r}."
        )
    values = dict(path)
    if any(map(callable, values.values())):
        if any(np.ndim(each) for each in values.values()):
            raise HDGPGDError(
                "Give a stroke's parameters all as corners, or all as functions of time."
            )

        def position(times: Array) -> Array:
            columns = {
                n: list(map(v, times.tolist())) if callable(v) else v for n, v in values.items()
            }
            return _points(box, columns, len(times))

        return position, evenly
    corners, shape = box.points(values)
    if len(shape) != 1 or shape[0] < 2:
        raise HDGPGDError(f"A polygon needs a list of two or more corners, not the shape {shape}.")
    times = np.linspace(0, period, len(corners))
    return lambda at: np.column_stack([np.interp(at, times, each) for each in corners.T]), times


def _points(box: Box, values: Mapping[str, Any], count: int) -> Array:
    points, shape = box.points(values)
    if shape not in ((), (count,)):
        raise HDGPGDError("A stroke's function must give one number for each parameter.")
    return np.broadcast_to(points, (count, len(box)))
