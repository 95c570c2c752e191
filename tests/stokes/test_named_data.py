"""A parameter's name, or a function of the parameters, stands wherever a problem takes a number."""

import numpy as np
import pytest
from common import MESHES
from flows import SIDES, divided_box, unit_box

import dolfinx_hdgpgd as hp


def channel(outputs, source=None, parameters=2, **sides):
    still = {
        "left": hp.Traction(),
        "right": hp.Traction(),
        SIDES[2]: hp.NoSlip(),
        "top": hp.NoSlip(),
    }
    return hp.StokesProblem(
        unit_box(2, 2),
        hp.Mapping([hp.Parameter("a", 1, 3), hp.Parameter("lambda", 0, 1)][:parameters]),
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
        ({"left": hp.Pressure(lambda **values: values["a"])}, 2 / 12),
        ({"source": lambda **values: (values["a"], 0)}, 2 / 12),
    ],
)
def test_data_follow_their_coefficients(changes, rate):
    model = hp.solve_pgd(channel({"rate": hp.FlowRate("right")}, **changes), progress=False)
    assert model.output("rate", a=2, lambda_=0.25) == pytest.approx(rate)


@pytest.mark.filterwarnings("ignore:Nothing depends on")
@pytest.mark.filterwarnings("error:.*taken as the position")
def test_a_function_that_could_mean_the_position_or_a_parameter_draws_a_warning():
    def build(source):
        mapping, walls = hp.Mapping([hp.Parameter("x", 1, 2)]), {SIDES[:4]: hp.NoSlip()}
        return hp.StokesProblem(unit_box(2, 2), mapping, degree=1, source=source, boundaries=walls)

    build(lambda x: (x[1], 0))
    with pytest.warns(UserWarning, match="'x' is taken as the position"):
        build(lambda x: x * 2)


def test_numbers_beside_a_name_are_kept():
    across = hp.Velocity(("a", 0.5))
    problem = channel(
        {"up": hp.FlowRate("top"), "on": hp.FlowRate("right")}, top=across, bottom=across
    )
    assert problem.solve(a=2, lambda_=0).outputs == pytest.approx({"up": 0.5, "on": 2})


def test_the_centre_of_a_torque_may_be_named():
    problem = channel({"torque": hp.Torque("top", about=(0, "a"))}, top=hp.Velocity((1, 0)))
    assert problem.solve(a=3, lambda_=0).output("torque") == pytest.approx(-2)


def turning(a):
    return np.cos(a), np.sin(a)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["reduced_basis", "progressive"])
