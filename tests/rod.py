"""A small dense system with no mesh: a rod whose pieces each have their own conductivity."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from dolfinx_hdgpgd.core.parallel import Serial
from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities, functionals
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.separated import SeparatedVector
from dolfinx_hdgpgd.parametric.spacing import Spacing
from dolfinx_hdgpgd.pgd.checkpoint import Checkpoint
from dolfinx_hdgpgd.pgd.error_measure import Limits, Tolerances
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.progressive.loop import ProgressiveRun
from dolfinx_hdgpgd.pgd.reduced_basis.greedy import weak_greedy
from dolfinx_hdgpgd.pgd.system import case_at

NODES = 61


@dataclass
class Whole:
    matrices: np.ndarray
    rows = slice(0, NODES)

    @property
    def terms(self):
        return list(range(len(self.matrices)))

    def apply(self, term, vectors):
        return vectors @ self.matrices[term]

    def apply_sum(self, coefficients, vectors):
        return np.einsum("vq,qvr->vr", coefficients, vectors @ self.matrices)

    def apply_each(self, vectors):
        yield self.terms, vectors @ self.matrices


def flat(errors):
    return np.append(errors.fields, errors.outputs)


def constant(vector):
    return SeparatedVector(np.atleast_2d(vector), lambda points: np.ones((len(points), 1)))


class Rod:
    """-(k u')' + 30 u = source. The left end has a given value, and the right is insulated."""

    comm, fields, separation_error = Serial(), ("temperature",), 0.0
    block_ids, block_size = np.arange(NODES), 1
    is_symmetric = True
    energy = np.array([0.5])
    null_loads = np.empty((0, NODES))
    operator = solver = norms = property(lambda self: self)

    def __init__(
        self, pieces, law=np.exp, end=lambda points: 1 + points[:, :1], heat=20.0, cheap=0
    ):
        self.box = Box(Parameter(f"k{i}", -1, 1) for i in range(pieces))
        self.spacing, self.verifying_solves = Spacing(self.box, law), 8
        self.terms, self._law, self.modes_per_factorisation = pieces + 1, law, cheap
        x, step = np.linspace(0, 1, NODES, retstep=True)
        slopes = np.diff(np.eye(NODES), axis=0)
        stiffness = [part.T @ part / step for part in np.array_split(slopes, pieces)]
        self.matrices = np.array([30 * step * np.eye(NODES), *stiffness])
        self.batches, self.weights = [Whole(self.matrices)], np.diag(self.matrices.sum(axis=0))
        self.sketch = csc_array(np.diag(self.weights**-0.5)[1:])
        nothing, left = SeparatedVector.sum([], NODES), np.eye(NODES)[0]
        self.cases = [
            LoadCase(constant(heat * step * x**2), SeparatedVector(left[None], end)),
            LoadCase(constant(left[::-1]), nothing),
            LoadCase(nothing, constant(left)),
        ]
        self.quantities = Quantities(("tip", "flux"), lambda points, forms: forms[:, 1:, 0])
        self.features = np.empty((0, pieces))

    def coefficients(self, points):
        return np.column_stack([np.ones(len(points)), self._law(points)])

    factors = coefficients

    def fingerprint(self, points):
        vectors = [each for case in self.cases for each in (case.load, case.lifting)]
        sums = sum(v.coefficients(points) @ v.vectors @ np.cos(np.arange(NODES)) for v in vectors)
        return {"data": [*sums, 1.0], "law": [*self.coefficients(points).sum(axis=1), 1.0]}

    def factorise(self, coefficients):
        self._inverse = np.linalg.inv(np.tensordot(coefficients, self.matrices, 1)[1:, 1:])

    def full_order(self, point):
        terms = self.coefficients(point[None])[0]
        Rod.factorise(self, terms)
        cases, count = [case_at(each, point) for each in self.cases], self.quantities.flows
        loads = functionals(cases, self.apply, terms)
        flows = self.solve(loads[:count]) + [each.lifting for each in cases[:count]]
        return cases, flows, self.quantities.forms(self.comm, point, loads, flows)

    def apply(self, coefficients, vectors):
        return self.batches[0].apply_sum(coefficients, vectors)

    def solve(self, loads, accuracy="full"):
        return np.pad(loads[:, 1:] @ self._inverse, [(0, 0), (1, 0)])

    def field_products(self, left, right):
        products = np.zeros((2, 1, self.terms, len(left), len(right)))
        products[:, 0, 0] = left[:, 1:] @ right[:, 1:].T
        return products

    def test_vector(self, vector):
        return vector

    def peaks(self, vector):
        return {"temperature": np.abs(vector).max()}

    def l2_norm(self, vector):
        return np.sqrt(np.mean(vector**2))

    def run(
        self,
        tol,
        output_tol,
        settings=None,
        modes=200,
        checkpoint=None,
        pointwise=False,
        factorisations=1000,
    ):
        """The outcome of one of the loops, and what it spent."""
        progress = Progress(self.comm, False, time.perf_counter())
        arguments = Tolerances(tol, output_tol, pointwise), Limits(modes, factorisations), progress
        if settings is None:
            return weak_greedy(
                self, *arguments, Checkpoint(checkpoint, self, progress)
            ), progress.work
        return ProgressiveRun(self, settings, *arguments).solve(), progress.work

    def true_errors(self, outcome, count=100, points=None):
        """The worst errors of the field and the outputs, against direct dense solves."""
        points = self.box.random(count, seed=7) if points is None else points
        matrices = np.tensordot(self.coefficients(points), self.matrices, 1)
        ends = self.cases[0].lifting.coefficients(points)
        loads = self.cases[0].load.vectors[0, 1:] - matrices[:, 1:, 0] * ends
        exact = np.linalg.solve(matrices[:, 1:, 1:], loads[..., None])[..., 0]
        misfit = (outcome.coefficients(points) @ outcome.modes)[:, 1:] - exact
        field = np.linalg.norm(misfit, axis=1) / np.linalg.norm(exact, axis=1)
        flux = -(matrices[:, 0] * np.hstack([ends, exact])).sum(axis=1)
        outputs = np.column_stack([exact[:, -1], flux])
        misses = np.abs(np.hstack([each(points) for each in outcome.outputs]) - outputs)
        return np.append(field.max(), misses.max(axis=0) / np.abs(outputs).max(axis=0))
