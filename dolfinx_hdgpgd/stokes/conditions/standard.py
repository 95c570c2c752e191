"""Boundary conditions. Each says, in `impose`, all that it does to the equations."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import CoefficientLike, checked_coefficient
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, BoundaryKey, tags_of
from dolfinx_hdgpgd.stokes.conditions.slip import RidgeForce, wall_terms
from dolfinx_hdgpgd.stokes.operator.equations import Equations


class Condition:
    """What holds on a boundary.

    Attributes:
        fits_inside: Whether it can hold on facets inside the fluid, which then form a thin wall.
    """

    fits_inside: ClassVar[bool] = False

    def multiplier_facets(self, boundary: Boundary) -> Array:
        """Which facets need multipliers in the state vector, (cells, facets). Collective."""
        return np.zeros_like(boundary.facets)

    def slip_facets(self, boundary: Boundary) -> Array:
        """Along which facets the fluid slips, (cells, facets). Collective."""
        return np.zeros_like(boundary.facets)

    def impose_on(self, key: BoundaryKey, equations: Equations) -> None:
        """Add its constraints, loads and terms to `equations`. By default, tag by tag."""
        for tag in tags_of(equations.layout.domain, key):
            self.impose(Boundary.tagged(equations.layout, tag), equations)

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Add the constraints, loads and terms of the facets with one tag. Collective."""
        raise NotImplementedError


@dataclass(frozen=True)
class NoSlip(Condition):
    """A wall at rest: u = 0. Inside the fluid it is a thin wall.

    Examples:
        >>> boundaries = {("top", "bottom"): hp.NoSlip()}
    """

    fits_inside = True

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Fix û at zero."""
        equations.is_fixed |= boundary.facets
        equations.is_at_rest |= boundary.facets


@dataclass(frozen=True, eq=False)
class Velocity(Condition):
    """An inlet or a moving wall: u = `data`. Inside the fluid it holds on both sides.

    Attributes:
        data: A tuple of coefficients, a function from the reference position X to UFL, a DOLFINx
            Function, a `Physical` function of the deformed position, or a list of (field, factor)
            pairs. A coefficient is a number, a parameter's name, or a function of parameters.

    Examples:
        >>> inlet = hp.Velocity(lambda X: (1 - X[1] ** 2, 0))
        >>> lid = hp.Velocity(("speed", 0))
    """

    data: Any
    fits_inside = True

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Fix û at the projection of the data."""
        equations.is_fixed |= boundary.facets
        equations.lift(boundary.patch, boundary.data("velocity", self.data))


@dataclass(frozen=True, eq=False)
class Traction(Condition):
    """The pseudo-traction ν ∂u/∂n - p n = `data`, per unit of deformed area. Zero is an outlet.

    Examples:
        >>> outlet = hp.Traction()
    """

    data: Any = 0

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Load the rows of û."""
        equations.is_open |= boundary.facets
        if not (isinstance(self.data, int) and self.data == 0):
            force = boundary.data("traction", self.data, lambda at: at.measure)
            equations.load("trace", boundary.patch, force)


@dataclass(frozen=True, eq=False)
class Pressure(Condition):
    """An opening at the pressure `data`: ν ∂u/∂n - p n = -`data` n.

    Examples:
        >>> inlet = hp.Pressure("drop")
    """

    data: Any

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Load the rows of û along the normal."""
        equations.is_open |= boundary.facets
        force = boundary.data("pressure", self.data, lambda at: -at.normal, scalar=True)
        equations.load("trace", boundary.patch, force)


@dataclass(frozen=True)
class Slip(Condition):
    """A plane of symmetry, or a wall of any shape along which the fluid slips: u·n = 0.

    Attributes:
        length: Navier's slip length λ, a coefficient: the Cauchy shear stress is ν u / λ. Zero is
            no slip. With None there is no shear, as on a bubble.

    Examples:
        >>> boundaries = {"symmetry": hp.Slip(), "coated": hp.Slip(length=lambda slip: slip)}
    """

    length: CoefficientLike | None = None

    def multiplier_facets(self, boundary: Boundary) -> Array:
        """A plane with no friction, which no shape turns, merely loses a component of û."""
        is_plane = self._is_free and boundary.plane_normals() is not None
        return _off_axis(boundary) & (not is_plane)

    def slip_facets(self, boundary: Boundary) -> Array:
        """All the facets but those on the axis."""
        return _off_axis(boundary)

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Keep û in its plane, or else add the wall's terms."""
        layout = equations.layout
        equations.on_axis[boundary.facets] = boundary.axis_facets()
        wall, length = boundary.only(layout.walls), None
        if self._is_free and (normals := boundary.plane_normals()) is not None:
            equations.plane_normals[boundary.facets] = normals
            equations.plane_normals[wall.facets] = 0.0
        if not layout.anywhere(wall.facets):
            return
        if not self._is_free:
            what, extent = f"The slip length on {boundary.name}", wall.extent()
            length = given = checked_coefficient(self.length, layout.box, what)
            length.least("at least")
            equations.has_friction |= wall.facets
            equations.slip_lengths.append((boundary.facets, length))
            # The flow changes most where the length passes the wall's size.
            equations.scales.append(scale := lambda points: 1 + 10 * given(points) / extent)
            equations.coefficients += [length, lambda points: 1 / scale(points)]
        ridges = self._ridge_force(wall, equations)
        equations.wall_terms[boundary.tags[0]] = wall_terms(wall, length, ridges, equations)

    def _ridge_force(self, wall: Boundary, equations: Equations) -> RidgeForce:
        kinks = equations.kinks
        assert kinks is not None
        sides = kinks.sides & wall.facets.repeat(wall.mesh.cell.dim, axis=1)
        return RidgeForce(wall.mesh.sides(sides), kinks.data(sides), kinks.friction)

    @property
    def _is_free(self) -> bool:
        return self.length is None or (isinstance(self.length, float) and self.length == math.inf)


def _off_axis(boundary: Boundary) -> Array:
    facets = boundary.facets.copy()
    facets[boundary.facets] = ~boundary.axis_facets()
    return facets


@dataclass(frozen=True)
class Axis(Condition):
    """The axis y = 0 of an axisymmetric flow.

    Examples:
        >>> boundaries = {"axis": hp.Axis()}
    """

    def impose(self, boundary: Boundary, equations: Equations) -> None:
        """Leave û out, as every term vanishes there."""
        if not boundary.mesh.cell.axisymmetric:
            raise HDGPGDError(
                f"Axis() on {boundary.name} needs axisymmetric=True. For a line of symmetry use "
                "Slip()."
            )
        is_off = ~boundary.axis_facets()
        fault = f"Axis() is given on {boundary.name}, but y is not zero"
        swap = "The axis must be the line y = 0, and this is x = 0: swap x and y in the geometry."
        boundary.refuse(is_off & boundary.lies_on(0), fault, swap)
        boundary.refuse(is_off, fault, "The axis must be the line y = 0.")
        equations.on_axis |= boundary.facets
