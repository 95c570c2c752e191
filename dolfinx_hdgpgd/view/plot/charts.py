"""Samples of a function of one or two parameters, on linear or logarithmic axes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.view.plot import canvas

# The range in which to show a function that is constant but for its error.
type Limits = tuple[float, float] | None


class ChartAxis(NamedTuple):
    """A parameter or the function, with its samples. On a logarithmic axis they have one sign."""

    label: str
    values: Array
    is_log: bool

    @property
    def linear(self) -> Array:
        """Numbers that rise with the samples, for a drawing that has only linear scales."""
        return np.sign(self.values) * np.log10(np.abs(self.values)) if self.is_log else self.values


def curves(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
    """Along the first parameter, with a curve for each value of the second."""
    (frame,), first = canvas.panels(ax), inputs[0]
    lines = frame.plot(first.values, np.transpose(result.values))
    if len(inputs) == 2:
        for line, shade in zip(lines, np.linspace(0, 0.85, len(lines)), strict=True):
            line.set_color(colormaps["viridis"](shade))
        labels = [f"{value:.4g}" for value in inputs[1].values]
        frame.legend(lines, labels, title=inputs[1].label, fontsize="small")
    _set_scale(frame, "x", first)
    _set_scale(frame, "y", result)
    frame.set_xlim(first.values[[0, -1]])
    if limits:  # not fixed, so that there is room for the user's other curves
        frame.update_datalim([(first.values[0], each) for each in limits])
    frame.autoscale_view()
    frame.grid(alpha=0.3)
    return frame


def contours(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
    """Filled bands over the two parameters."""
    (frame,) = canvas.panels(ax, size=(5.6, 4.2))
    # An odd number of bands puts a constant inside one.
    levels = np.linspace(*limits, 10) if limits else 16
    filled = frame.contourf(*(each.values for each in inputs), result.linear, levels=levels)
    bar = frame.figure.colorbar(filled, ax=frame, label=result.label)
    if result.is_log:
        _label_powers(bar.ax.yaxis, result)
    _set_scale(frame, "x", inputs[0])
    _set_scale(frame, "y", inputs[1])
    return frame


def surface(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
    """A surface in perspective."""
    (frame,) = canvas.panels(ax, size=(5.6, 4.6), projection="3d")
    if frame.name != "3d":
        raise HDGPGDError("A surface needs axes made with projection='3d'.")
    style = {"cmap": "viridis", "lw": 0.1, "edgecolor": "0.2"}
    heights = result.linear
    drawn = frame.plot_surface(*np.meshgrid(*(each.linear for each in inputs)), heights, **style)
    if limits:
        drawn.set_clim(limits)
        frame.set_zlim(limits)
    frame.locator_params(nbins=5)
    for axis, each in zip((frame.xaxis, frame.yaxis, frame.zaxis), [*inputs, result], strict=True):
        axis.set_label_text(each.label)
        if each.is_log:
            _label_powers(axis, each)
    # From the lowest corner, so that the surface rises away and is not seen edge on.
    azimuths = [-130, -50, 130, 50]
    frame.view_init(28, azimuths[heights[[0, 0, -1, -1], [0, -1, 0, -1]].argmin()])
    frame.set_box_aspect(None, zoom=0.88)  # or the label is cut off
    return frame


CHARTS: dict[str, Callable[[Axes | None, list[ChartAxis], ChartAxis, Limits], Axes]] = {
    "curves": curves,
    "contours": contours,
    "surface": surface,
}


def _set_scale(frame: Any, direction: str, samples: ChartAxis) -> None:
    axis, set_scale = getattr(frame, f"{direction}axis"), getattr(frame, f"set_{direction}scale")
    axis.set_label_text(samples.label)
    if samples.is_log and samples.values.min() > 0:
        set_scale("log")
    elif samples.is_log:  # the linear part of this scale lies beyond the samples
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(-samples.values.max() / 2)))
        if samples.values.min() > 20 * samples.values.max():  # powers of ten may be too few
            axis.set_major_locator(MaxNLocator(5))
            axis.set_major_formatter("{x:g}")
    elif axis.get_scale() == "linear":
        frame.locator_params(direction, nbins=5)


def _label_powers(axis: Any, samples: ChartAxis) -> None:
    """Label an axis of `samples.linear` with the values that it stands for."""
    sign = np.sign(samples.values.flat[0])
    axis.set_major_locator(MaxNLocator(5, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{sign * 10 ** (sign * x):.4g}"))
