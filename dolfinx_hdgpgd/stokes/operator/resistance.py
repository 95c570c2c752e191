"""Brinkman's term, σ u."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.diffusion import MappedBlocks
from dolfinx_hdgpgd.hdg.terms import CellMatrices, Terms


class Resistance:
    """σ M on some cells, made of the same matrices as the mapped M / ν. A `Part`.

    Args:
        mapped: The blocks that follow the mapping.
        cells: Whether it acts on each cell.
        sigma: σ, as a function of the parameters.
        viscosity: ν.
    """

    def __init__(
        self, mapped: MappedBlocks, cells: Array, sigma: Callable[[Array], Array], viscosity: float
    ) -> None:
        self._mapped, self._cells = mapped, cells
        self._strength = lambda points: viscosity * sigma(points)

    def at(self, point: Array) -> list[CellMatrices]:
        """The matrices on one shape."""
        strength = self._strength(point[None])
        return [
            replace(m, shares=strength * m.shares) for m in self._masses(self._mapped.at(point))
        ]

    def separated(self, tolerance: float) -> Terms:
        """σ times each term of M."""
        mapped = self._mapped.separated(tolerance)
        masses = self._masses(mapped.matrices)
        used = np.any([each.shares != 0 for each in masses], axis=0)

        def coefficients(points: Array) -> Array:
            scaled = mapped.coefficients(points)[:, used] * self._strength(points)[:, None]
            return np.column_stack([np.ones(len(points)), scaled])

        matrices = [replace(each, shares=np.append(0.0, each.shares[used])) for each in masses]
        return Terms(matrices, coefficients, mapped.error)

    def _masses(self, matrices: list[CellMatrices]) -> list[CellMatrices]:
        masses = [each for each in matrices if each.block == "mass"]
        return [replace(m, block="resistance", support=m.support & self._cells) for m in masses]
