"""Long, evenly spread streamlines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from dolfinx_hdgpgd.view.noise import LINE_END, LINE_START, SIGNIFICANT
from dolfinx_hdgpgd.view.plot.section import Grid

_LUMA = np.array([0.3, 0.59, 0.11])  # how bright red, green and blue look
# No point stays further from a line than this fraction of the picture's mean side.
_REACH = 0.05
_MOST_LINES = 60


def draw_streamlines(ax: Axes, grid: Grid, colours: ScalarMappable) -> None:
    """Draw streamlines over speeds with these `colours`, where the flow in the plane is not noise.

    Matplotlib's own seeding either breaks lines or doubles them, so each starts instead from the
    point that is furthest from the others.
    """
    x, y, in_plane, speed, noise = grid
    plane_speed = np.hypot(*in_plane)
    u, v = np.where(plane_speed > LINE_END * noise, in_plane, np.nan)
    # Rounding may put a seed on the edge off the grid.
    is_fluid = np.pad(np.isfinite(speed)[1:-1, 1:-1], 1)
    moving = is_fluid & (plane_speed > LINE_START * noise) & (speed > SIGNIFICANT * noise)
    if not moving.any():
        return
    is_bright = np.mean(colours.to_rgba(speed[moving])[:, :3] @ _LUMA) > 0.58
    style: dict[str, Any] = {"color": "0.25" if is_bright else "white", "linewidth": 0.6}
    sides = np.array([np.ptp(x), np.ptp(y)])
    reach = _REACH * np.sqrt(sides.prod())
    style["density"] = tuple(np.clip(sides / (8 * reach), 1, 10))  # which sets the step

    seeds = np.stack(np.meshgrid(x, y), axis=-1)[moving]
    to_wall = distance_transform_edt(is_fluid, (y[1] - y[0], x[1] - x[0]))
    gaps = 1.5 * to_wall[moving]
    for _ in range(_MOST_LINES):
        seed = seeds[gaps.argmax(), None]
        plot = ax.streamplot(x, y, u, v, start_points=seed, arrowsize=0.7, minlength=0.03, **style)
        line = np.vstack([seed, *plot.lines.get_segments()])
        gaps = np.minimum(gaps, KDTree(line).query(seeds, distance_upper_bound=gaps.max())[0])
        if gaps.max() < reach:
            break
