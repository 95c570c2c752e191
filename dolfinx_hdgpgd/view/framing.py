"""What a picture shows unless it is told: which part of the fluid, and on which kind of axes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.parametric.parameters import Parameter
from dolfinx_hdgpgd.view.surface import vertex_numbers

type Window = Sequence[float] | Literal["all"] | None

# These are matters of taste, and change no number.
# - Bodies get a window of their own if the box is this many times as wide, in two directions.
_LARGE_BOX = 12.0
# - That window reaches this many times their size beyond them.
_MARGIN = 1.25
# - An axis is logarithmic if its ends are in this ratio, and for an output, if half of the values
#   would otherwise lie in this lowest share of it. One that merely starts near zero stays linear.
DECADES, CROWDED = 99.9, 0.2


def shows_all(window: Window) -> bool:
    """Whether a user's window is the whole fluid."""
    return isinstance(window, str) and window == "all"


def checked_window(window: Window) -> Array:
    """A user's window as [[left, right], [bottom, top]]."""
    try:
        limits = np.array(window, float).reshape(2, 2)
    except (TypeError, ValueError):
        limits = np.zeros((2, 2))
    if not (np.isfinite(limits).all() and (np.diff(limits) > 0).all()):
        raise HDGPGDError(f"`window` must be (left, right, bottom, top) or 'all', not {window!r}.")
    return limits


def around_bodies(mesh: Shapes, factors: Array) -> Array | None:
    """(dim, 2): a box around the bodies on the shapes with these `factors`, if theirs is large."""
    cells, facets = _bodies(mesh)
    if not len(cells):
        return None
    on_bodies = mesh.nodes[:, cells[:, None], simplex.facet_nodes(mesh.dim, mesh.order)[facets]]
    on_boundary = mesh.nodes[:, (mesh.boundary_tags >= 0).any(axis=1)]
    bodies, whole = (bounds(nodes, factors) for nodes in (on_bodies, on_boundary))
    size = np.diff(bodies).max()
    if _LARGE_BOX * size > _width(whole, mesh.axisymmetric):
        return None
    return np.clip(bodies + _MARGIN * size * np.array([-1, 1]), whole[:, :1], whole[:, 1:])


def spans_decades(parameter: Parameter) -> bool:
    """Whether a parameter is best shown on a logarithmic axis."""
    return parameter.lower > 0 and parameter.upper >= DECADES * parameter.lower


def values_span_decades(values: Array, noise: float) -> bool:
    """Whether an output is, given how much of its smallest value may be `noise`."""
    sizes = values * np.sign(values.flat[0])
    low, high = sizes.min(), sizes.max()
    return bool(low > noise and high >= DECADES * low and np.median(sizes) < CROWDED * high)


def bounds(nodes: Array, factors: Array) -> Array:
    """(dim, 2): a box around `nodes`, (modes, ..., dim), on the shapes with these `factors`."""
    shapes = (np.tensordot(each, nodes, 1).reshape(-1, nodes.shape[-1]) for each in factors)
    lower, upper = zip(*((x.min(axis=0), x.max(axis=0)) for x in shapes), strict=True)
    return np.column_stack([np.min(lower, axis=0), np.max(upper, axis=0)])


def _width(box: Array, axisymmetric: bool) -> float:
    """The second largest side, so that a long channel is no large box but a wide slab is."""
    sides = np.diff(box)[:, 0]
    if axisymmetric and box[1, 0] <= 1e-9 * sides[1]:
        sides[1] *= 2
    return float(np.sort(sides)[-2])


def _bodies(mesh: Shapes) -> tuple[Array, Array]:
    """The cells and facets of the connected parts of the boundary that are small.

    Facets in the sides of the bounding box are left out, since axes and mirrors there would join a
    body to the far field. A part that touches them must have its own tags, or it is only a bump.
    """
    cells, facets = np.nonzero(mesh.boundary_tags >= 0)
    if not len(cells):
        return cells, facets
    on_facets = cells[:, None], simplex.facet_nodes(mesh.dim, 1)[facets]
    vertices, corners = vertex_numbers(mesh)[on_facets], mesh.nodes[0][on_facets]
    box = np.column_stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
    in_sides = np.abs(corners[..., None] - box) <= 1e-9 * np.diff(box).max()
    is_free = ~in_sides.all(axis=1).any(axis=(1, 2))

    count = vertices.max() + 1
    parts = components(count, vertices[is_free, :1], vertices[is_free])[vertices[:, 0]]
    lower, upper = np.full((count, mesh.dim), np.inf), np.full((count, mesh.dim), -np.inf)
    np.minimum.at(lower, parts[is_free], corners[is_free].min(axis=1))
    np.maximum.at(upper, parts[is_free], corners[is_free].max(axis=1))
    sizes = (upper - lower).max(axis=1)[parts]
    is_small = is_free & (_LARGE_BOX * sizes <= _width(box, mesh.axisymmetric))

    tags = mesh.boundary_tags[cells, facets]
    is_bump = in_sides.any(axis=(1, 2, 3)) & np.isin(tags, tags[~is_small])
    is_body = is_small & ~np.isin(parts, parts[is_small & is_bump])
    return cells[is_body], facets[is_body]
