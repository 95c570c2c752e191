"""The tags of a mesh's facets: the file's, those that functions locate, and the rest."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective, total
from dolfinx_hdgpgd.mesh.source import Extent, Locators
from dolfinx_hdgpgd.mesh.tags.groups import NO_TAG, Groups, only_present

UNTAGGED = "untagged"


class NotLocated(HDGPGDError):
    """A function holds on no facet of the mesh."""


def everywhere(comm: MPI.Intracomm, tags: Array) -> list[int]:
    """The distinct values on all ranks, sorted."""
    return sorted(set().union(*comm.allgather(np.unique(tags).tolist())))


def shared_sums(index_map: dolfinx.common.IndexMap, at: Array, values: Array) -> Array:
    """For each local entity, the sum over all ranks of the `values`, (*at.shape, ...), `at` it."""
    shape = values.shape[at.ndim :]
    vector = dolfinx.la.vector(index_map, int(np.prod(shape)))
    sums = vector.array.reshape(index_map.size_local + index_map.num_ghosts, *shape)
    np.add.at(sums, at, values)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return sums.copy()


def facet_meshtags(mesh: dolfinx.mesh.Mesh, tags: Array) -> dolfinx.mesh.MeshTags:
    """The `tags` of the owned cells' facets, (cells, dim + 1) with -1 for none, for DOLFINx."""
    dim, is_tagged = mesh.topology.dim, tags != NO_TAG
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array[: tags.size].reshape(tags.shape)
    facets, first = np.unique(facets[is_tagged], return_index=True)
    return dolfinx.mesh.meshtags(mesh, dim - 1, facets, tags[is_tagged][first].astype(np.int32))


def check_locators(boundaries: object) -> None:
    """Refuse anything but None or a dict of names and functions."""
    if boundaries is not None and not (
        isinstance(boundaries, Mapping)
        and all(
            isinstance(name, str) and (callable(test) or isinstance(test, Extent))
            for name, test in boundaries.items()
        )
    ):
        raise HDGPGDError(
            "boundaries must be a dict of names and functions of x, such as "
            f'{{"outlet": lambda x: np.isclose(x[0], 2)}}, not {boundaries!r}.'
        )


