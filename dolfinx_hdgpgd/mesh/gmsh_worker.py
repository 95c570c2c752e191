"""Meshing, in Gmsh's process. To start quickly, NumPy is imported only for a large mesh."""

import array
import importlib
import math
import sys
from collections.abc import Callable, Iterable

if "numpy" not in sys.modules:
    sys.modules["numpy"] = None  # type: ignore[assignment]  # Gmsh then returns lists

import gmsh

from dolfinx_hdgpgd.mesh.gmsh_opening import Geometry, Refusal, raise_logged_error

_FEW_SEGMENTS = 1500  # along the curves. With more, the size of the mesh is estimated first
_FEW_CELLS = 5000
_FEW_ITEMS = 50_000  # nodes and elements. With more, lists cost more time than importing NumPy
_GROUPS = {1: "Physical Curve", 2: "Physical Surface", 3: "Physical Volume"}

type Table = dict[str, object]


_BLOCKS: dict[str, bytes] = {}


def read(geometry: Geometry, is_saved: bool, order: int | None, most_cells: int) -> Table:
    """The mesh. If it is too large, only an estimate of its `count` of cells."""
    dim, size_factor = geometry.open(meshing=True), geometry.size_factor
    if not gmsh.model.getPhysicalGroups():
        raise Refusal("has no physical groups. Gmsh drops them from MSH 2.2 with Mesh.SaveAll.")
    if not is_saved:
        order = order or geometry.order
        if not _count(dim):  # or else the script has meshed itself
            coarsening = 1 / size_factor if size_factor < 0.1 else _segments() / _FEW_SEGMENTS
            if coarsening > 1:
                count = _estimate(
                    lambda by: geometry.open(size_factor=by * size_factor), coarsening
                )
                if count > most_cells:
                    return {"count": count}
                geometry.open(meshing=True)
            gmsh.option.setNumber("Mesh.ElementOrder", order)
            gmsh.model.mesh.generate(dim)
        elif _has_curves(dim) and gmsh.model.mesh.getElementProperties(_kinds(dim)[0])[2] != order:
            gmsh.model.mesh.setOrder(order)
        raise_logged_error()
    tables = _tables(max((each for each in (2, 3) if _count(each)), default=2))
    return tables | {"constants": geometry.constants, "blocks": _BLOCKS}


def _has_curves(dim: int) -> bool:
    """Whether there is a geometry. A merged mesh has none, and a new order would straighten it."""
    kinds = [gmsh.model.getType(*entity) for entity in gmsh.model.getEntities(dim)]
    return not any(kind.startswith(("Discrete", "Partition")) for kind in kinds)


def _kinds(dim: int) -> list[int]:
    return list(gmsh.model.mesh.getElementTypes(dim))


def _count(dim: int) -> int:
    items = gmsh.model.mesh.getMaxNodeTag() + gmsh.model.mesh.getMaxElementTag()
    if items > _FEW_ITEMS and sys.modules.get("numpy", True) is None:
        del sys.modules["numpy"]
        importlib.reload(gmsh)  # the session lives in the shared library, and carries on
    return sum(map(len, gmsh.model.mesh.getElements(dim)[1]))


def _segments() -> float:
    """Roughly how many segments the curves will have, from a far coarser mesh of them."""
    coarser, size_factor = 100, gmsh.option.getNumber("Mesh.MeshSizeFactor")
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    for by in (coarser**2, coarser, 1):
        gmsh.option.setNumber("Mesh.MeshSizeFactor", by * size_factor)
        gmsh.model.mesh.generate(1)
        count = _count(1)
        gmsh.model.mesh.clear()
        if count > _FEW_SEGMENTS:
            break
    return count * by


def _estimate(open_coarser: Callable[[float], int], coarsening: float) -> float:
    """The number of cells, extrapolated from ever finer meshes that are still quick to make."""
    previous = 0
    for halvings in range(math.ceil(math.log2(coarsening)) + 4, 1, -1):
        try:
            dim = open_coarser(2.0**halvings)
            gmsh.option.setNumber("Mesh.ElementOrder", 1)
            gmsh.model.mesh.generate(dim)
            count = _count(dim)
        except Exception:  # too coarse for this geometry
            count = 0
        if previous and count > _FEW_CELLS:
            return count * min(count / previous, 2**dim) ** halvings
        previous = count
    return 0


