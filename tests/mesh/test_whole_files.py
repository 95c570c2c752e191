"""A reader returns the geometry that the file describes, or names what it does not support."""

import struct
import warnings

import h5py
import meshio
import numpy as np
import pytest
from mapping.samples import BALL_IN_BOX, PIPE, measures, save_with_gmsh, write

import dolfinx_hdgpgd as hp

# Two unit squares side by side, in each format.
POINTS = [(x, y, 0) for y in (0, 1) for x in (0, 1, 2)]
QUADS = [[0, 1, 4, 3], [1, 2, 5, 4]]
NODES = "*Node\n1,0.,0.\n2,1.,0.\n3,2.,0.\n4,0.,1.\n5,1.,1.\n6,2.,1.\n"
ELEMENTS = "*Element, type=CPE4, elset=all\n1,1,2,5,4\n2,2,3,6,5\n"
DECK = NODES + ELEMENTS
PART = f"*Part, name=P\n{DECK}*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n"
SU2 = "NDIME= 2\nNELEM= 2\n9 0 1 4 3\n9 1 2 5 4\nNPOIN= 6\n0 0\n1 0\n2 0\n0 1\n1 1\n2 1\n"
MEDIT = (
    "MeshVersionFormatted 2 Dimension 2 Vertices 6 0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0\n"
    "Quadrilaterals 2 1 2 5 4 1 2 3 6 5 1\n"
)
DOLFIN = (
    '<mesh celltype="triangle" dim="2"><vertices size="3"><vertex index="0" x="0" y="0"/>'
    '<vertex index="1" x="1" y="0"/><vertex index="2" x="0" y="1"/></vertices>'
    '<cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh>'
)
LEFT = {"left": lambda x: x[0] < 1e-9}


def numbers(rows):
    return " ".join(str(each) for row in rows for each in np.ravel(row))


def grid(cells=QUADS, points=POINTS, more=""):
    return (
        f'<Grid Name="part"><Topology TopologyType="Quadrilateral"><DataItem>{numbers(cells)}'
        f"</DataItem></Topology><Geometry><DataItem>{numbers(points)}</DataItem></Geometry>"
        f"{more}</Grid>"
    )


def xdmf(*grids):
    return (
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid GridType="Collection">'
        f"{''.join(grids)}</Grid></Domain></Xdmf>"
    )


def vtu(types, cells=QUADS, pieces=1, version="1.0"):
    tables = {"connectivity": cells, "offsets": np.cumsum([*map(len, cells)]), "types": types}
    arrays = [
        f'<DataArray type="Int64" Name="{n}">{numbers(tables[n])}</DataArray>' for n in tables
    ]
    piece = (
        f'<Piece NumberOfPoints="6" NumberOfCells="{len(cells)}"><Points><DataArray type="Float64" '
        f'NumberOfComponents="3">{numbers(POINTS)}</DataArray></Points>'
        f"<Cells>{''.join(arrays)}</Cells></Piece>"
    )
    return (
        f'<VTKFile type="UnstructuredGrid" version="{version}"><UnstructuredGrid>{piece * pieces}'
        "</UnstructuredGrid></VTKFile>"
    )


def legacy_vtk(types):
    """In binary, with the tags as 32-bit integers, as VTK 9 writes it."""
    sections = {
        "DATASET UNSTRUCTURED_GRID\nPOINTS 6 double": (POINTS, ">f8"),
        "CELLS 3 8\nOFFSETS vtktypeint64": ([0, 4, 8], ">i8"),
        "CONNECTIVITY vtktypeint64": (QUADS, ">i8"),
        "CELL_TYPES 2": (types, ">i4"),
        "CELL_DATA 2\nSCALARS tags int\nLOOKUP_TABLE default": ([3, 3], ">i4"),
    }
    parts = [f"{head}\n".encode() + np.array(*sections[head]).tobytes() for head in sections]
    return b"\n".join([b"# vtk DataFile Version 5.1\n\nBINARY", *parts, b""])


def vertices(mesh):
    return np.unique(mesh.cell_nodes.reshape(-1, mesh.dim).round(12), axis=0)


