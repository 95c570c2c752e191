"""Modes that lie in a file."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.archive import Archive
from dolfinx_hdgpgd.model.parts import Modes

# A variable of more numbers than this (1 GiB) is read anew for each query, mode by mode.
_MOST_KEPT = 2**27


@dataclass(frozen=True, eq=False)
class StoredModes(Modes):
    """Modes whose `variables` hold only what has been read from the `archive` so far.

    Attributes:
        cells: The ids of the cells that they cover, or None for all.
    """

    archive: Archive
    cells: Array | None = None
    _last_part: dict[bytes, Self] = field(default_factory=dict, init=False)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's array."""
        _, cells, *rest = self.archive.shape(f"modes/{name}")
        return self.count, cells if self.cells is None else len(self.cells), *rest

    def mode(self, name: str, index: int) -> Array:
        """One mode of a variable, (cells, components, basis)."""
        if name in self.variables:
            return super().mode(name, index)
        mode = self.archive.read(f"modes/{name}", index)
        return mode if self.cells is None else mode[self.cells]

    def combine(self, name: str, weights: Array, cells: Array | None = None) -> Array:
        """Σ_m weights[..., m] mode(name, m), in `cells` or in all of them."""
        if name not in self.variables:
            shape = self.shape(name)
            if math.prod(shape) > _MOST_KEPT:
                chosen = slice(None) if cells is None else cells
                combined = np.zeros(weights.shape[:-1] + self.mode(name, 0)[chosen].shape)
                for index in range(self.count):
                    mode = self.mode(name, index)[chosen]
                    combined += np.multiply.outer(weights[..., index], mode)
                return combined
            modes = np.empty(shape)
            for index in range(self.count):
                modes[index] = self.mode(name, index)
            self.variables[name] = modes
        return super().combine(name, weights, cells)

    def part(self, cells: Array) -> Self:
        """The modes of some cells, such as one rank's. The last such part is remembered."""
        if (found := self._last_part.get(key := cells.tobytes())) is None:
            self._last_part.clear()
            found = self._last_part[key] = replace(self, variables={}, cells=cells.copy())
        return found
