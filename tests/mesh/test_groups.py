"""Regions and boundaries: none is dropped, invented or counted twice."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mapping.samples import ANNULUS, SQUARE, measures, save_with_gmsh, unit_box, write, write_msh

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel

OCC = 'SetFactory("OpenCASCADE");\nMesh.MeshSizeMin = 0.4;  Mesh.MeshSizeMax = 0.6;\n'
FIRST = {2: "Rectangle(1) = {0, 0, 0, 1, 1};\n", 3: "Box(1) = {0, 0, 0, 1, 1, 1};\n"}
WALLS = {2: 'Physical Curve("wall") = Curve{:};\n', 3: 'Physical Surface("wall") = Surface{:};\n'}
FLUID = {2: 'Physical Surface("fluid") = {1};\n', 3: 'Physical Volume("fluid") = {1};\n'}


def refused(cause):
    return pytest.raises(hp.HDGPGDError, match=cause)


def two_boxes(dim, corner, size):
    second = f"Box(2) = {{{corner}, 0.2, 0.2, {size}, {size}, {size}}};\n"
    if dim == 2:
        second = f"Rectangle(2) = {{{corner}, 0.2, 0, {size}, {size}}};\n"
    return OCC + FIRST[dim] + second


def area(mesh, mask):
    edges = mesh.cell_nodes[mask, 1:3] - mesh.cell_nodes[mask, :1]
    return mesh.comm.allreduce(np.abs(np.linalg.det(edges)).sum() / 2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("corner", "groups", "cause"),
    [
        (0.3, True, "regions overlap at.*Subtract"),
        (0.97, True, r"regions overlap at \((0.9|1)"),
        (1, True, r"boundary inside the fluid at \(1, .*BooleanFragments"),
        (1, False, r"no tag, for example at \(1, .*do not share their nodes"),
    ],
    ids=["nested", "partial", "touching", "touching untagged"],
)
@pytest.mark.lengthy
def test_unmerged_regions(shared_path, dim, corner, groups, cause):
    with refused(cause):
        hp.read_mesh(
            write(shared_path / "a.geo", two_boxes(dim, corner, 0.5) + groups * WALLS[dim]), 1
        )


def test_regions_on_either_side_of_a_thin_curved_shell_do_not_overlap(shared_path):
    script = OCC + "Disk(1) = {0, 0, 0, 2};  Disk(2) = {0, 0, 0, 1.003};\n"
    script += "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"
    script += "Disk(4) = {0, 0, 0, 1};  Rotate {{0, 0, 1}, {0, 0, 0}, 0.2} {Surface{4};}\n"
    mesh = hp.read_mesh(write(shared_path / "a.geo", script), 4, fluid=(3, 4))
    assert measures(mesh)["fluid"] == pytest.approx(np.pi * (5 - 1.003**2))


def test_a_tagged_slit_is_a_wall_and_an_untagged_one_a_crack(shared_path):
    nodes = {1: (0, 0), 2: (1, 0), 3: (0, 1), 4: (-1, 0), 5: (0, -1), 6: (1, 0)}
    cells = [(1, 2, 3), (1, 3, 4), (1, 4, 5), (1, 5, 6)]
    rim = {1: [(2, 3), (3, 4), (4, 5), (5, 6)]}
    mesh = hp.read_mesh(write_msh(shared_path / "a.msh", nodes, cells, rim | {2: [(1, 2), (1, 6)]}))
    assert measures(mesh)[2] == pytest.approx(2)
    with refused(r"2 facets .* no tag, for example at \(0.5, 0\)"):
        hp.read_mesh(write_msh(shared_path / "b.msh", nodes, cells, rim))


def test_a_dolfinx_mesh_that_winds_over_itself():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(1, 0), (2, 7)], (2, 20))
    radius, angle = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T
    with refused("regions overlap"):
        hp.Domain(mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_obstacle_that_is_not_cut_out(shared_path, dim):
    script = two_boxes(dim, 0.3, 0.5) + FLUID[dim] + WALLS[dim]
    for path in write(shared_path / "a.geo", script), save_with_gmsh(shared_path / "a.msh", script):
        with refused(r"of 'wall' lie in the fluid but are not on the mesh, for example at \(0\."):
            hp.read_mesh(path)


def test_an_xdmf_group_that_crosses_the_cells(shared_path):
    cases = Path(__file__).with_name("cases")
    text = (cases / "size_t_tags.xdmf").read_text().replace("0 2</", "1 3</")
    facets = write(shared_path / "a.xdmf", text.replace(str(2**64 - 1), "1"))
    with refused(r"of 1 lie in the fluid .* at \(0.5, 0.5\)"):
        hp.read_mesh(cases / "cells_only.xdmf", facet_file=facets)


def test_a_group_off_the_mesh_is_refused_only_on_use(shared_path):
    script = two_boxes(2, 0.3, 0.5) + "Rectangle(3) = {1, 0, 0, 1, 1};\n" + FLUID[2]
    script += 'Physical Curve("wall") = {1:4, 9:12};  Physical Curve("post") = {5:8};\n'
    script += 'Physical Curve("far") = {10};  Physical Curve("all") = {1:8};\n'
    mesh = hp.read_mesh(write(shared_path / "a.geo", script), 1)
    assert mesh.tags_of("wall") == mesh.boundaries
    assert "far" not in mesh.names
    for key, cause in {
        "post": "not on the mesh, for",
        "all": "'all' lie",
        "far": "outside",
    }.items():
        with refused(cause):
            mesh.all_tags_of(key)


def test_regions_are_shown_chosen_and_found(shared_path):
    path = write(shared_path / "a.geo", SQUARE + "Physical Surface(77) = {1, 2};\n")
    with pytest.warns(UserWarning, match=r"regions \['left', 'right', 77\].*fluid=") as caught:
        mesh = hp.read_mesh(path, 1)
    assert caught[0].filename == __file__
    assert "interior groups ['interface'], regions ['left', 'right', 77]>" in repr(mesh)
    np.testing.assert_array_equal(mesh.cells_in("left"), mesh.cell_nodes[..., 0].mean(axis=1) < 1)
    assert mesh.cells_in(77).all() and mesh.cells_in(("left", "right")).all()
    right = hp.read_mesh(path, 1, fluid="right")
    assert measures(right) == pytest.approx({"fluid": 1, "walls": 2, "interface": 1, 20: 1})
    assert right.regions == ["right", 77]
    with refused("no region 'rihgt'. Did you mean 'right'"):
        hp.read_mesh(path, 1, fluid=("left", "rihgt"))
    with refused("no region 'left'"):
        right.cells_in("left")


def test_the_regions_of_a_dolfinx_mesh():
    mesh = unit_box(2, 4).mesh
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.3)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 5)
    domain = hp.Domain(mesh, cell_tags=tags, region_names={"filter": 5})
    assert area(domain, domain.cells_in("filter")) == pytest.approx(0.25)
    assert area(domain, domain.cell_regions == -1) == pytest.approx(0.75)
    assert measures(domain)["untagged"] == pytest.approx(4)


def test_one_name_covers_all_its_groups(shared_path):
    def build():
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1], name="wall")
        gmsh.model.setPhysicalName(1, gmsh.model.addPhysicalGroup(1, [3]), "wall")

    assert measures(hp.read_mesh(build, 1)) == pytest.approx({"fluid": 2, "wall": 4, "untagged": 2})
    text = save_with_gmsh(shared_path / "a.msh", SQUARE).read_text()
    text = text.replace('"inlet"', '"walls"').replace('"left"', '"right"')
    mesh = hp.read_mesh(write(shared_path / "b.msh", text), fluid="right")
    assert measures(mesh) == pytest.approx({"fluid": 2, "walls": 5, 20: 1})
    with refused(r"write \+="):
        hp.read_mesh(write(shared_path / "a.geo", ANNULUS + 'Physical Curve("inner") = {20};'))


def test_located_facets_leave_their_group_unless_they_are_all_of_it():
    box = unit_box(2, 4)
    located = {
        "slot": lambda x: np.isclose(x[1], 1) & (x[0] < 0.6),
        "corner": lambda x: np.isclose(x[0] * x[1], 0),
        "middle": lambda x: np.isclose(x[0], 0.5),
    }
    mesh = hp.Domain(box.mesh, box.facet_tags, box.names, boundaries=located)
    sizes = {"fluid": 1, "x0": 1, "x1": 1, "y0": 1, "y1": 0.5, "slot": 0.5, "corner": 2}
    assert measures(mesh) == pytest.approx(sizes)
    assert mesh.interfaces == mesh.all_tags_of("middle")
    again = hp.Domain(mesh.mesh, mesh.facet_tags)
    np.testing.assert_array_equal(again.boundary_tags, mesh.boundary_tags)


@pytest.mark.parametrize(
    ("boundaries", "cause"),
    [
        ({"out": lambda x: x[0] == 2}, r"no facet. The mesh runs from \(0, 0\) to \(1, 1\)"),
        ({"out": lambda x: np.linalg.norm(x) > 1}, "for each of the 9 columns"),
        ({"out": lambda x: x[0] > 0 and x[1] > 0}, "raised ValueError.*& and"),
        ({"out": hp.NoSlip()}, "dict of names and functions"),
    ],
)
def test_bad_boundary_functions(boundaries, cause):
    with refused(cause):
        hp.Domain(unit_box(2, 2).mesh, boundaries=boundaries)


@settings(max_examples=10)
@given(st.lists(st.sets(st.integers(1, 7), min_size=1), min_size=1, max_size=4))
@pytest.mark.lengthy
def test_random_groups_keep_their_facets_inside_and_outside(tmp_path_factory, groups):
    script = SQUARE[: SQUARE.index("Physical")] + "Physical Surface(1) = {1, 2};\n"
    script += "".join(f'Physical Curve("g{i}") = {lines};\n' for i, lines in enumerate(groups))
    path = write(MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("groups")) / "a.geo", script)
    mesh = hp.read_mesh(path, 1)
    rest = set(range(1, 7)).difference(*groups)
    named = {f"g{i}": lines for i, lines in enumerate(groups)} | (
        {"untagged": rest} if rest else {}
    )
    assert set(mesh.names) == set(named)
    for name, lines in named.items():  # each line has two facets, and line 7 is the interior one
        tags = mesh.all_tags_of(name)
        counts = [np.isin(each, tags).sum() for each in (mesh.boundary_tags, mesh.interface_tags)]
        assert list(mesh.comm.allreduce(np.array(counts))) == [
            2 * len(lines - {7}),
            4 * (7 in lines),
        ]
