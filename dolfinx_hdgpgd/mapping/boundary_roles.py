"""The arguments of `Mapping.from_boundaries`: which facets move, slide, stay or float."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.fields import separated_pairs
from dolfinx_hdgpgd.mapping.motions import NormalOffset
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.coefficient import Coefficient
from dolfinx_hdgpgd.parametric.parameters import Box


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
