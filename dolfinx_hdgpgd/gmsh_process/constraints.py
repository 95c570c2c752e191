"""Periodicity and cell sizes that are imposed on an open geometry, in Gmsh's process."""

import math
from collections.abc import Mapping, Sequence

import gmsh

from dolfinx_hdgpgd.gmsh_process import Refusal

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
