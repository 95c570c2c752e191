"""From the arrays of a file to one conforming mesh of the fluid, in simplices."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows, multiplicities, row_numbers
from dolfinx_hdgpgd.cells.simplex import facet_nodes, lagrange, values_at
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import Block, MeshArrays, check_size
from dolfinx_hdgpgd.mesh.repair.regular import regular_points
from dolfinx_hdgpgd.mesh.repair.splitting import add_nodes, facet_vertices, split, vertex_ranks
from dolfinx_hdgpgd.mesh.repair.untangling import untangled_points
from dolfinx_hdgpgd.mesh.source import Regions, Source
from dolfinx_hdgpgd.mesh.tags.groups import NO_TAG, Groups, disjoint_tags, only_present
from dolfinx_hdgpgd.mesh.tags.overlaps import OVERLAP_CURE


@dataclass(frozen=True)
class CleanMesh:
    """A whole mesh that is ready for DOLFINx.

    Attributes:
        points: Node coordinates; shape (points, dim).
        cells: Rows of `points`, in Basix's order; shape (cells, nodes).
        order: The polynomial degree of the cells.
        cell_tags: The disjoint tag of each cell, or -1.
        facet_tags: The disjoint tag of each facet of each cell, or -1; shape (cells, dim + 1).
        groups: The groups of facets, and those of cells.
        findings: The fields of its `Source` that only reading it could tell.
    """

    points: Array
    cells: Array
    order: int
    cell_tags: Array
    facet_tags: Array
    groups: tuple[Groups, Groups]
    findings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_cells(cls, vertices: Array, nodes: Array, *fields: Any) -> Self:
        """From each cell's numbers of its `vertices`, its `nodes`, and the fields from `order`."""
        points, corners = np.zeros((vertices.max() + 1, nodes.shape[2])), vertices.shape[1]
        points[vertices] = nodes[:, :corners]
        return cls(*add_nodes(points, vertices, nodes[:, corners:], fields[0]), *fields)


def clean(arrays: MeshArrays, source: Source) -> CleanMesh:
    """The mesh of the source's `fluid` regions, or of all, at its `order` or else the file's."""
    dim, fluid = arrays.dim, source.fluid
    blocks = [block for block in arrays.blocks if block.dim == dim and len(block.nodes)]
    blocks = blocks if fluid is None else _chosen(blocks, _names(arrays, dim), fluid)
    own_order = max(block.order for block in blocks)
    order = source.order or own_order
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
    numbers, on_entity, facet_tags, groups = _tag_facets(members, surfaces, vertices, points)
    groups.orphans = {
        group: kept[..., axes]
        for group, rows in groups.orphans.items()
        if len(kept := _in_plane(arrays.points[rows], axes, offset))
    }
    groups.names, groups.is_numbered = _names(arrays, dim - 1, members), arrays.is_numbered

    # A mapping may have a kink on any surface of the model. A saved mesh lacks the elements of
    # those that are in no group, which then show as the borders between entities.
    is_named = (facet_tags != NO_TAG) | _are_borders(numbers, cell_tags)
    is_fixed = is_named | on_entity | _are_borders(numbers, entities)
    if own_order > 2:
        # Without Gmsh's entities, any face may lie on a surface at which a mapping has a kink.
        on_surface = is_fixed | (blocks[0].entity is None)
        moved = regular_points(points, cells, own_order, on_surface)
        points = _keep_periodic(points, moved, arrays.periodic)
    if order != own_order:
        places = lagrange(dim, order).points[dim + 1 :]
        positions = values_at(points[cells], own_order, places) if order > 1 else points
        points, cells = add_nodes(points, vertices, positions, order)
    # Gmsh leaves the top of extruded layers flat. If it has no tag, it may bend as a last resort.
    points = untangled_points(points, cells, order, [is_fixed, is_named], facet_tags)
    used, cells = np.unique(cells, return_inverse=True)
    origin = tuple((offset / arrays.findings.get("scale", 1)).tolist())
    findings = arrays.findings | {"order": order, "axes": axes, "offset": origin}
    return CleanMesh(points[used], cells, order, cell_tags, facet_tags, (groups, regions), findings)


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
    """The facets (facets, dim, coordinates) that lie in the plane of the cells."""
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
    members: dict[int, Array], surfaces: Array, vertices: Array, points: Array
) -> tuple[Array, Array, Array, Groups]:
    """For each facet of each cell, its number, whether it is among the `surfaces`, and its tag.

    The groups come last, with their orphan facets as rows of `points`.
    """
    dim = vertices.shape[1] - 1
    parts = [vertices[:, facet_nodes(dim, 1)].reshape(-1, dim), surfaces, *members.values()]
    which = row_numbers(np.sort(np.concatenate(parts)))
    own, on_surfaces, *listed = np.split(which, np.cumsum([*map(len, parts)])[:-1])
    neighbours = np.bincount(own, minlength=which.max() + 1)
    if neighbours.max() > 2:
        centre = points[parts[0][neighbours[own].argmax()]].mean(axis=0)
        raise HDGPGDError(
            f"More than two cells share the facet at {format_position(centre)}, so regions "
            f"overlap there. {OVERLAP_CURE}"
        )
    facets, own = dict(zip(members, listed, strict=True)), own.reshape(vertices.shape)
    tags, groups = disjoint_tags(facets, len(neighbours))
    orphans = {group: members[group][neighbours[ids] == 0] for group, ids in facets.items()}
    orphans = {group: corners for group, corners in orphans.items() if len(corners)}
    present = only_present(groups, np.unique(tags[own]).tolist())
    return own, np.isin(own, on_surfaces), tags[own], Groups(present, orphans=orphans)


def _are_borders(facets: Array, labels: Array) -> Array:
    """Which of the cells' numbered `facets` have no other cell, or one with another label."""
    sums = np.bincount(facets.ravel(), labels.repeat(facets.shape[1]))
    return (multiplicities(facets) == 1) | (sums[facets] != 2 * labels[:, None])


def _keep_periodic(points: Array, moved: Array, pairs: Array) -> Array:
    """`moved`, except that a node stays where it was if its periodic image has had to."""
    steps = np.linalg.norm(moved - points, axis=1)[pairs]
    is_broken = (steps.min(axis=1) == 0) & (
        steps.max(axis=1) > 1e-10 * np.ptp(points, axis=0).max()
    )
    moved[pairs[is_broken]] = points[pairs[is_broken]]
    return moved
