"""A whole mesh as plain arrays on one rank: what every file format is read into."""

from dataclasses import dataclass

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.parallel import Array

MOST_ORDER = 10
MOST_CELLS = 10_000_000
MOST_CELL_NODES = 100_000_000


@dataclass(frozen=True)
class MeshArrays:
    """A mesh as its file gives it, with any unused nodes and repeated elements.

    Attributes:
        points: Node coordinates; shape (points, 2 or 3).
        cells: Rows of `points`; shape (cells, nodes).
        reference: Where the nodes lie in the reference cell, vertices first; shape (nodes, dim).
        order: The polynomial degree of the cells.
        facets: The vertices of each physical group's facets, by its tag; shapes (facets, dim).
        names: The tag of each named group of facets.
        regions: The model's volume that each cell is in; shape (cells,). None if it is not known.
        surfaces: The vertices of the triangles on the model's surfaces, in a group or not; shape
            (triangles, 3). None if they are not known.
    """

    points: Array
    cells: Array
    reference: Array
    order: int
    facets: dict[int, Array]
    names: dict[str, int]
    regions: Array | None = None
    surfaces: Array | None = None


def check_size(cells: float, nodes_per_cell: int = 1) -> None:
    """Refuse a mesh that one rank cannot be expected to hold."""
    most = min(MOST_CELLS, MOST_CELL_NODES // nodes_per_cell)
    if cells > most:
        raise HDGPGDError(
            f"The mesh has about {cells:.2g} cells, and the limit at its order is {most:,}. "
            "Coarsen it, and check that its sizes are in the units of its coordinates."
        )
