"""A boundary as its condition sees it, and users' data on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.cells.grading import extent
from dolfinx_hdgpgd.cells.simplex import perpendicular, unit
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.data import Given
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

_ANGLE = 1e-6  # normals closer than this are equal

type BoundaryKey = str | int | tuple[str | int, ...] | list[str | int]


def tags_of(domain: Domain, boundary: BoundaryKey) -> list[int]:
    """The facet tags of a group, or of several taken together, inside the fluid or around it."""
    boundary = boundary.tolist() if isinstance(boundary, np.ndarray) else boundary
    keys = boundary if isinstance(boundary, tuple | list) and boundary else [boundary]
    return sorted({tag for key in keys for tag in domain.all_tags_of(key)})  # type: ignore[arg-type]


def data_integrand(
    mesh: OrderedMesh,
    patch: Patch,
    names: tuple[str, str],
    data: Any,
    weight: Callable[[MappedPoints], Array] | None = None,
    scalar: bool = False,
) -> Integrand:
    """A user's `data`, times a measure if there is a `weight`. Collective.

    `names` are those of the quantity, and of these data in messages. Data that cannot be evaluated
    are refused here.
    """
    shape = () if scalar else (mesh.cell.dim,)
    given = Given(data, patch, shape, weight, names[1], mesh.jit_options)
    integrand = mesh.integrand(patch, names, given, is_density=weight is not None)
    integrand = replace(integrand, sites=given.sites, factors=given.factors, given=given)
    integrand(mesh.box.centre[None])
    return integrand


@dataclass(frozen=True, eq=False)
class Boundary:
    """The facets with some tags.

    Attributes:
        name: How messages refer to it.
        facets: (cells, facets): whether each belongs to it. Inside the fluid both sides do.
        patch: The quadrature points.
    """

    mesh: OrderedMesh
    tags: list[int]
    name: str
    facets: Array
    patch: Patch

    @classmethod
    def of(cls, mesh: OrderedMesh, facets: Array, name: str, tags: Sequence[int] = ()) -> Self:
        """The boundary that consists of these `facets`."""
        return cls(mesh, list(tags), name, facets, mesh.facets(facets))

    @classmethod
    def tagged(cls, mesh: OrderedMesh, tag: int) -> Self:
        """The boundary with this tag."""
        return cls.of(mesh, mesh.tags == tag, mesh.domain.label(tag), [tag])

    @classmethod
    def named(cls, mesh: OrderedMesh, key: BoundaryKey) -> Self:
        """The boundary that a user has named."""
        tags = tags_of(mesh.domain, key)
        return cls.of(mesh, mesh.tagged(tags), repr(key), tags)

    def only(self, chosen: Array) -> Self:
        """The part of the boundary among the `chosen` facets, (cells, facets)."""
        return self.of(self.mesh, self.facets & chosen, self.name, self.tags)

    def extent(self) -> float:
        """The diagonal of its bounding box on the reference mesh. Collective."""
        return extent(self.mesh.comm, self.patch.sites.positions[:, 0])

    def data(
        self,
        quantity: str,
        data: Any,
        weight: Callable[[MappedPoints], Array] | None = None,
        scalar: bool = False,
    ) -> Integrand:
        """A user's `data` on the boundary, times a measure if there is a `weight`. Collective."""
        names = quantity, f"The {quantity} on {self.name}"
        return data_integrand(self.mesh, self.patch, names, data, weight, scalar)

    def refuse(self, is_bad: Array, fault: str, cure: str) -> None:
        """Raise on every rank, with the place, if any of its facets `is_bad`."""
        with collective(self.mesh.comm):
            if is_bad.any():
                positions = self.patch.by_entity(self.patch.sites.positions)
                place = format_position(positions[is_bad.argmax(), :, 0].mean(axis=0))
                raise HDGPGDError(f"{fault} at {place}. {cure}")

    def lies_on(self, coordinate: int) -> Array:
        """Whether this coordinate is zero on each facet of a 2D boundary."""
        positions = self.patch.by_entity(self.patch.sites.positions)
        return np.abs(positions[:, :, 0, coordinate]).max(axis=1) <= _ANGLE * self._lengths()

    def axis_facets(self) -> Array:
        """Whether each facet lies on the axis, where it must stay. Collective."""
        patch, deformation = self.patch, self.mesh.deformation
        if not self.mesh.cell.axisymmetric:
            return np.zeros(len(patch.cells), bool)
        on_axis = self.lies_on(RADIAL)
        radii = patch.by_entity(patch.sites.positions)[..., RADIAL] @ deformation.spanning_factors.T
        moved = on_axis & (np.abs(radii).max(axis=(1, 2)) > 2 * _ANGLE * self._lengths())
        fault = f"The mapping moves the axis {self.name}"
        self.refuse(moved, fault, "Its y displacement must be zero there.")
        return on_axis

    def plane_normals(self) -> Array | None:
        """The normal of each facet, if it consists of planes that no shape turns. Collective."""
        patch, mesh = self.patch, self.mesh
        tangents = patch.by_entity(patch.sites.tangents)
        pointwise = unit(perpendicular(tangents[:, :, 0]))
        normals = unit(pointwise.mean(axis=1))
        is_curved = np.abs(pointwise - normals[:, None]).max(initial=0) > _ANGLE
        moved = np.einsum("sk,fqktd->fsqtd", mesh.deformation.spanning_factors, tangents)
        tilt = np.abs(np.einsum("fsqtd,fd->fsqt", unit(moved), normals)).max(initial=0)
        is_flat = not is_curved and tilt <= 10 * _ANGLE
        return normals if all(mesh.comm.allgather(is_flat)) else None

    def _lengths(self) -> Array:
        tangents = self.patch.by_entity(self.patch.sites.tangents)
        return np.linalg.norm(tangents[:, 0, 0, 0], axis=1)
