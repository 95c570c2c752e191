"""`Mapping.from_geometry` puts the walls where the script has them, in unseen shapes too."""

import math

from mpi4py import MPI

import gmsh
import junction
import numpy as np
import pytest
from common import reference_values
from hypothesis import given, settings
from hypothesis import strategies as st
from mapping.samples import ANNULUS, MESHES, measures, unit_box, write
from scipy.spatial import KDTree

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets, boundary_distances
from dolfinx_hdgpgd.mapping.mapping import deformation_of, remade

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OCC = 'SetFactory("OpenCASCADE");\n'
CHANNEL = (
    OCC
    + """DefineConstant[ x = 0, y = 0, r = 0.3, turn = 0, h = 0.5 ];
Rectangle(1) = {-2, -1, 0, 4, 2};
%s
BooleanDifference(9) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
body() = Curve In BoundingBox{-1.9, -1.01, -1, 1.9, 0.999, 1};
wall() = Curve{:};  wall() -= body();
Physical Curve("body") = body();  Physical Curve("wall") = wall();
Mesh.MeshSizeMax = h;  Mesh.MeshSizeFromCurvature = 10;
"""
)
POST = CHANNEL % "Disk(2) = {x, y, 0, r};"


class Followed:
    """A mesh and the mapping that follows its geometry."""

    def __init__(self, mesh, **ranges):
        self.mesh, self.names = mesh, list(ranges)
        self.mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter(n, *ranges[n]) for n in ranges])
        self.deformation = deformation_of(self.mapping, mesh)

    def nodes(self, **shape):
        factors = self.deformation.factors(np.array([[shape[name] for name in self.names]], float))
        return np.tensordot(factors[0], self.deformation.nodes, 1)

    def on(self, group, **shape):
        """The mapped nodes of a group on all ranks, as (dim, nodes)."""
        mesh = self.mesh
        tags = np.maximum(mesh.boundary_tags, mesh.interface_tags)
        cells, sides = np.nonzero(np.isin(tags, mesh.all_tags_of(group)))
        nodes = self.nodes(**shape)[cells[:, None], facet_nodes(mesh.dim, mesh.order)[sides]]
        return np.concatenate(mesh.comm.allgather(nodes.reshape(-1, mesh.dim))).T

    def size(self, **shape):
        return measures(self.mesh, self.nodes(**shape))["fluid"]

    @property
    def squeeze(self):
        return self.mapping.distortion(self.mesh).squeeze.value


@pytest.fixture
def read(shared_path):
    return lambda script, order=2, **more: hp.read_mesh(
        write(shared_path / "a.geo", script), order, **more
    )


def test_the_junction_matches_the_reference():
    problem = junction.build_problem(degree=4, size_factor=2)
    error = problem.mapping.wall_error
    assert error.mapping < error.mesh < 1e-6
    model = hp.solve_pgd(problem, tol=None, output_tol=2e-6)
    for shape, exact in reference_values("junction"):
        assert model.output("rate", **shape) == pytest.approx(exact["rate"], rel=2e-5)


@pytest.fixture(scope="module")
def coarse_junction():
    mesh = hp.read_mesh(MESHES / "junction.geo", 3, size_factor=3, constants={"fillet": 1.1})
    return Followed(mesh, nu=(1, 2), angle=(0.35, 0.95), fillet=(0.2, 1))


