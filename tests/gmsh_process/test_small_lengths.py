"""A geometry in metres is right, or is refused with its unit as the cause."""

import gmsh
import numpy as np
import pytest
from mapping.samples import measures

import dolfinx_hdgpgd as hp

CUT = """SetFactory("OpenCASCADE");
u = {unit};
r = {radius} * u;
Rectangle(1) = {{-10 * u, -10 * u, 0, 20 * u, 20 * u}};
Disk(2) = {{0, {height} * u, 0, r}};
BooleanDifference{{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }}
Mesh.MeshSizeMax = 4 * u;
"""
UNIT = "too small in its unit of length.*Mesh.ScalingFactor"


def script(folder, unit, radius=5, height=0, rest=""):
    path = folder / "cut.geo"
    path.write_text(CUT.format(unit=unit, radius=radius, height=height) + rest)
    return path


def function(unit, radius=5, height=0):
    def cut(r=radius * unit):
        occ = gmsh.model.occ
        square = occ.addRectangle(-10 * unit, -10 * unit, 0, 20 * unit, 20 * unit)
        occ.cut([(2, square)], [(2, occ.addDisk(0, height * unit, 0, r, r))])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 4 * unit)

    return cut


def area(mesh, unit):
    """That of the polygon through the vertices."""
    corners = mesh.cell_nodes[:, :3] / unit
    return mesh.comm.allreduce(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2)


@pytest.mark.parametrize("unit", ["1e-6", "10^-6", "1 / 1e6", "1e-3;  u = 1e-3 * u"])
def test_a_post_in_a_cell_of_twenty_micrometres_is_read(tmp_path, unit):
    mesh = hp.read_mesh(script(tmp_path, unit), 1)
    assert area(mesh, 1e-6) == pytest.approx(400 - 25 * np.pi, rel=0.03)


@pytest.mark.parametrize(
    ("width", "tool", "verb", "expected"),
    [
        ("0.02", "Disk(2) = {0.01, 0.005, 0, 0.001}", "Difference", 200 - np.pi),
        ("0.02", "Disk(2) = {0.01, 0, 0, 0.002}", "Union", 200 + 2 * np.pi),
        ("0.004", "Rectangle(2) = {0.002, -0.01, 0, 0.01, 0.011}", "Difference", 6),
    ],
)
def test_centimetres_and_millimetres_in_one_script_are_sound(tmp_path, width, tool, verb, expected):
    (path := tmp_path / "a.geo").write_text(
        f'SetFactory("OpenCASCADE");\nRectangle(1) = {{0, 0, 0, {width}, {width} / 2}};\n{tool};\n'
        f"Boolean{verb}{{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }}\n"
    )
    assert 1e6 * measures(hp.read_mesh(path))["fluid"] == pytest.approx(expected, rel=1e-4)


# OpenCASCADE loses the bump, makes a chord of the cap, joins the post to the walls, and fails.
@pytest.mark.parametrize("shape", [(1e-6, 2, -10), (1e-6, 5, -12.5), (1e-6, 9.8, 0), (5e-9, 5, 0)])
def test_what_opencascade_gets_wrong_is_blamed_on_the_unit(tmp_path, shape):
    for source in (script(tmp_path, *shape), function(*shape)):
        with pytest.raises(hp.HDGPGDError, match=UNIT):
            hp.read_mesh(source, 1)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_range_that_reaches_the_tolerance_is_blamed_on_the_unit():
    mesh = hp.read_mesh(function(1e-6))
    with pytest.raises(hp.HDGPGDError, match=UNIT):
        hp.Mapping.from_geometry(mesh, [hp.Parameter("r", 3e-6, 9.8e-6)])


def test_a_lost_bump_is_noticed_if_one_unit_is_derived_from_another(tmp_path):
    with pytest.raises(hp.HDGPGDError, match="enlarged, it gives another shape"):
        hp.read_mesh(script(tmp_path, "1e-3;  u = 1e-3 * u", 2, -10), 1)


def test_another_fault_of_a_small_script_is_not_blamed_on_the_unit(tmp_path):
    with pytest.raises(hp.HDGPGDError, match="nowhere"):
        hp.read_mesh(script(tmp_path, 1e-6, rest="a = nowhere;"))


def test_lengths_that_cannot_be_enlarged_are_refused_only_if_they_are_tiny(tmp_path):
    assert area(hp.read_mesh(script(tmp_path, "Exp(-7)"), 1), np.exp(-7)) < 330
    with pytest.raises(hp.HDGPGDError, match=UNIT):
        hp.read_mesh(script(tmp_path, "Exp(-14)"), 1)


def test_the_cure_gives_a_mesh_in_metres(tmp_path):
    mesh = hp.read_mesh(script(tmp_path, 5, 2, -10, "Mesh.ScalingFactor = 1e-9;"), 1)
    assert 400 - area(mesh, 5e-9) == pytest.approx(2 * np.pi, rel=0.2)


def test_a_second_model_is_checked_without_the_first():
    def twice():
        function(1e-6, 3)()
        gmsh.clear()
        function(1e-6)()

    assert area(hp.read_mesh(twice, 1), 1e-6) == pytest.approx(400 - 25 * np.pi, rel=0.03)


def test_the_built_in_kernel_extrudes_by_five_nanometres():
    def strips(u=5e-9):
        geo = gmsh.model.geo
        line = geo.extrude([(0, geo.addPoint(0, 0, 0))], 20 * u, 0, 0)[1]
        geo.extrude(geo.extrude([line], 0, u, 0)[:1], 0, 5 * u, 0)

    assert area(hp.read_mesh(strips, 1, fluid=(5, 9)), 5e-9) == pytest.approx(120)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_geometry_in_millimetres_is_taken_however_it_is_drawn(seed):
    x, y, r = 1e-3 * np.random.default_rng(seed).uniform(1, 2, 3)

    def drawn():
        occ = gmsh.model.occ
        tools = [(2, occ.addDisk(x, y, 0, r, r / 2)), (2, occ.addRectangle(-x, y, 0, 2 * x, r))]
        occ.translate(tools[:1], x, y, 0)
        occ.rotate(tools[1:], 0, y, 0, 0, 0, 1, 0.3)
        occ.mirror(tools[1:], 1, 0, 0, -2.5e-3)
        occ.cut([(2, occ.addRectangle(0, 0, 0, 5e-3, 5e-3, roundedRadius=r / 9))], tools)

    assert 15 < area(hp.read_mesh(drawn, 1), 1e-3) < 24
