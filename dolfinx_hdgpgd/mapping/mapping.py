"""How the reference mesh deforms with the parameters."""

from collections import abc
from typing import Any, Self

import ufl

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, one_blas_thread
from dolfinx_hdgpgd.mapping.boundary_motion import (
    BoundaryMotion,
    Roles,
    boundary_motion,
    boundary_roles,
)
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.distortion import Distortion, worst_distortion
from dolfinx_hdgpgd.mapping.extension.sliding import TagPair, periodic_copies, slid_alike
from dolfinx_hdgpgd.mapping.fields import separated_pairs
from dolfinx_hdgpgd.mapping.from_cad.boundary_modes import WallError
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter

type _Extension = tuple[BoundaryMotion, Array]


class Mapping:
    """The deformed position x = X + Σ field(X) factor(parameters).

    Args:
        parameters: The design variables. Boundary data and sources may use them too.
        displacement: `(field, factor)` pairs. A field is a tuple, a function from the reference
            position X to UFL, or a DOLFINx Function. It must be continuous, and may have kinks
            along facets. A factor is a coefficient: a number, a parameter's name, or a function
            whose arguments are parameter names.

    Attributes:
        floating_tags: The tags of interior facets that merely drift with the mesh around them,
            and so cannot be walls.
        wall_error: For a mapping from `from_geometry`, how far its walls are from the true ones.
            It is None for any other.

    Raises:
        HDGPGDError: If a pair is malformed, or a factor asks for an unknown parameter.

    Examples:
        >>> stretch = [(lambda X: (X[0], 0), lambda length: length - 1)]
        >>> mapping = hp.Mapping([hp.Parameter("length", 1, 2)], stretch)
        >>> round(mapping.distortion(mesh).stretch.value, 6)
        2.0
    """

    def __init__(
        self, parameters: abc.Iterable[Parameter] = (), displacement: abc.Iterable[Any] = ()
    ) -> None:
        self._box = Box(parameters)
        pairs = list(displacement) if isinstance(displacement, abc.Iterable) else [displacement]
        self._displacement = separated_pairs(pairs, self._box, "The mapping")
        self._remake: abc.Callable[[Domain], Mapping] | None = None
        self._roles: Roles | None = None
        self._extension: _Extension | None = None  # before any periodic sides are tied
        self._distortion: Distortion | None = None  # on its own mesh, if making it has found that
        self.floating_tags: frozenset[int] = frozenset()
        self.wall_error: WallError | None = None

    @classmethod
    def from_geometry(cls, mesh: Domain, parameters: abc.Iterable[Parameter]) -> Self:
        """Follow the geometry that `mesh` was made from, as its constants vary.

        The geometry is built again in many shapes, without meshing. The motion of its walls and
        interfaces is separated until it adds less to their error than the mesh itself misses, and
        is then extended inwards.

        Args:
            mesh: From `read_mesh` of a Gmsh script, a program or a function.
            parameters: The constants that vary: numbers that the script or the program assigns, or
                the function's arguments. Any others serve data and coefficients.

        Raises:
            HDGPGDError: If the mesh has no geometry, or if within the parameters' ranges that
                changes its topology, cannot be built, or is too rough to follow.

        Warns:
            UserWarning: If the source has a parameter's name, but the parameter moves nothing or
                is clamped. Also if, in 3D, the rim of a located boundary moves within a face.

        Examples:
            >>> mesh = hp.read_mesh("meshes/obstacle.geo")
            >>> mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("radius", 0.2, 0.5)])
            >>> mapping.wall_error.total < 1e-5
            True
        """
        from dolfinx_hdgpgd.mapping.from_cad.builder import follow_geometry

        box = Box(parameters)
        found, floating, error = follow_geometry(checked_domain(mesh), box)
        mapping = cls(box, found.deformation.displacement if found else ())
        mapping._distortion, mapping.floating_tags, mapping.wall_error = found, floating, error
        mapping._remake = lambda other: cls.from_geometry(other, box)
        return mapping

    @classmethod
    @one_blas_thread()
    def from_boundaries(
        cls,
        mesh: Domain,
        parameters: abc.Iterable[Parameter],
        moving: abc.Mapping[Any, Any],
        sliding: abc.Iterable[str | int] = (),
        fixed: abc.Iterable[str | int] = (),
    ) -> Self:
        """Extend the motion of some boundaries into the domain.

        Args:
            mesh: The reference mesh.
            parameters: The design variables.
            moving: For each boundary that moves, its displacement as `(field, factor)` pairs.
                `motions` has ready ones. A key is a name or a tag, or a tuple of those for
                boundaries that move alike.
            sliding: Boundaries that stay in their own plane. All others are fixed.
            fixed: Groups inside the fluid that stay where they are, such as thin walls. These may
                be `moving` or `sliding` too. A problem keeps the border of a porous region, or a
                section that it measures, in its place unless it is listed. The rest drifts.

        Raises:
            HDGPGDError: If boundaries would part where they meet, a sliding one is curved, or
                nothing moves.

        Examples:
            >>> shift = hp.Parameter("shift", -0.5, 0.5)
            >>> moving = {"inner": hp.motions.translate("shift", 0)}
            >>> mapping = hp.Mapping.from_boundaries(mesh, [shift], moving)
            >>> mapping.distortion(mesh).squeeze.value > 0.5
            True
        """
        box, mesh = Box(parameters), checked_domain(mesh)
        with collective(mesh.comm):
            roles = boundary_roles(mesh, box, moving, sliding, fixed)
        return cls._extended(mesh, box, roles)

    @classmethod
    def _extended(
        cls,
        mesh: Domain,
        box: Box,
        roles: Roles,
        periodic: abc.Sequence[TagPair] = (),
        known: _Extension | None = None,
    ) -> Self:
        from dolfinx_hdgpgd.mapping.extension.elasticity import extended_modes

        if known is None or known[0].nodes.domain is not mesh:
            motion = boundary_motion(mesh, box, roles)
            known = motion, extended_modes(motion, box)
        motion, modes = known
        if periodic:
            copies = periodic_copies(motion.nodes, periodic)
            modes = extended_modes(slid_alike(motion, modes, copies), box)
        mapping = cls(box, motion.nodes.pairs(modes, motion.factors))
        mapping.floating_tags, mapping._roles, mapping._extension = roles.floating, roles, known
        mapping._remake = lambda other: cls.from_boundaries(other, box, *roles.arguments)
        return mapping

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The design variables."""
        return self._box.parameters

    def distortion(self, mesh: Domain) -> Distortion:
        """The worst squeeze and stretch of `mesh` over the parameter box, and where they occur.

        `plot.mesh` draws the result, by default in the shape with the worst squeeze.
        """
        return known_distortion(self, mesh) or worst_distortion(deformation_of(self, mesh))


def known_distortion(mapping: Mapping, mesh: Domain) -> Distortion | None:
    """The distortion of `mesh`, if it was found while the mapping was made."""
    found = mapping._distortion
    return found if found and found.deformation.domain is mesh else None


def deformation_of(
    mapping: Mapping, mesh: Domain, degree: int = 1, jit_options: dict[str, Any] | None = None
) -> Deformation:
    """`mapping`, interpolated on `mesh` with at least this degree. Collective."""
    if known := known_distortion(mapping, mesh):
        return known.deformation.of_degree(degree, jit_options)
    displacement = mapping._displacement
    return Deformation(checked_domain(mesh), mapping._box, displacement, degree, jit_options)


def remade(mapping: Mapping, mesh: Domain) -> Mapping:
    """`mapping`, made in the same way on another mesh. Collective.

    That must be a mesh of the same reference shape, unless the mapping follows a geometry.
    """
    if mapping._remake is not None:
        return mapping._remake(mesh)
    for number, (field, _) in enumerate(mapping._displacement, start=1):
        parts = field if isinstance(field, tuple | list) else [field]
        expressions = [part for part in parts if isinstance(part, ufl.core.expr.Expr)]
        if any(ufl.domain.extract_domains(each) for each in expressions):
            raise HDGPGDError(
                f"Displacement {number} of the mapping lives on one mesh, so it cannot be carried "
                "to another. Write it as a function of X, or use Mapping.from_boundaries."
            )
    return mapping


def with_periodic_sides(mapping: Mapping, mesh: Domain, pairs: abc.Sequence[TagPair]) -> Mapping:
    """`mapping`, made again if it lets both sides of any of these pairs slide. Collective."""
    roles = mapping._roles
    sliding = [pair for pair in pairs if roles and {*pair[0], *pair[1]} <= set(roles.sliding)]
    if roles and sliding:
        return Mapping._extended(mesh, mapping._box, roles, sliding, mapping._extension)
    return mapping


def is_from_boundaries(mapping: Mapping) -> bool:
    """Whether `Mapping.from_boundaries` made it."""
    return mapping._roles is not None


def holding(mapping: Mapping, mesh: Domain, facets: Array) -> Mapping:
    """A mapping from boundaries, made again so that these interior facets stay. Collective."""
    assert mapping._roles is not None
    held = Mapping._extended(mesh, mapping._box, mapping._roles.holding(facets))
    held._distortion = held.distortion(mesh)
    return held


def unfollowed_constants(mapping: Mapping, mesh: Domain) -> list[str]:
    """A note for each parameter that is a constant of the mesh's script, yet moves nothing."""
    if mesh.source is None or mapping.wall_error is not None:  # `from_geometry` says so itself
        return []
    moving = {axis for _, factor in mapping._displacement for axis in factor.axes}
    return [
        f"The parameter {name!r} moves nothing, though {mesh.source} has a constant of that name. "
        "To vary the shape with it, use Mapping.from_geometry. If only data or coefficients use "
        "the parameter, give it another name."
        for axis, name in enumerate(mapping._box.names)
        if name in mesh.source.constants and axis not in moving
    ]


def checked_domain(mesh: object) -> Domain:
    """`mesh`, refused unless it is a `Domain`."""
    if not isinstance(mesh, Domain):
        raise HDGPGDError(
            f"The mesh must be a Domain, not {type(mesh).__name__}. "
            "Use read_mesh(path), or Domain(mesh, facet_tags) for a DOLFINx mesh."
        )
    return mesh
