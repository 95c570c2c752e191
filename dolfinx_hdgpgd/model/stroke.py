"""A swimmer's stroke: the motion of its frame, and its energy, along a path in the parameters.

Stokes flow has no memory, so at each moment the frame's velocity and spin are linear in the rates
of the parameters, and the power is quadratic. The frame's rotation R and position x then follow
from dR/dt = R [Ω]× and dx/dt = R V, which are solved by Gauss collocation on panels of time.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial.transform import Rotation

from dolfinx_hdgpgd.core.body_names import MOTION, POWER
from dolfinx_hdgpgd.core.errors import HDGPGDError, positive_number, warn
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import Bodies, symmetric_matrices
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.paths import Path, parsed_path
from dolfinx_hdgpgd.model.rates import bodies_of
from dolfinx_hdgpgd.parametric.parameters import Box

_NODES = 18  # of a panel: enough for most smooth strokes to need no halving
_MOST_PANELS = 4096
_RESOLVED = 1e-9  # a panel's last Legendre coefficients, beside the whole stroke's sum
_LARGEST_TURN = 0.5  # within a panel, in radians
_JUMP = 1e-6  # of a parameter's range
_NOTICED = 1e-4  # in radians, or of the distance that the walls travel


@dataclass(frozen=True, eq=False)
class Stroke:
    """What one pass along a path in the parameters does. Vectors are in the frame at its start.

    Attributes:
        displacement: (dim,): that of the origin of the frame in which the mapping is written. For
            a closed stroke that does not turn, it is that of every point of the swimmer.
        rotation: The frame's angle, anticlockwise, or in 3D its rotation vector.
        energy: The work done on the fluid.
        least_energy: The work along the same path in the same time, at a constant power, which is
            the least. It holds for a swimmer that its deformation alone drives.
        efficiency: Lighthill's: the work that would tow the swimmer as far in the same time,
            against the mean resistance of its shapes, over `energy`.
        period: The time that it takes.
        is_closed: Whether it ends in the shape in which it starts.
        times: (n,), rising between 0 and the period.
        parameters: Their values at those times, by name.
        rates: Their rates of change.
        positions: (n, dim): the frame's origin.
        orientations: (n, dim, dim): the frame's rotation matrix.
        power: (n,).
    """

    displacement: Array
    rotation: Any
    energy: float
    least_energy: float
    efficiency: float
    period: float
    is_closed: bool
    times: Array
    parameters: dict[str, Array]
    rates: dict[str, Array]
    positions: Array
    orientations: Array
    power: Array

    def __repr__(self) -> str:
        return (
            f"<Stroke: displacement {self.displacement.round(10)}, rotation "
            f"{np.round(self.rotation, 10)}, energy {self.energy:.6g}, efficiency "
            f"{self.efficiency:.4g}>"
        )


@dataclass(frozen=True, eq=False)
class _Panels:
    """Intervals of time, with values at their Gauss points: arrays (panels, nodes, ...)."""

    ends: Array
    points: Array
    rates: Array
    twists: Array
    power: Array
    wall_speeds: Array

    @property
    def values(self) -> Array:
        return np.dstack([self.twists, self.power])

    @property
    def halves(self) -> Array:
        return np.diff(self.ends, axis=1) / 2

    def take(self, chosen: Array) -> "_Panels":
        return _Panels(*(each[chosen] for each in vars(self).values()))


def swimmer_of(data: ModelData) -> Bodies:
    """The model's one deforming body."""
    bodies = bodies_of(data)
    if len(bodies.names) > 1:
        raise HDGPGDError(
            "A stroke needs one swimmer, but this model has several free bodies, which would drift "
            "apart. To join them, list their boundaries in one tuple."
        )
    if bodies.given_rates is not None:
        raise HDGPGDError("This model has its rates built in. Ask the one that it came from.")
    if not bodies.rates:
        raise HDGPGDError("A stroke needs a body with FreeBody(deforming=True).")
    return bodies


def as_stroke(data: ModelData, given: Stroke | Path) -> Stroke:
    """A stroke of this model, from one that is ready or from a path that takes unit time."""
    if not isinstance(given, Stroke):
        return stroke(data, given, 1.0)
    swimmer_of(data)
    data.box.points(given.parameters)
    return given


