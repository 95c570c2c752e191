"""From the motion of the boundaries to that of the whole mesh, without folding it.

A uniform elastic body takes up a motion close to the boundary that moves, and folds there. So
each cell is stiffened in proportion to its worst strain over the parameter box, again and again.
This is Lawson's iteration towards the smallest largest strain: across a closing gap it ends with
the even squeeze that no mapping can better. All modes share one stiffness, and so one matrix.
"""

import itertools
import math

import numpy as np

from dolfinx_hdgpgd.cells.simplex import cofactor, determinant, gradients_at, lattice
from dolfinx_hdgpgd.core.parallel import Array, largest, one_blas_thread
from dolfinx_hdgpgd.mapping.boundary_motion import BoundaryMotion
from dolfinx_hdgpgd.mapping.distortion import extreme_shapes
from dolfinx_hdgpgd.mapping.extension.elastic_solver import elastic_system
from dolfinx_hdgpgd.mapping.extension.elasticity import ElasticMesh
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.parametric.parameters import Box

_MOST_ROUNDS = 12
_HARMLESS = 0.3  # a strain that needs no stiffening
_WORTHWHILE = 0.02  # a gain, as a fraction of the margin that is left before a fold
_SLACK = 0.3  # cells under this fraction of the worst strain soften together, and so stay smooth
_TINY = 1e-30
_BATCH = 2**15  # pairs of a position and a shape at a time


@one_blas_thread()
def extended_modes(motion: BoundaryMotion, box: Box) -> Array:
    """The modes of `motion` at all its nodes; shape (nodes, modes, dim). Collective."""

    def factors(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), *(each(points) for each in motion.factors)])

    shapes = factors(extreme_shapes(box, factors))
    with elastic_system(motion.nodes) as system:
        return _stiffened_modes(ElasticMesh(motion, system), motion.nodes, shapes)


def _stiffened_modes(mesh: ElasticMesh, nodes: Nodes, shapes: Array) -> Array:
    stiffness, least = np.ones(len(nodes.of_cells)), math.inf
    for _ in range(_MOST_ROUNDS):
        modes = mesh.displacements(stiffness)
        strains = _worst_strains(nodes, modes, shapes)
        worst = float(largest(nodes.domain.comm, strains.max(initial=0)))
        has_settled = least < 1 and least - worst < _WORTHWHILE * (1 - least)
        if worst < least:
            best, least = modes, worst
        if has_settled or worst < _HARMLESS:
            break
        stiffness *= np.hypot(_SLACK, strains / worst)
    return best


def _worst_strains(nodes: Nodes, modes: Array, shapes: Array) -> Array:
    """Each cell's largest squeeze or stretch: 0 for a rigid motion, and 1 where it folds.

    Args:
        nodes: Where the modes are given.
        modes: The displacements; shape (nodes, modes, dim).
        shapes: The factors of X and of the modes; shape (shapes, 1 + modes).
    """
    dim = nodes.domain.dim
    points = lattice(dim, nodes.order + 1)
    strains = np.empty(len(nodes.of_cells))
    step = _BATCH // (len(points) * len(shapes)) + 1
    for start in range(0, len(strains), step):
        cells = slice(start, start + step)
        values = np.moveaxis(modes[nodes.of_cells[cells]], 2, 0)
        values = np.concatenate([nodes.positions[None, cells], values])
        tangents = gradients_at(values, nodes.order, points)
        terms = tangents @ (cofactor(tangents[0]).mT / determinant(tangents[0])[..., None, None])
        # Components first in memory, so that the arithmetic runs on contiguous arrays.
        sums = shapes @ terms.reshape(len(terms), -1, dim, dim).transpose(2, 3, 0, 1)
        strain = _strain(sums.transpose(2, 3, 0, 1))
        strains[cells] = strain.reshape(len(shapes), -1, len(points)).max(axis=(0, 2))
    return strains


def _strain(jacobian: Array) -> Array:
    """1 - min(σ_min, 1 / σ_max), from smooth stand-ins for J's singular values."""
    dim = jacobian.shape[-1]
    squares = np.einsum("...ij,...ij->...", jacobian, jacobian) / dim + _TINY
    minors = squares
    if dim == 3:
        pairs = itertools.product((slice(0, 2), slice(0, 3, 2), slice(1, 3)), repeat=2)
        minors = sum(determinant(jacobian[..., i, j]) ** 2 for i, j in pairs) / dim + _TINY
    return 1 - np.minimum(determinant(jacobian) / np.sqrt(minors), 1 / np.sqrt(squares))