@settings(max_examples=20)
@given(st.floats(0.35, 0.95), st.floats(0.2, 1))
@pytest.mark.nightly
def test_any_junction_has_its_true_area_and_its_centre_line(coarse_junction, angle, fillet):
    c, s, t = math.cos(angle), math.sin(angle), fillet * math.tan(angle / 2)
    x = np.array([-3, (0.7 - c / 2) / s, 3 * c + 0.7 * s, 3 * c, 0, -3])
    y = np.array([0, 0, 0.5 + 3 * s - 0.7 * c, 0.5 + 3 * s, 0.5, 0.5])
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 + fillet * t - fillet**2 * angle / 2
    shape = {"nu": 1.5, "angle": angle, "fillet": fillet}
    assert coarse_junction.size(**shape) == pytest.approx(area, rel=1e-6)
    assert np.abs(coarse_junction.on("centre", **shape)[1]).max() < 1e-15
    assert all(each.axes == [1, 2] for each in coarse_junction.deformation.displacement_factors)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_function_is_followed_alike_on_any_ranks_and_in_any_units():
    def post(radius=0.3, lift=0.0, unit=1.0):
        occ = gmsh.model.occ
        box = occ.addRectangle(-unit, -unit, 0, 2 * unit, 2 * unit)
        disk = occ.addDisk(0, lift * unit, 0, radius * unit, radius * unit)
        occ.cut([(2, box)], [(2, disk)])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [5], name="post")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3 * unit)
        gmsh.option.setNumber("Mesh.ScalingFactor", 1e-6 / unit)

    tables = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        followed = Followed(hp.read_mesh(post, 2, comm=comm), radius=(0.2, 0.5), lift=(-0.2, 0.2))
        x, y = followed.on("post", radius=0.47, lift=0.13) * 1e6
        np.testing.assert_allclose(np.hypot(x, y - 0.13), 0.47, rtol=1e-10)
        centres = np.concatenate(
            comm.allgather(followed.nodes(radius=0.47, lift=0.13).mean(axis=1))
        )
        tables.append(centres[np.argsort(np.concatenate(comm.allgather(followed.mesh.cell_ids)))])
    np.testing.assert_allclose(*tables, atol=1e-15)


def test_posts_that_swap_their_tags_keep_their_names(read):
    script = """x = DefineNumber[-0.3, Name "x"];  Rectangle(1) = {-2, -1, 0, 4, 2};
    Circle(11 + (x > 0)) = {x, 0.5, 0, 0.2};  Circle(12 - (x > 0)) = {-x, -0.5, 0, 0.2};
    Curve Loop(11) = {11};  Curve Loop(12) = {12};  Plane Surface(2) = {1, 11, 12};
    Physical Curve("upper") = {11};  Physical Surface("fluid") = {2};  Mesh.MeshSizeMax = 0.3;
    """
    with pytest.warns(UserWarning, match=r"puts the boundary of \[.*\] near .* in \[.*\] for x=0"):
        followed = Followed(read(OCC + script), x=(-0.4, 0.4))
    x, y = followed.on("upper", x=0.37)
    np.testing.assert_allclose(np.hypot(x - 0.37, y - 0.5), 0.2, atol=1e-9)


def test_a_seam_that_enters_the_fluid_is_no_change_of_topology(read):
    followed = Followed(read(CHANNEL % "Disk(2) = {0, y - 1.05, 0, r};"), y=(0, 0.2))
    x, y = followed.on("body", y=0.17)
    np.testing.assert_allclose(np.hypot(x, y + 0.88), 0.3, atol=1e-4)


@pytest.mark.parallel
@pytest.mark.lengthy
@pytest.mark.nightly
def test_interfaces_and_thin_walls_follow_even_without_a_name(read):
    script = (
        OCC
        + """DefineConstant[ r = 0.3, tilt = 0 ];
    Rectangle(1) = {-1, -1, 0, 3, 2};  Disk(2) = {0, 0, 0, r};
    Point(20) = {1 - tilt, -0.5, 0};  Point(21) = {1 + tilt, 0.5, 0};  Line(20) = {20, 21};
    BooleanFragments{ Surface{1, 2}; Curve{20}; Delete; }{}
    Physical Curve("plate") = {20};
    Physical Surface("core") = {2};  Physical Surface("rest") = {3};
    Mesh.MeshSizeMax = 0.25;  Mesh.RecombineAll = 1;
    """
    )
    ranges, shape = {"r": (0.2, 0.5), "tilt": (-0.2, 0.2)}, {"r": 0.45, "tilt": 0.15}
    both, rest = (Followed(read(script, 3, fluid=x), **ranges) for x in [("core", "rest"), "rest"])
    core = both.nodes(**shape)[both.mesh.cells_in("core")]
    radius = max(both.mesh.comm.allgather(np.linalg.norm(core, axis=2).max(initial=0)))
    assert radius == pytest.approx(0.45)
    assert rest.size(**shape) == pytest.approx(6 - np.pi * 0.45**2, rel=1e-4)
    for followed in (both, rest):
        x, y = followed.on("plate", **shape)
        np.testing.assert_allclose(x, 1 + 0.3 * y, atol=1e-10)
        assert not followed.mapping.floating_tags


