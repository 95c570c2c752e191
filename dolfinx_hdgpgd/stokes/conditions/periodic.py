"""Periodic pairs of boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_hdgpgd.cells import periodic, simplex
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.hdg.ordered_mesh import OrderedMesh
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.coefficient import CoefficientLike, checked_coefficient
from dolfinx_hdgpgd.stokes.conditions.boundary import Boundary, BoundaryKey, tags_of
from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL
from dolfinx_hdgpgd.stokes.operator.equations import Equations, Period


class _NotGiven(float):
    """A zero that the user has not written."""


_NOT_GIVEN = _NotGiven()


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """Two boundaries, given as a pair, of which the second is a translate of the first.

    The velocity and the viscous stress repeat. The translation may depend on the parameters.

    Attributes:
        pressure_drop: The pressure on the first less that on the second. A coefficient. If it is
            not given it is zero, unless it follows from the other drops, as in a hexagonal cell.

    Raises:
        HDGPGDError: From the problem, if the sides are not translates of each other in every
            shape, if the drops fit no pressure field or many, or if nothing holds the fluid.

    Examples:
        >>> boundaries = {
        ...     ("left", "right"): hp.Periodic(pressure_drop=1.0),
        ...     ("bottom", "top"): hp.Periodic(),
        ... }
    """

    pressure_drop: CoefficientLike = _NOT_GIVEN

    def impose_on(self, key: BoundaryKey, equations: Equations) -> None:
        """Share û between the sides. The drop is imposed once all pairs are known."""
        mesh = equations.layout
        first, second = (Boundary.named(mesh, side) for side in _sides(key))
        originals, translation = _matched_nodes(first, second)
        if mesh.cell.axisymmetric:
            shifts = np.abs(mesh.deformation.spanning_factors @ translation)
            is_radial = np.full(
                len(second.patch.cells), shifts[:, RADIAL].max() > periodic.PERIODIC * shifts.max()
            )
            fault = f"The periodic sides {first.name} and {second.name} differ in their radius"
            second.refuse(is_radial, fault, "An axisymmetric flow can repeat along x alone.")
        equations.periodic_facets.add(first.facets, second.facets, originals)
        drop = checked_coefficient(
            self.pressure_drop, mesh.box, f"The pressure drop from {first.name}"
        )
        equations.periods.append(
            Period(
                _sides(key),
                translation,
                _matched_vertices(first, second),
                drop,
                has_drop=bool(drop.axes or drop(mesh.box.centre[None])[0]),
                is_drop_given=not isinstance(self.pressure_drop, _NotGiven),
            )
        )


def periodic_pairs(boundaries: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """The sides of each periodic condition."""
    return [_sides(key) for key, each in boundaries.items() if isinstance(each, Periodic)]


def periodic_tags(
    domain: Domain, boundaries: Mapping[Any, Any]
) -> list[tuple[list[int], list[int]]]:
    """The tags of the two sides of each periodic condition."""
    return [(tags_of(domain, a), tags_of(domain, b)) for a, b in periodic_pairs(boundaries)]


def translations(mesh: OrderedMesh, boundaries: Mapping[Any, Any]) -> list[Array]:
    """The shift from each pair's first side to its second, on the reference mesh. Collective."""
    return [
        _matched_nodes(*(Boundary.named(mesh, side) for side in pair))[1][0]
        for pair in periodic_pairs(boundaries)
    ]


def sides_match(domain: Domain, pairs: list[tuple[Any, Any]]) -> bool:
    """Whether the meshes of the two sides are alike, in every pair. Collective."""

    def centres(side: BoundaryKey) -> Array:
        cells, facets = np.nonzero(np.isin(domain.boundary_tags, tags_of(domain, side)))
        vertices = domain.cell_nodes[cells[:, None], simplex.facet_nodes(domain.dim, 1)[facets]]
        found = np.concatenate(domain.comm.allgather(vertices.mean(axis=1, keepdims=True)))
        return found - found.mean(axis=0)

    def match(first: Array, second: Array) -> bool:
        allowed = periodic.COPIED * np.abs(first).max(initial=0)
        return (
            len(first) == len(second) and periodic.matched_nodes(first, second)[1].max() <= allowed
        )

    return all([match(*map(centres, pair)) for pair in pairs])


def _sides(key: BoundaryKey) -> tuple[Any, Any]:
    if not isinstance(key, tuple) or len(key) != 2:
        raise HDGPGDError(
            f'Periodic takes a pair of boundaries, as in {{("left", "right"): Periodic()}}, not '
            f"{key!r}. Give each direction a pair of its own."
        )
    return key


def _matched_nodes(first: Boundary, second: Boundary) -> tuple[Array, Array]:
    """The `originals` of `PeriodicFacets.add`, and each mode's translation, (modes, dim)."""
    comm, deformation = first.mesh.comm, first.mesh.deformation
    ours = _trace_nodes(second)
    theirs, whole = (np.concatenate(comm.allgather(x)) for x in (_trace_nodes(first), ours))
    translation = periodic.translation(theirs, whole)
    originals, _ = periodic.matched_nodes(theirs[:, :, 0], ours[:, :, 0], translation[0])
    gaps = ours - translation - theirs.reshape(-1, *theirs.shape[2:])[originals]
    allowed = periodic.PERIODIC * simplex.diameters(ours[:, :, 0])

    sides = f"The periodic sides {first.name} and {second.name}"
    cure = (
        "One must be a translate of the other, facet for facet. Give read_mesh the script, or mesh "
        "them with Gmsh's Periodic Curve or Periodic Surface."
    )
    second.refuse(np.abs(gaps[:, :, 0]).max(axis=(1, 2)) > allowed, f"{sides} do not match", cure)
    with collective(comm):
        if len(whole) != len(theirs):
            place = format_position(theirs[-1, :, 0].mean(axis=0))
            raise HDGPGDError(f"{sides} do not match: the first is larger, as at {place}. {cure}")
    apart = np.abs(deformation.spanning_factors @ gaps).max(axis=(1, 2, 3)) > allowed
    cure = "Their displacements may differ by a translation alone."
    second.refuse(apart, f"{sides} are not moved alike by the mapping", cure)
    return originals, translation


def _matched_vertices(first: Boundary, second: Boundary) -> Array:
    """The `Period.vertices` of two sides that match."""
    mesh = first.mesh

    def gathered(side: Boundary) -> list[Array]:
        cells, facets = np.nonzero(side.facets)
        vertices = cells[:, None], mesh.cell.facet_vertices[facets]
        own = mesh.cell_vertices[vertices], mesh.vertices[vertices]
        return [np.concatenate(mesh.comm.allgather(each)) for each in own]

    (theirs, their_places), (ours, our_places) = gathered(first), gathered(second)
    originals, _ = periodic.matched_nodes(their_places, our_places)
    return np.column_stack([theirs.flat[originals.ravel()], ours.ravel()])


def _trace_nodes(side: Boundary) -> Array:
    """The modes at the nodes of û, (facets, nodes, modes, dim)."""
    mesh, cell, patch = side.mesh, side.mesh.cell, side.patch
    points = cell.on_facets(cell.trace_element.basix_element.points).reshape(-1, cell.dim)
    positions = mesh.deformation.positions(points, mesh.order[patch.cells])
    by_facet = positions.reshape(*positions.shape[:2], cell.facets, cell.facet_basis, cell.dim)
    return np.moveaxis(by_facet[:, np.arange(len(patch.cells)), patch.entities], 0, 2)
