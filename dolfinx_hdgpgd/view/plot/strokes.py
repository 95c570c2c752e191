"""The map on which strokes are designed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import curvature
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.paths import Path
from dolfinx_hdgpgd.model.stroke import Stroke, as_stroke, swimmer_of
from dolfinx_hdgpgd.parametric.parameters import Parameter, declared_name
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

_MOTIONS = [f"{kind} {axis}" for kind in ("along", "about") for axis in "xyz"]
_SAMPLES = 61


def stroke_map(
    model: ModelLike,
    strokes: Stroke | Path | Sequence[Stroke | Path] = (),
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    over: Sequence[str] | None = None,
    motion: str | None = None,
) -> Axes | None:
    """How far a swimmer goes for each unit of area that a stroke encloses anticlockwise.

    If the swimmer does not turn, a stroke's displacement is the integral of this map over its
    inside. If it does, that holds for small strokes.

    Args:
        model: A model of one deforming body.
        strokes: One or several to draw over the map, each a `Stroke` or a path for `Model.stroke`.
        at: The values of the other parameters. By default, those at which the first stroke starts.
        ax: Where to draw. By default, in a new figure.
        over: The two parameters. By default, the first two deforming ones that `at` leaves free.
        motion: Such as "along x" or "about z". By default, the direction of the largest values.

    Raises:
        HDGPGDError: If the model has no swimmer with two such parameters, a stroke is not valid,
            the swimmer cannot make that motion, or it would change the volume of enclosed fluid.

    Examples:
        >>> swimmer = hp.load("swimmer.h5")  # doctest: +SKIP
        >>> square = {"distance": [3, 5, 5, 3, 3], "share": [0.3, 0.3, 0.7, 0.7, 0.3]}
        >>> ax = hp.plot.stroke_map(swimmer, square)  # doctest: +SKIP
    """
    data = data_of(model)

    def draw() -> Axes:
        listed = strokes if isinstance(strokes, Sequence) else [strokes]
        drawn = [as_stroke(data, each) for each in listed]
        start = {name: x[0] for name, x in drawn[0].parameters.items()} if drawn else None
        fixed = data.box.values(canvas.chosen_point(data.box, at, start))
        first, second = _varied(data, at, over)
        lines = {
            each.name: np.linspace(each.lower, each.upper, _SAMPLES) for each in (first, second)
        }
        grid = dict(zip(lines, np.meshgrid(*lines.values()), strict=True))
        points, shape = data.box.points({**fixed, **grid})
        if enclosures := (bodies := swimmer_of(data)).enclosures:
            for one in first, second:
                enclosures.refuse_change(data.box, points, 1.0 * np.equal(bodies.rates, one.name))
        values = curvature(data.box, bodies, first.name, second.name, points)
        name = _chosen_motion(data, motion, values)
        values = values[:, _MOTIONS.index(name)].reshape(shape)

        (frame,) = canvas.panels(ax, size=(5.6, 4.2))
        filled = frame.contourf(*lines.values(), values, **_bands(values))
        kind = "displacement" if name.startswith("along") else "rotation"
        frame.figure.colorbar(filled, ax=frame, label=f"{kind} {name}\nper anticlockwise area")
        for each in drawn:
            _draw_stroke(frame, each, first.name, second.name)
        frame.set_xlabel(canvas.label(first.name, data.units.get(first.name)))
        frame.set_ylabel(canvas.label(second.name, data.units.get(second.name)))
        others = {name: value for name, value in fixed.items() if name not in grid}
        frame.set_title(canvas.describe(others, data.units), size=10)
        return frame

    return canvas.drawn(data.shapes.comm, draw)


def _varied(data: ModelData, at: canvas.Values, over: Sequence[str] | None) -> list[Parameter]:
    rates, held = swimmer_of(data).rates, data.box.by_declared_name(at or {})
    free = [name for name in rates if name not in held]
    names = free[:2] if over is None else list(over) if isinstance(over, list | tuple) else [over]
    names = [declared_name(str(name), data.box.names) for name in names]
    if not len(names) == len(set(names) & set(free)) == 2:
        raise HDGPGDError(
            f"A map of strokes needs two of the parameters that deform the body, {rates}, "
            f"but has {names}. Name them in `over`, and leave them out of `at`."
        )
    return [data.box.parameters[data.box.names.index(name)] for name in names]


def _chosen_motion(data: ModelData, motion: str | None, values: Array) -> str:
    if motion is None:
        return _MOTIONS[np.abs(values[:, :3]).max(axis=0).argmax()]
    is_free = np.abs(swimmer_of(data).motions).any(axis=0)
    known = [name for name, free in zip(_MOTIONS, is_free, strict=True) if free]
    if motion not in known:
        raise unknown_name("motion", motion, known)
    return motion


def _bands(values: Array) -> dict[str, Any]:
    """Red is forwards and blue backwards. If there are both, zero is white."""
    peak = np.abs(values).max() or 1.0
    low, high = values.min() - 0.01 * peak, values.max() + 0.01 * peak  # so a constant is flat
    levels, spread = MaxNLocator(16).tick_values(low, high), high - low
    if low > 0:
        return {"levels": levels, "cmap": "Reds", "vmax": high + spread / 3}
    if high < 0:
        return {"levels": levels, "cmap": "Blues_r", "vmin": low - spread / 3}
    return {"levels": levels, "cmap": "RdBu_r", "vmin": -1.3 * peak, "vmax": 1.3 * peak}


def _draw_stroke(frame: Axes, stroke: Stroke, first: str, second: str) -> None:
    """A stroke's path, with a dot at the start and an arrow after a third of its length."""
    path = np.column_stack([stroke.parameters[first], stroke.parameters[second]])
    path = np.vstack([path, path[:1]]) if stroke.is_closed else path
    frame.plot(*path.T, color="black", marker="o", markevery=[0], clip_on=False)
    steps = np.diff(path, axis=0) / [np.ptp(frame.get_xlim()), np.ptp(frame.get_ylim())]
    lengths = np.cumsum(np.hypot(*steps.T))
    index = np.searchsorted(lengths, lengths[-1] / 3)
    arrow = {
        "arrowstyle": "-|>",
        "color": "black",
        "mutation_scale": 22,
        "shrinkA": 0,
        "shrinkB": 0,
    }
    frame.annotate("", tuple(path[index + 1]), tuple(path[index]), arrowprops=arrow)
