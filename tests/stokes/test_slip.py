"""Slip on curved and turning walls, and the shear on walls."""

import numpy as np
import pytest
import ufl
from common import MESHES
from flows import SIDES, gradient_of, stretched_channel, unit_box
from mapping.samples import write

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel
RADIUS = 0.4
BALL = """SetFactory("OpenCASCADE"); Box(1) = {-1, -1, -1, 2, 2, 2}; Sphere(2) = {0, 0, 0, 0.4};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
ball() = Surface In BoundingBox{-0.5, -0.5, -0.5, 0.5, 0.5, 0.5};
box() = Surface{:}; box() -= ball(); MeshSize{:} = 0.8; MeshSize{PointsOf{Surface{ball()};}} = 0.25;
Physical Surface("ball") = ball(); Physical Surface("box") = box(); Physical Volume(1) = {3};
"""


def past_a_sphere(x, radius, slip):
    """Basset's flow: a unit stream along x, in axisymmetric flow or in 3D."""
    r, share = np.sqrt((x**2).sum(axis=0)), 1 / (1 + 3 * slip / radius)
    stokeslet, dipole = radius * (2 + share) / (4 * r), share * radius**3 / (4 * r**3)
    velocity = (3 * dipole - stokeslet) * x[0] * x / r**2
    velocity[0] += 1 - stokeslet - dipole
    return velocity


def drag(radius, slip):
    return 6 * np.pi * radius * (2 + 1 / (1 + 3 * slip / radius)) / 3


def slipping_sphere(parameters, length, exact, order=4, degree=4, size_factor=1):
    def radial(X):
        r = ufl.sqrt(ufl.dot(X, X))
        return X / r * (5 - r) / 4

    return hp.StokesProblem(
        hp.read_mesh(MESHES / "sphere.geo", order, size_factor=size_factor),
        hp.Mapping(parameters, [(radial, lambda radius: radius - 1)]),
        boundaries={
            "sphere": hp.Slip(length),
            "outer": hp.Velocity(hp.Physical(exact)),
            "axis": hp.Axis(),
        },
        outputs={"drag": hp.Force("sphere", "x"), "shear": hp.WallShear("sphere")},
        axisymmetric=True,
        degree=degree,
    )


@pytest.mark.lengthy
def test_a_sphere_of_any_radius_and_slip_length():
    parameters = [hp.Parameter("radius", 1, 2), hp.Parameter("slip", 0, 20)]
    model = hp.solve_pgd(
        slipping_sphere(parameters, "slip", past_a_sphere), tol=None, progress=False
    )
    radius, slip = np.meshgrid([1, 1.37, 2], [0, 0.02, 0.4, 3, 20])
    assert model.output("drag", radius=radius, slip=slip) == pytest.approx(
        drag(radius, slip), rel=1e-4
    )
    shear = 1 / (radius + 3 * slip)
    assert model.output("shear", radius=radius, slip=slip) == pytest.approx(shear, abs=1e-4)


@pytest.mark.parametrize(("order", "allowed"), [(1, 2e-2), (2, 1e-4), (3, 2e-5)])
@pytest.mark.lengthy
def test_a_bubble_on_cells_of_any_order(order, allowed):
    def exact(x, radius):
        return past_a_sphere(x, radius, np.inf)

    problem = slipping_sphere([hp.Parameter("radius", 1, 2)], None, exact, order, degree=3)
    flow = problem.solve(radius=1.3)
    assert flow.outputs == pytest.approx({"drag": 4 * np.pi * 1.3, "shear": 0}, rel=allowed)


@pytest.mark.lengthy
def test_algorithm_1_takes_a_bubble():
    def exact(x, radius):
        return past_a_sphere(x, radius, np.inf)

    problem = slipping_sphere([hp.Parameter("radius", 1, 1.5)], None, exact, 3, 3, size_factor=2)
    model = hp.solve_pgd(problem, method="greedy", tol=1e-2, output_tol=1e-3, progress=False)
    assert model.output("drag", radius=1.2) == pytest.approx(4 * np.pi * 1.2, rel=2e-3)


