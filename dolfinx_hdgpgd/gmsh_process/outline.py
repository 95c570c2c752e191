"""Numbers by which the open geometry is known again, in Gmsh's process."""

import math
from collections import defaultdict

import gmsh

# For each kind of entity, the sorted heights of points on them along an oblique direction. That
# depends neither on the entities' tags nor on their orientations.
type Outline = dict[tuple[object, ...], list[float]]

_DIRECTION = (1.0, math.e, math.pi)
_FRACTIONS = (0.13, 0.37, 0.63, 0.87)
_SAME = 1e-9  # of the largest height
# These follow from their boundaries, or have no shape until they are meshed.
_UNSAMPLED = ("Plane", "Volume", "Discrete", "Partition", "Boundary", "Unknown")


def outline() -> Outline:
    """The outline of the current model."""
    heights: Outline = defaultdict(list)
    for dim, tag in gmsh.model.getEntities():
        kind = gmsh.model.getType(dim, tag)
        groups = sorted(map(int, gmsh.model.getPhysicalGroupsForEntity(dim, tag)))
        sides = len(gmsh.model.getAdjacencies(dim, tag)[1])
        key = (int(dim), sides, *((each, gmsh.model.getPhysicalName(dim, each)) for each in groups))
        if not kind.startswith(("Discrete", "Partition")):
            heights[key] += [0.0] if kind.startswith(_UNSAMPLED) else _heights(dim, tag)
    return {key: sorted(values) for key, values in heights.items()}


def is_same(first: Outline, second: Outline) -> bool:
    """Whether two outlines differ by round-off at most."""
    if {key: len(x) for key, x in first.items()} != {key: len(x) for key, x in second.items()}:
        return False
    pairs = [pair for key in first for pair in zip(first[key], second[key], strict=True)]
    tolerance = _SAME * max((abs(height) for height, _ in pairs), default=0)
    return not any(abs(old - new) > tolerance for old, new in pairs)


def _heights(dim: int, tag: int) -> list[float]:
    places: list[list[float]] = [[]]
    if dim:
        for lower, upper in zip(*gmsh.model.getParametrizationBounds(dim, tag), strict=True):
            places = [[*each, lower + x * (upper - lower)] for each in places for x in _FRACTIONS]
    points = gmsh.model.getValue(dim, tag, [x for each in places for x in each])
    return [float(math.sumprod(_DIRECTION, points[i : i + 3])) for i in range(0, len(points), 3)]
