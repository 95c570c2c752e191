"""An ambient pressure and gravity change the pressure and its forces, and nothing else."""

from pathlib import Path

import numpy as np
import pytest
from common import MESHES
from flows import SIDES, along_y, divided_box, poiseuille, stretched_channel, unit_box
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.parametric.joining import each_joined

AIR, WATER, DROP = 101325.0, 9810.0, 2.0**-10  # the sum of the first and the last is exact
OUTPUTS = {
    "rate": hp.FlowRate("right"),
    "power": hp.Dissipation(),
    "drop": hp.PressureDrop("left", "right"),
    "shear": hp.WallShear("top"),
    "head": hp.MeanPressure("left"),
    "lift": hp.Force("top", "y"),
    "moment": hp.Torque("top"),
}


def channel(left, right, **changes):
    sides = {"left": left, "right": right, ("bottom", "top"): hp.NoSlip()}
    return stretched_channel(boundaries=sides, outputs=OUTPUTS, **changes)


def exact_outputs(height, level, weight):
    """Poiseuille's, when the pressure at rest is `level` - `weight` y."""
    rate, roof = DROP * height**3 / 12, level - weight * height
    return {
        "rate": rate,
        "power": DROP * rate,
        "drop": DROP,
        "shear": DROP * height / 2,
        "head": level - weight * height / 2 + DROP,
        "lift": roof + DROP / 2,
        "moment": roof / 2 + DROP / 6 - DROP * height**2 / 2,
    }


def assert_exact(outputs, height, level=0.0, weight=0.0, rel=2e-5):
    """Each output is right to a small part of what the flow alone gives it."""
    flowing = exact_outputs(2, 0, 0)
    for name, value in exact_outputs(height, level, weight).items():
        assert abs(outputs[name] - value) < rel * abs(flowing[name]), name


def under_water(level):
    return hp.Pressure(hp.Physical(lambda x: level - WATER * x[1]))


@pytest.fixture(scope="module")
def plain_report():
    return hp.solve_pgd(channel(hp.Pressure(DROP), hp.Traction()), progress=False).report


@pytest.mark.parametrize(
    ("left", "right", "weight"),
    [
        (hp.Pressure(AIR + DROP), hp.Pressure(AIR), 0),
        (hp.Traction((AIR + DROP, 0)), hp.Traction((-AIR, 0)), 0),
        pytest.param(under_water(AIR + DROP), under_water(AIR), WATER, marks=pytest.mark.parallel),
    ],
)
@pytest.mark.lengthy
def test_a_small_drop_on_a_large_pressure(left, right, weight, plain_report, shared_path):
    problem = channel(left, right, source=(0, -weight) if weight else None)
    assert_exact(problem.solve(height=1.7).outputs, 1.7, AIR, weight, rel=3e-6)
    hp.solve_pgd(problem, progress=False).save(shared_path / "model.h5")
    model = hp.load(shared_path / "model.h5")
    flow = problem.evaluate(model, height=1.7)
    assert_exact(flow.outputs, 1.7, AIR, weight)
    assert model.report.converged and model.report.modes <= plain_report.modes + 1
    assert model.report.output_floors == pytest.approx(plain_report.output_floors, rel=1e-3)
    assert max(problem.check(model, 3).field_errors.values()) < 1e-3

    def pressure(x):
        return AIR - weight * x[1] + DROP * (1 - x[0])

    place = np.array([0.3, 1.2])
    assert abs(model.probe(place, height=1.7)[1] - pressure(place)) < 1e-3 * DROP
    errors = flow.errors(lambda x, height: DROP * poiseuille(x, height), pressure)
    assert errors["velocity"] < 1e-3 and errors["pressure"] < 1e-3 * DROP / AIR


def test_check_sees_a_wrong_pressure_under_a_large_one():
    problem = channel(hp.Pressure(AIR + DROP), hp.Pressure(AIR))
    with pytest.warns(hp.ConvergenceWarning):
        model = hp.solve_pgd(problem, max_modes=1, mesh_errors=False, progress=False)
    check = problem.check(model, 3)
    assert check.field_errors["pressure"] > 1e-2 and check.output_errors["lift"] > 1e-3


