"""VTK's files, through meshio, which leaves out the cells that it does not know."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MeshArrays, are_regions, tagged_rows
from dolfinx_hdgpgd.mesh.formats.elements import SHAPES, vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import unsupported, warn_of_unused_tags
from dolfinx_hdgpgd.mesh.formats.text import decode

FORMATS = (".vtu", ".vtk")
_LAGRANGE_TYPES = range(68, 74)
# VTK's codes of the cells that are read, and of those that have no extent.
_KNOWN_TYPES = {0, 1, 2, 3, 5, 9, 10, 12, 13, 14, *range(21, 30), 32, 35, *_LAGRANGE_TYPES}
_OTHER_TYPES = {4: "polyline", 6: "triangle strip", 7: "polygon", 8: "pixel", 11: "voxel"}
_OTHER_TYPES |= {42: "polyhedron", 74: "Lagrange pyramid"} | dict.fromkeys(range(75, 82), "Bézier")
_USUAL_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "MaterialID", "cell_tags")
_SIMPLIFY = "Convert the cells with ParaView's Tetrahedralize filter, or save the mesh as .msh."
_MERGE = "Merge the pieces with ParaView's Clean to Grid filter, and save them without ghost cells."


def read_with_meshio(path: Path) -> MeshArrays:
    """Read a mesh whose facets are among its elements, with one array of integers as their tags."""
    mesh = _parsed(path)
    if any(np.any(part) for part in mesh.cell_data.get("vtkGhostType", [])):
        raise unsupported(path, "an array of ghost or hidden cells", _MERGE)
    blocks = []
    for cells, tags in zip(mesh.cells, _tags(mesh, path), strict=True):
        if shape := SHAPES.get(re.sub(r"VTK_LAGRANGE_(?!PYRAMID)|\d+$", "", cells.type).lower()):
            blocks.append(vtk_block(shape, np.asarray(cells.data, np.int64), tagged_rows(tags)))
        elif cells.type not in ("vertex", "empty"):
            raise unsupported(path, f"cells of the type {cells.type!r}", _SIMPLIFY)
        # VTK has changed the order of these cells' nodes, and programs write either.
        if cells.type == "VTK_LAGRANGE_HEXAHEDRON" and blocks[-1].order > 1:
            cure = "Save them as triquadratic hexahedra, or as .msh or XDMF."
            raise unsupported(path, "cells of the type 'Lagrange hexahedron'", cure)
    return MeshArrays(np.asarray(mesh.points, float), blocks)


def _parsed(path: Path) -> Any:
    """The mesh as meshio has it, refused unless that has all the file's cells."""
    try:
        import meshio  # slow to import, and seldom needed
    except ImportError:
        raise HDGPGDError(f"{path} needs meshio. Install it with `pip install meshio`.") from None
    data, types, mesh, failure = path.read_bytes(), list[Array](), None, None
    is_xml = path.suffix.lower() == ".vtu"
    if is_xml:
        header = decode(data.partition(b"<AppendedData")[0])
        counts = re.findall(r"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", header)
        if len(counts) > 1:
            raise unsupported(path, "more than one piece", _MERGE)
        # Version 2 differs only in cells that are refused here, but meshio refuses it as a whole.
        data = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d"', rb'\g<1>1.0"', data, count=1)
    else:
        is_binary = "BINARY" in decode(data[:512]).upper().split("\n")[2:3]
        # meshio needs the line end that Gmsh leaves off a binary file.
        data = data + b"\n" if is_binary else decode(data).encode("ascii", "replace")
        if data.startswith(b"# vtk DataFile Version 5"):  # in which meshio takes int for 64 bits
            data = re.sub(rb"(?m)^(SCALARS \S+|\S+ \d+ \d+) int\b", rb"\1 vtktypeint32", data)
        types = _legacy_types(data, is_binary)
        if b"OFFSETS" not in data and np.isin(types, _LAGRANGE_TYPES).any():
            cure = "Save the mesh as .msh or .vtu."
            raise unsupported(path, "Lagrange cells in a format before VTK's 5.1", cure)
        counts = [len(each) for each in types]

    class Recording(meshio.vtu._vtu.VtuReader):  # noqa: SLF001
        def read_data(self, element: Any) -> Array:
            values = super().read_data(element)
            types.extend([values] if element.get("Name") == "types" else [])
            return values

    with tempfile.TemporaryDirectory(prefix="hdgpgd-") as folder:
        (copy := Path(folder) / path.name).write_bytes(data)
        try:  # each format's own reader, because `meshio.read` ends the program when it fails
            with contextlib.redirect_stderr(io.StringIO()):
                found = Recording(copy) if is_xml else meshio.vtk.read(copy)
            mesh = meshio.Mesh(found.points, found.cells, cell_data=found.cell_data)
        except Exception as error:
            failure = error
    if mesh is None or sum(map(len, mesh.cells)) < sum(map(int, counts)):
        codes = {int(code) for each in types for code in np.unique(each)}
        for code in sorted(codes - _KNOWN_TYPES):
            name = f" ({_OTHER_TYPES[code]})" if code in _OTHER_TYPES else ""
            raise unsupported(path, f"cells of VTK's type {code}{name}", _SIMPLIFY)
    if mesh is None:
        raise HDGPGDError(
            f"meshio cannot read {path} ({failure!r}). If ParaView opens it, save it from there as "
            "an unstructured grid in a .vtu file."
        ) from failure
    return mesh


def _legacy_types(data: bytes, is_binary: bool) -> list[Array]:
    """The code of each cell of a .vtk file, unless the grid is structured."""
    if (match := re.search(rb"(?i)\bCELL_TYPES[ \t]+(\d+)[^\n]*\n", data)) is None:
        return []
    if is_binary:
        return [np.frombuffer(data, ">i4", int(match[1]), match.end())]
    return [np.array(data[match.end() :].split(None, int(match[1]))[: int(match[1])], np.int64)]


def _tags(mesh: Any, path: Path) -> list[Array]:
    """The tags of each block's elements."""
    found = {
        name: [np.ravel(part).astype(float) for part in parts]
        for name, parts in mesh.cell_data.items()
        if all(np.size(part) == len(part) for part in parts)
        and are_regions(np.concatenate(parts, axis=None))
        and not name.startswith(("vtk", "gmsh:geometrical"))
    }
    names = [name for name in _USUAL_NAMES if name in found][:1] or list(found)
    if len(names) > 1 and len({cells.dim for cells in mesh.cells}) > 1:
        raise HDGPGDError(
            f"{path} has several arrays that could be its tags: {', '.join(map(repr, names))}. "
            "Name the right one 'cell_tags', or remove the others."
        )
    unused = [name for name in names if np.ptp(np.concatenate(found[name]))]
    if len(names) > 1 and unused:
        warn_of_unused_tags(path, unused, "name the right one 'cell_tags', or remove the others.")
    return found[names[0]] if len(names) == 1 else [np.full(len(each), -1) for each in mesh.cells]
