"""VTK's and Medit's files, through meshio."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.arrays import MOST_REGIONS, MeshArrays, are_tags, tagged_rows
from dolfinx_hdgpgd.mesh.shapes import vtk_block
from dolfinx_hdgpgd.mesh.text import decode
from dolfinx_hdgpgd.parallel import Array

FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".meshb": "medit"}
# By a part of meshio's name, which for arbitrary orders is VTK's own.
_SHAPES = {
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
}
_USUAL_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "MaterialID", "cell_tags")


def read_with_meshio(path: Path) -> MeshArrays:
    """Read a mesh whose facets are among its elements, with one array of integers as their tags."""
    mesh = _parsed(path)
    blocks = []
    for cells, tags in zip(mesh.cells, _tags(mesh, path), strict=True):
        shape = next((_SHAPES[part] for part in _SHAPES if part in cells.type.lower()), None)
        if shape is not None:
            blocks.append(vtk_block(shape, np.asarray(cells.data, np.int64), tagged_rows(tags)))
        elif cells.type != "vertex":
            raise HDGPGDError(
                f"{path} has cells of the type {cells.type!r}, which is not supported."
            )
    return MeshArrays(np.asarray(mesh.points, float), blocks)


def _parsed(path: Path) -> Any:
    try:
        import meshio  # slow to import, and seldom needed
    except ImportError:
        raise HDGPGDError(f"{path} needs meshio. Install it with `pip install meshio`.") from None
    suffix = path.suffix.lower()
    # Each format's own reader, because `meshio.read` ends the program when it fails.
    read = getattr(meshio, FORMATS[suffix]).read
    try:
        text = decode(path.read_bytes()) if suffix in (".mesh", ".vtk") else None
        if text is None or "BINARY" in text[:512].split("\n")[2:3]:
            return read(str(path))
        with tempfile.TemporaryDirectory(prefix="hdgpgd-") as folder:
            copy = Path(folder) / f"plain{suffix}"
            copy.write_bytes(text.encode("ascii", "replace"))
            return read(str(copy))
    except Exception as error:
        raise ValueError(f"meshio finds {str(error) or 'it malformed'}") from error


def _tags(mesh: Any, path: Path) -> list[Array]:
    """The tags of each block's elements."""
    found = {
        name: [np.ravel(part).astype(float) for part in parts]
        for name, parts in mesh.cell_data.items()
        if all(np.size(part) == len(part) and are_tags(np.ravel(part)) for part in parts)
        and len(np.unique(np.concatenate(parts, axis=None))) <= MOST_REGIONS
        and not name.startswith(("vtk", "gmsh:geometrical"))
    }
    names = [name for name in _USUAL_NAMES if name in found][:1] or list(found)
    if len(names) > 1 and len({cells.dim for cells in mesh.cells}) > 1:
        raise HDGPGDError(
            f"{path} has several arrays that could be its tags: {', '.join(map(repr, names))}. "
            "Name the right one 'cell_tags', or remove the others."
        )
    return found[names[0]] if len(names) == 1 else [np.full(len(each), -1) for each in mesh.cells]
