"""Pictures of an output against the parameters."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.separated.parameters import Parameter
from dolfinx_hdgpgd.view.noise import FLAT_MARGIN, WIDENING, output_noise
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

# The number of values that each kind of picture takes along its first and second parameters.
_SAMPLES = {"curves": (201, 5), "contours": (81, 81), "surface": (41, 41)}


def response(
    model: ModelLike,
    output: str | Mapping[str, float],
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    over: str | Sequence[str] | None = None,
    kind: Literal["curves", "contours", "surface"] = "curves",
) -> Axes | None:
    """An output against one or two of the parameters.

    Args:
        model: The model.
        output: Its name, or the weights of a sum of outputs, such as `{"front": 1, "back": 1}`.
        at: The values of the parameters that stay fixed.
        ax: Where to draw. By default, in a new figure. A surface needs 3D axes.
        over: The one or two parameters that vary. By default, the first two that `at` leaves free.
        kind: For two parameters: "curves" along the first for five values of the second, filled
            "contours", or a "surface" in perspective.

    Raises:
        HDGPGDError: If a name is unknown, or the parameters that vary do not suit `kind`.

    Examples:
        >>> hp.plot.response(model, "torque").get_ylabel()
        'torque'
    """
    data = data_of(model)

    def draw() -> Axes:
        if kind not in tuple(_SAMPLES):
            raise unknown_name("kind of picture", kind, _SAMPLES)
        fixed = data.box.values(canvas.chosen_point(data.box, at))
        varied = _varied(data, at or {}, over)
        if len(varied) == 1 and kind != "curves":
            raise HDGPGDError(f"kind={kind!r} needs two parameters that vary. Use 'curves'.")
        counts = _SAMPLES[kind]
        lines = [np.linspace(p.lower, p.upper, n) for p, n in zip(varied, counts, strict=False)]
        grid = {p.name: each for p, each in zip(varied, np.meshgrid(*lines), strict=True)}
        weights, name = _weighted(output)
        points, shape = data.box.points({**fixed, **grid})
        values, noise = _weighted_sum(data, weights, points)
        values, limits = values.reshape(shape), _limits_if_constant(values, noise)
        if limits:
            name += "\n(constant to within its error)"

        frame: Any
        if kind == "surface":
            (frame,) = canvas.panels(ax, size=(5.6, 4.6), projection="3d")
            if frame.name != "3d":
                raise HDGPGDError("A surface needs axes made with projection='3d'.")
            style = {"cmap": "viridis", "lw": 0.1, "edgecolor": "0.2"}
            drawn = frame.plot_surface(*grid.values(), values, **style)
            if limits:
                drawn.set_clim(limits)
                frame.set_zlim(limits)
            frame.set(ylabel=varied[1].name, zlabel=name)
            # From the lowest corner, so that the surface rises away and is not seen edge on.
            azimuths = [-130, -50, 130, 50]
            frame.view_init(28, azimuths[values[[0, 0, -1, -1], [0, -1, 0, -1]].argmin()])
            frame.set_box_aspect(None, zoom=0.88)  # or the label is cut off
        elif kind == "contours":
            (frame,) = canvas.panels(ax, size=(5.6, 4.2))
            # An odd number of bands puts a constant inside one.
            levels = np.linspace(*limits, 10) if limits else 16
            filled = frame.contourf(*lines, values, levels=levels)
            frame.figure.colorbar(filled, ax=frame, label=name)
            frame.set_ylabel(varied[1].name)
        else:
            (frame,) = canvas.panels(ax)
            curves = frame.plot(lines[0], np.transpose(values))
            if len(varied) == 2:
                for curve, shade in zip(curves, np.linspace(0, 0.85, len(curves)), strict=True):
                    curve.set_color(colormaps["viridis"](shade))
                labels = [f"{value:.4g}" for value in lines[1]]
                frame.legend(curves, labels, title=varied[1].name, fontsize="small")
            frame.set(ylabel=name, xlim=lines[0][[0, -1]])
            if limits:  # not fixed, so that there is room for the user's other curves
                frame.update_datalim([(lines[0][0], each) for each in limits])
            frame.grid(alpha=0.3)
        frame.locator_params(nbins=5)
        frame.set_xlabel(varied[0].name)
        frame.set_title(canvas.describe({n: v for n, v in fixed.items() if n not in grid}), size=10)
        return frame

    return canvas.drawn(data.shapes.comm, draw)


def _weighted_sum(
    data: ModelData, weights: Mapping[str, float], points: Array
) -> tuple[Array, float]:
    """A sum of outputs at `points`, and how much of it may be error."""
    total, noise = np.zeros(len(points)), 0.0
    for name, weight in weights.items():
        values = data.output(name)(points)[:, 0]
        error, floor = output_noise(data, name)
        total += weight * values
        noise += abs(weight) * error * max(np.abs(values).max(), floor)
    return total, noise


def _limits_if_constant(values: Array, noise: float) -> tuple[float, float] | None:
    """A scale on which the values look flat, if they vary by no more than their `noise`."""
    if np.ptp(values) > 2 * noise:
        return None
    middle = float(values.mean())
    margin = max(WIDENING * noise, FLAT_MARGIN * abs(middle)) or 1.0
    return middle - margin, middle + margin


def _varied(
    data: ModelData, at: Mapping[str, float], over: str | Sequence[str] | None
) -> list[Parameter]:
    by_name = {each.name: each for each in data.box}
    if over is None:
        over = [name for name in by_name if name not in at][:2]
    names = list(over) if isinstance(over, list | tuple) else [str(over)]
    for name in names:
        if name not in data.box.names:
            raise unknown_name("parameter", name, by_name)
    if not 1 <= len(names) == len(set(names) - set(at)) <= 2:
        raise HDGPGDError(
            f"A response needs one or two different parameters to vary, but has {names}. "
            "Name them in `over`, and leave them out of `at`."
        )
    return [by_name[name] for name in names]


def _weighted(output: str | Mapping[str, float]) -> tuple[Mapping[str, float], str]:
    """The weight of each output in the sum, and its label."""
    weights = {output: 1.0} if isinstance(output, str) else output
    if not (
        isinstance(weights, Mapping)
        and weights
        and all(isinstance(each, numbers.Real) for each in weights.values())
    ):
        raise HDGPGDError(f"Give an output's name, or weights by name, not {output!r}.")
    terms = [str(name) if weight == 1 else f"{weight:g} {name}" for name, weight in weights.items()]
    return weights, canvas.label(" + ".join(terms))
