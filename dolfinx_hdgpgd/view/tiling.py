"""Copies of a periodic cell, side by side."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.periodic import images
from dolfinx_hdgpgd.cells.simplex import diameters, facet_nodes
from dolfinx_hdgpgd.core.errors import HDGPGDError, whole_number
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import Shapes

type Tiles = int | Sequence[int]

MOST_TILES = 25  # along one pair. More would be too small to see.


def tile_counts(tiles: Tiles, pairs: int) -> list[int]:
    """A user's `tiles` as a count for each periodic pair."""
    is_one_each = isinstance(tiles, list | tuple | np.ndarray) and np.ndim(tiles) > 0
    given = np.array(tiles, object).tolist() if is_one_each else [tiles]
    counts = [whole_number("`tiles`", each, most=MOST_TILES) for each in given]
    if not pairs and set(counts) != {1}:
        raise HDGPGDError("Only a flow with Periodic boundaries can be tiled. Leave out `tiles`.")
    if pairs and is_one_each and len(counts) != pairs:
        raise HDGPGDError(
            f"`tiles` must be one count, or one for each of the {pairs} periodic pairs: {tiles!r}."
        )
    return counts if pairs and is_one_each else counts * pairs


class Tiling:
    """`tiles` copies along each periodic pair, with the cell itself in the middle.

    Args:
        tiles: As the user gave it.
        periods: As in `ModelData`.

    Attributes:
        steps: (copies, pairs): by how many periods each copy is moved.
    """

    def __init__(self, tiles: Tiles, periods: Sequence) -> None:
        ranges = [np.arange(n) - (n - 1) // 2 for n in tile_counts(tiles, len(periods))]
        self.steps = np.array(list(itertools.product(*ranges)), float)
        self._periods = np.array(periods, float)

    def mesh(self, cell: Shapes) -> Shapes:
        """A serial mesh's copies, one after another."""
        if len(self.steps) == 1:
            return cell
        shifts = np.einsum("cp,pki->kci", self.steps, self._periods)
        nodes = cell.nodes[:, None] + shifts[:, :, None, None]
        return replace(
            cell,
            cell_ids=np.arange(len(self.steps) * cell.cell_count),
            nodes=nodes.reshape(len(nodes), -1, *cell.nodes.shape[2:]),
            boundary_tags=self.repeated(cell.boundary_tags),
        )

    def repeated(self, rows: Array) -> Array:
        """An array with a row for each cell, for the cells of all the copies."""
        return np.concatenate([rows] * len(self.steps))

    def pressure(self, field: Array, data: ModelData, point: Array) -> Array:
        """A pressure, (cells, 1, basis), which falls by its drop from each copy to the next."""
        tiled = self.repeated(field)
        if data.pressure_drops:
            levels = -self.steps @ [drop(point[None]).item() for drop in data.pressure_drops]
            # The first function of the orthonormal basis is the constant sqrt(dim!).
            tiled[:, 0, 0] += levels.repeat(len(field)) / math.sqrt(math.factorial(data.shapes.dim))
        return tiled


def without_seams(mesh: Shapes, periodic_tags: Sequence[int]) -> Shapes:
    """A mesh whose periodic sides are not boundaries, as the fluid goes on across them."""
    tags = mesh.boundary_tags
    return replace(mesh, boundary_tags=np.where(np.isin(tags, periodic_tags), -1, tags))


def seam_sides(mesh: Shapes, data: ModelData) -> Array:
    """(cells, dim + 1): -k on the first side of the k-th pair, from 1, k on its second, else 0."""
    cells, facets = np.nonzero(np.isin(mesh.boundary_tags, data.periodic_tags))
    sides = np.zeros_like(mesh.boundary_tags)
    vertices = mesh.nodes[0][cells[:, None], facet_nodes(mesh.dim, 1)[facets]]
    centres, sizes = vertices.mean(axis=1), diameters(vertices)
    for pair, table in enumerate(data.periods, start=1):
        first, second = images(centres, sizes, np.array(table[0]), centres)
        sides[cells[first], facets[first]] = -pair
        sides[cells[second], facets[second]] = pair
    return sides
