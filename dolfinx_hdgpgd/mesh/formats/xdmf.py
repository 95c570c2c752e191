"""XDMF meshes with tags, as DOLFINx, DOLFIN and meshio write them.

DOLFINx's own reader needs the names of the grids, which differ from writer to writer. meshio's
takes only one grid, and DOLFINx writes one for each set of tags.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block, MeshArrays, are_regions, are_tags, tagged_rows
from dolfinx_hdgpgd.mesh.formats.elements import SHAPES, VERTICES, vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import indices, unsupported, warn_of_unused_tags
from dolfinx_hdgpgd.mesh.formats.xdmf_data import REWRITE, XdmfFile

_SHAPES = SHAPES | {"polyvertex": "point", "polyline": "polyline"}
# The shape and the number of nodes for each code of a mixed topology. For 0, the number follows.
_MIXED = {
    1: ("point", 0),
    2: ("polyline", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_OTHER_CODES = {3: " (polygon)", 16: " (polyhedron)"}
_RUN = 4096  # elements of a mixed topology that are looked at together


@dataclass(frozen=True)
class _ElementGrid:
    """A grid's XML, its blocks, and where each block's elements stand among all of the grid's."""

    xml: Element
    blocks: list[Block]
    places: list[Array]
    count: int

    def has(self, dim: int) -> bool:
        return any(block.dim == dim for block in self.blocks)

    def attributes(self) -> list[Element]:
        """The attributes that may be tags."""
        found = self.xml.findall("Attribute[@Center='Cell']")
        physical = [each for each in found if each.get("Name") == "gmsh:physical"]
        return physical or [each for each in found if each.get("Name") != "gmsh:geometrical"]

    def tagged(self, dim: int, tags: Array) -> list[Block]:
        return [
            replace(block, groups=tagged_rows(tags[places]))
            for block, places in zip(self.blocks, self.places, strict=True)
            if block.dim == dim
        ]


def read_xdmf(path: Path, facet_path: Path | None, needs_tags: bool) -> MeshArrays:
    """Read the cells in `path`, and the facet tags in `facet_path` or else in `path` too."""
    file = XdmfFile(path)
    grids = _grids(file)
    meshes = [grid for grid in grids if grid.xml.find("Geometry") is not None]
    dim = max((block.dim for grid in meshes for block in grid.blocks), default=0)
    if dim < 2:
        raise HDGPGDError(f"{path} has no triangles or tetrahedra. Give the file with the cells.")
    mesh = next(grid for grid in meshes if grid.has(dim))
    points = _points(file, mesh.xml)
    _check_one_mesh(file, mesh, grids, points, dim)
    cells = _cells(file, mesh, grids, dim)
    if facet_path is not None:
        file = XdmfFile(facet_path)
        grids = _grids(file)
    facets = _facets(file, grids, dim, points, needs_tags or facet_path is not None)
    return MeshArrays(points, cells + facets)


def _check_one_mesh(
    file: XdmfFile, mesh: _ElementGrid, grids: list[_ElementGrid], points: Array, dim: int
) -> None:
    """Refuse further cells. Other grids may repeat the mesh's, with tags or at other times."""
    by_xml, geometry = {grid.xml: grid for grid in grids}, file.child(mesh.xml, "Geometry")
    for xml in file.root.iter("Grid"):
        grid, has_points = by_xml.get(xml), file.child(xml, "Geometry") not in (None, geometry)
        if grid is mesh or not (grid.has(dim) if grid else has_points):
            continue
        own = _points(file, xml) if has_points else points
        ours, theirs = _corners(mesh, points, dim), _corners(grid or mesh, own, dim)
        if not all(size in ours and _are_among(theirs[size], ours[size]) for size in theirs):
            name, first = (each.get("Name", "") for each in (xml, mesh.xml))
            what = f"a further grid {name!r}, with other cells than those of the grid {first!r}"
            raise unsupported(file.path, what, "Merge the grids, or save the one mesh by itself.")


