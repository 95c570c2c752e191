"""What the pictures share: their figures, their labels, and the rank that draws them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, Communicator, collective
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.rates import shown_rates
from dolfinx_hdgpgd.model.summary import printable
from dolfinx_hdgpgd.parametric.parameters import Box

type Values = Mapping[str, float] | None

_OFF_SCREEN = ContextVar("off_screen", default=False)


def drawn[T](comm: Communicator, draw: Callable[[], T]) -> T | None:
    """Run `draw` on rank 0. The others get None, or its error."""
    with collective(comm):
        return draw() if comm.rank == 0 else None


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures from pyplot, which would show them and hold on to them."""
    token = _OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _OFF_SCREEN.reset(token)


def panels(
    user_axes: Axes | Sequence[Axes] | Array | None,
    count: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (5.6, 3.8),
    **options: Any,
) -> list[Any]:
    """The user's axes, or `count` new ones of `size` inches each."""
    if user_axes is not None:
        axes = list(np.ravel(np.array(user_axes, object)))
        if len(axes) < count or not all(isinstance(each, Axes) for each in axes):
            raise HDGPGDError(f"This picture needs {count} Matplotlib axes, but got {user_axes!r}.")
        return axes[:count]
    new_figure: Callable[..., Figure] = Figure
    if not _OFF_SCREEN.get():
        from matplotlib import pyplot  # only now, as it may start a window system

        new_figure = pyplot.figure
    rows = -(-count // columns)
    figure = new_figure(figsize=(columns * size[0], rows * size[1]), layout="compressed")
    return [figure.add_subplot(rows, columns, index + 1, **options) for index in range(count)]


def label(name: str, unit: str | None = None) -> str:
    """A user's name and its unit, which Matplotlib is not to read as mathematics."""
    return printable(f"{name} ({unit})" if unit else name).replace("$", r"\$")


def amount(value: float, unit: str | None) -> str:
    """A number and its unit."""
    return label(f"{value:.4g} {unit}" if unit else f"{value:.4g}")


def add_scale_bar(ax: Axes, unit: str | None) -> None:
    """A bar of a round length, at most a fifth of the width. It lies below, and hides nothing."""
    most = np.ptp(ax.get_xlim()) / 5
    power = 10 ** np.floor(np.log10(most))
    length = power * max(each for each in (1, 2, 5) if each <= max(most / power, 1))
    below = offset_copy(ax.transAxes, ax.get_figure(), y=-20, units="points")  # type: ignore[arg-type]
    bar = AnchoredSizeBar(
        ax.transData,
        length,
        amount(length, unit),
        "upper center",
        pad=0,
        borderpad=0,
        sep=3,
        frameon=False,
        bbox_to_anchor=(0.12, 0),
        bbox_transform=below,
        fontproperties={"size": 9},
    )
    bar.size_bar.get_children()[0].set_linewidth(2.5)
    ax.add_artist(bar).set_clip_on(False)


def chosen_point(box: Box, at: Values, defaults: Values = None) -> Array:
    """The values `at`, and for the other parameters `defaults`, or the middle of their range."""
    if at is not None and not isinstance(at, Mapping):
        raise HDGPGDError(f"`at` takes values by name, such as {box.values(box.centre)}: {at!r}.")
    return box.point({**(defaults or box.values(box.centre)), **box.by_declared_name(at or {})})


def describe(values: Mapping[str, float], units: Mapping[str, str] | None = None) -> str:
    """Parameter values, for a title."""
    return ",  ".join(f"{n} = {amount(x, (units or {}).get(n))}" for n, x in values.items())


def title(data: ModelData, values: Mapping[str, float]) -> str:
    """Parameter values and, for a deforming body, the rates at which its flow is drawn."""
    lines, rates = [describe(values, data.units)], shown_rates(data)
    if any(rates.values()):
        lines.append(describe({f"rate of {name}": x for name, x in rates.items() if x}))
    elif rates:
        lines.append("with the shape held still: see at_rates")
    return "\n".join(filter(None, lines))
