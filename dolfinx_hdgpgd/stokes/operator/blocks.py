"""The variables of Stokes flow, and how the scalar blocks act on them.

With U_i = (u_i, û_i), the symmetric operator takes (U, L, p) to

    U_i:   T U_i - Σ_j B_jᵀ (L_ij + p δ_ij)     and, for the radial component,  - H (L_θθ + p)
    L_ij:  -M L_ij / ν - B_j U_i
    L_θθ:  -M L_θθ / ν - H u_r
    p:     -Σ_i B_i U_i - H u_r
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.batch import Batch, Blocks, times
from dolfinx_hdgpgd.hdg.reference import ReferenceCell, Variable

RADIAL = 1


def stokes_cell(
    dim: int, degree: int, axisymmetric: bool, has_multipliers: bool = False
) -> ReferenceCell:
    """The cell of u, L and p. Checkpoints store their slots in this order.

    L_ij lies at i * dim + j, and is followed by L_θθ if the flow is axisymmetric. The constant
    coefficient of p is ρ.
    """
    variables = (
        Variable("velocity", dim),
        Variable("mixed", dim * dim + axisymmetric),
        Variable("pressure", None, has_global_mean=True),
    )
    return ReferenceCell(dim, degree, axisymmetric, variables, has_multipliers)


class _Operands:
    """What the blocks multiply, packed once for all terms: arrays (cells, vectors, ..., basis)."""

    def __init__(self, cell: ReferenceCell, vectors: Array) -> None:
        self.whole = cell.by_cell(vectors)
        velocity, mixed, pressure = cell.split(self.whole.swapaxes(0, 1))
        self.velocity, self.mixed = np.ascontiguousarray(velocity), np.ascontiguousarray(mixed)
        stress = self.mixed[:, :, : cell.dim**2].copy()
        stress[:, :, :: cell.dim + 1] += pressure[:, :, None]
        self.stress = stress.reshape(*velocity.shape[:3], -1)
        if cell.axisymmetric:
            radial = velocity[:, :, RADIAL, : cell.basis]
            self.hoop = np.stack([radial, mixed[:, :, -1] + pressure], axis=2)


class StokesBatch(Batch):
    """The terms of the Stokes operator on some cells."""

    def _operands(self, vectors: Array) -> _Operands:
        return _Operands(self.cell, vectors)

    def _apply(self, blocks: Blocks, operands: _Operands, image: Array) -> None:
        cell, dim, n = self.cell, self.cell.dim, self.cell.basis
        if blocks.mass is None:
            strain = np.zeros_like(operands.mixed)
        else:
            strain = times(operands.mixed, blocks.mass)
        divergence = np.zeros((*strain.shape[:2], n))
        if blocks.derivative is None:
            force = np.zeros_like(operands.velocity)
        else:
            force = times(operands.stress, blocks.derivative)
            gradient = times(operands.velocity, blocks.derivative.mT)
            gradient = gradient.reshape(*force.shape[:2], -1, n)
            strain[:, :, : dim * dim] += gradient
            for diagonal in range(0, dim * dim, dim + 1):
                divergence += gradient[:, :, diagonal]
        if blocks.stabilisation is not None:
            force -= times(operands.velocity, blocks.stabilisation)
        if blocks.resistance is not None:
            force[..., :n] -= times(operands.velocity[..., :n], blocks.resistance)
        if blocks.hoop is not None:
            hoop = times(operands.hoop, blocks.hoop)
            strain[:, :, -1] += hoop[:, :, 0]
            divergence += hoop[:, :, 0]
            force[:, :, RADIAL, :n] += hoop[:, :, 1]
        parts = cell.split(cell.by_cell(image).swapaxes(0, 1))
        for part, values in zip(parts, (force, strain, divergence), strict=True):
            np.negative(values, out=part)
        cell.multipliers(cell.by_cell(image))[...] = 0.0
        if blocks.wall is not None:
            self._add_walls(blocks.wall, operands.whole, cell.by_cell(image))

    def _add_walls(self, matrices: Array, vectors: Array, image: Array) -> None:
        views = self.cell.by_facet, self.cell.multipliers
        values = np.stack([view(vectors)[:, self.walls] for view in views], axis=2)
        products = values.reshape(*values.shape[:2], -1).swapaxes(0, 1) @ matrices
        products = products.swapaxes(0, 1).reshape(values.shape)
        for number, view in enumerate(views):
            view(image)[:, self.walls] += products[:, :, number]
