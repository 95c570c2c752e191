"""The picture of the shear stress on a wall."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.model import shear as query
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

_MOST_NAMED = 8  # pieces in the legend


def wall_shear(
    model: ModelLike, boundary: str | int | tuple, at: canvas.Values = None, ax: Axes | None = None
) -> Axes | None:
    """The magnitude of `Model.wall_shear`, with its peak and its mean.

    In 2D there is a curve for each piece of the boundary, against its arc length. In 3D the surface
    is coloured, as seen from the side of the peak, and `ax` must have 3D axes.

    Raises:
        HDGPGDError: If there is no such boundary, or an argument is not valid.

    Examples:
        >>> hp.plot.wall_shear(model, "inner", {"radius": 2.0}).get_xlabel()
        'arc length'
    """
    data = data_of(model)
    with collective(data.shapes.comm):
        values = data.box.values(canvas.chosen_point(data.box, at))
    shear = query.wall_shear(data, boundary, values)

    def draw() -> Axes:
        frame = (_curves if data.shapes.dim == 2 else _surface)(shear, data.units, ax)
        keys = boundary if isinstance(boundary, tuple | list) else (boundary,)
        names = canvas.label(", ".join(map(str, keys)))
        frame.set_title(f"{names}:  {canvas.title(data, values)}", size=10)
        return frame

    return canvas.drawn(data.shapes.comm, draw)


def _curves(shear: query.ShearDistribution, units: Mapping[str, str], ax: Axes | None) -> Axes:
    (frame,) = canvas.panels(ax)
    piece, arc_length = np.asarray(shear.piece), np.asarray(shear.arc_length)
    pieces = np.split(np.arange(len(piece)), np.flatnonzero(np.diff(piece)) + 1)
    for each in pieces:
        start = f"from {_place(shear, shear.points[each[0]])}" if len(pieces) <= _MOST_NAMED else ""
        frame.plot(arc_length[each], shear.magnitude[each], label=start)
    frame.axhline(shear.mean, color="0.4", ls="--", lw=1, label=f"mean {shear.mean:.4g}")
    # The two sides of a thin wall have the same points, so the value tells them apart.
    distances = np.linalg.norm(shear.points - shear.peak_point, axis=1)
    is_nearest = distances <= distances.min() + 1e-9 * arc_length.max()
    nearest = np.where(is_nearest, shear.magnitude, -1).argmax()
    peak = f"peak {shear.peak:.4g} at {_place(shear, shear.peak_point)}"
    frame.plot(arc_length[nearest], shear.peak, "o", color="0.15", ms=4, label=peak)
    frame.update_datalim([(0, 0), (0, 1.05 * shear.peak)])  # or a constant would show its noise
    frame.autoscale_view()
    frame.set_xlabel(canvas.label("arc length", units.get("length")))
    frame.set_ylabel(canvas.label("wall shear", units.get("pressure")))
    frame.legend(fontsize="small")
    frame.grid(alpha=0.3)
    return frame


def _surface(shear: query.ShearDistribution, units: Mapping[str, str], ax: Axes | None) -> Any:
    (frame,) = canvas.panels(ax, size=(6.4, 4.8), projection="3d", computed_zorder=False)
    if frame.name != "3d":
        raise HDGPGDError("The shear on a surface needs axes made with projection='3d'.")
    triangles = np.asarray(shear.triangles)
    # Moved a little into the fluid, each side of a thin wall hides the other.
    corners = shear.points[triangles]
    heights = 0.01 * np.ptp(corners, axis=1).max(axis=1)[:, None, None]
    faces = Poly3DCollection(corners + heights * shear.normals[triangles], antialiased=False, lw=0)
    faces.set(array=shear.magnitude[triangles].mean(axis=1), clim=(0, shear.peak or 1))
    faces.set_rasterized(True)
    frame.add_collection3d(faces)
    peak = f"peak {shear.peak:.4g} at {_place(shear, shear.peak_point)};  mean {shear.mean:.4g}"
    frame.plot(*shear.peak_point[:, None], "o", color="C3", ms=5, label=peak, zorder=3)

    lower, upper = shear.points.min(axis=0), shear.points.max(axis=0)
    sides = np.maximum(upper - lower, 0.25 * (upper - lower).max())
    for axis, middle, side in zip("xyz", (lower + upper) / 2, sides, strict=True):
        limits = middle - side / 2, middle + side / 2
        frame.set(**{f"{axis}lim": limits, f"{axis}label": canvas.label(axis, units.get("length"))})
    frame.set_box_aspect(sides, zoom=0.88)  # or the labels are cut off
    frame.locator_params(nbins=4)
    frame.view_init(*_towards_peak(shear))
    label = canvas.label("wall shear", units.get("pressure"))
    frame.figure.colorbar(faces, ax=frame, label=label, shrink=0.7, pad=0.1)
    frame.legend(fontsize="small", loc="upper center", frameon=False)
    return frame


def _towards_peak(shear: query.ShearDistribution) -> tuple[float, float]:
    """The elevation and the azimuth of the oblique view that faces the peak best."""
    normal = shear.normals[shear.magnitude.argmax()]
    # The wall of a duct is seen from outside.
    outwards = normal @ (shear.peak_point - shear.points.mean(axis=0))
    x, y, z = -normal if outwards < -0.01 * np.ptp(shear.points, axis=0).max() else normal
    azimuths = np.array([-60, -120, 60, 120])
    facing = x * np.cos(np.radians(azimuths)) + y * np.sin(np.radians(azimuths))
    return 25 if z > -0.3 else -25, float(azimuths[facing.round(1).argmax()])


def _place(shear: query.ShearDistribution, point: np.ndarray) -> str:
    """A point, without the digits that are nothing beside the boundary's size."""
    decimals = 3 - int(np.floor(np.log10(np.ptp(shear.points, axis=0).max())))
    return "(" + ", ".join(f"{x + 0.0:.4g}" for x in point.round(decimals)) + ")"
