"""The estimated error of the mesh, against exact solutions."""

from mpi4py import MPI

import couette
import flows
import numpy as np
import pytest
import stored
import ufl
from adaptivity.problems import QUIET, annulus, duct

import dolfinx_hdgpgd as hp

RADII = np.array([1.0, 2.0, 3.0])


@pytest.fixture(scope="module")
def model():
    return hp.solve_pgd(annulus(order=2), **QUIET)


@pytest.mark.parametrize(("order", "size_factor"), [(1, 1.0), (2, 2.0), (2, 1.0)])
def test_the_estimate_is_near_the_true_error(order, size_factor):
    """With straight facets the walls make most of it, and only their kinks show them."""
    problem = annulus(order, size_factor, saved=True)
    errors = hp.solve_pgd(problem, **QUIET).report.mesh_errors
    solved, exact = [problem.solve(radius=r) for r in RADII], couette.exact_torque(RADII)
    torque = np.abs([flow.output("torque") for flow in solved] - exact).max() / np.abs(exact).max()
    velocity = max(flow.errors(couette.exact_velocity)["velocity"] for flow in solved)
    assert 0.8 < errors["torque"] / torque < 4
    assert 0.8 < errors["velocity"] / velocity < 4


def test_the_worst_shape_is_found_by_either_loop_and_after_resuming(model, tmp_path):
    problem, expected = annulus(order=2), model.report.mesh_errors
    assert model.report.mesh_error_shapes["torque"] == {"radius": 3.0}
    greedy = hp.solve_pgd(problem, method="greedy", tol=0.03, output_tol=None, **QUIET)
    assert greedy.report.mesh_errors == pytest.approx(expected, rel=0.01)
    for _ in range(2):
        resumed = hp.solve_pgd(problem, checkpoint=tmp_path, **QUIET)
        assert resumed.report.mesh_errors == pytest.approx(expected, rel=1e-3)


def test_a_pointwise_error_is_against_the_output_on_its_own_shape():
    problem = annulus(order=1, size_factor=1.0)
    errors = [
        hp.solve_pgd(problem, pointwise=each, **QUIET).report.mesh_errors["torque"]
        for each in (False, True)
    ]
    found = np.array([problem.solve(radius=r).output("torque") for r in RADII])
    assert errors[1] >= errors[0]
    assert 0.8 < errors[1] / np.abs(couette.exact_torque(RADII) / found - 1).max() < 4


def test_a_flow_that_the_mesh_holds_has_no_error():
    """The square's corners are no curves, and the model's own error is not the mesh's."""
    model = hp.solve_pgd(flows.stretched_channel(), tol=0.1, output_tol=0.1, **QUIET)
    assert max(model.report.mesh_errors.values()) < 1e-9
    assert "Mesh" not in str(model)


def test_a_shallow_corner_is_not_taken_for_a_curve():
    mesh = flows.unit_box(2, 4, move=lambda x: x + 0.15 * np.abs(x[:, :1] - 0.5) * [0, 1])
    shear = {flows.SIDES[:4]: hp.Velocity(hp.Physical(lambda x: [x[1], 0 * x[0]]))}
    problem = flows.stretched_channel(mesh=mesh, boundaries=shear, outputs={})
    assert hp.solve_pgd(problem, **QUIET).report.mesh_errors["velocity"] < 1e-9


@pytest.mark.parametrize("dim", [2, 3])
def test_a_plug_inflow_has_no_pressure_drop(dim):
    along = np.eye(dim)[0]
    plug = hp.solve_pgd(duct(dim, lambda x: along), **QUIET).report
    assert [name for name, e in plug.mesh_errors.items() if np.isinf(e)] == ["pressure", "drag"]
    assert np.isfinite(plug.mesh_errors["pressure field"])
    assert "'pressure' has no limit" in plug.notes[0]
    smooth = duct(dim, lambda x: np.outer(along, np.sin(np.pi * x[1:]).prod(axis=0)))
    report = hp.solve_pgd(smooth, **QUIET).report
    assert np.isfinite(list(report.mesh_errors.values())).all()
    assert not report.notes


def test_the_error_is_shown_saved_and_drawn(model, tmp_path):
    model.save(tmp_path / "model.h5")
    loaded, error = hp.load(tmp_path / "model.h5"), model.report.mesh_errors["torque"]
    assert loaded.report.mesh_errors == model.report.mesh_errors
    assert f"mesh error {error:.1e}" in str(loaded)
    assert str(loaded).count("problem.refined(output_tol=1e-05)") == 1
    loaded.export_explorer(tmp_path / "page.html")
    assert "problem.refined(output_tol=1e-05)" in (tmp_path / "page.html").read_text()

    cells = hp.plot.mesh_errors(loaded, "torque").collections[0]
    radii = np.array([np.linalg.norm(path.vertices[0]) for path in cells.get_paths()])
    assert radii[cells.get_array().argmax()] < 3.5  # beside the inner wall, of radius 3
    with pytest.raises(hp.HDGPGDError, match="torque"):
        hp.plot.mesh_errors(loaded, "drag")


def test_the_estimate_can_be_skipped():
    model = hp.solve_pgd(flows.stretched_channel(), mesh_errors=False, **QUIET)
    assert model.report.mesh_errors == {}
    assert "mesh error not estimated" in str(model)
    with pytest.raises(hp.HDGPGDError, match="not estimated"):
        hp.plot.mesh_errors(model)
    with pytest.raises(hp.HDGPGDError, match="True or False"):
        hp.solve_pgd(flows.stretched_channel(), mesh_errors="no")


def test_the_postprocessed_velocity_gains_an_order():
    def errors(size_factor):
        flow = annulus(4, size_factor).solve(radius=2)
        x, strength = ufl.SpatialCoordinate(flow.mesh), couette.vortex_strength(2)
        exact = (0.2 + strength * (1 / ufl.dot(x, x) - 1 / 25)) * ufl.perp(x)
        fields = flow.velocity, flow.postprocessed_velocity
        return np.sqrt([flows.total(flow, ufl.dot(u - exact, u - exact)) for u in fields])

    plain, processed = np.log2(errors(1.0) / errors(0.5))
    assert plain == pytest.approx(3, abs=0.2)
    assert processed == pytest.approx(4, abs=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "build", [lambda comm: annulus(1, comm=comm), lambda comm: flows.cavity(comm, cells=1)]
)
def test_any_number_of_ranks_gives_the_same_estimate(build):
    shared, alone = (
        hp.solve_pgd(build(comm), **QUIET).report for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.mesh_errors == pytest.approx(alone.mesh_errors, rel=1e-4)
    assert shared.notes == alone.notes


def test_coarse_facets_on_a_deforming_body_are_no_jumps():
    report = hp.solve_pgd(stored.rower(), tol=1e-2, output_tol=1e-3, progress=False).report
    assert 0.03 < report.mesh_errors["power"] < 1 and not report.notes
