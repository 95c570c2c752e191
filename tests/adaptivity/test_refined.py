"""Refinement, against values from outside the code."""

from mpi4py import MPI

import couette
import flows
import numpy as np
import pytest
from adaptivity.problems import QUIET, annulus, duct
from dolfinx import fem
from mapping.samples import MESHES

import dolfinx_hdgpgd as hp

# NGSolve's Taylor-Hood P8/P7 on meshes graded into the corner, good to 1e-6.
STEP_RATES = {0.1: 4.03559203e-05, 0.25: 5.97950525e-04, 0.5: 4.23237974e-03, 0.8: 1.36335266e-02}


def step(mesh, mapping=None, degree=3):
    boundaries = {"inlet": hp.Pressure(1.0), "outlet": hp.Traction(), "wall": hp.NoSlip()}
    outputs = {"rate": hp.FlowRate("outlet")}
    return hp.StokesProblem(mesh, mapping, boundaries=boundaries, outputs=outputs, degree=degree)


def saved_step(comm=MPI.COMM_WORLD):
    mesh = hp.read_mesh(MESHES / "step.geo", 1, constants={"gap": 0.5}, size_factor=2, comm=comm)
    return step(hp.Domain(mesh.mesh, mesh.facet_tags, mesh.names), degree=2)


@pytest.mark.nightly
def test_a_sharp_step_is_graded_for_all_gaps():
    mesh = hp.read_mesh(MESHES / "step.geo")
    problem = step(mesh, hp.Mapping.from_geometry(mesh, [hp.Parameter("gap", 0.1, 0.8)]))
    better = problem.refined(output_tol=1e-5, pointwise=True, **QUIET)
    model = hp.solve_pgd(better, pointwise=True, **QUIET)
    rates = model.output("rate", gap=list(STEP_RATES))
    np.testing.assert_allclose(rates, list(STEP_RATES.values()), rtol=2e-5)
    assert model.report.mesh_errors["rate"] <= 1e-5
    assert better.unknowns < 4 * problem.unknowns


