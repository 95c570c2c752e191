"""Several flows of one operator, and outputs that are functions of their forms, with no mesh."""

import numpy as np
import pytest
from rod import NODES, Rod, constant

from dolfinx_hdgpgd.parametric.load_cases import LoadCase, Quantities
from dolfinx_hdgpgd.parametric.separated import SeparatedVector


def superposition(points, forms):
    """The heated rod, whose end takes the value at which no heat leaves it; and a tip source."""
    weights = np.zeros((len(points), 2, 3), forms.dtype)
    weights[:, 0, 0], weights[:, 0, 1], weights[:, 1, 2] = 1, -forms[:, 1, 0] / forms[:, 1, 1], 1
    return weights


def outputs(points, forms):
    insulated = superposition(points, forms)[:, 0]
    middle = (forms[:, 3] * insulated).sum(axis=1)
    return np.column_stack([insulated[:, 1], middle, -forms[:, 1, 1], np.log(forms[:, 2, 2])])


def insulated_rod(pieces, cheap):
    rod, nothing, units = Rod(pieces, cheap=cheap), SeparatedVector.sum([], NODES), np.eye(NODES)
    rod.cases = [
        LoadCase(rod.cases[0].load, nothing),
        LoadCase(nothing, constant(units[0])),
        LoadCase(constant(units[-1]), nothing),
        LoadCase(constant(units[NODES // 2]), nothing),
    ]
    names = "end", "middle", "conductance", "log of the compliance"
    rod.quantities = Quantities(names, outputs, flows=3, superposition=superposition)
    return rod


def true_errors(rod, outcome):
    """The worst errors of the two solutions and of the outputs, against dense solves."""
    points = rod.box.random(60, seed=3)
    matrices = np.tensordot(rod.coefficients(points), rod.matrices, 1)
    unheld, held = np.linalg.inv(matrices), np.linalg.inv(matrices[:, 1:, 1:])
    insulated = unheld @ rod.cases[0].load.vectors[0]
    wanted = np.stack([insulated, np.pad(held[:, -1], [(0, 0), (1, 0)])], axis=1)
    fields = outcome.coefficients(points).reshape(len(points), 2, -1) @ outcome.modes
    field = np.linalg.norm(fields - wanted, axis=2) / np.linalg.norm(wanted, axis=2)
    exact = [*insulated.T[[0, NODES // 2]], 1 / unheld[:, 0, 0], np.log(held[:, -1, -1])]
    misses = np.abs([each(points)[:, 0] for each in outcome.outputs] - np.array(exact))
    return field.max(), (misses.max(axis=1) / np.abs(exact).max(axis=1)).max()


@pytest.mark.parametrize(("pieces", "cheap"), [(1, 0), (3, 0), (3, 12)])
def test_three_flows_share_one_basis(pieces, cheap):
    rod = insulated_rod(pieces, cheap)
    outcome, work = rod.run(1e-4, 1e-6)
    field, output = true_errors(rod, outcome)
    assert outcome.finished and work.factorisations < 15 and field < 2e-4 and output < 2e-6


def test_functions_of_forms_have_errors_of_second_order():
    rod = insulated_rod(3, 0)
    field, output = true_errors(rod, rod.run(None, 1e-7)[0])
    assert output < min(2e-7, 1e-2 * field)
