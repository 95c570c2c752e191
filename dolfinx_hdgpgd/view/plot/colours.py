"""Painting a field on sections, to a scale that does not magnify its noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.view.noise import FLAT_MARGIN, WIDENING, is_noise
from dolfinx_hdgpgd.view.plot.section import PlaneSection

LABELS = {"velocity": "speed", "pressure": "pressure"}


@dataclass(frozen=True, eq=False)
class Colouring:
    """A speed or a pressure on a section.

    Attributes:
        section: Where it is.
        values: At the section's points.
        limits: The lowest and highest values that the colour bar should hold.
        is_noise: Whether the speed is zero, or the pressure constant, to within its error.
    """

    section: PlaneSection
    values: Array
    limits: Array
    is_noise: bool

    def scaled(self) -> Self:
        """The field with its limits scaled to one, so that noise is not magnified."""
        peak = np.abs(self.limits).max() or 1
        return replace(self, values=self.values / peak, limits=self.limits / peak)


def colouring(section: PlaneSection, field: Array, noise: Array, degree: int) -> Colouring:
    """A pressure or a velocity, (cells, components, basis), with its `noise` in each cell."""
    values, noise = section.surface.values(field, degree), noise[section.surface.cells]
    if values.shape[1] == 1:
        values, level = values[:, 0], np.median(values)
    else:
        values, level = np.linalg.norm(values, axis=1), np.float64(0)
    if not is_noise(values - level, noise):
        return Colouring(section, values, np.array([values.min(), values.max()]), False)
    spread = max(np.abs(values - level).max(), np.median(noise))
    margin = max(WIDENING * spread, FLAT_MARGIN * abs(level))
    return Colouring(
        section, np.full_like(values, level), level + np.array([-margin, margin]), True
    )


def check_colours(cmap: str | None, clim: tuple[float, float] | None) -> None:
    """Refuse a colour map or limits that Matplotlib would not take."""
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


def paint(
    axes: list[Axes],
    colourings: list[Colouring],
    variable: str,
    label: str,
    cmap: str | None = None,
    clim: tuple[float, float] | None = None,
) -> ScalarMappable:
    """Fill each of the `axes`, outline the walls, and add one colour bar for all."""
    low, high = _shared_limits(colourings, variable)
    norm = Normalize(*(clim if clim is not None else (low, high if high > low else low + 1)))
    cmap = cmap or ("viridis" if variable == "velocity" else "RdBu_r" if low == -high else "magma")
    for ax, colours in zip(axes, colourings, strict=True):
        section = colours.section
        x, y = section.points.T
        triangles = Triangulation(x, y, _slivers_first(section.points, section.surface.triangles))
        image = ax.tripcolor(
            triangles, colours.values, shading="gouraud", cmap=cmap, norm=norm, rasterized=True
        )
        draw_lines(ax, section.edges(section.mesh.boundary_tags), color="0.15", linewidth=0.8)
        if colours.is_noise:
            level = "zero" if variable == "velocity" else "constant"
            ax.set_title(f"{ax.get_title()}\n{level} to within its error", size=10)
    if len(axes) == 1:  # a bar as tall as the shape, which may be much less than its share
        width = 0.03 * min(1, 2 * ax.get_data_ratio())
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, width, 1)), label=label)
    else:
        ax.figure.colorbar(image, ax=axes, label=label, shrink=0.8, pad=0.02, aspect=25)
    return image


def draw_lines(ax: Axes, segments: Array, **style: Any) -> LineCollection:
    """Draw `segments`, (segments, 2 ends, 2), as one path with gaps, which is much quicker."""
    path = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    lines = LineCollection([path], capstyle="round", zorder=3, **style)
    ax.add_collection(lines, autolim=False)
    return lines


def _slivers_first(points: Array, triangles: Array) -> Array:
    """Matplotlib widens each triangle, which gives a sliver spikes. The others then cover those."""
    sides = np.diff(points[triangles[:, [0, 1, 2, 0]]], axis=1)
    areas = np.abs(np.linalg.det(sides[:, :2]))
    longest = np.square(sides).sum(axis=2).max(axis=1)
    return triangles[np.argsort(areas / np.where(longest > 0, longest, 1))]


def _shared_limits(colourings: list[Colouring], variable: str) -> tuple[float, float]:
    # One panel's noise must not wash out the real field of another.
    if all(each.is_noise for each in colourings):
        values = np.concatenate([each.limits for each in colourings])
    else:
        values = np.concatenate([each.values for each in colourings])
    low, high = values.min(), values.max()
    if variable == "velocity":
        return 0.0, high
    if min(-low, high) > 0.2 * (high - low):  # both signs matter, so white is zero
        return -max(-low, high), max(-low, high)
    return low, high