def _corners(grid: _ElementGrid, points: Array, dim: int) -> dict[int, Array]:
    """The coordinates of the cells' vertices, (cells, vertices, 3), by their number of vertices."""
    points, found = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), dict[int, list[Array]]()
    for block in (block for block in grid.blocks if block.dim == dim):
        size = len(VERTICES[block.shape])
        found.setdefault(size, []).append(points[block.nodes[:, :size]])
    return {size: np.concatenate(parts) for size, parts in found.items()}


def _are_among(cells: Array, others: Array) -> bool:
    """Whether each cell is one of the others, in any order of the cells and of their vertices."""
    if np.array_equal(cells, others):
        return True
    vertices = distinct_rows(np.concatenate([others, cells]).reshape(-1, 3))[1]
    first, _ = distinct_rows(np.sort(vertices.reshape(-1, cells.shape[1])))
    return bool((first < len(others)).all())


def _cells(file: XdmfFile, mesh: _ElementGrid, grids: list[_ElementGrid], dim: int) -> list[Block]:
    """The cells, in their regions if exactly one attribute of integers gives any."""
    cells = [block for block in mesh.blocks if block.dim == dim]
    found, names = [], []
    for grid in filter(lambda grid: grid.has(dim), grids):
        for attribute in grid.attributes():
            is_real = attribute.find("DataItem[@DataType='Float']") is not None
            if is_real and len(grid.attributes()) > 1:
                continue
            tags = file.data(attribute).ravel()
            if len(tags) == grid.count and are_regions(tags):
                found.append((grid, grid.tagged(dim, tags)))
                if np.ptp(tags) or sum(len(each.nodes) for each in cells) > len(tags):
                    names.append(attribute.get("Name", ""))
    if len(found) == 1 and found[0][0] is mesh:
        return found[0][1]
    tagged = found[0][1] if len(found) == 1 else []
    if len(cells) > 1 or [block.shape for block in tagged] != [cells[0].shape]:
        if names:
            warn_of_unused_tags(file.path, names, "keep one such array alone, in the mesh's grid.")
        return cells
    # DOLFINx lists the tagged cells again, in an order of their own.
    corners, count = len(VERTICES[cells[0].shape]), len(cells[0].nodes)
    rows = np.concatenate([cells[0].nodes[:, :corners], tagged[0].nodes[:, :corners]])
    first, which = distinct_rows(np.sort(rows))
    same = first[which[count:]]
    if (same >= count).any():  # it numbers the same points in another way
        if names:
            warn_of_unused_tags(file.path, names, "put them in the mesh's grid.")
        return cells
    return [replace(cells[0], groups={tag: same[rows] for tag, rows in tagged[0].groups.items()})]


def _facets(
    file: XdmfFile, grids: list[_ElementGrid], dim: int, points: Array, needs_tags: bool
) -> list[Block]:
    found = [(grid, each) for grid in grids if grid.has(dim - 1) for each in grid.attributes()]
    if not found and not needs_tags:
        return []
    if len(found) != 1:
        names = ", ".join(repr(attribute.get("Name")) for _, attribute in found) or "none"
        raise HDGPGDError(
            f"{file.path} must hold one set of facet tags, but it has: {names}. If they are in a "
            "file of their own, give it as facet_file. If there are none, locate the boundaries "
            "with `boundaries`. To choose among several, use DOLFINx's XDMFFile and "
            "Domain(mesh, facet_tags)."
        )
    grid, attribute = found[0]
    if file.child(grid.xml, "Geometry") is not None:
        own = _points(file, grid.xml)
        shared = min(own.shape[1], points.shape[1])
        if len(own) != len(points) or not np.array_equal(own[:, :shared], points[:, :shared]):
            raise HDGPGDError(f"The facet tags in {file.path} are for a mesh with other points.")
    tags = file.data(attribute).ravel()
    if len(tags) != grid.count or not are_tags(tags):
        raise HDGPGDError(
            f"The facet tags in {file.path} must be one 32-bit integer for each facet."
        )
    return grid.tagged(dim - 1, tags)


