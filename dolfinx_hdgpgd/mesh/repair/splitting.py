"""Quadrilaterals, hexahedra, prisms and pyramids as conforming simplices.

Each quadrilateral face is cut through the first of its vertices in one global order, so that its
two cells agree. A cell is then the cone from its own first vertex over the faces that lack it
(Dompierre, Labbé, Vallet and Camarero, 1999), or from its centre where that gives poor simplices.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.cells.simplex import barycentric, lagrange
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block
from dolfinx_hdgpgd.mesh.formats.elements import FACES, SIMPLICES, VERTICES, interpolation

# Of a simplex's fair share of its cell, and of its Jacobian's ratio. Not tuned: it only has to
# catch the flat simplices of cells that have two faces in one plane or on one smooth boundary.
_POOR = 0.1


def vertex_ranks(points: Array) -> Array:
    """An order of the points that translations keep, so periodic faces are cut alike."""
    height = points @ np.array([1, math.e, math.pi])[: points.shape[1]]
    return np.argsort(np.argsort(height, kind="stable"))


def facet_vertices(block: Block, ranks: Array) -> Array:
    """The simplices of each facet in a block; shape (facets, 1 or 2, dim)."""
    vertices = block.nodes[:, : len(VERTICES[block.shape])]
    if block.shape != "quadrilateral":
        return vertices[:, None]
    first = ranks[vertices].argmin(axis=1)
    halves = (first[:, None, None] + np.array([(0, 1, 2), (0, 2, 3)])) % 4
    return vertices[np.arange(len(vertices))[:, None, None], halves]


def split(points: Array, blocks: list[Block], ranks: Array) -> tuple[Array, list[Block]]:
    """The points, and blocks of simplices of one order whose nodes are in Basix's order."""
    dim, order = blocks[0].dim, max(block.order for block in blocks)
    reference = lagrange(dim, order).points
    kinds = {(block.shape, block.nodes.shape[1]) for block in blocks}
    if kinds == {(SIMPLICES[dim], len(reference))}:
        return points, [_in_basix_order(block, reference) for block in blocks]

    pieces, positions = [], []
    for block in blocks:
        parents, vertices, nodes = _cones(points, block, ranks, order)
        centres = len(points) + np.arange(len(block.nodes))
        points = np.concatenate([points, np.zeros((len(centres), points.shape[1]))])
        vertices = np.where(vertices < 0, centres[parents, None], vertices)
        points[vertices] = nodes[:, : dim + 1]
        groups = {tag: np.flatnonzero(np.isin(parents, rows)) for tag, rows in block.groups.items()}
        pieces.append(Block(SIMPLICES[dim], order, reference, vertices, groups, block.entity))
        positions.append(nodes[:, dim + 1 :])
    vertices = np.concatenate([piece.nodes for piece in pieces])
    points, cells = add_nodes(points, vertices, np.concatenate(positions), order)
    parts = np.split(cells, np.cumsum([len(piece.nodes) for piece in pieces])[:-1])
    return points, [replace(piece, nodes=part) for piece, part in zip(pieces, parts, strict=True)]


def add_nodes(points: Array, vertices: Array, positions: Array, order: int) -> tuple[Array, Array]:
    """The points and cells of simplices, given the `positions` of their other nodes."""
    dim = vertices.shape[1] - 1
    if order == 1:
        return points, vertices
    # A node is known by the vertices that it lies between and their weights, in every cell.
    weights = np.rint(barycentric(lagrange(dim, order).points[dim + 1 :]) * order).astype(np.int64)
    keys = np.where(weights > 0, vertices[:, None] * order + weights, 0)
    first, which = distinct_rows(np.sort(keys.reshape(-1, dim + 1)))
    cells = np.hstack([vertices, len(points) + which.reshape(len(vertices), -1)])
    return np.concatenate([points, positions.reshape(-1, points.shape[1])[first]]), cells


def _in_basix_order(block: Block, reference: Array) -> Block:
    columns = np.abs(reference[:, None] - block.reference).sum(axis=2).argmin(axis=1)
    return replace(block, reference=reference, nodes=block.nodes[:, columns])


def _cones(points: Array, block: Block, ranks: Array, order: int) -> tuple[Array, Array, Array]:
    """Each simplex's cell, its vertices with -1 for the cell's centre, and its nodes' positions."""
    corners = VERTICES[block.shape]
    vertices = block.nodes[:, : len(corners)]
    places = np.vstack([corners, corners.mean(axis=0)])
    numbers = np.column_stack([vertices, np.full(len(vertices), -1)])
    found = []
    for cells, choices in _patterns(block.shape, ranks[vertices]):
        nodes = points[block.nodes[cells]]
        trials, scores = [], []
        for simplices in choices:
            trials.append(_positions(nodes, block, places[simplices], order))
            scores.append(_score(trials[-1], places[simplices], order))
        # The last choice has more simplices, so it must be much better.
        scores[-1] = np.minimum(scores[-1], _POOR)
        best = np.argmax(scores, axis=0)
        for choice, (simplices, trial) in enumerate(zip(choices, trials, strict=True)):
            chosen = cells[best == choice]
            found.append(
                (
                    np.repeat(chosen, len(simplices)),
                    numbers[chosen][:, simplices].reshape(-1, block.dim + 1),
                    trial[best == choice].reshape(-1, *trial.shape[2:]),
                )
            )
    parents, vertices, positions = map(np.concatenate, zip(*found, strict=True))
    by_parent = np.argsort(parents, kind="stable")
    return parents[by_parent], vertices[by_parent], positions[by_parent]


