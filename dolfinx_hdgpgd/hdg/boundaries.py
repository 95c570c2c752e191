"""Boundary conditions, and their assignment to the boundaries of a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.domain import Domain

type Boundary = str | int | tuple[str | int, ...] | list[str | int]


@dataclass(frozen=True)
class NoSlip:
    """A wall at rest: u = 0."""


@dataclass(frozen=True, eq=False)
class Velocity:
    """An inlet or a moving wall: u = `data`."""

    data: Any


@dataclass(frozen=True, eq=False)
class Traction:
    """The pseudo-traction ν ∂u/∂n - p n = `data`, per unit of deformed area. Zero is an outlet."""

    data: Any = 0


@dataclass(frozen=True, eq=False)
class Pressure:
    """An opening at the pressure `data`: ν ∂u/∂n - p n = -`data` n."""

    data: Any


@dataclass(frozen=True)
class Slip:
    """A plane of symmetry or a frictionless flat wall, which the mapping must not turn."""


@dataclass(frozen=True)
class Axis:
    """The axis y = 0 of an axisymmetric flow."""


Condition = NoSlip | Velocity | Traction | Pressure | Slip | Axis
_CHOICES = "NoSlip(), Velocity(data), Traction(), Pressure(data), Slip() or Axis()"


def tags_of(domain: Domain, boundary: Boundary) -> list[int]:
    """The facet tags of a boundary, or of several taken together."""
    boundary = boundary.tolist() if isinstance(boundary, np.ndarray) else boundary
    keys = boundary if isinstance(boundary, tuple | list) and boundary else [boundary]
    return sorted({tag for key in keys for tag in domain.tags_of(key)})  # type: ignore[arg-type]


def conditions_by_tag(domain: Domain, boundaries: Mapping[Any, Condition]) -> dict[int, Condition]:
    """The one condition of every exterior tag."""
    if not isinstance(boundaries, Mapping):
        raise HDGPGDError(f"boundaries must be a dict from each boundary's name to {_CHOICES}.")
    keys: dict[int, Boundary] = {}
    for key, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise HDGPGDError(f"The condition on {key!r} is {condition!r}. Use {_CHOICES}.")
        for tag in tags_of(domain, key):
            if tag in keys:
                raise HDGPGDError(
                    f"The boundary {domain.label(tag)} has two conditions, given as "
                    f"{keys[tag]!r} and as {key!r}. Keep one."
                )
            keys[tag] = key
    missing = [domain.label(tag) for tag in domain.boundaries if tag not in keys]
    if missing:
        raise HDGPGDError(f"There is no condition on {', '.join(missing)}. Give it {_CHOICES}.")
    return {tag: boundaries[keys[tag]] for tag in domain.boundaries}
