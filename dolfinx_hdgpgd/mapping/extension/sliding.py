"""Boundaries whose nodes need only stay in a plane, and periodic ones that must slide alike."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.connectivity import components, multiplicities, row_numbers, side_numbers
from dolfinx_hdgpgd.cells.periodic import matched_nodes
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker

_SAME, _NEARLY_AFFINE = 1e-8, 0.01  # of an entity's size
_NEARBY = 2.0  # times the distance of the nearest flat entity
type TagPair = tuple[Sequence[int], Sequence[int]]


@dataclass(frozen=True)
class Sliding:
    """The nodes that slide, among a tracker's points.

    Attributes:
        entities: The entities that they lie in.
        nodes: The nodes.
        tangents: An orthonormal basis of each node's plane; shape (nodes, dim - 1, dim).
        leaders: For each, a number that it shares with the nodes that must slide alike. Those are
            its translates, since their entities may be periodic.
    """

    entities: list[int]
    nodes: Array
    tangents: Array
    leaders: Array


def sliding_nodes(
    tracker: BoundaryTracker, modes: Array, order: int, wanted: Array | None
) -> Sliding:
    """The inner nodes of the flat entities that never turn. It runs on one rank.

    An entity whose motion is affine, as every straight line's is, has a natural place for each
    node, and data that is written in the reference position relies on that. It is left out, unless
    it is near one of the `wanted` points, or a translate of it is. None asks for all. The ends of
    located boundaries never slide.
    """
    points, dim = tracker.points, tracker.points.shape[1]
    is_inner = _inner_nodes(tracker, order)
    for extent in (tracker.source.extents or {}).values():
        is_inner[KDTree(points).query(extent.ends)[1]] = False
    planes: dict[int, tuple[Array, Array]] = {}
    is_chosen = np.full(len(points), wanted is None)
    for entity in np.unique(tracker.entities).tolist():
        nodes = np.unique(tracker.facets[tracker.entities == entity])
        offsets, motion = (each[nodes] - each[nodes].mean(axis=0) for each in (points, modes))
        axes, precision = np.linalg.svd(offsets.T @ offsets)[2], _SAME * np.abs(offsets).max()
        if max(np.abs(each @ axes[-1]).max() for each in (offsets, motion)) < precision:
            within, motion = offsets @ axes[:-1].T, motion.reshape(len(nodes), -1)
            bending = np.abs(motion - within @ np.linalg.lstsq(within, motion)[0]).max()
            if is_inner[nodes].any():
                is_chosen[nodes] |= bending > _NEARLY_AFFINE * np.abs(offsets).max()
                tangents = np.where(np.abs(axes[:-1]) < 1e-13, 0, axes[:-1])  # for an exact axis
                planes[entity] = nodes[is_inner[nodes]], tangents

    leaders, tangents = np.full(len(points), -1), np.zeros((len(points), dim - 1, dim))
    for nodes, basis in planes.values():
        leaders[nodes], tangents[nodes] = nodes, basis
    for (first, _), (second, _) in itertools.combinations(planes.values(), 2):
        if len(first) == len(second):
            here, there = (points[each] - points[each].mean(axis=0) for each in (first, second))
            partners, distances = matched_nodes(here[:, None], there[:, None])
            if distances.max() <= 100 * _SAME * np.abs(here).max():
                leaders[second], tangents[second] = (
                    leaders[first[partners[:, 0]]],
                    tangents[first[0]],
                )
    for point in wanted if planes and wanted is not None else ():
        reaches = [np.linalg.norm(points[x] - point, axis=1).min() for x, _ in planes.values()]
        for (nodes, _), reach in zip(planes.values(), reaches, strict=True):
            is_chosen[nodes] |= reach <= _NEARBY * min(reaches)
    slides = np.isin(leaders, leaders[is_chosen]) & (leaders >= 0)
    nodes = np.flatnonzero(slides)
    entities = [entity for entity, (members, _) in planes.items() if slides[members].any()]
    numbers = np.unique(leaders[nodes], return_inverse=True)[1]
    return Sliding(entities, nodes, tangents[nodes], numbers)


def _inner_nodes(tracker: BoundaryTracker, order: int) -> Array:
    """Whether each node is on no entity's rim."""
    dim, is_inner = tracker.points.shape[1], np.ones(len(tracker.points), bool)
    sides = tracker.facets[:, facet_nodes(dim - 1, order)]
    ridges = side_numbers(tracker.facets[:, :dim])
    on_entities = row_numbers(
        np.stack(np.broadcast_arrays(tracker.entities[:, None], ridges), axis=2)
    )
    is_inner[sides[multiplicities(on_entities) == 1]] = False
    # A thin plate may stand on an entity without dividing it.
    pairs = np.broadcast_arrays(tracker.facets, tracker.entities[:, None])
    nodes = np.unique(np.reshape(pairs, (2, -1)), axis=1)[0]
    return is_inner & (np.bincount(nodes) == 1)


def slid_alike(motion: BoundaryMotion, modes: Array, copies: Array) -> BoundaryMotion:
    """`motion`, with the copies of each node held at the mean of their slides. Collective.

    Args:
        motion: What the boundaries prescribe.
        modes: Its extension, in which the copies have slid apart; shape (nodes, modes, dim).
        copies: For each node, a number that it shares with its copies on all ranks, or -1.
    """
    comm, is_held = motion.nodes.domain.comm, copies >= 0
    count = int(largest(comm, copies.max(initial=0))) + 1
    owned, sums = np.flatnonzero(is_held[: motion.nodes.owned]), np.zeros((count, *modes.shape[1:]))
    np.add.at(sums, copies[owned], (modes - motion.prescribed)[owned])
    sizes = total(comm, np.bincount(copies[owned], minlength=count)).clip(min=1)
    means = total(comm, sums) / sizes[:, None, None]
    held = motion.freedom * is_held[:, None, None]
    prescribed = motion.prescribed + means[copies] @ held
    return replace(motion, prescribed=prescribed, freedom=motion.freedom - held)


def periodic_copies(nodes: Nodes, pairs: Sequence[TagPair]) -> Array:
    """The `copies` for `slid_alike` on these sides. An edge of two pairs has four. Collective.

    Sides that do not match are left for the periodic condition to refuse.
    """
    domain, links = nodes.domain, []
    for pair in pairs:
        sides = [nodes.on_facets(np.isin(domain.boundary_tags, tags)) for tags in pair]
        ids = [np.concatenate(domain.comm.allgather(nodes.ids[nodes.of_cells[x]])) for x in sides]
        places = [np.concatenate(domain.comm.allgather(nodes.positions[x])) for x in sides]
        links.append([ids[0].ravel()[matched_nodes(*places)[0].ravel()], ids[1].ravel()])
    members, ends = np.unique(np.hstack(links), return_inverse=True)
    labels = np.append(components(len(members), *ends), -1)
    return np.where(np.isin(nodes.ids, members), labels[np.searchsorted(members, nodes.ids)], -1)
