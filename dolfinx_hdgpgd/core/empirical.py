"""Empirical interpolation: a few entries of a long vector stand for all of it.

See Barrault, Maday, Nguyen and Patera (2004).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest, total


class Pivot(NamedTuple):
    """A step of `eliminate`.

    Attributes:
        sample: The number of the sample that was chosen.
        owner: The rank that holds its largest entry.
        entry: The position of that entry on that rank.
        vector: This rank's part of what was left of the sample, scaled to 1 at that entry.
    """

    sample: int
    owner: int
    entry: int
    vector: Array


def eliminate(comm: Communicator, misfit: Array) -> Iterator[Pivot]:
    """Gaussian elimination with full pivoting, until no entry of `misfit` is above 1. Collective.

    `misfit` is a C-contiguous (samples, this rank's entries), and is reduced in place.
    """
    while True:
        column, entry = np.zeros(len(misfit)), 0
        if misfit.size:
            entry = int(np.maximum(misfit.max(axis=0), -misfit.min(axis=0)).argmax())
            column = misfit[:, entry].copy()
        columns, entries = zip(*comm.allgather((column, entry)), strict=True)
        owner, sample = divmod(int(np.abs(columns).argmax()), len(misfit))
        if not abs(columns[owner][sample]) > 1:  # NaN ends it too
            return
        vector = misfit[sample] / columns[owner][sample]
        if misfit.size:
            dger(-1.0, vector, columns[owner], a=misfit.T, overwrite_a=True)
        yield Pivot(sample, owner, entries[owner], vector)


class EmpiricalBasis:
    """A basis for samples of a distributed vector, which matches them at its pivots.

    Attributes:
        vectors: This rank's entries of the basis, (terms, size).
        owners: For each term, the rank that holds its pivot.
        pivots: For each term, that entry's position on that rank.
    """

    def __init__(self, comm: Communicator, size: int) -> None:
        self._comm = comm
        self.vectors = np.empty((0, size))
        self.owners, self.pivots = np.empty(0, int), np.empty(0, int)
        self._triangle = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self.vectors)

    def coefficients(self, at_pivots: Array) -> Array:
        """The combinations of the basis that take these values, (samples, terms), at the pivots."""
        if not len(self):
            return at_pivots
        return solve_triangular(self._triangle.T, at_pivots.T, lower=True, check_finite=False).T

    def extend(self, samples: Array, tolerance: float, floor: float, most: int) -> float:
        """Grow until each of `samples` is matched. Returns the largest relative error left.

        Args:
            samples: (samples, size).
            tolerance: On the error of any entry, relative to the largest entry of its sample.
            floor: Errors below this are round-off.
            most: Growth ends at this many terms.
        """
        sizes = largest(self._comm, np.abs(samples).max(axis=1, initial=0))
        allowed = np.maximum(tolerance * sizes, max(floor, np.finfo(float).tiny))
        misfit = samples - self.coefficients(self._at_pivots(samples)) @ self.vectors
        misfit = np.ascontiguousarray(misfit / allowed[:, None])
        for pivot in itertools.islice(eliminate(self._comm, misfit), max(most - len(self), 0)):
            self.vectors = np.vstack([self.vectors, pivot.vector])
            self.owners = np.append(self.owners, pivot.owner)
            self.pivots = np.append(self.pivots, pivot.entry)
        self._triangle = self._at_pivots(self.vectors)
        return tolerance * float(largest(self._comm, np.abs(misfit).max(initial=0)))

    def _at_pivots(self, vectors: Array) -> Array:
        mine = self.owners == self._comm.rank
        values = np.zeros((len(vectors), len(self)))
        values[:, mine] = vectors[:, self.pivots[mine]]
        return total(self._comm, values)