@pytest.mark.parametrize(
    ("deck", "place"),
    [
        (DECK.replace("4,0.,1.", "4, ,1.D0").replace("1,0.,0.", "1"), lambda x, y: (x, y)),
        ("*System\n10.,5.\n" + DECK, lambda x, y: (x + 10, y + 5)),
        ("*System\n10.,5.\n*System\n" + DECK, lambda x, y: (x, y)),
        ("*System\n1,0,0,1,3,7\n" + DECK, lambda x, y: (1 - y, x)),
        ("*System\n0,0,0,0,2,0\n5,1,0\n" + DECK, lambda x, y: (y, x)),
        (PART + "1,0,0\n0,1,0,0,1,1,90\n*End Instance\n", lambda x, y: (1 - y, x + 2)),
        (PART + "*End Instance\n*Node\n1,5.,5.\n*End Assembly\n", lambda x, y: (x, y)),
        (
            "*Node, system=C\n1,1,0\n2,1,30\n3,1,60\n4,2,0\n5,2,30\n6,2,60\n" + ELEMENTS,
            lambda x, y: ((1 + y) * np.cos(x * np.pi / 6), (1 + y) * np.sin(x * np.pi / 6)),
        ),
    ],
)
def test_abaqus_nodes_are_where_the_deck_puts_them(tmp_path, deck, place):
    expected = np.unique(np.round([place(x, y) for x, y, _ in POINTS], 12), axis=0)
    assert vertices(hp.read_mesh(write(tmp_path / "a.inp", deck))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("deck", "lengths"),
    [
        (DECK + "*Surface, name=s\n1,\n", {"s": 3, "untagged": 3}),
        (DECK + "*Surface, name=s\n1,S4\n*Surface,\n name=S\n2,S2\n", {"s": 2, "untagged": 4}),
        (
            DECK + '*Elset, elset="w,0.5", internal\n2\n*Surface, name=s\n"w,0.5",S1\n',
            {"s": 1, "untagged": 5},
        ),
        (
            DECK + "*Nset, nset=_n\n1,4\n*Surface, type=NODE, name=s\n_n,1.\n",
            {"s": 1, "untagged": 5},
        ),
        (DECK.replace("*Node", "*Node, nset=all") + "*Element, type=MASS\n9,1\n", {"untagged": 6}),
        (
            DECK.replace("*Node", "*Node, nset=s").replace("4,0.,1.", "*Node\n4,0.,1."),
            {"s": 2, "untagged": 4},
        ),
        (
            PART + "*Nset, nset=s\n1,4\n*End Instance\n*Nset, nset=s, instance=P-1\n1,2,3\n",
            {"P-1.s": 1, "s": 2, "untagged": 3},
        ),
        (
            DECK + "*Solid Section, elset=all\n*Material, name=m\n*Hyperelastic\n1.\n"
            "*Amplitude, name=a, input=gone.txt\n*Step\n*Soils\n*End Step\n",
            {"untagged": 6},
        ),
    ],
)
def test_abaqus_groups(tmp_path, deck, lengths):
    mesh = hp.read_mesh(write(tmp_path / "a.inp", deck))
    assert measures(mesh) == pytest.approx({"fluid": 2} | lengths) and mesh.regions == ["all"]


@pytest.mark.parallel
def test_abaqus_reads_the_files_that_it_includes(shared_path):
    write(shared_path / "nodes.txt", NODES.removeprefix("*Node\n"))
    write(shared_path / "parts" / "cells.inp", ELEMENTS)
    path = write(shared_path / "a.inp", "*Node, input=nodes.txt\n*Include, input=parts\\cells.inp")
    assert measures(hp.read_mesh(path)) == pytest.approx({"fluid": 2, "untagged": 6})
    write(shared_path / "parts" / "cells.inp", ELEMENTS + "*Elgen\n1,2\n")
    with pytest.raises(hp.HDGPGDError, match=r"cells.inp, line 4 has the keyword \*ELGEN"):
        hp.read_mesh(path)


def test_abaqus_rigid_triangles_are_the_cells_and_facets_that_meshio_means(tmp_path):
    meshio.Mesh(np.array(POINTS, float), [("triangle", [[0, 1, 3]])]).write(tmp_path / "a.inp")
    assert measures(hp.read_mesh(tmp_path / "a.inp"))["fluid"] == pytest.approx(0.5)
    cells = [("triangle", [[0, 1, 2]]), ("tetra", [[0, 1, 2, 3]])]
    solid = meshio.Mesh(np.eye(4, 3, -1), cells, cell_sets={"floor": [[0], []]})
    solid.write(tmp_path / "a.inp")
    assert measures(hp.read_mesh(tmp_path / "a.inp"))["floor"] == pytest.approx(0.5)


