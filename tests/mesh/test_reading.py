"""Meshes as people save them all give the mesh of the clean file."""

import gc
import re

from mpi4py import MPI

import dolfinx
import gmsh
import h5py
import numpy as np
import pytest
from mapping.samples import (
    ANNULUS,
    BALL_IN_BOX,
    MESHES,
    SQUARE,
    measures,
    save_with_gmsh,
    write,
    write_msh,
)

import dolfinx_hdgpgd as hp

WORLD = MPI.COMM_WORLD
EXACT = {"fluid": 3 * np.pi, "inner": 2 * np.pi, "outer": 4 * np.pi}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write(WORLD.bcast(tmp_path_factory.mktemp("clean")) / "annulus.geo", ANNULUS)
    return measures(hp.read_mesh(path, 2))


def same(expected):
    return pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("order", "error"), [(1, 3e-2), (2, 1e-4), (3, 1e-4), (4, 1e-7), (6, 1e-10)]
)
def test_curved_triangles_follow_the_circles(shared_path, order, error):
    mesh = hp.read_mesh(write(shared_path / "a.geo", ANNULUS), order)
    assert mesh.order == order
    assert measures(mesh) == pytest.approx(EXACT, rel=error)


@pytest.mark.parallel
def test_curved_tetrahedra_follow_the_sphere(shared_path):
    mesh = hp.read_mesh(write(shared_path / "a.geo", BALL_IN_BOX), 4)
    exact = {"fluid": 27 - np.pi / 6, "ball": np.pi / 2, "symmetry": 27 - 3 * np.pi / 4, "box": 27}
    assert measures(mesh) == pytest.approx(exact, rel=2e-5)


def test_the_papers_meshes_have_its_sizes():
    for size_factor, cells in [(2, 128), (0.5, 2048)]:
        mesh = hp.read_mesh(MESHES / "couette.geo", 1, size_factor=size_factor)
        assert mesh.num_cells == cells
    assert hp.read_mesh(MESHES / "swimmer.geo", 4).num_cells == pytest.approx(1426, rel=0.1)


def test_the_channel_has_the_papers_size_and_is_meshed_repeatably():
    first, second = (hp.read_mesh(MESHES / "channel.geo", 2) for _ in range(2))
    assert first.num_cells == pytest.approx(2191, rel=0.1)
    np.testing.assert_array_equal(first.cell_nodes, second.cell_nodes)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_msh_versions(shared_path, clean, version, binary):
    path = save_with_gmsh(shared_path / "a.msh", ANNULUS, MshFileVersion=version, Binary=binary)
    assert measures(hp.read_mesh(path)) == same(clean)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("suffix", [".geo", ".MSH"])
def test_windows_text_in_a_folder_with_spaces_and_accents(shared_path, clean, suffix, encoding):
    text = "// maillage à 2 cercles\n" + ANNULUS.rstrip()
    if suffix != ".geo":
        text = save_with_gmsh(shared_path / "a.msh", ANNULUS).read_text()
    path = shared_path / "mes données" / f"l'anneau é{suffix}"
    path.parent.mkdir()
    path.write_text(text, encoding, newline="\r\n")
    assert measures(hp.read_mesh(str(path), 2)) == same(clean)


@pytest.mark.parallel
def test_save_all_adds_nodes_and_cells_that_are_not_fluid(shared_path, clean):
    solid = ANNULUS + "Plane Surface(2) = {1};\nPoint(99) = {9, 9, 9};\n"
    path = save_with_gmsh(shared_path / "a.msh", solid, SaveAll=1)
    assert measures(hp.read_mesh(path)) == same(clean)


def test_a_planar_mesh_may_lie_at_any_height(shared_path, clean):
    lifted = ANNULUS + "Translate {0, 0, 7} { Surface{1}; }\n"
    mesh = hp.read_mesh(write(shared_path / "a.geo", lifted), 2)
    assert mesh.mesh.geometry.dim == 2
    assert measures(mesh) == pytest.approx(clean, rel=1e-7)


