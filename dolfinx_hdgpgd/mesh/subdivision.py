"""Subdividing a mesh that has no geometry, or whose located boundaries a new mesh would lose."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.bisection import as_mesh, inherited, refined, uncut
from dolfinx_hdgpgd.mesh.distribution import distribute
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.source import Source


def subdivided(domain: Domain, ratios: Array, gaps: Array, periods: Sequence[Array] = ()) -> Domain:
    """The mesh, with its cells cut down to about these fractions of their size. Collective.

    Args:
        domain: Any mesh.
        ratios: At the vertices of the owned cells, (cells, dim + 1). They are linear in between.
        gaps: The `wall_gaps` of the old facets, which their pieces inherit.
        periods: Translations between sides whose meshes are alike, and must stay so.
    """
    comm, dim = domain.comm, domain.dim
    topology = domain.mesh.topology
    local = topology.connectivity(dim, 0).array[: domain.num_cells * (dim + 1)]
    vertices = topology.index_map(0).local_to_global(local).reshape(-1, dim + 1)
    tags = np.maximum(domain.boundary_tags, domain.interface_tags)
    own = domain.cell_ids, vertices, domain.cell_nodes, ratios, tags, domain.cell_regions, gaps
    parts, new_gaps = comm.gather(own), []

    def build() -> tuple[CleanMesh, dict]:
        ids, *arrays = map(np.concatenate, zip(*parts, strict=True))
        vertices, nodes, ratios, tags, regions, gaps = (each[np.argsort(ids)] for each in arrays)
        pieces = refined(uncut(vertices, nodes), ratios, periods)
        new_gaps.append(inherited(pieces, gaps, 0.0))
        return as_mesh(pieces, domain.order, nodes, tags, regions, domain.groups()), {}

    new = distribute(comm, Source(Path()), build)
    new.source, new.misfits = domain.source, domain.misfits
    new.wall_gaps = comm.bcast(new_gaps)[0][new.cell_ids]
    return new
