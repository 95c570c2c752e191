"""Data that jump, or have a narrow feature, between the solver's quadrature points."""

import warnings

from mpi4py import MPI

import flows
import numpy as np
import pytest
import ufl
from adaptivity.problems import QUIET, estimate
from adaptivity.rough import along_x, channel, with_step
from dolfinx import fem

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.stokes.estimator.ufl_values import reference_field


def patch(x, width):
    return along_x(2, np.where(np.abs(x[0] - 0.5) < width / 2, 1.0, 0.0))


@pytest.mark.parametrize("kind", ["velocity", "traction", "pressure", "source"])
def test_a_jump_anywhere_is_in_the_estimate(kind):
    rng = np.random.default_rng(0)
    for dim, edge in [(2, rng.uniform(0.1, 0.9)), (2, 0.5 + 1e-2), (2, 0.5 - 1e-4), (3, 0.51)]:
        problem, exact = with_step(kind, dim, {2: 4, 3: 2}[dim], edge)
        found = estimate(problem)
        assert 0.9 < found.errors.outputs[-1] / abs(found.outputs[0] - exact) < 15


def test_a_jump_between_cells_adds_nothing():
    found = estimate(with_step("source", 2, 2, 0.5)[0])
    assert found.errors.outputs[-1] < 1e-12 and not found.data_jumps


def test_the_error_of_the_velocity_follows_a_jump():
    """Below a wall that slides for x < 0.37, each wave decays as in a half space."""
    waves = 2 * np.pi * np.arange(1, 200)[:, None]

    def exact(x):
        depths = waves * (1 - x[1])
        terms = 2 * (1 - np.exp(-0.37j * waves)) / (1j * waves) * np.exp(1j * waves * x[0] - depths)
        u, v = ((1 - depths) * terms).real.sum(0), (1j * depths * terms).real.sum(0)
        return np.array([0.37 * x[1] + u, v])

    problem = with_step("velocity", 2, 4, 0.37)[0]
    found, true = estimate(problem), problem.solve(nu=1).errors(exact)["velocity"]
    assert 0.9 < found.errors.fields[0] / found.sizes.fields[0] / true < 4


def test_a_peak_that_the_solver_misses_is_seen_and_resolved():
    """It is steep but smooth, so it leaves the dissipation its limit."""
    peak = hp.Velocity(lambda X: (1 + ufl.exp(-(((X[0] - 0.3) / 0.003) ** 2)), 0))
    problem, exact = channel(2, 4, peak), (1 + 0.003 * np.pi**0.5) / 2
    found = estimate(problem)
    assert 0.9 < found.errors.outputs[-1] / abs(found.outputs[0] - exact) < 3
    assert not len(found.jumps)
    better = problem.refined(output_tol=1e-3, **QUIET)
    assert better.solve(nu=1).output("result") == pytest.approx(exact, rel=1e-3)


def test_refinement_closes_in_on_a_fixed_jump():
    problem, exact = with_step("velocity", 2, 3, 0.41)
    better = problem.refined(output_tol=1e-3, **QUIET)
    assert problem.solve(nu=1).output("result") != pytest.approx(exact, rel=1e-2)
    assert better.solve(nu=1).output("result") == pytest.approx(exact, rel=1e-3)


