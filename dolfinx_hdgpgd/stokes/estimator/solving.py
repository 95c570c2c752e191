"""Exact solutions of every load case on one shape, adjoints included."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.stokes.full_order import Stokes


@dataclass(frozen=True, eq=False)
class Solved:
    """The exact discrete solutions of all load cases on one shape.

    Attributes:
        point: The shape.
        cases: The load cases.
        solutions: (cases, size).
        forms: The form of each case on each flow, (cases, flows).
        sizes: What the errors of each wanted solution are relative to, (solutions, fields).
        applied: The operator times each of the `solutions`.
    """

    point: Array
    cases: list[LoadCase[Array]]
    solutions: Array
    forms: Array
    sizes: Array
    applied: Array

    @functools.cached_property
    def loads(self) -> Array:
        """The load of each case, (cases, size)."""
        return np.array([each.load for each in self.cases])

    @functools.cached_property
    def liftings(self) -> Array:
        """The lifting of each case, (cases, size)."""
        return np.array([each.lifting for each in self.cases])


def assembled_solutions(stokes: Stokes, point: Array, is_factorised: bool = False) -> Solved:
    """Solve every case at `point`, whose operator the solver may hold already. Collective."""
    operator, cases, functionals = stokes.assembled(point)
    if not is_factorised:
        stokes.solver.factorise(operator, np.ones(1))
    solutions = stokes.solver.solve(functionals) + [case.lifting for case in cases]
    flows = solutions[: stokes.quantities.flows]
    forms = stokes.quantities.forms(stokes.layout.comm, point, functionals, flows)
    applied = operator.apply(np.ones((len(cases), 1)), solutions)
    sizes = stokes.sizes(operator, point, flows, forms)
    return Solved(point, cases, solutions, forms, sizes, applied)
