"""From a geometry to a clean mesh, with Gmsh's help where its cells stay tangled."""

import contextlib
from typing import Any

from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.gmsh_reader import read_gmsh
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh, clean
from dolfinx_hdgpgd.mesh.source import Source

# No inner node can mend a cell that has two sides on one smooth wall. Gmsh can connect the cells in
# another way or, far more slowly, slide the wall's nodes.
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


def mesh_geometry(source: Source, constraints: dict[str, Any]) -> tuple[CleanMesh, dict[str, Any]]:
    """The mesh and the findings of `read_gmsh`. If nothing untangles it, the first attempt's."""
    arrays, found = read_gmsh(source, constraints)
    first = clean(arrays, source.order, source.fluid)
    if first.order == 1 or _is_valid(first):
        return first, found
    for options in _REMEDIES:
        with contextlib.suppress(HDGPGDError):  # the first mesh's fault is the one to report
            arrays, _ = read_gmsh(source, constraints | {"options": options})
            mesh = clean(arrays, source.order, source.fluid)
            if _is_valid(mesh):
                return mesh, found
    return first, found


def _is_valid(mesh: CleanMesh) -> bool:
    return bool(cell_quality(mesh.points[mesh.cells], mesh.order).min() > 0)