@pytest.mark.lengthy
def test_a_ball_in_3d_is_as_accurate_as_one_that_does_not_slip(shared_path):
    mesh = hp.read_mesh(write(shared_path / "ball.geo", BALL), order=3)

    def error(condition, slip):
        stream = hp.Velocity(hp.Physical(lambda x: past_a_sphere(x, RADIUS, slip)))
        sides, outputs = {"ball": condition, "box": stream}, {"drag": hp.Force("ball", "x")}
        flow = hp.StokesProblem(mesh, boundaries=sides, outputs=outputs, degree=2).solve()
        return abs(flow.output("drag") / drag(RADIUS, slip) - 1)

    assert error(hp.Slip(0.1), 0.1) < error(hp.NoSlip(), 0) < 1e-2


def couette(x, slip):
    """The outer wall, at radius 5, turns with unit speed. The inner one, at 1, slips."""
    a = 1 / (5 - 1 / (5 * (1 + 2 * slip)))
    return (a - a / (1 + 2 * slip) / (x**2).sum(axis=0)) * np.array([-x[1], x[0]])


def couette_flow(slip, degree, order, size_factor):
    sides = {"inner": hp.Slip(slip), "outer": hp.Velocity(hp.Physical(lambda x: couette(x, slip)))}
    mesh = hp.read_mesh(MESHES / "couette.geo", order, size_factor=size_factor)
    outputs = {"torque": hp.Torque("inner")}
    return hp.StokesProblem(mesh, boundaries=sides, outputs=outputs, degree=degree).solve()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.lengthy
def test_the_rate_is_k_plus_1(degree):
    def velocity(x):
        return couette(x, 0.3)

    flows = [couette_flow(0.3, degree, degree + 2, size) for size in (1, 0.5)]
    coarse, fine = (each.errors(velocity, lambda x: 0, gradient_of(velocity)) for each in flows)
    assert min(np.log2(coarse[name] / fine[name]) for name in fine) > degree + 0.8
    assert flows[1].output("torque") == pytest.approx(4 * np.pi / (5 * 1.6 - 0.2), rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.lengthy
def test_a_channel_that_the_mapping_turns(dim):
    motion = hp.motions.rotate("angle", about=(0,) * dim)
    mapping = hp.Mapping([hp.Parameter("angle", 0, 1)], motion)
    sides = {
        "left": hp.Pressure(1),
        "right": hp.Traction(),
        "bottom": hp.Slip(0.25),
        "top": hp.Slip(),
    }
    outputs = {
        "rate": hp.FlowRate("right"),
        "shear": hp.WallShear("bottom", "y"),
        "push": hp.Force("top", "y"),
    }
    problem = hp.StokesProblem(
        unit_box(dim, 2),
        mapping,
        boundaries=sides | dict.fromkeys(SIDES[4 : 2 * dim], hp.Slip()),
        outputs=outputs,
        degree=2,
    )
    exact = {"rate": 1 / 3 + 0.25, "shear": np.sin(0.7), "push": np.cos(0.7) / 2}
    assert problem.solve(angle=0.7).outputs == pytest.approx(exact, rel=1e-9)
    flow = problem.evaluate(hp.solve_pgd(problem, progress=False), angle=0.7)
    assert flow.outputs == pytest.approx(exact, rel=1e-4)


def test_the_shear_on_a_wall_that_moves_through_its_own_plane():
    def velocity(x):
        return np.array([x[1] ** 2 + 2 * x[1], x[0] ** 2])

    outputs = {"floor": hp.WallShear("bottom"), "side": hp.WallShear("right", "y")}
    sides = {SIDES[:4]: hp.Velocity(hp.Physical(velocity))}
    flow = stretched_channel(boundaries=sides, outputs=outputs, viscosity=3).solve(height=2)
    assert flow.outputs == pytest.approx({"floor": 3 * (2 + 1), "side": -3 * (2 + 2 + 2)})


def test_fluid_between_round_walls_with_no_friction_is_free_to_spin():
    mesh = hp.read_mesh(MESHES / "couette.geo", size_factor=2)
    with pytest.raises(hp.HDGPGDError, match="spin inside its walls"):
        hp.StokesProblem(mesh, boundaries={("inner", "outer"): hp.Slip()}, source=(1, 0))
