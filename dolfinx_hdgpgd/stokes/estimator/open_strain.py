"""The error of the dissipation's boundary term, where the fluid is open.

That term has no adjoint, so its error is of first order in that of û. It is taken to be the change
that the cells' own velocity makes in place of û.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.parametric.load_cases import Quantities
from dolfinx_hdgpgd.stokes.estimator.indicators import Residuals
from dolfinx_hdgpgd.stokes.estimator.solved import Solved
from dolfinx_hdgpgd.stokes.operator.equations import Equations

# Where an opening meets a wall, û is this much further from the true velocity than from the cell's.
_CORNER_WEIGHT = 3.0


def open_strain_errors(
    equations: Equations,
    quantities: Quantities,
    residuals: Residuals,
    solved: Solved,
    slopes: Array,
) -> Array:
    """Each cell's part in each output's error, from its `slopes` in the forms. Collective."""
    layout, cell = equations.layout, equations.layout.cell
    if quantities.bilinear is None:
        return np.zeros((len(layout.order), len(slopes)))
    (first, form), flows = quantities.bilinear, solved.solutions[: quantities.flows]
    jumps = residuals.nodal_jumps(cell.by_cell(flows).swapaxes(0, 1))
    jumps *= (equations.is_open & layout.is_exterior)[:, None, :, None, None]
    changes = np.zeros_like(flows)
    cell.by_facet(cell.by_cell(changes))[...] = jumps.swapaxes(0, 1)
    terms = form.coefficients(solved.point[None])[0]
    moved = np.tensordot(terms, form.products(changes, flows), 1)
    errors = np.abs(np.tensordot(slopes[:, first : first + len(flows)], moved + moved.T, 2))
    shares = np.abs(jumps).sum(axis=(1, 2, 3, 4))
    return np.outer(shares / (total(layout.comm, shares.sum()) or 1.0), _CORNER_WEIGHT * errors)
