"""Bodies that are free to move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from dolfinx_hdgpgd.cells.simplex import in_space
from dolfinx_hdgpgd.core.errors import HDGPGDError, true_or_false
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.integrals import Density, first_moments
from dolfinx_hdgpgd.hdg.ridges import cross
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    Function,
    checked_coefficient,
    component_coefficients,
    stacked,
)
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, BoundaryKey
from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.functionals.builder import FormBuilder, Functional
from dolfinx_hdgpgd.stokes.functionals.joining import JoinedSurface
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.hydrostatics import Hydrostatics

_ALIGNED = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class FreeBody(Condition):
    """A rigid body that moves so that the fluid's force and torque balance the external ones.

    A tuple of boundaries is one body. Where it ends on planes of symmetry, it keeps to them. The
    sides of a periodic cell may cut it.

    Attributes:
        surface: Data: the velocity of its surface relative to the body, as a squirmer has.
        force: The external force on the meshed part: a tuple of coefficients, or a function of the
            parameters that returns one.
        torque: The external torque about the centroid of its surface, given like the force. In 2D
            it is one coefficient.
        deforming: Whether its walls move with the mapping as the parameters change in time. Such
            a model answers for any rates of change: see `Model.at_rates` and `Model.stroke`.

    Raises:
        HDGPGDError: From the problem, if the body touches a boundary that is no plane of symmetry,
            no axis and no periodic side, or is pushed in a way that those rule out.

    Examples:
        >>> boundaries = {
        ...     "bead": hp.FreeBody(force=(0, lambda radius: -radius**3)),
        ...     ("head", "tail"): hp.FreeBody(deforming=True),
        ... }
    """

    surface: Any = None
    force: Any = None
    torque: Any = None
    deforming: bool = False
    fits_inside = True

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Fix û at the surface velocity. The rigid motions are load cases of their own."""
        true_or_false("deforming", self.deforming)
        equations.is_fixed |= boundary.facets
        equations.is_free_body |= boundary.facets
        if self.surface is not None:
            equations.lift(boundary.patch, boundary.data("surface velocity", self.surface))