@pytest.mark.parallel
def test_odd_node_numbers_mixed_orientation_and_fewer_cells_than_ranks(shared_path):
    nodes = {70: (0, 0), 5: (2, 0), 1000: (2, 1), 31: (0, 1), 8: (5, 5)}
    edges = {1: [(70, 5), (31, 1000)], 9: [(5, 1000), (70, 31)]}
    mesh = hp.read_mesh(
        write_msh(shared_path / "a.msh", nodes, [(70, 5, 1000), (70, 31, 1000)], edges)
    )
    assert measures(mesh) == same({"fluid": 2, 1: 4, 9: 2})
    assert sorted(np.concatenate(WORLD.allgather(mesh.cell_ids))) == [0, 1]


@pytest.mark.parallel
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_regions_interfaces_and_overlapping_groups(shared_path, version):
    extra = 'Physical Curve("ends") = {3, 6};\nPhysical Surface("all") = {1, 2};\n'
    mesh = hp.read_mesh(
        save_with_gmsh(shared_path / "a.msh", SQUARE + extra, MshFileVersion=version), fluid="all"
    )
    assert measures(mesh) == same({"fluid": 2, "walls": 4, "inlet": 1, 20: 1, "ends": 2})
    with pytest.raises(hp.HDGPGDError, match="'interface' is an interface inside the fluid"):
        mesh.tags_of("interface")
    with pytest.raises(hp.HDGPGDError, match=r"Did you mean 'inlet'.*'walls'"):
        mesh.tags_of("inlt")


def test_a_saved_mesh_keeps_its_shape_at_a_higher_order(shared_path, clean):
    path = save_with_gmsh(shared_path / "a.msh", ANNULUS)
    assert measures(hp.read_mesh(path, 4)) == same(clean)
    polygon = 16 * np.sin(np.pi / 16) * 2
    assert measures(hp.read_mesh(path, 1))["inner"] == pytest.approx(polygon)


def test_the_users_gmsh_session_is_left_as_it_was(shared_path, clean):
    path = write(shared_path / "a.geo", ANNULUS)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        models = gmsh.model.list()
        assert measures(hp.read_mesh(path, 2)) == same(clean)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 1
    finally:
        gmsh.finalize()


def test_constants_and_size_factors_reach_the_script(shared_path):
    path = write(shared_path / "a.geo", "Mesh.MeshSizeFactor = 1 + 1;\n" + ANNULUS)
    mesh = hp.read_mesh(path, 1, size_factor=0.25, constants={"inner": 0.5})
    sides = np.count_nonzero(mesh.boundary_tags == mesh.tags_of("inner")[0])
    assert sides == 16  # each quarter, 0.79 long, in segments of at most 2 × 0.25 × 0.4
    assert measures(mesh)["inner"] == pytest.approx(sides * np.sin(np.pi / sides))


def test_a_script_may_start_afresh_and_scale_its_mesh(tmp_path, clean):
    options = "Delete All;\nMesh.MeshSizeFactor = 1;\nMesh.ScalingFactor = 1e-6;\n"
    found = measures(hp.read_mesh(write(tmp_path / "a.geo", options + ANNULUS), 2))
    assert found["outer"] * 1e6 == same(clean["outer"])


def test_a_script_that_merges_a_curved_mesh_keeps_it_curved(tmp_path, clean):
    save_with_gmsh(tmp_path / "ring.msh", ANNULUS)
    assert measures(hp.read_mesh(write(tmp_path / "a.geo", 'Merge "ring.msh";'), 4)) == same(clean)


def test_a_partitioned_mesh(tmp_path, clean):
    path = save_with_gmsh(tmp_path / "a.msh", ANNULUS, NbPartitions=3)
    assert "$PartitionedEntities" in path.read_text()
    assert measures(hp.read_mesh(path)) == same(clean)


def test_a_script_may_include_mesh_and_save_but_writes_nothing(shared_path, clean):
    write(shared_path / "parts" / "ring.geo", ANNULUS)
    saves = f'Mesh 2;\nSave "{shared_path}/out.msh";\nPrintf("x") > "{shared_path}/log";\nExit;\n'
    path = write(shared_path / "a.geo", 'Include "parts/ring.geo";\n' + saves)
    assert measures(hp.read_mesh(path, 2)) == same(clean)
    assert sorted(each.name for each in shared_path.iterdir()) == ["a.geo", "parts"]


