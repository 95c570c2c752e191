"""Outputs that are functions of several forms: the motion of free bodies, and the power."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dolfinx_hdgpgd.cells.simplex import in_space
from dolfinx_hdgpgd.core.body_names import MOTION, POWER, RESISTANCE, SWELLING
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    Function,
    component_coefficients,
    remembering,
    stacked,
)
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.stokes.bodies.body import Body
from dolfinx_hdgpgd.stokes.bodies.mobility import (
    DiscreteOutput,
    MobilityProblem,
    MobilitySolution,
    matrix_magnitudes,
    upper_triangles,
)
from dolfinx_hdgpgd.stokes.conditions.boundary import BoundaryKey
from dolfinx_hdgpgd.stokes.functionals.builder import Direction, FormBuilder
from dolfinx_hdgpgd.stokes.outputs.directions import direction_terms
from dolfinx_hdgpgd.stokes.outputs.standard import Output

# Of the body's speed. A component that is zero by symmetry is not resolved to its own small size.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class BodyVelocity(Output):
    """One component of the velocity of a `FreeBody`.

    Attributes:
        body: The body's boundary, or any part of it.
        component: 0, 1, 2, "x", "y", "z", or a vector of coefficients.
        at: A physical point that moves with the body's frame: a tuple of coefficients, or a
            function of the parameters that returns one. By default it is the centroid of the
            deformed surface, whose velocity includes what a deformation gives it. Of a body that
            periodic sides cut, the copy that is nearest to the point counts.

    Examples:
        >>> outputs = {"speed": hp.BodyVelocity("particle", "x")}
    """

    body: BoundaryKey
    component: Direction
    at: Any = None

    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """The rigid motion at that point."""
        (body, _), layout = flows.body(self.body, builder.what), builder.layout
        along = _Scaled(self, builder, self.component, "component")
        if layout.cell.axisymmetric and along.vectors[:, 1].any():
            raise HDGPGDError(f"{builder.what}: a body of revolution moves along x alone.")
        position: Function = body.centroid
        drift, point = None, []
        if self.at is not None:
            what = f"{builder.what}, `at`"
            point = component_coefficients(self.at, layout.box, layout.cell.dim, what)
            position = _moving_point(point, body)
        elif body.deforms:
            drift = _centroid_rates(body, flows, along)

        def shares(points: Array) -> Array:
            spins = np.cross(body.motions[:, 3:], (position(points) - body.pivot)[:, None])
            return np.vecdot(body.motions[:, :3] + spins, along(points)[:, None])

        found = _of_motion(flows, self.body, shares, along.least, drift)
        point = [each for each in point if each.axes or callable(self.at)]
        return replace(found, weights=along.weights, point=point)


@dataclass(frozen=True)
class BodySpin(Output):
    """The angular velocity of a `FreeBody`, anticlockwise about `axis`.

    Examples:
        >>> outputs = {"spin": hp.BodySpin("particle"), "roll": hp.BodySpin("particle", axis="x")}
    """

    body: BoundaryKey
    axis: Direction = "z"

    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """The weights of the rotations."""
        body, _ = flows.body(self.body, builder.what)
        axis = _Scaled(self, builder, self.axis, "axis")
        if builder.layout.cell.axisymmetric:
            raise HDGPGDError(f"{builder.what}: a body of revolution does not turn. Solve in 3D.")
        if builder.layout.cell.dim == 2 and axis.vectors[:, :2].any():
            raise HDGPGDError(f"{builder.what}: in 2D the axis of a spin is z.")
        spins, unit = body.motions[:, 3:], axis.least / body.size
        found = _of_motion(flows, self.body, lambda points: axis(points) @ spins.T, unit)
        return replace(found, weights=axis.weights)


@dataclass(frozen=True)
class Dissipation(Output):
    """The power that the flow turns into heat: 2ν ∫ |ε|², with the rate of strain ε.

    The losses in a resistance and on walls with a slip length are included, so it equals the power
    that drives the flow.

    Examples:
        >>> outputs = {"power": hp.Dissipation()}
    """

    def measure(self, name: str, builder: FormBuilder, flows: MobilityProblem) -> DiscreteOutput:
        """A bilinear form between the flows."""
        return flows.power(self.weight(builder))


class _Scaled:
    """An output's scale times its unit direction, as a function of the parameters: (points, 3).

    Attributes:
        vectors: The fixed unit vectors that it is a sum of.
        weights: The coefficient of each.
        least: The smallest magnitude of the scale.
    """

    def __init__(self, output: Output, builder: FormBuilder, direction: Any, role: str) -> None:
        terms, scale = direction_terms(builder, direction, role), output.weight(builder)
        self.vectors = in_space(np.array([vector for _, vector in terms]))
        self.weights = [output.weight(builder, share) for share, _ in terms]
        self.least = float(np.abs(scale(scale.samples())).min())

    def __call__(self, points: Array) -> Array:
        return stacked(self.weights, points) @ self.vectors


def body_measures(flows: MobilityProblem) -> dict[str, DiscreteOutput]:
    """What a model keeps of its bodies, for its queries. The rigid motions come first."""
    if not flows.bodies:
        return {}
    count = flows.rigid.stop - flows.rigid.start

    def speeds(values: Array, motions: Array) -> Array:
        magnitudes = [
            flows.speeds(body, motions[..., flows.body(body.key, "")[1]])[..., None] / body.arms
            for body in flows.bodies
        ]
        return np.concatenate(magnitudes, axis=2).reshape(values.shape)

    def motions(found: MobilitySolution) -> Array:
        return found.weights[..., flows.rigid].reshape(len(found.points), -1)

    transfers, units = remembering(lambda at: _transfers(flows, at)), remembering(flows.force_unit)

    def resistance(found: MobilitySolution) -> Array:
        about_pivots, transfer = -found.forms[:, flows.rigid, flows.rigid], transfers(found.points)
        return units(found.points)[:, None] * upper_triangles(transfer.mT @ about_pivots @ transfer)

    measures = {
        MOTION: DiscreteOutput(flows.solutions * count, motions, speeds),
        RESISTANCE: DiscreteOutput(count * (count + 1) // 2, resistance, matrix_magnitudes),
    }
    if flows.rates:
        measures[POWER] = flows.power(Coefficient.of(1.0, flows.equations.layout.box, POWER))
    if flows.rates and flows.regions.enclosed.any():  # stored checkpoints list it as an output
        swelling = remembering(lambda at: np.sum([r.swelling(at) for r in flows.rates], axis=2).T)
        swept = [rate.swept.sum() for rate in flows.rates]
        measures[SWELLING] = DiscreteOutput(
            len(swept), lambda found: swelling(found.points), lambda values, _: 0 * values + swept
        )
    return measures


def _of_motion(
    flows: MobilityProblem,
    key: BoundaryKey,
    shares: Function,
    unit: float,
    drift: Function | None = None,
) -> DiscreteOutput:
    """Σ shares × the weights of a body's rigid motions, plus any `drift` in each solution."""
    (body, own), remembered = flows.body(key, ""), remembering(shares)
    drifts = remembering(drift or (lambda points: np.zeros((len(points), 1))))

    def values(found: MobilitySolution) -> Array:
        weights = found.weights[..., flows.rigid][..., own]
        return (weights * remembered(found.points)[:, None]).sum(axis=2) + drifts(found.points)

    def magnitudes(values: Array, motions: Array) -> Array:
        least = _LEAST_SHARE * unit * flows.speeds(body, motions[..., own])
        return np.maximum(flows.rate_magnitudes(values), least)

    mixture = np.sqrt(np.arange(2, 2 + flows.flows))[own]
    return DiscreteOutput(
        flows.solutions, values, magnitudes, [lambda points: shares(points) @ mixture + unit]
    )


