"""From a user's dict of conditions, and a source, to the equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.blocks import RADIAL
from dolfinx_hdgpgd.hdg.equations import Equations
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.physics.boundary import Boundary, BoundaryKey, data_integrand, tags_of
from dolfinx_hdgpgd.physics.conditions import Condition
from dolfinx_hdgpgd.physics.planes import lies_on

_CHOICES = "NoSlip(), Velocity(data), Traction(), Pressure(data), Slip() or Axis()"


def conditions_by_tag(domain: Domain, boundaries: Mapping[Any, Condition]) -> dict[int, Condition]:
    """The one condition of every exterior tag, and of the interior ones that were given any."""
    if not isinstance(boundaries, Mapping):
        raise HDGPGDError(f"boundaries must be a dict from each boundary's name to {_CHOICES}.")
    keys: dict[int, BoundaryKey] = {}
    for key, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise HDGPGDError(f"The condition on {key!r} is {condition!r}. Use {_CHOICES}.")
        tags = [tag for tag in tags_of(domain, key) if tag in domain.boundaries + domain.interfaces]
        if not tags:
            raise HDGPGDError(f"{key!r} marks no boundary and no wall. Leave its condition out.")
        for tag in tags:
            if tag in keys:
                raise HDGPGDError(
                    f"The boundary {domain.label(tag)} has two conditions, given as "
                    f"{keys[tag]!r} and as {key!r}. Keep one."
                )
            keys[tag] = key
    missing = [domain.label(tag) for tag in domain.boundaries if tag not in keys]
    if missing:
        raise HDGPGDError(f"There is no condition on {', '.join(missing)}. Give it {_CHOICES}.")
    return {tag: boundaries[keys[tag]] for tag in sorted(keys)}


def impose_all(
    layout: Layout, conditions: dict[int, Condition], source: Any, floating: frozenset[int]
) -> Equations:
    """The equations under these conditions. `floating` tags drift with the mesh. Collective."""
    equations = Equations(layout)
    if source is not None:
        patch, names = layout.cells(), ("source", "The source")
        force = data_integrand(layout, patch, names, source, lambda at: at.measure)
        equations.load("velocity", patch, force)
    boundaries = {tag: Boundary.tagged(layout, tag) for tag in conditions}
    for tag, boundary in boundaries.items():
        if tag in layout.domain.interfaces:
            _check_thin_wall(boundary, conditions[tag], tag in floating)
        conditions[tag].impose(boundary, equations)
    for boundary in boundaries.values() if layout.cell.axisymmetric else ():
        boundary.refuse(
            lies_on(boundary, RADIAL) & ~equations.on_axis[boundary.facets],
            f"The boundary {boundary.name} lies on the axis",
            "Give the axis, y = 0, a boundary of its own with Axis().",
        )
    return equations


def _check_thin_wall(boundary: Boundary, condition: Condition, is_floating: bool) -> None:
    inside = ~boundary.layout.is_exterior[boundary.facets]
    if not condition.fits_inside:
        boundary.refuse(
            inside,
            f"{type(condition).__name__} is given on {boundary.name}, which is an interface inside "
            "the fluid",
            "Only NoSlip() and Velocity(data) work there. Take those facets out of the group, or "
            "leave out the region beyond them with read_mesh(..., fluid=...).",
        )
    if is_floating:
        boundary.refuse(
            np.ones_like(inside),
            f"The wall {boundary.name} would drift with the mesh around it",
            "List it under `moving`, `sliding` or `fixed` in Mapping.from_boundaries.",
        )
