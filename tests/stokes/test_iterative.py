"""The iterative solver: exact flows under every kind of condition, its cost, and its failures."""

import numpy as np
import pytest
from flows import SIDES, cavity, divided_box, stretched_channel, unit_box
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.hdg import memory as limits
from dolfinx_hdgpgd.linear_solver import options as solver_options
from dolfinx_hdgpgd.linear_solver.system import GlobalSystem
from dolfinx_hdgpgd.mapping.extension import elasticity
from dolfinx_hdgpgd.stokes.solver import two_level

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("error:.*direct solver takes over", "error:PETSc did not use"),
]

ITERATIVE = {"pc_type": "mg"}
DRIVEN = {"left": hp.Pressure(1), "right": hp.Traction()}
WALLS = {("bottom", "top"): hp.NoSlip()}
PLANES = {("back", "front"): hp.Slip()}


def tilted(nodes):
    return nodes @ np.linalg.qr([[3, 1, 1], [-1, 4, 2], [1, -2, 5]])[0]


def duct(mesh, boundaries, **changes):
    arguments = {"mapping": None, "petsc_options": ITERATIVE} | changes
    return stretched_channel(mesh=mesh, boundaries=boundaries, **arguments)


def system_of(problem):
    return problem._stokes.solver.system


FLOW_RATES = {
    "slip planes": (lambda: duct(unit_box(3, 2), DRIVEN | WALLS | PLANES), 1 / 12),
    "tilted planes": (lambda: duct(unit_box(3, 2, move=tilted), DRIVEN | WALLS | PLANES), 1 / 12),
    "a wall with friction": (
        lambda: duct(unit_box(3, 2), DRIVEN | PLANES | {"bottom": hp.Slip(0.25), "top": hp.Slip()}),
        1 / 3 + 0.25,
    ),
    "periodic and enclosed": (
        lambda: duct(
            unit_box(3, 2),
            WALLS | {SIDES[:2]: hp.Periodic(pressure_drop=1), SIDES[4:]: hp.Periodic()},
        ),
        1 / 12,
    ),
    "a thin wall": (
        lambda: duct(
            divided_box(3, 2, plate=lambda x: np.isclose(x[1], 0.5)),
            DRIVEN | WALLS | PLANES | {"plate": hp.NoSlip()},
        ),
        2 * 0.5**3 / 12,
    ),
    "Darcy's limit": (
        lambda: duct(
            unit_box(3, 2),
            DRIVEN | {SIDES[2:]: hp.Slip()},
            resistance=1e6,
            source=lambda X: (X[1], 0, 0),
            degree=1,
        ),
        1.5e-6,
    ),
    "a pipe": (
        lambda: duct(
            unit_box(2, 4), DRIVEN | {"bottom": hp.Axis(), "top": hp.NoSlip()}, axisymmetric=True
        ),
        np.pi / 8,
    ),
    "fewer cells than ranks": (lambda: duct(unit_box(2, 1), DRIVEN | WALLS), 1 / 12),
}


@pytest.mark.parametrize(("build", "exact"), FLOW_RATES.values(), ids=FLOW_RATES)
@pytest.mark.lengthy
def test_exact_flows(build, exact):
    problem = build()
    assert problem.solve().output("flow") == pytest.approx(exact, rel=1e-9, abs=0)
    assert 0 < system_of(problem).iterations < 200


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 100), degree=st.integers(1, 4), count=st.integers(1, 3))
@pytest.mark.lengthy
def test_any_loads_have_the_direct_solvers_solutions(seed, degree, count):
    found = []
    for options in (None, ITERATIVE):
        stokes = cavity(degree=degree, petsc_options=options)._stokes
        stokes.solver.factorise(stokes.operator.at(stokes.layout.box.upper), np.ones(1))
        loads = np.random.default_rng(seed).normal(size=(count + 1, stokes.layout.size))
        loads *= np.append(0, 1e6 ** np.arange(count))[:, None]
        found.append(stokes.solver.solve(loads))
    for direct, iterative in zip(*found, strict=True):
        assert np.abs(iterative - direct).max() <= 1e-8 * np.abs(direct).max()


@pytest.mark.lengthy
def test_the_iterations_do_not_grow_with_the_cells():
    def iterations(cells):
        problem = duct(unit_box(2, cells), DRIVEN | WALLS, source=lambda X: (X[1] ** 2, X[0]))
        problem.solve()
        return system_of(problem).iterations

    assert iterations(32) <= 1.2 * iterations(8)


