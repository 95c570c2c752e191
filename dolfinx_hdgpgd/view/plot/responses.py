"""Pictures of an output against the parameters."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.parametric.parameters import Parameter, declared_name
from dolfinx_hdgpgd.view.framing import spans_decades, values_span_decades
from dolfinx_hdgpgd.view.noise import FLAT_MARGIN, WIDENING, output_noise
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

# The range in which to show a function that is constant but for its error.
type Limits = tuple[float, float] | None


def response(
    model: ModelLike,
    output: str | Mapping[str, float],
    at: canvas.Values = None,
    ax: Axes | None = None,
    *,
    over: str | Sequence[str] | None = None,
    kind: Literal["curves", "contours", "surface"] = "curves",
    log: bool | str | Sequence[str] | None = None,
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
        log: Which axes are logarithmic: False for none, True for all that can be, or the names of
            the output and the parameters. By default, those that span two decades or more.

    Raises:
        HDGPGDError: If a name is unknown, the parameters that vary do not suit `kind`, or what
            `log` names does not keep one sign.

    Examples:
        >>> hp.plot.response(model, "torque").get_ylabel()
        'torque'
    """
    data = data_of(model)

    def draw() -> Axes:
        if kind not in tuple(_CHARTS):
            raise unknown_name("kind of picture", kind, _CHARTS)
        fixed = data.box.values(canvas.chosen_point(data.box, at))
        varied = _varied(data, at or {}, over)
        if len(varied) == 1 and kind != "curves":
            raise HDGPGDError(f"kind={kind!r} needs two parameters that vary. Use 'curves'.")
        weights, name, unit = _weighted(output, data.units)
        named = _named(log, [*weights, *(each.name for each in varied)])
        (chart, counts), inputs = _CHARTS[kind], []
        for each, count in zip(varied, counts, strict=False):
            can_be = each.lower * each.upper > 0
            is_log = _is_log(each.name, log, each.name in named, can_be, spans_decades(each))
            line = (np.geomspace if is_log else np.linspace)(each.lower, each.upper, count)
            inputs.append(
                ChartAxis(canvas.label(each.name, data.units.get(each.name)), line, is_log)
            )
        grids = np.meshgrid(*(each.values for each in inputs))
        grid = {each.name: values for each, values in zip(varied, grids, strict=True)}
        points, shape = data.box.points({**fixed, **grid})
        values, noise = _weighted_sum(data, weights, points)
        limits = _limits_if_constant(values, noise.max())
        is_log = _is_log(
            name,
            log,
            bool(named.intersection(weights)),
            can_be=bool((values * values[0] > 0).all()),
            should_be=values_span_decades(values, noise[np.abs(values).argmin()]),
        )
        label = canvas.label(name, unit) + ("\n(constant to within its error)" if limits else "")
        result = ChartAxis(label, values.reshape(shape), is_log and not limits)
        frame = chart(ax, inputs, result, limits)
        others = {name: value for name, value in fixed.items() if name not in grid}
        frame.set_title(canvas.title(data, others), size=10)
        return frame

    return canvas.drawn(data.shapes.comm, draw)


def _named(log: object, shown: list[str]) -> set[str]:
    """The names in a user's `log`."""
    if log is None or isinstance(log, bool):
        return set()
    names = list(log) if isinstance(log, list | tuple) else [log]
    for name in names:
        if name not in shown:
            raise unknown_name("axis for `log`", name, shown)
    return set(map(str, names))


def _is_log(name: str, log: object, named: bool, can_be: bool, should_be: bool) -> bool:
    """Whether an axis is logarithmic. `log` is the user's, and `named` if it was by its name."""
    if named and not can_be:
        raise HDGPGDError(
            f"{name!r} does not keep one sign, so its axis cannot be logarithmic. "
            "Leave it out of `log`."
        )
    return should_be if log is None else can_be and (log is True or named)


def _weighted_sum(
    data: ModelData, weights: Mapping[str, float], points: Array
) -> tuple[Array, Array]:
    """A sum of outputs at `points`, and how much of it may be error at each."""
    total, noise = np.zeros((2, len(points)))
    for name, weight in weights.items():
        values = data.output(name)(points)[:, 0]
        error, floor = output_noise(data, name)
        total += weight * values
        noise += abs(weight) * error * np.maximum(np.abs(values), floor)
    return total, noise


def _limits_if_constant(values: Array, noise: float) -> Limits:
    """A scale on which the values look flat, if they vary by no more than their `noise`."""
    if np.ptp(values) > 2 * noise:
        return None
    middle = float(values.mean())
    margin = max(WIDENING * noise, FLAT_MARGIN * abs(middle)) or 1.0
    return middle - margin, middle + margin


def _varied(
    data: ModelData, at: Mapping[str, float], over: str | Sequence[str] | None
) -> list[Parameter]:
    by_name, at = {each.name: each for each in data.box}, data.box.by_declared_name(at)
    if over is None:
        over = [name for name in by_name if name not in at][:2]
    names = list(over) if isinstance(over, list | tuple) else [str(over)]
    names = [declared_name(name, data.box.names) for name in names]
    for name in names:
        if name not in data.box.names:
            raise unknown_name("parameter", name, by_name)
    if not 1 <= len(names) == len(set(names) - set(at)) <= 2:
        raise HDGPGDError(
            f"A response needs one or two different parameters to vary, but has {names}. "
            "Name them in `over`, and leave them out of `at`."
        )
    return [by_name[name] for name in names]


def _weighted(
    output: str | Mapping[str, float], units: Mapping[str, str]
) -> tuple[Mapping[str, float], str, str | None]:
    """The weight of each output in the sum, its name, and the unit if all its terms have one."""
    weights = {output: 1.0} if isinstance(output, str) else output
    if not (
        isinstance(weights, Mapping)
        and weights
        and all(isinstance(each, numbers.Real) for each in weights.values())
    ):
        raise HDGPGDError(f"Give an output's name, or weights by name, not {output!r}.")
    terms = [str(name) if weight == 1 else f"{weight:g} {name}" for name, weight in weights.items()]
    unit, *others = {units.get(name) for name in weights}
    return weights, " + ".join(terms), None if others else unit


class ChartAxis(NamedTuple):
    """A parameter or the function, with its samples. On a logarithmic axis they have one sign."""

    label: str
    values: Array
    is_log: bool

    @property
    def linear(self) -> Array:
        """Numbers that rise with the samples, for a drawing that has only linear scales."""
        return np.sign(self.values) * np.log10(np.abs(self.values)) if self.is_log else self.values


def _curves(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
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


def _contours(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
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


def _surface(ax: Axes | None, inputs: list[ChartAxis], result: ChartAxis, limits: Limits) -> Axes:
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


# Each kind of picture, and the number of values that it takes along its two parameters.
_CHARTS = {
    "curves": (_curves, (201, 5)),
    "contours": (_contours, (81, 81)),
    "surface": (_surface, (41, 41)),
}