@pytest.mark.parallel
def test_a_saved_mesh_with_no_parameters_is_subdivided_alike_on_any_ranks():
    shared, alone = (
        saved_step(comm).refined(output_tol=1e-4, **QUIET)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.solve().output("rate") == pytest.approx(STEP_RATES[0.5], rel=1e-4)
    assert shared.unknowns == alone.unknowns


def test_straight_facets_are_curved_if_the_script_is_known(capsys):
    better = annulus(order=1).refined(tol=1e-2, output_tol=1e-4)
    flow = better.solve(radius=3)
    assert flow.output("torque") == pytest.approx(couette.exact_torque(3), rel=1e-4)
    assert flow.errors(couette.exact_velocity)["velocity"] < 1e-2
    assert "unknowns=" in capsys.readouterr().err


def test_straight_facets_of_a_saved_mesh_stay_in_the_estimate():
    with pytest.warns(hp.ConvergenceWarning, match="only approximate curved walls"):
        better = annulus(order=1, saved=True).refined(output_tol=1e-4, **QUIET)
    true = abs(better.solve(radius=3).output("torque") / couette.exact_torque(3) - 1)
    assert 0.5 < hp.solve_pgd(better, **QUIET).report.mesh_errors["torque"] / true < 4


def test_a_mesh_that_is_too_fine_is_coarsened():
    problem = annulus(order=2, size_factor=0.7)
    better = problem.refined(output_tol=1e-2, **QUIET)
    assert better.unknowns < problem.unknowns / 4
    assert better.solve(radius=3).output("torque") == pytest.approx(couette.exact_torque(3), 1e-2)


def test_the_limit_on_the_unknowns_is_kept():
    problem = saved_step()
    with pytest.warns(hp.ConvergenceWarning, match="max_unknowns=1500"):
        better = problem.refined(output_tol=1e-8, max_unknowns=1500, **QUIET)
    misses = [abs(each.solve().output("rate") - STEP_RATES[0.5]) for each in (problem, better)]
    assert better.unknowns <= 1500
    assert misses[1] < misses[0] / 5


def test_an_output_with_no_limit_is_left_out():
    with pytest.warns(hp.ConvergenceWarning, match="has no limit") as caught:
        better = duct(2, lambda x: [1, 0]).refined(output_tol=1e-2, **QUIET)
    assert len(caught) == 2
    assert better.solve(speed=2).output("rate") == pytest.approx(2)
    assert better.unknowns < 5000


def test_a_thin_wall_layer_is_noticed_and_resolved_between_periodic_sides():
    """Between plates, Brinkman's flow rate is (1 - tanh(a) / a) / σ, with a = √σ / 2."""
    problem = hp.StokesProblem(
        flows.unit_box(2, 2),
        hp.Mapping([hp.Parameter("sigma", 1e2, 1e4)]),
        resistance=lambda sigma: sigma,
        boundaries={
            ("left", "right"): hp.Periodic(pressure_drop=1),
            ("bottom", "top"): hp.NoSlip(),
        },
        outputs={"rate": hp.FlowRate("right")},
        degree=2,
    )

    def error(problem):
        return abs(problem.solve(sigma=1e4).output("rate") * 1e4 / (1 - np.tanh(50) / 50) - 1)

    estimate = hp.solve_pgd(problem, pointwise=True, **QUIET).report.mesh_errors["rate"]
    assert 0.5 < estimate / error(problem) < 20
    assert error(problem.refined(output_tol=1e-3, pointwise=True, **QUIET)) < 1e-3


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_square_duct_in_3d():
    """Its flow rate under a unit gradient is a Fourier series."""
    odd = np.arange(1, 200, 2)
    exact = (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()) / 12
    problem = hp.StokesProblem(
        flows.unit_box(3, 1),
        boundaries={("left", "right"): hp.Periodic(pressure_drop=1), flows.SIDES[2:]: hp.NoSlip()},
        outputs={"rate": hp.FlowRate("right")},
        degree=2,
    )
    assert problem.solve().output("rate") != pytest.approx(exact, rel=3e-3)
    better = problem.refined(output_tol=3e-3, **QUIET)
    assert better.solve().output("rate") == pytest.approx(exact, rel=3e-3)


@pytest.mark.nightly
def test_a_free_squirmer():
    """In unbounded fluid its speed is 2/3 and its power 16π/3. The box changes both by 1e-6."""

    def squirming(x):
        cosine, sine = x / np.hypot(*x)
        return sine * np.array([-sine, cosine])

    mesh = hp.read_mesh(MESHES / "sphere.geo", 2, size_factor=1.5, constants={"outer": 200})
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        viscosity=lambda nu: nu,
        boundaries={
            "sphere": hp.FreeBody(surface=hp.Physical(squirming)),
            "outer": hp.NoSlip(),
            "axis": hp.Axis(),
        },
        outputs={"speed": hp.BodyVelocity("sphere", "x"), "power": hp.Dissipation()},
        axisymmetric=True,
    )

    def errors(problem):
        found = problem.solve(nu=2).outputs
        return {
            "speed": abs(abs(found["speed"]) * 1.5 - 1),
            "power": abs(found["power"] * 3 / (32 * np.pi) - 1),
        }

    estimates = hp.solve_pgd(problem, **QUIET).report.mesh_errors
    for name, error in errors(problem).items():
        assert 0.5 < estimates[name] / error < 20
    assert max(errors(problem.refined(output_tol=1e-4, **QUIET)).values()) < 1e-4


def test_a_bubble_with_a_curved_slip_wall():
    """Hadamard and Rybczynski's flow is imposed far away, and its drag is 4π."""

    def stream(x):
        r = np.hypot(*x)
        return np.array([1 - 1 / (2 * r), 0 * r]) - x[0] * x / (2 * r**3)

    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "sphere.geo", 2, size_factor=2),
        hp.Mapping([hp.Parameter("speed", 1, 2)]),
        boundaries={
            "sphere": hp.Slip(),
            "outer": hp.Velocity([(hp.Physical(stream), lambda speed: speed)]),
            "axis": hp.Axis(),
        },
        outputs={"drag": hp.Force("sphere", "x")},
        axisymmetric=True,
    )

    def error(problem):
        return abs(problem.solve(speed=1).output("drag") / (4 * np.pi) - 1)

    assert 0.5 < hp.solve_pgd(problem, **QUIET).report.mesh_errors["drag"] / error(problem) < 20
    assert error(problem.refined(output_tol=1e-6, **QUIET)) < 1e-6


def test_what_cannot_be_refined_is_refused():
    mesh = flows.unit_box(2, 2)
    lid = fem.Function(fem.functionspace(mesh.mesh, ("Lagrange", 2, (2,))))
    lid.interpolate(lambda x: [x[0] * (1 - x[0]), 0 * x[0]])
    boundaries = {"top": hp.Velocity(lid), ("left", "right", "bottom"): hp.NoSlip()}
    problem = hp.StokesProblem(mesh, boundaries=boundaries, degree=2)
    with pytest.raises(hp.HDGPGDError, match="functions of X"):
        problem.refined(tol=1e-3, **QUIET)
    with pytest.raises(hp.HDGPGDError, match="no outputs"):
        problem.refined(output_tol=1e-3)
    with pytest.raises(hp.HDGPGDError, match="max_unknowns"):
        problem.refined(max_unknowns=0)
