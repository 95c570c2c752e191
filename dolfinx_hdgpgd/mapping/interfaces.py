"""Facets inside the fluid that must stay where they are. All is collective.

A flat interface stays in its plane, so that it can stretch between boundaries that move. A curved
one is fixed, and so is a rim in the open fluid. Facets are masks of shape (cells, dim + 1).
"""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import chord_normals, facet_nodes
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.tags.tagging import shared_sums

_FLAT = 1e-6  # of a facet's size
_STILL = 1e-6  # of the largest displacement
_SHAPES = 64


def jumps(domain: Domain, values: Array) -> Array:
    """By how much `values`, (cells, dim + 1, n), differ from those across each interior facet."""
    sums = shared_sums(domain.mesh.topology.index_map(domain.dim - 1), domain.cell_facets, values)
    differences = np.abs(2 * values - sums[domain.cell_facets]).max(axis=2)
    return differences * (domain.boundary_tags == INTERIOR)


def at_free_rim(domain: Domain, facets: Array, others: Array) -> Array:
    """The interior `facets` with a ridge that is on no other of them, nor on `others`."""
    nodes, local = Nodes(domain, 2), facet_nodes(domain.dim, 2)
    ridges = nodes.of_cells[:, local[:, :2] if domain.dim == 2 else local[:, 3:]]
    weights = np.broadcast_to((facets + 3.0 * (others & ~facets))[..., None], ridges.shape)
    return facets & (nodes.sum(ridges, weights)[ridges] == 2).any(axis=2)  # one facet's two sides


def held_directions(domain: Domain, facets: Array) -> Array:
    """The projection on the directions that each facet must not move in; (facets, dim, dim)."""
    cells, sides = np.nonzero(facets)
    normals = chord_normals(domain.cell_nodes[cells], domain.order)[np.arange(len(cells)), sides]
    nodes = domain.cell_nodes[cells[:, None], facet_nodes(domain.dim, domain.order)[sides]]
    chords = nodes - nodes[:, :1]
    heights = np.abs(np.vecdot(chords, normals[:, None])).max(axis=1)
    is_fixed = heights > _FLAT * np.abs(chords).max(axis=(1, 2))
    is_fixed |= at_free_rim(domain, facets, domain.tags != INTERIOR)[facets]
    return np.where(
        is_fixed[:, None, None], np.eye(domain.dim), normals[..., None] * normals[:, None]
    )


def drift(deformation: Deformation, facets: Array) -> str | None:
    """How far the facets leave their place, and where, in words. None if they stay."""
    domain, box, (cells, sides) = deformation.domain, deformation.box, np.nonzero(facets)
    points = np.vstack([box.sample(_SHAPES), deformation.features])
    factors = deformation.factors(points)[:, 1:]
    nodes = deformation.nodes[:, cells[:, None], facet_nodes(domain.dim, deformation.order)[sides]]
    moves = np.tensordot(factors, nodes[1:] @ held_directions(domain, facets), 1)
    distances, worst = np.linalg.norm(moves, axis=3), (0.0, "", "")
    if distances.size:
        shape, facet, node = np.unravel_index(distances.argmax(), distances.shape)
        worst = distances.max(), format_position(nodes[0, facet, node]), box.describe(points[shape])
    distance, place, where = max(domain.comm.allgather(worst))
    sizes = largest(domain.comm, np.abs(deformation.nodes[1:]).max(axis=(1, 2, 3), initial=0))
    if distance <= _STILL * (np.abs(factors) * sizes).max(initial=0):
        return None
    return f"by {distance:.2g} at {place} for {where}"
