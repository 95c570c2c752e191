"""From the motion of the boundaries to that of the whole mesh, without folding it.

Each cell is stiffened by its worst strain over the parameter box, as `cells.stiffening` describes.
All modes share one stiffness, and so one matrix.
"""

import itertools
import math

import numpy as np

from dolfinx_hdgpgd.cells.simplex import determinant, gradients_at, inverse
from dolfinx_hdgpgd.cells.stiffening import stiffened
from dolfinx_hdgpgd.core.parallel import Array, one_blas_thread
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.distortion import cell_ranges, extreme_shapes
from dolfinx_hdgpgd.mapping.extension.elastic_solver import elastic_system
from dolfinx_hdgpgd.mapping.extension.elasticity import ElasticMesh
from dolfinx_hdgpgd.parametric.parameters import Box

_HARMLESS = 0.3  # a strain that needs no stiffening
_WORTHWHILE = 0.02  # a gain, as a fraction of the margin that is left before a fold
_TINY = 1e-30


@one_blas_thread()
def extended_modes(motion: BoundaryMotion, box: Box) -> Array:
    """The modes of `motion` at all its nodes; shape (nodes, modes, dim). Collective."""

    def factors(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), *(each(points) for each in motion.factors)])

    shapes = factors(extreme_shapes(box, factors))
    nodes, least = motion.nodes, math.inf

    def solve(stiffness: Array) -> tuple[Array, Array]:
        modes = mesh.displacements(stiffness)
        in_cells = np.concatenate([nodes.positions[None], np.moveaxis(modes[nodes.of_cells], 2, 0)])
        return modes, cell_ranges(in_cells, nodes.order, shapes, _jacobians, _strain)[1].max(axis=1)

    with elastic_system(nodes) as system:
        mesh = ElasticMesh(motion, system)
        for modes, worst in stiffened(nodes.domain.comm, len(nodes.of_cells), solve):
            has_converged = least < 1 and least - worst < _WORTHWHILE * (1 - least)
            if worst < least:
                best, least = modes, worst
            if has_converged or worst < _HARMLESS:
                break
    return best


def _jacobians(nodes: Array, order: int, points: Array) -> Array:
    """Each mode's Jacobian with respect to the reference position, which is mode 0."""
    tangents = gradients_at(nodes, order, points)
    return tangents @ inverse(tangents[0])


def _strain(jacobian: Array) -> Array:
    """About 1 - min(σ_min, 1 / σ_max): 0 for a rigid motion, and 1 where the mesh folds."""
    dim = jacobian.shape[-1]
    squares = np.einsum("...ij,...ij->...", jacobian, jacobian) / dim + _TINY
    minors = squares
    if dim == 3:
        pairs = itertools.product((slice(0, 2), slice(0, 3, 2), slice(1, 3)), repeat=2)
        minors = sum(determinant(jacobian[..., i, j]) ** 2 for i, j in pairs) / dim + _TINY
    return 1 - np.minimum(determinant(jacobian) / np.sqrt(minors), 1 / np.sqrt(squares))
