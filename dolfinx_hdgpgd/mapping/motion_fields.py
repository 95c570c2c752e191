"""The kinds of field that ready-made motions consist of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array


@dataclass(frozen=True)
class Formula:
    """A vector field in plain arithmetic, so it takes NumPy coordinates as well as UFL ones.

    Attributes:
        dim: The number of coordinates.
        components: From the coordinates to the components.
    """

    dim: int
    components: Callable[[Sequence[Any]], Sequence[Any]]

    def __call__(self, position: Any) -> tuple[Any, ...]:
        """The components at `position`, whose first index is the coordinate."""
        if len(position) != self.dim:
            raise HDGPGDError(f"The motion is in {self.dim}D, but is used in {len(position)}D.")
        return tuple(self.components([position[i] for i in range(self.dim)]))

    def at(self, points: Array) -> Array:
        """The vectors at `points`; both have the shape (..., dim)."""
        return np.stack([np.broadcast_to(c, points.T.shape[1:]).T for c in self(points.T)], axis=-1)


@dataclass(frozen=True)
class NormalOffset:
    """A scalar field, `profile`, times the boundary's unit normal into the fluid."""

    profile: Any

    def __repr__(self) -> str:
        return "offset(), which only Mapping.from_boundaries accepts,"
