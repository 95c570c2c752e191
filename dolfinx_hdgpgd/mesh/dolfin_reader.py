"""Legacy DOLFIN's XML meshes. meshio cannot read their facet tags."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.arrays import MeshArrays, distinct_rows, sides, tagged_rows
from dolfinx_hdgpgd.mesh.shapes import SIMPLICES, vtk_block
from dolfinx_hdgpgd.mesh.text import read_xml
from dolfinx_hdgpgd.parallel import Array


def read_dolfin(path: Path, facet_path: Path | None) -> MeshArrays:
    """Read a mesh, with the tags in it or in the files that `dolfin-convert` puts beside it."""
    root = read_xml(path, "a DOLFIN mesh")
    mesh = next(root.iter("mesh"), None)
    if mesh is None or mesh.get("celltype") not in ("triangle", "tetrahedron"):
        raise HDGPGDError(
            f"{path} is not a DOLFIN mesh of triangles or tetrahedra. If it holds tags, give the "
            "file of its mesh, and this one as facet_file."
        )
    shape = mesh.attrib["celltype"]
    dim = 2 if shape == "triangle" else 3
    points = _indexed(mesh, "vertex", list("xyz"[: int(mesh.attrib["dim"])]))
    # DOLFIN sorts each cell's vertices, and the tags count its facets in that order.
    cells = np.sort(_indexed(mesh, shape, [f"v{i}" for i in range(dim + 1)]).astype(np.int64))

    facet_path = facet_path or _companion(path, "facet_region")
    marks = _marks(facet_path, mesh, dim - 1)
    if marks is None and facet_path is not None:
        raise HDGPGDError(f"{facet_path} has no tags of facets, of dimension {dim - 1}.")
    blocks = []
    if marks is not None:
        facets, tags = _facets(marks, cells, facet_path or path)
        blocks.append(vtk_block(SIMPLICES[dim - 1], facets, tagged_rows(tags)))
    regions = np.full(len(cells), -1.0)
    if (marks := _marks(_companion(path, "physical_region"), mesh, dim)) is not None:
        table = _table(marks, "value", ["cell_index", "value"])
        table = table if len(table) else _table(marks, "entity", ["index", "value"])
        regions[table[:, 0].astype(np.int64)] = table[:, 1]
    return MeshArrays(points, [vtk_block(shape, cells, tagged_rows(regions)), *blocks])


def _companion(path: Path, kind: str) -> Path | None:
    stem = path.name[: path.name.lower().rindex(".xml")]
    files = (path.with_name(f"{stem}_{kind}{suffix}") for suffix in (".xml", ".xml.gz"))
    return next((file for file in files if file.is_file()), None)


def _marks(path: Path | None, mesh: Element, dim: int) -> Element | None:
    """The element that tags this dimension, in a file of its own or else in the mesh."""
    root = mesh if path is None else read_xml(path, "a DOLFIN mesh function")
    kinds = ("mesh_value_collection", "mesh_function", "meshfunction")
    found = (each for each in root.iter() if each.tag in kinds and each.get("dim") == str(dim))
    return next(found, None)


def _table(parent: Element, tag: str, columns: list[str]) -> Array:
    rows = [[each.attrib[name] for name in columns] for each in parent.iter(tag)]
    return np.array(rows, float).reshape(-1, len(columns))


def _indexed(parent: Element, tag: str, columns: list[str]) -> Array:
    table = _table(parent, tag, ["index", *columns])
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise ValueError(f"the indices of each {tag} do not count up from 0")
    return table[:, 1:]


def _facets(marks: Element, cells: Array, path: Path) -> tuple[Array, Array]:
    """The vertices of the tagged facets, and their tags."""
    by_cell = sides(cells).reshape(cells.shape[1], len(cells), -1).swapaxes(0, 1)
    if marks.find("entity") is None:
        table = _table(marks, "value", ["cell_index", "local_entity", "value"])
        cell, side = table[:, :2].astype(np.int64).T
        return by_cell[cell, side], table[:, 2]

    # The oldest form has only DOLFIN's own numbers of the facets. By version, these follow the
    # sorted vertices or the cells. Under the wrong ones, the marked facets would be scattered.
    tags = _indexed(marks, "entity", ["value"])[:, 0]
    facets = by_cell.reshape(-1, cells.shape[1] - 1)
    first, which = distinct_rows(facets[:, ::-1])
    if len(tags) != len(first):
        raise HDGPGDError(f"{path} tags {len(tags)} facets, but the mesh has {len(first)}.")
    is_exterior = np.bincount(which) == 1
    numberings = [np.arange(len(first)), np.argsort(first)]
    disorder = [_disorder(facets[first[each]], is_exterior[each], tags) for each in numberings]
    if min(disorder) > 0.25:
        raise HDGPGDError(
            f"{path} numbers its facets in an order that is not known. Write the tags as XDMF with "
            "the DOLFIN that made them, or move the file away and use `boundaries`."
        )
    return facets[first[numberings[np.argmin(disorder)]]], tags


def _disorder(facets: Array, is_exterior: Array, tags: Array) -> float:
    """How ragged the marked facets are: the share of their ends or edges that no other has."""
    values, counts = np.unique(tags[~is_exterior], return_counts=True)
    is_marked = tags != (values[counts.argmax()] if len(values) else -1)
    if not is_marked.any():
        return 0
    rims = sides(facets[is_marked | is_exterior])
    is_alone = np.bincount(distinct_rows(rims)[1]) == 1
    return is_alone.sum() / (is_marked.sum() * facets.shape[1])
