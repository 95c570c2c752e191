"""Three periodic pairs in the plane, whose pressure drops must agree."""

import copy

import dolfinx
import gmsh
import numpy as np
import pytest
from flows import divided_box

import dolfinx_hdgpgd as hp


def hexagon():
    geo = gmsh.model.geo
    for angle in np.arange(6) * np.pi / 3:
        geo.addPoint(np.cos(angle), np.sin(angle), 0, 0.6)
    geo.addPlaneSurface([geo.addCurveLoop([geo.addLine(i, i % 6 + 1) for i in range(1, 7)])])
    geo.synchronize()
    for curve, name in enumerate("abcdef", start=1):
        gmsh.model.addPhysicalGroup(1, [curve], name=name)


@pytest.fixture(scope="module")
def cell():
    return hp.read_mesh(hexagon, 1)


def problem(cell, *drops):
    """The gradient (-2/3, 0) drives a uniform flow through the side "a", which is 3^½ / 2 high."""
    pairs = [hp.Periodic() if each is None else hp.Periodic(each) for each in drops]
    return hp.StokesProblem(
        cell,
        hp.Mapping([hp.Parameter("drop", 1, 3)]),
        boundaries=dict(zip([("d", "a"), ("e", "b"), ("c", "f")], pairs, strict=True)),
        resistance=1,
        outputs={"rate": hp.FlowRate("a")},
        degree=1,
    )


@pytest.mark.parametrize(
    "drops",
    [(2, 0, 2), (2, None, 2), (2, 0, None), (None, 0, "drop"), (lambda drop: drop, 0, None)],
)
def test_a_drop_that_follows_from_the_others_is_completed(cell, drops):
    assert problem(cell, *drops).solve(drop=2).output("rate") == pytest.approx(2 * 3**-0.5)


@pytest.mark.parallel
def test_a_model_keeps_the_completed_drop(cell):
    model = hp.solve_pgd(problem(cell, "drop", 0.5, None), mesh_errors=False, progress=False)
    drops = [each(np.array([[2.0]])).item() for each in model.data.pressure_drops]
    assert sorted(drops) == pytest.approx([0.5, 1.5, 2])
    flow = problem(cell, "drop", 0.5, lambda drop: drop - 0.5).evaluate(model, drop=2)
    assert flow.output("rate") == pytest.approx(2 * 3**-0.5)


@pytest.mark.parametrize(
    ("drops", "message"),
    [
        ((1, 0, 0), "fits no pressure field"),
        ((2, 0, "drop"), "at drop=[13], which fits no pressure field"),
        ((1, None, None), r"\('e', 'b'\), \('c', 'f'\) have no pressure drop"),
    ],
)
def test_drops_that_fit_no_pressure_field_or_many_are_refused(cell, drops, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        problem(cell, *drops)


def test_drops_that_are_left_out_are_zero_where_that_fits(cell):
    assert copy.deepcopy(hp.Periodic()).pressure_drop == 0
    assert problem(cell, 0, None, None).solve(drop=1).output("rate") == 0


def test_separate_channels_have_drops_of_their_own():
    box = divided_box(2, 2, wall=lambda x: np.isclose(x[1], 0.5))
    centres = dolfinx.mesh.compute_midpoints(box.mesh, 1, box.facet_tags.indices)
    values = box.facet_tags.values
    values = np.where((values >= 0) & (values < 2) & (centres[:, 1] > 0.5), values + 5, values)
    tags = dolfinx.mesh.meshtags(box.mesh, 1, box.facet_tags.indices, values)
    lanes = hp.Domain(box.mesh, tags, dict(box.names) | {"in": 5, "out": 6})

    def rates(walls, upper):
        sides = {("left", "right"): hp.Periodic(1), ("in", "out"): upper, walls: hp.NoSlip()}
        outputs = {name: hp.FlowRate(name) for name in ("right", "out")}
        return [
            *hp.StokesProblem(lanes, boundaries=sides, outputs=outputs).solve().outputs.values()
        ]

    assert rates(("bottom", "wall", "top"), hp.Periodic(2)) == pytest.approx([1 / 96, 2 / 96])
    assert rates(("bottom", "top"), hp.Periodic()) == pytest.approx([1 / 24, 1 / 24])


def test_posts_on_the_corners_bear_the_whole_pressure_gradient():
    """Six pieces make two posts, and each crosses all three pairs. The cell's area is 3^½ 3 / 2."""
    turns = np.exp(1j * np.pi / 3 * np.arange(7))

    def notched():
        geo = gmsh.model.geo
        ends = np.column_stack([3 * turns[:-1] + turns[1:], turns[:-1] + 3 * turns[1:]]) / 4
        for each in ends.ravel():
            geo.addPoint(each.real, each.imag, 0, 0.6)
        lines = [geo.addLine(i, i % 12 + 1) for i in range(1, 13)]
        geo.addPlaneSurface([geo.addCurveLoop(lines)])
        geo.synchronize()
        for curves, name in zip([*lines[::2], lines[1::2]], [*"abcdef", "posts"], strict=True):
            gmsh.model.addPhysicalGroup(1, np.ravel(curves), name=name)

    pairs = {("d", "a"): hp.Periodic(1), ("e", "b"): hp.Periodic(0), ("c", "f"): hp.Periodic()}
    flow = hp.StokesProblem(
        hp.read_mesh(notched, 1),
        boundaries=pairs | {"posts": hp.NoSlip()},
        outputs={axis: hp.Force("posts", axis) for axis in "xy"},
        degree=1,
    ).solve()
    assert flow.outputs == pytest.approx({"x": 3**0.5, "y": 0}, abs=1e-9)
