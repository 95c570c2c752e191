"""Pictures in space: the flow, the spatial modes and the mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name, whole_number
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered, whole_mesh
from dolfinx_hdgpgd.view.framing import Window, around_bodies
from dolfinx_hdgpgd.view.noise import FieldNoise
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.colours import LABELS, check_colours, colouring, draw_lines, paint
from dolfinx_hdgpgd.view.plot.section import (
    Plane,
    PlaneSection,
    middle_plane,
    page_limits,
    plane_of,
)
from dolfinx_hdgpgd.view.plot.sources import Deformable, ModelLike, data_of, geometry_of
from dolfinx_hdgpgd.view.plot.streamlines import draw_streamlines
from dolfinx_hdgpgd.view.tiling import Tiles, Tiling, without_seams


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
    tiles: Tiles = 1,
) -> Axes | None:
    """The speed with streamlines, or the pressure, on one deformed shape.

    Args:
        model: The model.
        variable: "velocity" or "pressure".
        at: Parameter values by name.
        ax: Where to draw. By default, in a new figure.
        plane: In 3D, the slice, such as `{"z": 0.0}`. By default it lies across the thinnest
            direction, through the origin if the fluid moves there and otherwise the middle.
        window: The part to show, as (left, right, bottom, top), or "all". By default it is all,
            except that bodies in a large box are shown with their surroundings.
        streamlines: Whether the velocity has them. In a slice they follow its in-plane part.
            They are left out wherever that is within the error of the model or the mesh.
        cmap: The name of a Matplotlib colour map.
        clim: The values at the ends of the colour bar.
        tiles: How many copies of a periodic cell to show along each pair: one count for all, or
            one for each. The pressure falls by its drop from copy to copy.

    Raises:
        HDGPGDError: If an argument is not valid, or the plane misses the fluid.

    Examples:
        >>> ax = hp.plot.field(model, "velocity", {"radius": 2.0}, streamlines=False)
        >>> ax.get_title()
        'radius = 2'
    """
    axes = shapes(model, variable, [at], ax, plane, window, streamlines, cmap, clim, tiles)
    return axes[0] if axes else None


def shapes(
    model: ModelLike,
    variable: str,
    values: Sequence[canvas.Values],
    user_axes: Axes | None = None,
    plane: Plane = None,
    window: Window = None,
    streamlines: bool = True,
    cmap: str | None = None,
    clim: tuple[float, float] | None = None,
    tiles: Tiles = 1,
) -> list[Axes] | None:
    """`field` on several shapes, to one scale of length and of colour."""
    data = data_of(model)
    comm = data.shapes.comm
    with collective(comm):
        _check_variable(variable)
        check_colours(cmap, clim)
        tiling = Tiling(tiles, data.periods)
        points = np.array([canvas.chosen_point(data.box, at) for at in values])
    require_same(comm, "variables or parameter values", points, np.array(variable == "velocity"))
    whole, degree = whole_mesh(data.shapes), data.modes.degree
    weights = data.weights(variable, points)
    cell_flows = [gathered(data.shapes, data.modes.combine(variable, each)) for each in weights]
    estimator = FieldNoise(data, whole, variable)
    cell_noises = data.scale(variable, points) * [estimator.of_flow(point) for point in points]

    def cut(point: Array, flow: Array, noise: Array) -> Plane:
        """The default slice may be a mirror, but it may also be a floor, where nothing moves."""
        if plane is None and whole.dim == 3 and variable == "velocity":
            nodes = whole.deformed(point)
            colours = colouring(PlaneSection(whole, nodes, None), flow, noise, degree)
            # A slice lies just inside the fluid, so on a fine mesh it shows a trace of the flow.
            if colours.is_noise or colours.values.max() < 1e-4 * np.abs(flow).max():
                return middle_plane(whole, nodes)
        return plane_of(whole, plane)

    def draw() -> list[Axes]:
        tiled = tiling.mesh(without_seams(whole, data.periodic_tags))
        sections = [
            PlaneSection(tiled, tiled.deformed(point), cut(point, flow, noise))
            for point, flow, noise in zip(points, cell_flows, cell_noises, strict=True)
        ]
        bodies = None if data.periods else around_bodies(whole, whole.factors(points))
        limits = page_limits(sections, window, bodies)
        titles = [canvas.title(data, data.box.values(point)) for point in points]
        axes = frames(user_axes, sections, titles, limits, data.units)
        flows = [
            tiling.repeated(flow) if variable == "velocity" else tiling.pressure(flow, data, point)
            for flow, point in zip(cell_flows, points, strict=True)
        ]
        noises = [tiling.repeated(noise) for noise in cell_noises]
        colourings = [
            colouring(*each, degree) for each in zip(sections, flows, noises, strict=True)
        ]
        label = canvas.label(LABELS[variable], data.units.get(variable))
        image = paint(axes, colourings, variable, label, cmap, clim)
        if streamlines and variable == "velocity":
            for ax, colours, flow, noise in zip(axes, colourings, flows, noises, strict=True):
                if not colours.is_noise:
                    draw_streamlines(ax, colours.section, flow, noise, degree, limits, image)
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

    Raises:
        HDGPGDError: If an argument is not valid, or the model has no modes.

    Examples:
        >>> len(hp.plot.modes(model, count=1))
        1
    """
    data = data_of(model)
    comm = data.shapes.comm
    with collective(comm):
        _check_variable(variable)
        count = mode_count(data, count)
    require_same(comm, "variables or counts", np.array([count, variable == "velocity"]))
    whole = whole_mesh(data.shapes)
    fields = [gathered(data.shapes, data.modes.mode(variable, i)) for i in range(count)]
    estimator = FieldNoise(data, whole, variable)
    noises = [estimator.of_mode(index) for index in range(count)]

    def draw() -> list[Axes]:
        section = PlaneSection(without_seams(whole, data.periodic_tags), whole.nodes[0], plane)
        degree, reference = data.modes.degree, np.eye(1, len(whole.nodes))
        bodies = None if data.periods else around_bodies(whole, reference)
        titles = [f"mode {index + 1}" for index in range(count)]
        limits = page_limits([section], window, bodies)
        panels = frames(axes, [section] * count, titles, limits, data.units)
        colourings = [
            colouring(section, mode, noise, degree).scaled()
            for mode, noise in zip(fields, noises, strict=True)
        ]
        paint(panels, colourings, variable, f"{LABELS[variable]}, scaled")
        return panels

    return canvas.drawn(comm, draw)