class Body:
    """A `FreeBody` on its mesh. Vectors have three components in 2D too. All is collective.

    Attributes:
        key: The user's name for it.
        boundary: The surface, whose patch is in one piece if periodic sides cut it.
        deforms: Whether the surface moves with the mapping.
        size: About its radius.
        pivot: A fixed point inside it, about which its rotations are taken.
        motions: The unit motions, (motions, 6): a velocity, and a spin about the pivot.
        arms: About the speed of the surface in each unit motion.
        external: The components of the force and the torque that were given, by their place in six.
    """

    def __init__(self, key: BoundaryKey, condition: FreeBody, equations: Equations) -> None:
        self.key, self.deforms, self._equations = key, condition.deforming, equations
        boundary = Boundary.named(equations.layout, key)
        self._joined = joined = JoinedSurface(equations, boundary.facets)
        if joined.is_endless or (joined.is_cut and joined.parts > 1):
            raise HDGPGDError(
                f"The free body {key!r} crosses a periodic side, and has no end or has separate "
                "parts, so its copies cannot be told apart. Give an endless wall Velocity(data), "
                "or move the cell so that it holds all the parts."
            )
        self.boundary = replace(boundary, patch=joined.patch)
        self.size = self.boundary.extent() / 2
        self.motions = self._free_motions()
        self.arms = np.where(self.motions[:, 3:].any(axis=1), self.size, 1.0)
        mesh, what = equations.layout, f"The centroid of {key!r}"
        cells = np.ones((len(mesh.order), 1))
        self._moments = first_moments(mesh, joined.patch, what, None, cells)
        self.pivot = self.centroid(mesh.box.centre[None])[0]
        self.external = self._external_loads(condition)

    def centroid(self, points: Array) -> Array:
        """The centroid of the deformed surface, (points, 3)."""
        moments = self._moments(points)
        centroid = moments[:, 1:] / moments[:, :1] @ np.eye(moments.shape[1] - 1, 3)
        return centroid * [1, not self._equations.layout.cell.axisymmetric, 1]

    def known_loads(self, hydrostatics: Hydrostatics | None) -> Function:
        """The power in each unit motion of all loads that are known in advance, (points, motions).

        They are the external ones, the buoyancy, and the thrust of the drops on a cut body.
        """
        velocities = [self._velocity(motion) for motion in self.motions]
        gains = [gain for each in velocities if (gain := self._joined.drop_gain(each))]
        patch, revolution = self.boundary.patch, self.boundary.mesh.cell.revolution
        moments = [hydrostatics.moments(patch, each) for each in velocities] if hydrostatics else []

        def powers(points: Array) -> Array:
            loads = _in_six(self.external, points)
            if self.external:
                loads[:, 3:] += np.cross(self.centroid(points) - self.pivot, loads[:, :3])
            found = loads @ self.motions.T + (stacked(gains, points) if gains else 0)
            if hydrostatics:
                pressure = revolution * hydrostatics.coefficients(points)
                found += np.column_stack([np.vecdot(each(points), pressure) for each in moments])
            return found

        return powers

    def offset_towards(self, near: Array) -> Function:
        """From this copy of a cut body to the one that is nearest to a point, (points, 3)."""
        other = JoinedSurface(self._equations, self.boundary.facets, near)
        table = other.moves[0] - self._joined.moves[0]
        return lambda points: (
            self.boundary.mesh.deformation.factors(points) @ table @ np.eye(len(near), 3)
        )

    def load_cases(self) -> list[Functional]:
        """The flow of each unit motion, whose form is the fluid's force or torque on the body."""
        builder = FormBuilder(f"The body {self.key!r}", self._equations)
        return [
            builder.reaction(self.key, self._velocity(motion), motion[3:], (), self._joined)
            for motion in self.motions
        ]

    def _velocity(self, motion: Array) -> Density:
        dim = self.boundary.mesh.cell.dim
        if not motion[3:].any():
            return lambda at: motion[:dim]
        return lambda at: -cross(at.x - self.pivot[:dim], motion[3:])

    def _free_motions(self) -> Array:
        """The rigid motions that keep the body on the planes of symmetry that it touches."""
        layout, equations, surface = self.boundary.mesh, self._equations, self.boundary.facets
        own = np.concatenate(layout.comm.allgather(layout.vertex_numbers(*np.nonzero(surface))))
        others = (layout.is_exterior | equations.is_fixed) & ~surface & ~equations.on_axis
        others &= ~equations.periodic_facets.is_paired
        touching = np.zeros_like(surface)
        touching[others] = np.isin(layout.vertex_numbers(*np.nonzero(others)), own).any(axis=1)
        is_plane = equations.plane_normals.any(axis=2)
        Boundary.of(layout, touching, "").refuse(
            ~is_plane[touching],
            f"The free body {self.key!r} touches another boundary",
            "It may end only on the axis or on planes of symmetry, with Slip(). Leave a gap, or "
            "list all of its boundaries in one tuple.",
        )
        dim = layout.cell.dim
        normals = np.vstack(layout.comm.allgather(equations.plane_normals[touching]))
        if layout.cell.axisymmetric:
            normals = np.vstack([normals, [0.0, 1.0]])
        normals = in_space(np.unique(normals.round(9), axis=0))
        if dim == 2:
            normals = np.vstack([normals, [0.0, 0.0, 1.0]])
        # A mirror image moves along its plane, and turns about that plane's normal alone.
        velocities = _free_directions(normals)
        spins = _free_directions(np.cross(normals[:, None], np.eye(3)).reshape(-1, 3))
        if not len(velocities):
            raise HDGPGDError(
                f"The planes of symmetry leave the body {self.key!r} no motion. Give it NoSlip()."
            )
        return np.vstack([np.pad(velocities, [(0, 0), (0, 3)]), np.pad(spins, [(0, 0), (3, 0)])])

    def _external_loads(self, condition: FreeBody) -> dict[int, Coefficient]:
        layout, what = self.boundary.mesh, f"on the body {self.key!r}"
        box, dim, force, torque = layout.box, layout.cell.dim, condition.force, condition.torque
        found: dict[int, Coefficient] = {}
        if force is not None:
            found |= enumerate(component_coefficients(force, box, dim, f"The force {what}"))
        if torque is not None and dim == 2:
            found[5] = checked_coefficient(torque, box, f"The torque {what}")
        elif torque is not None:
            found |= enumerate(component_coefficients(torque, box, 3, f"The torque {what}"), 3)
        loads = _in_six(found, box.sample(50))
        lost = np.abs(loads - loads @ self.motions.T @ self.motions)
        for name, part in (("force", slice(3)), ("torque", slice(3, 6))):
            if lost[:, part].max() > _ALIGNED * np.abs(loads[:, part]).max():
                raise HDGPGDError(
                    f"The {name} {what} breaks the symmetry of its axis or its planes. Leave that "
                    "part of it out, or mesh the whole body."
                )
        return found


def free_bodies(equations: Equations, conditions: dict[Any, Condition]) -> list[Body]:
    """A body for each `FreeBody` among the `conditions`. Collective."""
    return [Body(key, c, equations) for key, c in conditions.items() if isinstance(c, FreeBody)]


def _in_six(components: dict[int, Coefficient], points: Array) -> Array:
    return stacked([*components.values()], points) @ np.eye(6)[[*components]]


def _free_directions(constraints: Array) -> Array:
    """Orthonormal vectors that are normal to the rows given, and along the axes if they can be."""
    if not len(constraints):
        return np.eye(3)
    basis = null_space(constraints, _ALIGNED)
    projector, found = basis @ basis.T, []
    for _ in basis.T:
        column = projector[:, np.argmax(np.diag(projector) > 0.3)]
        found.append(np.where(np.abs(column) > _ALIGNED, column, 0) / np.linalg.norm(column))
        projector = projector - np.outer(found[-1], found[-1])
    return np.reshape(found, (-1, 3))
