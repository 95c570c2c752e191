"""A user's direction, whose coordinates may depend on the parameters."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    component_coefficients,
    stacked,
    unit_vector,
)
from dolfinx_hdgpgd.stokes.functionals.builder import FormBuilder

_VANISHED = 1e-6  # of a vector's least length among the samples
_LEVEL = 1e-15  # a slope at which the search stops, as it must where the vector is constant


def direction_terms(builder: FormBuilder, value: Any, role: str) -> list[tuple[Any, Array]]:
    """The unit vector along `value` as a sum: coefficients, each with a fixed unit vector."""
    dim = 3 if role == "axis" else builder.layout.cell.dim
    parts = value if isinstance(value, tuple | list) else ()
    if not callable(value) and not any(isinstance(each, str) or callable(each) for each in parts):
        return [(1.0, builder.direction(value, dim, role))]
    box, what = builder.layout.box, f"{builder.what}: the {role}"
    vector = component_coefficients(value, box, dim, what)
    points = np.vstack([each.samples() for each in vector])
    values = stacked(vector, points)
    lengths = np.linalg.norm(values, axis=1)
    point, least = points[lengths.argmin()], lengths.min()
    if least and any(each.axes for each in vector):  # it may pass through zero between the samples
        point = least_squares(
            lambda at: stacked(vector, at[None])[0] / least,
            point,
            bounds=(box.lower, box.upper),
            x_scale=box.upper - box.lower,
            gtol=_LEVEL,
        ).x
    if np.linalg.norm(stacked(vector, point[None])) <= _VANISHED * least:
        raise HDGPGDError(
            f"{what} is zero at {box.describe(point)}, and so has no direction there. For a weight "
            "that may vanish, give scale."
        )
    shares, used = unit_vector(vector), np.flatnonzero(values.any(axis=0))
    return [(Coefficient.of(shares[axis], box, what), np.eye(dim)[axis]) for axis in used]
