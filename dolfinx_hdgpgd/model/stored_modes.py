"""Modes that lie in a file."""

import math

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.archive import Archive
from dolfinx_hdgpgd.model.parts import Modes
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction

# A variable of more numbers than this (1 GiB) is read anew for each query, mode by mode.
_MOST_KEPT = 2**27


class StoredModes:
    """Answers like `Modes`, reading each variable on first use. `cells` picks some of them."""

    def __init__(
        self,
        archive: Archive,
        degree: int,
        coefficients: ParametricFunction,
        cells: Array | None = None,
    ) -> None:
        self.degree, self.coefficients = degree, coefficients
        self._archive, self._cells = archive, cells
        self._kept = Modes(degree, {}, coefficients)
        self._last_part: tuple[bytes, StoredModes] | None = None

    @property
    def count(self) -> int:
        """The number of modes."""
        return self._kept.count

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's array."""
        _, cells, *rest = self._archive.shape(f"modes/{name}")
        return self.count, cells if self._cells is None else len(self._cells), *rest

    def mode(self, name: str, index: int) -> Array:
        """One mode of a variable, (cells, components, basis)."""
        if name in self._kept.variables:
            return self._kept.mode(name, index)
        mode = self._archive.read(f"modes/{name}", index)
        return mode if self._cells is None else mode[self._cells]

    def combine(self, name: str, weights: Array, cells: Array | None = None) -> Array:
        """Σ_m weights[..., m] mode(name, m), in `cells` or in all of them."""
        if name not in self._kept.variables:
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
            self._kept.variables[name] = modes
        return self._kept.combine(name, weights, cells)

    def with_coefficients(self, coefficients: ParametricFunction) -> "StoredModes":
        """The same modes in another sum. They share what has been read."""
        other = StoredModes(self._archive, self.degree, coefficients, self._cells)
        other._kept = self._kept.with_coefficients(coefficients)
        return other

    def first(self, count: int) -> "StoredModes":
        """The leading modes."""
        coefficients = self._kept.first(count).coefficients
        return StoredModes(self._archive, self.degree, coefficients, self._cells)

    def part(self, cells: Array) -> "StoredModes":
        """The modes of some cells, such as one rank's. The last such part is remembered."""
        last, key = self._last_part, cells.tobytes()
        if last is None or last[0] != key:
            last = key, StoredModes(self._archive, self.degree, self.coefficients, cells.copy())
            self._last_part = last
        return last[1]
