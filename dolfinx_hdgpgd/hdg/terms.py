"""The operator as a list of terms, A(μ) = Σ_q coefficients(μ)[q] A_q, to which any part may add."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from dolfinx_hdgpgd.hdg.blocks import Batch, Blocks
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.separated.factor import Factor

# A batch has about this many unknowns, so that its work arrays stay in cache.
_BATCH_SLOTS = 16_000
_DEPENDENT = 1e-12


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """One block of the operator on some cells, which is assembled only when it is needed.

    Attributes:
        block: Its name in `Blocks`.
        support: Whether it acts on each cell, in the order of a state vector.
        assemble: Gives its matrix on each of those cells. Collective.
        shares: The multiple of it that goes into each term.
    """

    block: str
    support: Array
    assemble: Callable[[], Array]
    shares: Array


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
        ours, theirs = self.coefficients(samples), other.coefficients(samples)
        unit = np.linalg.norm(ours, axis=0)
        moves = np.linalg.lstsq(ours / unit, theirs, rcond=0)[0]
        sizes = np.linalg.norm(theirs, axis=0)
        is_new = np.linalg.norm(ours / unit @ moves - theirs, axis=0) > _DEPENDENT * sizes
        moves[:, is_new] = 0.0
        moves[np.abs(moves) < _DEPENDENT * sizes] = 0.0  # so that a term keeps its limited support
        moves = np.vstack([moves / unit[:, None], np.eye(len(other))[is_new]])
        moves[:, 0] = np.arange(len(moves)) == 0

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
            supports[each.shares != 0] |= each.support
        return supports


class Part(Protocol):
    """A part of the operator, such as the viscous one, a resistance, or the friction of a wall."""

    @property
    def factors(self) -> Sequence[Factor]:
        """The user's functions of the parameters that it involves, besides the mapping's."""

    def at(self, point: Array) -> list[CellMatrices]:
        """Its matrices on one shape, with one share each."""

    def separated(self, tolerance: float) -> Terms:
        """Its terms for all shapes, exact or to a relative `tolerance`. Collective."""


class SeparatedOperator:
    """Assembled terms, which act on state vectors without communicating.

    A solution holds the same û in both cells of a facet. A load or a residual holds each cell's
    share, so the product of the two is a plain dot product.

    Attributes:
        terms: The number of terms.
        coefficients: As in `Terms`.
        batches: The terms, for some cells at a time.
    """

    def __init__(self, layout: Layout, terms: Terms) -> None:
        self.terms, self.coefficients = len(terms), terms.coefficients
        cells, step = len(layout.order), max(_BATCH_SLOTS // layout.cell.slots, 1)
        self.batches = [
            Batch(layout.cell, slice(start, min(start + step, cells)))
            for start in range(0, cells, step)
        ]
        for each in terms.matrices:
            _add(self.batches, each)

    def apply(self, coefficients: Array, vectors: Array) -> Array:
        """Each of `vectors`, (vectors, size), times the operator with its own `coefficients`."""
        images = np.zeros_like(vectors)
        for batch in self.batches:
            if (part := vectors[:, batch.rows]).any():
                each = batch.apply_each(part).swapaxes(0, 1)
                np.matmul(coefficients[:, None, batch.terms], each, images[:, None, batch.rows])
        return images


def _add(batches: Sequence[Batch], matrices: CellMatrices) -> None:
    assembled, before = matrices.assemble(), np.append(0, matrices.support.cumsum())
    for batch in batches:
        support = matrices.support[batch.cells]
        part = assembled[before[batch.cells.start] : before[batch.cells.stop]]
        if not len(part):
            continue
        if len(part) < len(support):
            part, values = np.zeros((len(support), *part.shape[1:])), part
            part[support] = values
        for term in np.flatnonzero(matrices.shares).tolist():
            blocks = batch.blocks.setdefault(term, Blocks())
            blocks.add(matrices.block, matrices.shares[term] * part)
