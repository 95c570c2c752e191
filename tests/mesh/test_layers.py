"""Thin layers of cells on curved walls, and other cells that curving tangles."""

from mpi4py import MPI

import numpy as np
import pytest
from mapping.samples import size_field

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.mesh.meshing import remesh

RING = """SetFactory("OpenCASCADE");
r = 1; b = 1; first = 2e-5;
Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, r, b * r};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Field[1] = BoundaryLayer; Field[1].CurvesList = {2};
Field[1].Size = first; Field[1].Ratio = 4; Field[1].Thickness = 0.1; Field[1].Quads = 1;
BoundaryLayer Field = 1;
Mesh.MeshSizeMax = 0.5;
"""


@pytest.fixture
def ring(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "ring.geo").write_text(RING)
    return shared_path / "ring.geo"


@pytest.mark.parallel
@pytest.mark.lengthy
def test_couette_flow_is_right_in_layers_that_follow_their_wall(ring):
    mesh = hp.read_mesh(ring)
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, [hp.Parameter("r", 0.7, 1.3)]),
        degree=3,
        boundaries={2: hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]])), 3: hp.NoSlip()},
        outputs={"torque": hp.Torque(2)},
    )
    for r in (0.7, 1.3):
        exact = -16 * np.pi * r**2 / (4 - r**2)
        assert problem.solve(r=r).output("torque") == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("first", "is_refused"), [(1e-6, False), (1e-7, True)])
def test_layers_too_thin_for_the_arithmetic_are_refused(ring, first, is_refused):
    problem = hp.StokesProblem(
        hp.read_mesh(ring, constants={"first": first}),
        degree=3,
        boundaries={2: hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]])), 3: hp.NoSlip()},
        outputs={"torque": hp.Torque(2)},
    )
    if is_refused:
        with pytest.raises(hp.HDGPGDError, match="Make the thinnest layers"):
            problem.solve()
    else:
        assert problem.solve().output("torque") == pytest.approx(-16 * np.pi / 3, rel=1e-4)


@pytest.mark.parametrize("order", [2, 3])
def test_layers_on_an_ellipse_are_valid_and_leave_the_wall_in_place(ring, order):
    mesh = hp.read_mesh(ring, order, constants={"b": 0.5})
    assert cell_quality(mesh.cell_nodes, order).min() > 0.05
    levels = np.hypot(mesh.cell_nodes[..., 0], 2 * mesh.cell_nodes[..., 1])
    on_wall = np.count_nonzero(np.abs(levels - 1) < 1e-12, axis=1)
    assert np.count_nonzero(on_wall == order + 1) == np.count_nonzero(mesh.boundary_tags == 2)


@pytest.mark.nightly
def test_extruded_layers_bend_within_the_planes_on_which_they_end(ring):
    ring.write_text(
        RING + "Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; }\nMesh.MeshSizeMax = 1;"
    )
    mesh = hp.read_mesh(ring, 2, constants={"first": 2e-3})
    assert cell_quality(mesh.cell_nodes, 2).min() > 0.1
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("drop", 1, 2)]),
        boundaries={1: hp.Pressure(1), 4: hp.Traction(), (2, 3): hp.NoSlip()},
        outputs={"rate": hp.FlowRate(4)},
    )
    exact = np.pi / 8 * (15 - 9 / np.log(2))
    assert problem.solve(drop=1).output("rate") == pytest.approx(exact, rel=0.03)
    assert mesh.cell_nodes[..., 2].min() > -1e-12
    assert mesh.cell_nodes[..., 2].max() < 1 + 1e-12


def test_a_script_that_meshes_itself_is_untangled_too(tmp_path):
    (tmp_path / "throat.geo").write_text("""SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {1, 0.8, 0};
Point(5) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Spline(3) = {3, 4, 5}; Line(4) = {5, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Extrude {{1, 0, 0}, {0, 0, 0}, 2 * Pi} { Surface{1}; }
Mesh.MeshSizeMax = 1; Mesh.MeshSizeMin = 1;
Mesh 3;
""")
    assert cell_quality(hp.read_mesh(tmp_path / "throat.geo").cell_nodes, 3).min() > 0


@pytest.mark.nightly
def test_layers_that_are_extruded_along_the_normals_follow_and_are_meshed_again(tmp_path):
    (tmp_path / "normals.geo").write_text("""r = 1;
Point(1) = {0, 0, 0};
For i In {0:3}
  Point(2 + i) = {r * Cos(i * Pi / 2), r * Sin(i * Pi / 2), 0, 0.5};
  Point(6 + i) = {2 * Cos(i * Pi / 2), 2 * Sin(i * Pi / 2), 0, 0.5};
EndFor
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
  Circle(5 + i) = {6 + i, 1, 6 + (i + 1) % 4};
EndFor
Curve Loop(1) = {5:8};
e[] = Extrude { Curve{1:4}; Layers{{1, 1}, {0.002, 0.01}}; Recombine; };
Curve Loop(100) = {e[0], e[4], e[8], e[12]};
Plane Surface(100) = {1, 100};
Physical Curve("inner") = {1:4}; Physical Curve("outer") = {5:8};
Physical Surface("fluid") = Surface{:};
""")
    mesh = hp.read_mesh(tmp_path / "normals.geo")
    mesh = remesh(mesh, sizes=size_field(mesh, np.full(mesh.num_cells, 0.4)))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, [hp.Parameter("r", 0.9, 1.2)]),
        boundaries={
            "inner": hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]])),
            "outer": hp.NoSlip(),
        },
        outputs={"torque": hp.Torque("inner")},
    )
    exact = -16 * np.pi * 1.2**2 / (4 - 1.2**2)
    assert problem.solve(r=1.2).output("torque") == pytest.approx(exact, rel=1e-3)
