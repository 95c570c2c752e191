"""The condensed cells of one shape, as the global system sees them."""

import weakref
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.condensation import Condensed
from dolfinx_hdgpgd.stokes.operator.slip_walls import CondensedWithWalls


class LocalProblems:
    """This rank's cells, in batches. Their condensed vectors are arrays (cells, vectors, slots).

    Those are in the variables of the global system: scaled, and in the frames of the slip planes.
    """

    def __init__(self, operator: StokesOperator) -> None:
        self._operator, self._mirror = operator, operator.constraints.mirror
        self._batches: dict[int, tuple[slice, Condensed]] = {}
        self._terms: Callable[[], SeparatedOperator | None] = lambda: None
        self._coefficients = np.empty(0)
        self._scaling: Array = np.empty((0, 1, 0))

    @property
    def batches(self) -> list[slice]:
        """The cells of each batch."""
        return [cells for cells, _ in self._batches.values()]

    def condense(self, terms: SeparatedOperator, coefficients: Array) -> None:
        """Factorise the cells of Σ_q coefficients[q] A_q. Collective."""
        self._scaling = self._operator.condensed_scaling[:, None]  # collective at first use
        changed = np.ones(len(coefficients), bool)
        if self._terms() is terms:
            changed = coefficients != self._coefficients
        self._terms, self._coefficients = weakref.ref(terms), np.nan * coefficients
        with collective(self._operator.comm):
            for batch in terms.batches:
                if changed[batch.terms].any():  # a parameter often moves only part of the mesh
                    blocks = batch.combined(coefficients)
                    if batch.walls.any():
                        local: Condensed = CondensedWithWalls(batch, blocks)
                    else:
                        local = Condensed(batch.cell, blocks)
                    self._batches[batch.cells.start] = batch.cells, local
        self._coefficients = coefficients.copy()

    def matrices(self) -> Iterator[tuple[slice, Array]]:
        """The cells of each batch, and their shares of the global matrix."""
        for cells, local in self._batches.values():
            matrices, scaling = local.matrices(), self._scaling[cells, 0]
            self._mirror(matrices, cells.start)
            self._mirror(matrices.mT, cells.start)
            matrices *= np.einsum("ci,cj->cij", scaling, scaling)
            yield cells, matrices

    def times(self, cells: slice, condensed: Array) -> Array:
        """`condensed` vectors on one of `batches`, times its `matrices`."""
        condensed = self._scaling[cells] * condensed
        self._mirror(condensed, cells.start)
        images = self._batches[cells.start][1].times(condensed)
        self._mirror(images, cells.start)
        return self._scaling[cells] * images

    def eliminate(self, loads: Array, solutions: Array) -> Array:
        """The condensed loads. The solutions for zero û and ρ are written to `solutions`."""
        condensed = np.empty((*loads.shape[:2], self._scaling.shape[2]))
        for cells, local in self._batches.values():
            condensed[cells] = local.eliminate(loads[cells], solutions[cells])
        self._mirror(condensed)
        return self._scaling * condensed

    def recover(self, condensed: Array, solutions: Array) -> None:
        """Complete the `solutions` of `eliminate` with the global system's `condensed` ones."""
        condensed = self._scaling * condensed
        self._mirror(condensed)
        for cells, local in self._batches.values():
            local.recover(condensed[cells], solutions[cells])
