"""Named groups of facets or cells, which may overlap, as disjoint tags."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array

NO_TAG = -1


@dataclass
class Groups:
    """The groups of one dimension. It is the same on every rank.

    Attributes:
        tags: The disjoint tags that make up each group, by its number.
        names: The numbers of the groups that have each name.
        orphans: The vertices of each group's facets that no cell has; shapes (facets, dim, dim).
        is_numbered: Whether the groups are only the numbers of Gmsh's entities.
        may_lack_rest: Whether "untagged" is a valid name even if it has no facet.
    """

    tags: dict[int, list[int]] = field(default_factory=dict)
    names: dict[str, list[int]] = field(default_factory=dict)
    orphans: dict[int, Array] = field(default_factory=dict)
    is_numbered: bool = False
    may_lack_rest: bool = False

    @classmethod
    def of_tags(cls, tags: Iterable[int], names: Any, dim: int, what: str) -> Self:
        """A group for each tag, named by a user's dict or by DOLFINx's `physical_groups`."""
        if names is not None and not isinstance(names, Mapping):
            raise HDGPGDError(f"{what} must be a dict from each name to its tag, not {names!r}.")
        found = {}
        for name, group in (names or {}).items():
            if getattr(group, "dim", dim) != dim:
                continue
            tag = getattr(group, "tag", group)
            if not isinstance(name, str) or not isinstance(tag, numbers.Integral):
                raise HDGPGDError(
                    f"{what} must map each name to an integer tag, not {name!r} to {group!r}."
                )
            found[name] = [int(tag)]
        return cls({tag: [tag] for tag in tags if tag >= 0}, found)

    def numbers(self, key: object) -> list[int]:
        """The numbers of the groups that a name or a number stands for."""
        if isinstance(key, str):
            return self.names.get(key, [])
        is_number = isinstance(key, numbers.Integral) and not isinstance(key, bool)
        return [int(key)] if is_number else []  # type: ignore[call-overload]

    def find(self, key: object) -> list[int]:
        """The disjoint tags of a name or a number; none if it is unknown."""
        return sorted({tag for group in self.numbers(key) for tag in self.tags.get(group, [])})

    def key(self, group: int) -> str | int:
        """A group's name, or else its number."""
        return next((name for name, groups in self.names.items() if group in groups), group)

    def keys(self, tags: Iterable[int]) -> list[str | int]:
        """The names or numbers of the groups that have any of these tags."""
        wanted = set(tags)
        found = (self.key(group) for group, own in self.tags.items() if wanted.intersection(own))
        return list(dict.fromkeys(found))

    def unused_number(self) -> int:
        """A number above those of all groups and tags."""
        lists = [[*self.tags, *self.orphans], *self.tags.values(), *self.names.values()]
        return max((number for each in lists for number in each), default=0) + 1


def disjoint_tags(members: dict[int, Array], count: int) -> tuple[Array, dict[int, list[int]]]:
    """A tag for each of `count` items, with a new one wherever groups overlap, and each group's."""
    tags = np.full(count, NO_TAG, np.int32)
    groups_of: dict[int, tuple[int, ...]] = {NO_TAG: ()}
    fresh = max(members, default=0)
    for group, items in members.items():
        before = tags[items]
        for old in np.unique(before).tolist():
            fresh += old != NO_TAG
            new = group if old == NO_TAG else fresh
            groups_of[new] = (*groups_of[old], group)
            tags[items[before == old]] = new
    groups: dict[int, list[int]] = {group: [] for group in sorted(members)}
    for tag in sorted(groups_of):
        for group in groups_of[tag]:
            groups[group].append(tag)
    return tags, groups


def only_present(groups: dict[int, list[int]], tags: Iterable[int]) -> dict[int, list[int]]:
    """The groups with only these tags, and without the groups that this leaves empty."""
    present = set(tags)
    kept = {group: [tag for tag in own if tag in present] for group, own in groups.items()}
    return {group: own for group, own in kept.items() if own}