@pytest.mark.parametrize("command", ['Merge "disc.step";', 's() = ShapeFromFile("disc.step");'])
def test_a_script_finds_the_cad_file_beside_it(shared_path, command):
    factory = 'SetFactory("OpenCASCADE");\n'
    save_with_gmsh(shared_path / "disc.step", factory + "Disk(1) = {0, 0, 0, 1};\n")
    path = write(shared_path / "a.geo", f'{factory}{command}\nPhysical Curve("rim") = {{1}};\n')
    assert measures(hp.read_mesh(path, 4)) == pytest.approx({"fluid": np.pi, "rim": 2 * np.pi})


@pytest.mark.parallel
@pytest.mark.parametrize(("script", "order"), [(ANNULUS, 2), (BALL_IN_BOX, 2)], ids=["2D", "3D"])
def test_xdmf_from_dolfinx(shared_path, script, order):
    mesh = hp.read_mesh(write(shared_path / "a.geo", script), order)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh.mesh)
        file.write_meshtags(mesh.facet_tags, mesh.mesh.geometry)
    found = hp.read_mesh(shared_path / "a.xdmf")
    assert measures(hp.Domain(found.mesh, found.facet_tags, mesh.names)) == same(measures(mesh))


def test_xdmf_in_two_files_as_meshio_writes_it(tmp_path):
    def save(name, kind, cells, tags):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file["points"] = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]
            file["cells"] = cells
        item = f'<DataItem Format="HDF">{name}.h5:/%s</DataItem>'
        grid = f"""<Geometry GeometryType="XYZ">{item % "points"}</Geometry>
            <Topology TopologyType="{kind}">{item % "cells"}</Topology>
            <Attribute Name="name_to_read" Center="Cell">
            <DataItem Format="XML" Dimensions="{len(cells)}">{tags}</DataItem></Attribute>"""
        return write(
            tmp_path / f"{name}.xdmf", f"<Xdmf><Domain><Grid>{grid}</Grid></Domain></Xdmf>"
        )

    cells = save("cells", "Triangle", [(0, 1, 2), (0, 2, 3)], "1 1")
    facets = save("facets", "Polyline", [(0, 1), (1, 2), (2, 3), (3, 0)], "4 4 4 7")
    assert measures(hp.read_mesh(cells, facet_file=facets)) == same({"fluid": 2, 4: 5, 7: 1})
    with pytest.raises(hp.HDGPGDError, match="facet_file"):
        hp.read_mesh(cells)
    (tmp_path / "cells.h5").unlink()
    with pytest.raises(hp.HDGPGDError, match=re.escape("Keep its .h5 file")):
        hp.read_mesh(cells, facet_file=facets)


@pytest.mark.parallel
@pytest.mark.parametrize("mode", [dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet])
def test_a_dolfinx_mesh_in_either_ghost_mode(mode):
    mesh = dolfinx.mesh.create_unit_cube(WORLD, 2, 3, 2, ghost_mode=mode)
    mesh.topology.create_connectivity(2, 3)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    is_left = dolfinx.mesh.compute_midpoints(mesh, 2, facets)[:, 0] < 1e-9
    tags = dolfinx.mesh.meshtags(mesh, 2, facets, is_left.astype(np.int32))
    assert measures(hp.Domain(mesh, tags, {"left": 1})) == same({"fluid": 1, "left": 1, 0: 5})


@pytest.mark.parallel
def test_each_rank_may_read_a_mesh_of_its_own(shared_path, clean):
    mesh = hp.read_mesh(write(shared_path / "a.geo", ANNULUS), 2, comm=MPI.COMM_SELF)
    assert mesh.comm.size == 1
    assert measures(mesh) == same(clean)


@pytest.mark.parallel
def test_a_mesh_frees_its_communicators_without_the_cycle_collector(shared_path):
    path, alive, comm = write(shared_path / "a.geo", ANNULUS), [], WORLD.Dup()
    key = MPI.Comm.Create_keyval(lambda *_: alive.append(1) or 1, lambda *_: alive.pop())
    comm.Set_attr(key, 1)
    gc.disable()
    try:
        mesh = hp.read_mesh(path, comm=comm)
        assert alive
        del mesh
        assert not alive
    finally:
        gc.enable()
        alive.append(1)
        comm.Free()
