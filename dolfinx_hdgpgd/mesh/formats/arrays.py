"""A whole mesh as plain arrays on one rank: what every file format is read into."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array

MOST_ORDER = 10
MOST_CELLS = 10_000_000
MOST_CELL_NODES = 100_000_000
MOST_REGIONS = 1000
_UNMARKED = (2**32 - 1, float(2**64 - 1))  # the largest unsigned integers, as DOLFIN leaves them


@dataclass(frozen=True)
class Block:
    """Elements of one kind.

    Attributes:
        shape: A key of `elements.VERTICES`.
        order: The polynomial degree of the elements.
        reference: Where the nodes lie in the reference cell, vertices first; shape (nodes, dim).
        nodes: Rows of the mesh's points; shape (elements, nodes).
        groups: The rows of `nodes` that are in each group, by its tag.
        entity: The curve, surface or volume of Gmsh's model that they mesh, if that is known.
    """

    shape: str
    order: int
    reference: Array
    nodes: Array
    groups: dict[int, Array] = field(default_factory=dict)
    entity: int | None = None

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return self.reference.shape[1]


@dataclass(frozen=True)
class MeshArrays:
    """A mesh as its file gives it, with any unused nodes and repeated elements.

    Attributes:
        points: Node coordinates; shape (points, 2 or 3).
        blocks: The elements, of all dimensions.
        names: The name of each named group, by its dimension and tag.
        is_numbered: Whether the facets' groups are only the numbers of Gmsh's entities.
        periodic: Pairs of rows of `points` that are periodic images; shape (pairs, 2).
        findings: The fields of its `Source` that Gmsh has found.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    is_numbered: bool = False
    periodic: Array = field(default_factory=lambda: np.empty((0, 2), np.int64))
    findings: dict[str, Any] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The highest dimension of the elements."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


def are_tags(values: Array) -> bool:
    """Whether the values are all 32-bit integers, or mean "unmarked"."""
    values = values[~np.isin(values, _UNMARKED)]
    return bool(((values == np.rint(values)) & (values < 2**31)).all())


def are_regions(values: Array) -> bool:
    """Whether the values are tags, and so few that they are no data such as the cells' numbers."""
    return are_tags(values) and len(np.unique(values)) <= MOST_REGIONS


def tagged_rows(tags: Array) -> dict[int, Array]:
    """The rows that have each tag. A negative or a huge one marks nothing."""
    marks = np.unique(tags[(tags >= 0) & (tags < 2**31)])
    return {int(tag): np.flatnonzero(tags == tag) for tag in marks}


def rows_of(numbers: Array, wanted: Array) -> Array:
    """Where each of the `wanted` stands among a file's own `numbers`, which may have gaps."""
    if wanted.size and not len(numbers):
        raise ValueError("it has elements but no nodes")
    by_number = np.argsort(numbers)
    places = np.searchsorted(numbers[by_number], wanted).clip(max=len(numbers) - 1)
    rows = by_number[places]
    if (missing := numbers[rows] != wanted).any():
        raise ValueError(f"the number {wanted[missing][0]} is used but never defined")
    return rows


def check_size(cells: float, nodes_per_cell: int = 1) -> None:
    """Refuse a mesh that one rank cannot be expected to hold."""
    most = min(MOST_CELLS, MOST_CELL_NODES // nodes_per_cell)
    if cells > most:
        raise HDGPGDError(
            f"The mesh has about {cells:.2g} cells, and the limit at its order is {most:,}. "
            "Coarsen it, and check that its sizes are in the units of its coordinates."
        )
