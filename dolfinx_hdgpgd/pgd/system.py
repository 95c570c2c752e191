"""All that the reduction methods know of the equation that they solve.

Vectors are distributed, and a set of them is an array (vectors, size), where size is this rank's
share. The product of a load and a solution is the sum over the ranks of their dot products.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, Protocol

import numpy as np
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, Communicator, total
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import SeparatedVector
from dolfinx_hdgpgd.parametric.spacing import Spacing

_SKEW = 1e-8  # of the operator: more is no round-off
_ON_FACE = 0.005  # of a range. That puts about one sample in twenty on each face.


# How closely to solve. A "correction" has enough digits to measure an error and to remove nearly
# all of it, and a "rough" solution has only a few.
type Accuracy = Literal["full", "correction", "rough"]


class RowBlock(Protocol):
    """Some rows of a vector, which no term of the operator couples to the others."""

    @property
    def rows(self) -> slice:
        """The positions of the block's rows on this rank."""

    @property
    def terms(self) -> list[int]:
        """The terms that do not vanish on the block."""

    def apply(self, term: int, vectors: Array) -> Array:
        """One term times `vectors`, (vectors, rows)."""

    def apply_sum(self, coefficients: Array, vectors: Array) -> Array:
        """Each of `vectors` times the sum of the terms with its own row of `coefficients`."""

    def apply_each(self, vectors: Array) -> Iterator[tuple[list[int], Array]]:
        """Some of `terms` at a time, and each of them times `vectors`: (terms, vectors, rows)."""


class AffineOperator(Protocol):
    """A(μ) = Σ_q coefficients(μ)[q] A_q. Nothing here communicates."""

    @property
    def terms(self) -> int:
        """The number of terms A_q."""

    @property
    def batches(self) -> Sequence[RowBlock]:
        """The terms, for all of this rank's rows."""

    @property
    def coefficients(self) -> Callable[[Array], Array]:
        """From points to the coefficient of each term, (points, terms)."""

    def apply(self, coefficients: Array, vectors: Array, /) -> Array:
        """Each of `vectors` times the sum of the terms with its own row of `coefficients`."""


class LinearSolver(Protocol):
    """Inverts the operator at one point at a time. All is collective.

    Attributes:
        modes_per_factorisation: How many modes it pays to draw from one factorisation.
        verifying_solves: How many full-order solves should end a run.
    """

    modes_per_factorisation: float
    verifying_solves: int

    def factorise(self, coefficients: Array, /) -> None:
        """Make `solve` invert the sum of the terms with these coefficients."""

    def solve(self, loads: Array, accuracy: Accuracy = "full", /) -> Array:
        """The free solutions for `loads`, by the last factorisation."""

    def full_order(self, point: Array, /) -> tuple[list[LoadCase[Array]], Array, Array]:
        """The load cases, the flows and the forms at `point`, with no affine decomposition."""


class Norms(Protocol):
    """How solutions and residuals are measured.

    Attributes:
        weights: (size,): the diagonal of a norm in which all of a solution counts alike.
        sketch: This rank's columns of a matrix with few rows that keeps the norms of residuals.
        null_loads: Loads whose solution is zero, but whose sketch is not.
        fields: The names of the parts of a solution to which `tol` applies. A name is repeated if
            its part is measured in several norms.
        energy: (fields,): the multiples of the fields' squared sizes that add up to an energy. On
            smooth vectors it is far less than the norm of `weights`, and on rough ones alike.
    """

    weights: Array
    sketch: csc_array
    null_loads: Array
    fields: tuple[str, ...]
    energy: Array

    def field_products(self, left: Array, right: Array) -> Array:
        """The terms of each field's inner products, (2, fields, terms, left, right). Collective.

        The first half measures errors, and the second what they are relative to.
        """


class ParametricSystem(Protocol):
    """The load cases of an affine operator, and what is wanted of their solutions.

    Attributes:
        box: The parameters.
        spacing: How points are spread over them.
        features: Points at which the system changes too quickly for a coarse sample to see.
        comm: The ranks.
        is_symmetric: Whether all terms are. Both methods need that, and test it.
        cases: The load cases: the flows, and then those that only measure outputs.
        quantities: What is wanted of them.
        separation_error: The relative error of the decompositions of the operator and the cases.
    """

    box: Box
    spacing: Spacing
    features: Array
    comm: Communicator
    is_symmetric: bool
    cases: list[LoadCase[SeparatedVector]]
    quantities: Quantities
    separation_error: float

    @property
    def operator(self) -> AffineOperator:
        """The affine decomposition of the operator."""

    @property
    def solver(self) -> LinearSolver:
        """The inverse of the operator."""

    @property
    def norms(self) -> Norms:
        """The norms of solutions and of residuals."""

    def factors(self, points: Array, /) -> Array:
        """Functions that have all the kinks of the operator's coefficients, and less round-off."""


def case_at(case: LoadCase[SeparatedVector], point: Array) -> LoadCase[Array]:
    """The load and the lifting at one point."""
    return LoadCase(case.load.at(point), case.lifting.at(point))


def require_symmetric(system: ParametricSystem) -> None:
    """Refuse a system that is not symmetric, whatever it says of itself. Collective."""
    random, roots = np.random.default_rng(system.comm.rank), np.sqrt(system.norms.weights)
    vectors = random.normal(size=(2, len(roots))) / roots
    applied = system.operator.apply(
        system.operator.coefficients(system.box.arbitrary[None]).repeat(2, 0), vectors
    )
    skew = vectors[0] @ applied[1] - vectors[1] @ applied[0]
    skew, square = total(system.comm, [skew, ((applied / roots) ** 2).sum()])
    if not system.is_symmetric or abs(skew) > _SKEW * np.sqrt(square):
        raise HDGPGDError(
            "The operator is not symmetric, and the reduction takes it for its own adjoint. "
            "Its outputs and its errors would be wrong. Leave out the terms that are not symmetric."
        )


def training_points(system: ParametricSystem, count: int, seed: int) -> Array:
    """The corners of the box, `count` more points spread over it, and the system's features."""
    box = system.box
    points = box.sample(count, seed)
    if len(box) > 1:  # an error may lie on a face alone, as it does where a slip length is zero
        for face in box.lower, box.upper:
            points = np.where(
                np.abs(points - face) < _ON_FACE * (box.upper - box.lower), face, points
            )
    return np.vstack([system.spacing.placed(points), system.features])
