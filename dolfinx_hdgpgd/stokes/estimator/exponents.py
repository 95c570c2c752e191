"""The power λ of r with which the velocity vanishes at a corner of angle α between two conditions.

It is the smallest root with a positive real part of

    given velocity on both sides         sin(λ α) = ± λ sin α
    given velocity, and slip             sin(2 λ α) = λ sin 2α
    slip on both sides                   λ = |π / α - 1| or 2 π / α - 1
    open on both sides                   3 sin(λ α) = ± λ sin α
    slip, and open                       3 sin(2 λ α) = -λ sin 2α
    given velocity, and open             5 + 3 cos(2 λ α) = 2 λ² sin² α

An opening has a given pseudo-traction. The last has complex roots, whose real part is near π / 2α.
Along an edge in 3D the velocity is harmonic, with π / α between like conditions and else π / 2α.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.pgd.error_measure import TINY

_GRID = np.linspace(0.1, 1.0, 181)


class Kind(IntEnum):
    """What holds on one side of a corner."""

    FIXED = 0
    SLIP = 1
    OPEN = 2


def exponents(angles: Array, ours: Array, theirs: Array, dim: int) -> Array:
    """λ at corners between those two `Kind`s, but at most 1, which is that of a smooth flow."""
    found = np.ones(angles.shape)
    first, second = np.minimum(ours, theirs), np.maximum(ours, theirs)
    for (one, other), function in _EXPONENTS.items():
        chosen = (first == one) & (second == other)
        found[chosen] = function(angles[chosen])
    if dim == 3:
        is_mixed = (first == Kind.FIXED) & (second != Kind.FIXED)
        found = np.minimum(found, np.pi / angles / (1 + is_mixed))
    return np.minimum(found, 1.0)


def _first_root(angles: Array, slopes: Array) -> Array:
    """The first root of sin(λ angle) = λ slope, or 1 if there is none below that."""
    values = np.sin(np.outer(angles, _GRID)) - np.outer(slopes, _GRID)
    has_changed = values * values[:, :1] <= 0
    rows, after = np.arange(len(angles)), np.maximum(has_changed.argmax(axis=1), 1)
    left, right = np.abs(values[rows, after - 1]), np.abs(values[rows, after])
    roots = _GRID[after - 1] + (_GRID[1] - _GRID[0]) * left / (left + right + TINY)
    return np.where(has_changed.any(axis=1), roots, 1.0)


_EXPONENTS: dict[tuple[Kind, Kind], Callable[[Array], Array]] = {
    (Kind.FIXED, Kind.FIXED): lambda a: _first_root(a, -np.sin(a)),
    (Kind.FIXED, Kind.SLIP): lambda a: _first_root(2 * a, np.sin(2 * a)),
    (Kind.FIXED, Kind.OPEN): lambda a: np.pi / (2 * a),
    (Kind.SLIP, Kind.SLIP): lambda a: np.minimum(np.abs(np.pi / a - 1), 2 * np.pi / a - 1),
    (Kind.SLIP, Kind.OPEN): lambda a: _first_root(2 * a, -np.sin(2 * a) / 3),
    (Kind.OPEN, Kind.OPEN): lambda a: _first_root(a, -np.sin(a) / 3),
}
