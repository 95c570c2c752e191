"""Cutting cells by bisecting their longest edges (Rivara, 1984). It runs on one rank.

Each new cell is an exact piece of an old one, curved or not, and keeps its tags.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.cells.periodic import images
from dolfinx_hdgpgd.cells.simplex import barycentric, lagrange, lagrange_basis
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import check_size
from dolfinx_hdgpgd.mesh.repair.cleaning import CleanMesh
from dolfinx_hdgpgd.mesh.tags.groups import NO_TAG

# Equal edges are told apart by their direction, so that translates are bisected alike.
_SKEW = np.array([1.0, 0.618034, 0.381966]) * 1e-2
_LEEWAY = 1.15  # a cell may have this many times the wanted volume. Halving comes in large steps


@dataclass(frozen=True, eq=False)
class Pieces:
    """Straight simplices.

    Attributes:
        points: Their vertices, (points, dim).
        cells: Rows of `points`, (cells, dim + 1).
        parents: The old cell of each.
        weights: (cells, dim + 1, dim + 1): each vertex as a mean of the old cell's.
    """

    points: Array
    cells: Array
    parents: Array
    weights: Array

    @classmethod
    def uncut(cls, mesh: CleanMesh) -> Self:
        """The old cells. Vertices are numbered as they occur, whatever the partition was."""
        count, corners = mesh.facet_tags.shape
        vertices = mesh.cells[:, :corners]
        used, first, which = np.unique(vertices, return_index=True, return_inverse=True)
        points, cells = mesh.points[used[first.argsort()]], first.argsort().argsort()[which]
        return cls(points, cells, np.arange(count), np.tile(np.eye(corners), (count, 1, 1)))

    def inherited(self, values: Array, inside: float) -> Array:
        """From `values` on the old cells' facets, those on the new ones', or else `inside`."""
        is_off = self.weights > 0
        lies_on = is_off.sum(axis=1, keepdims=True) == is_off  # (cells, new facet, old facet)
        found = np.take_along_axis(values[self.parents], lies_on.argmax(axis=2), axis=1)
        return np.where(lies_on.any(axis=2), found, inside)

    def as_mesh(self, old: CleanMesh) -> CleanMesh:
        """The pieces, with the curved shapes and the tags of the `old` cells."""
        reference = barycentric(lagrange(self.points.shape[1], old.order).points) @ self.weights
        basis = lagrange_basis(old.order, reference[..., 1:])[0]
        # Without the round-off in its zeros, a facet's nodes stay exactly in a coordinate plane.
        nodes = np.where(np.abs(basis) > 1e-13, basis, 0) @ old.points[old.cells[self.parents]]
        tags = old.cell_tags[self.parents], self.inherited(old.facet_tags, NO_TAG)
        return CleanMesh.of_cells(self.cells, nodes, old.order, *tags, old.groups, old.findings)


def refined(pieces: Pieces, ratios: Array, periods: Sequence[Array]) -> Pieces:
    """The pieces, cut down to about the `ratios` of their size at the old cells' vertices."""
    dim = pieces.points.shape[1]
    while True:
        wanted = (pieces.weights @ ratios[pieces.parents, :, None]).mean(axis=(1, 2))
        is_large = np.abs(np.linalg.det(pieces.weights)) > _LEEWAY * wanted**dim
        if not is_large.any():
            return pieces
        check_size(len(is_large) + is_large.sum())
        pieces = bisected(pieces, is_large, periods)


def bisected(pieces: Pieces, chosen: Array, periods: Sequence[Array]) -> Pieces:
    """Halve the `chosen` cells, and as many others as keep the mesh conforming.

    `periods` are translations between sides whose meshes are alike, and must stay so.
    """
    points, dim = pieces.points, pieces.points.shape[1]
    ends = np.array(list(itertools.combinations(range(dim + 1), 2)))
    pairs = np.sort(pieces.cells[:, ends]).reshape(-1, 2)
    first, numbers = distinct_rows(pairs)
    edges, numbers = pairs[first], numbers.reshape(len(chosen), -1)
    steps, middles = points[edges[:, 1]] - points[edges[:, 0]], points[edges].mean(axis=1)
    lengths = np.sqrt(np.vecdot(steps, steps) + (steps @ _SKEW[:dim]) ** 2)
    longest = np.take_along_axis(numbers, lengths[numbers].argmax(axis=1, keepdims=True), 1)[:, 0]
    twins = [np.column_stack(images(middles, lengths, period, middles)) for period in periods]

    is_cut, count = np.zeros(len(edges), bool), -1
    is_cut[longest[chosen]] = True
    while count < is_cut.sum():
        count = is_cut.sum()
        is_cut[longest[is_cut[numbers].any(axis=1)]] = True
        for each in twins:
            is_cut[each[is_cut[each].any(axis=1)]] = True

    size = len(points) + count
    keys, lengths = edges[is_cut] @ [size, 1], lengths[is_cut]
    by_key = keys.argsort()
    pieces = replace(pieces, points=np.vstack([points, middles[is_cut]]))
    while True:  # every cell takes its cut edges in the same order, so shared facets agree
        own = np.sort(pieces.cells[:, ends]) @ [size, 1]
        found = by_key[np.searchsorted(keys, own, sorter=by_key).clip(max=count - 1)]
        priorities = np.where(keys[found] == own, lengths[found], 0.0)
        cells = np.flatnonzero(priorities.any(axis=1))
        if not len(cells):
            return pieces
        edge = priorities[cells].argmax(axis=1)
        pieces = _halved(pieces, cells, ends[edge], len(points) + found[cells, edge])


def _halved(pieces: Pieces, cells: Array, ends: Array, middles: Array) -> Pieces:
    """Cut each of `cells` at the vertex `middles`, between two of its own `ends`."""
    rows = np.append(np.arange(len(pieces.cells)), cells)
    vertices, weights = pieces.cells[rows], pieces.weights[rows]
    halfway = pieces.weights[cells[:, None], ends].mean(axis=1)
    for half, end in zip((cells, np.arange(len(pieces.cells), len(rows))), ends.T, strict=True):
        vertices[half, end], weights[half, end] = middles, halfway
    return Pieces(pieces.points, vertices, pieces.parents[rows], weights)
