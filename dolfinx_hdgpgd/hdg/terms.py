"""The operator as a list of terms, A(μ) = Σ_q coefficients(μ)[q] A_q, to which any part may add."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.hdg.batch import Batch, Blocks
from dolfinx_hdgpgd.hdg.layout import Layout

# A batch has about this many unknowns, so that its work arrays stay in cache.
_BATCH_SLOTS = 16_000
_DEPENDENT = 1e-12
_MOST_CANCELLATION = 1e3  # in a coefficient that is written as a sum of others


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """One block of the operator on some cells, which is assembled only when it is needed.

    Attributes:
        block: Its name in `Blocks`.
        support: Whether it acts on each cell, in the order of a state vector. For the block of the
            walls, that is said of each facet.
        assemble: From the support to its matrix on each of those. Collective.
        shares: The multiple of it that goes into each term.
    """

    block: str
    support: Array
    assemble: Callable[[Array], Array]
    shares: Array

    @property
    def counts(self) -> Array:
        """The number of matrices in each cell."""
        return self.support if self.support.ndim == 1 else self.support.sum(axis=1)


def _one(points: Array) -> Array:
    return np.ones((len(points), 1))


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms that are not yet assembled. The first coefficient is 1.

    Attributes:
        matrices: What they consist of.
        coefficients: Maps (points, parameters) to (points, terms), without communicating.
        error: The largest relative error that their sum makes in the operator's coefficients.
    """

    matrices: list[CellMatrices]
    coefficients: Callable[[Array], Array] = _one
    error: float = 0.0

    def __len__(self) -> int:
        return len(self.matrices[0].shares)

    def plus(self, other: Self, samples: Array) -> Self:
        """The sum. A coefficient of `other` that ours span on `samples` needs no new term."""
        known, theirs = self.coefficients(samples), other.coefficients(samples)
        moves, is_new = np.eye(len(self) + len(other), len(other)), np.zeros(len(other), bool)
        for column in range(1, len(other)):
            combination = _combination(known, theirs[:, column])
            if combination is None:
                combination = np.arange(len(known.T) + 1) == len(known.T)
                known, is_new[column] = np.column_stack([known, theirs[:, column]]), True
            moves[:, column] = np.pad(combination, (0, len(moves) - len(combination)))
        moves = moves[: len(known.T)]

        def coefficients(points: Array) -> Array:
            return np.hstack([self.coefficients(points), other.coefficients(points)[:, is_new]])

        matrices = [
            replace(m, shares=np.pad(m.shares, (0, int(is_new.sum())))) for m in self.matrices
        ]
        matrices += [replace(m, shares=moves @ m.shares) for m in other.matrices]
        function = coefficients if is_new.any() else self.coefficients
        return type(self)(matrices, function, max(self.error, other.error))

    def supports(self) -> Array:
        """Whether each term acts on each cell, (terms, cells)."""
        supports = np.zeros((len(self), len(self.matrices[0].support)), bool)
        for each in self.matrices:
            supports[each.shares != 0] |= each.counts > 0
        return supports


def _combination(columns: Array, wanted: Array) -> Array | None:
    """The weights that make `wanted` of the `columns`, if any do without much cancellation."""
    units, size = np.linalg.norm(columns, axis=0), np.linalg.norm(wanted)
    weights = np.linalg.lstsq(columns / units, wanted, rcond=1e-14)[0]
    weights[np.abs(weights) <= _DEPENDENT / 10 * size] = 0.0  # so that terms keep small supports
    is_spanned = np.linalg.norm(columns / units @ weights - wanted) <= _DEPENDENT * size
    return (
        weights / units
        if is_spanned and np.abs(weights).max() <= _MOST_CANCELLATION * size
        else None
    )


class Part(Protocol):
    """A part of the operator, such as the diffusion, a resistance, or the friction of a wall."""

    def at(self, point: Array) -> list[CellMatrices]:
        """The part's matrices on one shape, with one share each."""

    def separated(self, tolerance: float) -> Terms:
        """The part's affine terms, exact or to a relative `tolerance`. Collective."""


class SeparatedOperator:
    """Assembled terms, which act on state vectors without communicating.

    A solution holds the same û in both cells of a facet. A load or a residual holds each cell's
    share, so the product of the two is a plain dot product.

    Args:
        layout: The state vectors.
        terms: What to assemble.
        batch: The equation's kind of `Batch`.

    Attributes:
        terms: The number of terms.
        coefficients: Maps (points, parameters) to (points, terms).
        batches: The terms, for some cells at a time.
    """

    def __init__(self, layout: Layout, terms: Terms, batch: type[Batch]) -> None:
        self.terms, self.coefficients = len(terms), terms.coefficients
        parts = slices(len(layout.order), _BATCH_SLOTS // layout.cell.slots)
        self.batches = [batch(layout.cell, cells, layout.walls[cells]) for cells in parts]
        for each in terms.matrices:
            _add(self.batches, each)

    def apply(self, coefficients: Array, vectors: Array) -> Array:
        """Each of `vectors`, (vectors, size), times the operator with its own `coefficients`."""
        images = np.zeros(vectors.shape)
        for batch in self.batches:
            if (part := vectors[:, batch.rows]).any():
                images[:, batch.rows] = batch.apply_sum(coefficients, part)
        return images


def _add(batches: Sequence[Batch], matrices: CellMatrices) -> None:
    assembled, before = matrices.assemble(matrices.support), np.append(0, matrices.counts.cumsum())
    for batch in batches:
        support = matrices.support[batch.cells]
        support = support if support.ndim == 1 else support[batch.walls]
        part = assembled[before[batch.cells.start] : before[batch.cells.stop]]
        if not len(part):
            continue
        if len(part) < len(support):
            part, values = np.zeros((len(support), *part.shape[1:])), part
            part[support] = values
        for term in np.flatnonzero(matrices.shares).tolist():
            blocks = batch.blocks.setdefault(term, Blocks())
            blocks.add(matrices.block, matrices.shares[term] * part)