def stroke(data: ModelData, path: Path, period: float) -> Stroke:
    """Follow a polygon, or a function of time, for one `period`."""
    bodies, period = swimmer_of(data), positive_number("The period", period)
    position, breaks = parsed_path(data.box, path, period)
    panels = _resolved(data.box, bodies, position, breaks)
    _refuse_bad_path(data.box, bodies, panels)
    weights = panels.halves * _gauss()[1]
    rotations, positions, rotation, displacement = _poses(panels)
    energy = float((weights * panels.power).sum())
    length = (weights * np.sqrt(np.maximum(panels.power, 0))).sum()
    towing = _towing_work(bodies, panels, rotations, displacement) / period
    dim, flat = data.shapes.dim, panels.points.reshape(weights.size, -1)
    turned = float((weights * panels.twists[..., 5]).sum())
    start, end = position(np.array([0.0, period]))
    if np.abs(rotations - np.eye(3)).max() > _NOTICED and _is_driven(bodies, panels, period):
        warn(
            "This swimmer turns, and moves even when its shape is still. The stroke takes the "
            "forces and the flow that drive it to turn with it, as its surface velocity does. "
            "Gravity or a stream would not: for those, step in time with the angle as a parameter."
        )
    return Stroke(
        displacement=displacement[:dim],
        rotation=turned if dim == 2 else Rotation.from_matrix(rotation).as_rotvec(),
        energy=energy,
        least_energy=float(length**2 / period),
        efficiency=towing / energy if energy > 0 else 0.0,
        period=period,
        is_closed=bool((np.abs(end - start) <= _JUMP * (data.box.upper - data.box.lower)).all()),
        times=_times(panels.ends).ravel(),
        parameters=dict(zip(data.box.names, flat.T, strict=True)),
        rates=dict(zip(data.box.names, panels.rates.reshape(flat.shape).T, strict=True)),
        positions=positions.reshape(-1, 3)[:, :dim],
        orientations=rotations.reshape(-1, 3, 3)[:, :dim, :dim],
        power=panels.power.ravel(),
    )


def _resolved(
    box: Box, bodies: Bodies, position: Callable[[Array], Array], breaks: Array
) -> _Panels:
    """Halve the panels until polynomials follow the path and the motion on each."""
    panels = _evaluated(box, bodies, position, np.column_stack([breaks[:-1], breaks[1:]]))
    scales, budget = _scales(panels), max(_MOST_PANELS, 8 * len(breaks))
    done: list[_Panels] = []
    while True:
        gaps, budget = _gaps(box, panels, position), budget - len(panels.ends)
        tails = np.abs(_gauss()[2][-2:] @ panels.values).max(axis=1) * panels.halves / scales
        turns = 2 * panels.halves[:, 0] * np.abs(panels.twists[..., 3:]).max(axis=(1, 2))
        is_fine = (np.maximum(tails.max(axis=1), gaps) <= _RESOLVED) & (turns <= _LARGEST_TURN)
        is_tiny = panels.halves[:, 0] <= _RESOLVED * breaks[-1]
        if budget < 0 or (is_tiny & (gaps > _JUMP)).any():
            raise HDGPGDError(
                f"The stroke jumps, or is not smooth, near the time "
                f"{panels.ends[gaps.argmax(), 0]:.6g}. A shape must change continuously."
            )
        done.append(panels.take(is_fine | is_tiny))
        starts, stops = panels.ends[~is_fine & ~is_tiny].T
        if not len(starts):
            break
        middles = (starts + stops) / 2
        ends = np.column_stack([np.append(starts, middles), np.append(middles, stops)])
        panels = _evaluated(box, bodies, position, ends)
    joined = _Panels(
        *map(np.concatenate, zip(*(vars(each).values() for each in done), strict=True))
    )
    return joined.take(np.argsort(joined.ends[:, 0]))


def _scales(panels: _Panels) -> Array:
    """What errors in the integrals of `values` are relative to: the distance, angle and energy."""
    sums = (panels.halves * _gauss()[1]).ravel() @ np.abs(panels.values).reshape(-1, 7)
    # A swimmer that stands still by symmetry moves by round-off, beside what its walls travel.
    travel = (panels.halves * _gauss()[1]).ravel() @ panels.wall_speeds.ravel()
    return (
        np.repeat([sums[:3].max() + travel, max(sums[3:6].max(), 1), sums[6]], [3, 3, 1]) + 1e-300
    )


def _gaps(box: Box, panels: _Panels, position: Callable[[Array], Array]) -> Array:
    """How far each panel's polynomial is from the path at its ends, where a kink could hide."""
    ends = legendre.legvander([-1, 1], _NODES - 1) @ _gauss()[2] @ panels.points
    gaps = np.abs(ends - position(panels.ends.ravel()).reshape(ends.shape))
    return (gaps / (box.upper - box.lower)).max(axis=(1, 2))


