"""The validity of curved cells."""

import math

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, slices

_FLAT = 1e-12  # a Jacobian this small against the cell's extent is zero to round-off
_BATCH = 2**18  # points at a time, which bounds the memory


def is_curved(nodes: Array, order: int) -> Array:
    """Whether each of the cells (cells, nodes, dim) differs from the simplex of its vertices."""
    dim, nodes = nodes.shape[2], nodes - nodes[:, :1]
    straight = simplex.barycentric(simplex.lagrange_nodes(dim, order)) @ nodes[:, : dim + 1]
    extent = np.abs(nodes).max(axis=(1, 2), initial=0)
    return np.abs(nodes - straight).max(axis=(1, 2), initial=0) > 1e-9 * extent


def cell_quality(nodes: Array, order: int) -> Array:
    """Each cell's smallest Jacobian over its largest, zero or less if tangled; shape (cells,).

    The Jacobian is a polynomial, so its Bernstein coefficients bound it from below. Only the cells
    that this bound does not clear are searched on a fine lattice.
    """
    dim = nodes.shape[2]
    degree = max(dim * (order - 1), 1)
    nodes = nodes - nodes[:, :1]
    extent = np.abs(nodes).max(axis=(1, 2), initial=0)
    quality = (np.abs(simplex.straight_determinants(nodes)) > _FLAT * extent**dim).astype(float)

    def sample(cells: Array, divisions: int) -> Array:
        jacobian = simplex.determinants(nodes[cells], order, simplex.lattice(dim, divisions))
        peak = np.take_along_axis(jacobian, np.abs(jacobian).argmax(axis=1)[:, None], axis=1)
        return jacobian / np.where(peak == 0, 1, peak)

    cells = np.flatnonzero(is_curved(nodes, order))
    for part in slices(len(cells), _BATCH // math.comb(4 * degree + dim, dim)):
        batch = cells[part]
        scaled = sample(batch, degree)
        quality[batch] = scaled.min(axis=1)
        doubtful = batch[(scaled @ simplex.lattice_to_bernstein(dim, degree).T).min(axis=1) <= 0]
        if len(doubtful):
            quality[doubtful] = sample(doubtful, 4 * degree).min(axis=1)
    return np.where(np.abs(quality) > _FLAT, quality, 0)


def check_untangled(nodes: Array, order: int) -> None:
    """Refuse cells (cells, nodes, dim) that are flat, or whose Jacobian changes sign."""
    if not np.isfinite(nodes).all():
        raise HDGPGDError("The mesh has coordinates that are not finite.")
    quality = cell_quality(nodes, order)
    if (quality > 0).all():
        return
    place = format_position(nodes[quality.argmin(), : nodes.shape[2] + 1].mean(axis=0))
    if quality.min() == 0:
        raise HDGPGDError(f"The cell at {place} is flat: its Jacobian vanishes. Mesh it again.")
    raise HDGPGDError(
        f"The curved cell at {place} is tangled: its Jacobian changes sign. Refine the mesh "
        "there, lower its order, or set Mesh.HighOrderOptimize = 1 in Gmsh."
    )
