"""Outputs whose whole error is that of the volume between the facets and a curved wall."""

import gmsh
import numpy as np
import pytest
from adaptivity.problems import estimate

import dolfinx_hdgpgd as hp

SIDES = {
    f"{name}{end}": lambda x, axis=axis, end=end: np.isclose(x[axis], end)
    for axis, name in enumerate("xy")
    for end in (0, 1)
}
PERIODIC = {("x0", "x1"): hp.Periodic(), ("y0", "y1"): hp.Periodic()}
FLUID = 1 - np.pi * 0.3**2


def cell():
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.5, 0.5, 0, 0.3, 0.3))])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)


def pipe():
    gmsh.model.occ.addCylinder(0, 0, 0, 1, 0, 0, 0.5)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)


def overestimate(problem, exact):
    found = estimate(problem)
    return found.errors.outputs[-1] / abs(found.outputs[0] - exact)


@pytest.mark.parametrize(
    ("order", "wall"),
    [
        pytest.param(1, hp.NoSlip(), marks=pytest.mark.parallel),
        (2, hp.NoSlip()),
        (1, hp.Slip(0.1)),
    ],
)
def test_a_drag_bears_the_source_on_the_true_volume(order, wall):
    problem = hp.StokesProblem(
        hp.read_mesh(cell, order, boundaries=SIDES),
        hp.Mapping([hp.Parameter("nu", 3, 4)]),
        viscosity="nu",
        boundaries=PERIODIC | {"untagged": wall},
        source=(5, 0),
        outputs={"drag": hp.Force("untagged", "x")},
        degree=2,
    )
    assert 0.9 < overestimate(problem, 5 * FLUID) < 1.1


def test_the_source_and_the_resistance_in_a_sliver_may_cancel():
    """The post moves with the uniform flow, and feels no force on any mesh."""
    problem = hp.StokesProblem(
        hp.read_mesh(cell, 1, boundaries=SIDES),
        boundaries=PERIODIC | {"untagged": hp.Velocity((2, 0))},
        source=(6, 0),
        resistance=3,
        outputs={"drag": hp.Force("untagged", "x")},
        degree=2,
    )
    found = estimate(problem)
    assert found.wall_shares.sum(axis=0) @ found.errors.columns < 1e-6


@pytest.mark.parametrize("wall", [hp.Velocity((1, 0, 0)), hp.Slip()])
def test_a_plug_flow_dissipates_in_the_true_volume(wall):
    problem = hp.StokesProblem(
        hp.read_mesh(pipe, 1, boundaries={name: SIDES[name] for name in ("x0", "x1")}),
        boundaries={"x0": hp.Pressure(3), "x1": hp.Pressure(0), "untagged": wall},
        resistance=3,
        outputs={"power": hp.Dissipation()},
        degree=1,
    )
    assert 0.8 < overestimate(problem, 3 * np.pi / 4) < 1.5


@pytest.mark.parallel
def test_a_pipe_bears_the_pressure_on_its_true_section():
    problem = hp.StokesProblem(
        hp.read_mesh(pipe, 1, boundaries={name: SIDES[name] for name in ("x0", "x1")}),
        boundaries={"x0": hp.Pressure(3), "x1": hp.Pressure(0), "untagged": hp.NoSlip()},
        outputs={"drag": hp.Force("untagged", "x")},
        degree=1,
    )
    assert 0.8 < overestimate(problem, 3 * np.pi / 4) < 2


@pytest.mark.parametrize(("order", "size"), [(2, 0.25), (3, 0.25), (3, 0.16), (4, 0.25)])
def test_arcs_of_two_or_three_facets_between_corners(order, size):
    def corners():
        occ = gmsh.model.occ
        posts = [(2, occ.addDisk(x, y, 0, 0.3, 0.3)) for x in (0, 1) for y in (0, 1)]
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], posts)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    problem = hp.StokesProblem(
        hp.read_mesh(corners, order, boundaries=SIDES),
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        degree=2,
        viscosity="nu",
        source=(1, 0),
        boundaries=PERIODIC | {"untagged": hp.NoSlip()},
        outputs={"drag": hp.Force("untagged", "x")},
    )
    model = hp.solve_pgd(problem, progress=False)
    true = abs(model.output("drag", nu=1) / FLUID - 1)
    assert 0.8 < model.report.mesh_errors["drag"] / true < 2


def test_the_pressure_works_on_the_flow_through_the_slivers_of_a_slip_wall():
    def posts(order):
        sides = PERIODIC | {("x0", "x1"): hp.Periodic(pressure_drop=1), "untagged": hp.Slip(0.3)}
        mesh = hp.read_mesh(cell, order, boundaries=SIDES)
        return hp.StokesProblem(mesh, degree=4, boundaries=sides, outputs={"q": hp.FlowRate("x1")})

    assert 0.8 < overestimate(posts(2), posts(6).solve().output("q")) < 1.5


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("power", [0, 1])
def test_the_flux_that_a_curved_wall_loses_counts(order, power):
    """The disc blows at a unit speed, or swells."""

    def blowing(x):
        offsets = x - 0.5
        return offsets / 0.3 * (0.3 / np.hypot(*offsets)) ** (1 - power)

    problem = hp.StokesProblem(
        hp.read_mesh(cell, order, boundaries=SIDES),
        degree=3,
        boundaries={tuple(SIDES): hp.Traction(), "untagged": hp.Velocity(hp.Physical(blowing))},
        outputs={"rate": hp.FlowRate(tuple(SIDES))},
    )
    error = abs(problem.solve().output("rate") - 2 * np.pi * 0.3)
    assert 0.8 < estimate(problem).errors.outputs[-1] / error < 4
