"""One shape as it lies on the page: a 2D mesh, or a plane slice of a 3D one."""

import numbers
from collections.abc import Mapping

import numpy as np

from dolfinx_hdgpgd.cells.locator import Located, Locator
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.view import surface
from dolfinx_hdgpgd.view.framing import Window, checked_window, shows_all

type Plane = Mapping[str, float] | None

_AXES = "xyz"
# A slice is moved by this fraction of the thickness, so that it never lies along facets, where
# rounding would decide which cells it cuts.
_INSET = 1e-7


class PlaneSection:
    """The cells of a serial `mesh` with the given `nodes`, flattened.

    Attributes:
        axes: The two coordinates that span the page.
        surface: The triangles to draw.
        points: (points, 2): where their corners are on the page.
        caption: Which slice this is, in 3D.
    """

    def __init__(self, mesh: Shapes, nodes: Array, plane: Plane) -> None:
        self.mesh, self._nodes = mesh, nodes
        if mesh.dim == 2:
            if plane is not None:
                raise HDGPGDError("Only a 3D flow has slices. Leave out `plane`.")
            self.axes, self.surface, self.caption = [0, 1], surface.plane_cells(mesh), ""
        else:
            normal, level = _checked_plane(plane_of(mesh, plane))
            self.axes = [axis for axis in range(3) if axis != normal]
            self.caption = f"{_AXES[normal]} = {level:.4g}"
            low, high = nodes[..., normal].min(), nodes[..., normal].max()
            inset = _INSET * (high - low)
            self._normal = normal
            self._level = np.clip(level + inset, low + inset, high - inset)
            self.surface = surface.cut(nodes[..., normal] - self._level, mesh.order)
            if not low - inset <= level <= high + inset or not len(self.surface.cells):
                raise HDGPGDError(
                    f"The plane {self.caption} misses the fluid. "
                    f"Choose one between {low:.4g} and {high:.4g}."
                )
        self.points = self.surface.positions(nodes, mesh.order)[:, self.axes]

    @property
    def labels(self) -> list[str]:
        """The names of the page's coordinates."""
        return ["x", "r"] if self.mesh.axisymmetric else [_AXES[axis] for axis in self.axes]

    def edges(self, tags: Array) -> Array:
        """The straight pieces, (pieces, 2 ends, 2), of the facets that have one of these `tags`."""
        edges, found = self.surface.facet_edges(tags)
        return self.points[edges[found >= 0]]

    def locate(self, points: Array) -> Located:
        """The cells at `points` of the page, (points, 2)."""
        if self.mesh.dim == 3:
            points = np.insert(points, self._normal, self._level, axis=1)
        return Locator(self._nodes, self.mesh.order, self.mesh.cell_ids).locate(points)


def page_limits(sections: list[PlaneSection], window: Window, bodies: Array | None = None) -> Array:
    """[[left, right], [bottom, top]]: the user's `window`, or the box `bodies`, or everything."""
    if window is None and bodies is not None:
        return bodies[sections[0].axes]
    if window is None or shows_all(window):
        points = np.vstack([each.points for each in sections])
        return np.column_stack([points.min(axis=0), points.max(axis=0)])
    return checked_window(window)


def plane_of(mesh: Shapes, plane: Plane) -> Plane:
    """The user's `plane`, or the default slice of a 3D mesh.

    That lies across the thinnest direction, through the origin, where bodies and mirrors often are.
    """
    if plane is not None or mesh.dim == 2:
        return plane
    sides = np.ptp(mesh.nodes[0], axis=(0, 1))
    normal = 2 - int(np.argmin((sides / sides.max()).round(3)[::-1]))
    heights, motions = mesh.nodes[0, ..., normal], mesh.nodes[1:, ..., normal]
    low, high, inset = heights.min(), heights.max(), _INSET * sides[normal]
    on_plane = np.abs(heights) <= inset
    fixed_wall = on_plane.any() and (np.abs(motions[:, on_plane]) <= inset).all()
    level = 0.0 if fixed_wall or low + inset < 0 < high - inset else (low + high) / 2
    return {_AXES[normal]: level}


def middle_plane(mesh: Shapes, nodes: Array) -> Plane:
    """Parallel to the default slice, and halfway through the shape with these `nodes`."""
    normal, _ = _checked_plane(plane_of(mesh, None))
    return {_AXES[normal]: (nodes[..., normal].min() + nodes[..., normal].max()) / 2}


def _checked_plane(plane: Plane) -> tuple[int, float]:
    if isinstance(plane, Mapping) and len(plane) == 1:
        ((name, level),) = plane.items()
        if name in tuple(_AXES) and isinstance(level, numbers.Real) and np.isfinite(float(level)):
            return _AXES.index(name), float(level)
    raise HDGPGDError(f"`plane` must fix one of x, y and z, as in {{'z': 0.0}}, not {plane!r}.")