def are_translates(first, second, vector, within=1e-11):
    return KDTree(second.T).query(first.T + vector)[0].max() < within


def test_the_sides_of_a_shearing_cell_stay_translates(read):
    script = """DefineConstant[ angle = 0.2, r = 0.2 ];  a = Cos(angle);  b = Sin(angle);
    Point(1) = {0, 0, 0};  Point(2) = {a, b, 0};  Point(3) = {a, b + 1, 0};  Point(4) = {0, 1, 0};
    Point(5) = {a / 2, b / 2 - r / 2, 0};  Point(6) = {a / 2, 1 + b / 2 - r / 2, 0};
    Spline(1) = {1, 5, 2};  Line(2) = {2, 3};  Spline(3) = {4, 6, 3};  Line(4) = {1, 4};
    Curve Loop(1) = {1, 2, -3, -4};  Plane Surface(1) = {1};  Mesh.MeshSizeMax = 0.2;
    Periodic Curve{2} = {4} Translate{a, b, 0};  Periodic Curve{3} = {1} Translate{0, 1, 0};
    For i In {1:4}
      Physical Curve(i) = {i};
    EndFor
    """
    followed = Followed(read(script), angle=(0, 0.6), r=(0.1, 0.3))
    bottom, right, top, left = (followed.on(i, angle=0.53, r=0.12) for i in (1, 2, 3, 4))
    shift = right.mean(axis=1) - left.mean(axis=1)
    assert shift == pytest.approx([math.cos(0.53), math.sin(0.53)], abs=1e-4)
    assert are_translates(left, right, shift)
    assert are_translates(bottom, top, [0, 1], 2e-8)  # Gmsh's own nodes differ by 9e-9
    assert np.ptp(right[0]) < 1e-13


@pytest.mark.nightly
def test_a_post_moves_between_the_lids_of_a_slab_which_stay_translates(read):
    script = (
        OCC
        + """DefineConstant[ x = 0, depth = 0.4 ];
    Rectangle(1) = {-1, -1, 0, 2, 2};  Disk(2) = {x, 0, 0, 0.3};
    BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
    new() = Extrude{0, 0, depth}{ Surface{3}; Layers{1}; };
    Physical Surface("floor") = {3};  Physical Surface("lid") = {new(0)};
    Physical Surface("post") = {new(6)};  Mesh.MeshSizeMax = 0.4;
    """
    )
    followed = Followed(read(script), x=(-0.45, 0.45), depth=(0.2, 0.5))
    floor, lid, post = (followed.on(name, x=0.4, depth=0.25) for name in ("floor", "lid", "post"))
    assert are_translates(floor, lid, [0, 0, 0.25])
    np.testing.assert_allclose(np.hypot(post[0] - 0.4, post[1]), 0.3, atol=1e-8)
    assert followed.squeeze > 0.15


@pytest.mark.nightly
def test_a_branch_slides_over_a_pipe_while_its_seam_jumps():
    # OpenCASCADE moves the branch's seam to the other side at an angle of π / 4.
    mesh = hp.read_mesh(MESHES / "tee.geo", 2, size_factor=1.6)
    followed = Followed(mesh, angle=(0.7, 1.2))
    x, y, z = followed.on("wall", angle=0.74)
    off_branch = np.hypot(y * math.cos(0.74) - x * math.sin(0.74), z) - 0.3
    error = followed.mapping.wall_error
    assert np.minimum(np.abs(np.hypot(y, z) - 0.5), np.abs(off_branch)).max() < error.mesh / 3
    assert followed.squeeze > 0.2


