"""Curved cells are regular: the m-th derivative of their maps is O(hᵐ)."""

import itertools
import math

import numpy as np
import pytest
from mapping.samples import BALL_IN_BOX, MESHES, save_with_gmsh, write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.quality import cell_quality, is_curved
from dolfinx_hdgpgd.cells.simplex import barycentric, facet_nodes, lagrange, lattice, values_at
from dolfinx_hdgpgd.mesh.repair.regular import regular_points

# An octant of a ball of radius 2, whose core of radius 1 is a volume of its own but no group.
CORED_BALL = """SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 2, 0, Pi / 2, Pi / 2};
Sphere(2) = {0, 0, 0, 1, 0, Pi / 2, Pi / 2};
BooleanFragments{ Volume{:}; Delete; }{}
Physical Surface("skin") = Abs(CombinedBoundary{ Volume{:}; });
Physical Volume("fluid") = Volume{:};
MeshSize{ PointsOf{ Volume{:}; } } = 0.6;
"""


def derivatives(mesh):
    """The mean size over the curved cells of each derivative from the second on."""
    dim, order = mesh.dim, mesh.order
    nodes = mesh.cell_nodes[is_curved(mesh.cell_nodes, order)]
    table = lagrange(dim, order).tabulate(order, np.full((1, dim), 1 / (dim + 1)))[:, 0, :, 0]
    by_degree = np.split(table, [math.comb(m + dim, dim) for m in range(order)])[2:]
    return np.array([np.abs(rows @ nodes).max(axis=(1, 2)).mean() for rows in by_degree])


def rates(path, order, size_factor):
    coarse, fine = (hp.read_mesh(path, order, size_factor=size_factor / by) for by in (1, 2))
    return np.log2(derivatives(coarse) / derivatives(fine))


def bent_cell(dim, order):
    points = lagrange(dim, order).points
    return points + 0.1 * np.sin(2 * np.roll(points, 1, axis=1) + points)


def regular_cell(nodes, order, on_surface=False):
    facets = np.full((1, nodes.shape[1] + 1), on_surface)
    return regular_points(nodes, np.arange(len(nodes))[None], order, facets)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_the_derivatives_of_triangles_fall_at_their_rates(order):
    assert rates(MESHES / "couette.geo", order, 1) == pytest.approx(range(2, order + 1), abs=0.1)


def test_the_derivatives_of_tetrahedra_fall_at_their_rates(tmp_path):
    path = write(tmp_path / "a.geo", BALL_IN_BOX + "MeshSize{ PointsOf{ Surface{box()}; } } = 9;\n")
    assert rates(path, 4, 0.5) == pytest.approx([2, 3, 4], abs=0.2)


@pytest.mark.parametrize("on_surface", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_order_of_the_vertices_does_not_matter(dim, on_surface):
    nodes, weights = bent_cell(dim, 5), barycentric(lagrange(dim, 5).points)
    expected = regular_cell(nodes, 5, on_surface)
    assert np.abs(expected - nodes).max() > 1e-6
    for vertices in itertools.permutations(range(dim + 1)):
        order = np.abs(weights[:, None, vertices] - weights).sum(axis=2).argmin(axis=1)
        assert regular_cell(nodes[order], 5, on_surface) == pytest.approx(
            expected[order], abs=1e-12
        )


@pytest.mark.parametrize(
    "options", [{}, {"MshFileVersion": 2.2}, {"NbPartitions": 3}], ids=["4.1", "2.2", "partitioned"]
)
def test_a_saved_mesh_has_the_scripts_nodes_and_both_keep_an_inner_surface(tmp_path, options):
    path = save_with_gmsh(tmp_path / "a.msh", CORED_BALL, ElementOrder=4, **options)
    script, saved = (hp.read_mesh(each, 4).cell_nodes for each in (tmp_path / "source.geo", path))
    along = np.array([1, math.e, math.pi])
    assert np.sort(saved @ along, None) == pytest.approx(np.sort(script @ along, None), abs=1e-12)
    radii = np.linalg.norm(saved, axis=2)[:, facet_nodes(3, 4)]
    on_core = radii[(np.abs(radii[..., :12] - 1) < 1e-9).all(axis=2)]
    assert len(on_core) > 10
    assert on_core == pytest.approx(1, abs=2e-5)


def test_faces_stay_on_their_planes_and_spheres(tmp_path):
    mesh = hp.read_mesh(write(tmp_path / "a.geo", BALL_IN_BOX), 4)
    faces = mesh.cell_nodes[:, facet_nodes(3, 4)]
    flat = faces[mesh.boundary_tags == mesh.tags_of("symmetry")[0]]
    edges, inner = (np.abs(part).max(axis=1).min(axis=1).max() for part in np.split(flat, [12], 1))
    assert inner < edges + 1e-14  # the edges have Gmsh's own round-off
    round_ = values_at(faces[mesh.boundary_tags == mesh.tags_of("ball")[0]], 4, lattice(2, 9))
    assert np.linalg.norm(round_, axis=2) == pytest.approx(1, abs=5e-6)  # 2.4e-5 with Gmsh's nodes


def test_a_cell_that_would_tangle_keeps_its_nodes():
    x = [0.0, 1.0, 0.0, 0.86, 0.33, -0.13, -0.07, 0.32, 0.75, 0.22]
    y = [0.0, 0.0, 1.0, 0.32, 0.49, 0.28, 0.7, 0.08, 0.16, 0.31]
    nodes = np.column_stack([x, y])
    tangled = np.vstack([nodes[:9], nodes[3:9].sum(axis=0) / 4 - nodes[:3].sum(axis=0) / 6])
    assert cell_quality(tangled[None], 3) < 0 < cell_quality(nodes[None], 3)
    np.testing.assert_array_equal(regular_cell(nodes, 3), nodes)
