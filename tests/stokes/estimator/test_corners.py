"""The exponents of corners, and the errors that follow from them."""

from mpi4py import MPI

import flows
import gmsh
import numpy as np
import pytest
from adaptivity.problems import QUIET, estimate

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.adaptivity import new_mesh
from dolfinx_hdgpgd.stokes.estimator.corners import Kind, exponents


def conditions(kind, power, angle):
    """What vanishes at `angle`, for the four stream functions r^(λ + 1) f(θ)."""
    waves = 1j * np.array([1 + power, -1 - power, power - 1, 1 - power])
    f, slope, second, third = (waves**n * np.exp(waves * angle) for n in range(4))
    pressure = ((1 + power) ** 2 * slope + third) / (power - 1)
    shear = second + (1 + power) * f
    return {
        Kind.FIXED: [f, slope],
        Kind.SLIP: [f, shear],
        Kind.OPEN: [shear, -power * slope - pressure],
    }[kind]


@pytest.mark.parametrize("ours", Kind)
@pytest.mark.parametrize("theirs", Kind)
def test_each_exponent_is_the_least_that_gives_a_flow(ours, theirs):
    """Between a wall and an opening it is complex, and only near the one that is used."""
    is_complex = {ours, theirs} == {Kind.FIXED, Kind.OPEN}
    for angle in np.random.default_rng(0).uniform(1.1, 1.9, 3) * np.pi:
        found = exponents(np.array([angle]), np.array([ours]), np.array([theirs]), 2)[0]

        def determinant(power, angle=angle):
            return np.linalg.det(conditions(ours, power, 0) + conditions(theirs, power, angle))

        root = found + 0.1j * is_complex
        for _ in range(20):
            root -= 1e-7 * determinant(root) / (determinant(root + 1e-7) - determinant(root))
        assert root.real == pytest.approx(found, rel=0.02 if is_complex else 1e-3)
        below = np.abs([determinant(each) / each for each in np.linspace(0.02, 0.9, 30) * found])
        assert below.min() > 100 * abs(determinant(root)) and below.argmin() in (0, 29)


def roof(dip=0.25, tip=0.2):
    geo = gmsh.model.geo
    for x, y, size in (0, 0, 0.3), (2, 0, 0.3), (2, 1, 0.3), (1, 1 - dip, tip), (0, 1, 0.3):
        geo.addPoint(x, y, 0, size)
    geo.addPlaneSurface([geo.addCurveLoop([geo.addLine(i, i % 5 + 1) for i in range(1, 6)])])
    geo.synchronize()
    gmsh.option.setNumber("Mesh.Algorithm", 5)
    for name, curves in {"floor": [1], "out": [2], "back": [3], "front": [4], "in": [5]}.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)


def duct(mesh, mapping=None, viscosity=1, **outputs):
    boundaries = {"in": hp.Pressure(1), "out": hp.Traction(), "floor": hp.NoSlip()}
    boundaries |= {("back", "front"): hp.Slip()}
    return hp.StokesProblem(
        mesh, mapping, viscosity=viscosity, boundaries=boundaries, outputs=outputs
    )


def test_a_slip_corner_is_graded_as_far_as_cells_can_go():
    """The limit of 0.06594 is extrapolated at the rate 0.27 from cells of 1e-4 and 1e-6."""
    problem, limit = duct(hp.read_mesh(roof, 1), rate=hp.FlowRate("out")), 0.06594
    found = estimate(problem)
    assert 1 < found.errors.outputs[-1] / abs(found.outputs[0] - limit) < 4
    with pytest.warns(hp.ConvergenceWarning, match=r"\(1, 0.75\).*power 0.27. Round that corner"):
        better = problem.refined(output_tol=1e-3, **QUIET)
    found = estimate(better)
    assert abs(found.outputs[0] - limit) < found.errors.outputs[-1] < 0.015 * limit


