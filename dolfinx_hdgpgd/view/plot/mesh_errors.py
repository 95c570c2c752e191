"""Where on the mesh its error comes from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model.distribution import gathered, whole_mesh
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.view.framing import Window
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.colours import draw_lines
from dolfinx_hdgpgd.view.plot.fields import frames
from dolfinx_hdgpgd.view.plot.section import Plane, PlaneSection, page_limits
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

_RANGE = 1e-4  # of the colours, below the worst cell


def mesh_errors(
    model: ModelLike,
    name: str | None = None,
    ax: Axes | None = None,
    *,
    plane: Plane = None,
    window: Window = None,
) -> Axes | None:
    """Each cell's share in one of `report.mesh_errors`, on the shape where that is worst.

    Args:
        model: The model.
        name: An output or a field. By default, the one that most exceeds its tolerance.
        ax: Where to draw. By default, in a new figure.
        plane: In 3D, the slice, as in `field`. By default it passes through the worst cell.
        window: The part to show, as (left, right, bottom, top).

    Raises:
        HDGPGDError: If an argument is not valid, or the error of the mesh was not estimated.

    Examples:
        >>> hp.plot.mesh_errors(model, "torque").get_title().startswith("torque")
        True
    """
    data = data_of(model)
    comm, report = data.shapes.comm, data.report
    with collective(comm):
        name = _checked_name(report, name)
    column = list(report.mesh_errors).index(name)
    require_same(comm, "names", np.array(column))
    assert data.mesh_error_shares is not None
    whole = whole_mesh(data.shapes)
    shares = gathered(data.shapes, data.mesh_error_shares[:, column])

    def draw() -> Axes:
        values = report.mesh_error_shapes[name]
        nodes = whole.deformed(data.box.point(values))
        section = PlaneSection(whole, nodes, plane or _through(nodes, shares.argmax()))
        error = report.mesh_errors[name]
        size = f"mesh error {error:.1e}" if np.isfinite(error) else "no limit"
        title = f"{canvas.label(name)}: {size} at {canvas.describe(values, data.units)}"
        (frame,) = frames(ax, [section], [title], page_limits([section], window), data.units)
        surface, peak = section.surface, shares.max() or 1.0
        cells = PolyCollection(
            list(section.points[surface.triangles]),
            array=shares[surface.cells[surface.triangles[:, 0]]].clip(min=_RANGE * peak),
            norm=LogNorm(_RANGE * peak, peak),
            cmap="YlOrRd",
            antialiased=False,
            rasterized=True,
        )
        frame.add_collection(cells)
        edges, _ = surface.facet_edges(whole.boundary_tags)
        draw_lines(frame, section.points[edges], color="0.3", linewidth=0.2)
        frame.figure.colorbar(cells, ax=frame, label="share of the error", extend="min")
        return frame

    return canvas.drawn(comm, draw)


def _checked_name(report: Report, name: str | None) -> str:
    if not report.mesh_errors:
        raise HDGPGDError(
            "The error of this model's mesh was not estimated. Run solve_pgd again, without "
            "mesh_errors=False."
        )
    if name is None:
        return max(report.mesh_excess, key=report.mesh_excess.__getitem__)
    if not isinstance(name, str) or name not in report.mesh_errors:
        raise unknown_name("output or field", name, report.mesh_errors)
    return name


def _through(nodes: Array, cell: np.integer) -> Plane:
    """In 3D, the slice across the thinnest direction through the middle of a `cell`."""
    if nodes.shape[2] == 2:
        return None
    axis = int(np.ptp(nodes, axis=(0, 1))[::-1].argmin())
    return {"zyx"[axis]: float(nodes[cell, :4, 2 - axis].mean())}
