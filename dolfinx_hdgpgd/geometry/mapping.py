"""How the reference mesh deforms with the parameters."""

from collections import abc
from typing import Any, Self

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.geometry.deformation import Deformation
from dolfinx_hdgpgd.geometry.distortion import Distortion, worst_distortion
from dolfinx_hdgpgd.geometry.fields import separated_pairs
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.separated.parameters import Box, Parameter


class Mapping:
    """The deformed position x = X + Σ field(X) factor(parameters).

    Args:
        parameters: The design variables. Boundary data and sources may use them too.
        displacement: `(field, factor)` pairs. A field is a tuple, a function from the reference
            position X to UFL, or a DOLFINx Function. It must be continuous, and may have kinks
            along facets. A factor is a NumPy function whose arguments are parameter names.
    """

    def __init__(
        self, parameters: abc.Iterable[Parameter] = (), displacement: abc.Iterable[Any] = ()
    ) -> None:
        self._box = Box(parameters)
        pairs = list(displacement) if isinstance(displacement, abc.Iterable) else [displacement]
        self._displacement = separated_pairs(pairs, self._box, "The mapping")

    @classmethod
    def from_boundaries(
        cls,
        mesh: Domain,
        parameters: abc.Iterable[Parameter],
        moving: abc.Mapping[Any, Any],
        sliding: abc.Iterable[str | int] = (),
    ) -> Self:
        """Extend the motion of some boundaries into the domain.

        Args:
            mesh: The reference mesh.
            parameters: The design variables.
            moving: For each boundary that moves, its displacement as `(field, factor)` pairs.
                `motions` has ready ones. A key is a name or a tag, or a tuple of those for
                boundaries that move alike.
            sliding: Boundaries that stay in their own plane. All others are fixed.
        """
        from dolfinx_hdgpgd.geometry.extension import extend_boundary_motion

        box = Box(parameters)
        return cls(box, extend_boundary_motion(checked_domain(mesh), box, moving, sliding))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The design variables."""
        return self._box.parameters

    def distortion(self, mesh: Domain) -> Distortion:
        """The worst squeeze and stretch of `mesh` over the parameter box, and where they occur.

        `plot.mesh` draws the result, by default in the shape with the worst squeeze.
        """
        return worst_distortion(self._on(mesh))

    def _on(
        self, mesh: Domain, degree: int = 1, jit_options: dict[str, Any] | None = None
    ) -> Deformation:
        return Deformation(checked_domain(mesh), self._box, self._displacement, degree, jit_options)


def checked_domain(mesh: object) -> Domain:
    """`mesh`, refused unless it is a `Domain`."""
    if not isinstance(mesh, Domain):
        raise HDGPGDError(
            f"The mesh must be a Domain, not {type(mesh).__name__}. "
            "Use read_mesh(path), or Domain(mesh, facet_tags) for a DOLFINx mesh."
        )
    return mesh