MOVED = [(x, y + 1, z) for x, y, z in POINTS]
UNSUPPORTED = {
    **{
        rf"line 11 has the keyword \*{keyword}": ("inp", f"{DECK}*{keyword.title()}\n1,2\n")
        for keyword in ("NMAP", "ELGEN", "NGEN", "NFILL", "NCOPY", "ELCOPY", "IMPERFECTION")
    },
    "SYSTEM=S": ("inp", DECK.replace("*Node", "*Node, system=S")),
    "parameter OFFSET": ("inp", DECK.replace("elset=all", "offset=3")),
    "type CIN3D8": ("inp", DECK + "*Element, type=CIN3D8\n3,1,2,3,4,5,6,1,2\n"),
    "exactly 4 nodes": ("inp", NODES + "*Element, type=CPE4\n1,1,2,5\n2,2,3,6,5,4\n"),
    "second part": ("inp", PART + "*End Instance\n*Instance, name=Q, part=P\n2\n*End Instance"),
    "further grid 'part'": ("xdmf", xdmf(grid(), grid(points=MOVED))),
    "with other cells": ("xdmf", xdmf(grid(QUADS[:1]), grid(QUADS[1:]))),
    "included from b.xdmf": ("xdmf", xdmf(grid(), '<xi:include href="b.xdmf"/>')),
    "type POLAR": ("xdmf", xdmf(grid().replace("<Geometry", '<Geometry Type="Polar"'))),
    "HyperSlab": ("xdmf", xdmf(grid().replace("<DataItem", '<DataItem ItemType="HyperSlab"'))),
    "an Order": ("xdmf", xdmf(grid().replace("<Topology", '<Topology Order="0 1 3 2"'))),
    r"3 \(polygon": ("xdmf", xdmf(grid([3, 3, 0, 1, 4]).replace("Quadrilateral", "Mixed"))),
    "triangle strip": ("vtu", vtu([9, 6])),
    "pixel": ("vtu", vtu([9, 8])),
    "'polygon'": ("vtu", vtu([9, 7])),
    "Bézier": ("vtu", vtu([9, 77])),
    "more than one piece": ("vtu", vtu([9, 9], pieces=2)),
    "voxel": ("vtk", legacy_vtk([9, 11])),
    "line 12 has more than one zone": ("su2", SU2 + SU2),
    "line 1 has more than one zone": ("su2", "NZONE= 2\n" + SU2),
    "type 20205": ("su2", SU2.replace("9 0", "20205 0")),
    "SEND_TO": ("su2", SU2 + "SEND_TO= 1\n"),
    "keyword TrianglesP3": ("mesh", MEDIT + "TrianglesP3 0"),
    "more than one mesh": ("xml", f"<dolfin>{DOLFIN * 2}</dolfin>"),
    "<higher_order_coordinates>": ("xml", DOLFIN.replace("</m", "<higher_order_coordinates/></m")),
    "type 312 with 5 nodes": ("unv", "    -1\n  2412\n1 312 1 1 7 5\n1 2 3 4 5\n    -1\n"),
    "type 94 with 9": ("unv", "    -1\n  2412\n1 94 1 1 7 9\n1 2 3 4 5 6 7 8 9\n    -1\n"),
}


