"""`Mapping.from_boundaries` moves the boundaries as asked, and keeps the cells in shape."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mapping.samples import ANNULUS, BALL_IN_BOX, MESHES, measures, unit_box, write
from scipy.spatial.transform import Rotation

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions
from dolfinx_hdgpgd.linear_solver import options
from dolfinx_hdgpgd.mapping.mapping import deformation_of, remade

WORLD = MPI.COMM_WORLD
A = hp.Parameter("a", -0.3, 0.5)
BODY_IN_CHANNEL = """SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -1, 0, 4, 2};
%s;
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
body() = Curve In BoundingBox{-0.9, -0.9, -1, 0.9, 0.9, 1};
wall() = Curve{:};  wall() -= body();
Physical Curve("body") = body();  Physical Curve("wall") = wall();
MeshSize{ PointsOf{ Curve{wall()}; } } = 0.35;  MeshSize{ PointsOf{ Curve{body()}; } } = 0.1;
Mesh.MeshSizeFromCurvature = 12;
"""


def moved(mapping, mesh, *values):
    """The reference and the deformed nodes of each cell, and their order."""
    deformation = deformation_of(mapping, mesh)
    factors = deformation.factors(np.array([values]))[0]
    return deformation.nodes[0], np.tensordot(factors, deformation.nodes, 1), deformation.order


@pytest.mark.parametrize(
    ("body", "motion", "reach", "least"),
    [
        # A gap that shrinks five times allows a det J of 0.2 at best.
        ("Disk(2) = {0, 0, 0, 0.35}", motions.translate(0, "a"), 0.52, 0.17),
        ("Disk(2) = {0, 0, 0, 0.1}", motions.translate(0, "a"), 0.72, 0.13),
        ("Rectangle(2) = {-0.3, -0.3, 0, 0.6, 0.6}", motions.translate(0, "a"), 0.56, 0.1),
        ("Disk(2) = {0, 0, 0, 0.6, 0.15}", motions.rotate("a", (0, 0)), np.pi / 3, 0.35),
    ],
    ids=["cylinder", "thin cylinder", "square", "turning ellipse"],
)
def test_large_motions_keep_det_j_well_above_zero(shared_path, body, motion, reach, least):
    mesh = hp.read_mesh(write(shared_path / "a.geo", BODY_IN_CHANNEL % body), 4)
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("a", -reach, reach)], {"body": motion})
    assert mapping.distortion(mesh).squeeze.value > least
    before = measures(mesh)
    assert measures(mesh, *moved(mapping, mesh, reach)[1:]) == pytest.approx(before, rel=1e-11)


@pytest.mark.parallel
def test_the_modes_depend_on_neither_the_ranks_nor_the_units():
    def nodes(comm, unit):
        mesh = unit_box(2, 6, comm, unit * np.eye(2))
        bump = motions.free_form((0, 0), (unit, unit), (5, 2), {(2, 1): (0, "a")})
        parameters = [hp.Parameter("a", -1.2 * unit, unit)]
        mapping = hp.Mapping.from_boundaries(mesh, parameters, {"y1": bump}, ["y0"])
        start, end, _ = moved(mapping, mesh, unit)
        table = np.concatenate(comm.allgather(np.dstack([start, end]).reshape(-1, 4))) / unit
        return table[np.lexsort(table[:, :2].round(9).T)]

    np.testing.assert_allclose(nodes(WORLD, 1e-6), nodes(MPI.COMM_SELF, 1.0), atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_piston_between_tilted_sliding_walls_squeezes_evenly(dim):
    turn = Rotation.from_rotvec((0, 0, 0.5) if dim == 2 else (0.3, 0.4, 0.5)).as_matrix()[
        :dim, :dim
    ]
    mesh = unit_box(dim, 3, matrix=turn, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    sliding = [name for name in mesh.names if name != "x1"]
    mapping = hp.Mapping.from_boundaries(mesh, [A], {"x1": motions.offset("a")}, sliding)
    start, end, order = moved(mapping, mesh, 0.5)
    assert order == 1
    np.testing.assert_allclose(end @ turn, start @ turn * [0.5, 1, 1][:dim], atol=1e-11)


@pytest.mark.parallel
def test_a_mesh_with_fewer_cells_than_ranks():
    mesh = unit_box(2, 1)
    moving = {"x1": motions.translate("a", 0)}
    mapping = hp.Mapping.from_boundaries(mesh, [A], moving, ["y0", "y1"])
    found = mapping.distortion(mesh)
    assert (found.squeeze.value, found.stretch.value) == pytest.approx((0.7, 1.5))


def test_a_curved_motion_of_a_straight_mesh_is_followed_at_a_higher_order():
    mesh = unit_box(2, 5)
    bump = motions.offset("a", profile=lambda X: ufl.sin(ufl.pi * X[0]))
    mapping = hp.Mapping.from_boundaries(mesh, [A], {"y0": bump})
    assert measures(mesh, *moved(mapping, mesh, 0.5)[1:])["fluid"] == pytest.approx(1 - 1 / np.pi)


@pytest.mark.parallel
def test_an_offset_sphere_is_a_sphere_and_its_axis_stays_at_zero():
    mesh = hp.read_mesh(MESHES / "sphere.geo", 4)
    mapping = hp.Mapping.from_boundaries(mesh, [A], {"sphere": motions.offset("a")}, "axis")
    start, end, _ = moved(mapping, mesh, 0.5)
    on_sphere = np.isclose(np.linalg.norm(start, axis=2), 1)
    np.testing.assert_allclose(np.linalg.norm(end[on_sphere], axis=1), 1.5, rtol=1e-9)
    assert not end[start[..., 1] == 0, 1].any()


def test_an_offset_ball_slides_on_three_planes_of_one_boundary(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", BALL_IN_BOX), 2)
    mapping = hp.Mapping.from_boundaries(mesh, [A], {"ball": motions.offset("a")}, ["symmetry"])
    start, end, _ = moved(mapping, mesh, 0.5)
    on_ball = np.isclose(np.linalg.norm(start, axis=2), 1)
    np.testing.assert_allclose(np.linalg.norm(end[on_ball], axis=1), 1.5, rtol=1e-4)
    assert np.abs(end[np.abs(start) < 1e-12]).max(initial=0) < 1e-12
    assert mapping.distortion(mesh).squeeze.value > 0.5


def test_boundaries_that_meet_may_spell_one_motion_in_two_ways():
    mesh = unit_box(2, 3)
    moving = {
        "x1": motions.scale(lambda a: 1 + a, about=(0, 0)),
        ("y1",): motions.translate(0, lambda a: a / 2) * 2
        + [(lambda X: (2 * X[0], 0), lambda a: a / 2)],
    }
    mapping = hp.Mapping.from_boundaries(mesh, [A], moving, ["x0", "y0"])
    start, end, _ = moved(mapping, mesh, 0.5)
    np.testing.assert_allclose(end, 1.5 * start, atol=1e-12)
    assert len(deformation_of(mapping, mesh).displacement_factors) == 1


RIGHT = motions.translate("a", 0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("moving", "sliding", "cause"),
    [
        ({"x1": RIGHT}, ["y0"], r"'x1' \(moving\) and 'y1' \(fixed\) meet at \(1, 1\)"),
        (
            {"y0": RIGHT, "x1": [(lambda X: (1 - X[1], 0), lambda a: a)]},
            ["x0"],
            r"'x0' \(sliding\) and 'y0' \(moving\) meet at \(0, 0\)",
        ),
        ({("x0", "y0", "y1"): RIGHT, "x1": RIGHT * 2}, [], r"'x1' \(moving\) and 'y0' \(moving\)"),
        ({"x1": RIGHT}, ["x1"], "'x1' is given two motions, or both"),
        ({"right": RIGHT}, [], "no boundary 'right'.*'x0', 'x1'"),
        ({"x1": RIGHT}, ["top"], "no boundary 'top'"),
        ({"x1": motions.translate("b", 0)}, [], "motion of 'x1'.*no parameter 'b'"),
        ({"x1": motions.translate("a", 0, 0)}, [], "is in 3D, but the mesh is 2D"),
        ({"x1": [((1, 0, 0), lambda a: a)]}, [], r"must be of shape \(2,\)"),
        ({"x1": [((np.nan, 0), lambda a: a)]}, [], r"not finite at \(1, 0\)"),
        ({"x0": motions.scale(("a", 1), (0, 0))}, [], "Nothing moves"),
        ({}, None, "Nothing moves"),
        ({"x1": [RIGHT, RIGHT]}, [], "Join them with +"),
        (RIGHT, [], "must be a dict"),
    ],
)
def test_refusals(moving, sliding, cause):
    with pytest.raises(hp.HDGPGDError, match=cause):
        hp.Mapping.from_boundaries(unit_box(2, 2), [A], moving, sliding)


@pytest.mark.parallel
def test_a_curved_boundary_cannot_slide(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", ANNULUS), 2)
    with pytest.raises(hp.HDGPGDError, match=r"'outer' is curved at \("):
        hp.Mapping.from_boundaries(mesh, [A], {"inner": RIGHT}, ["outer"])


def test_a_body_pushed_through_the_wall_is_refused_as_a_fold(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", ANNULUS), 2)
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("a", 0, 1.1)], {"inner": RIGHT})
    with pytest.raises(hp.HDGPGDError, match=r"folds the mesh.* at X = .* for a=1.1\."):
        hp.StokesProblem(mesh, mapping, boundaries={("inner", "outer"): hp.NoSlip()})


@pytest.mark.parallel
def test_a_petsc_without_mumps_gives_the_same_mapping(monkeypatch):
    def nodes():
        mesh = unit_box(2, 4)
        bump = motions.free_form((0, 0), (1, 1), (3, 2), {(1, 1): (0, lambda a: -3 * a)})
        return moved(hp.Mapping.from_boundaries(mesh, [A], {"y1": bump}, ["y0"]), mesh, 0.5)[1]

    expected = nodes()
    monkeypatch.setattr(options, "has_package", lambda name: False)
    np.testing.assert_allclose(nodes(), expected, atol=1e-12)


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.floats(0.02, 0.3), st.integers(0, 1000))
def test_motions_that_agree_are_accepted_however_dependent_their_factors(width, seed):
    rates = np.random.default_rng(seed).uniform(0.5, 2, 7)
    sines = [((1 / 70, 0), lambda a, rate=rate: np.sin(rate * a + 1)) for rate in rates]
    total = motions.translate(lambda a: np.sin(np.multiply.outer(a, rates) + 1).sum(-1) / 70, 0)
    mesh, parameters = unit_box(2, 2, MPI.COMM_SELF), [hp.Parameter("a", 0, width)]
    mapping = hp.Mapping.from_boundaries(
        mesh, parameters, {("x0", "x1"): sines, ("y0", "y1"): total}
    )
    start, end, _ = moved(mapping, mesh, width)
    np.testing.assert_allclose(
        end, start + np.array([np.sin(rates * width + 1).sum() / 70, 0]), atol=1e-9
    )


# A channel with a baffle that stands on its floor, and a plate and a section inside it.
THIN_WALLS = """Point(1) = {0, 0, 0, 0.3};  Point(2) = {1, 0, 0, 0.3};  Point(3) = {4, 0, 0, 0.3};
Point(4) = {4, 1, 0, 0.3};  Point(5) = {0, 1, 0, 0.3};  Point(6) = {1, 0.5, 0, 0.3};
Point(7) = {2, 0.3, 0, 0.3};  Point(8) = {2, 0.7, 0, 0.3};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Line(6) = {2, 6};  Line(7) = {7, 8};
Curve Loop(1) = {1:5};  Plane Surface(1) = {1};  Curve{6, 7} In Surface{1};
Physical Curve("floor", 1) = {1, 2, 6};  Physical Curve("plate", 2) = {7};
Physical Curve("ends", 3) = {3, 5};  Physical Curve("lid", 4) = {4};
"""
LIFT = motions.translate(0, "a")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("moving", "sliding", "fixed", "baffle", "plate"),
    [
        ({"lid": LIFT}, [], [], 0, None),
        ({"lid": LIFT}, [], ["plate"], 0, 0),
        ({"floor": LIFT}, [], "plate", 0.1, 0),
        ({"plate": LIFT}, [], [], 0, 0.1),
        ({("floor", "lid"): LIFT}, ["plate"], [], 0.1, 0.1),
    ],
)
@pytest.mark.lengthy
def test_thin_walls_move_as_they_are_told(shared_path, moving, sliding, fixed, baffle, plate):
    mesh = hp.read_mesh(write(shared_path / "a.geo", THIN_WALLS), 1)
    mapping = hp.Mapping.from_boundaries(mesh, [A], moving, ["ends", *sliding], fixed)
    start, end, _ = moved(mapping, mesh, 0.1)
    x, y = np.moveaxis(start, 2, 0)
    on_baffle, on_plate = (x == 1) & (y <= 0.5), (x == 2) & (abs(y - 0.5) < 0.21)
    assert np.abs((end - start)[on_baffle] - [0, baffle]).max(initial=0) < 1e-12
    assert mapping.floating_tags == ({2} if plate is None else set())
    if plate is None:
        assert ((end - start)[on_plate, 1] > 0.01).all()
    else:
        assert np.abs((end - start)[on_plate] - [0, plate]).max(initial=0) < 1e-12


def test_what_a_thin_wall_cannot_do(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", THIN_WALLS), 1)
    with pytest.raises(hp.HDGPGDError, match="fluid on both sides"):
        hp.Mapping.from_boundaries(mesh, [A], {"plate": motions.offset("a")})
    with pytest.raises(hp.HDGPGDError, match="'plate' is fixed, but also moves"):
        hp.Mapping.from_boundaries(mesh, [A], {"plate": LIFT}, fixed=["plate"])


def test_a_mapping_is_made_again_on_a_finer_mesh():
    coarse, fine = unit_box(2, 2), unit_box(2, 3)
    piston = hp.Mapping.from_boundaries(coarse, [A], {"x1": RIGHT}, iter(["y0", "y1"]))
    by_hand = hp.Mapping([A], motions.scale((lambda a: 1 + a, 1), (0, 0)))
    for mapping in (piston, by_hand):
        start, end, _ = moved(remade(mapping, fine), fine, 0.5)
        np.testing.assert_allclose(end, start * [1.5, 1], atol=1e-12)
    with pytest.raises(hp.HDGPGDError, match="lives on one mesh"):
        remade(hp.Mapping([A], [(ufl.SpatialCoordinate(coarse.mesh), lambda a: a)]), fine)
