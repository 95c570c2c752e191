"""Sharing a clean mesh among the ranks."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.simplex import CELL_TYPES
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.located.ends import with_located_ends
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.source import Source


def distribute(
    comm: MPI.Intracomm, source: Source, read: Callable[[], tuple[CleanMesh, dict]]
) -> Domain:
    """Share out the mesh that `read` gives on rank 0, along with what it found of the source."""
    header = None
    with collective(comm):
        if comm.rank == 0:
            whole, found = read()
            offset = tuple((whole.offset / found.get("scale", 1)).tolist())
            found = found | {"order": whole.order, "axes": whole.axes, "offset": offset}
            if source.boundaries and source.has_geometry and len(whole.axes) == 2:
                whole, found["extents"] = with_located_ends(whole, replace(source, **found))
            names = ("points", "cells", "facets", "facet_tags")
            header = replace(whole, **{name: getattr(whole, name)[:0] for name in names}), found
    empty, found = comm.bcast(header)
    part, source = whole if comm.rank == 0 else empty, replace(source, **found)

    dim = len(part.axes)
    element = basix.ufl.element(
        "Lagrange", CELL_TYPES[dim], part.order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, part.cells, element, part.points)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets, tags = dolfinx.io.distribute_entity_data(mesh, dim - 1, part.facets, part.facet_tags)
    facet_tags = dolfinx.mesh.meshtags_from_entities(
        mesh, dim - 1, dolfinx.graph.adjacencylist(facets), tags
    )
    regions = part.cell_tags[mesh.topology.original_cell_index]
    domain = Domain(
        mesh,
        facet_tags,
        part.groups,
        boundaries=source.boundaries and {**source.boundaries, **(source.extents or {})},
        cell_tags=dolfinx.mesh.meshtags(
            mesh, dim, np.arange(len(regions), dtype=np.int32), regions
        ),
        region_names=part.regions,
    )
    domain.source = source
    return domain
