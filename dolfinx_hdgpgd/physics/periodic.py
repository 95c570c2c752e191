"""Periodic pairs of boundaries."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.hdg.blocks import RADIAL
from dolfinx_hdgpgd.hdg.equations import Equations, Period
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parallel import Array, collective, largest, total
from dolfinx_hdgpgd.physics.boundary import Boundary, BoundaryKey, tags_of
from dolfinx_hdgpgd.physics.coefficients import Coefficient, coefficient
from dolfinx_hdgpgd.physics.conditions import Condition

_MATCH = 1e-5  # of a facet's size: how far a node may be from the image of its original
_UNEVEN_DROPS = 1e-3  # of the largest drop, which allows for values that a user has rounded


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """Two boundaries, given as a pair, of which the second is a translate of the first.

    The velocity and the viscous stress repeat. The translation may depend on the parameters.

    Attributes:
        pressure_drop: The pressure on the first less that on the second. A coefficient.

    Raises:
        HDGPGDError: From the problem, if the sides are not translates of each other in every
            shape, or if nothing holds the fluid.

    Examples:
        >>> boundaries = {
        ...     ("left", "right"): hp.Periodic(pressure_drop=1.0),
        ...     ("bottom", "top"): hp.Periodic(),
        ... }
    """

    pressure_drop: Coefficient = 0.0

    def impose_on(self, key: BoundaryKey, equations: Equations) -> None:
        """Share û between the sides, and load the first with the pressure drop."""
        layout = equations.layout
        first, second = (Boundary.named(layout, side) for side in _sides(key))
        originals, translation = _matched_nodes(first, second)
        if layout.cell.axisymmetric:
            shifts = np.abs(layout.deformation.spanning_factors @ translation)
            is_radial = np.full(
                len(second.patch.cells), shifts[:, RADIAL].max() > _MATCH * shifts.max()
            )
            fault = f"The periodic sides {first.name} and {second.name} differ in their radius"
            second.refuse(is_radial, fault, "An axisymmetric flow can repeat along x alone.")
        equations.periodic_facets.add(first.facets, second.facets, originals)
        drop = coefficient(self.pressure_drop, layout.box, f"The pressure drop from {first.name}")
        equations.periods.append(Period(translation, drop))
        _warn_of_circulation(equations, f"{first.name} and {second.name}")
        if drop.axes or drop(layout.box.centre[None])[0]:
            force = first.data("pressure", [(1.0, drop)], lambda at: -at.normal, scalar=True)
            equations.load("trace", first.patch, force)


def periodic_pairs(boundaries: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """The sides of each periodic condition."""
    return [_sides(key) for key, each in boundaries.items() if isinstance(each, Periodic)]


def translations(layout: Layout, boundaries: Mapping[Any, Any]) -> list[Array]:
    """That from the first side of each pair to its second, on the reference mesh. Collective."""
    return [
        _matched_nodes(*(Boundary.named(layout, side) for side in pair))[1][0]
        for pair in periodic_pairs(boundaries)
    ]


def sides_match(domain: Domain, pairs: list[tuple[Any, Any]]) -> bool:
    """Whether the meshes of the two sides are alike, in every pair. Collective."""

    def centres(side: BoundaryKey) -> Array:
        cells, facets = np.nonzero(np.isin(domain.boundary_tags, tags_of(domain, side)))
        vertices = domain.cell_nodes[cells, : domain.dim + 1]
        found = vertices.sum(axis=1) - vertices[np.arange(len(cells)), facets]
        found = np.vstack(domain.comm.allgather(found))
        return found - found.mean(axis=0)

    def match(first: Array, second: Array) -> bool:
        allowed = 1e-8 * np.abs(first).max(initial=0)
        return len(first) == len(second) and KDTree(first).query(second)[0].max() <= allowed

    return all([match(*map(centres, pair)) for pair in pairs])


def _warn_of_circulation(equations: Equations, sides: str) -> None:
    """If the last translation closes a triangle, as in a hexagonal cell, the drops must too."""
    *earlier, last = equations.periods
    points = equations.layout.box.sample(8)
    for pair in itertools.combinations(earlier, 2):
        steps = np.array([each.translation[0] for each in (*pair, last)])
        drops = np.array([each.pressure_drop(points) for each in (*pair, last)])
        for signs in itertools.product((-1, 1), (-1, 1), [1]):
            closes = np.abs(signs @ steps).max() <= _MATCH * np.abs(steps).max()
            if closes and np.abs(signs @ drops).max() > _UNEVEN_DROPS * np.abs(drops).max():
                warnings.warn(
                    f"The translation between the periodic sides {sides} follows from two others, "
                    "but their pressure drop does not. So the sides act as pumps that drive the "
                    "fluid around the cell's corners. For a mean pressure gradient G, give each "
                    "pair the drop -G·t, where t leads from its first side to its second.",
                    stacklevel=2,
                )


def _sides(key: BoundaryKey) -> tuple[Any, Any]:
    if not isinstance(key, tuple) or len(key) != 2:
        raise HDGPGDError(
            f'Periodic takes a pair of boundaries, as in {{("left", "right"): Periodic()}}, not '
            f"{key!r}. Give each direction a pair of its own."
        )
    return key


def _matched_nodes(first: Boundary, second: Boundary) -> tuple[Array, Array]:
    """The `originals` of `PeriodicFacets.add`, and each mode's translation, (modes, dim)."""
    comm, deformation = first.layout.comm, first.layout.deformation
    theirs, ours = np.concatenate(comm.allgather(_trace_nodes(first))), _trace_nodes(second)
    nodes, count = ours.shape[1], int(total(comm, len(ours)))
    translation = total(comm, ours.mean(axis=1).sum(axis=0)) / count - theirs.mean(axis=(0, 1))
    if count != len(theirs):  # the means are then no guide, but the corners are
        lowest = -largest(comm, (-ours[:, :, 0]).max(axis=(0, 1), initial=-np.inf))
        translation[0] = lowest - theirs[:, :, 0].min(axis=(0, 1))
    ours = ours - translation
    facets = KDTree(theirs[:, :, 0].mean(axis=1)).query(ours[:, :, 0].mean(axis=1))[1]
    distances = np.linalg.norm(ours[:, :, None, 0] - theirs[facets][:, None, :, 0], axis=3)
    originals = facets[:, None] * nodes + distances.argmin(axis=2)
    gaps = ours - theirs.reshape(-1, *theirs.shape[2:])[originals]
    allowed = _MATCH * np.linalg.norm(np.ptp(ours[:, :, 0], axis=1), axis=1)

    sides = f"The periodic sides {first.name} and {second.name}"
    cure = (
        "One must be a translate of the other, facet for facet. Give read_mesh the script, or mesh "
        "them with Gmsh's Periodic Curve or Periodic Surface."
    )
    second.refuse(np.abs(gaps[:, :, 0]).max(axis=(1, 2)) > allowed, f"{sides} do not match", cure)
    with collective(comm):
        if count != len(theirs):
            place = format_position(theirs[-1, :, 0].mean(axis=0))
            raise HDGPGDError(f"{sides} do not match: the first is larger, as at {place}. {cure}")
    apart = np.abs(deformation.spanning_factors @ gaps).max(axis=(1, 2, 3)) > allowed
    cure = "Their displacements may differ by a translation alone."
    second.refuse(apart, f"{sides} are not moved alike by the mapping", cure)
    return originals, translation


def _trace_nodes(side: Boundary) -> Array:
    """The modes at the nodes of û, (facets, nodes, modes, dim)."""
    layout, cell, patch = side.layout, side.layout.cell, side.patch
    points = cell.on_facets(cell.trace_element.basix_element.points).reshape(-1, cell.dim)
    positions = layout.deformation.positions(points, layout.order[patch.cells])
    by_facet = positions.reshape(*positions.shape[:2], cell.facets, cell.facet_basis, cell.dim)
    return np.moveaxis(by_facet[:, np.arange(len(patch.cells)), patch.entities], 0, 2)
