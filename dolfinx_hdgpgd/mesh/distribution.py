"""From the arrays of a file to a clean mesh, distributed over the ranks."""

import math
from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.mesh.arrays import MeshArrays, check_size
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.regular import regular_points
from dolfinx_hdgpgd.parallel import Array, collective
from dolfinx_hdgpgd.simplex import CELL_TYPES, barycentric, lagrange, values_at


def distribute(comm: MPI.Intracomm, read: Callable[[], MeshArrays], order: int | None) -> Domain:
    """Run `read` on rank 0, and share out its mesh at the given order, or else at its own."""
    header = None
    with collective(comm):
        if comm.rank == 0:
            arrays = read()
            order = order or arrays.order
            points, cells, facets, tags, groups = _clean(arrays, order)
            header = points.shape[1], order, arrays.names, groups
    dim, order, names, groups = comm.bcast(header)

    element = basix.ufl.element(
        "Lagrange", CELL_TYPES[dim], order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    if comm.rank != 0:
        points, cells = np.empty((0, dim)), np.empty((0, element.dim // dim), np.int64)
        facets, tags = np.empty((0, dim), np.int64), np.empty(0, np.int32)
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets, tags = dolfinx.io.distribute_entity_data(mesh, dim - 1, facets, tags)
    facet_tags = dolfinx.mesh.meshtags_from_entities(
        mesh, dim - 1, dolfinx.graph.adjacencylist(facets), tags
    )
    return Domain(mesh, facet_tags, names, groups=groups)


def _clean(
    arrays: MeshArrays, order: int
) -> tuple[Array, Array, Array, Array, dict[int, list[int]]]:
    """Points, cells in Basix's node order, facets, their tags, and the tags of each group."""
    dim = arrays.reference.shape[1]
    check_size(len(arrays.cells), math.comb(max(order, arrays.order) + dim, dim))
    wanted = lagrange(dim, arrays.order).points
    columns = np.abs(wanted[:, None] - arrays.reference).sum(axis=2).argmin(axis=1)
    # MSH 2.2 repeats a cell for each physical group that it is in.
    first, _ = _distinct_rows(np.sort(arrays.cells[:, : dim + 1]))
    first = np.sort(first)
    cells = arrays.cells[first][:, columns]
    facets, tags, groups = _disjoint_tags(arrays.facets, cells[:, : dim + 1], arrays.points)
    _check_points(arrays.points[np.unique(cells)], dim)
    points = arrays.points[:, :dim]
    if arrays.order > 2:
        points = regular_points(points, cells, arrays.order, _on_surfaces(arrays, first))
    if order != arrays.order:
        points, cells = _change_order(points, cells, dim, arrays.order, order)
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells, np.searchsorted(used, facets), tags, groups


def _on_surfaces(arrays: MeshArrays, chosen: Array) -> Array:
    """Which facets of the `chosen` cells the geometry fixes; shape (cells, dim + 1).

    A mapping may have a kink on any surface of the model. A saved mesh lacks the triangles of
    those that are in no group, which then show as the borders between regions.
    """
    dim = arrays.reference.shape[1]
    if arrays.regions is None or arrays.surfaces is None:
        return np.ones((len(chosen), dim + 1), bool)
    sides = _sides(arrays.cells[chosen, : dim + 1])
    first, which = _distinct_rows(np.sort(np.concatenate([sides, arrays.surfaces])))
    own, regions = which[: len(sides)], np.tile(arrays.regions[chosen], dim + 1)
    is_fixed = np.bincount(own, minlength=len(first)) == 1
    is_fixed[which[len(sides) :]] = True
    is_fixed[own[regions != regions[first[own]]]] = True
    return is_fixed[own].reshape(dim + 1, -1).T


def _sides(vertices: Array) -> Array:
    """The facet opposite vertex 0 of every cell, then those opposite vertex 1, and so on."""
    return np.concatenate([np.delete(vertices, i, axis=1) for i in range(vertices.shape[1])])


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first occurrence of each distinct row, and which of them each row is."""
    by_value = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[by_value], axis=0).any(axis=1)
    which = np.empty(len(rows), np.int64)
    which[by_value] = np.cumsum(is_new) - 1
    return by_value[is_new], which


def _disjoint_tags(
    members: dict[int, Array], vertices: Array, points: Array
) -> tuple[Array, Array, dict[int, list[int]]]:
    """One tag for each facet of the cells, with a new tag wherever groups overlap."""
    dim = vertices.shape[1] - 1
    sides = _sides(vertices)
    rows = np.sort(np.concatenate([sides, *members.values()]))
    first, which = _distinct_rows(rows)
    neighbours = np.bincount(which[: len(sides)], minlength=len(first))
    if neighbours.max() > 2:
        centre = points[rows[first[neighbours.argmax()]], :dim].mean(axis=0)
        raise HDGPGDError(
            f"More than two cells share the facet at {format_position(centre)}, so regions "
            "overlap there. Give each region a hole for those inside it, or use BooleanFragments."
        )

    tags = np.full(len(first), -1, np.int32)
    groups_of: dict[int, tuple[int, ...]] = {-1: ()}
    fresh, start = max(members, default=0), len(sides)
    for group, facets in members.items():
        ids = which[start : start + len(facets)]
        start += len(facets)
        before = tags[ids]
        for old in np.unique(before).tolist():
            fresh += old != -1
            new = group if old == -1 else fresh
            groups_of[new] = (*groups_of[old], group)
            tags[ids[before == old]] = new

    keep = (tags >= 0) & (neighbours > 0)
    groups: dict[int, list[int]] = {}
    for tag in np.unique(tags[keep]).tolist():
        for group in groups_of[tag]:
            groups.setdefault(group, []).append(tag)
    return rows[first[keep]], tags[keep], dict(sorted(groups.items()))


def _change_order(points: Array, cells: Array, dim: int, old: int, new: int) -> tuple[Array, Array]:
    """Interpolate the geometry at another order. The vertices keep their numbers."""
    reference = lagrange(dim, new).points[dim + 1 :]
    if new == 1:
        return points, cells[:, : dim + 1]
    # A node is known by the vertices that it lies between and their weights, in every cell.
    weights = np.rint(barycentric(reference) * new).astype(np.int64)
    keys = np.where(weights > 0, cells[:, None, : dim + 1] * new + weights, 0)
    first, which = _distinct_rows(np.sort(keys.reshape(-1, dim + 1)))
    added = values_at(points[cells], old, reference).reshape(-1, points.shape[1])[first]
    cells = np.hstack([cells[:, : dim + 1], len(points) + which.reshape(len(cells), -1)])
    return np.concatenate([points, added]), cells


def _check_points(points: Array, dim: int) -> None:
    """Refuse coordinates that are not finite, and triangles whose z varies."""
    if not np.isfinite(points).all():
        raise HDGPGDError("The mesh has coordinates that are not finite. Mesh it again.")
    extent = np.ptp(points, axis=0)
    if (extent[dim:] > 1e-9 * extent.max()).any():
        raise HDGPGDError(
            f"The mesh has only triangles, and their z runs from {points[:, 2].min():.6g} to "
            f"{points[:, 2].max():.6g}. A 2D mesh must lie in a plane of constant z. A 3D mesh "
            "needs tetrahedra: put the fluid in a Physical Volume, and mesh it with `gmsh -3`."
        )