def mesh(
    source: ModelLike | Deformable,
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    plane: Plane = None,
    window: Window = None,
    tiles: Tiles = 1,
) -> Axes | None:
    """The curved cells of one shape, and its boundaries by name. A problem needs no solve for it.

    `source` may also be `mapping.distortion(mesh)`, which needs no problem and may be folded.
    Parameters that `at` leaves out are then those of its worst squeeze. The other arguments are as
    in `field`. Periodic sides are drawn thin, as they are not walls.

    Raises:
        HDGPGDError: If an argument is not valid, or the plane misses the fluid.

    Examples:
        >>> ax = hp.plot.mesh(problem, {"radius": 3.0})
        >>> sorted(text.get_text() for text in ax.get_legend().get_texts())
        ['inner', 'outer']
    """
    owner = data if isinstance(data := getattr(source, "data", None), ModelData) else source
    shapes, box = geometry_of(owner)
    periods, periodic_tags = getattr(owner, "periods", []), getattr(owner, "periodic_tags", [])
    units, squeeze = getattr(owner, "units", {}), getattr(owner, "squeeze", None)
    comm, whole = shapes.comm, whole_mesh(shapes)

    def draw() -> Axes:
        point = canvas.chosen_point(box, at, squeeze.parameters if squeeze else None)
        tiled = Tiling(tiles, periods).mesh(whole)
        section = PlaneSection(tiled, tiled.deformed(point), plane_of(whole, plane))
        bodies = None if periods else around_bodies(whole, whole.factors(point[None]))
        title = canvas.describe(box.values(point), units)
        (frame,) = frames(ax, [section], [title], page_limits([section], window, bodies), units)
        edges, tags = section.surface.facet_edges(tiled.boundary_tags)
        draw_lines(frame, section.points[edges[tags < 0]], color="0.45", linewidth=0.3)
        shown = np.unique(tags[tags >= 0]).tolist()
        lines, labels = [], []
        for index, tag in enumerate(shown):
            width, kind = (0.7, "periodic") if tag in periodic_tags else (1.8, None)
            segments = section.points[edges[tags == tag]]
            lines.append(draw_lines(frame, segments, color=f"C{index}", linewidth=width))
            labels.append(canvas.label(whole.label(tag), kind))
        frame.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return frame

    return canvas.drawn(comm, draw)


def mode_count(data: ModelData, count: int) -> int:
    """How many modes to draw, when `count` are asked for."""
    if not data.modes.count:
        raise HDGPGDError("The model has no modes to draw, because its flow is zero.")
    return min(whole_number("count", count), data.modes.count)


def _check_variable(variable: str) -> None:
    if variable not in tuple(LABELS):
        raise unknown_name("variable", variable, LABELS)


def frames(
    user_axes: Any,
    sections: list[PlaneSection],
    titles: list[str],
    limits: Array,
    units: Mapping[str, str],
) -> list[Axes]:
    """Axes to scale. New ones are stacked if the shape is long, and side by side otherwise."""
    count, aspect = len(sections), float(np.divide(*np.diff(limits)[:, 0]))
    columns = 1 if aspect > 2.5 else count if count <= 3 else 2
    height = min(7.5 / aspect, 4.2) if columns == 1 else min(4.2 / aspect, 3.2)
    size = max(height * aspect, 2) + 0.6 + 1 / columns, height + 0.8
    axes = canvas.panels(user_axes, count, columns, size)
    margins = 0.01 * np.diff(limits).min() * np.array([-1, 1])
    for ax, section, title in zip(axes, sections, titles, strict=True):
        ax.set(xlim=limits[0] + margins, ylim=limits[1] + margins, aspect="equal")
        xlabel, ylabel = (canvas.label(each, units.get("length")) for each in section.labels)
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.set_title(title + (f"  (slice {section.caption})" if section.caption else ""), size=10)
        ax.ticklabel_format(scilimits=(-2, 4))  # or the labels of microns in metres overlap
        ax.spines[:].set_visible(False)
        if user_axes is None and count % columns == 0:
            ax.label_outer()
    canvas.add_scale_bar(axes[(count - 1) // columns * columns], units.get("length"))
    return axes