@pytest.mark.lengthy
def test_a_model_meets_its_tolerance():
    model = hp.solve_pgd(cavity(petsc_options=ITERATIVE), output_tol=1e-5, progress=False)
    assert model.report.back_solves > 2 * model.report.factorisations  # so some were rough
    for shape in ({"height": 1.2, "bend": 0.1}, {"height": 1.9, "bend": 0.0}):
        for name, value in cavity().solve(**shape).outputs.items():
            assert model.output(name, **shape) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("dim", "unknowns", "options", "is_chosen"),
    [
        (3, 10**6, None, True),
        (3, 10**6, {"ksp_rtol": 1e-6, "mg_coarse_mat_mumps_icntl_7": 5}, True),
        (3, 10**6, {"pc_type": "cholesky"}, False),
        (3, 10**6, {"mat_mumps_icntl_14": 100}, False),
        (3, 10**4, None, False),
        (2, 10**6, None, False),
    ],
)
def test_the_choice_of_solver(dim, unknowns, options, is_chosen):
    assert (solver_options.iterative_options(options, dim, unknowns) is not None) == is_chosen


def test_a_looser_tolerance_takes_fewer_iterations():
    problems = [stretched_channel(petsc_options=ITERATIVE | o) for o in ({}, {"ksp_rtol": 1e-4})]
    for problem in problems:
        assert problem.solve(height=2).output("flow") == pytest.approx(8 / 12, rel=1e-4)
    assert system_of(problems[1]).iterations < system_of(problems[0]).iterations / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_rtol": "tight"}, "ksp_rtol must be a number"),
        ({"ksp_max_it": 0}, "ksp_max_it must be a number"),
        ({"mg_levels_pc_type": "sor"}, "cannot have mg_levels_pc_type"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        stretched_channel(petsc_options=ITERATIVE | options)


@pytest.mark.parametrize("options", [{"ksp_max_it": 3}, {}])
def test_the_direct_solver_takes_over_from_a_stall(monkeypatch, options):
    if not options:
        monkeypatch.setattr(two_level, "_PATIENCE", 1)
    problem = stretched_channel(petsc_options=ITERATIVE | options)
    with pytest.warns(UserWarning, match="stalled after .* direct solver takes over"):
        assert problem.solve(height=2).output("flow") == pytest.approx(8 / 12, rel=1e-10)
    assert problem.solve(height=1).output("flow") == pytest.approx(1 / 12, rel=1e-10)


def test_a_stall_with_no_room_for_factors_is_an_error(monkeypatch):
    problem = stretched_channel(petsc_options=ITERATIVE | {"ksp_max_it": 3})
    monkeypatch.setattr(limits, "machine_memory", lambda: 1000)
    with pytest.raises(hp.HDGPGDError, match=r"stalled.*cannot take over.*too large"):
        problem.solve(height=1)


def test_the_memory_guard_follows_the_solver(monkeypatch):
    operator = duct(unit_box(3, 1), DRIVEN | WALLS | PLANES)._operator
    cells = 10**6 // operator.comm.size
    monkeypatch.setattr(limits, "machine_memory", lambda: 250 * 10**9)
    assert limits.check_memory(operator.comm, operator.cell, cells, cells, is_iterative=True) > 1
    with pytest.raises(hp.HDGPGDError, match="needs at least"):
        limits.check_memory(operator.comm, operator.cell, cells, cells, is_iterative=False)


@pytest.mark.parametrize("most_iterations", [100, 1])
def test_a_large_mesh_moves_as_a_small_one_does(monkeypatch, most_iterations):
    """Its motion is extended by iteration, and directly if that stalls."""

    def modes():
        motion = {"top": [(lambda X: (0, X[0] * X[2], 0), lambda bend: bend)]}
        mapping = hp.Mapping.from_boundaries(
            mesh, [hp.Parameter("bend", -0.5, 0.5)], motion, sliding=[*SIDES[:2], *SIDES[4:]]
        )
        return np.array([field.x.array for field, _ in mapping._displacement])

    def solve(solver, *arguments, **keywords):
        solution = original(solver, *arguments, **keywords)
        kinds.add(solver._solver.getType())
        entries = solver._matrix.getInfo()  # ranks count the rows that they share twice
        assert entries["nz_allocated"] <= (1 if mesh.comm.size == 1 else 3) * entries["nz_used"]
        return solution

    mesh, kinds, original = unit_box(3, 3), set(), GlobalSystem.solve
    direct = modes()
    monkeypatch.setattr(elasticity, "_LARGE", 0)
    monkeypatch.setattr(elasticity, "_MOST_ITERATIONS", most_iterations)
    monkeypatch.setattr(GlobalSystem, "solve", solve)
    assert modes() == pytest.approx(direct, abs=1e-11)
    assert kinds == {"cg" if most_iterations > 1 else "preonly"}
