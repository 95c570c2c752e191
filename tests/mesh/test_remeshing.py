"""A geometry is meshed again with periodic sides, other constants or given sizes."""

from dataclasses import replace

import gmsh
import numpy as np
import pytest
from mapping.samples import MESHES, PIPE, measures, size_field, unit_box, write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.mesh.meshing import meshed, remesh

pytestmark = pytest.mark.parallel

# The sizes differ between the ends, whose meshes therefore do too.
CHANNEL = """DefineConstant[ length = 2 ];
Point(1) = {0, 0, 0, 0.1};  Point(2) = {length, 0, 0, 0.4};
Point(3) = {length, 1, 0, 0.3};  Point(4) = {0, 1, 0, 0.3};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Curve Loop(1) = {1:4};  Plane Surface(1) = {1};
Physical Curve("left") = {4};  Physical Curve("right") = {2};  Physical Curve("wall") = {1, 3};
"""
# A rod along a duct, so that the faces of the ends have curved edges.
DUCT = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};  Cylinder(2) = {0, 0.5, 0.45, 1, 0, 0, 0.33};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
left() = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
right() = Surface In BoundingBox{0.9, -1, -1, 1.1, 2, 2};
Physical Surface("left") = left();  Physical Surface("right") = right();
MeshSize{:} = 0.5;
"""


def nodes_on(mesh, name):
    cells, sides = np.nonzero(np.isin(mesh.boundary_tags, mesh.tags_of(name)))
    own = mesh.cell_nodes[cells[:, None], facet_nodes(mesh.dim, mesh.order)[sides]]
    return np.concatenate(mesh.comm.allgather(own.reshape(-1, mesh.dim)))


def mismatch(mesh, length):
    left, right = nodes_on(mesh, "left"), nodes_on(mesh, "right") - length * np.eye(mesh.dim)[0]
    return np.linalg.norm(left[:, None] - right, axis=2).min(axis=1).max()


def edge_lengths(mesh):
    vertices = mesh.cell_nodes[:, : mesh.dim + 1]
    lengths = np.linalg.norm(vertices - np.roll(vertices, 1, axis=1), axis=2).mean(axis=1)
    return [np.concatenate(mesh.comm.allgather(each)) for each in (vertices.mean(axis=1), lengths)]


@pytest.mark.lengthy
def test_periodic_ends_last_through_other_constants_and_sizes(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", CHANNEL), 2)
    assert mismatch(mesh, 2) > 0.01
    mesh = remesh(mesh, periodic=[("left", "right")])
    assert mismatch(mesh, 2) < 1e-10
    mesh = meshed(mesh.comm, replace(mesh.source, overrides={"length": 3}))
    mesh = remesh(mesh, order=1, sizes=size_field(mesh, np.full(mesh.num_cells, 0.2)))
    assert (mesh.order, mesh.source.constants) == (1, {"length": 3})
    assert mismatch(mesh, 3) < 1e-10
    assert measures(mesh) == pytest.approx({"fluid": 3, "left": 1, "right": 1, "wall": 6})


@pytest.mark.parametrize("is_own", [True, False])
@pytest.mark.lengthy
def test_curved_periodic_faces_match_node_for_node(shared_path, is_own):
    own = "Periodic Surface{right()} = {left()} Translate{1, 0, 0};\n"
    mesh = hp.read_mesh(write(shared_path / "a.geo", DUCT + is_own * own), 4 if is_own else 1)
    mesh = mesh if is_own else remesh(mesh, order=3, periodic=[("left", "right")])
    assert mismatch(mesh, 1) < 1e-9


@pytest.mark.lengthy
@pytest.mark.nightly
def test_periodic_faces_still_match_after_untangling(shared_path):
    narrow = DUCT.replace("0.33", "0.38").replace("MeshSize{:} = 0.5", "MeshSize{:} = 1")
    own = "Periodic Surface{right()} = {left()} Translate{1, 0, 0};\n"
    assert mismatch(hp.read_mesh(write(shared_path / "a.geo", narrow + own)), 1) < 1e-9


def test_sizes_replace_a_transfinite_mesh():
    mesh = hp.read_mesh(MESHES / "couette.geo", 1)
    sizes = 0.15 * np.linalg.norm(mesh.cell_nodes, axis=2)
    centres, lengths = edge_lengths(remesh(mesh, sizes=size_field(mesh, sizes)))
    ratios = lengths / (0.15 * np.linalg.norm(centres, axis=1))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert 0.6 < ratios.min() < ratios.max() < 1.4


@pytest.mark.lengthy
def test_sizes_replace_extruded_layers(shared_path):
    def build():
        (line,) = gmsh.model.geo.extrude([(0, gmsh.model.geo.addPoint(0, 0, 0))], 2, 0, 0, [2])[1:2]
        gmsh.model.geo.extrude([line], 0, 1, 0, numElements=[1], recombine=True)

    for source, size in [(build, 0.2), (write(shared_path / "a.geo", PIPE), 0.25)]:
        mesh = hp.read_mesh(source, 1)
        _, lengths = edge_lengths(
            remesh(mesh, sizes=size_field(mesh, np.full(mesh.num_cells, size)))
        )
        assert size < 1.1 * np.median(lengths) and lengths.max() < 2 * size


def test_sizes_are_in_the_meshs_own_units_and_plane(shared_path):
    moved = (
        "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} {Surface{1};}\nTranslate {0, 3, 0} {Surface{1};}\n"
    )
    mesh = hp.read_mesh(
        write(shared_path / "a.geo", CHANNEL + moved + "Mesh.ScalingFactor = 10;"), 1
    )
    sizes = 1 + mesh.cell_nodes[..., 1] / 10
    centres, lengths = edge_lengths(remesh(mesh, sizes=size_field(mesh, sizes)))
    assert np.median(lengths / (1 + centres[:, 1] / 10)) == pytest.approx(1, abs=0.1)


def test_refusals(shared_path):
    with pytest.raises(hp.HDGPGDError, match="has no geometry"):
        remesh(unit_box(2, 2), order=2)
    mesh = hp.read_mesh(write(shared_path / "a.geo", CHANNEL), 1)
    with pytest.raises(hp.HDGPGDError, match="'left' and 'wall' are not translates"):
        remesh(mesh, periodic=[("left", "wall")])
    with pytest.raises(hp.HDGPGDError, match="limit"):
        remesh(mesh, sizes=size_field(mesh, np.full(mesh.num_cells, 1e-5)))
