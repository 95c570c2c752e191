"""The facets of a distributed mesh that lie on its geometry's walls. Rank 0 talks to Gmsh."""

import contextlib
from typing import Self

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, on_root
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.gmsh_session import GmshSession
from dolfinx_hdgpgd.mesh.wall_tracker import Follower
from dolfinx_hdgpgd.parametric.parameters import Box


class Walls:
    """The boundaries and interfaces. Use it in a `with` block, which is collective.

    Attributes:
        follower: The geometry, on rank 0 alone.
        cells: The cell of each of this rank's facets on a wall. An interior facet has two entries.
        sides: Which facet of that cell it is.
        keys: A number for each, whatever the partition.
        numbers: The wall that it lies on.
        in_cell: The index that picks their nodes from an array (cells, nodes, ...).
        rows: Those nodes among the follower's points; shape (facets, nodes).
    """

    follower: Follower

    def __init__(self, domain: Domain, box: Box) -> None:
        if domain.source is None or not domain.source.has_geometry:
            raise HDGPGDError(
                f"{domain.source or 'This'} is only a mesh, with no geometry to follow. Give "
                "read_mesh the .geo script or the function that builds it, or use "
                "Mapping.from_boundaries."
            )
        self._domain, self._source, self._box = domain, domain.source, box

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            self._attach(on_root(self._domain.comm, self._start, resources))
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def _start(self, resources: contextlib.ExitStack) -> bool:
        session = resources.enter_context(GmshSession(self._source))
        self.follower = Follower(session, self._source, self._domain.dim, self._box)
        return self.follower.has_inner_walls

    def _attach(self, has_inner_walls: bool) -> None:
        domain, comm = self._domain, self._domain.comm
        is_exterior = domain.boundary_tags != INTERIOR
        cells, sides = np.nonzero(is_exterior | has_inner_walls)
        local = simplex.facet_nodes(domain.dim, domain.order)[sides]
        keys = domain.cell_ids[cells] * (domain.dim + 1) + sides
        nodes = domain.cell_nodes[cells[:, None], local]
        parts = comm.gather((keys, nodes, is_exterior[cells, sides]))

        def attach() -> tuple[Array, Array, Array]:
            keys, nodes, is_exterior = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(keys)  # so that the partition changes not even the round-off
            walls, rows = self.follower.attach(nodes[order], domain.order, is_exterior[order])
            return keys[order][walls >= 0], walls[walls >= 0], rows[walls >= 0]

        found, numbers, rows = on_root(comm, attach)
        is_on_wall = np.isin(keys, found)
        mine = np.searchsorted(found, keys[is_on_wall])
        self.cells, self.sides = cells[is_on_wall], sides[is_on_wall]
        self.keys, self.numbers, self.rows = found[mine], numbers[mine], rows[mine]
        self.in_cell = self.cells[:, None], local[is_on_wall]


def wall_distances(walls: Walls, deformation: Deformation, shape: Array, points: Array) -> Array:
    """The signed distances from the mapped facets to the true walls. Collective.

    Args:
        walls: Those of the geometry, still open.
        deformation: A mapping that comes from `from_geometry`, or moves nothing, on its mesh.
        shape: A point of the parameter box.
        points: Points of the reference facet, whose vertices are the cell's but the opposite one,
            in their order; shape (points, dim - 1).

    Returns:
        (facets, points). A distance is positive where the true wall lies outside the cell.
    """
    comm, dim = deformation.domain.comm, deformation.domain.dim
    nodes = np.tensordot(deformation.factors(shape[None])[0], deformation.nodes[:, walls.cells], 1)
    in_cell = simplex.barycentric(points) @ simplex.facet_corners(dim)
    table = simplex.lagrange_basis(deformation.order, in_cell, 1)[:, walls.sides] @ (
        nodes - nodes[:, :1]
    )
    positions, jacobians = nodes[:, :1] + table[0], np.moveaxis(table[1:], 0, 3)
    parts, gaps = comm.gather((positions, walls.numbers)), None
    with collective(comm):
        if comm.rank == 0:
            gaps = [walls.follower.gaps(shape, *part) for part in parts]
    normals = simplex.outward_normals(jacobians, walls.sides[:, None])
    return np.vecdot(comm.scatter(gaps), simplex.unit(normals))
