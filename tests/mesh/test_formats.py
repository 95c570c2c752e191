"""Every format gives the shape, the boundaries and the regions of the mesh that was saved."""

import gzip
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mapping.samples import BALL_IN_BOX, PIPE, SQUARE, measures, save_with_gmsh, write

import dolfinx_hdgpgd as hp

SCRIPTS = {"triangles": SQUARE, "tetrahedra": BALL_IN_BOX, "hexahedra": "hexahedra = 1;\n" + PIPE}
HALF = {"fluid": 1, 1: 2, 2: 1, 3: 1}  # the left square, with the interface as a wall


def sizes(mesh):
    return sorted(measures(mesh).values())


@pytest.fixture(scope="module")
def squares(tmp_path_factory):
    """The two squares at order 2, as meshio has them."""
    path = tmp_path_factory.mktemp("squares") / "a.msh"
    mesh = meshio.read(save_with_gmsh(path, SQUARE, MshFileVersion=2.2), "gmsh")
    return meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data)


@pytest.mark.filterwarnings("ignore:The mesh has the regions")
@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_the_formats_that_gmsh_writes(tmp_path, script):
    expected = {}
    for suffix, order in [("med", 2), ("unv", 2), ("inp", 2), ("vtk", 2), ("su2", 1), ("mesh", 1)]:
        options = {"ElementOrder": order, "SecondOrderIncomplete": 1, "SaveElementTagType": 2}
        if order not in expected:
            expected[order] = hp.read_mesh(save_with_gmsh(tmp_path / "a.msh", script, **options))
        mesh = hp.read_mesh(save_with_gmsh(tmp_path / f"a.{suffix}", script, **options))
        assert sizes(mesh) == pytest.approx(sizes(expected[order])), suffix
        assert len(mesh.interfaces) == len(expected[order].interfaces), suffix
        if suffix not in ("vtk", "mesh"):
            assert set(mesh.names) >= set(expected[order].names), suffix


@pytest.mark.parametrize("suffix", ["step", "brep"])
def test_a_cad_file_is_meshed_with_its_numbers(tmp_path, suffix):
    script = 'SetFactory("OpenCASCADE");\nCylinder(1) = {0, 0, 0, 0, 0, 2, 1};\n'
    mesh = hp.read_mesh(save_with_gmsh(tmp_path / f"a.{suffix}", script), size_factor=2)
    assert measures(mesh) == pytest.approx(
        {"fluid": 2 * np.pi, 1: 4 * np.pi, 2: np.pi, 3: np.pi}, 2e-3
    )
    assert mesh.tags_of("untagged") == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtu", {"binary": False}),
        ("a.vtk", {}),
        ("a.xdmf", {}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
)
def test_the_formats_that_meshio_writes(tmp_path, squares, name, options):
    squares.write(tmp_path / name, **options)
    mesh = hp.read_mesh(tmp_path / name, fluid=21)
    assert mesh.order == 2
    assert measures(mesh) == pytest.approx(HALF)


@pytest.mark.parametrize("suffix", ["inp", "su2", "mesh", "vtk", "unv"])
def test_windows_text(tmp_path, suffix):
    options = {"ElementOrder": 1, "SaveElementTagType": 2}
    path = save_with_gmsh(tmp_path / f"a.{suffix}", SCRIPTS["hexahedra"], **options)
    expected = measures(hp.read_mesh(path))
    path.write_text(path.read_text().rstrip(), "utf-16", newline="\r\n")
    assert measures(hp.read_mesh(path)) == expected


def test_msh_2_whose_groups_share_one_entity(tmp_path, squares):
    tags = squares.cell_data["gmsh:physical"]
    data = {"gmsh:physical": tags, "gmsh:geometrical": [np.ones_like(each) for each in tags]}
    mesh = meshio.Mesh(squares.points, squares.cells, cell_data=data)
    mesh.write(tmp_path / "a.msh", "gmsh22", binary=False)
    assert measures(hp.read_mesh(tmp_path / "a.msh", fluid=21)) == pytest.approx(HALF)
    mesh.write(tmp_path / "a.msh", "gmsh22", binary=True)
    assert measures(hp.read_mesh(tmp_path / "a.msh", fluid=21)) == pytest.approx(HALF)


def test_xdmf_with_short_names_and_referenced_geometry(tmp_path):
    points = '<DataItem Dimensions="6 2">0 0 1 0 0 1 .5 -.25 .5 .5 0 .5</DataItem>'
    text = f"""<Xdmf><Domain><Grid Name="mesh"><Geometry GeometryType="XY">{points}</Geometry>
        <Topology TopologyType="Tri_6"><DataItem Dimensions="6">0 1 2 3 4 5</DataItem></Topology>
        </Grid><Grid><Geometry Reference="XML">/Xdmf/Domain/Grid[@Name="mesh"]/Geometry</Geometry>
        <Topology TopologyType="Edge_3"><DataItem Dimensions="1 3">0 2 5</DataItem></Topology>
        <Attribute Center="Cell"><DataItem Dimensions="1">7</DataItem></Attribute>
        </Grid></Domain></Xdmf>"""
    found = measures(hp.read_mesh(write(tmp_path / "a.xdmf", text)))
    assert (found["fluid"], found[7]) == pytest.approx((1 / 2 + 1 / 6, 1))


