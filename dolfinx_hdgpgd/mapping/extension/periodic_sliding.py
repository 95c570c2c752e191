"""Periodic sides that slide, and so must slide alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.cells.periodic import matched_nodes
from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.nodes import Nodes

type TagPair = tuple[Sequence[int], Sequence[int]]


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
