"""The HDG operator on a batch of cells, kept as its scalar blocks.

With U_i = (u_i, û_i), the symmetric operator takes (U, L, p) to

    U_i:   T U_i - Σ_j B_jᵀ (L_ij + p δ_ij)     and, for the radial component,  - H (L_θθ + p)
    L_ij:  -M L_ij / ν - B_j U_i
    L_θθ:  -M L_θθ / ν - H u_r
    p:     -Σ_i B_i U_i - H u_r
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, group_size
from dolfinx_hdgpgd.hdg.reference import ReferenceCell

RADIAL = 1
_MANY_TERMS = 20  # their last sum is then remembered, as it takes little memory beside them


@dataclass(eq=False)
class Blocks:
    """The blocks of one term, or of a sum of terms. None stands for zero.

    Attributes:
        mass: M / ν, (cells, basis, basis).
        derivative: The B_j, stacked, (cells, dim * basis, basis + trace).
        hoop: H, (cells, basis, basis).
        velocity: T, with any other form on U_i alone, (cells, basis + trace, basis + trace).
        resistance: σ M, which acts on u_i, (cells, basis, basis).
        wall: For each wall facet, the matrix of `slip_walls.py` on its û and its multipliers.
    """

    mass: Array | None = None
    derivative: Array | None = None
    hoop: Array | None = None
    velocity: Array | None = None
    resistance: Array | None = None
    wall: Array | None = None

    def add(self, name: str, matrices: Array) -> None:
        """Add `matrices`, which this object then owns, to the block called `name`."""
        if getattr(self, name) is not None:
            matrices += getattr(self, name)
        setattr(self, name, matrices)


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


@dataclass(eq=False)
class Batch:
    """Consecutive cells of a state vector, with the terms that do not vanish on them.

    Attributes:
        cell: The reference cell.
        cells: Their positions in the state vector.
        walls: (cells, facets): which of their facets have multipliers.
        blocks: The blocks of each such term.
    """

    cell: ReferenceCell
    cells: slice
    walls: Array
    blocks: dict[int, Blocks] = field(default_factory=dict)
    _last: tuple[Array, Blocks] | None = field(default=None, init=False)

    @property
    def rows(self) -> slice:
        """The entries of a state vector that belong to these cells."""
        return slice(self.cells.start * self.cell.slots, self.cells.stop * self.cell.slots)

    @property
    def terms(self) -> list[int]:
        """The terms that act here."""
        return list(self.blocks)

    def apply(self, term: int, vectors: Array) -> Array:
        """One term times `vectors`, (vectors, rows)."""
        image = np.empty(vectors.shape)
        self._apply(self.blocks[term], _Operands(self.cell, vectors), image)
        return image

    def apply_each(self, vectors: Array) -> Iterator[tuple[list[int], Array]]:
        """Some of `terms` at a time, and each of them times `vectors`: (terms, vectors, rows)."""
        operands = _Operands(self.cell, vectors)
        for terms in itertools.batched(self.blocks, group_size(vectors.size)):
            images = np.empty((len(terms), *vectors.shape))
            for term, image in zip(terms, images, strict=True):
                self._apply(self.blocks[term], operands, image)
            yield list(terms), images

    def apply_sum(self, coefficients: Array, vectors: Array) -> Array:
        """Each of `vectors` times the sum of the terms with its own row of `coefficients`."""
        images = np.zeros(vectors.shape)
        if len(self.blocks) > 2 and (coefficients == coefficients[0]).all():
            self._apply(self.combined(coefficients[0]), _Operands(self.cell, vectors), images)
            return images
        for terms, each in self.apply_each(vectors):
            images += (coefficients[:, None, terms] @ each.swapaxes(0, 1))[:, 0]
        return images

    def combined(self, coefficients: Array) -> Blocks:
        """The sum of the terms, each times its coefficient."""
        if self._last is not None and np.array_equal(self._last[0], coefficients):
            return self._last[1]
        total = Blocks()
        for term, blocks in self.blocks.items():
            for name, matrices in vars(blocks).items():
                if matrices is not None:
                    total.add(name, coefficients[term] * matrices)
        if len(self.blocks) > _MANY_TERMS:
            self._last = coefficients.copy(), total
        return total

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
        if blocks.velocity is not None:
            force -= times(operands.velocity, blocks.velocity)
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


def times(rows: Array, matrices: Array) -> Array:
    """Rows (cells, ..., k) times each cell's matrix (cells, k, l), in one product a cell."""
    product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrices
    return product.reshape(*rows.shape[:-1], matrices.shape[-1])
