"""The Stokes problem as the enrichment loops see it."""

import functools

import numpy as np
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.parallel import Array, Communicator, largest
from dolfinx_hdgpgd.hdg.separation import separated_vector
from dolfinx_hdgpgd.hdg.sketch import residual_sketch
from dolfinx_hdgpgd.linear_solver.iterative_refinement import ACCEPTABLE, EXACT
from dolfinx_hdgpgd.parametric.fingerprint import Fingerprint
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.identity import fingerprint
from dolfinx_hdgpgd.stokes.operator.trace_norm import TraceNorm

# Shares of the finest tolerance, for separating the data and the operator. The errors that follow
# in a flow are of the same size or smaller, so they take up a few percent of the tolerance.
_DATA_SHARE, _OPERATOR_SHARE = 1e-3, 1e-2
_RESIDUAL_SHARE = 1e-4  # likewise for a solve, whose error can be a hundred times its residual
_CORRECTION = 1e-4  # will do for a correction, since later ones remove what it leaves
# Six rough solves at once take about as long as setting the iterative solver up.
_ITERATIVE_MODES = 8.0
_VERIFYING = {2: 700, 3: 400}  # solves times √unknowns, which take about a fifth of a run's time


def operator_tolerance(finest: float) -> float:
    """To which the operator is separated, in a run whose finest tolerance is this, or 0."""
    return float(np.clip(_OPERATOR_SHARE * finest, 1e-11, 1e-5)) if finest else 1e-8


class SeparatedStokes:
    """Fulfils `pgd.system.ParametricSystem`, where the members are described.

    Args:
        stokes: The full-order problem.
        finest: The finest tolerance of the run, or 0 if it has none.

    Attributes:
        most_modes: How many state vectors the memory has room for.
        factorised: The point of the last `full_order` solve, while its factorisation is in hand.
    """

    is_symmetric = True

    def __init__(self, stokes: Stokes, finest: float) -> None:
        self._stokes, self._operator, layout = stokes, stokes.operator, stokes.layout
        self.box, self.quantities = layout.box, stokes.quantities
        self.spacing, self.factorised = stokes.spacing, np.empty(0)
        self.comm: Communicator = layout.comm
        self.block_ids, self.block_size = layout.cell_ids, layout.cell.slots

        tolerance = float(np.clip(_DATA_SHARE * finest, 1e-12, 1e-7))
        self.cases = [
            LoadCase(*(separated_vector(v, tolerance, layout.size) for v in (c.load, c.lifting)))
            for c in stokes.cases.values()
        ]
        terms = stokes.operator.terms(operator_tolerance(finest))
        cell_terms = int(terms.supports().sum())
        self.most_modes = stokes.solver.check_memory(cell_terms, stokes.solver.is_iterative)
        self._terms = stokes.operator.assembled(terms)
        self.terms, self.batches = self._terms.terms, self._terms.batches
        self.coefficients, self.apply = self._terms.coefficients, self._terms.apply
        self._accuracy = float(np.clip(_RESIDUAL_SHARE * finest, EXACT, ACCEPTABLE))
        self._correction = float(np.clip(finest, EXACT, _CORRECTION))
        data = [vector for case in self.cases for vector in (case.load, case.lifting)]
        self.separation_error = terms.error + max(vector.error for vector in data)
        features = [point for vector in data for point in vector.features]
        self.features = np.unique(np.vstack([stokes.operator.features, *features]), axis=0)

        self.fields, self.energy = stokes.norms.fields, stokes.norms.energy
        self.weights = stokes.diagonal.ravel()
        self.inert_loads = stokes.operator.regions.inert_loads()

    @functools.cached_property
    def sketch(self) -> csc_array:
        """A matrix with few rows that keeps the norms of residuals."""
        operator, constraints = self._operator, self._operator.constraints
        frames = constraints.tilted, constraints.mirrors
        return residual_sketch(operator.layout, operator.numbering, self._stokes.diagonal, frames)

    @functools.cached_property
    def _trace_norm(self) -> TraceNorm:
        return TraceNorm(self._operator.layout)

    @property
    def modes_per_factorisation(self) -> float:
        """Fitted to timings: nested dissection costs more, beside a back-solve, as √unknowns."""
        if self._stokes.solver.is_iterative:
            return _ITERATIVE_MODES
        unknowns = float(self._operator.numbering.starts[-1])
        return 1 + unknowns**0.5 / (42 if self._operator.cell.dim == 2 else 24)

    @property
    def verifying_solves(self) -> int:
        """Fewer as they get dearer: a solve's cost grows far faster with the mesh than a run's."""
        root = float(self._operator.numbering.starts[-1]) ** 0.5
        return int(np.clip(_VERIFYING[self._operator.cell.dim] / (root + 1), 2, 12))

    def full_order(self, point: Array) -> tuple[list[LoadCase[Array]], Array, Array]:
        """The load cases, the flows and the forms at `point`, with nothing separated."""
        solved, self.factorised = self._stokes.solve(point), point
        return solved.cases, solved.flows, solved.forms

    def factors(self, points: Array) -> Array:
        """Those of the mapping and of any other part of the operator."""
        return self._operator.factors(points)

    def factorise(self, coefficients: Array) -> None:
        """Make `solve` invert the sum of the terms with these coefficients."""
        self._stokes.solver.factorise(self._terms, coefficients)
        self.factorised = np.empty(0)

    def solve(self, loads: Array, rough: bool = False) -> Array:
        """The free solutions for `loads`, by the last factorisation."""
        return self._stokes.solver.solve(loads, rough, self._accuracy)

    def correct(self, residuals: Array) -> Array:
        """The corrections for `residuals`, to the few digits that they need."""
        return self._stokes.solver.solve(residuals, accuracy=self._correction)

    def field_products(self, left: Array, right: Array) -> Array:
        """The terms of the inner products of the velocity and of the pressure."""
        return self._stokes.norms.products(self._terms, left, right)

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
        """That of û over the facets."""
        return self._trace_norm(vector)