def _write(name: str, code: str, blocks: Iterable) -> None:
    """Join Gmsh's lists or arrays in a file, as doubles (code "d") or as node tags ("Q")."""
    _BLOCKS[name] = b"".join(array.array(code, x) if isinstance(x, list) else x for x in blocks)


def _write_facets(name: str, dim: int, entities: Iterable[int]) -> bool:
    """Write the vertices of the entities' facets, as (dim, facets). False if there are none."""
    blocks = [
        (nodes, len(nodes) // len(ids))
        for entity in entities
        for _, ids, nodes in zip(*gmsh.model.mesh.getElements(dim - 1, entity), strict=True)
        if len(ids)
    ]
    _write(name, "Q", (nodes[i::size].copy() for i in range(dim) for nodes, size in blocks))
    return bool(blocks)


def _tables(dim: int) -> Table:
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    _write("tags", "Q", [tags])
    _write("points", "d", [points])
    table = _cells(dim) | {"dim": dim, "scale": gmsh.option.getNumber("Mesh.ScalingFactor")}
    if dim == 3:  # the borders between partitions are no surfaces of the model
        surfaces = [tag for _, tag in gmsh.model.getEntities(2)]
        _write_facets("surfaces", 3, (s for s in surfaces if gmsh.model.getParent(2, s)[0] != 3))
    groups = []
    for _, group in gmsh.model.getPhysicalGroups(dim - 1):
        entities = gmsh.model.getEntitiesForPhysicalGroup(dim - 1, group)
        if _write_facets(f"facets {group}", dim, entities):
            groups.append(group)
    if not groups:
        raise Refusal(
            f"is a {dim}D mesh with no {_GROUPS[dim - 1]}, so its boundaries have no names. "
            + ("If it should be 3D, add a Physical Volume." if dim == 2 else "Add them.")
        )
    names = [gmsh.model.getPhysicalName(dim - 1, group) for group in groups]
    return table | {"groups": groups, "names": names}


def _cells(dim: int) -> Table:
    """Write the cells of the physical groups, or all of them if no group has any."""
    groups = [group for _, group in gmsh.model.getPhysicalGroups(dim)]
    members = {e for group in groups for e in gmsh.model.getEntitiesForPhysicalGroup(dim, group)}
    blocks: dict[int, list] = {}
    regions = []
    for entity in sorted(members) or [tag for _, tag in gmsh.model.getEntities(dim)]:
        parent = gmsh.model.getParent(dim, entity)[1]  # of a partition
        for kind, ids, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            blocks.setdefault(kind, []).append(nodes)
            regions.append((int(parent if parent > 0 else entity), len(ids)))
    if not blocks:
        raise Refusal(
            "has no triangles or tetrahedra. Put the fluid in a Physical Surface or a Physical "
            "Volume, because Gmsh saves only physical groups, and mesh it before saving."
        )
    properties = [gmsh.model.mesh.getElementProperties(kind) for kind in blocks]
    names = ", ".join(each[0] for each in properties)
    if any(vertices != dim + 1 for *_, vertices in properties):
        raise Refusal(
            f"has quadrilaterals, hexahedra, prisms or pyramids ({names}). Only triangles and "
            "tetrahedra are supported: remove Recombine and Mesh.RecombineAll, and mesh it again."
        )
    _, _, order, size, reference, _ = properties[0]
    if len(blocks) > 1 or size != math.comb(order + dim, dim):
        raise Refusal(
            f"has incomplete cells, or cells of several orders ({names}). Mesh it again with one "
            "Mesh.ElementOrder, and with Mesh.SecondOrderIncomplete = 0."
        )
    (same_kind,) = blocks.values()
    _write("cells", "Q", same_kind)
    return {"reference": list(reference), "order": order, "regions": regions}
