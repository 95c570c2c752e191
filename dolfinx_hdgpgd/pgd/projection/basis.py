"""The spatial vectors that a run has found."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, Communicator, slices, total

# A solution that the basis holds to this relative error brings only round-off.
RESOLUTION = 1e-11
_PART = 2048  # entries at a time: BLAS has quicker kernels for small products, which stay in cache


def appended(storage: Array, count: int, rows: Array) -> Array:
    """`storage`, or a larger copy of it, with `rows` after its first `count`."""
    if count + len(rows) > len(storage):
        # Pages that are never written take no memory, so room to grow is free.
        storage, old = np.empty((max(2 * (count + len(rows)), 64), rows.shape[1])), storage
        storage[:count] = old[:count]
    storage[count : count + len(rows)] = rows
    return storage


class Basis:
    """The liftings, followed by free vectors that are orthonormal.

    Attributes:
        liftings: The number of liftings.
    """

    def __init__(self, comm: Communicator, weights: Array, liftings: Array) -> None:
        self._comm, self._weights, self._parts = comm, weights, slices(len(weights), _PART)
        self._storage, self._count = liftings, len(liftings)
        self.liftings = len(liftings)

    @property
    def vectors(self) -> Array:
        """The liftings and the free vectors, (vectors, size)."""
        return self._storage[: self._count]

    @property
    def free(self) -> Array:
        """The orthonormal vectors."""
        return self.vectors[self.liftings :]

    def append(self, vectors: Array) -> None:
        """Add `vectors`, which are orthonormal to the free ones and to each other."""
        self._storage = appended(self._storage, self._count, vectors)
        self._count += len(vectors)

    def new_directions(self, candidates: Array, sizes: Array | float) -> Array:
        """An orthonormal basis of what `candidates` add, less round-off on these `sizes`."""
        floors = RESOLUTION * sizes
        while len(candidates):
            count, products = len(candidates), total(self._comm, self._products(candidates))
            shares, gram = products[:, :-count], products[:, -count:]
            before = np.sqrt(np.diag(gram))
            floors = np.maximum(floors, RESOLUTION * before)
            # This difference has lost digits if much was removed, which the next pass repairs.
            gram = gram - shares @ shares.T + np.diag(1e-14 * before**2)
            combinations, after = _gram_schmidt(gram, floors)
            kept = after > floors
            combinations, floors = combinations[kept], floors[kept] / after[kept]
            candidates = self._combined(combinations, candidates, combinations @ shares)
            if (after[kept] > 1e-3 * before[kept]).all():
                break
        return candidates

    def _products(self, candidates: Array) -> Array:
        """This rank's share of their products with the free vectors, and then with each other."""
        free = self.free
        products = np.zeros((len(candidates), len(free) + len(candidates)))
        for part in self._parts:
            weighted = candidates[:, part] * self._weights[part]
            products[:, : len(free)] += weighted @ free[:, part].T
            products[:, len(free) :] += weighted @ candidates[:, part].T
        return products

    def _combined(self, of_candidates: Array, candidates: Array, of_free: Array) -> Array:
        """Combinations of the `candidates`, less those of the free vectors."""
        combined = np.empty((len(of_candidates), candidates.shape[1]))
        for part in self._parts:
            combined[:, part] = of_candidates @ candidates[:, part] - of_free @ self.free[:, part]
        return combined


def _gram_schmidt(gram: Array, floors: Array) -> tuple[Array, Array]:
    """The combinations that make vectors orthonormal in turn, and the norm that each had left."""
    combinations, norms = np.zeros_like(gram), np.zeros(len(gram))
    for index, row in enumerate(np.eye(len(gram))):
        row = row - (combinations @ gram @ row) @ combinations
        norms[index] = np.sqrt(np.maximum(row @ gram @ row, 0.0))
        if norms[index] > floors[index]:
            combinations[index] = row / norms[index]
    return combinations, norms
