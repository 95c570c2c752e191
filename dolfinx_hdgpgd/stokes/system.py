"""The Stokes problem as the reduction methods see it."""

import functools

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest
from dolfinx_hdgpgd.hdg.separation import separated_vector
from dolfinx_hdgpgd.hdg.sketch import residual_sketch
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.linear_solver.system import ACCEPTABLE, EXACT
from dolfinx_hdgpgd.parametric.fingerprint import Fingerprint
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.pgd.system import Accuracy
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.identity import fingerprint
from dolfinx_hdgpgd.stokes.operator.norms import TraceNorm

# Shares of the finest tolerance, for separating the data and the operator. The errors that follow
# in a flow are of the same size or smaller, so they take up a few percent of the tolerance.
_DATA_SHARE, _OPERATOR_SHARE = 1e-3, 1e-2
_RESIDUAL_SHARE = 1e-4  # likewise for a solve, whose error can be a hundred times its residual
_CORRECTION = 1e-4  # will do for a correction, since later ones remove what it leaves
# Six rough solves at once take about as long as setting the iterative solver up.
_ITERATIVE_MODES = 8.0
_ROOT_PER_MODE = {2: 42, 3: 24}  # √unknowns, by dimension: fitted to timings
_VERIFYING = {2: 700, 3: 400}  # solves times √unknowns, which take about a fifth of a run's time


def operator_tolerance(finest: float) -> float:
    """To which the operator is separated, in a run whose finest tolerance is this, or 0."""
    return float(np.clip(_OPERATOR_SHARE * finest, 1e-11, 1e-5)) if finest else 1e-8


class StokesInverse:
    """The `LinearSolver` of the assembled `terms`, for a run whose finest tolerance is `finest`.

    Attributes:
        factorised: The point of the last `full_order` solve, while its factorisation is in hand.
    """

    def __init__(self, stokes: Stokes, terms: SeparatedOperator, finest: float) -> None:
        self._stokes, self._terms, self.factorised = stokes, terms, np.empty(0)
        self._accuracy = float(np.clip(_RESIDUAL_SHARE * finest, EXACT, ACCEPTABLE))
        self._correction = float(np.clip(finest, EXACT, _CORRECTION))
        dim, root = stokes.layout.cell.dim, float(stokes.operator.numbering.starts[-1]) ** 0.5
        # Nested dissection costs more, beside a back-solve, as √unknowns.
        direct = 1 + root / _ROOT_PER_MODE[dim]
        self.modes_per_factorisation = _ITERATIVE_MODES if stokes.solver.is_iterative else direct
        # A solve's cost grows far faster with the mesh than a run's.
        self.verifying_solves = int(np.clip(_VERIFYING[dim] / (root + 1), 2, 12))

    def factorise(self, coefficients: Array) -> None:
        """Make `solve` invert the sum of the terms with these coefficients."""
        self._stokes.solver.factorise(self._terms, coefficients)
        self.factorised = np.empty(0)

    def solve(self, loads: Array, accuracy: Accuracy = "full") -> Array:
        """The free solutions for `loads`, by the last factorisation."""
        residual = self._correction if accuracy == "correction" else self._accuracy
        return self._stokes.solver.solve(loads, accuracy == "rough", residual)

    def full_order(self, point: Array) -> tuple[list[LoadCase[Array]], Array, Array]:
        """The load cases, the flows and the forms at `point`, with no affine decomposition."""
        solved, self.factorised = self._stokes.solve(point), point
        return solved.cases, solved.flows, solved.forms


class StokesNorms:
    """The `Norms` of the velocity, the pressure and the residuals, for the assembled `terms`."""

    def __init__(self, stokes: Stokes, terms: SeparatedOperator) -> None:
        operator = stokes.operator
        self.field_products = functools.partial(stokes.norms.products, terms)
        self.fields, self.energy = stokes.norms.fields, stokes.norms.energy
        self.weights, self.null_loads = stokes.diagonal.ravel(), operator.regions.null_space_loads()
        frames = operator.constraints.tilted, operator.constraints.mirrors
        self.sketch = residual_sketch(stokes.layout, operator.numbering, stokes.diagonal, frames)


class SeparatedStokes:
    """The `ParametricSystem` of a Stokes problem, for either method and for a checkpoint.

    Args:
        stokes: The full-order problem.
        finest: The finest tolerance of the run, or 0 if it has none.

    Attributes:
        most_modes: How many state vectors the memory has room for.
    """

    is_symmetric = True

    def __init__(self, stokes: Stokes, finest: float) -> None:
        self._stokes, self._operator, layout = stokes, stokes.operator, stokes.layout
        self.box, self.spacing, self.quantities = layout.box, stokes.spacing, stokes.quantities
        self.comm: Communicator = layout.comm
        self.factors = stokes.operator.factors
        self.block_ids, self.block_size = layout.cell_ids, layout.cell.slots

        tolerance = float(np.clip(_DATA_SHARE * finest, 1e-12, 1e-7))
        self.cases = [
            LoadCase(*(separated_vector(v, tolerance, layout.size) for v in (c.load, c.lifting)))
            for c in stokes.cases.values()
        ]
        terms = stokes.operator.terms(operator_tolerance(finest))
        cell_terms = int(terms.supports().sum())
        self.most_modes = stokes.solver.check_memory(cell_terms, stokes.solver.is_iterative)
        self.operator = stokes.operator.assembled(terms)
        self.solver = StokesInverse(stokes, self.operator, finest)
        self.norms = StokesNorms(stokes, self.operator)
        data = [vector for case in self.cases for vector in (case.load, case.lifting)]
        self.separation_error = terms.error + max(vector.error for vector in data)
        features = [point for vector in data for point in vector.features]
        self.features = np.unique(np.vstack([stokes.operator.features, *features]), axis=0)

    @functools.cached_property
    def _trace_norm(self) -> TraceNorm:
        return TraceNorm(self._operator.layout)

    def fingerprint(self, points: Array) -> Fingerprint:
        """Checksums of the unseparated problem at `points`."""
        return fingerprint(self._stokes, points)

    def test_vector(self, vector: Array) -> Array:
        """With the signs of L and p flipped, the product is the dissipation."""
        cell, flipped = self._operator.cell, -vector
        cell.split(cell.by_cell(flipped)).velocity[...] *= -1
        return flipped

    def peaks(self, vector: Array) -> dict[str, float]:
        """The largest value of each variable on a lattice. That of û comes first."""
        cell = self._operator.cell
        variables, table = cell.named(cell.by_cell(vector)), cell.values(cell.lattice).T
        values = {"trace": variables["trace"]}
        for name in "velocity", "pressure", "mixed":
            values[name] = np.tensordot(variables[name], table, 1)
        peaks = largest(self.comm, [np.abs(each).max(initial=0) for each in values.values()])
        return dict(zip(values, peaks.tolist(), strict=True))

    def l2_norm(self, vector: Array) -> float:
        """The L² norm of û over the facets."""
        return self._trace_norm(vector)
