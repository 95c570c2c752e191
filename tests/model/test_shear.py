"""The shear stress on walls, against exact flows."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import sphere
from hypothesis import given, settings
from hypothesis import strategies as st
from model import synthetic
from numpy.testing import assert_allclose

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.view.plot import canvas

AT = {"a": 0.6, "b": 0.7}
MESHES = Path(__file__).parents[2] / "meshes"
# A channel whose walls are in groups that overlap, with a plate in it and a baffle on its floor.
CHANNEL = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {2, 1, 0};
Point(5) = {0, 1, 0};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5}; Plane Surface(1) = {1}; Physical Surface("fluid") = {1};
Physical Curve("in") = {5}; Physical Curve("out") = {3}; Physical Curve("roof") = {4};
Physical Curve("floor") = {1, 2}; Physical Curve("walls") = {1, 2, 4};
Physical Curve("end") = {2};
Mesh.MeshSizeMax = 0.4;
"""
THIN_WALLS = """
Point(6) = {1, 0.4, 0}; Point(7) = {0.5, 0.7, 0}; Point(8) = {1.5, 0.7, 0};
Line(6) = {2, 6}; Line(7) = {7, 8}; Curve{6, 7} In Surface{1};
Physical Curve("baffle") = {6}; Physical Curve("plate") = {7};
"""


def channel(folder, walls, script=CHANNEL, **options):
    """Driven by a pressure gradient of 3."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / "channel.geo").write_text(script)
    MPI.COMM_WORLD.barrier()
    stretch = (lambda X: (0, X[1]), lambda height: height - 1)
    problem = hp.StokesProblem(
        hp.read_mesh(folder / "channel.geo", order=1),
        hp.Mapping([hp.Parameter("height", 0.5, 2)], [stretch]),
        boundaries={"in": hp.Pressure(6), "out": hp.Pressure(0), **walls},
        degree=2,
        viscosity=0.3,
        **options,
    )
    return hp.solve_pgd(problem, tol=1e-6, progress=False)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_channel_has_poiseuilles_shear_on_every_facet_of_a_name(shared_path):
    channel(shared_path, {"walls": hp.NoSlip()}).save(shared_path / "model.h5")
    model = hp.load(shared_path / "model.h5")
    for name, length in {"walls": 4, "floor": 2, "roof": 2, "end": 1, ("roof", "end"): 3}.items():
        shear = model.wall_shear(name, height=1.4)
        assert (shear.area, shear.mean, shear.peak) == pytest.approx((length, 2.1, 2.1), rel=1e-5)
        assert_allclose(shear.vectors - [2.1, 0], 0, atol=2e-5)
    shear = model.wall_shear("walls", height=1.4)
    assert_allclose(shear.points, np.column_stack([shear.arc_length, 1.4 * shear.piece]), atol=1e-9)
    assert_allclose(shear.along, 2.1, rtol=1e-5)
    assert_allclose(shear.normals[:, 1], 1 - 2 * shear.piece)


def test_a_pipe_has_poiseuilles_shear_and_its_axis_none(tmp_path):
    script = CHANNEL.replace('Physical Curve("walls") = {1, 2, 4};', "")
    model = channel(tmp_path, {"roof": hp.NoSlip(), "floor": hp.Axis()}, script, axisymmetric=True)
    shear = model.wall_shear("roof", height=1.4)
    assert (shear.area, shear.mean) == pytest.approx((2 * np.pi * 1.4 * 2, 2.1), rel=1e-5)
    with pytest.raises(hp.HDGPGDError, match="lies on the axis"):
        model.wall_shear("floor", height=1.4)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_thin_wall_is_followed_along_both_sides(shared_path):
    walls = {("walls", "baffle", "plate"): hp.NoSlip()}
    model = channel(shared_path, walls, CHANNEL + THIN_WALLS)
    paths = {
        "plate": [(0.5, 0.7), (1.5, 0.7), (0.5, 0.7)],
        "baffle": [(1, 0), (1, 0.4), (1, 0)],
        ("floor", "baffle"): [(0, 0), (1, 0), (1, 0.4), (1, 0), (2, 0)],
    }
    for name, corners in paths.items():
        shear = model.wall_shear(name, height=1.0)
        lengths = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
        exact = [np.interp(shear.arc_length, lengths, each) for each in np.transpose(corners)]
        assert_allclose(shear.points.T, exact, atol=1e-9)
        assert shear.area == pytest.approx(lengths[-1]) and not shear.piece.any()
    assert model.wall_shear("floor", height=1.0).piece.max() == 1  # the baffle parts it
    plate = model.wall_shear("plate", height=1.0)
    assert plate.normals[[0, -1], 1] == pytest.approx([1, -1])  # over the top first


def test_couette_flow_has_the_shear_of_the_cauchy_stress():
    """Between cylinders, ν ∂u/∂n is wrong by ν u / r on the wall that turns."""
    turning = hp.Velocity(hp.Physical(lambda x: np.array([-x[1], x[0]])))
    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", order=4, size_factor=2),
        hp.Mapping([hp.Parameter("scale", 1, 2)], [(lambda X: X, lambda scale: scale - 1)]),
        boundaries={"inner": turning, "outer": hp.NoSlip()},
        degree=4,
        viscosity=2.0,
    )
    shear = hp.solve_pgd(problem, progress=False).wall_shear("inner", scale=1.5)
    assert shear.mean == pytest.approx(4 * 25 / 24, rel=1e-3)
    assert_allclose(shear.along, 4 * 25 / 24, rtol=3e-3)  # clockwise, against the wall's motion
    angles = shear.arc_length / 1.5
    assert_allclose(shear.points.T, [-1.5 * np.cos(angles), 1.5 * np.sin(angles)], atol=1e-5)


def test_stokess_sphere_has_its_peak_at_the_equator():
    model = hp.solve_pgd(sphere.build_problem(size_factor=0.7), tol=1e-4, progress=False)
    shear, peak = model.wall_shear("sphere", radius=2.0), 1.5 / 2
    assert_allclose(shear.along, peak * np.sin(shear.arc_length / 2), atol=2e-4)
    assert (shear.peak, shear.mean) == pytest.approx((peak, peak * np.pi / 4), rel=2e-4)
    assert shear.peak_point == pytest.approx([0, 2], abs=0.02)
    assert shear.area == pytest.approx(16 * np.pi, rel=1e-6)


def exact_on_floor(points, a, b):
    """The synthetic flow's shear on y = b² x², and the area over that of its projection."""
    normals = np.zeros(points.shape)
    normals[:, 0], normals[:, 1] = -2 * b**2 * points[:, 0], 1
    stretch = np.linalg.norm(normals, axis=1)
    normals /= stretch[:, None]
    gradient = synthetic.velocity_gradient(points, a, b)
    viscosity = synthetic.VISCOSITY * synthetic.viscosity_ratio(a, b)
    traction = viscosity * np.einsum("pij,pj->pi", gradient + gradient.mT, normals)
    return traction - normals * np.vecdot(traction, normals)[:, None], stretch


