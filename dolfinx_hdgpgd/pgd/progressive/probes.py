"""Exact solutions at a few points, against which Algorithm 1 measures its errors."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.parametric.designs import some_corners, thinned
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.counted_solver import CountedSolver
from dolfinx_hdgpgd.pgd.error_measure import (
    Scales,
    Tolerances,
    changes_sign,
    form_noise,
    joint_floors,
    output_floors,
)
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem, case_at

_MOST_CORNERS, _MOST_FEATURES = 16, 12


class Probes:
    """The corners of the box, where a fit in the mean is worst, some points inside, and features.

    They are solved for on first use. All is collective.

    Attributes:
        points: (points, parameters).
    """

    def __init__(
        self, system: ParametricSystem, tolerances: Tolerances, progress: Progress
    ) -> None:
        self._system, self._tolerances = system, tolerances
        self._solver = CountedSolver(system, progress)
        box, features = system.box, thinned(system.features, _MOST_FEATURES + 1)
        spread = np.vstack([some_corners(box, _MOST_CORNERS), box.interior(3 + len(box))])
        self.points = np.vstack([system.spacing.placed(spread), features])
        self._free: list[Array] = []

    def add(self, points: Array) -> None:
        """Measure at these points too."""
        self.points = np.vstack([self.points, points])
        del self._exact

    @property
    def scales(self) -> Scales:
        """What the errors are relative to."""
        return self._exact[1]

    @property
    def _terms(self) -> Array:
        return self._system.coefficients(self.points)

    def errors(
        self, modes: Array, coefficients: Callable[[Array], Array], fits: Sequence[Separated] = ()
    ) -> Array:
        """The worst error of each field, and then of each output: of the fields, or of `fits`."""
        free, scales, forms = self._exact
        quantities, points = self._system.quantities, self.points
        misfits = coefficients(points) @ modes - free
        fields = self._field_norms(misfits, 0) / scales.of_fields(points, scales.sizes)[:, 0]
        exact = quantities.outputs(points, forms)
        if fits:
            found = np.hstack([fit(points) for fit in fits])
        else:
            found = quantities.outputs(points, forms + self._forms(misfits))
        misses = np.abs(found - exact)
        outputs = misses / scales.of_outputs(quantities.least_magnitudes(points, exact))
        return np.hstack([fields, outputs]).max(axis=0)

    @functools.cached_property
    def _exact(self) -> tuple[Array, Scales, Array]:
        """The free part of each solution, the scales that they set, and the forms on each."""
        system, solutions, noise = self._system, [], []
        self._free += [self._solver.solve_at(p, [0])[0] for p in self.points[len(self._free) :]]
        for point, free in zip(self.points, self._free, strict=True):
            cases = [case_at(each, point) for each in system.cases]
            solutions.append(free + cases[0].lifting)
            noise.append(form_noise(system.comm, system.weights, cases, solutions[-1][None]))
        quantities, forms = system.quantities, self._forms(np.array(solutions))
        sensitivities = quantities.sensitivities(self.points, forms)
        output_noise = np.einsum("poab,pab->po", sensitivities, noise).max(axis=0)
        outputs = quantities.outputs(self.points, forms)
        values, magnitudes = quantities.readings(self.points, outputs)
        reaches_zero = changes_sign(values, output_noise) | (magnitudes <= output_noise).any(axis=1)
        spacing, sizes = system.spacing, self._field_norms(np.array(solutions), 1)[:, None]
        floors = output_floors(
            magnitudes, reaches_zero, output_noise, self._tolerances, spacing.contrast
        )
        floors = joint_floors(magnitudes, floors, output_noise)
        return np.array(self._free), Scales(spacing, self.points, sizes, floors), forms

    def _field_norms(self, vectors: Array, half: int) -> Array:
        products = self._system.field_products(vectors, vectors)[half]
        return np.sqrt(np.maximum(np.einsum("fqpp,pq->pf", products, self._terms), 0))

    def _forms(self, vectors: Array) -> Array:
        """The form of each case on one vector for each point, (points, cases, 1)."""
        system, points = self._system, self.points
        images = system.apply(self._terms, vectors)
        values = np.zeros((len(points), len(system.cases)))
        for column, case in zip(values.T, system.cases, strict=True):
            column += (case.load.coefficients(points) * (vectors @ case.load.vectors.T)).sum(axis=1)
            column -= (case.lifting.coefficients(points) * (images @ case.lifting.vectors.T)).sum(1)
        return total(system.comm, values)[..., None]
