"""Gmsh's files and geometries, read by a Gmsh in another process."""

from typing import Any

import numpy as np

from dolfinx_hdgpgd.mesh.arrays import MOST_CELLS, MeshArrays, check_size
from dolfinx_hdgpgd.mesh.gmsh_session import GmshSession
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.parallel import Array


def read_gmsh(source: Source) -> tuple[MeshArrays, dict[str, Any]]:
    """Mesh a geometry or read a .msh file. Also returns what was found for the `Source`."""
    with GmshSession(source) as session:
        result = session.run(
            "gmsh_worker", "read", not source.has_geometry, source.order, MOST_CELLS
        )
    if "count" in result:
        check_size(result["count"])
    return _arrays(result), {"constants": result["constants"], "scale": result["scale"]}


def _arrays(result: dict[str, Any]) -> MeshArrays:
    """The mesh that the worker has written, with rows of the points in place of Gmsh's tags."""
    dim, groups = result["dim"], result["groups"]
    tags = np.frombuffer(result["blocks"]["tags"], np.uint64)
    by_tag = np.argsort(tags)

    def rows(name: str) -> Array:
        return np.searchsorted(tags[by_tag], np.frombuffer(result["blocks"][name], np.uint64))

    points = np.frombuffer(result["blocks"]["points"]).reshape(-1, 3)[by_tag]
    reference = np.reshape(result["reference"], (-1, dim))
    regions, counts = np.transpose(result["regions"])
    return MeshArrays(
        points * result["scale"],  # as saving the mesh would
        rows("cells").reshape(-1, len(reference)),
        reference,
        result["order"],
        {group: rows(f"facets {group}").reshape(dim, -1).T for group in groups},
        {name: group for name, group in zip(result["names"], groups, strict=True) if name},
        np.repeat(regions, counts),
        rows("surfaces").reshape(3, -1).T if dim == 3 else None,
    )
