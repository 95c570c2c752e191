"""Periodic sides that slide, and so must slide alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.periodic import matched_nodes, translation
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion

type TagPair = tuple[Sequence[int], Sequence[int]]


def slid_alike(motion: BoundaryMotion, modes: Array, pairs: Sequence[TagPair]) -> BoundaryMotion:
    """`motion`, with both sides of each pair held at the mean of their `modes`. Collective.

    Sides that do not match are left for the periodic condition to refuse.
    """
    nodes, domain = motion.nodes, motion.nodes.domain
    modes, is_held = modes.copy(), np.zeros(len(modes), bool)
    is_free = motion.freedom.any(axis=(1, 2))

    def side(tags: Sequence[int]) -> tuple[Array, Array, Array, Array]:
        """This rank's nodes and their places, then all places and modes."""
        cells, facets = np.nonzero(np.isin(domain.boundary_tags, tags))
        in_cell = cells[:, None], facet_nodes(domain.dim, nodes.order)[facets]
        at, places = nodes.of_cells[in_cell].ravel(), nodes.positions[in_cell]
        every, values = (np.concatenate(domain.comm.allgather(x)) for x in (places, modes[at]))
        return at, places, every, values

    for pair in pairs:  # in turn, so that an edge of two pairs gets the mean of its four copies
        first, second = map(side, pair)
        for (at, places, whole, _), (_, _, partners, values) in ((first, second), (second, first)):
            originals, _ = matched_nodes(partners, places, translation(partners, whole))
            means = (modes[at] + values[originals.ravel()]) / 2
            slides = is_free & (nodes.sum(at, np.ones(len(at))) > 0)
            modes[slides] = nodes.mean(at, means)[slides]
            is_held |= slides
    return replace(
        motion,
        prescribed=np.where(is_held[:, None, None], modes, motion.prescribed),
        freedom=np.where(is_held[:, None, None], 0.0, motion.freedom),
    )
