"""The integrals from which outputs are made.

A force is the reaction in the rows of û, which converges faster than the stress does. That gives
the pseudo-traction. The Cauchy stress adds ν ∫ e·(∇u)ᵀn for a rigid motion e, which by Stokes's
theorem needs no derivative of u: it is ν ∫ u·(n × ω) + ν ∮ u·(e × dx), where ω is the spin of e.
That vanishes where u does, and cancels between the two sides of a thin wall.
"""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.integrals import entity_integrals
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.hdg.ridges import cross, ridge_step
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, CoefficientLike
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, BoundaryKey, tags_of
from dolfinx_hdgpgd.stokes.functionals.joining import JoinedSurface
from dolfinx_hdgpgd.stokes.operator.equations import Equations
from dolfinx_hdgpgd.stokes.operator.slip_walls import WallTerm

type Direction = int | CoefficientLike | Sequence[CoefficientLike] | Array
type Functional = LoadCase[list[Contribution]]


def scaled(case: Functional, factor: Callable[[Array], Array | float]) -> Functional:
    """`case` times a function of the parameters."""
    return LoadCase(*([part.times(factor) for part in each] for each in (case.load, case.lifting)))


@dataclass(frozen=True)
class FormBuilder:
    """What an output may use to state its linear form. All is collective.

    Attributes:
        what: How messages refer to the output.
    """

    what: str
    equations: Equations

    @property
    def layout(self) -> Layout:
        """The state vectors."""
        return self.equations.layout

    def facets(self, boundary: BoundaryKey) -> Array:
        """Whether each facet belongs to a user's `boundary`, (cells, facets)."""
        facets = self.layout.tagged(tags_of(self.layout.domain, boundary))
        if not self.layout.anywhere(facets & ~self.equations.on_axis):
            raise HDGPGDError(f"{self.what}: {boundary!r} is the axis, which has no area.")
        return facets

    def joined(self, boundary: BoundaryKey, near: Array | None = None) -> JoinedSurface:
        """A user's `boundary` in one piece, if periodic sides cut it."""
        return JoinedSurface(self.equations, self.facets(boundary), near)

    def integral(
        self,
        variable: str,
        patch: Patch,
        density: Callable[[MappedPoints], Array],
        derivative: int = 0,
    ) -> Contribution:
        """∫ density · variable, for "velocity", "pressure" or "trace". `density` has a measure."""
        names, components = ("area", self.what), 1 if variable == "pressure" else None
        integrand = self.layout.integrand(
            patch, names, density, components=components, is_density=True
        )
        return self.layout.tested(variable, patch, integrand, derivative)

    def per_area(self, facets: Array, case: Functional) -> Functional:
        """`case`, divided by the deformed area of `facets`."""
        layout, patch = self.layout, self.layout.facets(facets)
        measure = self.integral("pressure", patch, lambda at: at.measure).integrand
        coefficients, terms = entity_integrals(measure, patch)
        areas = total(layout.comm, terms.sum(axis=(1, 2))) * layout.cell.revolution
        return scaled(case, lambda points: 1 / (coefficients(points) @ areas))

    def as_stress(self, case: Functional) -> Functional:
        """`case`, which measures a stress, for the true viscosity."""
        return scaled(case, self.equations.ratio)

    def wall_terms(self, boundary: BoundaryKey, blocks: str) -> list[WallTerm]:
        """The terms in these `blocks` of the slip walls within `boundary`."""
        tags, by_tag = tags_of(self.layout.domain, boundary), self.equations.wall_terms
        return [term for tag in tags for term in by_tag.get(tag, []) if term.block in blocks]

    def wall_facets(self, boundary: BoundaryKey) -> Array:
        """The `facets` of a boundary on which the fluid exerts a force."""
        facets = self.facets(boundary)
        if self.layout.anywhere(facets & ~self.layout.is_exterior & ~self.equations.is_fixed):
            raise HDGPGDError(
                f"{self.what}: {boundary!r} has an interface inside the fluid, on which the forces "
                "of the two sides cancel. To make it a wall, give it NoSlip() or Velocity(data)."
            )
        return facets

    def reaction(
        self,
        boundary: BoundaryKey,
        motion: Callable[[MappedPoints], Array],
        spin: Array,
        factors: Sequence[Coefficient],
        joined: JoinedSurface,
    ) -> Functional:
        """The power of the fluid's stress on `boundary`, in a rigid `motion` with this `spin`.

        That is at the reference viscosity: see `as_stress`. The motion is evaluated where the
        `joined` surface lies, but the pressure is that in the cell.
        """
        layout, equations, facets = self.layout, self.equations, self.wall_facets(boundary)

        def on(patch: Patch, quantity: str, function: Callable) -> tuple[Patch, Integrand]:
            patch = joined.moved(patch)
            integrand = layout.integrand(patch, (quantity, self.what), function)
            return patch, replace(integrand, factors=factors)

        def along_rim(at: MappedPoints) -> Array:
            return at.weight * cross(motion(at), ridge_step(at))

        lifting, loads = layout.projected(*on(layout.facets(facets), "motion", motion)), []
        lifting.integrand(layout.box.centre[None])
        if self.layout.anywhere(moving := facets & layout.is_exterior & ~equations.is_at_rest):
            rim = layout.facet_sides(moving, uses=1)
            is_seamless = not spin.any() or (joined.is_cut and not joined.is_endless)
            if is_seamless and equations.kinks and equations.has_kinks:  # a seam is no rim
                rim &= ~equations.kinks.ridges.seams_within(moving)
            loads.append(on(layout.sides(rim), "rim", along_rim))
            if spin.any():
                loads.append(on(layout.facets(moving), "spin", lambda at: cross(at.normal, spin)))
        viscosity = equations.viscosity
        tested = [layout.tested("trace", *each).times(lambda _: -viscosity) for each in loads]
        # A slip wall's own terms are in the reaction too, and are no part of the fluid's stress.
        speed = Boundary.named(layout, boundary).extent() if spin.any() else 1.0
        for term in self.wall_terms(boundary, "CK"):
            matrix = replace(term.matrix, sites=joined.moved_sites(term.patch, term.matrix.sites))
            tested.append(replace(term, matrix=matrix).times(motion, speed, False))
        return LoadCase(tested, [lifting])

    def direction(self, value: Any, dim: int, role: str) -> Array:
        """A direction that does not depend on the parameters, as a unit vector."""
        names = [*range(dim), *"xyz"[:dim]]
        if isinstance(value, str | numbers.Integral) and value in names:
            return np.eye(dim)[names.index(value) % dim]
        vector = np.asarray(value if isinstance(value, tuple | list | np.ndarray) else ())
        is_real = vector.shape == (dim,) and vector.dtype.kind in "fi"
        if not is_real or not 0 < np.linalg.norm(vector) < np.inf:
            raise HDGPGDError(
                f"{self.what}: the {role} must be one of {names}, or a vector of {dim} "
                f"coefficients, not {value!r}."
            )
        return vector / np.linalg.norm(vector)
