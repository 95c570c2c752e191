"""The facets of a distributed mesh that lie on its geometry's boundary. Rank 0 talks to Gmsh."""

import contextlib
from typing import Self

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, collective, gathered, on_root
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.mesh.gmsh_client.tracker import BoundaryTracker
from dolfinx_hdgpgd.parametric.parameters import Box


class TrackedFacets:
    """The boundaries and interfaces. Use it in a `with` block, which is collective.

    Attributes:
        tracker: The geometry, on rank 0 alone.
        cells: The cell of each tracked facet of this rank. An interior facet has two entries.
        sides: Which facet of that cell it is.
        keys: An ascending number for each, whatever the partition.
        entities: The entity that it lies on.
        in_cell: The index that picks their nodes from an array (cells, nodes, ...).
        rows: Their nodes among the tracker's points; shape (facets, nodes).
    """

    tracker: BoundaryTracker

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
        tracker = BoundaryTracker(self._source, self._domain.dim, self._box)
        self.tracker = resources.enter_context(tracker)
        return tracker.has_interfaces()

    def _attach(self, has_interfaces: bool) -> None:
        domain, comm = self._domain, self._domain.comm
        is_exterior = domain.boundary_tags != INTERIOR
        cells, sides = np.nonzero(is_exterior | has_interfaces)
        local = simplex.facet_nodes(domain.dim, domain.order)[sides]
        keys = domain.cell_ids[cells] * (domain.dim + 1) + sides
        nodes = domain.cell_nodes[cells[:, None], local]

        def attach(keys: Array, nodes: Array, is_exterior: Array) -> list[Array]:
            entities, rows = self.tracker.attach(nodes, domain.order, is_exterior)
            return [each[entities >= 0] for each in (keys, entities, rows)]

        whole = gathered(comm, keys, nodes, is_exterior[cells, sides])
        found = on_root(comm, attach, *whole)
        self.keys, self.entities, self.rows = (each[np.isin(found[0], keys)] for each in found)
        own = np.intersect1d(keys, self.keys, return_indices=True)[1]
        self.cells, self.sides = cells[own], sides[own]
        self.in_cell = self.cells[:, None], local[own]


def boundary_distances(
    tracked: TrackedFacets, deformation: Deformation, shape: Array, points: Array
) -> Array:
    """The signed distances from the mapped facets to the true boundary. Collective.

    Args:
        tracked: The facets, with their geometry still open.
        deformation: A mapping that comes from `from_geometry`, or moves nothing, on its mesh.
        shape: A point of the parameter box.
        points: Points of the reference facet, whose vertices are the cell's but the opposite one,
            in their order; shape (points, dim - 1).

    Returns:
        (facets, points). A distance is positive where the true boundary lies outside the cell.
    """
    comm, dim = deformation.domain.comm, deformation.domain.dim
    factors = deformation.factors(shape[None])[0]
    nodes = np.tensordot(factors, deformation.nodes[:, tracked.cells], 1)
    in_cell = simplex.barycentric(points) @ simplex.facet_corners(dim)
    basis = simplex.lagrange_basis(deformation.order, in_cell, 1)[:, tracked.sides]
    table = basis @ (nodes - nodes[:, :1])
    positions, jacobians = nodes[:, :1] + table[0], np.moveaxis(table[1:], 0, 3)
    parts, gaps = comm.gather((positions, tracked.entities)), None
    with collective(comm):
        if comm.rank == 0:
            gaps = [tracked.tracker.gaps(shape, *part) for part in parts]
    normals = simplex.outward_normals(jacobians, tracked.sides[:, None])
    return np.vecdot(comm.scatter(gaps), simplex.unit(normals))
