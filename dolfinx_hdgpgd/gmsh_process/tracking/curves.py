"""Points on the walls of a 2D geometry, in Gmsh's process. These are the calls of `Curves`."""

import functools

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.gmsh_process.geometry import Geometry
from dolfinx_hdgpgd.gmsh_process.tracking.edges import Edge
from dolfinx_hdgpgd.gmsh_process.tracking.topology import Topology


@functools.cache
def _edges(_: Geometry) -> list[Edge]:
    return Topology(2).edges


def at(geometry: Geometry, walls: Array, fractions: Array) -> Array:
    """The points at `fractions`, (rows, n), of each row's wall; shape (rows, n, 3)."""
    points = np.empty((*fractions.shape, 3))
    for wall in np.unique(walls):
        own = fractions[walls == wall]
        points[walls == wall] = _edges(geometry)[wall].at(own.ravel()).reshape(*own.shape, 3)
    return points


def locate(geometry: Geometry, walls: Array, nodes: Array) -> Array:
    """The fractions of the `nodes` of facets, (facets, nodes, 3), along each facet's wall."""
    fractions = np.empty(nodes.shape[:2])
    for wall in np.unique(walls):
        edge, own = _edges(geometry)[wall], nodes[walls == wall]
        found = edge.locate(own.reshape(-1, 3)).reshape(own.shape[:2])
        if edge.is_closed:  # its start is 0 for one facet and 1 for another
            found %= 1
            inner = np.take_along_axis(found, np.abs(found - 0.5).argmin(axis=1)[:, None], 1)
            found += np.rint(inner - found)
        fractions[walls == wall] = found
    return fractions
