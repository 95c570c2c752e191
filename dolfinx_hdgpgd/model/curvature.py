"""How far a small loop in two parameters takes a swimmer, for each unit of the area inside it.

The frame's velocity and spin are A_a da/dt + A_b db/dt. An anticlockwise loop of a small area in
(a, b) moves and turns the frame by that area times the curvature of this connection,
∂A_b/∂a - ∂A_a/∂b + [A_a, A_b]. For a swimmer that does not turn, the bracket is zero, and by
Stokes's theorem the integral of the curvature is the displacement of a loop of any size.
"""

import numpy as np

from dolfinx_hdgpgd.core.body_names import MOTION
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.parametric.parameters import Box


def curvature(box: Box, bodies: Bodies, first: str, second: str, points: Array) -> Array:
    """The displacement and the rotation vector for each unit of area, (points, 6)."""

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
