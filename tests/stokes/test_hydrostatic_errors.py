"""Under gravity and an ambient pressure, the printed errors are the true ones."""

import gmsh
import numpy as np
import pytest
from common import MESHES
from flows import SIDES, stretched_channel

import dolfinx_hdgpgd as hp

HEIGHTS, WEIGHT = np.linspace(0.5, 2, 41), 9810.0


def nearly_balanced(level):
    """A unit flow needs the pressure 12 / height³, and the outlet's `level` takes most of that."""
    inflow = hp.Velocity(hp.Physical(lambda x, height: [6 * x[1] * (height - x[1]) / height**3, 0]))
    sides = {"left": inflow, "right": hp.Pressure(level), SIDES[2:4]: hp.NoSlip()}
    return sides, {"head": hp.MeanPressure("left")}


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
def test_an_output_that_its_static_part_cancels_is_held_to_its_own_size(method):
    """The pressure is 12 / height³ - 12, of which the flow's part is 30 times the largest."""
    sides, outputs = nearly_balanced(-12.0)
    stretch = (lambda X: (0, X[1]), lambda height: height - 1)
    mapping = hp.Mapping([hp.Parameter("height", 0.99, 1.01)], [stretch])
    problem = stretched_channel(boundaries=sides, outputs=outputs, mapping=mapping)
    model = hp.solve_pgd(problem, method=method, output_tol=1e-4, progress=False)
    heights, peak = np.linspace(0.99, 1.01, 21), 12 / 0.99**3 - 12
    errors = np.abs(model.output("head", height=heights) - (12 / heights**3 - 12)) / peak
    assert model.report.output_floors["head"] == pytest.approx(peak, rel=1e-3)
    assert model.report.converged and errors.max() < 1.5e-4
    check = problem.check(model, [{"height": each} for each in heights[::5]])
    assert check.output_errors["head"] == pytest.approx(errors[::5].max(), rel=0.02, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(("level", "least"), [(-1.499, 0.001), (-12.0, 0.84)])
@pytest.mark.lengthy
def test_pointwise_it_is_held_to_its_own_value(level, least):
    """It comes near zero at the greatest height, or crosses zero and has a floor of 1%."""
    sides, outputs = nearly_balanced(level)
    problem = stretched_channel(boundaries=sides, outputs=outputs)
    model = hp.solve_pgd(problem, pointwise=True, output_tol=1e-3, progress=False)
    exact = 12 / HEIGHTS**3 + level
    errors = np.abs(model.output("head", height=HEIGHTS) - exact) / np.abs(exact).clip(min=least)
    assert model.report.converged and not model.report.notes
    assert errors.max() < 1.5 * model.report.output_errors["head"]
    check = problem.check(model, {"height": 2})
    assert check.output_errors["head"] == pytest.approx(errors[-1], rel=0.02, abs=1e-9)


def ring(order, inner, outputs, source, degree=2):
    return hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", order, size_factor=2),
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        viscosity="nu",
        boundaries={"inner": inner, "outer": hp.NoSlip()},
        outputs=outputs,
        source=source,
        degree=degree,
    )


def test_a_force_that_is_in_exact_balance_needs_no_more_than_its_parts():
    """The disc has no weight, so its drag cancels its buoyancy."""
    problem = ring(2, hp.FreeBody(), {"force": hp.Force("inner", "y")}, (0, -1))
    model = hp.solve_pgd(problem, progress=False)
    assert model.report.converged and not model.report.notes
    assert abs(model.output("force", nu=1.3)) < 1e-5 * np.pi
    assert problem.check(model, 2).output_errors["force"] < 1e-5
    assert model.report.mesh_errors["force"] < 1e-5


