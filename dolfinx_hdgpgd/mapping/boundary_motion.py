"""What the arguments of `Mapping.from_boundaries` prescribe: for each tag, and then each node."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.cells.ridges import MITRE_ANGLE
from dolfinx_hdgpgd.cells.simplex import chord_normals, facet_nodes, facet_normals, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.linalg import independent_columns
from dolfinx_hdgpgd.core.parallel import Array, collective, largest
from dolfinx_hdgpgd.mapping.fields import field_values, separated_pairs
from dolfinx_hdgpgd.mapping.interfaces import held_directions
from dolfinx_hdgpgd.mapping.motions import Formula, NormalOffset
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.parametric.coefficient import Coefficient
from dolfinx_hdgpgd.parametric.parameters import Box

_FINEST_ORDER = 4  # to which a motion that the mesh's own order cannot follow is interpolated
_FOLLOWS = 1e-5  # of a mode's largest value
_MISMATCH = 1e-6  # of a mode's largest value, or as an angle
_ROUND_OFF = 1e-13  # of the mesh's largest coordinate


@dataclass(frozen=True)
class MotionTerm:
    """One `(field, factor)` pair of the motion of the facets with these `tags`."""

    what: str
    tags: list[int]
    field: Any
    factor: Coefficient


@dataclass(frozen=True)
class Roles:
    """What each tag does. One that is in none of these is fixed.

    Attributes:
        terms: The motions.
        sliding: The tags that stay in their plane.
        floating: The interior tags that prescribe nothing.
        arguments: Copies of `moving`, `sliding` and `fixed`, which hold on any mesh.
        held: The floating facets that a problem keeps in their place; shape (cells, dim + 1).
    """

    terms: list[MotionTerm]
    sliding: list[int]
    floating: frozenset[int]
    arguments: tuple[dict[Any, Any], list[Any], list[Any]]
    held: Array | None = None

    def holding(self, facets: Array) -> Self:
        """These roles, with further facets held."""
        return replace(self, held=facets if self.held is None else facets | self.held)


def boundary_roles(domain: Domain, box: Box, moving: Any, sliding: Any, fixed: Any) -> Roles:
    """Check the arguments, and turn their names into tags."""
    if not isinstance(moving, Mapping):
        raise HDGPGDError(f"moving must be a dict from boundaries to motions, not {moving!r}.")
    sliding, fixed = ([] if keys is None else _flattened(keys) for keys in (sliding, fixed))
    sliding_tags, fixed_tags = _tags(domain, sliding), _tags(domain, fixed)
    terms, taken = [], set(sliding_tags)
    for key, motion in moving.items():
        tags, what = _tags(domain, key), f"The motion of {key!r}"
        if isinstance(motion, list | tuple) and any(map(_is_motion, motion)):
            raise HDGPGDError(f"{what} is a list of motions. Join them with + instead.")
        if twice := taken.intersection(tags):
            raise HDGPGDError(
                f"The boundary {domain.label(min(twice))} is given two motions, or both a motion "
                "and sliding. List it once, and add its motions with +."
            )
        taken.update(tags)
        terms += [MotionTerm(what, tags, *pair) for pair in separated_pairs(motion, box, what)]
    if not terms:
        raise HDGPGDError("Nothing moves. Give a motion in `moving`, or use Mapping(parameters).")
    if twice := taken.intersection(fixed_tags):
        raise HDGPGDError(
            f"The boundary {domain.label(min(twice))} is fixed, but also moves or slides. "
            "List it once."
        )
    for term in terms:
        if isinstance(term.field, NormalOffset) and set(term.tags) & set(domain.interfaces):
            raise HDGPGDError(
                f"{term.what} is an offset into the fluid, but there is fluid on both sides of it. "
                "Give the part inside the fluid a group of its own, and another kind of motion."
            )
    floating = _wholly_interior(domain) - taken - set(fixed_tags)
    return Roles(terms, sliding_tags, floating, (dict(moving), sliding, fixed))


def _wholly_interior(domain: Domain) -> frozenset[int]:
    """The tags of the interior facets that share no group with an exterior one."""
    exterior = set(domain.boundaries)
    interior = set(domain.interfaces) - exterior
    for group in {*domain.names.values(), *domain.boundaries, *domain.interfaces}:
        with contextlib.suppress(HDGPGDError):  # the tag of an overlap is no group itself
            tags = domain.all_tags_of(group)
            if exterior.intersection(tags):
                interior.difference_update(tags)
    return frozenset(interior)


def _flattened(keys: Any) -> list[Any]:
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        return [keys]
    return [each for key in keys for each in _flattened(key)]


def _tags(domain: Domain, keys: Any) -> list[int]:
    return [tag for key in _flattened(keys) for tag in domain.all_tags_of(key)]


def _is_motion(item: Any) -> bool:
    return isinstance(item, list) and all(isinstance(each, tuple) for each in item)


@dataclass(frozen=True)
class BoundaryMotion:
    """The displacement of a node is Σ_k factors[k] (prescribed[:, k] + freedom @ anything).

    Attributes:
        nodes: The nodes.
        factors: Linearly independent functions of the parameters, one for each mode.
        prescribed: Zero but on moving boundaries; shape (nodes, modes, dim).
        freedom: The projection on the directions that a node is free in; shape (nodes, dim, dim).
    """

    nodes: Nodes
    factors: list[Coefficient]
    prescribed: Array
    freedom: Array


def boundary_motion(domain: Domain, box: Box, roles: Roles) -> BoundaryMotion:
    """Check and interpolate the motions of `Mapping.from_boundaries`. Collective."""
    terms = roles.terms
    with collective(domain.comm):
        points = box.sample(200 + 4 * len(terms))
        samples = np.column_stack([term.factor(points) for term in terms])
        # Boundaries that meet must agree for all parameters, so in each independent factor.
        chosen, shares = independent_columns(samples)
        if not chosen:
            raise HDGPGDError("Nothing moves: every factor in `moving` is zero.")
    fine = _Constrained(domain, max(domain.order, _FINEST_ORDER), roles)
    fine.refuse_curved_sliding()
    offset_tags = [tag for t in terms if isinstance(t.field, NormalOffset) for tag in t.tags]
    normals = fine.offset_directions(offset_tags) if offset_tags else np.empty(0)
    values = np.zeros((*fine.at.shape, len(chosen), domain.dim))
    for term, share in zip(terms, shares.T, strict=True):
        facets = np.isin(fine.tags, term.tags)
        values[facets] += share[:, None] * fine.evaluate(term, facets, normals)[:, :, None]

    size = largest(domain.comm, np.abs(values).max(axis=(0, 1, 3), initial=0))
    reach = largest(domain.comm, np.abs(domain.cell_nodes).max(initial=0))
    moves = size * np.abs(samples[:, chosen]).max(axis=0) > _ROUND_OFF * reach
    if not moves.any():
        raise HDGPGDError("Nothing moves: every field in `moving` is zero on its boundary.")
    factors = [terms[column].factor for column in np.compress(moves, chosen)]
    values, size = values[:, :, moves], size[moves, None]
    values = fine.agreed(values, size, samples[:, np.compress(moves, chosen)])
    for order in range(domain.order, fine.nodes.order):
        coarse = _Constrained(domain, order, roles)
        reduced = coarse.interpolate(fine, values)
        error = np.abs(fine.interpolate(coarse, reduced) - values)[~fine.slides] / size
        if largest(domain.comm, error.max(initial=0)) <= _FOLLOWS:
            return coarse.motion(factors, reduced)
    return fine.motion(factors, values)


def _free_of(gram: Array) -> Array:
    """For each node, the projection on the directions that its sum of projections leaves free."""
    is_bound = gram.any(axis=(1, 2))
    sizes, directions = np.linalg.eigh(gram[is_bound])
    across = directions * (sizes > (10 * _MISMATCH) ** 2)[:, None]
    freedom = np.tile(np.eye(gram.shape[1]), (len(gram), 1, 1))
    freedom[is_bound] -= across @ across.mT
    freedom[np.abs(freedom) < 1e-13] = 0  # so that an axis stays at exactly y = 0
    return freedom


class _Constrained:
    """The facets of this rank that do not float with the mesh, and their nodes of one order.

    Attributes:
        nodes: The nodes of the whole mesh.
        tags: The tag of each facet.
        slides: Whether each facet slides.
        at: The nodes of each facet; shape (facets, nodes). Values come in this layout.
    """

    def __init__(self, domain: Domain, order: int, roles: Roles) -> None:
        self._domain, self._roles, self._sliding_tags = domain, roles, roles.sliding
        self.nodes = Nodes(domain, order)
        floats = np.isin(domain.tags, [INTERIOR, *roles.floating])
        self._cells, self._sides = np.nonzero(~floats)
        self.tags = domain.tags[self._cells, self._sides]
        self._in_cell = self.nodes.on_facets(~floats)
        self.at = self.nodes.of_cells[self._in_cell]
        self._positions = self.nodes.positions[self._in_cell]
        self.slides = np.isin(self.tags, roles.sliding)
        planes = chord_normals(domain.cell_nodes[self._cells], domain.order)
        self._planes = planes[np.arange(len(planes)), self._sides]

    def refuse_curved_sliding(self) -> None:
        chords = self._positions - self._positions[:, :1]
        heights = np.abs(np.einsum("fni,fi->fn", chords, self._planes))
        lengths = np.linalg.norm(chords, axis=2).max(axis=1, keepdims=True)
        if found := self._first(self.slides[:, None] & (heights > _MISMATCH * lengths)):
            place, tags = found
            raise HDGPGDError(
                f"The sliding boundary {self._labels(tags & set(self._sliding_tags))} is curved at "
                f"{place}, and only planes can slide. Leave it fixed, or give it a motion."
            )

    def evaluate(self, term: MotionTerm, facets: Array, normals: Array) -> Array:
        """A term's field on the chosen facets, as (facets, nodes, dim)."""
        domain, field = self._domain, term.field
        if isinstance(field, Formula):  # needs no compiler
            if field.dim != domain.dim:
                raise HDGPGDError(f"{term.what} is in {field.dim}D, but the mesh is {domain.dim}D.")
            values = field.at(self._positions[facets])
        else:
            is_offset = isinstance(field, NormalOffset)
            data, shape = (field.profile, ()) if is_offset else (field, (domain.dim,))
            cells, local = self._cells[facets], self._in_cell[1][facets]
            values = field_values(data, domain, shape, self.nodes.points, cells, term.what)
            values = values[np.arange(len(cells))[:, None], local]
            if is_offset:
                values = values[..., None] * normals[facets]
        is_bad = np.zeros(self.at.shape, bool)
        is_bad[facets] = ~np.isfinite(values).all(axis=2)
        if found := self._first(is_bad):
            raise HDGPGDError(f"{term.what} is not finite at {found[0]}. Correct the field there.")
        return values

    def offset_directions(self, tags: list[int]) -> Array:
        """The displacement that moves these boundaries by 1 into the fluid, within any planes."""
        domain = self._domain
        # On the mesh's own nodes, where the kinks between its facets are averaged away.
        own = _Constrained(domain, domain.order, self._roles)
        facets = np.isin(self.tags, tags)
        normals = facet_normals(domain.cell_nodes[self._cells], domain.order, self._sides)[facets]
        freedom = own._sliding_freedom()[own.at]
        gram = own.nodes.sum(own.at[facets], normals[..., None] * normals[..., None, :])[own.at]
        inward = -own.nodes.sum(own.at[facets], normals)[own.at]
        inverse = np.linalg.pinv(
            freedom @ gram @ freedom, np.tan(MITRE_ANGLE / 2) ** 2, hermitian=True
        )
        return self.interpolate(own, np.einsum("fnij,fnj->fni", freedom @ inverse, inward))

    def agreed(self, values: Array, size: Array, samples: Array) -> Array:
        """`values`, (facets, nodes, modes, dim), made single-valued, or else refused.

        `size` is each mode's largest value, and `samples` its factor in many shapes.
        """
        held, moving_tags = ~self.slides, [tag for t in self._roles.terms for tag in t.tags]
        nodal = self.nodes.mean(self.at[held], values[held])
        fixed = self.at[held & ~np.isin(self.tags, moving_tags)]
        nodal[self.nodes.sum(fixed, np.ones(fixed.shape)) > 0] = 0
        agreed = (nodal @ self._sliding_freedom())[self.at]
        differs = (np.abs(agreed - values) > _MISMATCH * size).any(axis=(2, 3))
        # Nearly dependent factors magnify round-off in each mode, but it cancels in their sum.
        triangle = np.linalg.qr(samples, mode="r")
        motion = largest(self._domain.comm, np.abs(triangle @ values).max(initial=0))
        differs &= np.abs(triangle @ (agreed - values)).max(axis=(2, 3)) > _MISMATCH * motion
        if found := self._first(held[:, None] & differs):
            place, tags = found
            if len(tags) == 1:
                raise HDGPGDError(f"The motion of {self._labels(tags)} jumps at {place}.")
            roles = dict.fromkeys(moving_tags, "moving") | dict.fromkeys(
                self._sliding_tags, "sliding"
            )
            names = [f"{self._labels({t})} ({roles.get(t, 'fixed')})" for t in sorted(tags)]
            raise HDGPGDError(
                f"The boundaries {' and '.join(names)} meet at {place}, but would part there. "
                "Where boundaries meet, a motion must equal any other motion, vanish beside a "
                "fixed boundary, and stay in the plane of a sliding one. List a flat neighbour, "
                "such as an inlet, in `sliding`."
            )
        return agreed

    def interpolate(self, other: "_Constrained", values: Array) -> Array:
        """`values` at the nodes of `other`, at these nodes."""
        order, dim = other.nodes.order, self._domain.dim
        table = values_at(np.eye(len(other.nodes.points)), order, self.nodes.points)
        rows, columns = facet_nodes(dim, self.nodes.order), facet_nodes(dim, order)
        tables = table[rows[:, :, None], columns[:, None, :]]
        return np.einsum("fab,fb...->fa...", tables[self._sides], values)

    def motion(self, factors: list[Coefficient], values: Array) -> BoundaryMotion:
        held = self.at[~self.slides]
        freedom = self._sliding_freedom()
        prescribed = self.nodes.mean(held, values[~self.slides]) @ freedom
        freedom[self.nodes.sum(held, np.ones(held.shape)) > 0] = 0
        if self._roles.held is not None:
            freedom = self._holding(self._roles.held, prescribed, freedom)
        return BoundaryMotion(self.nodes, factors, prescribed, freedom)

    def _holding(self, facets: Array, prescribed: Array, freedom: Array) -> Array:
        """What is left of the `freedom` if these interior facets stay in their place."""
        domain, at = self._domain, self.nodes.of_cells[self.nodes.on_facets(facets)]
        held = held_directions(domain, facets)
        misses, sizes = largest(
            domain.comm,
            [
                np.abs(prescribed[at] @ held[:, None]).max(axis=(0, 1, 3), initial=0),
                np.abs(prescribed).max(axis=(0, 2), initial=0),
            ],
        )
        if (misses > _MISMATCH * sizes).any():
            raise HDGPGDError("An interface that is to stay meets a boundary that moves it.")
        gram = self.nodes.sum(at, held[:, None].repeat(at.shape[1], axis=1))
        return _free_of(gram + np.eye(domain.dim) - freedom)

    def _sliding_freedom(self) -> Array:
        """For each node, the projection on all the sliding planes that it lies in."""
        at, planes = self.at[self.slides], self._planes[self.slides, None]
        outer = np.repeat(planes[..., None] * planes[..., None, :], at.shape[1], axis=1)
        return _free_of(self.nodes.sum(at, outer))

    def _first(self, is_bad: Array) -> tuple[str, set[int]] | None:
        """The position of a bad node on any rank, and the tags of the facets that meet there."""
        comm, ids = self._domain.comm, self.nodes.ids[self.at]
        bad = np.concatenate(
            comm.allgather(np.column_stack([ids[is_bad], self._positions[is_bad]]))
        )
        if not len(bad):
            return None
        node, *position = bad[np.lexsort(bad.T)[0]]
        tags = np.concatenate(comm.allgather(self.tags[(ids == node).any(axis=1)]))
        return format_position(position), set(tags.tolist())

    def _labels(self, tags: set[int]) -> str:
        return " and ".join(map(self._domain.label, sorted(tags)))