@pytest.mark.parametrize("cause", UNSUPPORTED)
def test_what_a_reader_cannot_skip_is_refused_by_name(tmp_path, cause):
    suffix, text = UNSUPPORTED[cause]
    with pytest.raises(hp.HDGPGDError, match=f"{cause}.* not supported") as error:
        hp.read_mesh(write(tmp_path / f"a.{suffix}", text), boundaries=LEFT)
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("inp", PART),
        ("su2", SU2.replace("NELEM= 2", "NELEM= 1")),
        ("mesh", MEDIT.replace("Quadrilaterals 2", "Quadrilaterals 3")),
        ("xml", DOLFIN.replace('<cells size="1"', '<cells size="2"')),
        ("xdmf", xdmf(grid([0, 1, 4, 3.5]))),
        ("unv", "    -1\n  2412\n1 91 1 1 7 3\n1 2 3\n"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(tmp_path, suffix, text):
    with pytest.raises(hp.HDGPGDError, match=r"damaged|cut off"):
        hp.read_mesh(write(tmp_path / f"a.{suffix}", text), boundaries=LEFT)


VALID = {
    "repeated.xdmf": xdmf(grid(), grid([[5, 4, 1, 2], [4, 3, 0, 1]], POINTS[::-1])),
    "one row.xdmf": xdmf(grid().replace("<DataItem", '<DataItem Dimensions="1 8"', 1)),
    "bolted.inp": DECK + "*Pre-tension Section, node=1\n*Submodel\nall\n*Cap Creep\n1.\n*End\n",
    "with vertices.vtu": vtu([9, 2, 9], [QUADS[0], [0, 1], QUADS[1]]),
    "version 2.vtu": vtu([70, 70], version="2.2"),
    "binary.vtk": legacy_vtk([9, 9]),
    "binary as from Gmsh.vtk": legacy_vtk([9, 9])[:-1],
    "design.su2": SU2 + "NPERIODIC= 1\nPERIODIC_INDEX= 0\n0 0 0\nFFD_NBOX= 0\n",
    "from Mmg.mesh": MEDIT + "RequiredEdges 0 Corners 1 1 End",
}


@pytest.mark.parametrize("name", VALID)
def test_what_leaves_the_mesh_as_it_is_is_skipped(tmp_path, name):
    mesh = hp.read_mesh(write(tmp_path / name, VALID[name]), boundaries=LEFT)
    assert measures(mesh) == pytest.approx({"fluid": 2, "left": 1, "untagged": 5})


def test_an_xdmf_polyline_tags_all_its_segments(tmp_path):
    floor = (
        '<Grid><Topology TopologyType="Polyline" NodesPerElement="3"><DataItem>0 1 2</DataItem>'
        '</Topology><Attribute Center="Cell"><DataItem>7</DataItem></Attribute></Grid>'
    )
    mesh = hp.read_mesh(write(tmp_path / "a.xdmf", xdmf(grid(), floor)))
    assert measures(mesh)[7] == pytest.approx(2, rel=1e-15)


def test_an_xdmf_table_keeps_its_rows_if_nothing_else_gives_their_length(tmp_path):
    corners, middles = [(0, 0), (2, 0), (0, 2)], [(1, -0.3), (1, 1), (0, 1)]
    points = [(x + shift, y, 0) for shift in (0, 3) for x, y in corners + middles]
    text = grid(range(12), points).replace("Quadrilateral", "Triangle")
    text = xdmf(text.replace("<DataItem", '<DataItem Dimensions="2 6"', 1))
    mesh = hp.read_mesh(write(tmp_path / "a.xdmf", text), boundaries=LEFT)
    assert measures(mesh)["fluid"] == pytest.approx(2 * (2 + 2 / 3 * 2 * 0.3))


@pytest.mark.parametrize("cause", [r"type POG \(polygon", r"more than one mesh \(mesh, solid"])
def test_what_gmsh_would_leave_out_of_a_med_file_is_refused(tmp_path, cause):
    path, cells = tmp_path / "a.med", [("quad", QUADS[:1]), ("triangle", [[1, 2, 5]])]
    meshio.Mesh(np.array(POINTS, float), cells).write(path)
    assert measures(hp.read_mesh(path))["fluid"] == pytest.approx(1.5)
    with h5py.File(path, "a") as file:
        if "POG" in cause:
            next(iter(file["ENS_MAA/mesh"].values())).move("MAI/TR3", "MAI/POG")
        else:
            file.copy("ENS_MAA/mesh", "ENS_MAA/solid")
    with pytest.raises(hp.HDGPGDError, match=f"{cause}.* not supported"):
        hp.read_mesh(path)


def test_a_quadratic_edge_from_salome_keeps_its_group(tmp_path):
    def rows(*table):
        return "".join("".join(f"{each:10}" for each in row) + "\n" for row in table)

    points = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)]
    datasets = {
        2411: "".join(rows([n, 1, 1, 11], [x, y, 0]) for n, (x, y) in enumerate(points, 1)),
        2412: rows([1, 22, 2, 1, 7, 3], [0, 1, 1], [1, 4, 2])
        + rows([2, 42, 2, 1, 7, 6], [1, 4, 2, 5, 3, 6]),
        2467: rows([1, 0, 0, 0, 0, 0, 0, 1], ["floor"], [8, 1, 0, 0]),
    }
    text = "".join(f"    -1\n  {code}\n{datasets[code]}    -1\n" for code in datasets)
    found = measures(hp.read_mesh(write(tmp_path / "a.unv", text)))
    assert found["untagged"] == pytest.approx(2 + 8**0.5) and len(found) == 3