def _moving_point(point: list[Coefficient], body: Body) -> Function:
    """A user's point on `body` as a function of the parameters, (points, 3)."""
    offset = body.offset_towards(stacked(point, point[0].box.centre[None])[0])
    return lambda points: stacked(point, points) @ np.eye(len(point), 3) - offset(points)


def _centroid_rates(body: Body, flows: MobilityProblem, along: Function) -> Function:
    """How fast the mapping moves the centroid `along` a direction, in each solution."""
    layout = flows.equations.layout

    def offsets(points: Array) -> Array:
        return (body.centroid(points) - body.pivot) / body.size

    fitted, _ = on_root(layout.comm, approximate, offsets, layout.box, 1e-10)
    slopes = [fitted.derivative(rate.axis) for rate in flows.rates]

    def rates(points: Array) -> Array:
        found = [np.vecdot(slope(points), along(points)) for slope in slopes]
        return body.size * np.column_stack([np.zeros(len(points)), *found])

    return rates


def _transfers(flows: MobilityProblem, points: Array) -> Array:
    """From rigid motions about the centroids to those about the pivots, (points, n, n)."""
    blocks = []
    for body in flows.bodies:
        arms = body.pivot - body.centroid(points)
        velocities = np.cross(body.motions[:, 3:], arms[:, None])
        blocks.append(np.eye(len(body.motions)) + body.motions[:, :3] @ velocities.mT)
    return block_diag(*blocks)