def _evaluated(
    box: Box, bodies: Bodies, position: Callable[[Array], Array], ends: Array
) -> _Panels:
    times = _times(ends)
    flat = position(times.ravel())
    points = flat.reshape(*times.shape, len(box))
    rates = _gauss()[3] @ (points - points[:, :1]) / (np.diff(ends, axis=1)[..., None] / 2)
    weights = _solution_weights(box, bodies, rates).reshape(len(flat), 1, -1)
    motions = weights @ bodies.values(MOTION, flat).reshape(len(flat), weights.shape[2], -1)
    twists = bodies.twists(motions[:, 0])
    power = weights @ symmetric_matrices(bodies.values(POWER, flat)) @ weights.mT
    speeds = np.abs(weights[:, 0, 1:]) @ bodies.speeds
    return _Panels(
        ends,
        points,
        rates,
        twists.reshape(*times.shape, 6),
        power.reshape(times.shape),
        speeds.reshape(times.shape),
    )


def _solution_weights(box: Box, bodies: Bodies, rates: Array) -> Array:
    return np.insert(rates[..., [box.names.index(name) for name in bodies.rates]], 0, 1.0, axis=2)


def _is_driven(bodies: Bodies, panels: _Panels, period: float) -> bool:
    """Whether the body would move or turn noticeably in this time, with its shape held still."""
    still = bodies.functions[MOTION][: len(bodies.motions)]
    twists = bodies.twists(np.hstack([each(panels.points[:, 0]) for each in still]))
    return bool((period * np.abs(twists) > _NOTICED * _scales(panels)[:6]).any())


def _refuse_bad_path(box: Box, bodies: Bodies, panels: _Panels) -> None:
    points = panels.points.reshape(-1, len(box))
    for name, change, span in zip(
        box.names, np.ptp(points, axis=0), box.upper - box.lower, strict=True
    ):
        if name in bodies.fixed_parameters and change > 1e-12 * span:
            raise HDGPGDError(
                f"{name!r} cannot change during a stroke, because it moves walls that are not "
                f"deforming. Those that can are: {', '.join(bodies.rates)}."
            )
    if bodies.enclosures:
        rates = _solution_weights(box, bodies, panels.rates).reshape(len(points), -1)[:, 1:]
        bodies.enclosures.refuse_change(box, points, rates)


def _poses(panels: _Panels) -> tuple[Array, Array, Array, Array]:
    """The frame's rotations and positions at the Gauss points, and at the end."""
    _, weights, _, _, integration = _gauss()
    count, halves = len(panels.ends), panels.halves[..., None]
    spins = halves[..., None] * np.cross(np.eye(3), panels.twists[..., None, 3:])
    # Within each panel, R_i = 1 + Σ_j integration[i, j] R_j spins_j.
    local = np.broadcast_to(np.eye(3), spins.shape)
    if spins.any():
        matrices = np.einsum("ij,pjab->pibja", integration, spins).reshape(count, 3 * _NODES, -1)
        local = np.linalg.solve(np.eye(3 * _NODES) - matrices, np.tile(np.eye(3), (_NODES, 1)))
        local = local.reshape(spins.shape).mT
    turns = np.eye(3) + np.einsum("j,pjab->pab", weights, local @ spins)
    starts = np.array([np.eye(3), *itertools.accumulate(turns, np.matmul)])
    rotations = starts[:-1, None] @ local
    velocities = halves * (rotations @ panels.twists[..., :3, None])[..., 0]
    origins = np.vstack([np.zeros(3), np.cumsum(weights @ velocities, axis=0)])
    return rotations, origins[:-1, None] + integration @ velocities, starts[-1], origins[-1]


def _towing_work(bodies: Bodies, panels: _Panels, rotations: Array, displacement: Array) -> float:
    """The mean over time of dᵀ R d, with the displacement d as the turning frame sees it."""
    towed = (displacement @ rotations).reshape(-1, 3) @ np.array(bodies.motions)[:, :3].T
    resistance = bodies.resistance(panels.points.reshape(len(towed), -1))
    weights = (panels.halves * _gauss()[1]).ravel()
    return float(np.einsum("p,pi,pij,pj->", weights / weights.sum(), towed, resistance, towed))


def _times(ends: Array) -> Array:
    return ends.mean(axis=1, keepdims=True) + np.diff(ends, axis=1) / 2 * _gauss()[0]


@functools.cache
def _gauss() -> tuple[Array, Array, Array, Array, Array]:
    """Gauss points, weights, and the matrices to Legendre coefficients, slopes and integrals."""
    nodes, weights = legendre.leggauss(_NODES)
    to_legendre = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    slopes = legendre.legval(nodes, legendre.legder(to_legendre)).T
    integrals = legendre.legval(nodes, legendre.legint(to_legendre, lbnd=-1)).T
    return nodes, weights, to_legendre, slopes, integrals
