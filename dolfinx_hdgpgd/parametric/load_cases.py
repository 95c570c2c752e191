"""Load cases of one symmetric operator, and the quantities that follow from their solutions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, Communicator, total

_COMPLEX_STEP = 1e-20  # of the largest form: any step whose square is lost in round-off will do
_CANCELLED = 1e-2


@dataclass(frozen=True, eq=False)
class LoadCase[Vector]:
    """A load f and a lifting g. The solution is x = g + y, with y free and A x - f zero on free w.

    A load case is also the linear form x ↦ fᵀx - gᵀA x, in which the lifting measures a reaction.
    Its own solution is the adjoint of that form.
    """

    load: Vector
    lifting: Vector


def functionals(
    cases: Sequence[LoadCase[Array]], apply: Callable[[Array, Array], Array], terms: Array
) -> Array:
    """F - A g of each case: both its linear form, and the load on its free unknowns.

    Args:
        cases: The load cases at one point.
        apply: From a row of the operator's coefficients for each of some vectors, to A times them.
        terms: Those coefficients at that point.
    """
    liftings = np.array([case.lifting for case in cases])
    return np.array([case.load for case in cases]) - apply(
        np.tile(terms, (len(cases), 1)), liftings
    )


class BilinearForm(Protocol):
    """A symmetric form Σ_t coefficients(μ)[t] b_t(x, y) that is no part of the operator."""

    def coefficients(self, points: Array, /) -> Array:
        """(points, terms). This does not communicate."""

    def products(self, left: Array, right: Array) -> Array:
        """Each term's value for some vectors with others, (terms, left, right). Collective."""


def _first_flow(points: Array, forms: Array) -> Array:
    return np.ones((len(points), 1, 1))


@dataclass(frozen=True, eq=False)
class Quantities:
    """What is wanted of a list of load cases, as functions of the parameters and of the forms.

    The first `flows` cases are flows, and the others serve only as adjoints. `forms[p, a, b]` is
    the linear form of case a on flow b, at point p. Between two flows it is bilinear, as a power
    or a resistance is. The functions must be analytic in the forms, which may be complex.

    Attributes:
        names: Those of the outputs.
        outputs: From the points and the forms to the outputs, (points, outputs).
        flows: The number of flows.
        superposition: From the same to the weight of each flow in each solution whose fields are
            wanted, (points, solutions, flows). The first flow has weight 1 in the first solution,
            and 0 in any other.
        magnitudes: From the outputs to what their errors are relative to. The entries of a matrix
            share one, since any of them may be zero.
        bilinear: A case's number n and a form b. Then b(flow a, flow b) is added to
            `forms[p, n + a, b]`. It has no adjoint, so its error is of first order in what it sees
            of the free unknowns.
        groups: For each output, the name under which a user knows it, which it may share with
            other components. By default, its own.
        spans: (solutions - 1,): multiples of the later solutions that are comparable in size.
        static: From the points to a known part of each output, which `outputs` leaves out.
    """

    names: tuple[str, ...]
    outputs: Callable[[Array, Array], Array]
    flows: int = 1
    superposition: Callable[[Array, Array], Array] = _first_flow
    magnitudes: Callable[[Array], Array] = np.abs
    bilinear: tuple[int, BilinearForm] | None = None
    groups: tuple[str, ...] = ()
    spans: tuple[float, ...] = ()
    static: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", self.groups or self.names)

    def forms(self, comm: Communicator, point: Array, functionals: Array, flows: Array) -> Array:
        """The form of each case on each of the whole `flows`, (cases, flows). Collective."""
        forms = total(comm, functionals @ flows.T)
        if self.bilinear:
            first, form = self.bilinear
            terms, products = form.coefficients(point[None])[0], form.products(flows, flows)
            forms[first : first + len(flows)] += np.tensordot(terms, products, 1)
        return forms

    def whole(self, points: Array, outputs: Array) -> Array:
        """The `outputs` as a user gets them, with their static parts."""
        return outputs + self.static(points) if self.static else outputs

    def readings(self, points: Array, outputs: Array) -> tuple[Array, Array]:
        """The `outputs` and then the `whole` ones, and their magnitudes: (2, points, outputs)."""
        values = np.array([outputs, self.whole(points, outputs)])
        return values, np.array([self.magnitudes(each) for each in values])

    def field_sizes(self, norms: Callable[[Array], Array], weights: Array) -> Array:
        """What the errors of each solution's fields are relative to, (points, solutions, fields).

        A later solution may vanish, as that of a rate which only carries a free body along does.
        So the sizes are made `comparable`, and at least a small part of those of the driving flows.

        Args:
            norms: From weights of the flows, (points, sums, flows), to the sizes of those sums.
            weights: The `superposition`.
        """
        if not self.spans:
            return norms(weights)
        count = len(self.spans)
        driving = np.broadcast_to(np.eye(self.flows)[-count:], (len(weights), count, self.flows))
        first, later, alone = np.hsplit(norms(np.hstack([weights, driving])), [1, 1 + count])
        return self.comparable(np.hstack([first, np.maximum(later, _CANCELLED * alone)]))

    def comparable(self, sizes: Array) -> Array:
        """`sizes`, (points, solutions, fields), with each later one as large as all the others."""
        spans = np.reshape(self.spans, (-1, 1))
        largest = (sizes[:, 1:] * spans).max(axis=1, keepdims=True, initial=0)
        return np.hstack([sizes[:, :1], largest / spans])

    def propagated(self, point: Array, forms: Array, errors: Array) -> Array:
        """The error of each output at one point, to first order, if its `forms` have `errors`."""
        return np.tensordot(np.abs(self.slopes(point[None], forms[None])[0]), errors, 2)

    def slopes(self, points: Array, forms: Array) -> Array:
        """∂ output / ∂ form by a complex step, (points, outputs, cases, flows)."""
        slopes = np.empty((len(points), len(self.names), *forms.shape[1:]))
        step = _COMPLEX_STEP * (np.abs(forms).max(initial=0) or 1.0)
        moved = forms.astype(complex)
        for case, flow in np.ndindex(forms.shape[1:]):
            moved.imag[:, case, flow] = step
            slopes[..., case, flow] = self.outputs(points, moved).imag / step
            moved.imag[:, case, flow] = 0.0
        return slopes
