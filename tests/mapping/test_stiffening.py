"""The energy that volumes and faces share, and Lawson's iteration on it."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from dolfinx_hdgpgd.cells.simplex import lagrange
from dolfinx_hdgpgd.cells.stiffening import energy_products, stiffened
from dolfinx_hdgpgd.core.parallel import Serial


@pytest.mark.parametrize("coordinates", [2, 3])
def test_a_linear_function_has_its_dirichlet_energy_and_no_cost_of_bending(coordinates):
    plane = ortho_group.rvs(coordinates, random_state=1)[:2]
    flat = lagrange(2, 3).points @ [[2.0, 0.0], [0.7, 1.5]]  # a triangle of area 1.5
    values = flat @ [3.0, 4.0]
    products = energy_products(2, (flat @ plane + 10)[None], 3, 3)[1][0]
    assert np.einsum("a,iaib,b", values, products, values) == pytest.approx(25 * 1.5)


def test_stiffening_evens_out_the_strain_of_springs_in_series():
    def solve(stiffness):
        compliances = np.array([8.0, 1.0, 3.0]) / stiffness
        return None, compliances / compliances.sum()

    worst = [strain for _, strain in stiffened(Serial(), 3, solve)]
    assert worst[0] == pytest.approx(2 / 3)
    assert worst[-1] == pytest.approx(1 / 3, rel=1e-6)
