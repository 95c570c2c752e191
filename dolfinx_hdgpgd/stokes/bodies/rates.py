"""The flows of walls that move with the mapping, at a unit rate of one parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.integrals import entity_integrals
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.stokes.bodies.body import Body
from dolfinx_hdgpgd.stokes.functionals.builder import Functional
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Of a body's size, over a parameter's whole range. A mesh that slides along a curved wall follows
# it to about 1e-5.
_STILL_BODY, _STILL_WALL = 1e-8, 1e-4


@dataclass(frozen=True, eq=False)
class Rate:
    """The flow in which one parameter grows at a unit rate, and the bodies do not otherwise move.

    Attributes:
        axis: Which parameter.
        case: The load case of the flow.
        speed: The largest speed of a wall in it.
        swelling: The volume that the bodies take from each region of the fluid in unit time, as a
            function of the parameters: (points, regions).
        swept: The volume of each region that their walls would sweep at `speed`.
    """

    axis: int
    case: Functional
    speed: float
    swelling: Callable[[Array], Array]
    swept: Array


def deformation_rates(
    equations: Equations, regions: Components, bodies: list[Body]
) -> tuple[list[Rate], list[str]]:
    """The rates that deform the bodies, and the parameters that move other walls. Collective.

    Those walls would have a velocity too, so such parameters cannot change during a stroke.
    """
    layout, deforming = equations.layout, [body for body in bodies if body.deforms]
    if not deforming:
        return [], []
    surface = np.any([body.boundary.facets for body in deforming], axis=0)
    closed = layout.is_exterior & ~equations.is_open & ~equations.periodic_facets.is_paired
    own, others = layout.facets(surface), layout.facets((closed | equations.is_fixed) & ~surface)
    box, size = layout.box, min(body.size for body in deforming)
    points, rates, fixed = box.sample(16), [], []
    for axis, parameter in enumerate(box if layout.deformation.displacement_factors else ()):
        slopes = layout.deformation.separated_factors.derivative(axis)
        at = layout.mapped(others.sites, points)
        velocities = np.tensordot(slopes(points), at.sites.positions, (1, 1))
        normal = np.vecdot(velocities, unit(perpendicular(at.tangents)))
        periods = [slopes(points) @ each.translation for each in equations.periods]
        speeds = [
            np.abs(each).max(initial=0)
            for each in (slopes(points) @ own.sites.positions, normal, np.array(periods))
        ]
        speed, *elsewhere = largest(layout.comm, speeds)
        span = (parameter.upper - parameter.lower) / size
        if max(elsewhere) * span > _STILL_WALL:
            fixed.append(parameter.name)
        elif speed * span > _STILL_BODY:
            rates.append(_rate(equations, regions, own, axis, float(speed)))
    if not rates:
        names = ", ".join(repr(body.key) for body in deforming)
        cause = f": {', '.join(fixed)} would move other walls too" if fixed else ""
        raise HDGPGDError(
            f"No parameter deforms {names} alone{cause}. Let the mapping move the body and keep "
            "the other walls where they are, or leave out deforming=True."
        )
    return rates, fixed


def _rate(equations: Equations, regions: Components, patch: Patch, axis: int, speed: float) -> Rate:
    layout = equations.layout
    slopes = layout.deformation.separated_factors.derivative(axis)
    names = "rate", f"The rate of change of the shape with {layout.box.names[axis]!r}"

    def velocity(at: MappedPoints) -> Array:
        return np.tensordot(slopes(at.points), at.sites.positions, (1, 1))

    def swelling(at: MappedPoints) -> Array:
        return -(velocity(at) * at.normal).sum(axis=2, keepdims=True)

    lifting = layout.projected(patch, layout.integrand(patch, names, velocity))
    density = layout.integrand(patch, names, swelling, components=1, is_density=True)
    coefficients, terms = entity_integrals(density, patch, 1e-9, 1e4 * speed)
    shares = layout.cell.revolution * regions.membership[patch.cells]
    areas = patch.by_entity(density.units) @ patch.rule.weights
    volumes, swept = (total(layout.comm, each @ shares) for each in (terms[..., 0], speed * areas))
    return Rate(axis, LoadCase([], [lifting]), speed, lambda at: coefficients(at) @ volumes, swept)
