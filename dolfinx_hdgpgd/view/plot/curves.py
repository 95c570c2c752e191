"""Pictures of the decomposition and of the run that built it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.view.plot import canvas
from dolfinx_hdgpgd.view.plot.fields import mode_count
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of

_SYMBOLS = {"velocity": "u", "pressure": "p", "mixed": "L", "trace": "û"}


def parametric_modes(
    model: ModelLike, count: int = 4, axes: Sequence[Axes] | None = None
) -> list[Axes] | None:
    """The first `count` parametric modes, scaled to a peak of one, in a panel for each parameter.

    A mode that is not one product of curves is shown by its dominant curve in each parameter.

    Raises:
        HDGPGDError: If an argument is not valid, or the model has no modes.

    Examples:
        >>> (ax,) = hp.plot.parametric_modes(model)
        >>> ax.get_xlabel()
        'radius'
    """
    data = data_of(model)

    def draw() -> list[Axes]:
        shown, box = mode_count(data, count), data.box
        frames = canvas.panels(axes, len(box), min(len(box), 3), (4.6, 3.4))
        for axis, (ax, parameter) in enumerate(zip(frames, box, strict=True)):
            values = np.linspace(parameter.lower, parameter.upper, 201)
            for index, curve in enumerate(_dominant_curves(data, axis, values, shown)):
                ax.plot(values, curve, label=f"mode {index + 1}")
            ax.update_datalim([(values[0], 0)])  # or constant curves would show their round-off
            ax.set(
                xlabel=canvas.label(parameter.name, data.units.get(parameter.name)),
                xlim=values[[0, -1]],
            )
            ax.locator_params(nbins=5)
            ax.grid(alpha=0.3)
        frames[0].set_ylabel("parametric mode, scaled")
        frames[0].legend(fontsize="small")
        return frames

    return canvas.drawn(data.shapes.comm, draw)


def amplitudes(model: ModelLike, ax: Axes | None = None) -> Axes | None:
    """The size of each mode against the first, for each variable.

    Raises:
        HDGPGDError: If `model` is not a model, or `ax` is not Matplotlib axes.

    Examples:
        >>> hp.plot.amplitudes(model).get_yscale()
        'log'
    """
    data = data_of(model)

    def draw() -> Axes:
        (frame,) = canvas.panels(ax)
        for (name, sizes), marker in zip(data.report.amplitudes.items(), "os^d", strict=False):
            positive = _positive(sizes)
            if np.isfinite(positive).any():
                relative = positive / positive[np.isfinite(positive)][0]
                label = f"{name} {_SYMBOLS.get(name, '')}"
                frame.plot(np.arange(len(sizes)) + 1, relative, marker=marker, ms=3, label=label)
        return _finish_decay(frame, "mode", "relative amplitude")

    return canvas.drawn(data.shapes.comm, draw)


def convergence(model: ModelLike, ax: Axes | None = None) -> Axes | None:
    """The measured errors against the number of factorisations, with their tolerances.

    Raises:
        HDGPGDError: If `model` is not a model, or `ax` is not Matplotlib axes.

    Examples:
        >>> hp.plot.convergence(model).get_xlabel()
        'factorisations'
    """
    data = data_of(model)

    def draw() -> Axes:
        (frame,), report = canvas.panels(ax), data.report
        steps = np.array(report.history.get("factorisations", []))
        series = ("field", report.tol, "C0"), ("output", report.output_tol, "C1")
        for name, tolerance, colour in series:
            errors = _positive(report.history.get(f"{name}_error", []))
            if (known := np.isfinite(errors)).any():
                frame.plot(steps[known], errors[known], "o-", color=colour, ms=4, label=f"{name}s")
            if tolerance is not None:
                frame.axhline(tolerance, color=colour, ls="--", lw=1, label=f"{name} tolerance")
        return _finish_decay(frame, "factorisations", "worst relative error")

    return canvas.drawn(data.shapes.comm, draw)


def _dominant_curves(data: ModelData, axis: int, values: Array, count: int) -> Array:
    """Each mode's leading singular vector along `axis`, (count, values)."""
    coefficients = data.modes.coefficients
    others = data.box.interior(24)
    points = np.tile(others, (len(values), 1))
    points[:, axis] = values.repeat(len(others))
    samples = coefficients.with_weights(coefficients.weights[:, :count])(points)
    samples = samples.T.reshape(count, len(values), -1)
    curves = np.linalg.svd(samples, full_matrices=False)[0][..., 0]
    return curves / curves[np.arange(count), np.abs(curves).argmax(axis=1), None]


def _positive(values: Sequence[float]) -> Array:
    """NaN in place of what a logarithmic axis cannot show."""
    array = np.array(values, float)
    return np.where(np.isfinite(array) & (array > 0), array, np.nan)


def _finish_decay(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(fontsize="small")
    return ax