def _points(file: XdmfFile, grid: Element) -> Array:
    geometry = file.child(grid, "Geometry")
    assert geometry is not None
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise unsupported(file.path, f"a geometry of the type {kind}", REWRITE)
    if any(map(float, geometry.get("Origin", "").split())):
        raise unsupported(file.path, "a geometry with an Origin", REWRITE)
    points = file.data(geometry)
    if "_" in kind and len(geometry.findall("DataItem")) != len(kind.split("_")):
        raise ValueError(f"its geometry of the type {kind} lacks a DataItem for each coordinate")
    is_table = points.ndim == 2 and points.shape[1] in (2, 3)
    return points if is_table else points.reshape(-1, len(kind.replace("_", "")))


def _grids(file: XdmfFile) -> list[_ElementGrid]:
    """Each grid that has elements."""
    grids = []
    for grid in file.root.iter("Grid"):
        if (topology := file.child(grid, "Topology")) is None:
            continue
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        name, _, size = kind.lower().partition("_")
        if name != "mixed" and name not in _SHAPES:
            raise unsupported(file.path, f"cells of the type {kind!r}", REWRITE)
        if name == "polyvertex":  # which need not list its points
            grids.append(_grid(grid, [], 0))
            continue
        if topology.get("Order"):
            raise unsupported(file.path, "a topology with an Order of its own", REWRITE)
        numbers = indices(file.data(topology), "a point")
        stated = topology.get("NumberOfElements", "")
        if name == "mixed":
            runs = _runs(file.path, numbers.ravel())
        else:
            shape = _SHAPES[name]
            if numbers.ndim != 2 or (1 in numbers.shape and str(len(numbers)) != stated):
                corners = 2 if shape == "polyline" else len(VERTICES[shape])
                width = int(topology.get("NodesPerElement") or size or corners)
                numbers = numbers.reshape(-1, width)
            runs = [(shape, numbers)]
        grids.append(_grid(grid, runs, int(topology.get("BaseOffset", "0"))))
        if stated and int(stated) != grids[-1].count:
            raise ValueError(f"a topology of {stated} elements has {grids[-1].count}")
    return grids


def _grid(xml: Element, runs: list[tuple[str, Array]], base: int) -> _ElementGrid:
    """A grid with one block for each kind of element."""
    kinds: dict[tuple[str, int], list[tuple[Array, Array]]] = {}
    count = 0
    for shape, nodes in runs:
        if shape != "point" and len(nodes):
            places = count + np.arange(len(nodes))
            rows = nodes - base
            if shape == "polyline":  # a chain of segments
                shape, places = "interval", places.repeat(nodes.shape[1] - 1)
                rows = np.stack([rows[:, :-1], rows[:, 1:]], axis=2).reshape(-1, 2)
            kinds.setdefault((shape, rows.shape[1]), []).append((rows, places))
        count += len(nodes)
    blocks, all_places = [], []
    for (shape, _), parts in kinds.items():
        nodes, places = map(np.concatenate, zip(*parts, strict=True))
        blocks.append(vtk_block(shape, nodes, {}))
        all_places.append(places)
    return _ElementGrid(xml, blocks, all_places, count)


def _runs(path: Path, numbers: Array) -> list[tuple[str, Array]]:
    """The shape and nodes of each run of like elements in a mixed topology."""
    runs = []
    while len(numbers):
        if numbers[0] not in _MIXED:
            code = f"{numbers[0]}{_OTHER_CODES.get(numbers[0], '')}"
            raise unsupported(path, f"cells with the code {code} in a mixed topology", REWRITE)
        shape, size = _MIXED[numbers[0]]
        head = 1 if size else 2
        width = head + (size or max(numbers[1], 1))
        rows = numbers[: max(min(len(numbers) // width, _RUN), 1) * width].reshape(-1, width)
        is_like = (rows[:, :head] == rows[0, :head]).all(axis=1)
        length = len(rows) if is_like.all() else is_like.argmin()
        runs.append((shape, rows[:length, head:]))
        numbers = numbers[length * width :]
    return runs