@pytest.mark.parametrize("dim", [2, 3])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(a=st.floats(0.1, 1), b=st.floats(-0.5, 0.8))
def test_a_curved_wall_has_the_exact_shear(dim, a, b):
    model = synthetic.with_varying_viscosity(synthetic.build(dim, 5 - dim))
    shear = model.wall_shear("floor", a=a, b=b)
    assert_allclose(shear.vectors, exact_on_floor(shear.points, a, b)[0], atol=1e-8)
    x = np.linspace(0, 1, 20001)  # the shear does not depend on z
    vectors, stretch = exact_on_floor(synthetic.bend(np.outer(x, np.eye(dim)[0]), a, b), a, b)
    sizes = np.linalg.norm(vectors, axis=1)
    assert shear.peak == pytest.approx(sizes.max(), rel=1e-7)
    assert shear.area == pytest.approx(np.trapezoid(stretch, x), rel=1e-7)
    assert shear.mean * shear.area == pytest.approx(np.trapezoid(sizes * stretch, x), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_the_shear_does_not_depend_on_the_ranks(dim):
    spread, whole = (
        synthetic.with_baffle(synthetic.build(dim, 2, comm=comm)).wall_shear(("baffle", 3), **AT)
        for comm in (MPI.COMM_WORLD, None)
    )
    for name in ("points", "vectors", "mean", "peak", "arc_length" if dim == 2 else "triangles"):
        assert_allclose(getattr(spread, name), getattr(whole, name), atol=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_the_plot_shows_the_magnitude(dim):
    model = synthetic.build(dim, 5 - dim, comm=MPI.COMM_WORLD)
    shear = model.wall_shear("floor", **AT)
    with canvas.off_screen():
        ax = hp.plot.wall_shear(model, "floor", AT)
    if MPI.COMM_WORLD.rank == 0 and dim == 2:
        assert_allclose(ax.lines[0].get_data(), [shear.arc_length, shear.magnitude])
    elif MPI.COMM_WORLD.rank == 0:
        assert ax.collections[0].get_array().max() == pytest.approx(shear.peak, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["flor", 8, True, None, (), ("floor", ["roof"])])
def test_an_unknown_boundary_is_refused(name):
    with pytest.raises(hp.HDGPGDError, match=r"no boundary.*'floor'"):
        synthetic.build(comm=MPI.COMM_WORLD).wall_shear(name, **AT)


def test_an_old_file_says_what_it_may_leave_out():
    old = hp.load(Path(__file__).parent / "data" / "sphere-v1.h5")
    assert old.wall_shear("sphere", radius=2.0).mean == pytest.approx(3 * np.pi / 16, rel=0.05)
    shapes = replace(old.data.shapes, boundary_names={"sphere": 1})
    with pytest.warns(UserWarning, match="does not say whether the tags"):
        hp.Model(replace(old.data, shapes=shapes)).wall_shear("sphere", radius=2.0)
