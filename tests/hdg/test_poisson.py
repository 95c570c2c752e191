"""Poisson's equation on a mapped mesh, through `hdg/` and `pgd/` alone.

With U = (u, û) and the flux q = -∇u, the operator takes (U, q) to (T U - Bᵀ q, -B U - M q).
"""

import numpy as np
import pytest
from flows import unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.core.parallel import total
from dolfinx_hdgpgd.hdg.batch import Batch
from dolfinx_hdgpgd.hdg.diffusion import MappedBlocks, Stabilisation
from dolfinx_hdgpgd.hdg.forms import ScalarForms
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.numbering import Numbering, PeriodicFacets
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints
from dolfinx_hdgpgd.hdg.reference import ReferenceCell, Variable
from dolfinx_hdgpgd.hdg.separation import separated_vector
from dolfinx_hdgpgd.hdg.sketch import residual_sketch
from dolfinx_hdgpgd.hdg.terms import SeparatedOperator
from dolfinx_hdgpgd.linear_solver.options import solver_options
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.mapping.affine import ModeJacobians
from dolfinx_hdgpgd.mapping.mapping import deformation_of
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities
from dolfinx_hdgpgd.parametric.spacing import Spacing
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint
from dolfinx_hdgpgd.pgd.error_measure import Limits, Tolerances
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.reduced_basis.greedy import weak_greedy
from dolfinx_hdgpgd.pgd.system import case_at


def exact(at):
    """Its negative Laplacian is five times itself."""
    return np.sin(at.x[..., :1]) * np.cos(2 * at.x[..., 1:])


class PoissonBatch(Batch):
    def matrices(self, blocks):
        cell = self.cell
        matrices = np.zeros((len(self.walls), cell.slots, cell.slots))
        u, q = slice(cell.basis + cell.trace), slice(cell.basis + cell.trace, None)
        if blocks.stabilisation is not None:
            matrices[:, u, u] = blocks.stabilisation
        if blocks.derivative is not None:
            matrices[:, q, u], matrices[:, u, q] = -blocks.derivative, -blocks.derivative.mT
        if blocks.mass is not None:
            matrices[:, q, q] = -np.kron(np.eye(cell.dim), blocks.mass)
        return matrices

    def _operands(self, vectors):
        return self.cell.by_cell(vectors).swapaxes(0, 1)

    def _apply(self, blocks, operands, image):
        self.cell.by_cell(image)[...] = (operands @ self.matrices(blocks)).swapaxes(0, 1)


