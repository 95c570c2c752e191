"""From the arrays of a file to one conforming mesh of the fluid, in simplices."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.cells.simplex import lagrange, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block, MeshArrays, check_size, sides
from dolfinx_hdgpgd.mesh.groups import NO_TAG, Groups, disjoint_tags, only_present
from dolfinx_hdgpgd.mesh.overlaps import OVERLAP_CURE
from dolfinx_hdgpgd.mesh.repair.layers import bent_layers
from dolfinx_hdgpgd.mesh.repair.regular import regular_points
from dolfinx_hdgpgd.mesh.repair.splitting import add_nodes, facet_vertices, split, vertex_ranks
from dolfinx_hdgpgd.mesh.repair.untangling import untangled_points
from dolfinx_hdgpgd.mesh.source import Regions


@dataclass(frozen=True)
class CleanMesh:
    """A whole mesh that is ready for DOLFINx.

    Attributes:
        points: Node coordinates; shape (points, dim).
        cells: Rows of `points`, in Basix's order; shape (cells, nodes).
        order: The polynomial degree of the cells.
        cell_tags: The disjoint tag of each cell, or -1.
        regions: The groups of cells.
        facets: The vertices of the tagged facets; shape (facets, dim).
        facet_tags: Their disjoint tags.
        groups: The groups of facets.
        axes: Which of the file's coordinates the points have.
        offset: The file's coordinates of the points' origin.
    """

    points: Array
    cells: Array
    order: int
    cell_tags: Array
    regions: Groups
    facets: Array
    facet_tags: Array
    groups: Groups
    axes: tuple[int, ...]
    offset: Array


def clean(arrays: MeshArrays, order: int | None, fluid: Regions | None) -> CleanMesh:
    """The mesh of the `fluid` regions, or of all, at the given order or else at its own."""
    dim = arrays.dim
    blocks = [block for block in arrays.blocks if block.dim == dim and len(block.nodes)]
    blocks = blocks if fluid is None else _chosen(blocks, _names(arrays, dim), fluid)
    own_order = max(block.order for block in blocks)
    order = order or own_order
    check_size(
        sum(len(block.nodes) for block in blocks), math.comb(max(order, own_order) + dim, dim)
    )
    axes, offset = _plane(arrays.points, blocks)
    points = arrays.points[:, axes]
    ranks = vertex_ranks(points)
    points, blocks = split(points, blocks, ranks)
    cells, entities, cell_tags, regions = _distinct_cells(blocks)
    regions.names = _names(arrays, dim, regions.tags)

    vertices = cells[:, : dim + 1]
    members, surfaces = _facets(arrays, ranks)
    facets, facet_tags, groups = _tag_facets(members, vertices, points)
    groups.strays = {
        group: kept[..., axes]
        for group, rows in groups.strays.items()
        if len(kept := _in_plane(arrays.points[rows], axes, offset))
    }
    groups.names, groups.is_numbered = _names(arrays, dim - 1, members), arrays.is_numbered

    is_fixed = _fixed_facets(vertices, [entities, cell_tags], np.concatenate([surfaces, facets]))
    if own_order > 2:
        # Without Gmsh's entities, any face may lie on a surface at which a mapping has a kink.
        on_surface = is_fixed | (blocks[0].entity is None)
        moved = regular_points(points, cells, own_order, on_surface)
        points = _keep_periodic(points, moved, arrays.periodic)
    if order != own_order:
        positions = (
            values_at(points[cells], own_order, lagrange(dim, order).points[dim + 1 :])
            if order > 1
            else points
        )
        points, cells = add_nodes(points, vertices, positions, order)
    points = untangled_points(points, cells, order, is_fixed)
    # Gmsh leaves the top of extruded layers flat. If it has no tag, it may bend as a last resort.
    fixings = [is_fixed, _fixed_facets(vertices, [cell_tags], facets)]
    points = bent_layers(points, cells, order, fixings, facets, facet_tags)
    used, cells = np.unique(cells, return_inverse=True)
    facets = np.searchsorted(used, facets)
    return CleanMesh(
        points[used], cells, order, cell_tags, regions, facets, facet_tags, groups, axes, offset
    )


def _names(arrays: MeshArrays, dim: int, present: dict | None = None) -> dict[str, list[int]]:
    """The groups that have each name, of all the file's or of those that are `present`."""
    names: dict[str, list[int]] = {}
    for (own_dim, group), name in sorted(arrays.names.items()):
        if name and own_dim == dim and (present is None or group in present):
            names.setdefault(name, []).append(group)
    return names


def _chosen(blocks: list[Block], names: dict[str, list[int]], fluid: Regions) -> list[Block]:
    """The blocks, with only the cells of these regions."""
    present = sorted(
        {group for block in blocks for group in block.groups if len(block.groups[group])}
    )
    regions = Groups({group: [group] for group in present}, names)
    wanted: set[int] = set()
    for key in fluid if isinstance(fluid, tuple) else (fluid,):
        if not regions.find(key):
            raise unknown_name("region", key, regions.keys(present))
        wanted.update(regions.find(key))
    kept = []
    for block in blocks:
        is_fluid = np.zeros(len(block.nodes), bool)
        for group in wanted.intersection(block.groups):
            is_fluid[block.groups[group]] = True
        if is_fluid.any():
            renumbered = np.cumsum(is_fluid) - 1
            groups = {tag: renumbered[rows[is_fluid[rows]]] for tag, rows in block.groups.items()}
            kept.append(replace(block, nodes=block.nodes[is_fluid], groups=groups))
    return kept