def test_a_jump_inside_a_facet_leaves_the_dissipation_no_limit():
    bump = hp.Velocity(lambda X: (ufl.conditional(abs(X[0] - 0.5) < 0.1, 1.0, 0.0), 0))
    outputs = {"rate": hp.FlowRate("right"), "power": hp.Dissipation()}
    with pytest.warns(UserWarning, match=r"'power' has no limit.*\(0.[46], 1\)"):
        errors = hp.solve_pgd(channel(2, 3, bump, outputs=outputs), **QUIET).report.mesh_errors
    assert np.isinf(errors["power"]) and np.isfinite(errors["rate"])


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_sliding_jump_is_reported_at_its_worst_alike_on_any_ranks():
    """At both ends of the range and in the middle, the jumps lie on vertices."""
    widths, reports = np.linspace(0.25, 0.75, 401), []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        top = hp.Velocity(hp.Physical(patch))
        problem = channel(2, 8, top, [hp.Parameter("width", 0.25, 0.75)], comm, degree=1)
        with pytest.warns(UserWarning, match="velocity on 'top'.*slides.*gradients are wrong"):
            model = hp.solve_pgd(problem, **QUIET)
        reports.append(model.report)
    true = np.abs(model.output("result", width=widths) - widths / 2).max() / 0.375
    assert 0.9 < model.report.mesh_errors["result"] / true < 3
    assert reports[0].mesh_errors["result"] == pytest.approx(reports[1].mesh_errors["result"], 1e-3)
    assert "let the mapping move it" in model.report.mesh_obstacles["result"]
    assert "refined(" not in str(model)
    with pytest.warns(hp.ConvergenceWarning, match="slides.*let the mapping move it"):
        assert problem.refined(output_tol=1e-4, **QUIET).unknowns == problem.unknowns


def test_data_in_single_precision_have_no_jump():
    def wave(x, shift):
        return along_x(2, (2 + np.sin(2 * np.pi * (x[0] - shift))).astype(np.float32))

    problem = channel(2, 3, hp.Velocity(hp.Physical(wave)), [hp.Parameter("shift", 0, 0.3)])
    assert not estimate(problem).data_jumps


def test_a_jump_that_the_mapping_carries_is_exact_and_draws_no_warning():
    def hat(X):
        return 1 - abs(2 * X[0] - 1), 0

    step = hp.Physical(lambda x, edge: along_x(2, np.where(x[0] < edge, 1.0, 0.0)))
    problem = hp.StokesProblem(
        flows.unit_box(2, 4),
        hp.Mapping([hp.Parameter("edge", 0.3, 0.7)], [(hat, lambda edge: edge - 0.5)]),
        boundaries={
            ("left", "right"): hp.Periodic(),
            "bottom": hp.NoSlip(),
            "top": hp.Velocity(step),
        },
        outputs={"rate": hp.FlowRate("right")},
        degree=2,
    )
    with warnings.catch_warnings(action="error"):
        model = hp.solve_pgd(problem, **QUIET)
    assert model.report.mesh_errors["rate"] < 1e-10
    assert model.gradient("rate", edge=0.41)["edge"] == pytest.approx(0.5, rel=1e-3)


def test_data_that_end_inside_a_facet_of_the_survey_do_not_stop_it():
    root = hp.Physical(lambda x: along_x(2, np.sqrt((x[0] - 1e-3) * (1 - 1e-3 - x[0]))))
    found = estimate(channel(2, 2, hp.Velocity(root)))
    assert 0.3 < found.errors.outputs[-1] / abs(found.outputs[0] - np.pi * 0.998**2 / 16) < 5


def test_fields_of_x_have_the_values_that_dolfinx_gives_them():
    domain = flows.unit_box(2, 2)
    bowl = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    bowl.interpolate(lambda x: x[0] ** 2 + x[1])
    X, scale = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, (2.0, 3.0))
    inside = ufl.And(ufl.dot(X, X) < 0.7, ufl.Not(X[1] > 0.6))
    field = ufl.conditional(inside, ufl.perp(X) / ufl.cosh(X[0]), ufl.grad(ufl.sin(X[0] * X[1])))
    field += scale * bowl * ufl.max_value(ufl.atan2(X[1], X[0]), ufl.sign(X[0] - 0.4) / 2) ** 1.5
    cells, point = np.arange(8, dtype=np.int32), np.array([[0.2, 0.3]])
    where, expected = (fem.Expression(f, point).eval(domain.mesh, cells)[:, 0] for f in (X, field))
    np.testing.assert_allclose(reference_field(field, domain)(where, cells), expected, rtol=1e-12)
    assert reference_field((1.0, 2.0), domain) is None
