"""Exact solutions of every load case on one shape, adjoints included."""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.stokes.estimator.solved import Solved
from dolfinx_hdgpgd.stokes.full_order import Stokes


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
