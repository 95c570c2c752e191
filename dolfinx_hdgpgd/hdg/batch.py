"""The terms of an HDG operator on a batch of cells, kept as their scalar blocks."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, group_size
from dolfinx_hdgpgd.hdg.reference import ReferenceCell

_MANY_TERMS = 20  # their last sum is then remembered, as it takes little memory beside them


@dataclass(eq=False)
class Blocks:
    """The blocks of `hdg/forms.py` in one term, or in a sum of terms. None stands for zero.

    Attributes:
        mass: M over the diffusivity, (cells, basis, basis).
        derivative: The B_j, stacked, (cells, dim * basis, basis + trace).
        hoop: H, (cells, basis, basis).
        stabilisation: T, on u and û, (cells, basis + trace, basis + trace).
        resistance: σ M, which acts on u, (cells, basis, basis).
        wall: For each wall facet, a matrix on its û and its multipliers.
    """

    mass: Array | None = None
    derivative: Array | None = None
    hoop: Array | None = None
    stabilisation: Array | None = None
    resistance: Array | None = None
    wall: Array | None = None

    def add(self, name: str, matrices: Array) -> None:
        """Add `matrices`, which this object then owns, to the block called `name`."""
        if getattr(self, name) is not None:
            matrices += getattr(self, name)
        setattr(self, name, matrices)


@dataclass(eq=False)
class Batch(ABC):
    """Consecutive cells of a state vector, with the terms that do not vanish on them.

    An equation's subclass says how the blocks act on its variables.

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
        self._apply(self.blocks[term], self._operands(vectors), image)
        return image

    def apply_each(self, vectors: Array) -> Iterator[tuple[list[int], Array]]:
        """Some of `terms` at a time, and each of them times `vectors`: (terms, vectors, rows)."""
        operands = self._operands(vectors)
        for terms in itertools.batched(self.blocks, group_size(vectors.size)):
            images = np.empty((len(terms), *vectors.shape))
            for term, image in zip(terms, images, strict=True):
                self._apply(self.blocks[term], operands, image)
            yield list(terms), images

    def apply_sum(self, coefficients: Array, vectors: Array) -> Array:
        """Each of `vectors` times the sum of the terms with its own row of `coefficients`."""
        images = np.zeros(vectors.shape)
        if len(self.blocks) > 2 and (coefficients == coefficients[0]).all():
            self._apply(self.combined(coefficients[0]), self._operands(vectors), images)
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

    @abstractmethod
    def _operands(self, vectors: Array) -> Any:
        """What the blocks multiply, packed once for all terms."""

    @abstractmethod
    def _apply(self, blocks: Blocks, operands: Any, image: Array) -> None:
        """Write the product of `blocks` and `operands` into `image`, (vectors, rows)."""


def times(rows: Array, matrices: Array) -> Array:
    """Rows (cells, ..., k) times each cell's matrix (cells, k, l), in one product a cell."""
    product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrices
    return product.reshape(*rows.shape[:-1], matrices.shape[-1])
