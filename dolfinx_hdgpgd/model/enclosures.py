"""Enclosed fluid keeps its volume, so the rates of a deforming body must keep it too.

Rates may do so together, and on some shapes only, as when one sphere shrinks while another grows.
So they are judged at the shapes of each query.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated

LEAK = 1e-3  # of the volume that the walls sweep, as for any data on enclosed fluid


@dataclass(frozen=True, eq=False)
class Enclosures[Function: Callable[[Array], Array]]:
    """What the rates do to each separate body of enclosed fluid.

    Attributes:
        swelling: The volume that the walls take from each in unit time, at a unit value of each
            rate: (points, enclosures * rates).
        swept: What they would take at their largest speed, (enclosures, rates).
    """

    swelling: Function
    swept: Array

    def leaks(self, points: Array, rates: Array) -> Array:
        """The swelling over what may be put down to the mesh, (points, enclosures).

        The `rates` are (rates,), or (points, rates) along a path.
        """
        by_rate = self.swelling(points).reshape(len(points), *self.swept.shape)
        allowed = LEAK * (np.abs(np.atleast_2d(rates)) @ self.swept.T).max(axis=0)
        return np.vecdot(by_rate, rates[..., None, :]) / np.where(allowed > 0, allowed, np.inf)

    def refuse_change(self, box: Box, points: Array, rates: Array) -> None:
        """Raise unless the `rates` keep every volume at all the `points`."""
        excess = np.abs(self.leaks(points, rates)).max(axis=1)
        if excess.max(initial=0) > 1:
            raise HDGPGDError(
                f"The fluid's volume changes at {box.describe(points[excess.argmax()])}, but it is "
                "enclosed, so there is no such flow. Use rates that together keep the volume on "
                "each side of the body's walls, or open the far boundary with Traction()."
            )


def fitted(exact: Enclosures, box: Box, factors: Separated) -> Enclosures[Separated]:
    """As polynomials with the breaks of the mapping's `factors`, to well within the `LEAK`."""
    units = np.where(exact.swept > 0, exact.swept, 1.0).ravel()
    breaks = [space.breaks for space in factors.spaces]
    found, _ = approximate(lambda at: exact.swelling(at) / units, box, LEAK / 100, breaks=breaks)
    return Enclosures(found.with_weights(found.weights * units), exact.swept)


class ConstantVolumeBox(Box):
    """The parameters of a model whose built-in rates keep the volume on some shapes only.

    Every query has its values checked by the box, which refuses those of the other shapes.
    """

    def __init__(self, box: Box, enclosures: Enclosures[Separated]) -> None:
        super().__init__(box)
        self._enclosures = enclosures

    def points(self, values: Mapping[str, ArrayLike]) -> tuple[Array, tuple[int, ...]]:
        """Check a user's values, and that the volume stays constant on those shapes."""
        points, shape = super().points(values)
        self._enclosures.refuse_change(self, points, np.ones(1))
        return points, shape
