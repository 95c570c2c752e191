"""From a user's conditions, source and resistance to the equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.diffusion import global_length
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.coefficient import checked_coefficient
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, BoundaryKey, data_integrand, tags_of
from dolfinx_hdgpgd.stokes.conditions.periodic import translations
from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.kinks import Kinks

_CHOICES = (
    "NoSlip(), Velocity(data), Traction(), Pressure(data), Slip(), Axis(), Periodic() or FreeBody()"
)


def checked_conditions(boundaries: Any) -> dict[Any, Condition]:
    """A copy of a user's dict, which is refused unless it holds conditions."""
    if not isinstance(boundaries, Mapping):
        raise HDGPGDError(f"boundaries must be a dict from each boundary's name to {_CHOICES}.")
    for key, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise HDGPGDError(f"The condition on {key!r} is {condition!r}. Use {_CHOICES}.")
    return dict(boundaries)


class AssignedConditions:
    """The one condition of every exterior tag, and of the interior ones that were given any.

    Attributes:
        by_key: The user's dict, in the order of the tags, so that its own makes no difference.
    """

    def __init__(self, domain: Domain, boundaries: Mapping[Any, Condition]) -> None:
        keys: dict[int, BoundaryKey] = {}
        tags = {key: tags_of(domain, key) for key in boundaries}
        for key in boundaries:
            walls = [tag for tag in tags[key] if tag in domain.boundaries + domain.interfaces]
            if tags[key] and not walls:
                raise HDGPGDError(
                    f"{key!r} marks no boundary and no wall. Leave its condition out."
                )
            for tag in walls:
                if keys.setdefault(tag, key) != key:
                    raise HDGPGDError(
                        f"The boundary {domain.label(tag)} has two conditions, given as "
                        f"{keys[tag]!r} and as {key!r}. Keep one."
                    )
        if missing := [domain.label(tag) for tag in domain.boundaries if tag not in keys]:
            raise HDGPGDError(f"There is no condition on {', '.join(missing)}. Give it {_CHOICES}.")
        self._by_tag = {tag: boundaries[keys[tag]] for tag in sorted(keys)}
        used = sorted(filter(tags.get, tags), key=tags.__getitem__)  # "untagged" may be empty
        self.by_key = {key: boundaries[key] for key in used}

    def slip_walls(self, mesh: OrderedMesh) -> tuple[Array, Kinks | None]:
        """Which facets need multipliers, and the kinks between all that slip. Collective."""
        pairs = [(each, Boundary.tagged(mesh, tag)) for tag, each in self._by_tag.items()]
        walls = np.any([condition.multiplier_facets(each) for condition, each in pairs], axis=0)
        slipping = np.any([condition.slip_facets(each) for condition, each in pairs], axis=0)
        if not mesh.anywhere(slipping):
            return walls, None
        kinks = Kinks(mesh, slipping, translations(mesh, self.by_key))
        return walls | kinks.bent_facets(), kinks

    def impose(self, equations: Equations, floating: frozenset[int]) -> None:
        """Impose each condition. The `floating` tags drift with the mesh. Collective."""
        mesh = equations.layout
        for tag in set(self._by_tag).intersection(mesh.domain.interfaces):
            _check_thin_wall(Boundary.tagged(mesh, tag), self._by_tag[tag], tag in floating)
        for key, condition in self.by_key.items():
            condition.impose_on(key, equations)
        for tag in self._by_tag if mesh.cell.axisymmetric else ():
            boundary = Boundary.tagged(mesh, tag)
            boundary.refuse(
                boundary.lies_on(RADIAL) & ~equations.on_axis[boundary.facets],
                f"The boundary {boundary.name} lies on the axis",
                "Give the axis, y = 0, a boundary of its own with Axis().",
            )


def add_source(equations: Equations, source: Any) -> None:
    """Load the rows of u with a force per unit of deformed volume, if any. Collective."""
    if source is not None:
        layout, names, patch = equations.layout, ("source", "The source"), equations.layout.cells()
        force = data_integrand(layout, patch, names, source, lambda at: at.measure)
        equations.load("velocity", patch, force)


def add_resistance(equations: Equations, resistance: Any) -> None:
    """Add σ u, for a coefficient σ or for a dict of them by region. Collective."""
    layout = equations.layout
    if resistance is None:
        return
    if not isinstance(resistance, Mapping):
        _resist(equations, np.ones(len(layout.order), bool), resistance, "The resistance")
        return
    regions = {key: layout.domain.cells_in(key)[layout.order] for key in resistance}
    earlier: list[Any] = []
    for key in sorted(regions, key=repr):
        for other in earlier:
            if total(layout.comm, int((regions[key] & regions[other]).sum())):
                raise HDGPGDError(
                    f"The regions {other!r} and {key!r} overlap, and each has a resistance. Give "
                    "every cell one at most."
                )
        earlier.append(key)
        _resist(equations, regions[key], resistance[key], f"The resistance of {key!r}")


def _resist(equations: Equations, cells: Array, value: Any, what: str) -> None:
    box = equations.layout.box
    coefficient = checked_coefficient(value, box, what)
    least = coefficient.least("at least")
    if not coefficient.axes and not least:
        return
    time = global_length(equations.layout) ** 2 / equations.viscosity

    def sigma(points: Array) -> Array:
        return coefficient(points) / equations.ratio(points)

    equations.has_friction[cells] |= least > 0
    equations.resistances.append((cells, sigma))
    # The second is the thickness of the wall layer, which is what the flow follows.
    equations.coefficients += [sigma, lambda points: (1 + time * sigma(points)) ** -0.5]
    equations.scales.append(lambda points: 1 + time * sigma(points))


def _check_thin_wall(boundary: Boundary, condition: Condition, is_floating: bool) -> None:
    inside = ~boundary.mesh.is_exterior[boundary.facets]
    if not condition.fits_inside:
        boundary.refuse(
            inside,
            f"{type(condition).__name__} is given on {boundary.name}, which is an interface inside "
            "the fluid",
            "Only NoSlip(), Velocity(data) and FreeBody() work there. Take those facets out of the "
            "group, or leave out the region beyond them with read_mesh(..., fluid=...).",
        )
    if is_floating:
        boundary.refuse(
            np.ones_like(inside),
            f"The wall {boundary.name} would drift with the mesh around it",
            "List it under `moving`, `sliding` or `fixed` in Mapping.from_boundaries.",
        )