def test_the_ambient_pressure_on_an_outlet_is_not_taken_for_zero():
    sides = {"left": hp.Velocity((1, 0)), "right": hp.Pressure(AIR), SIDES[2:4]: hp.Slip()}
    problem = stretched_channel(boundaries=sides, outputs={"end": hp.MeanPressure("right")})
    model = hp.solve_pgd(problem, progress=False)
    assert model.output("end", height=1.1) == pytest.approx(AIR, rel=1e-12)
    assert not model.report.zero_outputs and not model.report.notes


def test_a_truncated_model_keeps_its_level():
    problem = channel(hp.Pressure(AIR + DROP), hp.Pressure(AIR))
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False).truncate(1)
    assert abs(model.probe([0.5, 0.5], height=1)[1] - AIR) < 2 * DROP
    assert model.report.modes == 1 and model.report.field_errors["pressure"] > 1e-2


def test_the_ambient_pressure_and_the_viscosity_may_be_parameters():
    parameters = [("height", 0.5, 2), ("air", -AIR, AIR), ("nu", 1, 100)]
    mapping = hp.Mapping(
        [hp.Parameter(*each) for each in parameters], [(along_y, lambda height: height - 1)]
    )
    ambient = [(1, lambda air: air)]
    left, right = hp.Pressure([*ambient, (DROP, 1)]), hp.Pressure(ambient)
    problem = channel(left, right, mapping=mapping, viscosity="nu")
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    assert model.report.converged and not model.report.notes
    assert_exact(problem.evaluate(model, height=1.3, air=9e4, nu=1).outputs, 1.3, 9e4)
    pressure = model.probe([0.5, 0.5], height=1.3, air=9e4, nu=70)[1]
    assert abs(pressure - 9e4 - DROP / 2) < 1e-3 * DROP
    slopes = model.sensitivity([0.5, 0.5], height=1.3, air=9e4, nu=70)
    assert abs(slopes["air"][1] - 1) < 1e-9 and abs(slopes["nu"][1]) < 1e-3 * DROP


def test_a_kept_reduced_problem_takes_further_functions_exactly():
    """That is how a model of many parameters gets its level."""
    data = hp.load(Path(__file__).parents[1] / "data" / "five_heights-v2.h5").data
    functions, extra = [data.modes.coefficients, data.outputs["rate"]], data.shapes.factors
    points = data.box.sample(5)
    assert data.reduced_problem is not None
    for old, new in zip(functions, each_joined(functions, extra), strict=True):
        for change in (lambda f: f), (lambda f: f.derivative(2)):
            both = np.hstack([change(old)(points), change(extra)(points)])
            assert change(new)(points) == pytest.approx(both, rel=1e-9, abs=1e-11)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(gravity=st.tuples(*[st.floats(-1e4, 1e4)] * 3))
def test_fluid_in_a_closed_tank_is_exactly_at_rest(gravity):
    outputs = {"power": hp.Dissipation(), "floor": hp.MeanPressure("bottom")}
    outputs |= {axis: hp.Force(SIDES, axis) for axis in "xyz"}
    flow = hp.StokesProblem(
        unit_box(3, 1), boundaries={SIDES: hp.NoSlip()}, source=gravity, outputs=outputs, degree=1
    ).solve()
    weights = dict(zip("xyz", gravity, strict=True))
    assert flow.outputs == pytest.approx(weights | {"floor": -gravity[1] / 2, "power": 0}, abs=1e-9)
    assert flow.output("power") == 0


def test_a_model_of_fluid_at_rest_has_its_pressure():
    sides, outputs = {SIDES[:4]: hp.NoSlip()}, {"weight": hp.Force(SIDES[:4], "y")}
    problem = stretched_channel(boundaries=sides, outputs=outputs, source=(0, -WATER))
    model = hp.solve_pgd(problem, progress=False)
    check = problem.check(model, 2)
    assert model.report.converged and check.field_errors["pressure"] < 1e-3
    assert check.output_errors["weight"] < 1e-5
    assert model.output("weight", height=1.5) == pytest.approx(-1.5 * WATER, rel=1e-11)
    assert model.probe([0.2, 0.25], height=1.5)[1] == pytest.approx(WATER / 2, rel=1e-11)


