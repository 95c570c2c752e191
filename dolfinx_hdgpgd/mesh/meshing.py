"""From a geometry to a clean mesh, with Gmsh's help where its cells stay tangled."""

import contextlib
from dataclasses import replace
from typing import Any

from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.gmsh_client.reader import read_gmsh
from dolfinx_hdgpgd.mesh.located.ends import with_located_ends
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh, clean
from dolfinx_hdgpgd.mesh.source import Source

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
    """The first valid mesh, or else the first attempt's."""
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