@pytest.mark.lengthy
def test_scales_and_directions_follow_their_coefficients(method):
    """Shear flow u = (y, 0) at the pressure 5, so that the fluid pushes the lid with (-1, 5)."""
    exact = {
        hp.Force("top", turning, scale="a"): lambda a, b: a * (5 * np.sin(a) - np.cos(a)),
        hp.Force("top", ("lambda", 1)): lambda a, b: (5 - b) / np.hypot(b, 1),
        hp.Torque("top", axis=(0, 0, lambda a: -a)): lambda a, b: -3.5,
        hp.WallShear("bottom", ("a", 2), scale=-2): lambda a, b: -2 * a / np.hypot(a, 2),
        hp.FlowRate("right", scale=lambda a: abs(a - 1.7)): lambda a, b: abs(a - 1.7) / 2,
        hp.MeanPressure("left", scale="lambda"): lambda a, b: 5 * b,
    }
    if method == "reduced_basis":
        exact[hp.Dissipation(scale=lambda a: a - 2)] = lambda a, b: a - 2
    outputs, ambient = {f"output {n}": each for n, each in enumerate(exact)}, hp.Pressure(5)
    problem = channel(outputs, top=hp.Velocity((1, 0)), left=ambient, right=ambient)
    model = hp.solve_pgd(problem, method=method, progress=False)
    for a, b in np.random.default_rng(0).uniform((1, 0), (3, 1), (3, 2)):
        expected = pytest.approx([each(a, b) for each in exact.values()], abs=2e-4)
        assert [*problem.solve(a=a, lambda_=b).outputs.values()] == expected
        assert [model.output(name, a=a, lambda_=b) for name in outputs] == expected
    other = outputs | {"output 1": hp.Force("top", ("a", 1))}
    with pytest.raises(hp.HDGPGDError, match="differ in their output 'output 1'"):
        channel(other, top=hp.Velocity((1, 0)), left=ambient, right=ambient).check(model, 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_direction_may_be_constant_where_it_is_shortest():
    force = hp.Force("top", lambda a: (1, max(a - 2, 0)))
    problem = channel({"force": force}, top=hp.Velocity((1, 0)))
    assert problem.solve(a=3, lambda_=0).output("force") == pytest.approx(-(0.5**0.5))


def test_the_motion_of_a_body_follows_its_coefficients():
    """The torque turns the inner of two circles, of radii 1 and 5, at a unit rate."""
    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", size_factor=2),
        hp.Mapping([hp.Parameter("a", 0, 3)]),
        boundaries={"inner": hp.FreeBody(torque=4 * np.pi * 25 / 24), "outer": hp.NoSlip()},
        outputs={
            "rim": hp.BodyVelocity("inner", turning, at=(1, 0), scale="a"),
            "spin": hp.BodySpin("inner", axis=lambda a: (0, 0, -1 - a), scale=lambda a: a**2),
        },
    )
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    assert model.output("rim", a=2) == pytest.approx(2 * np.sin(2), rel=2e-3)
    assert model.output("spin", a=2) == pytest.approx(-4, rel=2e-3)


def test_the_direction_of_a_section_may_vary_on_one_side_of_it():
    def rate(direction):
        mesh = divided_box(2, 2, middle=lambda x: np.isclose(x[0], 0.5))
        return hp.StokesProblem(
            mesh,
            hp.Mapping([hp.Parameter("a", 1, 3)]),
            boundaries={SIDES[:4]: hp.Velocity((1, 0))},
            outputs={"rate": hp.FlowRate("middle", direction=direction)},
            degree=1,
        ).solve(a=2)

    assert rate((-1, "a")).output("rate") == pytest.approx(-1)
    with pytest.raises(hp.HDGPGDError, match=r"'rate'.*both sides"):
        rate(turning)


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (hp.Force("top", lambda a, lambda_: (a - 1.3, lambda_ - 0.4)), "zero at a=1.3, lambda=0.4"),
        (hp.Force("top", "a"), "component must be one of .* not 'a'"),
        (hp.Torque("top", axis=("a", 0, 1)), "in 2D the axis of a torque is z"),
        (hp.FlowRate("top", scale="b"), "scale: There is no parameter 'b'"),
        (hp.FlowRate("top", scale=(1, 2)), "scale must be a number, a parameter's name"),
    ],
)
def test_a_coefficient_that_cannot_work_is_refused(output, cause):
    with pytest.raises(hp.HDGPGDError, match=cause):
        channel({"it": output})


def test_a_narrow_feature_of_an_output_reaches_its_hydrostatic_part():
    """The lid of a fluid at the pressure 5 is pushed up with that force at x = 0.5."""

    def bump(centre):
        return lambda a: 1 + np.exp(-(((a - centre) / 0.002) ** 2))

    outputs = {
        "torque": hp.Torque("top", about=(bump(1.234), 1)),
        "force": hp.Force("top", "y", scale=bump(2.345)),
    }
    ambient = hp.Pressure(5)
    problem = channel(outputs, parameters=1, top=hp.Velocity((1, 0)), left=ambient, right=ambient)
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    assert problem.solve(a=1.234).output("torque") == pytest.approx(-7.5)
    assert model.output("torque", a=1.234) == pytest.approx(-7.5, rel=1e-5)
    assert model.output("force", a=2.345) == pytest.approx(10, rel=1e-5)
