"""A CountSketch of residuals: a few thousand numbers that keep their norms and angles.

See Charikar, Chen and Farach-Colton (2002), and Clarkson and Woodruff (2013) for least squares.
"""

import numpy as np
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.fingerprint import split_mix
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator

_ROWS = 4096


def residual_sketch(operator: StokesOperator, diagonal: Array) -> csc_array:
    """This rank's columns of a matrix S such that |S r| is about |r / √diagonal|.

    Each equation goes to one row with a random sign. Both are hashed from numbers that do not
    depend on the partition, and the two shares of an equation of û meet in the same row.
    """
    cell, layout, numbering = operator.cell, operator.layout, operator.numbering
    own_keys = layout.cell_ids[:, None] * cell.slots + np.arange(cell.slots)
    keys = own_keys.astype(float)
    weights = diagonal**-0.5
    shared_keys = numbering.gather(numbering.assemble(np.sqrt(cell.condensed(keys))))
    trace_shape = len(keys), cell.dim, cell.trace
    cell.named(keys)["trace"][...] = shared_keys[:, :-1].reshape(trace_shape)
    cell.named(weights)["trace"][...] = operator.scaling_by(diagonal)[:, :-1].reshape(trace_shape)
    # A wall's û is an unknown of its cell alone.
    cell.by_facet(keys)[layout.walls] = cell.by_facet(own_keys)[layout.walls]
    cell.by_facet(weights)[layout.walls] = cell.by_facet(diagonal)[layout.walls] ** -0.5
    hashes = split_mix(keys.view(np.uint64))
    rows = (hashes % _ROWS).astype(np.int32)
    weights = np.where(hashes >> 63, weights, -weights)

    # On a tilted slip facet, an equation mixes the components of û.
    tilted, mirrors = operator.constraints.tilted, operator.constraints.mirrors
    columns = np.arange(layout.size, dtype=np.int32).reshape(rows.shape)
    mixed = np.broadcast_arrays(
        cell.by_facet(weights)[tilted][:, :, None] * mirrors[..., None],
        cell.by_facet(rows)[tilted][:, :, None],
        cell.by_facet(columns)[tilted][:, None],
    )
    cell.by_facet(weights)[tilted] = 0.0
    places = np.append(rows, mixed[1]), np.append(columns, mixed[2])
    return csc_array((np.append(weights, mixed[0]), places), shape=(_ROWS, layout.size))
