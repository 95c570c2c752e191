"""Outputs. A linear one states, in `functional`, the linear form that it is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core import body_names
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.contributions import Contribution
from dolfinx_hdgpgd.hdg.integrals import Density
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.hdg.ridges import cross
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    CoefficientLike,
    Function,
    checked_coefficient,
    component_coefficients,
    product,
    stacked,
    weighted_sum,
)
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.stokes.bodies.mobility import DiscreteOutput, MobilityProblem
from dolfinx_hdgpgd.stokes.conditions.boundary import BoundaryKey
from dolfinx_hdgpgd.stokes.functionals.builder import Direction, FormBuilder, Functional, scaled
from dolfinx_hdgpgd.stokes.functionals.joining import JoinedSurface
from dolfinx_hdgpgd.stokes.functionals.sections import section_signs
from dolfinx_hdgpgd.stokes.operator.hydrostatics import Hydrostatics
from dolfinx_hdgpgd.stokes.outputs.directions import direction_terms

_SHAPES = 32  # beside the corners, on which the direction of a flow rate is tried

type Terms = list[tuple[CoefficientLike, LinearOutput]]


@dataclass(frozen=True)
class Output(ABC):
    """A number that is measured on every flow.

    Attributes:
        scale: A coefficient that multiplies the result, as for planes of symmetry.
    """

    _: KW_ONLY
    scale: CoefficientLike = 1.0

    @abstractmethod
    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """How it follows from the forms of the load cases, to which it may add. Collective."""

    def boundaries(self) -> list[BoundaryKey]:
        """Where it is measured, so that a section can be kept from drifting with the mesh."""
        names = "boundary", "inlet", "outlet"
        return [getattr(self, name) for name in names if hasattr(self, name)]

    def weight(self, builder: FormBuilder, share: CoefficientLike = 1.0) -> Coefficient:
        """The scale, times a further coefficient."""
        what = f"{builder.what}: scale"
        return checked_coefficient(product(self.scale, share), builder.layout.box, what)


@dataclass(frozen=True)
class LinearOutput(Output):
    """An output that is one linear form of the flow.

    Attributes:
        linear_in: The name of the direction along which it is resolved, if it has one.
    """

    linear_in: ClassVar[str | None] = None

    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """The form of its load case, on the whole body."""
        terms = [(self.weight(builder, share), output) for share, output in self.terms(builder)]
        revolution, case = builder.layout.cell.revolution, LoadCase[list[Contribution]]([], [])
        for weight, output in terms:
            own = scaled(scaled(output.functional(builder), weight), lambda _: revolution)
            case = LoadCase(case.load + own.load, case.lifting + own.lifting)
        gain = weighted_sum((weight, output.drop_gain(builder)) for weight, output in terms)
        found = replace(flows.linear(name, case, gain), weights=[weight for weight, _ in terms])
        if (still := flows.hydrostatics) is None:
            return found
        # The moments are summed first, so that a level which two means share cancels exactly.
        moments = weighted_sum((w, output.static_moments(builder, still)) for w, output in terms)
        if moments is None:
            return found
        flows.static_cases[len(flows.cases) - 1] = [
            (w, builder.facets(each.boundary))
            for w, each in terms
            if isinstance(each, MeanPressure)
        ]
        return replace(
            found, static=lambda at: revolution * np.vecdot(moments(at), still.coefficients(at))
        )

    def terms(self, builder: FormBuilder) -> Terms:
        """The output as a sum of outputs with fixed directions, each with its coefficient."""
        if (role := self.linear_in) is None:
            return [(1.0, self)]
        terms = direction_terms(builder, getattr(self, role), role)
        return [(share, replace(self, **dict[str, Any]({role: vector}))) for share, vector in terms]

    def static_moments(self, builder: FormBuilder, still: Hydrostatics) -> Function | None:
        """The `Hydrostatics.moments` of the output, per radian, if it depends on the pressure."""
        return None

    def drop_gain(self, builder: FormBuilder) -> Function | None:
        """What the pressure drops add to it, when the pieces of a cut body are joined."""
        return None

    def functional(self, builder: FormBuilder) -> Functional:
        """The load and the lifting, per radian if the flow is axisymmetric. Collective."""
        raise NotImplementedError


class _RigidMotion(NamedTuple):
    """A velocity on a `surface`, with its spin and the user's coefficients that it depends on."""

    velocity: Density
    spin: Array
    factors: list[Coefficient]
    surface: JoinedSurface


