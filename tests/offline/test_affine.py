"""The system that FFCx compiles and DOLFINx assembles, against the condensed one."""

from mpi4py import MPI

import couette
import gmsh
import numpy as np
import pytest
import sphere
import ufl
from dolfinx import fem
from flows import SIDES, cavity, stretched_channel, unit_box
from petsc4py import PETSc

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mapping.jit import compiler_options

pytestmark = pytest.mark.parallel


def solved(system, **at):
    matrix, load = system.assemble(**at)
    solver, solution = PETSc.KSP().create(matrix.comm), matrix.createVecRight()
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.getPC().setFactorSetUpSolverType()
    solver.getPC().getFactorMatrix().setMumpsIcntl(14, 300)
    solver.solve(load, solution)
    for each in solver, matrix, load:
        each.destroy()
    return solution


def tilted_channel():
    """A slip plane at an angle, a viscosity that varies, a source and a pressure."""

    def square():
        geo = gmsh.model.geo
        for x, y in (0, 0), (0.8, 0.6), (0.2, 1.4), (-0.6, 0.8):
            geo.addPoint(x, y, 0, 0.4)
        geo.addPlaneSurface([geo.addCurveLoop([geo.addLine(n, n % 4 + 1) for n in (1, 2, 3, 4)])])

    bulge = (lambda X: (0.8 * X[1] - 0.6 * X[0]) * X[0] * ufl.as_vector([-0.6, 0.8]), lambda b: b)
    return hp.StokesProblem(
        hp.read_mesh(square, order=2),
        hp.Mapping([hp.Parameter("b", 0, 0.3), hp.Parameter("nu", 1, 5)], [bulge]),
        degree=2,
        viscosity="nu",
        source=hp.Physical(lambda x: [x[1], 0 * x[0]]),
        boundaries={
            4: hp.Velocity(hp.Physical(lambda x: np.outer([0.8, 0.6], 1 + x[0]))),
            2: hp.Pressure([(3.0, lambda b: 1 + b)]),
            1: hp.Slip(),
            3: hp.NoSlip(),
        },
        outputs={"drag": hp.Force(3, "x"), "power": hp.Dissipation()},
    )


def twisted_duct():
    twist = (lambda X: (0, X[0] * X[2], -X[0] * X[1]), lambda twist: twist)
    return hp.StokesProblem(
        unit_box(3, 2),
        hp.Mapping([hp.Parameter("twist", 0, 0.5)], [twist]),
        degree=1,
        boundaries={"left": hp.Pressure(1), "right": hp.Traction(), SIDES[2:6]: hp.NoSlip()},
        outputs={"rate": hp.FlowRate("right")},
    )


PROBLEMS = {
    "enclosed and curved": lambda: couette.build_problem(degree=2, size_factor=2),
    "axisymmetric": lambda: sphere.build_problem(degree=2, size_factor=2),
    "tilted slip": tilted_channel,
    "3D": twisted_duct,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_paths_agree_to_round_off(name):
    problem = PROBLEMS[name]()
    at = {each.name: 0.3 * each.lower + 0.7 * each.upper for each in problem.parameters}
    system, condensed = problem.affine(), problem.solve(**at)
    flow = system.flow(solved(system, **at), **at)
    assert flow.outputs == pytest.approx(condensed.outputs, rel=1e-10)
    for field in "velocity", "pressure", "mixed", "trace":
        ours, theirs = (getattr(each, field).x.array for each in (flow, condensed))
        assert ours == pytest.approx(theirs, abs=1e-9)


def test_an_ambient_pressure_and_gravity_hide_no_small_flow():
    def head(drop):
        return hp.Pressure(hp.Physical(lambda x: 101325 + drop - 9810 * x[1]))

    problem = hp.StokesProblem(
        unit_box(2, 2),
        degree=2,
        source=(0, -9810),
        boundaries={"left": head(0.01), "right": head(0), SIDES[2:4]: hp.NoSlip()},
        outputs={"power": hp.Dissipation(), "floor": hp.MeanPressure("bottom")},
    )
    system = problem.affine()
    outputs = system.flow(solved(system)).outputs
    assert outputs["power"] == pytest.approx(0.01**2 / 12, rel=1e-7)
    assert outputs["floor"] == pytest.approx(101325.005, abs=1e-8)


def test_the_matrices_are_the_symmetric_forms_and_sum_to_the_assembled_one():
    system = couette.build_problem(degree=2, size_factor=2).affine()
    assert [each.mesh.topology.dim for each in system.spaces] == [2, 2, 2, 1]
    whole, _ = system.assemble(radius=2)
    vector = whole.createVecRight()
    vector.setRandom()
    image = whole @ vector
    size = image.norm()
    for weight, forms in zip(system.coefficients(radius=2), system.forms, strict=True):
        matrix = fem.petsc.assemble_matrix(
            fem.form(forms, entity_maps=system.entity_maps, jit_options=compiler_options())
        )
        matrix.assemble()
        transposed = vector.duplicate()
        matrix.multTranspose(vector, transposed)
        image.axpy(-weight, transposed)
    assert image.norm() < 1e-13 * size


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"resistance": 1}, "resistance"),
        ({"boundaries": {SIDES[:2]: hp.Periodic(1), SIDES[2:4]: hp.NoSlip()}}, "Periodic"),
        ({"boundaries": {SIDES[:2]: hp.Traction(), SIDES[2:4]: hp.Slip(0.1)}}, "slip length"),
    ],
)
def test_what_the_paper_lacks_is_refused_by_name(changes, name):
    with pytest.raises(hp.HDGPGDError, match=f"paper's system, which has no .*{name}"):
        stretched_channel(**changes).affine()


def test_a_free_body_is_refused_by_name():
    mesh = couette.build_problem(degree=2, size_factor=2).mesh
    problem = hp.StokesProblem(mesh, boundaries={"inner": hp.FreeBody(), "outer": hp.NoSlip()})
    with pytest.raises(hp.HDGPGDError, match="which has no FreeBody"):
        problem.affine()


def test_a_vector_of_another_size_is_refused():
    with pytest.raises(hp.HDGPGDError, match="createVecRight"):
        cavity(cells=2).affine().flow(np.zeros(3 + MPI.COMM_WORLD.rank), height=1, bend=0)
