"""The walls of a 2D geometry in its reference shape. It is for one rank alone."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.gmsh_session import GmshSession
from dolfinx_hdgpgd.mesh.source import Source
from dolfinx_hdgpgd.mesh.wall_tracker import Follower
from dolfinx_hdgpgd.parametric.parameters import Box


class Curves:
    """A place on a wall is a fraction from 0 to 1, which a `Follower` keeps in every shape.

    Args:
        session: An open session of the source.
        source: How the mesh was made.
    """

    def __init__(self, session: GmshSession, source: Source) -> None:
        self._session, self._source = session, source
        self._follower = Follower(session, source, 2, Box(()))

    def walls_of(self, nodes: Array, order: int, is_exterior: Array) -> Array:
        """The wall that each facet lies on, or -1. `nodes` is (facets, nodes, 2)."""
        walls, asked = np.full(len(nodes), -1), is_exterior | self._follower.has_inner_walls
        walls[asked] = self._follower.attach(nodes[asked], order, is_exterior[asked])[0]
        return walls

    def at(self, walls: Array, fractions: Array) -> Array:
        """The points at `fractions`, (rows, n), of each row's wall; shape (rows, n, 2)."""
        return self._source.to_mesh(self._session.run("tracking.curves", "at", walls, fractions))

    def locate(self, walls: Array, nodes: Array) -> Array:
        """The fractions of the `nodes` of facets, (facets, nodes, 2), along each facet's wall."""
        return self._session.run("tracking.curves", "locate", walls, self._source.to_gmsh(nodes))
