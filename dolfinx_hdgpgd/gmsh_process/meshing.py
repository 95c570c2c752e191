"""Meshing, with any periodic sides and cell sizes that the caller imposes, in Gmsh's process."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gmsh

from dolfinx_hdgpgd.gmsh_process import Refusal
from dolfinx_hdgpgd.gmsh_process.geometry import PLAIN_KINDS, ParametricGeometry, raise_logged_error

_FEW_SEGMENTS = 1500  # along the curves. With more, the size of the mesh is estimated first
_FEW_CELLS = 5000
_FEW_ITEMS = 50_000  # nodes and elements. With more, lists cost more time than importing NumPy

type Table = dict[str, Any]
_SAME_BOX = 1e-3  # of an entity's size. OpenCASCADE's boxes are not tight
# Over a wider range of sizes, Gmsh's frontal algorithm leaves slivers at a graded corner. Its
# Delaunay algorithm does not, for a tenth more cells.
_STEEP, _DELAUNAY = 1000, 5
_OWN_SIZES = {
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromParametricPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}


class Mesher:
    """Gives the mesh of a `geometry` as tables, with prisms of any order if it `allows_prisms`."""

    def __init__(self, geometry: ParametricGeometry, allows_prisms: bool) -> None:
        self._geometry, geometry.allows_prisms = geometry, allows_prisms

    def read(self) -> Table:
        """The mesh of a saved file."""
        self._geometry.open()
        return _tables(self._geometry)

    def mesh(self, order: int | None, most_cells: int, constraints: Table) -> Table:
        """The geometry's mesh, or only an estimate of its `count` of cells if it is too large.

        Args:
            order: The degree of the cells, or None for the source's own.
            most_cells: The limit of size.
            constraints: The arguments of `constrain`.
        """
        geometry = self._geometry

        def prepare(size_factor: float | None = None) -> int:
            is_free = not size_factor and constraints.keys().isdisjoint(("periodic", "sizes"))
            dim = geometry.open(size_factor=size_factor, meshing=is_free)
            if dim < 2:
                raise Refusal(
                    "defines no surface, so there is nothing to mesh. Fill its Curve Loop with a "
                    "Plane Surface, or add a Volume."
                )
            constrain(**constraints)
            return dim

        dim, size_factor = prepare(), geometry.size_factor
        order = order or geometry.order
        if not _count(dim):  # or else the source has meshed itself
            coarsening = 1 / size_factor if size_factor < 0.1 else _segments() / _FEW_SEGMENTS
            if coarsening > 1 and "sizes" not in constraints:
                count = _estimate(lambda by: prepare(by * size_factor), coarsening)
                if count > most_cells:
                    return {"count": count}
                prepare()
            gmsh.option.setNumber("Mesh.ElementOrder", order)
            gmsh.model.mesh.generate(dim)
        elif "options" in constraints and _has_curves(dim):
            _optimise(constraints["options"], order)
        kinds = gmsh.model.mesh.getElementTypes(dim)
        orders = {gmsh.model.mesh.getElementProperties(kind)[2] for kind in kinds}
        if orders != {order} and _has_curves(dim):
            gmsh.model.mesh.setOrder(order)
        raise_logged_error()
        return _tables(geometry)


def _optimise(options: Table, order: int) -> None:
    """Do to a mesh that the source has made itself what these options would have done."""
    is_high_order = "Mesh.HighOrderOptimize" in options
    gmsh.model.mesh.setOrder(order if is_high_order else 1)
    linear = "Netgen" if "Mesh.OptimizeNetgen" in options else ""
    gmsh.model.mesh.optimize("HighOrder" if is_high_order else linear)


def _has_curves(dim: int) -> bool:
    """Whether there is a geometry. A merged mesh has none, and a new order would straighten it."""
    kinds = [gmsh.model.getType(*entity) for entity in gmsh.model.getEntities(dim)]
    return not any(kind.startswith(("Discrete", "Partition")) for kind in kinds)


def _count(dim: int) -> int:
    items = gmsh.model.mesh.getMaxNodeTag() + gmsh.model.mesh.getMaxElementTag()
    if items > _FEW_ITEMS and not gmsh.use_numpy:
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


def _tables(geometry: ParametricGeometry) -> Table:
    """The nodes, the cells and facets of each entity, and the groups, in flat lists or arrays."""
    dim = max((each for each in (2, 3) if _count(each)), default=2)
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    entities = [entity for each in (dim - 1, dim) for entity in gmsh.model.getEntities(each)]
    facets = [entity for entity in entities if entity[0] < dim]
    images = [gmsh.model.mesh.getPeriodicNodes(*each, True)[1:3] for each in facets if dim == 3]
    kinds = {gmsh.model.getType(*each) for each in facets}
    joints = [gmsh.model.mesh.getNodes(each, -1, False, False)[1] for each in range(dim - 1)]
    return {
        "dim": dim,
        "tags": tags,
        "points": points,
        "blocks": [block for entity in sorted(entities) for block in _blocks(*entity)],
        "names": geometry.group_names(),
        "periodic": images,
        "scale": gmsh.option.getNumber("Mesh.ScalingFactor"),
        "constants": geometry.constants,
        "is_free_form": _has_curves(dim - 1) and not kinds <= PLAIN_KINDS,
        "joints": joints,
    }


def _blocks(dim: int, entity: int) -> list[Table]:
    parent_dim, parent = gmsh.model.getParent(dim, entity)  # of a partition
    if parent_dim > dim:  # the borders between partitions are no part of the model
        return []
    groups = [int(group) for group in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
    blocks = []
    for kind, numbers, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
        name, _, order, _, reference, _ = gmsh.model.mesh.getElementProperties(kind)
        blocks.append(
            {
                "name": name,
                "dim": int(dim),
                "order": order,
                "reference": reference,
                "numbers": numbers,
                "nodes": nodes,
                "groups": groups,
                "entity": int(parent if parent > 0 else entity),
            }
        )
    return blocks


def constrain(
    periodic: Sequence[tuple[str, list[int], list[int]]] = (),
    sizes: list[float] | None = None,
    options: Mapping[str, float] | None = None,
) -> None:
    """Impose what is given.

    Args:
        periodic: For each pair of boundaries, its description and the entities of each.
        sizes: The data of a Gmsh view of scalars on simplices.
        options: Gmsh's options.
    """
    dim = gmsh.model.getDimension()
    if sizes is not None:
        _prescribe_sizes(dim, sizes)
    for pair, originals, images in periodic:
        _make_periodic(dim - 1, pair, originals, images)
    for name, value in (options or {}).items():
        gmsh.option.setNumber(name, value)


def _prescribe_sizes(dim: int, data: list[float]) -> None:
    gmsh.model.mesh.removeConstraints()
    gmsh.model.mesh.removeSizeCallback()
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    for name, value in _OWN_SIZES.items():
        gmsh.option.setNumber(name, value)
    sizes = [data[start :: 4 * dim + 4] for start in range(3 * dim + 3, 4 * dim + 4)]
    if max(map(max, sizes)) > _STEEP * min(map(min, sizes)):
        gmsh.option.setNumber("Mesh.Algorithm", _DELAUNAY)
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST" if dim == 2 else "SS", len(data) // (4 * dim + 4), data)
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _make_periodic(dim: int, pair: str, originals: list[int], images: list[int]) -> None:
    ends = zip(_mean_corner(dim, originals), _mean_corner(dim, images), strict=True)
    x, y, z = shift = [end - start for start, end in ends]
    boxes = {image: gmsh.model.getBoundingBox(dim, image) for image in images}
    for original in originals:
        box = gmsh.model.getBoundingBox(dim, original)
        wanted = [bound + step for bound, step in zip(box, 2 * shift, strict=True)]
        gaps = {image: math.dist(wanted, other) for image, other in boxes.items()}
        image = min(gaps, key=gaps.__getitem__)
        if len(images) != len(originals) or gaps[image] > _SAME_BOX * math.dist(box[:3], box[3:]):
            raise Refusal(
                f"cannot be made periodic: {pair} are not translates of each other, "
                f"{'curve by curve' if dim == 1 else 'surface by surface'}. Draw the two alike."
            )
        if gmsh.model.mesh.getPeriodic(dim, [original])[0] != image:  # the script's own, reversed
            translation = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, z, 0, 0, 0, 1]
            gmsh.model.mesh.setPeriodic(dim, [image], [original], translation)


def _mean_corner(dim: int, entities: list[int]) -> list[float]:
    """The mean of the entities' points, which unlike their boxes are exact."""
    pairs = [(dim, entity) for entity in entities]
    corners = set(gmsh.model.getBoundary(pairs, combined=False, oriented=False, recursive=True))
    points = [gmsh.model.getValue(0, abs(tag), []) for _, tag in corners]
    return [math.fsum(axis) / len(points) for axis in zip(*points, strict=True)]
