"""XDMF meshes with facet tags, as DOLFINx and meshio write them.

DOLFINx's own reader needs the names of the grids, which differ from writer to writer, and keeps
the z of a planar mesh.
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import dolfinx
import h5py
import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.mesh.arrays import MOST_CELL_NODES, MOST_ORDER, MeshArrays
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.simplex import lagrange

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "tetrahedron": 3}
_CELL_TYPES = {2: dolfinx.mesh.CellType.triangle, 3: dolfinx.mesh.CellType.tetrahedron}


def read_xdmf(path: Path, facet_path: Path | None) -> MeshArrays:
    """Read the cells in `path`, and the facet tags in `facet_path` or else in `path` too."""
    grids = _grids(path)
    dim = max((dim for dim, grid in grids if grid.find("Geometry") is not None), default=0)
    if dim < 2:
        raise HDGPGDError(f"{path} has no triangles or tetrahedra. Give the file with the cells.")
    grid = next(grid for each, grid in grids if each == dim and grid.find("Geometry") is not None)
    points = _data(grid, "Geometry", path).astype(float)
    cells = _node_numbers(grid, path, len(points))
    orders = {math.comb(order + dim, dim): order for order in range(1, MOST_ORDER + 1)}
    if cells.shape[1] not in orders or points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise HDGPGDError(f"{path} has cells {cells.shape} and points {points.shape}: not a mesh.")
    order = orders[cells.shape[1]]
    cells = cells[:, dolfinx.cpp.io.perm_vtk(_CELL_TYPES[dim], cells.shape[1])]
    facets = _facet_tags(facet_path or path, dim, points)
    return MeshArrays(points, cells, lagrange(dim, order).points, order, facets, {})


def _facet_tags(path: Path, dim: int, points: Array) -> dict[int, Array]:
    found = [
        (grid, attribute)
        for each, grid in _grids(path)
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if each == dim - 1 and attribute.get("Name") != "gmsh:geometrical"
    ]
    if len(found) != 1:
        names = ", ".join(repr(attribute.get("Name")) for _, attribute in found) or "none"
        raise HDGPGDError(
            f"{path} must hold one set of facet tags, but it has: {names}. If they are in a file "
            "of their own, give it as facet_file. To choose among several, use DOLFINx's XDMFFile "
            "and Domain(mesh, facet_tags)."
        )
    grid, attribute = found[0]
    if grid.find("Geometry") is not None:
        own = _data(grid, "Geometry", path)
        if len(own) != len(points) or not np.array_equal(own[:, :dim], points[:, :dim]):
            raise HDGPGDError(f"The facet tags in {path} are for a mesh with other points.")
    vertices = _node_numbers(grid, path, len(points))[:, :dim]
    tags = _data(attribute, ".", path).ravel()
    if len(tags) != len(vertices) or (tags != np.rint(tags)).any() or tags.max() >= 2**31:
        raise HDGPGDError(f"The facet tags in {path} must be one 32-bit integer for each facet.")
    return {int(tag): vertices[tags == tag] for tag in np.unique(tags[tags >= 0])}


def _grids(path: Path) -> list[tuple[int, Element]]:
    """Each grid that has cells, with their dimension."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise HDGPGDError(f"{path} is cut off, or is not an XDMF file: {error}.") from None
    grids = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            kind = topology.get("TopologyType") or topology.get("Type") or ""
            shape = re.sub(r"_\d+$", "", kind.lower())
            if shape not in _DIMENSIONS:
                raise HDGPGDError(
                    f"{path} has cells of the type {kind!r}. Only triangles and tetrahedra are "
                    "supported, and their facets must be in a grid or a file of their own."
                )
            grids.append((_DIMENSIONS[shape], grid))
    return grids


def _node_numbers(grid: Element, path: Path, count: int) -> Array:
    nodes = _data(grid, "Topology", path).astype(np.int64)
    if nodes.ndim != 2 or not nodes.size or nodes.min() < 0 or nodes.max() >= count:
        raise HDGPGDError(f"{path} is damaged: its cells must be rows of numbers of its points.")
    return nodes


def _data(parent: Element, child: str, path: Path) -> Array:
    """The numbers of a child's DataItem, from the XML itself or from an HDF5 file."""
    item = parent.find(f"{child}/DataItem")
    if item is None:
        raise HDGPGDError(f"{path} is damaged: a grid lacks its data.")
    text = (item.text or "").strip()
    try:
        if item.get("Format", "XML") == "XML":
            shape = [int(size) for size in item.get("Dimensions", "").split()]
            return np.array(text.split(), float).reshape(shape)
        name, _, dataset = text.rpartition(":")
        with h5py.File(path.parent / name, "r") as file:
            if file[dataset].size > 3 * MOST_CELL_NODES:
                raise HDGPGDError(f"The mesh in {path} is past the limit of size. Coarsen it.")
            return np.asarray(file[dataset], float)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise HDGPGDError(
            f"The data of {path} cannot be read: {error}. Keep its .h5 file beside it, whole and "
            "under the name that it was written with."
        ) from None