def test_the_advice_for_a_corner_with_the_smallest_cells_is_to_round_it():
    viscosities = hp.Mapping([hp.Parameter("nu", 1, 2)])
    problem = duct(hp.read_mesh(roof, 1), viscosities, "nu", rate=hp.FlowRate("out"))
    with pytest.warns(hp.ConvergenceWarning):
        better = problem.refined(output_tol=1e-3, **QUIET)
    before, after = (str(hp.solve_pgd(p, output_tol=1e-4, **QUIET)) for p in (problem, better))
    assert "refined(" in before
    assert "Round that corner" in after and "refined(" not in after


def test_what_is_measured_on_one_side_of_a_slip_corner_converges_at_half_the_rate():
    outputs = {"lift": hp.Force("back", "y"), "pressure": hp.MeanPressure("back")}
    meshes = (hp.read_mesh(roof, 1, constants={"tip": tip}) for tip in (1e-1, 1e-4))
    coarse, fine = (estimate(duct(mesh, **outputs)) for mesh in meshes)
    true = np.abs(coarse.outputs - fine.outputs) / (1 - 1e-3**0.135)
    assert (true < coarse.errors.outputs).all() and (coarse.errors.outputs < 6 * true).all()


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_shallow_slip_corner_has_the_error_of_its_point_force(dim):
    """To first order, a roof that turns by θ takes 2 |θ| u² off the power, with u = 1 / 4.

    Cells of any practical size cannot hold that, so the error is whatever they miss of it. The
    change of shape itself has opposite effects for θ and -θ.
    """

    def found(turn):
        def dent(x):
            x[:, 1] *= 1 + turn / 2 * (np.abs(2 * x[:, 0] - 1) - 0.5) / 2
            return x

        boundaries = {"left": hp.Pressure(0.5), "right": hp.Traction(), "bottom": hp.NoSlip()}
        problem = hp.StokesProblem(
            flows.unit_box(dim, 8 - 2 * dim, MPI.COMM_WORLD, dent),
            boundaries=boundaries | {flows.SIDES[3 : 2 * dim]: hp.Slip()},
            outputs={"power": hp.FlowRate("right", scale=0.5)},
            degree=2,
        )
        return estimate(problem)

    flat, *bent = map(found, (0.0, 0.02, -0.02))
    assert flat.errors.outputs[-1] < 1e-12
    missed = sum(2 * 0.02 / 16 - (flat.outputs[0] - each.outputs[0]) for each in bent)
    assert 0.9 < sum(each.errors.outputs[-1] for each in bent) / missed < 2.5


def test_a_mesh_with_a_collapsed_cell_is_made_again(monkeypatch):
    """Gmsh does that by chance, so one vertex of its finest mesh is moved onto the far side."""
    remesh, collapsed = new_mesh.remesh, []

    def faulty(*arguments, sizes, **options):
        mesh = remesh(*arguments, sizes=sizes, **options)
        if sizes.sizes.min() < 1e-6:
            mesh.cell_nodes[0, 0] = mesh.cell_nodes[0, 1:3].mean(axis=0)
            collapsed.append(mesh)
        return mesh

    monkeypatch.setattr(new_mesh, "remesh", faulty)
    problem = duct(hp.read_mesh(roof, 1, constants={"tip": 1e-4}), rate=hp.FlowRate("out"))
    with pytest.warns(hp.ConvergenceWarning, match="can be made no smaller"):
        better = problem.refined(output_tol=1e-3, **QUIET)
    assert (
        len(collapsed) == 1
        and estimate(better).errors.outputs[-1] < estimate(problem).errors.outputs[-1]
    )


def test_the_mean_pressure_on_a_thin_wall_stops_at_its_tip():
    mesh = flows.divided_box(2, 4, fin=lambda x: np.isclose(x[0], 0.25) & (x[1] < 0.5))
    walls = {("bottom", "top", "fin"): hp.NoSlip()}
    problem = hp.StokesProblem(
        mesh,
        boundaries={"left": hp.Pressure(1), "right": hp.Traction()} | walls,
        outputs={"pressure": hp.MeanPressure("fin")},
        degree=3,
    )
    with pytest.warns(hp.ConvergenceWarning, match=r"no smaller.*\(0.25, 0.5\).*power 0.5"):
        better = problem.refined(output_tol=1e-5, **QUIET)
    assert estimate(better).errors.outputs[-1] < estimate(problem).errors.outputs[-1] / 100
