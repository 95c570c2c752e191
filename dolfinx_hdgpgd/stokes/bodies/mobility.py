"""The flows of a problem, and how the balance of its free bodies combines them.

The flows are the one that the data drive, one for each rigid motion of a body, and one for each
rate of deformation. The solutions are the first and the last of these, each plus the rigid motions
that leave the bodies in balance. The form of a rigid motion on a flow is the fluid's force or
torque, so the resistance matrix has an error of second order, and so has all that follows from it.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Function, remembering, stacked
from dolfinx_hdgpgd.parametric.fingerprint import ProblemPart
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities
from dolfinx_hdgpgd.stokes.bodies.body import Body
from dolfinx_hdgpgd.stokes.bodies.rates import deformation_rates
from dolfinx_hdgpgd.stokes.conditions.boundary import BoundaryKey, tags_of
from dolfinx_hdgpgd.stokes.functionals.builder import Functional
from dolfinx_hdgpgd.stokes.operator.components import Components
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.hydrostatics import Hydrostatics
from dolfinx_hdgpgd.stokes.operator.strain import BoundaryStrain

# A body whose motion is this small beside the speed of its walls counts as standing still.
_STANDING = 1e-2


@dataclass(frozen=True, eq=False)
class MobilitySolution:
    """The forms between the load cases at some points, and the weights that follow from them.

    Attributes:
        forms: (points, cases, flows), per radian and at the reference viscosity.
        weights: The weight of each flow in each solution, (points, solutions, flows).
    """

    points: Array
    forms: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class DiscreteOutput:
    """The components of an output: one for each solution or, for a power, for each pair.

    Attributes:
        count: The number of components.
        values: Gives the components, (points, count).
        magnitudes: From the components and the weights of the rigid motions, to what the errors are
            relative to.
        identity: Numbers that tell it from other outputs, if it has no load case to do so.
        weights: The coefficients of its scale, its direction and the centre of a torque.
        point: The coordinates of the point at which it is taken, if they may vary.
        static: What the hydrostatic pressure adds to its first component, (points,).
    """

    count: int
    values: Callable[[MobilitySolution], Array]
    magnitudes: Callable[[Array, Array], Array]
    identity: Sequence[Function] = ()
    weights: Sequence[Coefficient] = ()
    point: Sequence[Function] = ()
    static: Function | None = None


class MobilityProblem:
    """The load cases of the flows and the outputs, and the bodies' balance. All is collective.

    Attributes:
        regions: The separate bodies of fluid.
        bodies: The free bodies.
        rates: The rates of deformation.
        fixed_parameters: The parameters that move other walls than the deforming ones.
        cases: The load cases so far, by their keys in the fingerprint.
        flows: How many of them are flows.
        solutions: How many solutions they make.
        rigid: Which of the flows are rigid motions.
        hydrostatics: The pressure that the flows leave out, if any.
        measures: The outputs, once the `quantities` have been made of them.
        static_cases: The numbers of the cases whose outputs it adds to. With each are the mean
            pressures in that output, as weights and facets.
    """

    def __init__(
        self,
        equations: Equations,
        regions: Components,
        bodies: list[Body],
        hydrostatics: Hydrostatics | None,
    ) -> None:
        self.equations, self.bodies, self.hydrostatics = equations, bodies, hydrostatics
        self.regions = regions
        self.rates, self.fixed_parameters = deformation_rates(equations, regions, bodies)
        self.cases: dict[str, Functional] = {ProblemPart.DATA: equations.flow}
        for body in bodies:
            for number, case in enumerate(body.load_cases()):
                self.cases[ProblemPart.MOTION.key(number, body.key)] = case
        self.rigid, names = slice(1, len(self.cases)), equations.layout.box.names
        self.cases |= {ProblemPart.RATE.key(names[each.axis]): each.case for each in self.rates}
        self.flows, self.solutions = len(self.cases), 1 + len(self.rates)
        self._starts = np.cumsum([0, *(len(body.motions) for body in bodies)])
        self.static_cases: dict[int, list[tuple[Coefficient, Array]]] = {}
        self._first_power: int | None = None
        self.measures: list[DiscreteOutput] = []
        loads = [body.known_loads(hydrostatics) for body in bodies]
        self._loads = remembering(lambda at: stacked(loads, at) / self.force_unit(at)[:, None])

    def body(self, key: BoundaryKey, what: str) -> tuple[Body, slice]:
        """The body that has this boundary, and its place among the rigid motions."""
        tags = set(tags_of(self.equations.layout.domain, key))
        for body, start, stop in zip(self.bodies, self._starts, self._starts[1:], strict=False):
            if tags <= set(body.boundary.tags):
                return body, slice(start, stop)
        raise HDGPGDError(
            f"{what}: {key!r} is not one free body. Give it the condition FreeBody()."
        )

    def linear(self, name: str, case: Functional, gain: Function | None = None) -> DiscreteOutput:
        """The form of a further load `case`, plus a known `gain` in the first solution."""
        row, self.cases[ProblemPart.OUTPUT.key(name)] = len(self.cases), case
        gains = remembering(gain) if gain else None

        def values(found: MobilitySolution) -> Array:
            forms = (found.weights * found.forms[:, None, row]).sum(axis=2)
            if gains:
                forms[:, 0] += gains(found.points)
            return forms

        return DiscreteOutput(
            self.solutions, values, lambda values, _: self.rate_magnitudes(values)
        )

    def power(self, scale: Coefficient) -> DiscreteOutput:
        """The dissipation, xᵀA x + b(x, x), in which xᵀA x = fᵀx + gᵀA x is a form on x."""
        if self._first_power is None:
            self._first_power = len(self.cases)
            for number, (name, flow) in enumerate(list(self.cases.items())[: self.flows]):
                # The loads of a rigid motion lie on the body, where they serve its form alone.
                reactions = [part.times(lambda _: -1.0) for part in flow.lifting]
                self.cases[ProblemPart.POWER.format(name)] = LoadCase(
                    [] if number else flow.load, reactions
                )
        rows = slice(self._first_power, self._first_power + self.flows)
        units = remembering(lambda points: scale(points) * self.force_unit(points))

        def values(found: MobilitySolution) -> Array:
            matrices = found.weights @ found.forms[:, rows] @ found.weights.mT
            return units(found.points)[:, None] * upper_triangles(matrices)

        count = self.solutions * (self.solutions + 1) // 2
        return DiscreteOutput(count, values, matrix_magnitudes, identity=[scale], weights=[scale])

    def force_unit(self, points: Array) -> Array:
        """What makes a form a force on the whole body, at the true viscosity."""
        return self.equations.layout.cell.revolution * self.equations.ratio(points)

    def rate_magnitudes(self, values: Array) -> Array:
        """|values|, where the effects of the rates are compared over their parameters' ranges."""
        spans = np.array(self._spans)
        largest = np.abs(values[:, 1:] * spans).max(axis=1, keepdims=True, initial=0)
        return np.hstack([np.abs(values[:, :1]), largest / spans])

    def speeds(self, body: Body, motions: Array) -> Array:
        """How fast `body` moves in each solution, from the weights of its rigid motions."""
        walls = _STANDING * np.array([0.0, *(rate.speed for rate in self.rates)])
        return np.maximum(np.linalg.norm(motions * body.arms, axis=2), walls)

    def coefficients(self, measures: Sequence[DiscreteOutput]) -> list[Function]:
        """The coefficients of the equations, of the bodies' loads and of the `measures`."""
        loads = [load for body in self.bodies for load in body.external.values()]
        points = [coordinate for each in measures for coordinate in each.point]
        weights = [weight for each in measures for weight in each.weights if weight.axes]
        return [*self.equations.coefficients, *loads, *points, *weights]

    def quantities(self, measures: dict[str, DiscreteOutput]) -> Quantities:
        """The `measures` by name. With free bodies, the first is the rigid motions' weights."""
        self.measures = list(measures.values())
        ends = np.cumsum([0, *(each.count for each in measures.values())])

        def outputs(points: Array, forms: Array) -> Array:
            found = MobilitySolution(points, forms, self._weights(points, forms))
            return np.hstack([forms[:, 0, :0], *(each.values(found) for each in measures.values())])

        def magnitudes(values: Array) -> Array:
            shape = len(values), self.solutions, self._starts[-1]
            motions = values[:, : shape[1] * shape[2]].reshape(shape)
            parts = zip(measures.values(), itertools.pairwise(ends), strict=True)
            return np.hstack(
                [values[:, :0], *(m.magnitudes(values[:, a:b], motions) for m, (a, b) in parts)]
            )

        groups = tuple(name for name, each in measures.items() for _ in range(each.count))
        numbers = [number for each in measures.values() for number in range(each.count)]
        names = tuple(f"{g} [{n}]" if n else g for g, n in zip(groups, numbers, strict=True))
        bilinear = None
        if self._first_power is not None:
            bilinear = self._first_power, BoundaryStrain(self.equations)
        static = self.static_outputs if self.hydrostatics else None
        wanted = names, outputs, self.flows, self._weights, magnitudes
        return Quantities(*wanted, bilinear, groups, self._spans, static)

    @property
    def _spans(self) -> tuple[float, ...]:
        """The range of each rate's parameter."""
        box = self.equations.layout.box
        return tuple((box.upper - box.lower)[[rate.axis for rate in self.rates]])

    def static_outputs(self, points: Array) -> Array:
        """What the hydrostatic pressure adds to the outputs of the `quantities`."""
        starts = np.cumsum([0, *(each.count for each in self.measures)])
        found = np.zeros((len(points), starts[-1]))
        for start, measure in zip(starts, self.measures, strict=False):
            if measure.static:
                found[:, start] = measure.static(points)
        return found

    def _weights(self, points: Array, forms: Array) -> Array:
        driving = [0, *range(self.rigid.stop, self.flows)]
        weights = np.zeros((len(points), self.solutions, self.flows), forms.dtype)
        weights[:, np.arange(self.solutions), driving] = 1.0
        if self.bodies:
            forces = forms[:, self.rigid][..., driving]
            forces[..., 0] += self._loads(points)
            weights[..., self.rigid] = -np.linalg.solve(forms[:, self.rigid, self.rigid], forces).mT
        return weights


def upper_triangles(matrices: Array) -> Array:
    """The upper triangles of the symmetric parts of `matrices`, row by row."""
    rows, columns = np.triu_indices(matrices.shape[1])
    return (matrices[:, rows, columns] + matrices[:, columns, rows]) / 2


def matrix_magnitudes(triangles: Array, motions: Array) -> Array:
    """√(a_ii a_jj), which bounds each entry of a definite matrix."""
    rows, columns = np.triu_indices(int((2 * triangles.shape[1]) ** 0.5))
    roots = np.sqrt(np.abs(triangles[:, rows == columns]))
    return roots[:, rows] * roots[:, columns]