def test_a_file_name_that_changes_from_run_to_run_is_refused(tmp_path):
    text = 'n = 1;\nInclude Sprintf("part%g.geo", n);\n'
    with pytest.raises(hp.HDGPGDError, match="line 2: give Include a plain file name"):
        hp.read_mesh(write(tmp_path / "a.geo", text))


def test_medit_keeps_the_curved_cells_that_gmsh_writes(tmp_path):
    saved = [save_with_gmsh(tmp_path / f"a.{each}", BALL_IN_BOX) for each in ("mesh", "msh")]
    with warnings.catch_warnings(action="ignore"):
        found, expected = (measures(hp.read_mesh(path))["fluid"] for path in saved)
    assert found == pytest.approx(expected, rel=1e-10)
    with pytest.raises(hp.HDGPGDError, match="Quadrilaterals with more than 4 nodes"):
        hp.read_mesh(save_with_gmsh(tmp_path / "b.mesh", "hexahedra = 1;\n" + PIPE))


def test_binary_medit_is_read_whole_or_refused(tmp_path):
    path, data = tmp_path / "a.meshb", {"medit:ref": [[4, 5]]}
    meshio.Mesh(np.array(POINTS, float), [("quad", QUADS)], cell_data=data).write(path)
    assert measures(hp.read_mesh(path, fluid=5)) == pytest.approx({"fluid": 1, "untagged": 4})
    start = path.read_bytes()[:-12]  # without its End
    path.write_bytes(start + struct.pack("<iqq", 90, len(start) + 20, 0))
    with pytest.raises(hp.HDGPGDError, match="keyword with the code 90"):
        hp.read_mesh(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.msh", {"file_format": "gmsh22"}), ("a.msh", {"file_format": "gmsh"}), ("a.vtu", {})],
)
def test_arrays_that_may_mark_a_solid_are_mentioned(tmp_path, name, options):
    data = {"material": [[1, 2]], "uniform": [[3, 3]], "pressure": [[0.5, 1.5]]}
    mesh = meshio.Mesh(np.array(POINTS, float), [("quad", QUADS)], cell_data=data)
    mesh.write(tmp_path / name, **options)
    with pytest.warns(UserWarning, match=r"are not used: 'material'\."):
        hp.read_mesh(tmp_path / name)


@pytest.mark.parallel
def test_element_data_in_text_is_mentioned_unless_the_groups_say_the_same(shared_path):
    def saved(second_group):
        nodes = "\n".join(f"{n} {numbers(point)}" for n, point in enumerate(POINTS, 1))
        text = (
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n$Elements\n2\n"
            f"1 3 2 1 1 1 2 5 4\n2 3 2 {second_group} 1 2 3 6 5\n$EndElements\n"
            '$ElementData\n1\n"zone"\n1\n0.0\n3\n0\n1\n2\n1 7\n2 8\n$EndElementData\n'
        )
        return write(shared_path / "a.msh", text)

    with pytest.warns(UserWarning, match=r"'zone'.*\$ElementData"):
        hp.read_mesh(saved(1))
    with warnings.catch_warnings(action="error"):
        assert measures(hp.read_mesh(saved(2), fluid=2))["fluid"] == pytest.approx(1)


def test_several_cell_tags_in_xdmf_are_mentioned(tmp_path):
    tags = '<Attribute Name="{}" Center="Cell"><DataItem>1 2</DataItem></Attribute>'
    path = write(tmp_path / "a.xdmf", xdmf(grid(more=tags.format("zone") + tags.format("rank"))))
    with pytest.warns(UserWarning, match="'zone', 'rank'"):
        hp.read_mesh(path, boundaries=LEFT)
