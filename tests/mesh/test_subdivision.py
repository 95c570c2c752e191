"""Bisection keeps a mesh conforming, and its shape and tags as they were."""

import flows
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from mapping.samples import MESHES

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mesh.whole import subdivided


def randomly_subdivided(mesh, seed, periods=()):
    ratios = np.random.default_rng(seed).uniform(0.2, 2, (mesh.num_cells, 1))
    ratios[0] = 0.3
    ratios = ratios.repeat(mesh.dim + 1, axis=1)
    return subdivided(mesh, ratios, np.zeros(ratios.shape), periods)


@settings(max_examples=8)
@given(dim=st.sampled_from([2, 3]), seed=st.integers(0, 1000))
def test_a_box_keeps_its_sides_and_their_periodicity(dim, seed):
    old = flows.unit_box(dim, 2)
    new = randomly_subdivided(old, seed, np.eye(dim)[:1])
    assert new.num_cells > old.num_cells
    assert new.names == old.names  # a hanging node would leave untagged facets
    sections = []
    for tag in new.boundaries:
        cells, sides = np.nonzero(new.boundary_tags == tag)
        vertices = new.cell_nodes[cells][np.arange(dim + 1) != sides[:, None]]
        np.testing.assert_allclose(vertices[:, tag // 2], tag % 2, atol=1e-14)
        sections.append(
            np.unique(vertices.reshape(-1, dim, dim).sum(axis=1)[:, 1:].round(9), axis=0)
        )
    np.testing.assert_array_equal(*sections[:2])


def test_curved_cells_and_regions_are_kept():
    old = hp.read_mesh(MESHES / "couette.geo", 2, size_factor=4)
    new = randomly_subdivided(old, seed=0)
    areas = [fem.assemble_scalar(fem.form(1 * ufl.dx(each.mesh))) for each in (old, new)]
    assert areas[1] == pytest.approx(areas[0], rel=1e-12)
    assert new.cells_in("fluid").all()