@pytest.mark.nightly
def test_a_filleted_chamber_has_its_true_volume():
    mesh = hp.read_mesh(MESHES / "chamber.geo", 2, size_factor=1.3)
    followed = Followed(mesh, radius=(0.2, 0.4), fillet=(0.1, 0.2))
    r, f = 0.37, 0.11
    ring = 2 * np.pi * f**2 * (r * (1 - np.pi / 4) + f * (5 / 6 - np.pi / 4))  # by Pappus
    change = followed.size(radius=r, fillet=f) - followed.size(radius=r, fillet=0.2)
    wide = 2 * np.pi * 0.2**2 * (r * (1 - np.pi / 4) + 0.2 * (5 / 6 - np.pi / 4))
    assert change == pytest.approx(ring - wide, rel=1e-2)
    assert followed.size(radius=r, fillet=f) == pytest.approx(np.pi * (1 + r**2) + ring, rel=1e-3)


@pytest.mark.nightly
def test_a_serpentine_has_its_true_area():
    mesh = hp.read_mesh(MESHES / "serpentine.geo", 3, size_factor=2)
    followed = Followed(mesh, width=(0.25, 0.55), radius=(0.35, 0.7))
    assert followed.size(width=0.3, radius=0.66) == pytest.approx(
        0.3 * (8 + 3 * np.pi * 0.66), rel=1e-4
    )


@pytest.mark.nightly
def test_a_spline_nozzle_matches_a_fresh_mesh_and_keeps_its_axis():
    followed = Followed(hp.read_mesh(MESHES / "nozzle.geo", 3), throat=(0.25, 0.7))
    fresh = hp.read_mesh(MESHES / "nozzle.geo", 3, constants={"throat": 0.3})
    assert followed.size(throat=0.3) == pytest.approx(measures(fresh)["fluid"], rel=1e-6)
    assert np.abs(followed.on("axis", throat=0.3)[1]).max() < 1e-15
    assert followed.mapping.wall_error.modes <= 6


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_turn_that_folds_a_linear_extension_is_unfolded(read):
    ellipse = "Disk(2) = {0, 0, 0, 0.6, 0.2};  Rotate{{0, 0, 1}, {0, 0, 0}, turn}{ Surface{2}; }"
    mesh, turn = read(CHANNEL % ellipse), hp.Parameter("turn", -2, 2)
    linear = hp.Mapping.from_boundaries(mesh, [turn], {"body": hp.motions.rotate("turn", (0, 0))})
    assert linear.distortion(mesh).squeeze.value < 0
    followed = Followed(mesh, turn=(-2, 2))
    assert followed.squeeze > 0.05
    turned = ([1, 1j] @ followed.on("body", turn=1.9)) * np.exp(-1.9j)
    np.testing.assert_allclose(np.hypot(turned.real / 0.6, turned.imag / 0.2), 1, atol=5e-3)


