"""Gmsh programs in Python are read from their paths, and no source changes after it is read."""

import functools
import subprocess
import sys
import types

import gmsh
import numpy as np
import pytest
from gmsh_process.test_scripts import CHANNEL, corner
from mapping.samples import measures, write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mapping.mapping import deformation_of
from dolfinx_hdgpgd.mesh.meshing import remesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PROGRAM = '''"""A channel."""
from __future__ import annotations
import sys
import gmsh
from sizes import *

gmsh.initialize(sys.argv)
width, (parts, unused) = 2.0, (1, "text")
scale: float = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0


def main(rounded=False):
    margin = 0
    height = sum(scale * gap for _ in range(parts)) + margin
    gmsh.model.occ.addRectangle(0, 0, 0, width * stretch, height)
    gmsh.model.occ.synchronize()
    gmsh.write("channel.brep")
    gmsh.clear()
    gmsh.merge("channel.brep")
    gmsh.option.setNumber("Mesh.MeshSizeMin", {"size": 1}["size"])
    gmsh.model.mesh.generate(2)
    gmsh.model.addPhysicalGroup(1, [4], name="inlet")
    print(gmsh.model.mesh.getNodes()[1].max())
    gmsh.write("channel.msh")
    open("channel.msh")


if __name__ == "__main__":
    stretch = 1.0
    for attempt in range(2):
        stretch_in_loop = attempt
    sys.exit(main())
'''


def mapped_corner(mapping, mesh, *point):
    deformation = deformation_of(mapping, mesh)
    factors = deformation.factors(np.array([point], float))[0]
    return corner(mesh, np.tensordot(factors, deformation.nodes, 1))


@pytest.fixture
def program(shared_path):
    write(shared_path / "sizes.py", "radius = 0.5\ngap = 2 * radius\n")
    return write(shared_path / "channel.py", PROGRAM)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_the_top_level_assignments_of_a_program_and_its_modules_are_constants(program):
    given = {"width": 3, "parts": 2, "scale": 1.5, "stretch": 2}
    mesh = hp.read_mesh(program, 1, constants=given)
    assert measures(mesh) == pytest.approx({"fluid": 18, "inlet": 3, "untagged": 15})
    write(program.with_name("sizes.py"), "gap = 7\n")
    names = ("radius", "margin", "attempt", "stretch_in_loop", "size")
    with pytest.warns(UserWarning, match="moves nothing") as heard:
        mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter(x, 0.4, 0.8) for x in names])
    reasons = ("variable of main", "index of a loop", "several values at line 31", "is a key")
    assert all(x in str(each.message) for x, each in zip(reasons, heard, strict=True))
    assert mapped_corner(mapping, mesh, 0.7, *[0.5] * 4) == pytest.approx([6, 4.2])
    assert sorted(each.name for each in program.parent.iterdir()) == ["channel.py", "sizes.py"]


TWO_SESSIONS = """import gmsh
def build(path="part.brep"):
    occ = gmsh.model.occ
    gmsh.initialize()
    occ.addRectangle(1, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.write(path)
    gmsh.finalize()
    gmsh.initialize()
    occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 2))], occ.importShapes(path))
    occ.synchronize()
    gmsh.finalize()
"""


@pytest.mark.parallel
def test_a_part_from_an_earlier_session_is_neither_the_domain_nor_left_in_it(shared_path):
    exec(TWO_SESSIONS, names := {})
    function = functools.partial(names["build"], str(shared_path / "part.brep"))
    for source in (write(shared_path / "two.py", TWO_SESSIONS + "build()"), function):
        assert measures(hp.read_mesh(source, 1, size_factor=3))["fluid"] == pytest.approx(5)


def test_an_old_file_is_not_read_in_place_of_one_that_was_not_written(shared_path):
    old = str(write(shared_path / "a.geo_unrolled", "H = 1;\n" + CHANNEL))

    def build():
        gmsh.write(old)
        gmsh.open(old)

    with pytest.raises(hp.HDGPGDError, match=r"reads .*a\.geo_unrolled back"):
        hp.read_mesh(build)


def test_the_faults_of_a_program_are_named(program):
    with pytest.raises(hp.HDGPGDError, match="Did you mean 'width'"):
        hp.read_mesh(program, constants={"widht": 3})
    with pytest.raises(hp.HDGPGDError, match=r"raised TypeError at line 14 of channel\.py"):
        hp.read_mesh(program, constants={"parts": 1.5})


