"""A parameter's name, or a function of the parameters, stands wherever data take a number."""

import pytest
from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp


def channel(outputs, source=None, **sides):
    still = {
        "left": hp.Traction(),
        "right": hp.Traction(),
        SIDES[2]: hp.NoSlip(),
        "top": hp.NoSlip(),
    }
    return hp.StokesProblem(
        unit_box(2, 2),
        hp.Mapping([hp.Parameter("a", 1, 3), hp.Parameter("lambda", 0, 1)]),
        degree=2,
        source=source,
        boundaries=still | sides,
        outputs=outputs,
    )


@pytest.mark.filterwarnings("ignore:Nothing depends on")
@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        ({"left": hp.Pressure("a")}, 2 / 12),
        ({"left": hp.Pressure(lambda a, lambda_: a * lambda_)}, 0.5 / 12),
        ({"left": hp.Pressure([(3.0, "lambda")])}, 0.75 / 12),
        ({"left": hp.Traction(["a", 0])}, 2 / 12),
        ({"top": hp.Velocity(("a", 0))}, 1.0),
        ({"top": hp.Velocity((lambda a: a**2, 0))}, 2.0),
        ({"top": hp.Velocity(lambda a: (3 * a, 0))}, 3.0),
        ({"source": ("a", 0)}, 2 / 12),
    ],
)
def test_data_follow_their_coefficients(changes, rate):
    model = hp.solve_pgd(channel({"rate": hp.FlowRate("right")}, **changes), progress=False)
    assert model.output("rate", a=2, lambda_=0.25) == pytest.approx(rate)


def test_numbers_beside_a_name_are_kept():
    across = hp.Velocity(("a", 0.5))
    problem = channel(
        {"up": hp.FlowRate("top"), "on": hp.FlowRate("right")}, top=across, bottom=across
    )
    assert problem.solve(a=2, lambda_=0).outputs == pytest.approx({"up": 0.5, "on": 2})


def test_the_centre_of_a_torque_may_be_named():
    problem = channel({"torque": hp.Torque("top", about=(0, "a"))}, top=hp.Velocity((1, 0)))
    assert problem.solve(a=3, lambda_=0).output("torque") == pytest.approx(-2)
