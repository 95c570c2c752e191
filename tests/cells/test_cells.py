"""The shared geometry of cells, on cases whose answers are known."""

import numpy as np
import pytest

from dolfinx_hdgpgd.cells import periodic, simplex
from dolfinx_hdgpgd.cells.locator import Locator
from dolfinx_hdgpgd.cells.ridges import RidgePairs
from dolfinx_hdgpgd.core.parallel import Serial


@pytest.mark.parametrize("dim", [2, 3])
def test_normals_point_out_of_cells_of_either_orientation_and_close_them(dim):
    vertices = np.random.default_rng(dim).normal(size=(50, dim + 1, dim))
    jacobians = (vertices[:, 1:] - vertices[:, :1]).mT
    normals = simplex.outward_normals(jacobians[:, None], np.arange(dim + 1))
    away = vertices.mean(axis=1, keepdims=True) - vertices  # from each vertex towards its facet
    assert (np.vecdot(normals, away) > 0).all()
    assert normals.sum(axis=1) == pytest.approx(0, abs=1e-12)
    assert simplex.inverse(jacobians) == pytest.approx(np.linalg.inv(jacobians))


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 5), (3, 3), (3, 4)])
def test_the_nodes_of_a_facet_are_in_its_own_order(dim, order):
    on_facets = simplex.lagrange_nodes(dim, order)[simplex.facet_nodes(dim, order)]
    weights = simplex.barycentric(simplex.lagrange_nodes(dim - 1, order))
    assert on_facets == pytest.approx(weights @ simplex.facet_corners(dim))


def test_a_point_in_overlapping_curved_cells_is_found_in_each():
    def bent(X):
        return X + 0.2 * X[..., ::-1] ** 2

    cell = bent(simplex.lagrange_nodes(2, 2))
    locator = Locator(np.array([cell, cell, cell + 5]), 2, np.arange(3))
    places = np.array([[0.3, 0.4], [0.5, 0.501]])  # the second is just outside
    found = locator.containing(bent(places))
    assert sorted(zip(found.points, found.cells, strict=True)) == [(0, 0), (0, 1)]
    assert found.reference == pytest.approx(places[[0, 0]])
    assert locator.containing(bent(places), skipped=np.array([0, 0])).cells.tolist() == [1]


def test_a_wall_goes_on_past_a_fin_that_stands_on_it():
    facets = np.array([[0, 1], [1, 3], [1, 2]])  # the floor, the fin, and the floor again
    normals = np.array([[0, -1.0], [1, 0], [0, -1]])[:, None].repeat(2, axis=1)
    pairs = RidgePairs(Serial(), facets, normals)
    assert pairs.counts.tolist() == [[3, 1], [1, 3], [1, 3]]
    assert pairs.across(np.indices((3, 2))[0])[[0, 2]].tolist() == [[2, 0], [2, 0]]


@pytest.mark.parametrize("dim", [2, 3])
def test_shuffled_sides_are_matched_as_far_as_they_may_differ(dim):
    rng = np.random.default_rng(dim)
    first, shift, order = rng.random((30, dim, dim)), rng.normal(size=dim), rng.permutation(30)
    sizes = simplex.diameters(first[order])
    errors = periodic.PERIODIC * sizes[:, None, None] * rng.choice([-1, 1], (30, 1, dim))
    second = first[order, ::-1] + shift + errors
    originals, gaps = periodic.matched_nodes(first, second)
    assert np.array_equal(originals, dim * order[:, None] + np.arange(dim)[::-1])
    assert gaps.max() < 1e-4
    found, images = periodic.images(second.mean(axis=1), sizes, -shift, first.mean(axis=1))
    assert len(found) == 30 and np.array_equal(images, order)