@dataclass(frozen=True)
class _Reaction(LinearOutput):
    """The power of the fluid's stress on `boundary` in a rigid motion."""

    boundary: BoundaryKey

    def functional(self, builder: FormBuilder) -> Functional:
        """The reaction to the motion."""
        return builder.as_stress(builder.reaction(self.boundary, *self._motion(builder)))

    def static_moments(self, builder: FormBuilder, still: Hydrostatics) -> Function:
        """The power of the buoyancy, or of the thrust on a wall."""
        velocity, _, factors, surface = self._motion(builder)
        return still.moments(surface.patch, velocity, factors)

    def drop_gain(self, builder: FormBuilder) -> Function | None:
        """The power of the thrust of the drops on the faces of the cuts."""
        velocity, _, factors, surface = self._motion(builder)
        return surface.drop_gain(velocity, factors)

    @abstractmethod
    def _motion(self, builder: FormBuilder) -> _RigidMotion:
        """The motion, on the surface in one piece. Collective."""


@dataclass(frozen=True)
class Force(_Reaction):
    """The force of the fluid on `boundary`, from the Cauchy stress. A thin wall has two sides.

    On a body that periodic sides cut, it is the force on the whole body.

    Attributes:
        boundary: A name or tag, or a tuple of them.
        component: 0, 1, 2, "x", "y", "z", or a vector along which to resolve the force: a tuple
            of coefficients, or a function of the parameters that returns one.
        scale: A coefficient that multiplies the result, as for planes of symmetry.

    Examples:
        >>> outputs = {"drag": hp.Force("body", "x"), "oblique": hp.Force("body", (1, 1))}
    """

    component: Direction
    linear_in = "component"

    def _motion(self, builder: FormBuilder) -> _RigidMotion:
        along = builder.direction(self.component, builder.layout.cell.dim, "component")
        if builder.layout.cell.axisymmetric and along[1]:
            raise HDGPGDError(f"{builder.what}: a body of revolution feels a force along x alone.")
        return _RigidMotion(lambda at: along, np.zeros(3), [], builder.joined(self.boundary))


@dataclass(frozen=True)
class Torque(_Reaction):
    """The torque of the fluid on `boundary`, from the Cauchy stress.

    On a body that periodic sides cut, it is the torque on the whole copy nearest to `about`.

    Attributes:
        boundary: A name or tag, or a tuple of them.
        about: A physical point, as a tuple of coefficients or a function of the parameters that
            returns one. By default, the origin.
        axis: 0, 1, 2, "x", "y", "z", or a vector of coefficients.
        scale: A coefficient that multiplies the result.

    Examples:
        >>> torque = hp.Torque("inner", about=lambda offset: (offset, 0))
    """

    about: Any = None
    axis: Direction = "z"
    linear_in = "axis"

    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """The form of its load case, with the centre among the coefficients to follow."""
        found = super().measure(name, builder, flows)
        return replace(found, weights=[*found.weights, *self._centre(builder)])

    def _centre(self, builder: FormBuilder) -> list[Coefficient]:
        layout, what = builder.layout, f"{builder.what}, `about`"
        about = np.zeros(layout.cell.dim) if self.about is None else self.about
        return component_coefficients(about, layout.box, layout.cell.dim, what)

    def _motion(self, builder: FormBuilder) -> _RigidMotion:
        dim, spin = builder.layout.cell.dim, builder.direction(self.axis, 3, "axis")
        if builder.layout.cell.axisymmetric:
            raise HDGPGDError(
                f"{builder.what}: an axisymmetric flow exerts no torque. Solve in 3D."
            )
        if dim == 2 and spin[:2].any():
            raise HDGPGDError(f"{builder.what}: in 2D the axis of a torque is z.")
        centre = self._centre(builder)

        def rotation(at: MappedPoints) -> Array:
            return -cross(at.x - stacked(centre, at.points)[:, None], spin)

        near = stacked(centre, builder.layout.box.centre[None])[0]
        return _RigidMotion(rotation, spin, centre, builder.joined(self.boundary, near))