def test_a_heavy_sphere_falls_by_its_weight_less_its_buoyancy():
    mesh = hp.read_mesh(MESHES / "sphere.geo", 3, size_factor=2)
    outputs = {"speed": hp.BodyVelocity("sphere", "x"), "force": hp.Force("sphere", "x")}

    def fall(force, source):
        sides = {"sphere": hp.FreeBody(force=(force, 0)), "outer": hp.NoSlip(), "axis": hp.Axis()}
        return hp.StokesProblem(
            mesh, boundaries=sides, outputs=outputs, source=source, axisymmetric=True
        ).solve()

    volume = 4 * np.pi / 3
    in_water, in_space = fall(-3 * volume, (-2, 0)), fall(-volume, None)
    assert in_water.output("speed") == pytest.approx(in_space.output("speed"), rel=1e-4)
    assert in_water.output("force") == pytest.approx(3 * volume, rel=1e-10)


def test_the_error_of_the_mesh_has_that_of_a_bodys_buoyancy():
    """The disc is a tenth denser than the fluid, and its straight facets leave out some of it."""

    def model(order, force, source):
        problem = hp.StokesProblem(
            hp.read_mesh(MESHES / "couette.geo", order, size_factor=2),
            hp.Mapping([hp.Parameter("nu", 1, 2)]),
            viscosity="nu",
            boundaries={"inner": hp.FreeBody(force=(0, force)), "outer": hp.NoSlip()},
            outputs={"speed": hp.BodyVelocity("inner", "y")},
            source=source,
            degree=2,
        )
        return hp.solve_pgd(problem, progress=False)

    sinking, true = model(1, -1.1 * np.pi, (0, -1)), model(2, -0.1 * np.pi, None)
    error = abs(1 - true.output("speed", nu=1) / sinking.output("speed", nu=1))
    assert error > 0.05 and 0.7 < sinking.report.mesh_errors["speed"] / error < 1.5


def test_each_side_of_a_membrane_has_its_own_level():
    def ends(low, high):
        return hp.Pressure(hp.Physical(lambda x: np.where(x[1] < 0.5, low, high)))

    flow = hp.StokesProblem(
        divided_box(2, 4, membrane=lambda x: np.isclose(x[1], 0.5)),
        boundaries={
            "left": ends(AIR + DROP, 3 * AIR + DROP),
            "right": ends(AIR, 3 * AIR),
            ("bottom", "top", "membrane"): hp.NoSlip(),
        },
        outputs={"rate": hp.FlowRate("right"), "load": hp.Force("membrane", "y")},
        degree=2,
    ).solve()
    assert flow.outputs == pytest.approx({"rate": DROP / 48, "load": -2 * AIR}, rel=1e-11, abs=0)


def test_in_a_periodic_channel_only_the_weight_across_it_is_borne():
    sides = {SIDES[:2]: hp.Periodic(), SIDES[2:4]: hp.NoSlip()}
    outputs = {name: OUTPUTS[name] for name in ("rate", "power", "lift")}
    flow = stretched_channel(boundaries=sides, outputs=outputs, source=(DROP, -WATER)).solve(
        height=2
    )
    exact = {"rate": DROP * 8 / 12, "power": DROP**2 * 8 / 12, "lift": -WATER}
    assert flow.outputs == pytest.approx(exact, rel=1e-11, abs=0)


def test_a_source_that_drives_the_flow_between_openings_is_no_weight():
    """The pressure is zero, so its error must not count against a head of source times length."""
    problem = channel(hp.Traction(), hp.Traction(), source=(1, 0))
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    assert model.data.modes.count == model.report.modes


def test_an_ambient_pressure_turns_no_finely_meshed_circle():
    """Its moment on each facet is only round-off, which no short sum could follow."""
    mesh = hp.read_mesh(MESHES / "couette.geo", order=4, size_factor=0.25)
    size = [hp.Parameter("size", 1, 2)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping(size, [(lambda X: X, lambda size: size - 1)]),
        degree=2,
        boundaries={"inner": hp.NoSlip(), "outer": hp.Pressure(AIR)},
        outputs={"torque": hp.Torque("inner")},
    )
    assert abs(problem.solve(size=1.5).output("torque")) < 1e-14 * AIR
