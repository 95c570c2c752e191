"""`check(fresh=True)` finds the errors that exact solutions give."""

import numpy as np
import pytest
import stored
from dolfinx import fem
from flows import stretched_channel

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.offline.fresh_check import references

QUICK = {"tol": 1e-3, "output_tol": 1e-4, "mesh_errors": False, "progress": False}
SHAPE = {"inner": 2.5, "nu": 3.0}
TURNING = hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]]))


def couette(x, inner):
    rate = (25 / (x[0] ** 2 + x[1] ** 2) - 1) / (25 / inner**2 - 1)
    return [-rate * x[1], rate * x[0]]


def ring(inner=TURNING, by_hand=False):
    mesh = hp.read_mesh(stored.MESHES / "couette.geo", 2, size_factor=3, constants={"inner": 2})
    parameters = [hp.Parameter("inner", 1.5, 2.5), hp.Parameter("nu", 1, 3)]
    growth = {"inner": [(lambda X: X / 2, lambda inner: inner - 2)]}
    mapping = (
        hp.Mapping.from_boundaries(mesh, parameters, growth)
        if by_hand
        else hp.Mapping.from_geometry(mesh, parameters)
    )
    outputs = {"torque": hp.Torque("inner")} | ({"lift": hp.Force("inner", 1)} if by_hand else {})
    boundaries = {"inner": inner, "outer": hp.NoSlip()}
    return hp.StokesProblem(
        mesh, mapping, boundaries=boundaries, degree=1, viscosity="nu", outputs=outputs
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("arguments", "note"),
    [
        pytest.param({}, None, marks=pytest.mark.parallel),
        ({"by_hand": True}, "the script does not know the mapping"),
        (
            {"inner": hp.Velocity([(lambda X: (-X[1], X[0]), lambda inner: inner / 2)])},
            "the data on 'inner' move with it",
        ),
    ],
)
@pytest.mark.lengthy
def test_the_errors_are_those_against_couette_flow(arguments, note):
    problem = ring(**arguments)
    model = hp.solve_pgd(problem, **QUICK)
    check = problem.check(model, SHAPE, fresh=True)
    velocity = problem.evaluate(model, **SHAPE).errors(couette)["velocity"]
    torque = abs(model.output("torque", **SHAPE) / (-4 * np.pi * 3 * 6.25 * 25 / 18.75) - 1)
    assert check.field_errors["velocity"] == pytest.approx(velocity, rel=0.02)
    assert check.output_errors["torque"] == pytest.approx(torque, rel=0.05)
    assert check.reference_errors["torque"] < 0.2 * torque
    assert check.output_errors.get("lift", 0) < 1e-3  # it is zero by symmetry
    assert problem.check(model, SHAPE).field_errors["velocity"] < 0.1 * velocity
    assert note in str(check) if note else "reference shape" not in str(check)


SCRIPT = """
DefineConstant[ top = 1 ];
Point(1) = {0, 0, 0, 0.6}; Point(2) = {1, 0, 0, 0.6};
Point(3) = {1, top, 0, 0.6}; Point(4) = {0, 1, 0, 0.6};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("floor") = {1}; Physical Curve("rest") = {2:4}; Physical Surface("fluid") = {1};
"""


def tank(folder, floor, **arguments):
    (folder / "tank.geo").write_text(SCRIPT)
    mesh = hp.read_mesh(folder / "tank.geo", 1)
    mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("top", 1, 2)])
    boundaries = {"floor": floor, "rest": hp.NoSlip()}
    return hp.StokesProblem(mesh, mapping, boundaries=boundaries, degree=1, **arguments)


def test_enclosed_fluid_is_compared_at_the_pressure_level_of_the_model(tmp_path):
    """The model is exact, but its pressure has zero mean over another shape than the fresh one."""
    outputs = {"head": hp.MeanPressure("floor"), "weight": hp.Force("floor", "y")}
    problem = tank(tmp_path, hp.NoSlip(), source=(0, -1), viscosity=2, outputs=outputs)
    model = hp.solve_pgd(problem, **QUICK)
    check = problem.check(model, {"top": 2}, fresh=True)
    assert max(check.field_errors["pressure"], *check.output_errors.values()) < 1e-4


def test_a_reference_that_cannot_judge_the_model_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(references._UNKNOWNS, 2, 1000)
    problem = tank(tmp_path, hp.Velocity((1, 0)), outputs={"drag": hp.Force("floor", "x")})
    model = hp.solve_pgd(problem, **QUICK)
    with pytest.warns(hp.ConvergenceWarning, match="'drag' has no limit") as caught:
        check = problem.check(model, {"top": 1.5}, fresh=True)
    assert check.reference_errors["drag"] == np.inf and caught[0].filename == __file__


@pytest.mark.nightly
def test_the_motion_of_a_free_body_is_compared_about_one_point(tmp_path):
    """A disc that is pushed round by a torque moves far from the pivot that the model has."""
    script = (stored.CASES / "two_discs.geo").read_text().replace("{0.3, 0.35,", "{0.3, y,")
    (tmp_path / "discs.geo").write_text(f"DefineConstant[ y = 0.33 ];\n{script}")
    mesh = hp.read_mesh(tmp_path / "discs.geo", 2)
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, [hp.Parameter("y", 0.28, 0.38)]),
        boundaries={
            ("left", "right", "bottom", "top", "small"): hp.NoSlip(),
            "large": hp.FreeBody(torque=1),
        },
        degree=1,
    )
    check = problem.check(hp.solve_pgd(problem, **QUICK), {"y": 0.38}, fresh=True)
    assert check.output_errors["motion of the bodies"] < 0.05


def test_data_that_live_on_one_mesh_are_refused():
    mesh = hp.read_mesh(stored.MESHES / "couette.geo", 1, size_factor=4)
    source = fem.Function(fem.functionspace(mesh.mesh, ("Lagrange", 1, (2,))))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        boundaries={"inner": TURNING, "outer": hp.NoSlip()},
        source=source,
        viscosity="nu",
        degree=1,
    )
    with pytest.raises(hp.HDGPGDError, match=r"The source: .* not DOLFINx Functions"):
        problem.check(hp.solve_pgd(problem, **QUICK), 1, fresh=True)


def test_a_mesh_with_no_script_is_refused():
    problem = stretched_channel()
    with pytest.raises(hp.HDGPGDError, match="a DOLFINx mesh has no geometry"):
        problem.check(hp.solve_pgd(problem, **QUICK), 1, fresh=True)
