"""Quadrature points in cells, on facets and on their rims, for every shape at once."""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import basix
import numpy as np

from dolfinx_hdgpgd.cells.simplex import barycentric, lagrange_nodes, orientations, perpendicular
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.fields import field_values

_TRIANGLE_EDGES = lagrange_nodes(2, 1)[[[1, 2], [2, 0], [0, 1]]]  # anticlockwise


@dataclass(frozen=True, eq=False)
class Sites:
    """All that an integrand may know of some points. It needs no mesh, so any rank can hold it.

    Attributes:
        positions: The mapping's modes, (sites, modes, dim).
        tangents: Their derivatives along the entity, (sites, modes, directions, dim).
        signs: (sites,): what makes a volume positive, a normal outward, or a rim anticlockwise.
        data: Whatever else an integrand needs, such as a user's fields: (sites, ...).
    """

    positions: Array
    tangents: Array
    signs: Array
    data: Array

    def __len__(self) -> int:
        return len(self.signs)

    def take(self, chosen: Array) -> Self:
        """Some of the sites."""
        return replace(self, **{f.name: getattr(self, f.name)[chosen] for f in fields(self)})

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The sites of all `parts`, in order."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class MappedPoints:
    """Sites on the shapes at some parameter `points`. Arrays are (points, sites, ...)."""

    sites: Sites
    points: Array
    factors: Array
    axisymmetric: bool

    @functools.cached_property
    def x(self) -> Array:
        """The deformed positions."""
        return np.tensordot(self.factors, self.sites.positions, (1, 1))

    @functools.cached_property
    def tangents(self) -> Array:
        """The deformed tangents, (points, sites, directions, dim)."""
        return np.tensordot(self.factors, self.sites.tangents, (1, 1))

    @property
    def weight(self) -> Array:
        """The orientation, times the radius w if axisymmetric: (points, sites, 1)."""
        radius = self.x[..., 1:] if self.axisymmetric else np.ones((len(self.points), 1, 1))
        return self.sites.signs[:, None] * radius

    @property
    def normal(self) -> Array:
        """On facets, w cof(J) n: the outward normal times the measure."""
        return self.weight * perpendicular(self.tangents)

    @property
    def measure(self) -> Array:
        """The deformed volume or area per unit of the reference entity's, (points, sites, 1)."""
        if self.tangents.shape[-2] < self.tangents.shape[-1]:
            return np.linalg.norm(self.normal, axis=-1, keepdims=True)
        volume = perpendicular(self.tangents[..., 1:, :]) * self.tangents[..., 0, :]
        return self.weight * volume.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule, laid on each entity of one dimension of the reference cell.

    Attributes:
        points: (entities, points, dim).
        directions: (entities, directions, dim).
        signs: (entities,).
        weights: (points,).
        facets: (entities,): the facet of which each entity is part.
        on_facet: (entities, points, dim - 1): the points in that facet's own coordinates.
    """

    points: Array
    directions: Array
    signs: Array
    weights: Array
    facets: Array
    on_facet: Array


def cell_rule(cell: ReferenceCell, degree: int) -> Rule:
    """The rule of this `degree` on the cell itself."""
    points, weights = basix.make_quadrature(cell.cell_type, degree)
    if weights.min() < 0:  # a sum of squares could then be negative
        return cell_rule(cell, degree + 1)
    nothing = np.empty(0)
    return Rule(points[None], np.eye(cell.dim)[None], np.ones(1), weights, nothing, nothing)


def facet_rule(cell: ReferenceCell, degree: int) -> Rule:
    """The rule of this `degree` on each facet."""
    points, weights = basix.make_quadrature(cell.facet_type, degree)
    placed, facets = cell.on_facets(points), np.arange(cell.facets)
    outward = placed[:, 0] - 1 / cell.facets
    signs = np.sign((perpendicular(cell.facet_edges) * outward).sum(axis=1))
    on_facet = np.broadcast_to(points, (cell.facets, *points.shape))
    return Rule(placed, cell.facet_edges, signs, weights, facets, on_facet)


def ridge_points(dim: int, degree: int) -> tuple[Array, Array]:
    """Gauss points on each ridge of the reference facet, (dim, points, dim - 1), and weights."""
    if dim == 2:
        return np.array([[[1.0]], [[0.0]]]), np.ones(1)
    line, weights = basix.make_quadrature(basix.CellType.interval, degree)
    return barycentric(line) @ _TRIANGLE_EDGES, weights


def rim_rule(cell: ReferenceCell, degree: int) -> Rule:
    """The rule on each side of each facet: entity f * dim + i is opposite vertex i of facet f."""
    points, weights = ridge_points(cell.dim, degree)
    along, senses = np.empty((2, 0, 1)), np.array([1.0, -1.0])
    if cell.dim == 3:
        along, senses = np.diff(_TRIANGLE_EDGES, axis=1), np.ones(3)
    facets, sides = np.divmod(np.arange(cell.facets * cell.dim), cell.dim)
    placed = np.stack([cell.on_facets(each) for each in points])[sides, facets]
    signs = facet_rule(cell, 1).signs[facets] * senses[sides]
    directions = along[sides] @ cell.facet_edges[facets]
    return Rule(placed, directions, signs, weights, facets, points[sides])


class Patch:
    """A rule on some entities of this rank's cells. Sites are numbered entity by entity.

    Args:
        deformation: The mapping.
        order: The mesh's cells, in the order of a state vector.
        rule: The quadrature rule.
        chosen: (cells, entities of a cell), in that order: whether each belongs to the patch.

    Attributes:
        cells: The position in a state vector of each entity's cell.
        entities: Its number in that cell.
    """

    def __init__(self, deformation: Deformation, order: Array, rule: Rule, chosen: Array) -> None:
        self.deformation, self.rule = deformation, rule
        self.cells, self.entities = np.nonzero(chosen)
        self._mesh_cells = order[self.cells]

    @functools.cached_property
    def sites(self) -> Sites:
        """The geometry at the quadrature points."""
        rule, nodes = self.rule, self.deformation.nodes[:, self._mesh_cells]
        (modes, count, _, dim), points = nodes.shape, len(rule.weights)
        positions = np.empty((count, points, modes, dim))
        tangents = np.empty((count, points, modes, rule.directions.shape[1], dim))
        for entity, directions in enumerate(rule.directions):
            here = self.entities == entity
            where = rule.points[entity], self._mesh_cells[here]
            positions[here] = np.moveaxis(self.deformation.positions(*where), 0, 2)
            tangents[here] = np.moveaxis(directions @ self.deformation.tangents(*where).mT, 0, 2)
        signs = orientations(nodes[0], self.deformation.order) * rule.signs[self.entities]
        return Sites(
            positions.reshape(count * points, modes, dim),
            tangents.reshape(count * points, *tangents.shape[2:]),
            np.repeat(signs, points),
            np.empty((count * points, 0, 0)),
        )

    def second_derivatives(self) -> Array:
        """The modes' Hessians along each entity, (sites, modes, directions, directions, dim)."""
        rule, (modes, _, _, dim) = self.rule, self.deformation.nodes.shape
        shape = len(rule.weights), modes, *[rule.directions.shape[1]] * 2, dim
        found = np.empty((len(self.cells), *shape))
        for entity, directions in enumerate(rule.directions):
            here = self.entities == entity
            hessians = self.deformation.hessians(rule.points[entity], self._mesh_cells[here])
            found[here] = np.einsum("kcqimn,am,bn->cqkabi", hessians, directions, directions)
        return found.reshape(-1, *shape[1:])

    @property
    def facets(self) -> tuple[Array, Array]:
        """The index that picks the facet of each entity from an array (cells, facets, ...)."""
        return self.cells, self.rule.facets[self.entities]

    @property
    def weights(self) -> Array:
        """The rule's weight at each site."""
        return np.tile(self.rule.weights, len(self.cells))

    def by_site(self, by_entity: Array) -> Array:
        """An array (entities, ...) with the row of each entity repeated for its sites."""
        return by_entity.repeat(len(self.rule.weights), axis=0)

    def by_entity(self, by_site: Array) -> Array:
        """An array (sites, ...) as (entities, points, ...)."""
        return by_site.reshape(len(self.cells), len(self.rule.weights), *by_site.shape[1:])

    def values(self, field: Any, shape: tuple[int, ...], what: str, jit_options: Any) -> Array:
        """A user's field at the sites, (sites, components). Collective."""
        domain, (entities, points, dim) = self.deformation.domain, self.rule.points.shape
        where = self.rule.points.reshape(-1, dim), self._mesh_cells
        values = field_values(field, domain, shape, *where, what, jit_options)
        count, components = len(self.cells), dim if shape else 1
        values = values.reshape(count, entities, points, components)
        return values[np.arange(count), self.entities].reshape(-1, components)
