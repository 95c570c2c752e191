"""Long, evenly spread streamlines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.view.noise import LINE_END, LINE_START, SIGNIFICANT
from dolfinx_hdgpgd.view.plot.section import PlaneSection
from dolfinx_hdgpgd.view.surface import thin_wall_tags

_LUMA = np.array([0.3, 0.59, 0.11])  # how bright red, green and blue look
# No point stays further from a line than this fraction of the picture's mean side.
_REACH = 0.05
_MOST_LINES = 60
_GRID_POINTS = 12_000


def draw_streamlines(
    ax: Axes,
    section: PlaneSection,
    velocity: Array,
    noise: Array,
    degree: int,
    limits: Array,
    colours: ScalarMappable,
) -> None:
    """Draw streamlines over speeds with these `colours`, where the flow in the plane is not noise.

    The `velocity`, (cells, dim, basis), and its `noise`, (cells,), are sampled within `limits`.
    Matplotlib's own seeding either breaks lines or doubles them, so each starts instead from the
    point that is furthest from the others.
    """
    sides = np.diff(limits)[:, 0]
    counts = np.clip(sides * np.sqrt(_GRID_POINTS / sides.prod()), 30, 600).astype(int)
    x, y = (np.linspace(limits[i, 0], limits[i, 1], counts[i]) for i in range(2))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    found = section.locate(grid.reshape(-1, 2))
    table = simplex.legendre(degree, found.reference)[0]
    values = np.full((section.mesh.dim + 1, len(y), len(x)), np.nan)
    rows, columns = np.divmod(found.points, len(x))
    values[:-1, rows, columns] = np.einsum("pb,pcb->cp", table, velocity[found.cells])
    values[-1, rows, columns] = noise[found.cells]
    # A thin wall lies between the points, where nothing else would stop a streamline.
    values[:, _beside(section.edges(thin_wall_tags(section.mesh)), x, y)] = np.nan

    in_plane, speed, noise = values[section.axes], np.linalg.norm(values[:-1], axis=0), values[-1]
    plane_speed = np.hypot(*in_plane)
    u, v = np.where(plane_speed > LINE_END * noise, in_plane, np.nan)
    # Rounding may put a seed on the edge off the grid.
    is_fluid = np.pad(np.isfinite(speed)[1:-1, 1:-1], 1)
    moving = is_fluid & (plane_speed > LINE_START * noise) & (speed > SIGNIFICANT * noise)
    if not moving.any():
        return
    is_bright = np.mean(colours.to_rgba(speed[moving])[:, :3] @ _LUMA) > 0.58
    style: dict[str, Any] = {"color": "0.25" if is_bright else "white", "linewidth": 0.6}
    reach = _REACH * np.sqrt(sides.prod())
    style["density"] = tuple(np.clip(sides / (8 * reach), 1, 10))  # which sets the step

    seeds = grid[moving]
    to_wall = distance_transform_edt(is_fluid, (y[1] - y[0], x[1] - x[0]))
    gaps = 1.5 * to_wall[moving]
    for _ in range(_MOST_LINES):
        seed = seeds[gaps.argmax(), None]
        plot = ax.streamplot(x, y, u, v, start_points=seed, arrowsize=0.7, minlength=0.03, **style)
        line = np.vstack([seed, *plot.lines.get_segments()])
        gaps = np.minimum(gaps, KDTree(line).query(seeds, distance_upper_bound=gaps.max())[0])
        if gaps.max() < reach:
            break


def _beside(segments: Array, x: Array, y: Array) -> Array:
    """(y, x): whether each point of a grid is a corner of a square that a segment passes."""
    shape = np.array([len(x), len(y)])
    ends = (segments - [x[0], y[0]]) / [x[1] - x[0], y[1] - y[0]]  # in the grid's steps
    ends = ends[((ends.max(axis=1) >= 0) & (ends.min(axis=1) <= shape)).all(axis=1)]
    longest = np.abs(np.diff(ends, axis=1)).max(initial=0)
    shares = np.linspace(0, 1, int(min(2 * longest, _GRID_POINTS)) + 2)[:, None, None]
    squares = np.floor((1 - shares) * ends[:, 0] + shares * ends[:, 1]).reshape(-1, 1, 2)
    corners = (squares + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(-1, 2)
    columns, rows = corners[((corners >= 0) & (corners < shape)).all(axis=1)].astype(int).T
    is_beside = np.zeros((len(y), len(x)), bool)
    is_beside[rows, columns] = True
    return is_beside
