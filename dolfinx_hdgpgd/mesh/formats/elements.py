"""The reference cells of the files' elements, and interpolation on them."""

import itertools

import basix
import dolfinx
import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_ORDER, Block

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]

# In the order that Gmsh, VTK and Abaqus share. The pyramid's apex is above its first vertex.
VERTICES: dict[str, Array] = {
    "interval": np.array([(0,), (1,)], float),
    "triangle": np.array(_TRIANGLE, float),
    "quadrilateral": np.array(_SQUARE, float),
    "tetrahedron": np.vstack([np.zeros(3), np.eye(3)]),
    "pyramid": np.array([*((*corner, 0) for corner in _SQUARE), (0, 0, 1)], float),
    "prism": np.array([(*corner, z) for z in (0, 1) for corner in _TRIANGLE], float),
    "hexahedron": np.array([(*corner, z) for z in (0, 1) for corner in _SQUARE], float),
}
SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# By their names in Gmsh, XDMF, meshio and VTK.
SHAPES = {name: name for name in VERTICES} | dict.fromkeys(("line", "edge", "curve"), "interval")
SHAPES |= {"tri": "triangle", "quad": "quadrilateral", "wedge": "prism", "hex": "hexahedron"}
SHAPES |= {"tet": "tetrahedron", "tetra": "tetrahedron"}


def _vertex_lists(text: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in text.split()]


# In the order of Abaqus's S1, S2, ..., each with its vertices in a cycle.
FACES = {
    "triangle": _vertex_lists("01 12 20"),
    "quadrilateral": _vertex_lists("01 12 23 30"),
    "tetrahedron": _vertex_lists("012 031 132 230"),
    "pyramid": _vertex_lists("0123 041 142 243 340"),
    "prism": _vertex_lists("012 354 0341 1452 2530"),
    "hexahedron": _vertex_lists("0123 4765 0451 1562 2673 3740"),
}
# The vertices between which VTK's quadratic nodes lie. An incomplete cell has only the first ones.
_QUADRATIC_NODES = {
    "triangle": _vertex_lists("01 12 20"),
    "quadrilateral": _vertex_lists("01 12 23 30 0123"),
    "tetrahedron": _vertex_lists("01 12 20 03 13 23"),
    "pyramid": _vertex_lists("01 12 23 30 04 14 24 34 0123"),
    "prism": _vertex_lists("01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    "hexahedron": _vertex_lists(
        "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567"
    ),
}


def vtk_block(shape: str, nodes: Array, groups: dict[int, Array]) -> Block:
    """Elements whose nodes are in the order of VTK, which most formats follow."""
    vertices, count = VERTICES[shape], nodes.shape[1]
    if count == len(vertices) or (shape == "interval" and count > 2):
        return Block(shape, 1, vertices, nodes[:, : len(vertices)], groups)
    between = _QUADRATIC_NODES.get(shape, [])
    if count - len(vertices) in (len(between), sum(len(each) == 2 for each in between)):
        reference = np.vstack([vertices, *(vertices[each].mean(axis=0) for each in between)])
        return Block(shape, 2, reference[:count], nodes, groups)
    is_known = shape in ("triangle", "quadrilateral", "tetrahedron")
    for order in range(3, MOST_ORDER + 1):
        if is_known and count == len(_exponents(shape, order)):
            family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
            element = basix.create_element(family, basix.CellType[shape], order, variant)
            to_basix = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[shape], count)
            return Block(shape, order, element.points[np.argsort(to_basix)], nodes, groups)
    raise HDGPGDError(
        f"A {shape} of {count} nodes is not supported. Save the mesh at order 1 or 2, or as .msh."
    )


def interpolation(shape: str, order: int, reference: Array, points: Array) -> Array:
    """The matrix from values at an element's nodes to those at `points` of its reference cell."""
    exponents = _exponents(shape, order)
    if len(exponents) != len(reference):
        exponents = _on_edges(shape, exponents)
    if len(exponents) != len(reference):
        raise HDGPGDError(
            f"The mesh has incomplete cells: each is a {shape} of order {order} with "
            f"{len(reference)} nodes. Mesh it again with Mesh.SecondOrderIncomplete = 0."
        )
    known, wanted = (_monomials(shape, exponents, each) for each in (reference, points))
    matrix = np.linalg.solve(known.T, wanted.T).T
    is_node = np.abs(points[:, None] - reference).sum(axis=2) < 1e-9
    return np.where(is_node.any(axis=1, keepdims=True), is_node, matrix)


def _exponents(shape: str, order: int) -> Array:
    """The exponents of the monomials of the complete element; shape (monomials, dim)."""
    powers = np.array(list(itertools.product(range(order + 1), repeat=VERTICES[shape].shape[1])))
    if shape in SIMPLICES.values():
        return powers[powers.sum(axis=1) <= order]
    if shape == "prism":
        return powers[powers[:, :2].sum(axis=1) <= order]
    if shape == "pyramid":
        return powers[powers[:, :2].max(axis=1) + powers[:, 2] <= order]
    return powers


def _on_edges(shape: str, exponents: Array) -> Array:
    """The exponents of the serendipity element, which has nodes on its edges alone."""
    degrees = exponents
    if shape == "prism":
        degrees = np.column_stack([exponents[:, :2].sum(axis=1), exponents[:, 2]])
    return exponents[(degrees > 1).sum(axis=1) <= 1]


def _monomials(shape: str, exponents: Array, points: Array) -> Array:
    """On the pyramid they are rational (Bergot, Cohen and Duruflé, 2010)."""
    if shape != "pyramid":
        return np.prod((2 * points[:, None] - 1) ** exponents, axis=2)
    height = 1 - points[:, 2:]
    centred = np.hstack([2 * points[:, :2] - height, points[:, 2:]])
    divisor = np.where(height > 1e-12, height, 1) ** exponents[:, :2].min(axis=1)
    return np.prod(centred[:, None] ** exponents, axis=2) / divisor