def quarter_ring(order, outputs, degree=2, axisymmetric=False):
    """Still fluid between the radii `size` and 2 `size`, whose pressure is `WEIGHT` x."""

    def geometry():
        occ = gmsh.model.occ
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
        occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 3, 3))])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)

    groups = {
        "arc": lambda x: np.hypot(x[0], x[1]) < 1.001,
        "side": lambda x: x[0] < 1e-9,
        "floor": lambda x: x[1] < 1e-9,
    }
    sides = {("arc", "untagged"): hp.NoSlip(), "side": hp.Pressure(0)}
    return hp.StokesProblem(
        hp.read_mesh(geometry, order, boundaries=groups),
        hp.Mapping([hp.Parameter("size", 1, 2)], [(lambda X: (X[0], X[1]), lambda size: size - 1)]),
        boundaries=sides | {"floor": hp.Axis() if axisymmetric else hp.NoSlip()},
        outputs=outputs,
        source=(WEIGHT, 0),
        viscosity=lambda size: 3 * size,
        degree=degree,
        axisymmetric=axisymmetric,
    )


@pytest.mark.parametrize(
    ("order", "axisymmetric"),
    [(1, False), pytest.param(1, True, marks=pytest.mark.parallel), (2, False)],
)
@pytest.mark.lengthy
def test_the_error_of_the_mesh_has_that_of_each_static_part(order, axisymmetric):
    """The exact values are for the radius 2, by integrating over the arc or its hemisphere."""
    outputs = {
        "force": hp.Force("arc", "x", scale=3),
        "mean": hp.MeanPressure("arc"),
        "drop": hp.PressureDrop("side", "arc"),
    }
    exact = {"force": -16 * np.pi, "mean": 1, "drop": -1}
    if not axisymmetric:
        outputs["torque"] = hp.Torque("arc", about=(0, -1))
        exact = {"force": -3 * np.pi, "mean": 4 / np.pi, "drop": -4 / np.pi, "torque": np.pi}
    model = hp.solve_pgd(quarter_ring(order, outputs, axisymmetric=axisymmetric), progress=False)
    for name, value in exact.items():
        error = abs(model.output(name, size=2) / (WEIGHT * value) - 1)
        assert 0.9 < model.report.mesh_errors[name] / error < 1.6, name
    assert not model.report.notes


@pytest.mark.nightly
def test_refining_lowers_the_error_of_a_buoyancy():
    problem = quarter_ring(1, {"force": hp.Force("arc", "x")}, degree=1)
    flow = problem.refined(output_tol=2e-3, progress=False).solve(size=2)
    assert flow.output("force") == pytest.approx(-np.pi * WEIGHT, rel=3e-3)
    assert problem.solve(size=2).output("force") != pytest.approx(-np.pi * WEIGHT, rel=6e-3)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_probe_has_the_exact_head_in_cells_of_a_higher_order(shared_path):
    problem = quarter_ring(3, {}, degree=1)
    hp.solve_pgd(problem, progress=False).save(shared_path / "model.h5")
    model, angles = hp.load(shared_path / "model.h5"), np.linspace(0.1, 1.5, 30)
    x = 1.51 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert model.probe(x, size=1.5)[1] == pytest.approx(WEIGHT * x[:, 0], abs=1e-9 * WEIGHT)
    assert model.sensitivity(x, size=1.5)["size"][1] == pytest.approx(0, abs=1e-8 * WEIGHT)
    (note,) = model.report.notes
    assert "flow.pressure" in note and "degree=3" in note


def test_gravity_changes_no_error_of_the_fields():
    def errors(source):
        problem = ring(3, hp.Velocity((1, 0)), {}, source, degree=2)
        model = hp.solve_pgd(problem, progress=False)
        return problem.check(model, {"nu": 1}, fresh=True).field_errors, model.report.notes

    (plain, _), (light, no_notes), (heavy, notes) = map(errors, [None, (0, -0.01), (0, -1e5)])
    assert heavy == pytest.approx(plain, rel=0.01) and light == pytest.approx(plain, rel=0.01)
    assert len(notes) == 1 and not no_notes