def _positions(nodes: Array, block: Block, simplices: Array, order: int) -> Array:
    """The nodes (cells, simplices, nodes, dim) of the reference `simplices` of cells with `nodes`.

    A cell's own map bends its diagonals even if its sides are straight. So only its departure from
    the multilinear map is added to straight simplices, except on faces that are not plane.
    """
    corners, origins = VERTICES[block.shape], nodes[:, :1]
    weights = barycentric(lagrange(block.dim, order).points)
    targets = (weights @ simplices).reshape(-1, block.dim)
    own_map = interpolation(block.shape, block.order, block.reference, targets)
    linear = interpolation(block.shape, 1, corners, targets).reshape(
        len(simplices), len(weights), -1
    )
    straightening = (weights @ linear[:, : block.dim + 1] - linear).reshape(len(targets), -1)
    shifts = straightening @ (nodes[:, : len(corners)] - origins)
    for face in (face for face in FACES.get(block.shape, []) if len(face) == 4):
        is_bent = ~_are_plane(nodes[:, _on_face(block.reference, corners[face])])
        shifts[np.ix_(is_bent, _on_face(targets, corners[face]))] = 0
    positions = origins + own_map @ (nodes - origins) + shifts
    # Vertices and the nodes of edges are copied, without round-off.
    is_copy = (np.count_nonzero(own_map, axis=1) == 1) & (np.abs(straightening).max(axis=1) < 1e-12)
    positions[:, is_copy] = nodes[:, own_map[is_copy].argmax(axis=1)]
    return positions.reshape(len(nodes), len(simplices), len(weights), block.dim)


def _on_face(points: Array, face: Array) -> Array:
    """Which reference points lie in the plane of a face's vertices."""
    return np.abs((points - face[0]) @ np.cross(face[1] - face[0], face[2] - face[0])) < 1e-9


def _are_plane(faces: Array) -> Array:
    """Whether the nodes of each face (faces, nodes, 3) lie in one plane."""
    spreads = np.linalg.svd(faces - faces[:, :1], compute_uv=False)
    return spreads[:, 2] <= 1e-9 * spreads[:, 0]


def _patterns(shape: str, ranks: Array) -> Iterator[tuple[Array, list[Array]]]:
    """Sets of cells that are cut alike, with the ways to do it as (simplices, dim + 1) vertices."""
    everything, centre = np.arange(len(ranks)), ranks.shape[1]
    if shape in SIMPLICES.values():
        yield everything, [np.arange(centre)[None]]
    elif shape == "quadrilateral":
        yield everything, [_cone(apex, FACES[shape]) for apex in (0, 1, centre)]
    else:
        firsts = [ranks[:, face].argmin(axis=1) * (len(face) == 4) for face in FACES[shape]]
        keys = np.column_stack([*firsts, ranks.argmin(axis=1)])
        examples, which = distinct_rows(keys)
        for pattern, (*starts, apex) in enumerate(keys[examples].tolist()):
            faces = [
                face[start:] + face[:start]
                for face, start in zip(FACES[shape], starts, strict=True)
            ]
            yield np.flatnonzero(which == pattern), [_cone(apex, faces), _cone(centre, faces)]


def _cone(apex: int, faces: list[list[int]]) -> Array:
    """The simplices from `apex` to the faces that lack it, each cut through its first vertex."""
    bases = []
    for face in faces:
        if apex not in face:
            bases += [face] if len(face) < 4 else [face[:3], [face[0], *face[2:]]]
    return np.array([[apex, *base] for base in bases])


def _score(nodes: Array, reference: Array, order: int) -> Array:
    """The worst of each cell's simplices (cells, simplices, nodes, dim); negative if inverted."""
    dim = nodes.shape[-1]
    volumes = np.linalg.det(nodes[:, :, 1 : dim + 1] - nodes[:, :, :1])
    volumes /= np.linalg.det(reference[:, 1:] - reference[:, :1])
    mean = volumes.mean(axis=1, keepdims=True)
    shares = volumes / np.where(mean == 0, 1, mean)
    quality = cell_quality(nodes.reshape(-1, *nodes.shape[2:]), order).reshape(shares.shape)
    # Moving other nodes can mend a tangled simplex, but not one whose vertices are inverted.
    return np.where(shares < 0, shares - 1, np.minimum(shares, quality)).min(axis=1)
