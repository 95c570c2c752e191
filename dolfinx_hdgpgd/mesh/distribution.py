"""Sharing a clean mesh among the ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_hdgpgd.cells.simplex import CELL_TYPES
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.mesh.tags.tagging import facet_meshtags


def distribute(
    comm: MPI.Intracomm, build: Callable[[], CleanMesh], source: Source | None = None
) -> Domain:
    """Share out the mesh that `build` gives on rank 0. It completes the `source`, if it has one."""
    with collective(comm):
        whole = build() if comm.rank == 0 else None
    header = comm.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    part, source = whole or header, source and replace(source, **header.findings)

    dim = part.points.shape[1]
    element = basix.ufl.element(
        "Lagrange", CELL_TYPES[dim], part.order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, part.cells, element, part.points)
    cells = mesh.topology.original_cell_index
    local = np.arange(len(cells), dtype=np.int32)
    located: dict[str, Any] = {}
    if source is not None:
        located = {**(source.boundaries or {}), **(source.extents or {})}
    domain = Domain(
        mesh,
        facet_meshtags(mesh, part.facet_tags[cells]),
        part.groups[0],
        boundaries=located,
        cell_tags=dolfinx.mesh.meshtags(mesh, dim, local, part.cell_tags[cells]),
        region_names=part.groups[1],
    )
    domain.source = source
    return domain