@dataclass(frozen=True)
class FlowRate(LinearOutput):
    """The volume that leaves the fluid through `boundary`, or crosses a section, in unit time.

    Attributes:
        boundary: A name or tag, or a tuple of them.
        direction: For a section inside the fluid, the side to which flow counts as positive, given
            like the component of a `Force`. By default that is outwards for a closed section, and
            otherwise along the coordinate axis that is nearest to its mean normal.
        scale: A coefficient that multiplies the result.

    Examples:
        >>> outputs = {"out": hp.FlowRate("outlet"), "up": hp.FlowRate("neck", direction="y")}
    """

    boundary: BoundaryKey
    _: KW_ONLY
    direction: Direction | None = None

    def functional(self, builder: FormBuilder) -> Functional:
        """∫ û·n."""
        layout, facets = builder.layout, builder.facets(self.boundary)
        section = facets & ~layout.is_exterior & ~builder.equations.is_at_rest
        signs = layout.is_exterior.astype(float)
        if builder.layout.anywhere(section):
            signs[section] = self._section_signs(builder, section) / 2  # for each side
        elif self.direction is not None:
            raise HDGPGDError(
                f"{builder.what}: direction is for a section inside the fluid, and through "
                f"{self.boundary!r} the flow counts outwards. For the opposite, give scale=-1."
            )
        outflow = builder.integral("trace", layout.facets(facets), lambda at: at.normal)
        return LoadCase([outflow.weighted(signs[facets])], [])

    def _section_signs(self, builder: FormBuilder, section: Array) -> Array:
        layout, joined = builder.layout, JoinedSurface(builder.equations, section)
        if self.direction is None:
            return section_signs(layout, joined, None, builder.what)
        terms = direction_terms(builder, self.direction, "direction")
        shares = [Coefficient.of(share, layout.box, builder.what) for share, _ in terms]
        directions = stacked(shares, layout.box.sample(_SHAPES)) @ [vector for _, vector in terms]
        distinct = np.unique(directions, axis=0)
        signs = [section_signs(layout, joined, each, builder.what) for each in distinct]
        if builder.layout.anywhere(np.ptp(signs, axis=0)):
            raise HDGPGDError(
                f"{builder.what}: as the parameters vary, the direction points to both sides of "
                "the section in the reference mesh. Give one side, and any change of sign as scale."
            )
        return signs[0]


@dataclass(frozen=True)
class MeanPressure(LinearOutput):
    """The mean of the pressure over the deformed `boundary`, or over both sides of a section.

    On a body that periodic sides cut, it is the mean over the whole copy on the first sides.

    Examples:
        >>> outputs = {"head": hp.MeanPressure("inlet")}
    """

    boundary: BoundaryKey

    def functional(self, builder: FormBuilder) -> Functional:
        """∫ p over the area."""
        facets = builder.facets(self.boundary)
        integral = builder.integral(
            "pressure", builder.layout.facets(facets), lambda at: at.measure
        )
        return builder.as_stress(builder.per_area(facets, LoadCase([integral], [])))

    def static_moments(self, builder: FormBuilder, still: Hydrostatics) -> Function:
        """Each region's share of the area, and the centroid."""
        patch = builder.layout.facets(builder.facets(self.boundary))
        moments = still.moments(patch)

        def means(points: Array) -> Array:
            found, cell = moments(points), builder.layout.cell
            return found / found[:, : -cell.dim].sum(axis=1, keepdims=True) / cell.revolution

        return means

    def drop_gain(self, builder: FormBuilder) -> Function | None:
        """Each piece's share of the area, times its gain in pressure."""
        return builder.joined(self.boundary).drop_gain()