@pytest.mark.nightly
def test_the_walls_beside_a_plug_slide_with_it_and_stay_translates(read):
    script = (
        OCC
        + """DefineConstant[ x = 0 ];
    Rectangle(1) = {-3, -0.5, 0, 6, 1};  Disk(2) = {x, 0, 0, 0.42};
    BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
    Physical Curve("floor") = Curve In BoundingBox{-4, -1, -1, 4, -0.49, 1};
    Physical Curve("lid") = Curve In BoundingBox{-4, 0.49, -1, 4, 1, 1};
    Physical Curve("inlet") = Curve In BoundingBox{-4, -1, -1, -2.9, 1, 1};
    Mesh.MeshSizeMax = 0.3;
    """
    )
    with pytest.warns(UserWarning, match="nodes slide along 'floor', 'lid'. Data"):
        followed = Followed(read(script), x=(-2, 2))
    assert followed.squeeze > 0.05
    assert are_translates(followed.on("floor", x=1.7), followed.on("lid", x=1.7), [0, 1], 1e-10)
    np.testing.assert_allclose(followed.on("inlet", x=1.7), followed.on("inlet", x=0), atol=1e-14)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_the_distances_from_the_true_walls_are_those_of_chords(read):
    followed = Followed(read(ANNULUS, 1), inner=(0.5, 1.5))
    deformation = followed.deformation
    with TrackedFacets(deformation.domain, deformation.box) as walls:
        distances = boundary_distances(walls, deformation, np.array([1.4]), np.array([[0.5]]))
    ends = followed.nodes(inner=1.4)[walls.cells[:, None], facet_nodes(2, 1)[walls.sides]]
    radii = np.linalg.norm(ends.mean(axis=1), axis=1)
    np.testing.assert_allclose(distances[:, 0], np.where(radii < 1.5, radii - 1.4, 2 - radii))
    sagitta = 1.5 * (1 - math.cos(math.pi / 16))  # of the inner circle's 16 chords
    assert followed.mapping.wall_error.total == pytest.approx(sagitta)


@pytest.mark.nightly
def test_a_mapping_is_made_again_on_a_mesh_of_another_shape(read):
    first, other = (
        Followed(read(ANNULUS), inner=(0.5, 1.5)),
        read(ANNULUS, 3, constants={"inner": 0.6}),
    )
    deformation = deformation_of(remade(first.mapping, other), other)
    nodes = np.tensordot(deformation.factors(np.array([[1.2]]))[0], deformation.nodes, 1)
    assert np.linalg.norm(nodes, axis=2).min() == pytest.approx(1.2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("script", "ranges", "cause"),
    [
        (POST, {"r": (0.2, 0.4), "y": (0, 0.8)}, r"changes its topology at y=0.7 \(with r=0.3\)"),
        (POST, {"r": (-0.1, 0.4)}, r"cannot be built \(.*\) at r=0\."),
    ],
    ids=["touching", "no disk"],
)
def test_refusals(read, script, ranges, cause):
    with pytest.raises(hp.HDGPGDError, match=cause):
        Followed(read(script), **ranges)


@pytest.mark.nightly
def test_a_script_with_a_kink_and_a_jump(read):
    script = ANNULUS.replace("];", "];  inner += Abs(offset - 0.1) + (offset > 0.2) / 4;", 1)
    followed = Followed(read(script), offset=(0, 0.3))
    for offset in (0.07, 0.0999, 0.1001, 0.1999, 0.2001):
        x, y = followed.on("inner", offset=offset)
        radius = 1 + abs(offset - 0.1) + (offset > 0.2) / 4
        np.testing.assert_allclose(np.hypot(x - offset, y), radius, atol=1e-5)


def test_a_mesh_without_a_geometry_is_refused():
    with pytest.raises(hp.HDGPGDError, match="only a mesh"):
        Followed(unit_box(2, 2), a=(0, 1))


def test_a_parameter_that_moves_nothing_gets_a_warning(read):
    mesh = read(ANNULUS)
    with pytest.warns(UserWarning, match="'i' moves nothing|'h' moves no boundary") as caught:
        Followed(mesh, h=(0.2, 0.5), i=(0, 1))
    assert len(caught) == 2
    with pytest.warns(UserWarning, match=r"has none of \['iner'\]"):
        Followed(mesh, iner=(0.8, 1.2))


def test_a_fold_that_nothing_mends_comes_with_advice(read):
    mesh = read(ANNULUS.replace("h = 0.4", "h = 0.8"), 1)
    with pytest.warns(UserWarning, match=r"folds the mesh.*constants=\{'offset': 0.6\}"):
        Followed(mesh, offset=(0, 1.2))