def _plane(points: Array, blocks: list[Block]) -> tuple[tuple[int, ...], Array]:
    """The coordinates that vary over the cells, and the values of the other."""
    dim = blocks[0].dim
    points = points[np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))]
    if not np.isfinite(points).all():
        raise HDGPGDError("The mesh has coordinates that are not finite. Mesh it again.")
    if points.shape[1] < dim:
        raise HDGPGDError(f"The mesh has cells of {dim} dimensions, but not as many coordinates.")
    if points.shape[1] == dim:
        return tuple(range(dim)), np.zeros(3)
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= 1e-9 * extent.max())
    if not len(flat):
        raise HDGPGDError(
            f"The mesh has only surfaces, and their z runs from {points[:, 2].min():.6g} to "
            f"{points[:, 2].max():.6g}. A 2D mesh must lie in a plane of constant z, y or x. A 3D "
            "mesh needs a volume: put the fluid in a Physical Volume, and mesh it with `gmsh -3`."
        )
    return tuple(axis for axis in range(3) if axis != flat[-1]), np.eye(3)[flat[-1]] * points[0]


def _in_plane(facets: Array, axes: tuple[int, ...], offset: Array) -> Array:
    """Those of the facets (facets, dim, coordinates) that lie in the plane of the cells."""
    heights = np.delete(facets - offset[: facets.shape[2]], axes, axis=2)
    return facets[(np.abs(heights) <= 1e-8 * np.abs(facets).max()).all(axis=(1, 2))]


def _distinct_cells(blocks: list[Block]) -> tuple[Array, Array, Array, Groups]:
    """The cells, their entities and tags, and the regions. MSH 2.2 has a cell once per group."""
    cells = np.concatenate([block.nodes for block in blocks])
    counts = [len(block.nodes) for block in blocks]
    entities = np.repeat([block.entity or 0 for block in blocks], counts)
    first, which = distinct_rows(np.sort(cells[:, : blocks[0].dim + 1]))
    parts: dict[int, list[Array]] = {}
    for block, start in zip(blocks, np.cumsum([0, *counts]), strict=False):
        for group, rows in block.groups.items():
            parts.setdefault(group, []).append(which[start + rows])
    members = {group: np.concatenate(parts[group]) for group in sorted(parts)}
    tags, groups = disjoint_tags(members, len(first))
    first = np.sort(first)
    regions = Groups(only_present(groups, np.unique(tags).tolist()))
    return cells[first], entities[first], tags[which[first]], regions


def _facets(arrays: MeshArrays, ranks: Array) -> tuple[dict[int, Array], Array]:
    """The vertices of each group's facets, and of all that are on the model's entities."""
    dim = arrays.dim
    parts: dict[int, list[Array]] = {}
    surfaces = [np.empty((0, dim), np.int64)]
    for block in arrays.blocks:
        if block.dim == dim - 1:
            simplices = facet_vertices(block, ranks)
            if block.entity is not None:
                surfaces.append(simplices.reshape(-1, dim))
            for group, rows in block.groups.items():
                parts.setdefault(group, []).append(simplices[rows].reshape(-1, dim))
    members = {group: np.concatenate(parts[group]) for group in sorted(parts)}
    return members, np.concatenate(surfaces)


def _tag_facets(
    members: dict[int, Array], vertices: Array, points: Array
) -> tuple[Array, Array, Groups]:
    """The cells' tagged facets, their tags, and the groups, with their strays as rows of points."""
    own = sides(vertices)
    rows = np.sort(np.concatenate([own, *members.values()]))
    first, which = distinct_rows(rows)
    neighbours = np.bincount(which[: len(own)], minlength=len(first))
    if neighbours.max() > 2:
        centre = points[rows[first[neighbours.argmax()]]].mean(axis=0)
        raise HDGPGDError(
            f"More than two cells share the facet at {format_position(centre)}, so regions "
            f"overlap there. {OVERLAP_CURE}"
        )
    ends = np.cumsum([len(own), *map(len, members.values())])
    facets = dict(zip(members, np.split(which, ends)[1:-1], strict=True))
    tags, groups = disjoint_tags(facets, len(first))
    keep = (tags != NO_TAG) & (neighbours > 0)
    strays = {group: members[group][neighbours[ids] == 0] for group, ids in facets.items()}
    strays = {group: corners for group, corners in strays.items() if len(corners)}
    present = only_present(groups, np.unique(tags[keep]).tolist())
    return rows[first[keep]], tags[keep], Groups(present, strays=strays)


def _fixed_facets(vertices: Array, labels: list[Array], surfaces: Array) -> Array:
    """Which facets of each cell the geometry fixes; shape (cells, dim + 1).

    A mapping may have a kink on any surface of the model. A saved mesh lacks the elements of those
    that are in no group, which then show as the borders between cells of different `labels`.
    """
    facets = sides(vertices)
    first, which = distinct_rows(np.sort(np.concatenate([facets, surfaces])))
    own = which[: len(facets)]
    is_fixed = np.bincount(own, minlength=len(first)) == 1
    is_fixed[which[len(facets) :]] = True
    for label in labels:
        label = np.tile(label, vertices.shape[1])
        is_fixed[own[label != label[first[own]]]] = True
    return is_fixed[own].reshape(vertices.shape[1], -1).T


def _keep_periodic(points: Array, moved: Array, pairs: Array) -> Array:
    """`moved`, except that a node stays where it was if its periodic image has had to."""
    steps = np.linalg.norm(moved - points, axis=1)[pairs]
    is_broken = (steps.min(axis=1) == 0) & (
        steps.max(axis=1) > 1e-10 * np.ptp(points, axis=0).max()
    )
    moved[pairs[is_broken]] = points[pairs[is_broken]]
    return moved
