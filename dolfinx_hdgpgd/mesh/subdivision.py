"""Subdividing a mesh that has no geometry, or whose located boundaries a new mesh would lose."""

from collections.abc import Sequence

from dolfinx_hdgpgd.core.parallel import Array, gathered
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.repair.bisection import Pieces, refined
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.whole import distribute


def subdivided(domain: Domain, ratios: Array, gaps: Array, periods: Sequence[Array] = ()) -> Domain:
    """The mesh, with its cells cut down to about these fractions of their size. Collective.

    Args:
        domain: Any mesh.
        ratios: At the vertices of the owned cells, (cells, dim + 1). They are linear in between.
        gaps: The `wall_gaps` of the old facets, which their pieces inherit.
        periods: Translations between sides whose meshes are alike, and must stay so.
    """
    comm, dim, topology = domain.comm, domain.dim, domain.mesh.topology
    local = topology.connectivity(dim, 0).array[: domain.num_cells * (dim + 1)]
    vertices = topology.index_map(0).local_to_global(local).reshape(-1, dim + 1)
    own = vertices, domain.cell_nodes, domain.cell_regions, domain.tags, ratios, gaps
    whole, new_gaps = gathered(comm, domain.cell_ids, *own), []

    def build() -> CleanMesh:
        _, vertices, nodes, *tags, ratios, gaps = whole
        old = CleanMesh.of_cells(vertices, nodes, domain.order, *tags, domain.groups())
        pieces = refined(Pieces.uncut(old), ratios, periods)
        new_gaps.append(pieces.inherited(gaps, 0.0))
        return pieces.as_mesh(old)

    new = distribute(comm, build)
    new.source, new.misfits = domain.source, domain.misfits
    new.wall_gaps = comm.bcast(new_gaps)[0][new.cell_ids]
    return new