class Poisson:
    """A `ParametricSystem`, in which u is given on the whole boundary."""

    is_symmetric, fields, energy = True, ("u",), np.ones(1)
    quantities = Quantities((), lambda points, forms: forms[:, 1:, 0])
    separation_error, modes_per_factorisation, verifying_solves = 0.0, 0, 2
    solver = norms = property(lambda self: self)

    def __init__(self, mesh, mapping, degree):
        cell = ReferenceCell(2, degree, False, [Variable("u", 1), Variable("flux", 2)])
        deformation = deformation_of(mapping, mesh, degree)
        layout = self.layout = Layout(deformation, cell, np.arange(mesh.num_cells), None)
        self.box, self.comm, self.spacing = layout.box, layout.comm, Spacing(layout.box)
        self.block_ids, self.block_size = layout.cell_ids, cell.slots
        self.features, self.null_loads = deformation.features, np.empty((0, layout.size))

        forms = ScalarForms(deformation, cell)
        mapped = MappedBlocks(layout, forms, ModeJacobians(deformation, False), 1.0)
        penalty = Stabilisation(layout, forms, np.ones(mesh.num_cells))
        terms = mapped.separated(1e-10).plus(penalty.separated(0), self.box.sample(9))
        self.operator = SeparatedOperator(layout, terms, PoissonBatch)
        self.factors = deformation.factors

        cells, rim = layout.cells(), layout.facets(layout.is_exterior)
        source = layout.integrand(cells, ("source", "f"), lambda at: 5 * exact(at) * at.measure)
        given = layout.integrand(rim, ("value", "g"), exact)
        parts = layout.tested("u", cells, source), layout.projected(rim, given)
        self.cases = [LoadCase(*(separated_vector([each], 1e-11, layout.size) for each in parts))]

        free, no_means = ~layout.is_exterior[..., None], np.empty((mesh.num_cells, 0), bool)
        self._numbering = Numbering(layout, forms, free, no_means, PeriodicFacets(layout))
        self._global = GlobalSystem(self._numbering, solver_options(None, 2, 0))
        self._outer = cell.condensed(np.arange(cell.slots))
        self._inner = np.setdiff1d(np.arange(cell.slots), self._outer)
        diagonal = np.abs(np.einsum("cii->ci", self._matrices(np.eye(self.operator.terms)[0])))
        cell.split(diagonal).u[...] += 1.0  # the stiffness of a cell, in 2D
        self.weights = diagonal.ravel()
        self.sketch = residual_sketch(layout, self._numbering, diagonal)

    def _matrices(self, coefficients):
        batches = self.operator.batches
        return np.vstack([each.matrices(each.combined(coefficients)) for each in batches])

    def factorise(self, coefficients):
        inner, outer, matrices = self._inner, self._outer, self._matrices(coefficients)
        self._inverse = np.linalg.inv(matrices[:, inner][..., inner])
        coupling = matrices[:, inner][..., outer]
        self._extension = self._inverse @ coupling
        condensed = matrices[:, outer][..., outer] - coupling.mT @ self._extension
        self._global.assemble([(slice(None), condensed)])
        self._global.factorise()

    def solve(self, loads, accuracy="full"):
        solutions, cell = np.zeros(loads.shape), self.layout.cell
        loads, by_cell = (cell.by_cell(each).swapaxes(0, 1) for each in (loads, solutions))
        condensed = loads[..., self._outer] - loads[..., self._inner] @ self._extension
        owned = self._global.solve(self._numbering.assemble_each(condensed))
        by_cell[..., self._outer] = traces = self._numbering.gather_each(owned)
        inside = loads[..., self._inner] @ self._inverse - traces @ self._extension.mT
        by_cell[..., self._inner] = inside
        return solutions

    def full_order(self, point):
        terms, case = self.operator.coefficients(point[None]), case_at(self.cases[0], point)
        self.factorise(terms[0])
        functional = case.load - self.operator.apply(terms, case.lifting[None])
        flows = self.solve(functional) + case.lifting
        return [case], flows, total(self.comm, functional @ flows.T)

    def field_products(self, left, right):
        """Those of u and its flux in the reference cells, alike on every shape."""
        inside = np.tile(np.isin(np.arange(self.block_size), self._inner), len(self.block_ids))
        products = np.zeros((2, 1, self.operator.terms, len(left), len(right)))
        products[:, 0, 0] = total(self.comm, (left * inside * self.weights) @ right.T)
        return products


def error_of_the_model(cells, degree, point):
    bend = (lambda X: (X[1] ** 2, X[0] * X[1]), "bend")
    mapping = hp.Mapping([hp.Parameter("bend", 0, 0.5)], [bend])
    system = Poisson(unit_box(2, cells), mapping, degree)
    layout, progress = system.layout, Progress(system.comm, False, 0.0)
    goal = Tolerances(1e-7, None), Limits(50, 50)
    outcome = weak_greedy(system, *goal, progress, Checkpoint(None, system, progress))
    assert outcome.finished

    state = outcome.coefficients(point[None])[0] @ outcome.modes + system.cases[0].lifting.at(point)
    patch, cell = layout.cells(), layout.cell
    at = MappedPoints(patch.sites, point[None], layout.deformation.factors(point[None]), False)
    found = cell.named(cell.by_cell(state))["u"] @ cell.values(patch.rule.points[0]).T
    squares = ((found.reshape(-1, 1) - exact(at)) ** 2 * at.measure).reshape(len(found), -1)
    return np.sqrt(total(layout.comm, (squares @ patch.rule.weights).sum()))


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 3])
def test_the_reduced_solution_converges_at_the_optimal_rate(degree):
    coarse, fine = (error_of_the_model(cells, degree, np.array([0.37])) for cells in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.15)
