"""A CountSketch of residuals: a few thousand numbers that keep their norms and angles.

See Charikar, Chen and Farach-Colton (2002), and Clarkson and Woodruff (2013) for least squares.
"""

import numpy as np
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.numbering import Numbering
from dolfinx_hdgpgd.parametric.fingerprint import split_mix

_ROWS = 4096


def residual_sketch(
    layout: Layout,
    numbering: Numbering,
    diagonal: Array,
    frames: tuple[tuple[Array, Array], Array] | None = None,
) -> csc_array:
    """This rank's columns of a matrix S such that |S r| is about |r / √diagonal|.

    Each equation goes to one row with a random sign. Both are hashed from numbers that do not
    depend on the partition, and the two shares of an equation of û meet in the same row.
    `frames` are the cells and facets on which the equations of û are mixed, and their matrices.
    """
    cell, count = layout.cell, layout.cell.components
    own_keys = layout.cell_ids[:, None] * cell.slots + np.arange(cell.slots)
    keys = own_keys.astype(float)
    weights = diagonal**-0.5
    shared_keys = numbering.gather(numbering.assemble(np.sqrt(cell.condensed(keys))))
    trace_shape = len(keys), count, cell.trace
    cell.named(keys)["trace"][...] = shared_keys[:, : count * cell.trace].reshape(trace_shape)
    scaling = numbering.scaling_by(diagonal)[:, : count * cell.trace]
    cell.named(weights)["trace"][...] = scaling.reshape(trace_shape)
    # A wall's û is an unknown of its cell alone.
    cell.by_facet(keys)[layout.walls] = cell.by_facet(own_keys)[layout.walls]
    cell.by_facet(weights)[layout.walls] = cell.by_facet(diagonal)[layout.walls] ** -0.5
    hashes = split_mix(keys.view(np.uint64))
    rows = (hashes % _ROWS).astype(np.int32)
    weights = np.where(hashes >> 63, weights, -weights)

    tilted, mirrors = frames or ((np.empty(0, int),) * 2, np.empty((0, count, count)))
    columns = np.arange(layout.size, dtype=np.int32).reshape(rows.shape)
    mixed = np.broadcast_arrays(
        cell.by_facet(weights)[tilted][:, :, None] * mirrors[..., None],
        cell.by_facet(rows)[tilted][:, :, None],
        cell.by_facet(columns)[tilted][:, None],
    )
    cell.by_facet(weights)[tilted] = 0.0
    places = np.append(rows, mixed[1]), np.append(columns, mixed[2])
    return csc_array((np.append(weights, mixed[0]), places), shape=(_ROWS, layout.size))
