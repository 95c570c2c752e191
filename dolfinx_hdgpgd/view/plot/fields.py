"""Pictures in space: the flow, the spatial modes and the mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name, whole_number
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered, whole_mesh
from dolfinx_hdgpgd.parallel import Array, collective, require_same
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.section import Plane, Section, Window, page_limits
from dolfinx_hdgpgd.view.plot.sources import Deformable, ModelLike, data_of, shapes_of
from dolfinx_hdgpgd.view.plot.streamlines import draw_streamlines

_LABELS = {"velocity": "speed", "pressure": "pressure"}


def field(
    model: ModelLike,
    variable: str = "velocity",
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    plane: Plane = None,
    window: Window = None,
    streamlines: bool = True,
    cmap: str | None = None,
    clim: tuple[float, float] | None = None,
) -> Axes | None:
    """The speed with streamlines, or the pressure, on one deformed shape.

    Args:
        model: The model.
        variable: "velocity" or "pressure".
        at: Parameter values by name.
        ax: Where to draw. By default, in a new figure.
        plane: In 3D, the slice, such as `{"z": 0.0}`. By default it lies across the thinnest
            direction, through the origin if the fluid reaches that and otherwise the middle.
        window: The part to show, as (left, right, bottom, top).
        streamlines: Whether the velocity has them. In a slice they follow its in-plane part.
        cmap: The name of a Matplotlib colour map.
        clim: The values at the ends of the colour bar.
    """
    axes = shapes(model, variable, [at], ax, plane, window, streamlines, cmap, clim)
    return axes[0] if axes else None


def shapes(
    model: ModelLike,
    variable: str,
    values: Sequence[canvas.Values],
    given: Axes | None = None,
    plane: Plane = None,
    window: Window = None,
    streamlines: bool = True,
    cmap: str | None = None,
    clim: tuple[float, float] | None = None,
) -> list[Axes] | None:
    """`field` on several shapes, to one scale of length and of colour."""
    data = data_of(model)
    comm = data.shapes.comm
    with collective(comm):
        _check_variable(variable)
        _check_colours(cmap, clim)
        points = np.array([canvas.chosen_point(data.box, at) for at in values])
    require_same(comm, "variables or parameter values", points, np.array(variable == "velocity"))
    whole, degree = whole_mesh(data.shapes), data.modes.degree
    weights = data.modes.coefficients(points)
    flows = [gathered(data.shapes, data.modes.combine(variable, each)) for each in weights]

    def draw() -> list[Axes]:
        sections = [Section(whole, whole.deformed(point), plane) for point in points]
        limits = page_limits(sections, window)
        titles = [canvas.describe(data.box.values(point)) for point in points]
        axes = _frames(given, sections, titles, limits)
        colours = [_scalar(s, flow, degree) for s, flow in zip(sections, flows, strict=True)]
        image = _paint(axes, sections, colours, variable, _LABELS[variable], cmap, clim)
        if streamlines and variable == "velocity":
            for ax, section, flow in zip(axes, sections, flows, strict=True):
                draw_streamlines(ax, section.on_grid(flow, degree, limits), image)
        return axes

    return canvas.drawn(comm, draw)


def modes(
    model: ModelLike,
    variable: str = "velocity",
    count: int = 4,
    axes: Sequence[Axes] | None = None,
    *,
    plane: Plane = None,
    window: Window = None,
) -> list[Axes] | None:
    """The first `count` spatial modes on the reference shape, each scaled to a peak of one.

    There is a panel for each, or for as many as the model has. The rest is as in `field`.
    """
    data = data_of(model)
    comm = data.shapes.comm
    with collective(comm):
        _check_variable(variable)
        count = mode_count(data, count)
    require_same(comm, "variables or counts", np.array([count, variable == "velocity"]))
    whole = whole_mesh(data.shapes)
    fields = [gathered(data.shapes, data.modes.mode(variable, i)) for i in range(count)]

    def draw() -> list[Axes]:
        sections = [Section(whole, whole.nodes[0], plane)] * count
        titles = [f"mode {index + 1}" for index in range(count)]
        frames = _frames(axes, sections, titles, page_limits(sections, window))
        colours = [_scalar(sections[0], each, data.modes.degree) for each in fields]
        colours = [each / (np.abs(each).max() or 1) for each in colours]
        _paint(frames, sections, colours, variable, f"{_LABELS[variable]}, scaled")
        return frames

    return canvas.drawn(comm, draw)


def mesh(
    source: ModelLike | Deformable,
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    plane: Plane = None,
    window: Window = None,
) -> Axes | None:
    """The curved cells of one shape, and its boundaries by name. A problem needs no solve for it.

    `source` may also be `mapping.distortion(mesh)`, which needs no problem and may be folded.
    Parameters that `at` leaves out are then those of its worst squeeze. The other arguments are as
    in `field`.
    """
    shapes, box, defaults = shapes_of(source)
    comm, whole = shapes.comm, whole_mesh(shapes)

    def draw() -> Axes:
        point = canvas.chosen_point(box, at, defaults)
        section = Section(whole, whole.deformed(point), plane)
        title = canvas.describe(box.values(point))
        (frame,) = _frames(ax, [section], [title], page_limits([section], window))
        edges, tags = section.surface.facet_edges(whole.boundary_tags)
        _lines(frame, section.points[edges[tags < 0]], color="0.45", linewidth=0.3)
        names = {tag: name for name, tag in whole.boundary_names.items()}
        shown = np.unique(tags[tags >= 0]).tolist()
        lines = [
            _lines(frame, section.points[edges[tags == tag]], color=f"C{index}", linewidth=1.8)
            for index, tag in enumerate(shown)
        ]
        labels = [canvas.label(names.get(tag, f"tag {tag}")) for tag in shown]
        frame.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return frame

    return canvas.drawn(comm, draw)


def mode_count(data: ModelData, count: int) -> int:
    """How many modes to draw, when `count` are asked for."""
    if not data.modes.count:
        raise HDGPGDError("The model has no modes to draw, because its flow is zero.")
    return min(whole_number("count", count), data.modes.count)


def _check_variable(variable: str) -> None:
    if variable not in tuple(_LABELS):
        raise unknown_name("variable", variable, _LABELS)


def _check_colours(cmap: str | None, clim: tuple[float, float] | None) -> None:
    if isinstance(cmap, str) and cmap not in colormaps:
        raise HDGPGDError(f"Matplotlib has no colour map {cmap!r}. Try 'viridis' or 'RdBu_r'.")
    if clim is None:
        return
    try:
        low, high = clim
        is_range = bool(0 < high - low < np.inf)
    except (TypeError, ValueError):
        is_range = False
    if not is_range:
        raise HDGPGDError(f"`clim` must be (lowest, highest), not {clim!r}.")


def _scalar(section: Section, coefficients: Array, degree: int) -> Array:
    values = section.surface.values(coefficients, degree)
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def _frames(given: Any, sections: list[Section], titles: list[str], limits: Array) -> list[Axes]:
    """Axes to scale. New ones are stacked if the shape is long, and side by side otherwise."""
    count, aspect = len(sections), float(np.divide(*np.diff(limits)[:, 0]))
    columns = 1 if aspect > 2.5 else count if count <= 3 else 2
    height = min(7.5 / aspect, 4.2) if columns == 1 else min(4.2 / aspect, 3.2)
    size = max(height * aspect, 2) + 0.6 + 1 / columns, height + 0.8
    axes = canvas.panels(given, count, columns, size)
    margins = 0.01 * np.diff(limits).min() * np.array([-1, 1])
    for ax, section, title in zip(axes, sections, titles, strict=True):
        ax.set(xlim=limits[0] + margins, ylim=limits[1] + margins, aspect="equal")
        ax.set(xlabel=section.labels[0], ylabel=section.labels[1])
        ax.set_title(title + (f"  (slice {section.caption})" if section.caption else ""), size=10)
        ax.ticklabel_format(scilimits=(-2, 4))  # or the labels of microns in metres overlap
        ax.spines[:].set_visible(False)
        if given is None and count % columns == 0:
            ax.label_outer()
    return axes


def _paint(
    axes: list[Axes],
    sections: list[Section],
    colours: list[Array],
    variable: str,
    label: str,
    cmap: str | None = None,
    clim: tuple[float, float] | None = None,
) -> ScalarMappable:
    low, high = min(map(np.min, colours)), max(map(np.max, colours))
    if variable == "velocity":
        low = 0.0
    elif min(-low, high) > 0.2 * (high - low):  # both signs matter, so white is zero
        low, high = -max(-low, high), max(-low, high)
    norm = Normalize(*(clim if clim is not None else (low, high if high > low else low + 1)))
    cmap = cmap or ("viridis" if variable == "velocity" else "RdBu_r" if low == -high else "magma")
    for ax, section, values in zip(axes, sections, colours, strict=True):
        x, y = section.points.T
        triangles = Triangulation(x, y, section.surface.triangles)
        image = ax.tripcolor(
            triangles, values, shading="gouraud", cmap=cmap, norm=norm, rasterized=True
        )
        edges, tags = section.surface.facet_edges(section.mesh.boundary_tags)
        _lines(ax, section.points[edges[tags >= 0]], color="0.15", linewidth=0.8)
    if len(axes) == 1:  # a bar as tall as the shape, which may be much less than its share
        width = 0.03 * min(1, 2 * ax.get_data_ratio())
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, width, 1)), label=label)
    else:
        ax.figure.colorbar(image, ax=axes, label=label, shrink=0.8, pad=0.02, aspect=25)
    return image


def _lines(ax: Axes, segments: Array, **style: Any) -> LineCollection:
    # As one path with gaps, which is many times quicker than a path for each segment.
    path = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    lines = LineCollection([path], capstyle="round", zorder=3, **style)
    ax.add_collection(lines, autolim=False)
    return lines