def test_xdmf_whose_data_another_program_holds_open(tmp_path, squares):
    squares.write(tmp_path / "a.xdmf")
    holder = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    command = [sys.executable, "-c", holder, tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert measures(hp.read_mesh(tmp_path / "a.xdmf", fluid=21)) == pytest.approx(HALF)
        process.communicate(b"\n")


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_xdmf_from_dolfinx_with_cell_tags(shared_path, shape):
    comm = MPI.COMM_WORLD
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 3, dolfinx.mesh.CellType[shape])
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(comm, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, where in [(1, lambda x: x[0] == 0.25), (2, lambda x: x[0] > 0.2)]:
            tags = dolfinx.mesh.meshtags(
                mesh, dim, dolfinx.mesh.locate_entities(mesh, dim, where), 6
            )
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    found = measures(hp.read_mesh(shared_path / "a.xdmf", fluid=6))
    assert found == pytest.approx({"fluid": 0.75, 6: 1, "untagged": 2.5})


@pytest.mark.parametrize("numbering", [sorted, list, lambda edges: list(edges)[::-1]])
def test_dolfin_xml_whose_facets_have_only_their_numbers(tmp_path, numbering):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    points, cells = square.geometry.x, np.sort(square.geometry.dofmaps[0]).tolist()
    edges = list(dict.fromkeys(e for a, b, c in cells for e in [(b, c), (a, c), (a, b)]))
    marks = [int((points[list(edge), 0] == 0).all()) for edge in numbering(edges)]
    rows = [f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y, _) in enumerate(points)]
    rows += [
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>' for i, (a, b, c) in enumerate(cells)
    ]
    text = f'<dolfin><mesh celltype="triangle" dim="2">{"".join(rows)}</mesh></dolfin>'
    path = write(tmp_path / "a.xml.gz", gzip.compress(text.encode()))
    rows = [f'<entity index="{i}" value="{mark}"/>' for i, mark in enumerate(marks)]
    text = f'<dolfin><mesh_function dim="1">{"".join(rows)}</mesh_function></dolfin>'
    write(tmp_path / "a_facet_region.xml", text)
    if numbering in (sorted, list):
        assert measures(hp.read_mesh(path)) == pytest.approx({"fluid": 1, 0: 3, 1: 1})
    else:
        with pytest.raises(hp.HDGPGDError, match="order that is not known"):
            hp.read_mesh(path)


ABAQUS = """*Heading
** Two squares
*Node
1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n11, 0., 1.\n12, 1., 1.\n13, 2., 1.
*Element, type=CPE4R
5, 1, 2, 12, 11\n6, 2, 3, 13, 12
*Elset, elset=Water, generate
5, 6, 1
*Nset, nset=Floor
1, 2, 3
"""


def test_abaqus_surfaces_or_else_node_sets(tmp_path):
    surfaces = "*Surface, type=ELEMENT, name=Lid\nPart-1.WATER, S3\n6, S2\n"
    mesh = hp.read_mesh(write(tmp_path / "a.inp", ABAQUS + surfaces), fluid="Water")
    assert measures(mesh) == pytest.approx({"fluid": 2, "Lid": 3, "untagged": 3})
    mesh = hp.read_mesh(write(tmp_path / "a.inp", ABAQUS))
    assert measures(mesh) == pytest.approx({"fluid": 2, "Floor": 2, "untagged": 4})


@pytest.mark.parametrize(
    "suffix", ["inp", "su2", "mesh", "vtu", "vtk", "xml", "med", "unv", "step"]
)
def test_a_file_of_another_kind_is_refused(tmp_path, suffix):
    with pytest.raises(hp.HDGPGDError, match=f"a.{suffix}"):
        hp.read_mesh(write(tmp_path / f"a.{suffix}", "1, 2, 3\n"))


def test_a_script_may_join_the_name_of_its_include(tmp_path):
    write(tmp_path / "parts" / "squares.geo", SQUARE)
    script = 'folder = StrCat(CurrentDir, "parts/");\nInclude StrCat[folder, "squares", ".geo"];\n'
    assert measures(hp.read_mesh(write(tmp_path / "a.geo", script), 1, fluid="left"))[
        "fluid"
    ] == pytest.approx(1)
    reassigned = write(tmp_path / "a.geo", 'folder = "other/";\n' + script)
    assert measures(hp.read_mesh(reassigned, 1, fluid="left"))["fluid"] == pytest.approx(1)
