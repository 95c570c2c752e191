"""The orientation of a section inside the fluid, which has no outside to point to."""

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import components
from dolfinx_hdgpgd.cells.ridges import RidgePairs
from dolfinx_hdgpgd.cells.simplex import perpendicular
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, Serial
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.stokes.functionals.joining import JoinedSurface

_CLOSED = 1e-6  # a piece whose mean normal is shorter than this has no direction
_PREFERENCE = np.array([1.02, 1.01, 1.0])  # of x, y and z, for a section at 45°


def section_signs(
    layout: Layout, section: JoinedSurface, direction: Array | None, what: str
) -> Array:
    """Whether the section's normal points out of (1) or into (-1) the cell of each of its facets.

    Each connected piece has one orientation. A closed piece faces outwards. Any other faces along
    `direction` or, with none, along the coordinate axis that its mean normal is nearest to.

    Args:
        layout: The state vectors.
        section: Its facets, from both sides.
        direction: The side to which the flow counts as positive.
        what: How messages refer to the output.
    """
    cells, facets = np.nonzero(section.facets)
    numbers = section.vertices
    order = np.argsort(numbers, axis=1)
    local = np.take_along_axis(layout.cell.facet_vertices[facets], order, axis=1)
    corners = layout.vertices[cells[:, None], local]
    outward = corners[:, 0] - layout.vertices[cells, facets]  # from the opposite vertex
    own_signs = np.sign((perpendicular(corners[:, 1:] - corners[:, :1]) * outward).sum(axis=1))
    corners += section.moves[section.pieces[cells, facets], :1]

    # A section is small beside the mesh, so every rank orients all of it.
    all_numbers, all_corners = zip(*layout.comm.allgather((np.sort(numbers), corners)), strict=True)
    start = sum(map(len, all_numbers[: layout.comm.rank]))
    distinct, first, which = np.unique(
        np.vstack(all_numbers), axis=0, return_index=True, return_inverse=True
    )
    corners = np.vstack(all_corners)[first]
    pieces, signs = _consistent_signs(distinct, corners, what)
    normals = signs[:, None] * perpendicular(corners[:, 1:] - corners[:, :1])
    signs *= _facing(pieces, normals, corners, direction, what)[pieces]
    return own_signs * signs[which.ravel()[start : start + len(cells)]]


def _consistent_signs(facets: Array, corners: Array, what: str) -> tuple[Array, Array]:
    """The connected piece of each facet, and a sign that orients it like its neighbours."""
    count, dim = facets.shape
    pairs = RidgePairs(Serial(), facets)
    one, omitted = np.indices((count, dim))
    other, is_paired = pairs.across(one), pairs.counts == 2
    # Neighbours agree if they pass through their ridge in opposite senses. Each facet is two nodes
    # of a graph, one for each sign, so each orientation of a piece is a component.
    flip = count * ((omitted + pairs.across(omitted)) % 2 == 0)
    links = np.array([[one, one + count], [other + flip, other + count - flip]])[..., is_paired]
    plus, minus = components(2 * count, *links).reshape(2, count)
    is_bad = (pairs.counts > 2).any(axis=1) | (plus == minus)
    if is_bad.any():
        place = format_position(corners[is_bad.argmax()].mean(axis=0))
        raise HDGPGDError(
            f"{what}: the section branches at {place}, so it has no two sides. Give each branch a "
            "group and an output of its own."
        )
    pieces = np.unique(np.minimum(plus, minus), return_inverse=True)[1]
    return pieces, np.where(plus < minus, 1.0, -1.0)


def _facing(
    pieces: Array, normals: Array, corners: Array, direction: Array | None, what: str
) -> Array:
    """The sign that turns each piece the wanted way."""
    dim = normals.shape[1]
    areas = np.bincount(pieces, np.linalg.norm(normals, axis=1))
    means = np.column_stack([np.bincount(pieces, each) for each in normals.T]) / areas[:, None]
    is_closed = np.linalg.norm(means, axis=1) < _CLOSED
    volumes = np.bincount(pieces, (normals * (corners[:, 0] - corners[0, 0])).sum(axis=1))
    nearest_axes = np.eye(dim)[(np.abs(means) * _PREFERENCE[:dim]).argmax(axis=1)]
    along = (means * (nearest_axes if direction is None else direction)).sum(axis=1)
    is_unclear = (np.abs(along) < _CLOSED) & (~is_closed | (direction is not None))
    if direction is not None and is_unclear.any():
        place = format_position(corners[is_unclear[pieces].argmax()].mean(axis=0))
        raise HDGPGDError(
            f"{what}: the section at {place} is closed, or lies along `direction`. Give a "
            "direction that crosses it, or none."
        )
    return np.sign(np.where(is_closed, volumes, along))
