"""Under gravity and an ambient pressure, the printed errors are the true ones."""

import numpy as np
import pytest
from common import MESHES
from flows import SIDES, stretched_channel

import dolfinx_hdgpgd as hp

HEIGHTS = np.linspace(0.5, 2, 41)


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
