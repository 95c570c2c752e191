"""Small sets of parameter values, for work that costs a solve at each.

The larger sets, on which only functions of the parameters are evaluated, are `Box.sample` and
`Box.random`. `Spacing.placed` spreads any of them over the decades of a wide range.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box


def some_corners(box: Box, most: int, seed: int = 0) -> Array:
    """The corners of the box, or `most` of them at random if it has more."""
    corners = box.corners()
    return corners if len(corners) <= most else box.random(2 * most, seed)[:most]


def thinned(points: Array, most: int) -> Array:
    """At most `most` of the points, at even steps through them."""
    return points[:: len(points) // most + 1]


def farthest_points(candidates: Array, known: Array, count: int) -> list[int]:
    """The numbers of `count` candidates, each the farthest from `known` and all chosen before."""

    def distances_to(point: Array) -> Array:
        return np.linalg.norm(candidates - point, axis=1).round(9)  # so that ties stay ties

    distances = np.min([np.full(len(candidates), np.inf), *map(distances_to, known)], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, distances_to(candidates[chosen[-1]]))
    return chosen