@dataclass(frozen=True)
class PressureDrop(LinearOutput):
    """The mean pressure on `inlet` less that on `outlet`.

    Examples:
        >>> outputs = {"drop": hp.PressureDrop("inlet", ("left", "right"))}
    """

    inlet: BoundaryKey
    outlet: BoundaryKey

    def terms(self, builder: FormBuilder) -> Terms:
        """The two means."""
        return [(1.0, MeanPressure(self.inlet)), (-1.0, MeanPressure(self.outlet))]


@dataclass(frozen=True)
class WallShear(LinearOutput):
    """The mean over `boundary` of the shear stress that the fluid exerts on it.

    The shear is the tangential part of the Cauchy traction. This is one component of its mean, by
    default that along x. `Model.wall_shear` gives its magnitude all along the wall, and its peak.

    Attributes:
        boundary: A name or tag, or a tuple of them. A thin wall has two sides.
        component: 0, 1, 2, "x", "y", "z", or a vector of coefficients.

    Examples:
        >>> outputs = {"shear": hp.WallShear("floor"), "uplift": hp.WallShear("side", "y")}
    """

    boundary: BoundaryKey
    component: Direction = "x"
    linear_in = "component"

    def functional(self, builder: FormBuilder) -> Functional:
        """The reaction to a motion along the wall, or on a slip wall its friction."""
        layout, equations = builder.layout, builder.equations
        along = builder.direction(self.component, layout.cell.dim, "component")
        facets = builder.wall_facets(self.boundary)

        def tangential(at: MappedPoints) -> Array:
            normal = unit(perpendicular(at.tangents))
            return along - normal * (normal @ along)[..., None]

        def turning(direction: int) -> Contribution:
            """-ν n·∂û/∂v for that motion v, by which the Cauchy stress differs."""

            def density(at: MappedPoints) -> Array:
                shares = np.linalg.solve(
                    at.tangents @ at.tangents.mT, (at.tangents @ along)[..., None]
                )
                return -equations.viscosity * at.normal * shares[:, :, direction]

            return builder.integral("trace", layout.facets(moving), density, 1 + direction)

        patch = layout.facets(facets & ~layout.walls)
        motion = layout.integrand(patch, ("motion", builder.what), tangential)
        lifting = layout.projected(patch, replace(motion, is_tangential=True))
        loads = [
            term.times(tangential, 1.0, True) for term in builder.wall_terms(self.boundary, "K")
        ]
        if builder.layout.anywhere(moving := facets & ~layout.walls & ~equations.is_at_rest):
            loads += map(turning, range(layout.cell.dim - 1))
        return builder.as_stress(builder.per_area(facets, LoadCase(loads, [lifting])))


def checked_outputs(outputs: Any) -> dict[str, Output]:
    """A copy of a user's dict, which is refused unless it holds outputs by name."""
    if not isinstance(outputs, Mapping | None):
        raise HDGPGDError("outputs must be a dict, such as {'drag': Force('body', 0)}.")
    for name, output in (outputs := dict(outputs or {})).items():
        if not isinstance(name, str) or not name:
            raise HDGPGDError(
                f"The name of an output must be a string with some text, not {name!r}."
            )
        if not isinstance(output, Output):
            raise HDGPGDError(
                f"The output {name!r} is {output!r}. Use Force, Torque, FlowRate, MeanPressure, "
                "PressureDrop, WallShear, Dissipation, BodyVelocity or BodySpin."
            )
    return outputs


def measured(name: str, output: Output, flows: MobilityProblem) -> DiscreteOutput:
    """How a user's `output` follows from the load cases. Collective."""
    what = f"The output {name!r}"
    if flows.bodies and name in body_names.ALL:
        raise HDGPGDError(f"The output name {name!r} is taken by the bodies. Use another.")
    return output.measure(name, FormBuilder(what, flows.equations), flows)
