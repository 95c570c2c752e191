"""Ordinary files that are not what the manual's first example is: each gives its flow."""

from pathlib import Path

import numpy as np
import pytest
from mapping.samples import measures

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.quality import cell_quality

CASES = Path(__file__).with_name("cases")


def flow_rate(mesh, inlet="in", outlet="out", walls="wall"):
    """Under a unit pressure drop. A channel of length L and width w carries w³ / 12 L."""
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("drop", 1, 2)], []),
        degree=2,
        boundaries={
            inlet: hp.Pressure([(1, lambda drop: drop)]),
            outlet: hp.Traction(),
            walls: hp.NoSlip(),
        },
        outputs={"rate": hp.FlowRate(outlet)},
    )
    return problem.solve(drop=1).output("rate")


@pytest.mark.parametrize(
    ("name", "options", "keys", "exact"),
    [
        ("define_number.geo", {"constants": {"w": 2}}, (), 1 / 3),
        ("quads.geo", {}, (), 1 / 24),
        ("xz_plane.geo", {}, (), 1 / 24),
        ("no_groups.geo", {}, (4, 2, (1, 3)), 1 / 24),
        ("untagged_outlet.geo", {}, ("in", "untagged"), 1 / 24),
        ("legacy_dolfin.xml", {}, (3, 2, 1), 1 / 12),
        ("mixed_topology.xdmf", {}, (3, 2, 1), 1 / 12),
        ("cells_only.xdmf", {"facet_file": CASES / "size_t_tags.xdmf"}, (3, 2, 1), 1 / 12),
    ],
)
def test_poiseuille_flow(name, options, keys, exact):
    assert flow_rate(hp.read_mesh(CASES / name, **options), *keys) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("name", "exact"), [("no_groups.geo", 1 / 24), ("cells_only.xdmf", 1 / 12)]
)
def test_boundaries_by_position(name, exact):
    ends = {"in": lambda x: np.isclose(x[0], 0), "out": lambda x: np.isclose(x[0], x[0].max())}
    mesh = hp.read_mesh(CASES / name, boundaries=ends)
    assert flow_rate(mesh, walls="untagged") == pytest.approx(exact)


def test_a_post_however_it_is_given():
    walls = ("wall", "post")
    expected = flow_rate(hp.read_mesh(CASES / "reference_post.geo"), walls=walls)
    assert expected < 1 / 240
    for name, fluid, keys in [
        ("include_strcat.geo", None, walls),
        ("fluid_and_solid.geo", "fluid", walls),
        ("wall_group_partly_inside.geo", "fluid", "wall"),
    ]:
        mesh = hp.read_mesh(CASES / name, fluid=fluid)
        assert flow_rate(mesh, walls=keys) == pytest.approx(expected)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cells_only.xdmf", "facet_file.*`boundaries`"),
        ("curves_only.geo", "defines no surface.*Plane Surface"),
        ("hole_not_cut.geo", r"curves of 'wall' .* not on the mesh, for example at \(0.96.*hole"),
        ("overlapping_surfaces.geo", r"overlap at \(0.99.*Subtract"),
        ("legacy_dolfin_facet_region.xml", "facet_file"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(hp.HDGPGDError, match=cause):
        hp.read_mesh(CASES / name)


def test_a_layer_of_prisms_at_the_default_order():
    mesh = hp.read_mesh(CASES / "prisms_crash.geo")
    assert mesh.order == 3
    assert measures(mesh) == pytest.approx({"fluid": 0.2, "all": 4.6})


@pytest.mark.parametrize(
    ("name", "order", "constants", "exact", "error"),
    [
        ("tangled_by_default.geo", 3, {}, 2 - 0.09 * np.pi, 2e-3),
        ("tangled_by_default.geo", 5, {}, 2 - 0.09 * np.pi, 1e-4),
        ("ball.geo", 3, {"h": 0.6}, 8 - 0.036 * np.pi, 1e-4),
    ],
)
def test_tangled_cells_are_untangled(name, order, constants, exact, error):
    mesh = hp.read_mesh(CASES / name, order, constants=constants)
    assert cell_quality(mesh.cell_nodes, order).min() > 0.05
    assert measures(mesh)["fluid"] == pytest.approx(exact, rel=error)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "group", "length"),
    [("baffle_in_wall_group.geo", "wall", 0.8), ("interior_flow_rate.geo", "section", 1)],
)
def test_both_cells_of_an_interior_facet_have_its_tag(name, group, length):
    mesh = hp.read_mesh(CASES / name, 1)
    cells, sides = np.nonzero(np.isin(mesh.interface_tags, mesh.all_tags_of(group)))
    edges = mesh.cell_nodes[cells, (sides + 1) % 3] - mesh.cell_nodes[cells, (sides + 2) % 3]
    assert mesh.comm.allreduce(np.linalg.norm(edges, axis=1).sum()) == pytest.approx(2 * length)
    assert f"interior groups ['{group}']" in repr(mesh)