class Tagging:
    """The tags of the owned cells' facets, and their groups. Every method is collective.

    Attributes:
        tags: The tag of each facet of each cell, or -1; shape (cells, dim + 1).
        exterior: Whether each is on the boundary; shape (cells, dim + 1).
        groups: The groups, which are kept in step.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_facets: Array,
        facet_tags: dolfinx.mesh.MeshTags,
        groups: Groups,
    ) -> None:
        self._comm, self.groups = mesh.comm, groups
        # Summing over the ranks makes this independent of the ghost mode, and of which rank's
        # copy of a facet the user has tagged.
        facets, is_tagged = mesh.topology.index_map(facet_tags.dim), facet_tags.values >= 0
        tagged, values = facet_tags.indices[is_tagged], facet_tags.values[is_tagged]
        cells = shared_sums(facets, cell_facets, np.ones(cell_facets.shape))
        copies, tags = shared_sums(facets, tagged, np.c_[np.ones(len(tagged)), values]).T

        self.exterior: Array = cells[cell_facets] == 1
        values = np.where(copies > 0, tags / np.maximum(copies, 1), NO_TAG).astype(np.int32)
        self.tags: Array = values[cell_facets]
        self.tags[~self.exterior & (self.tags == self._background())] = NO_TAG

    def locate(self, boundaries: Mapping[str, Any], vertices: Array) -> dict[str, Array]:
        """Add a group for each function or `Extent`, and return the facets of each.

        `vertices` are those of the cells; shape (cells, dim + 1, dim).
        """
        functions = {name: each for name, each in boundaries.items() if callable(each)}
        masks, at_vertices = {}, self._evaluate(functions, vertices) if functions else {}
        for name, each in boundaries.items():
            if isinstance(each, Extent):
                middles = (np.roll(vertices, 1, axis=1) + np.roll(vertices, 2, axis=1)) / 2
                reach = 1e-14 * np.abs(each.middles).max(initial=1e-100)
                masks[name] = (
                    KDTree(each.middles).query(middles, distance_upper_bound=reach)[0] < reach
                )
                continue
            holds = at_vertices[name]
            at_all = holds.sum(axis=1, keepdims=True) - holds == vertices.shape[2]
            # Near a corner, an interior facet can have all its vertices on one boundary.
            masks[name] = at_all & self.exterior if self._any(at_all & self.exterior) else at_all
        located = np.logical_or.reduce([*masks.values()])
        for name, mask in masks.items():
            if not self._any(mask):
                corners = np.concatenate(
                    self._comm.allgather(vertices.reshape(-1, vertices.shape[2]))
                )
                raise NotLocated(
                    f"boundaries[{name!r}] holds at all the vertices of no facet. The mesh runs "
                    f"from {format_position(corners.min(axis=0))} to "
                    f"{format_position(corners.max(axis=0))}. Compare with np.isclose. If it is "
                    "smaller than a facet, or crosses the cells, draw it in the geometry."
                )
        # A group gives up the located facets, unless that would leave nothing of it.
        outside = set(everywhere(self._comm, self.tags[~located]))
        losing = {group for group, tags in self.groups.tags.items() if outside.intersection(tags)}
        if losing:
            self._retag(located & self.exterior, without=losing)
        for name, mask in masks.items():
            self._add(name, mask)
        # A program may name the facets that a located boundary would leave at its ends.
        self.groups.may_lack_rest |= len(functions) < len(boundaries)
        return masks

    def name_the_rest(self) -> None:
        """Make the exterior facets that have no tag the group "untagged"."""
        rest = self.exterior & (self.tags == NO_TAG)
        if self._any(rest):
            self._add(UNTAGGED, rest)

    def _add(self, name: str, mask: Array) -> None:
        group = self.groups.unused_number()
        self.groups.tags[group] = self._retag(mask, without=set())
        self.groups.names.setdefault(name, []).append(group)
        self.groups.tags = only_present(self.groups.tags, everywhere(self._comm, self.tags))

    def _retag(self, mask: Array, without: set[int]) -> list[int]:
        """Give these facets new tags, in the groups that they were in but for some."""
        before, fresh = self.tags.copy(), self.groups.unused_number()
        added: list[int] = []
        for old in everywhere(self._comm, before[mask]):
            owners = [g for g, tags in self.groups.tags.items() if old in tags and g not in without]
            new = fresh + len(added) if owners or not without else NO_TAG
            self.tags[mask & (before == old)] = new
            added.append(new)
            for group in owners:
                self.groups.tags[group].append(new)
        return added

    def _any(self, mask: Array) -> bool:
        return any(self._comm.allgather(bool(mask.any())))

    def _evaluate(self, boundaries: Locators, vertices: Array) -> dict[str, Array]:
        """Each function at the vertices. It sees all of them, so `x[0].max()` is the mesh's."""
        parts = self._comm.gather(vertices.reshape(-1, vertices.shape[2]))
        shares = None
        with collective(self._comm):
            if parts is not None:
                points, which = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
                holds = np.array([holds_at(name, boundaries, points) for name in boundaries])
                shares = np.split(holds[:, which], np.cumsum([*map(len, parts)])[:-1], axis=1)
        share = self._comm.scatter(shares).reshape(len(boundaries), *vertices.shape[:2])
        return dict(zip(boundaries, share, strict=True))

    def _background(self) -> int:
        """The tag that means "unmarked" in a file that tags every facet, as DOLFIN's files do."""
        interior = self.tags[~self.exterior]
        tags = everywhere(self._comm, interior)
        if not tags or NO_TAG in tags:
            return NO_TAG
        counts = total(
            self._comm, np.bincount(np.searchsorted(tags, interior), minlength=len(tags))
        )
        commonest = tags[counts.argmax()]
        # In a mesh of a few cells, a named group or a line of Gmsh's may be all of the interior.
        is_meant = (
            counts.max() <= 8 and isinstance(self.groups.key(commonest), str) and commonest > 0
        )
        return commonest if 2 * counts.max() > counts.sum() and not is_meant else NO_TAG


def holds_at(name: str, boundaries: Locators, points: Array) -> Array:
    """Whether the function with this name holds at each of `points`, (points, dim)."""
    try:
        holds = np.asarray(boundaries[name](points.T.copy()))
    except Exception as error:
        raise HDGPGDError(
            f"boundaries[{name!r}] raised {type(error).__name__}: {error}. Its x has the shape "
            f"({points.shape[1]}, points), so join conditions with & and |."
        ) from error
    if holds.shape != (len(points),) or not np.isin(holds, (0, 1)).all():
        raise HDGPGDError(
            f"boundaries[{name!r}] must give True or False for each of the {len(points)} columns "
            f"of x, as np.isclose(x[0], 2) does, not {holds.dtype} of shape {holds.shape}."
        )
    return holds.astype(bool)
