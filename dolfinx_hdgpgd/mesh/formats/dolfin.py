"""Legacy DOLFIN's XML meshes. meshio cannot read their facet tags."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows, multiplicities, side_numbers
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MeshArrays, are_tags, tagged_rows
from dolfinx_hdgpgd.mesh.formats.elements import SIMPLICES, vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import indices, unsupported, warn_of_unused_tags
from dolfinx_hdgpgd.mesh.formats.text import read_xml

_MARKS = ("mesh_value_collection", "mesh_function", "meshfunction")
_CONTAINERS = ("mesh", "vertices", "cells", "domains", "data", "data_entry", "array")
_ROWS = ("vertex", "value", "entity", "element")


def read_dolfin(path: Path, facet_path: Path | None) -> MeshArrays:
    """Read a mesh, with the tags in it or in the files that `dolfin-convert` puts beside it."""
    root = read_xml(path, "a DOLFIN mesh")
    mesh = next(root.iter("mesh"), None)
    if mesh is None:
        raise HDGPGDError(
            f"{path} is not a DOLFIN mesh. If it holds tags, give the "
            "file of its mesh, and this one as facet_file."
        )
    shape = mesh.attrib["celltype"]
    _check_contents(path, root, mesh)
    dim = 2 if shape == "triangle" else 3
    points = _indexed(mesh, "vertex", list("xyz"[: int(mesh.attrib["dim"])]))
    # DOLFIN sorts each cell's vertices, and the tags count its facets in that order.
    cells = np.sort(indices(_indexed(mesh, shape, [f"v{i}" for i in range(dim + 1)]), "a vertex"))

    facet_path = facet_path or _companion(path, "facet_region")
    marks = _marks(facet_path, path, mesh, dim - 1)
    if marks is None and facet_path is not None:
        raise HDGPGDError(f"{facet_path} has no tags of facets, of dimension {dim - 1}.")
    blocks = []
    if marks is not None:
        facets, tags = _facets(marks, cells, facet_path or path)
        blocks.append(vtk_block(SIMPLICES[dim - 1], facets, tagged_rows(tags)))
    regions = np.full(len(cells), -1.0)
    if (marks := _marks(_companion(path, "physical_region"), path, mesh, dim)) is not None:
        table = _table(marks, "value", ["cell_index", "value"])
        table = table if len(table) else _table(marks, "entity", ["index", "value"])
        regions[indices(table[:, 0], "a cell")] = table[:, 1]
    return MeshArrays(points, [vtk_block(shape, cells, tagged_rows(regions)), *blocks])


def _check_contents(path: Path, root: Element, mesh: Element) -> None:
    """Refuse all but one whole mesh of straight simplices."""
    shape, cure = mesh.attrib["celltype"], "Write the mesh as XDMF with the DOLFIN that made it."
    if shape not in ("triangle", "tetrahedron"):
        raise unsupported(path, f"cells of the type {shape!r}", cure)
    if len(list(root.iter("mesh"))) > 1:
        raise unsupported(path, "more than one mesh", "Save each in a file of its own.")
    for tag in sorted({each.tag for each in mesh.iter()} - {*_MARKS, *_CONTAINERS, *_ROWS, shape}):
        raise unsupported(path, f"the element <{tag}> in its mesh of the type {shape!r}", cure)
    for table in (*mesh.findall("vertices"), *mesh.findall("cells")):
        if int(table.get("size", len(table))) != len(table):
            raise ValueError(f"it has {len(table)} of its {table.get('size')} {table.tag}")


def _companion(path: Path, kind: str) -> Path | None:
    stem = path.name[: path.name.lower().rindex(".xml")]
    files = (path.with_name(f"{stem}_{kind}{suffix}") for suffix in (".xml", ".xml.gz"))
    return next((file for file in files if file.is_file()), None)


def _marks(path: Path | None, mesh_path: Path, mesh: Element, dim: int) -> Element | None:
    """The element that tags this dimension, in a file of its own or else in the mesh."""
    root = mesh if path is None else read_xml(path, "a DOLFIN mesh function")
    found = [each for each in root.iter() if each.tag in _MARKS and each.get("dim") == str(dim)]
    if not found:
        return None
    if others := [each for each in found if each not in found[0].iter()]:
        names = [each.get("name", each.tag) for each in others]
        warn_of_unused_tags(path or mesh_path, names, "remove the array before them.")
    if not all(are_tags(_table(found[0], tag, ["value"])) for tag in ("value", "entity")):
        raise HDGPGDError(f"The tags in {path or mesh_path} must be 32-bit integers.")
    return found[0]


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
    by_cell = cells[:, facet_nodes(cells.shape[1] - 1, 1)]
    if marks.find("entity") is None:
        table = _table(marks, "value", ["cell_index", "local_entity", "value"])
        cell, side = indices(table[:, :2], "a cell or of its facet").T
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
    is_alone = multiplicities(side_numbers(facets[is_marked | is_exterior])) == 1
    return is_alone.sum() / (is_marked.sum() * facets.shape[1])
