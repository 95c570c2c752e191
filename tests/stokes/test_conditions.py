"""Boundary conditions, data and the pressure gauge, on flows that the elements hold exactly."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import (
    SIDES,
    along_y,
    cavity,
    gradient_of,
    poiseuille,
    stretched_channel,
    total,
    unit_box,
)
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.spatial.transform import Rotation

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.linear_solver import options as solver_options

pytestmark = pytest.mark.parallel

HEIGHT = hp.Mapping([hp.Parameter("height", 0.5, 2)], [(along_y, lambda height: height - 1)])


def assert_is_poiseuille(flow, pressure=lambda x: 1 - x[0]):
    assert max(flow.errors(poiseuille, pressure, gradient_of(poiseuille)).values()) < 1e-11


@pytest.fixture(scope="module")
def channel():
    return stretched_channel()


@given(height=st.floats(0.5, 2))
def test_pressure_load_on_a_boundary_that_stretches(channel, height):
    flow = channel.solve(height=MPI.COMM_WORLD.bcast(height))
    assert_is_poiseuille(flow)
    assert flow.output("flow") == pytest.approx(flow.parameters["height"] ** 3 / 12, rel=1e-11)


def profile(X):
    return X[1] * (1 - X[1]) / 2, 0


def profile_function(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))))
    function.interpolate(lambda x: poiseuille(x, 1.0))
    return function


@pytest.mark.parametrize(
    "inflow",
    [
        lambda domain: hp.Physical(poiseuille),
        lambda domain: [(profile, lambda height: height**2)],
        lambda domain: [(profile_function(domain), lambda height: height**2)],
        lambda domain: [(profile, lambda height: height**2 - 3), (profile, 3)],
        lambda domain: [
            (hp.Physical(lambda x: [x[1], 0]), lambda height: height / 2),
            (hp.Physical(lambda x: [x[1] ** 2, 0]), -0.5),
        ],
    ],
)
@pytest.mark.lengthy
def test_every_form_of_data_gives_the_same_flow(inflow):
    domain = unit_box(2)
    boundaries = {"left": hp.Velocity(inflow(domain)), "right": hp.Traction(), (2, 3): hp.NoSlip()}
    problem = stretched_channel(mesh=domain, boundaries=boundaries)
    assert_is_poiseuille(problem.solve(height=1.7))
    model = hp.solve_pgd(problem, tol=1e-7, output_tol=None)
    assert problem.evaluate(model, height=2).errors(poiseuille)["velocity"] < 1e-7


def test_traction_is_per_unit_of_deformed_area():
    top = hp.Traction(hp.Physical(lambda x, height: [-height / 2, x[0] - 1]))
    sides = {"left": hp.Traction((1, 0)), "right": hp.Traction(), "bottom": hp.NoSlip(), "top": top}
    assert_is_poiseuille(stretched_channel(boundaries=sides).solve(height=0.6))


def test_source_is_per_unit_of_deformed_volume():
    sides = {("left", "right"): hp.Traction(), ("bottom", "top"): hp.NoSlip()}
    flow = stretched_channel(boundaries=sides, source=(1, 0)).solve(height=1.9)
    assert_is_poiseuille(flow, pressure=lambda x: 0)


def test_enclosed_pressure_has_zero_mean_over_the_reference_mesh():
    wedge = hp.Mapping(HEIGHT.parameters, [(lambda X: (0, X[0] * X[1]), lambda height: height - 1)])
    flow = stretched_channel(mapping=wedge, boundaries={SIDES[:4]: hp.NoSlip()}, source=(1, 0))
    flow = flow.solve(height=2)
    x = ufl.SpatialCoordinate(flow.mesh)
    assert total(flow, (flow.pressure - (x[0] - 0.5)) ** 2) < 1e-24
    assert total(flow, 1.0) == pytest.approx(1.5)


def test_a_slight_leak_is_spread_evenly():
    def leaking(x):
        return np.array([1 + 1e-4 * x[0], 0 * x[0]])

    boundaries = {SIDES[:4]: hp.Velocity(hp.Physical(leaking))}
    assert (
        stretched_channel(boundaries=boundaries).solve(height=1.5).errors(leaking)["velocity"]
        < 1e-12
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.lengthy
def test_tilted_slip_walls_give_the_rotated_flow(dim):
    def solve(rotation):
        up, inflow = rotation[:, 1], rotation[:, 0]
        lift = [
            (lambda X: ufl.as_vector(up) * ufl.dot(ufl.as_vector(up), X), lambda height: height - 1)
        ]
        problem = hp.StokesProblem(
            unit_box(dim, 2, move=lambda nodes: nodes @ rotation.T),
            hp.Mapping(HEIGHT.parameters, lift),
            degree=2,
            boundaries={
                "left": hp.Velocity(hp.Physical(lambda x: inflow[:, None] * np.sin(up @ x))),
                "right": hp.Traction(),
                "bottom": hp.NoSlip(),
                SIDES[3 : 2 * dim]: hp.Slip(),
            },
            outputs={
                "drag": hp.Force("bottom", tuple(inflow)),
                "lift": hp.Force("top", tuple(up)),
                "leak": hp.FlowRate("top"),
            },
        )
        model = hp.solve_pgd(problem, tol=1e-7, output_tol=1e-8)
        points = np.random.default_rng(0).uniform(0.1, 0.9, (20, dim)) @ rotation.T
        velocity, pressure = model.probe(points, height=1.3)
        return problem.solve(height=1.3).outputs, np.column_stack([velocity @ rotation, pressure])

    axis = np.array([0, 0, 1] if dim == 2 else [2, -1, 2]) / (1 if dim == 2 else 3)
    tilted = solve(Rotation.from_rotvec(np.radians(30) * axis).as_matrix()[:dim, :dim])
    outputs, fields = solve(np.eye(dim))
    assert abs(outputs["leak"]) < 1e-14 and abs(outputs["drag"]) > 0.1
    assert tilted[0] == pytest.approx(outputs, abs=1e-10)
    np.testing.assert_allclose(tilted[1], fields, atol=1e-5)


def test_slip_is_a_plane_of_symmetry():
    def half(x, height):
        return poiseuille(x, 2 * height)

    sides = {
        "left": hp.Pressure(1),
        "right": hp.Traction(),
        "bottom": hp.NoSlip(),
        "top": hp.Slip(),
    }
    assert stretched_channel(boundaries=sides).solve(height=0.7).errors(half)["velocity"] < 1e-12


@pytest.mark.parametrize("axis", [hp.Axis(), hp.Slip()])
def test_pipe_flow_is_exact_on_the_axis_too(axis):
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), "bottom": axis, "top": hp.NoSlip()}
    flow = stretched_channel(boundaries=sides, axisymmetric=True).solve(height=1.5)
    assert flow.output("flow") == pytest.approx(np.pi * 1.5**4 / 8, rel=1e-11)
    trace = flow.trace
    radius = trace.function_space.tabulate_dof_coordinates()[:, 1]
    np.testing.assert_allclose(trace.x.array[::2], (1.5**2 - radius**2) / 4, atol=1e-11)


def test_separate_bodies_of_fluid_each_get_a_gauge(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "two.geo").write_text(
            'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; '
            "Rectangle(2) = {2, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.5;\n"
            'Physical Curve("wall") = {1:8}; Physical Surface("fluid") = {1, 2};\n'
        )
    problem = hp.StokesProblem(
        hp.read_mesh(shared_path / "two.geo"),
        boundaries={"wall": hp.NoSlip()},
        source=(1, 0),
        degree=2,
    )
    flow = problem.solve()
    x = ufl.SpatialCoordinate(flow.mesh)[0]
    assert total(flow, (flow.pressure - x + ufl.conditional(x < 1.5, 0.5, 2.5)) ** 2) < 1e-24


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_factor_mat_solver_type": "superlu_dist", "mat_superlu_dist_replacetinypivot": None},
        {"mat_mumps_icntl_7": 5, "-mat_mumps_icntl_14": 200},
        {"ksp_type": "gmres", "ksp_gmres_restart": 100, "pc_type": "none"},
    ],
    ids=["lu", "superlu_dist", "mumps", "gmres"],
)
def test_other_solvers_give_the_same_flow(options):
    found = cavity(cells=2, petsc_options=options).solve(height=1.2, bend=0.1).outputs
    assert found == pytest.approx(cavity(cells=2).solve(height=1.2, bend=0.1).outputs, rel=1e-7)


@pytest.mark.parametrize("length", [1, 3000])
def test_single_precision_factors_cost_no_accuracy(monkeypatch, length):
    """The long duct is too ill-conditioned for them, so double precision has to take over."""
    monkeypatch.setattr(solver_options, "_LARGE", 0)
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), (2, 3): hp.NoSlip(), (4, 5): hp.Slip()}
    duct = unit_box(3, 2, move=lambda nodes: nodes * [length, 1, 1])
    problem = stretched_channel(mesh=duct, mapping=None, boundaries=sides)
    assert problem.solve().output("flow") == pytest.approx(1 / (12 * length), rel=1e-9)
    assert ("pc_precision" in problem._stokes.solver.system._options) == (length == 1)


def test_a_failed_factorisation_is_tried_again_with_more_care(monkeypatch):
    expected = cavity(cells=12).solve(height=1, bend=0).outputs
    monkeypatch.setitem(solver_options._QUICK, "mat_mumps_icntl_14", -95)
    assert cavity(cells=12).solve(height=1, bend=0).outputs == pytest.approx(expected, rel=1e-10)


def test_the_symbolic_factorisation_is_reused():
    PETSc.Log.begin()
    problem, events = cavity(), [PETSc.Log.Event(f"MatCholFctr{name}") for name in ("Sym", "Num")]
    before = [event.getPerfInfo()["count"] for event in events]
    for height in (1, 1.5, 2):
        problem.solve(height=height, bend=0)
    assert [e.getPerfInfo()["count"] - n for e, n in zip(events, before, strict=True)] == [1, 3]


def test_fewer_cells_than_ranks():
    problem = stretched_channel(cells=1)
    assert_is_poiseuille(problem.solve(height=2))
    assert hp.solve_pgd(problem).output("flow", height=1.5) == pytest.approx(1.5**3 / 12, rel=1e-5)
