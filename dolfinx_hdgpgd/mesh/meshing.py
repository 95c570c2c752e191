"""Meshing a geometry: as it was read, or again with other sizes, order or periodic sides."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_hdgpgd.cells.periodic import COPIED, matched_nodes
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.cells.simplex import facet_nodes, straight_determinants
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.formats.arrays import MeshArrays, check_size
from dolfinx_hdgpgd.mesh.gmsh_client.reader import read_gmsh
from dolfinx_hdgpgd.mesh.located.ends import with_located_ends
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh, clean
from dolfinx_hdgpgd.mesh.source import SizeField, Source
from dolfinx_hdgpgd.mesh.whole import distribute

# No inner node can mend a cell that has two sides on one smooth boundary. Gmsh can connect the
# cells in another way or, far more slowly, slide the boundary's nodes.
_REMEDIES: tuple[dict[str, float], ...] = (
    {"Mesh.OptimizeNetgen": 1},
    {"Mesh.Algorithm": 5, "Mesh.OptimizeThreshold": 0.5},
    {
        "Mesh.HighOrderOptimize": 1,
        "Mesh.HighOrderPeriodic": 1,
        # With Gmsh's own limits, a few hundred cells of order 4 can take minutes.
        "Mesh.HighOrderPassMax": 5,
        "Mesh.HighOrderIterMax": 30,
        "Mesh.HighOrderNumLayers": 1,
        "Mesh.HighOrderThresholdMax": 20,
    },
)


def mesh_geometry(source: Source, constraints: dict[str, Any]) -> CleanMesh:
    """The mesh, with vertices at the ends of its located boundaries in 2D. It runs on one rank."""
    mesh = _untangled(source, constraints)
    if source.boundaries and mesh.points.shape[1] == 2:
        mesh, mesh.findings["extents"] = with_located_ends(mesh, replace(source, **mesh.findings))
    return mesh


def _untangled(source: Source, constraints: dict[str, Any]) -> CleanMesh:
    """The first mesh that Gmsh makes without tangled cells, or else the first attempt's."""
    first = clean(read_gmsh(source, constraints), source)
    if first.order == 1 or _is_valid(first):
        return first
    for options in _REMEDIES:
        with contextlib.suppress(HDGPGDError):  # the first mesh's fault is the one to report
            mesh = clean(read_gmsh(source, constraints | {"options": options}), source)
            if _is_valid(mesh):
                return mesh
    return first


def _is_valid(mesh: CleanMesh) -> bool:
    return bool(cell_quality(mesh.points[mesh.cells], mesh.order).min() > 0)


def remesh(
    domain: Domain,
    *,
    order: int | None = None,
    size_factor: float | None = None,
    periodic: Sequence[tuple[str | int, str | int]] = (),
    sizes: SizeField | None = None,
) -> Domain:
    """A new mesh of `domain.source`. What is not given stays as it was. Collective.

    Args:
        domain: A mesh that was made from a script, a function or a CAD file.
        order: The polynomial degree of the cells.
        size_factor: Multiplies the source's own cell sizes, but not `sizes`.
        periodic: Pairs of boundaries, the second of which is to copy the mesh of the first.
        sizes: Cell sizes that replace the source's own, and its Transfinite and extruded meshes.
            They are the same on every rank.

    Raises:
        HDGPGDError: If the mesh has no geometry, or a pair are not translates of each other.
    """
    old = domain.source
    if old is None or not old.has_geometry:
        raise HDGPGDError(
            f"{old or 'A DOLFINx mesh'} cannot be meshed again, because it has no geometry. Give "
            "read_mesh the .geo script, the function or the CAD file."
        )
    for first, second in periodic:
        if set(domain.tags_of(first)) & set(domain.tags_of(second)):
            raise HDGPGDError(f"{first!r} and {second!r} share facets, so they cannot be periodic.")
    source = replace(
        old,
        order=order or old.order,
        size_factor=size_factor or old.size_factor,
        periodic=tuple(dict.fromkeys([*old.periodic, *((a, b) for a, b in periodic)])),
        sizes=sizes or old.sizes,
    )
    return meshed(domain.comm, source)


def meshed(comm: MPI.Intracomm, source: Source) -> Domain:
    """The mesh of a `source` that has a geometry, with its periodic sides and sizes. Collective."""
    new = distribute(comm, lambda: mesh_geometry(source, _constraints(source)), source)
    for pair in source.periodic:
        _check_periodic(new, *pair)
    return new


def _constraints(source: Source) -> dict[str, Any]:
    """The arguments of `gmsh_process.meshing.constrain`."""
    constraints: dict[str, Any] = {}
    if source.sizes is not None:
        constraints["sizes"] = _view_data(source, source.sizes)
    if source.periodic:
        arrays = read_gmsh(replace(source, order=1))
        constraints["periodic"] = [
            (f"{a!r} and {b!r}", _entities(source, arrays, a), _entities(source, arrays, b))
            for a, b in source.periodic
        ]
    return constraints


def _view_data(source: Source, field: SizeField) -> list[float]:
    """For each simplex, its vertices' x, their y, their z, and their sizes."""
    dim = len(source.axes)
    if not (np.isfinite(field.sizes) & (field.sizes > 0)).all():
        raise HDGPGDError("The cell sizes must be finite and above zero.")
    volumes = np.abs(straight_determinants(field.vertices))
    regular = math.sqrt((dim + 1) / 2**dim)  # that determinant for a simplex with unit edges
    check_size(np.sum(volumes / field.sizes.mean(axis=1) ** dim) / regular)
    columns = [source.to_gmsh(field.vertices).mT, field.sizes[:, None] / source.scale]
    return np.concatenate(columns, axis=1).ravel().tolist()


def _entities(source: Source, arrays: MeshArrays, key: str | int) -> list[int]:
    """The curves or surfaces that make up a boundary."""
    locate = (source.boundaries or {}).get(key) if isinstance(key, str) else None
    is_located = np.zeros(len(arrays.points), bool)
    if locate is not None:
        is_located[:] = locate(arrays.points[:, source.axes].T.copy())
    entities = set()
    for block in arrays.blocks:
        keys = [*block.groups, *(arrays.names.get((block.dim, group)) for group in block.groups)]
        if block.dim == arrays.dim - 1 and (key in keys or is_located[block.nodes].all()):
            entities.add(block.entity or 0)
    if not entities:
        raise HDGPGDError(
            f"{key!r} cannot be made periodic, because it is not made of whole curves or surfaces "
            "of the geometry. Give it a physical group."
        )
    return sorted(entities)


def _check_periodic(domain: Domain, first: str | int, second: str | int) -> None:
    """Gmsh ignores periodicity where it extrudes a mesh."""
    nodes = []
    for key in (first, second):
        cells, sides = np.nonzero(np.isin(domain.boundary_tags, domain.tags_of(key)))
        own = domain.cell_nodes[cells[:, None], facet_nodes(domain.dim, domain.order)[sides]]
        nodes.append(np.concatenate(domain.comm.allgather(own)))
    gaps = matched_nodes(nodes[1], nodes[0])[1]
    if gaps.max() > COPIED * np.ptp(np.concatenate(nodes), axis=(0, 1)).max():
        worst = nodes[0].reshape(-1, domain.dim)[gaps.argmax()]
        raise HDGPGDError(
            f"Gmsh has not given {second!r} the mesh of {first!r}: the node at "
            f"{format_position(worst)} has no image. Draw the two alike, and "
            "give them the same Transfinite and Layers settings."
        )
