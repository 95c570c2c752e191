"""Local scales of a graded mesh, so that nothing near a body depends on the size of its box."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import straight_determinants
from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest, total

# Cells this many times smaller than the typical one get a shorter stabilisation length. A sphere
# in any box then has the length, and so the slip on its wall, that it has in a box of ten radii.
_FINER = 10.0
# A mesh is graded if the mean of its cells' volumes is this many times their geometric mean. Below
# that, the L² norm understates an error in the small cells by about √10 at most.
_GRADED = 10.0


def cell_sizes(vertices: Array) -> Array:
    """The side of a right simplex with the volume of each cell, from (cells, dim + 1, dim)."""
    return np.abs(straight_determinants(vertices)) ** (1 / vertices.shape[2])


def extent(comm: Communicator, points: Array) -> float:
    """The diagonal of the bounding box of the `points` of all ranks, (..., dim). Collective."""
    points = points.reshape(-1, points.shape[-1])
    ends = [each.max(axis=0, initial=-np.inf) for each in (points, -points)]
    return float(np.linalg.norm(largest(comm, ends).sum(axis=0)))


def length_fractions(comm: Communicator, vertices: Array) -> Array:
    """Each cell's local length over the mesh's global one, at most 1. Collective.

    It follows the cell's size beside that at a typical point. So uniform refinement leaves it
    alone, as the optimal rates of HDG require.
    """
    sizes = cell_sizes(vertices)
    volumes = sizes ** vertices.shape[2]
    weighted, volume = total(comm, np.array([volumes @ sizes, volumes.sum()]))
    return np.minimum(_FINER * sizes * volume / weighted, 1.0)


def cellwise_weights(comm: Communicator, vertices: Array, axisymmetric: bool) -> Array | None:
    """Weights that make every cell count alike in L², or None if the mesh is not graded.

    Returns:
        (2, cells): 1 / volume for the velocity, and size² / volume for the stress, which scales
        as a velocity over a length. Collective.
    """
    sizes = cell_sizes(vertices)
    volumes = sizes ** vertices.shape[2]
    if axisymmetric:
        volumes = volumes * vertices[..., 1].mean(axis=1)
    count, volume, logarithm = total(
        comm, np.array([len(volumes), volumes.sum(), np.log(volumes).sum()])
    )
    if volume / count <= _GRADED * np.exp(logarithm / count):
        return None
    return np.stack([1 / volumes, sizes**2 / volumes])
