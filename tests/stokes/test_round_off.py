"""Full-order solves keep their digits where the elimination in the cells loses them."""

import numpy as np
import pytest
import swimmer
from flows import SIDES, poiseuille, stretched_channel, unit_box

import dolfinx_hdgpgd as hp


def test_the_drag_of_the_swimmer_is_smooth_in_its_most_stretched_shape():
    problem = swimmer.build_problem()
    drags = [problem.solve(mu1=-1, mu2=2 - n * 1e-13).output("drag_upstream") for n in range(3)]
    assert np.ptp(drags) < 2e-12 * abs(drags[0])


@pytest.mark.parallel
def test_a_channel_that_is_stretched_a_thousandfold_is_exact():
    mapping = hp.Mapping(
        [hp.Parameter("height", 1e-3, 1)], [(lambda X: (0, X[1]), lambda height: height - 1)]
    )
    flow = stretched_channel(mapping=mapping, degree=4).solve(height=1e-3)
    assert flow.errors(poiseuille)["velocity"] < 2e-9


@pytest.mark.parametrize("resistance", [1.0, 1e4, 1e8])
def test_darcys_law_holds_at_any_resistance_of_a_range(resistance):
    problem = hp.StokesProblem(
        unit_box(2, 4),
        hp.Mapping([hp.Parameter("sigma", 1, 1e8)]),
        resistance="sigma",
        boundaries={"left": hp.Pressure(1), "right": hp.Traction(), SIDES[2:4]: hp.Slip()},
        outputs={"rate": hp.FlowRate("right")},
    )
    assert abs(problem.solve(sigma=resistance).output("rate") * resistance - 1) < 1e-12
