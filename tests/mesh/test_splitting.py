"""Other shapes of cell become conforming simplices of the same domain."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapping.samples import ANNULUS, PIPE, measures, save_with_gmsh, write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.connectivity import side_numbers
from dolfinx_hdgpgd.mesh.formats.elements import VERTICES, vtk_block
from dolfinx_hdgpgd.mesh.repair.splitting import split

# Hexahedra in one cube, and tetrahedra in the next, which Gmsh joins with pyramids.
HYBRID = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};  Box(2) = {1, 0, 0, 1, 1, 1};
Coherence;
faces() = Abs(Boundary{ Volume{1}; });
Transfinite Curve{:} = 3;  Transfinite Surface{faces()};  Recombine Surface{faces()};
Transfinite Volume{1};
Physical Surface("skin") = Abs(CombinedBoundary{ Volume{:}; });
Physical Volume("fluid") = {1, 2};
"""
EXACT_PIPE = {"fluid": 2 * np.pi, "in": np.pi, "out": np.pi, "wall": 4 * np.pi}


def test_curved_quadrilaterals(tmp_path):
    mesh = hp.read_mesh(write(tmp_path / "a.geo", ANNULUS + "Recombine Surface{1};"), 4)
    exact = {"fluid": 3 * np.pi, "inner": 2 * np.pi, "outer": 4 * np.pi}
    assert measures(mesh) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("hexahedra", [0, 1])
def test_curved_prisms_and_hexahedra(shared_path, hexahedra):
    mesh = hp.read_mesh(write(shared_path / "a.geo", PIPE), constants={"hexahedra": hexahedra})
    assert measures(mesh) == pytest.approx(EXACT_PIPE, rel=2e-4)


@pytest.mark.parametrize("hexahedra", ["", "hexahedra = 1;\n"])
def test_incomplete_cells(tmp_path, hexahedra):
    path = save_with_gmsh(tmp_path / "a.msh", hexahedra + PIPE, SecondOrderIncomplete=1)
    assert measures(hp.read_mesh(path)) == pytest.approx(EXACT_PIPE, rel=1e-3)


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 1), (3, 0)])
def test_pyramids_between_hexahedra_and_tetrahedra(tmp_path, order, incomplete):
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete}
    mesh = hp.read_mesh(save_with_gmsh(tmp_path / "a.msh", HYBRID, **options))
    assert measures(mesh) == pytest.approx({"fluid": 2, "skin": 10})


@given(st.permutations(range(27)), st.integers(0, 99))
def test_distorted_hexahedra_conform_in_any_order_of_their_vertices(ranks, seed):
    points = np.array(list(itertools.product(range(3), repeat=3)), float)
    points += (points == 1) * np.random.default_rng(seed).uniform(-0.3, 0.3, points.shape)
    origins = np.array(list(itertools.product(range(2), repeat=3)))
    cells = (origins[:, None] + VERTICES["hexahedron"].astype(int)) @ (9, 3, 1)
    points, (block,) = split(points, [vtk_block("hexahedron", cells, {})], np.array(ranks))
    volumes = np.linalg.det(points[block.nodes[:, 1:]] - points[block.nodes[:, :1]]) / 6
    assert np.abs(volumes).sum() == pytest.approx(8)
    neighbours = np.bincount(side_numbers(block.nodes).ravel())
    assert np.count_nonzero(neighbours != 2) == 6 * 8


def test_a_quadrilateral_is_cut_through_its_reflex_corner():
    for turn in range(4):
        points = np.roll([(0, 0), (2, 0), (0.5, 0.5), (0, 2)], turn, axis=0)
        cell = vtk_block("quadrilateral", np.arange(4)[None], {})
        points, (block,) = split(points, [cell], np.arange(4))
        areas = np.linalg.det(points[block.nodes[:, 1:]] - points[block.nodes[:, :1]]) / 2
        assert areas == pytest.approx([0.5, 0.5])
