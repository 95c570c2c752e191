"""What the explorer needs of a deforming body: its rates, and a stroke to play."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.rates import range_rates, swelling_rates
from dolfinx_hdgpgd.model.stroke import Stroke

_CYCLES = 10  # of a closed stroke, since one moves a swimmer by a small part of its length


def rate_limits(data: ModelData, stroke: Stroke | None) -> dict[str, float]:
    """The largest rate on each slider: the stroke's own, or else the range in unit time."""
    limits = range_rates(data)
    if stroke is None:
        return limits
    return {
        name: float(np.abs(stroke.rates[name]).max() or limit / stroke.period)
        for name, limit in limits.items()
    }


def rate_controls(data: ModelData, limits: dict[str, float]) -> list[dict[str, Any]]:
    """The sliders. The first that may be alone starts at half its limit, so the fluid moves."""
    swelling = swelling_rates(data)
    first = next((name for name in limits if name not in swelling), None)
    return [
        {
            "name": f"rate of {name}",
            "unit": "",
            "lower": -limit,
            "upper": limit,
            "log": False,
            "start": float(f"{limit / 2:.2g}") if name == first else 0.0,
        }
        for name, limit in limits.items()
    ]


def stroke_table(data: ModelData, stroke: Stroke, rates: list[str]) -> dict[str, Any]:
    """A row for each time: the parameters, the `rates`, and the frame's origin and rotation."""
    dim, count = data.shapes.dim, len(stroke.times)
    turn = Rotation.from_rotvec(stroke.rotation if dim == 3 else [0, 0, stroke.rotation])
    shapes = np.column_stack([*stroke.parameters.values(), *(stroke.rates[n] for n in rates)])
    poses = np.hstack([stroke.positions, stroke.orientations.reshape(count, -1)])
    first = np.append(np.zeros(dim), np.eye(dim))
    last = np.append(stroke.displacement, turn.as_matrix()[:dim, :dim])
    rows = np.hstack([shapes[[0, *range(count), -1]], np.vstack([first, poses, last])])
    return {
        "times": [0.0, *stroke.times.tolist(), stroke.period],
        "rows": rows.tolist(),
        "cycles": _CYCLES if stroke.is_closed else 1,
    }
