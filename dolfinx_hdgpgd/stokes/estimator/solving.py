"""Exact solutions of every load case on one shape, adjoints included. All is collective."""

import functools
from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.pgd.error_measure import solution_sizes
from dolfinx_hdgpgd.pgd.system import case_at
from dolfinx_hdgpgd.stokes.estimator.solved import Solved
from dolfinx_hdgpgd.stokes.full_order import Stokes
from dolfinx_hdgpgd.stokes.system import SeparatedStokes


def assembled_solutions(stokes: Stokes, point: Array) -> Solved:
    """With the operator and the data of that shape alone."""
    operator, cases = (
        stokes.operator.at(point),
        [stokes.at(c, point) for c in stokes.cases.values()],
    )
    stokes.solver.factorise(operator, np.ones(1))
    products = functools.partial(stokes.norms.products, operator)
    return _solved(stokes, point, cases, np.ones(1), operator.apply, products)


def separated_solutions(stokes: Stokes, system: SeparatedStokes, point: Array) -> Solved:
    """With the terms that a run has assembled, and with its factorisation if that is the one."""
    terms, cases = system.coefficients(point[None])[0], [case_at(c, point) for c in system.cases]
    if not np.array_equal(system.factorised, terms):
        system.factorise(terms)
    return _solved(stokes, point, cases, terms, system.apply, system.field_products)


def _solved(
    stokes: Stokes,
    point: Array,
    cases: list[LoadCase[Array]],
    terms: Array,
    apply: Callable[[Array, Array], Array],
    field_products: Callable[[Array, Array], Array],
) -> Solved:
    quantities, liftings = stokes.quantities, np.array([case.lifting for case in cases])
    functionals = np.array([case.load for case in cases])
    functionals -= apply(np.tile(terms, (len(cases), 1)), liftings)
    solutions = stokes.solver.solve(functionals) + liftings
    flows = solutions[: quantities.flows]
    forms = total(stokes.layout.comm, functionals @ flows.T)
    if quantities.bilinear:
        first, form = quantities.bilinear
        products = np.tensordot(form.coefficients(point[None])[0], form.products(flows, flows), 1)
        forms[first : first + len(flows)] += products
    sizes = solution_sizes(quantities, point, flows, forms, field_products, terms)
    applied = apply(np.tile(terms, (len(cases), 1)), solutions)
    return Solved(point, cases, solutions, forms, sizes, applied)
