"""Each fault of a mesh or its file is refused on every rank, with its cause."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapping.samples import ANNULUS, MESHES, SQUARE, save_with_gmsh, write, write_msh

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.cells.simplex import lagrange

pytestmark = pytest.mark.parallel

BARE = ANNULUS[: ANNULUS.index("Physical")]
TILTED = ANNULUS + "Rotate {{1, 0, 0}, {0, 0, 0}, 0.3} { Surface{1}; }\n"
CORNERS = {1: (0, 0), 2: (1, 0), 3: (0, 1)}
SIDES = {1: [(1, 2), (2, 3), (3, 1)]}


def refused(cause):
    return pytest.raises(hp.HDGPGDError, match=cause)


BAD_FILES = {
    "empty": ("a.msh", "", "a.msh is empty"),
    "unknown suffix": ("a.stl", "solid", "not a .geo, .msh or .xdmf"),
    "Fluent mesh": ("a.msh", '(0 "Fluent mesh")', "not a Gmsh mesh"),
    "cut-off XDMF": ("a.xdmf", "<Xdmf><Domain>", "cut off"),
    "cut-off script": ("a.geo", ANNULUS[:-9], r"a.geo.*line 15"),
    "cut-off name": ("a.geo", ANNULUS[:-14], "line 15: . is never closed"),
    "Latin-1 name": ("a.geo", ANNULUS.replace('"inner', '"entrée').encode("cp1252"), "13.*UTF-8"),
    "typographic minus": ("a.geo", "\nx = \u22121;", "line 2: .*u2212"),
    "missing include": ("a.geo", '\nInclude "gone.geo";', "line 2: there is no file"),
    "own include": ("a.geo", 'Include "a.geo";', "includes itself"),
    "not planar": ("a.geo", TILTED, "plane of constant z"),
    "tiny cells": ("a.geo", ANNULUS + "Mesh.MeshSizeMax = 1e-6;", "limit.*10,000,000"),
}


@pytest.mark.parametrize(("name", "text", "cause"), BAD_FILES.values(), ids=BAD_FILES)
def test_bad_files(shared_path, name, text, cause):
    with refused(cause):
        hp.read_mesh(write(shared_path / name, text))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"path": "nowhere.msh"}, "no file .*nowhere.msh"),
        ({"path": MESHES}, "no file"),
        ({"path": None}, "takes the path"),
        ({"order": 0}, "order must be from 1 to 10"),
        ({"size_factor": 0}, "size_factor must be"),
        ({"size_factor": 1e-5}, "limit"),
        ({"comm": 3}, "communicator"),
        ({"constants": {"inner": "2"}}, "names and numbers"),
        ({"constants": {"iner": 2}}, "Did you mean 'inner'"),
        ({"constants": {"i": 2}}, "'i', which is the index of a loop"),
    ],
)
def test_bad_arguments(arguments, cause):
    with refused(cause):
        hp.read_mesh(**{"path": MESHES / "couette.geo", **arguments})


@pytest.mark.parametrize("binary", [0, 1])
def test_a_cut_off_or_damaged_mesh(shared_path, binary):
    data = save_with_gmsh(shared_path / "a.msh", ANNULUS, Binary=binary).read_bytes()
    for end in (30, len(data) // 2, len(data) - 20):
        with refused("b.msh is cut off"):
            hp.read_mesh(write(shared_path / "b.msh", data[:end]))
    with refused("b.msh (cannot be read|stopped Gmsh)"):
        hp.read_mesh(write(shared_path / "b.msh", data[:4000] + data[9001:]))
    with refused("need a .geo script"):
        hp.read_mesh(shared_path / "a.msh", size_factor=2)


def test_a_mesh_saved_without_its_cells(shared_path):
    with refused("Put the fluid in a Physical Surface"):
        hp.read_mesh(save_with_gmsh(shared_path / "a.msh", BARE + "Physical Curve(1) = {10};"))


def test_msh_2_loses_its_groups_to_save_all(shared_path):
    with refused("drops them from MSH 2.2 with Mesh.SaveAll"):
        hp.read_mesh(save_with_gmsh(shared_path / "a.msh", ANNULUS, MshFileVersion=2.2, SaveAll=1))


def test_a_tangled_curved_cell(shared_path):
    nodes = CORNERS | {4: (0.5, 0.4), 5: (0.5, 0.5), 6: (0, 0.5)}
    with refused(r"cell at \(0.333333, 0.333333\) is tangled"):
        hp.read_mesh(write_msh(shared_path / "a.msh", nodes, [range(1, 7)], SIDES))


def test_a_flat_cell(shared_path):
    with refused(r"cell at \(1, 0\) is flat"):
        hp.read_mesh(write_msh(shared_path / "a.msh", CORNERS | {3: (2, 0)}, [(1, 2, 3)], SIDES))


def test_a_cell_that_lies_over_its_neighbour(shared_path):
    nodes, sides = CORNERS | {4: (0.2, 0.2)}, {1: [(1, 2), (2, 4), (4, 3), (3, 1)]}
    with refused(r"overlap.*\(0.5, 0.5\)"):
        hp.read_mesh(write_msh(shared_path / "a.msh", nodes, [(1, 2, 3), (2, 4, 3)], sides))


def test_regions_that_overlap(shared_path):
    twice = SQUARE + 'Plane Surface(3) = {1};\nPhysical Surface("again") = {3};\n'
    with refused("overlap"):
        hp.read_mesh(write(shared_path / "a.geo", twice + "MeshAlgorithm Surface{3} = 1;"))


@given(st.floats(-1, 1).filter(lambda lift: abs(lift - 0.25) > 1e-6), st.booleans())
def test_a_quadratic_edge_tangles_when_it_sags_a_quarter_of_the_height(lift, mirrored):
    nodes = lagrange(2, 2).points.copy()
    nodes[5, 1] += lift
    assert (cell_quality(nodes[None] * (1, -1 if mirrored else 1), 2)[0] > 0) == (lift < 0.25)


@pytest.mark.parametrize(
    "line",
    [
        'SystemCall "touch {}";',
        'System /* wait */ "touch {}";',
        'NonBlockingSystemCall "touch {}";',
        'StringToName[StrCat("System", "Call")] "touch {}";',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch {}";',
        'OnelabRun("a", "touch {}");',
        'General.LogFileName = "{}";',
    ],
)
def test_a_script_cannot_run_programs(shared_path, line):
    write(shared_path / "inner.geo", "\n" + line.format(shared_path / "ran"))
    with refused("inner.geo, line 2: .* can run programs"):
        hp.read_mesh(write(shared_path / "a.geo", ANNULUS + 'Include "inner.geo";'))
    assert not (shared_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "For i In {1:2} s = \"\nSystemCall 'touch @';\n\";\nEndFor",
        'Macro m\n"touch @";\nReturn\nCall m; System\n= 1;',
        "For i In {1:2} " + " " * 7900 + 's = "' + " " * 600 + "SystemCall 'touch @';\";\nEndFor",
    ],
    ids=["string", "statement", "long line"],
)
def test_a_script_is_not_resumed_in_the_middle_of_a_statement(shared_path, text):
    with refused("Put it on a line of its own"):
        hp.read_mesh(write(shared_path / "a.geo", SQUARE + text.replace("@", f"{shared_path}/ran")))
    assert not (shared_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        'FileName = "name.geo";\nInclude FileName;',
        'DefineConstant[ file = {"name.geo", Name "File"} ];\nInclude file;',
        'Macro Save\nInclude "name.geo";\nReturn\nCall Save;',
    ],
)
def test_names_like_those_of_commands_keep_their_meaning(shared_path, text):
    write(shared_path / "name.geo", 'Physical Curve("included") = {1};\n')
    mesh = hp.read_mesh(write(shared_path / "a.geo", SQUARE + text + "\n"))
    assert "included" in mesh.names


@pytest.mark.parametrize("writing", ['Save "p.geo";', 'Printf("a = 2;") > "p.geo";'])
def test_a_script_does_not_read_an_old_file_for_one_that_it_would_write(shared_path, writing):
    write(shared_path / "p.geo", "a = 1;\n")
    with refused("reads p.geo, which .* would have written"):
        hp.read_mesh(write(shared_path / "a.geo", f'{SQUARE}{writing}\nInclude "p.geo";\n'))


def test_scripts_in_disguise_do_not_run(shared_path):
    command = f'SystemCall "touch {shared_path}/ran";\n'
    write(shared_path / "a.msh.opt", command)
    hp.read_mesh(save_with_gmsh(shared_path / "a.msh", ANNULUS))
    with refused("not a Gmsh mesh"):
        hp.read_mesh(write(shared_path / "b.msh", command))
    with refused("cannot merge"):
        hp.read_mesh(write(shared_path / "c.geo", 'Merge "a.msh.opt";'))
    with refused("cannot merge"):
        hp.read_mesh(write(shared_path / "c.geo", 'Merge StrCat("a.msh", ".opt");'))
    assert not (shared_path / "ran").exists()


def test_names_and_comments_may_use_any_words(shared_path):
    text = 'System = 1; Save = 2;\nPhysical Curve("Exit; SystemCall // Save") = {System, Save};\n'
    path = write(shared_path / "a.geo", SQUARE + text + "// don't use SystemCall")
    mesh = hp.read_mesh(path, 1, fluid=("left", "right"))
    assert "Exit; SystemCall // Save" in mesh.names


def test_dolfinx_meshes_and_tags_of_the_wrong_kind():
    def square(**options):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, **options)
        mesh.topology.create_connectivity(1, 2)
        return mesh, dolfinx.mesh.meshtags(
            mesh, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology), 1
        )

    mesh, tags = square()
    with refused("quadrilateral"):
        hp.Domain(*square(cell_type=dolfinx.mesh.CellType.quadrilateral))
    with refused("float64"):
        hp.Domain(*square(dtype=np.float32))
    with refused("another mesh"):
        hp.Domain(mesh, square()[1])
    with refused("must tag facets"):
        hp.Domain(mesh, dolfinx.mesh.meshtags(mesh, 2, np.zeros(1, np.int32), 1))
    with refused("names must map"):
        hp.Domain(mesh, tags, {1: "wall"})