@pytest.mark.parallel
def test_a_script_and_its_files_are_meshed_again_as_they_were_read(shared_path):
    write(shared_path / "factor.txt", "3")
    included = write(shared_path / "sizes.geo", 'f[] = ListFromFile("factor.txt");  H = f[0];\n')
    path = write(shared_path / "a.geo", 'Include "sizes.geo";\n' + CHANNEL)
    mesh = hp.read_mesh(path, 1)
    for each in (path, included, shared_path / "factor.txt"):
        write(each, "5")
    assert corner(remesh(mesh, size_factor=2)) == [2, 3]


class Channel:
    height = 1.0

    def build(self, width):
        gmsh.model.occ.addRectangle(0, 0, 0, width, self.height)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 10)


def test_a_function_is_meshed_again_with_the_variables_that_it_was_read_with():
    factor, sizes, channel = 1, {"span": 2.0}, Channel()

    def build():
        channel.build(factor * sizes["span"] + np.random.rand())  # noqa: NPY002

    meshes = [hp.read_mesh(each, 1) for each in (build, functools.partial(channel.build, 3))]
    factor, sizes["span"] = 2, np.random.rand()  # noqa: NPY002
    for mesh in meshes:
        assert corner(remesh(mesh, size_factor=2)) == corner(mesh)
    with pytest.warns(UserWarning, match="'span' moves nothing.*from outside the function"):
        hp.Mapping.from_geometry(meshes[0], [hp.Parameter("span", 1, 2)])
    assert factor == 2


@pytest.mark.parallel
def test_a_change_that_cannot_be_undone_is_refused():
    settings = types.ModuleType("settings")
    settings.width = 2
    mesh = hp.read_mesh(lambda: Channel().build(settings.width), 1)
    settings.width += 1e-6
    for again in (remesh, lambda mesh: hp.Mapping.from_geometry(mesh, [hp.Parameter("a", 0, 1)])):
        with pytest.raises(hp.HDGPGDError, match="has changed since read_mesh"):
            again(mesh)


def test_refinement_names_a_changed_geometry_as_the_only_cause():
    settings = types.ModuleType("settings")
    settings.width = 2
    mesh = hp.read_mesh(lambda: Channel().build(settings.width), 1)
    conditions = {4: hp.Pressure(1.0), 2: hp.Traction(), (1, 3): hp.NoSlip()}
    problem = hp.StokesProblem(mesh, degree=1, boundaries=conditions)
    settings.width = 3
    with pytest.raises(hp.HDGPGDError, match=r"has changed since read_mesh.*the mesh again\.$"):
        problem.refined(tol=1e-3, progress=False)


AFTER_THREADS = """
import sys, gmsh, dolfinx_hdgpgd as hp

def build():
    gmsh.option.setNumber("Geometry.OCCParallel", 1)
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.2, 0.2))])
    occ.synchronize()
    gmsh.merge(sys.argv[1])

gmsh.initialize()
build()
print("cells:", hp.read_mesh(build, 1).num_cells)
"""


def test_a_function_is_read_after_the_users_gmsh_has_started_threads(shared_path):
    openmp = write(shared_path / "threads.geo", "General.NumThreads = 2;\nMesh 2;\n")
    command = [sys.executable, "-c", AFTER_THREADS, str(openmp)]
    assert "cells:" in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.parametrize(
    "lines",
    ["import sizes\nsizes.a = 2\na = 1", "a = 1\nglobals().update(a=2)", "a = 1\nexec('a = 2')"],
)
def test_a_given_value_that_is_overwritten_unseen_is_refused(tmp_path, lines):
    (tmp_path / "sizes.py").write_text("a = 1\n")
    (tmp_path / "a.py").write_text(f"import gmsh\n{lines}\ngmsh.model.occ.addDisk(0, 0, 0, a, a)\n")
    with pytest.raises(hp.HDGPGDError, match="'a', which is overwritten"):
        hp.read_mesh(tmp_path / "a.py", constants={"a": 1.5})


def test_the_snake_case_names_of_gmshs_functions_are_supervised_too():
    def square():
        gmsh.model.occ.add_rectangle(0, 0, 0, 1, 1)
        gmsh.option.set_number("Mesh.MeshSizeMax", 0.1)
        gmsh.option.set_number("Mesh.MeshSizeFactor", 2)
        gmsh.option.set_number("Mesh.ElementOrder", 2)

    mesh = hp.read_mesh(square, size_factor=2.5)
    assert mesh.order == 2
    assert mesh.comm.allreduce((mesh.boundary_tags >= 0).sum()) == 8  # facets of length 0.5
