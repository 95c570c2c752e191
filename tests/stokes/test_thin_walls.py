"""Walls and sections inside the fluid."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh as meshes
from flows import SIDES, along_y, divided_box
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel

DRIVEN = {"left": hp.Pressure(1.0), "right": hp.Traction(), ("bottom", "top"): hp.NoSlip()}
HEIGHT = hp.Parameter("height", 0.5, 2)


def level(axis, value):
    return lambda x: np.isclose(x[axis], value)


def driven(dim):
    return DRIVEN | ({("back", "front"): hp.Slip()} if dim == 3 else {})


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.lengthy
def test_a_plate_along_the_flow_makes_two_channels(dim):
    mesh = divided_box(dim, 4 if dim == 2 else 2, plate=level(1, 0.5), section=level(0, 0.5))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping([HEIGHT], [(lambda X: (0, X[1], 0)[:dim], lambda height: height - 1)]),
        boundaries=driven(dim) | {"plate": hp.NoSlip()},
        outputs={
            "rate": hp.FlowRate("right"),
            "drag": hp.Force("plate", "x"),
            "through": hp.FlowRate("section"),
            "back": hp.FlowRate("section", direction=(-1, 1, 0)[:dim]),
            "midway": hp.MeanPressure("section"),
            "drop": hp.PressureDrop("left", "section"),
        },
        degree=2,
    )
    rate = 2 * 0.8**3 / 12
    exact = {"rate": rate, "drag": 0.8, "through": rate, "back": -rate, "midway": 0.5, "drop": 0.5}
    assert problem.solve(height=1.6).outputs == pytest.approx(exact, rel=1e-10)
    flow = problem.evaluate(hp.solve_pgd(problem, progress=False), height=1.6)
    assert flow.outputs == pytest.approx(exact, rel=1e-4)


def test_a_tube_inside_a_pipe():
    mesh = divided_box(2, 8, tube=level(1, 0.5), section=level(0, 0.25))
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), "bottom": hp.Axis()}
    flow = hp.StokesProblem(
        mesh,
        boundaries=sides | {("top", "tube"): hp.NoSlip()},
        outputs={"rate": hp.FlowRate("section"), "drag": hp.Force(("top", "tube"), "x")},
        axisymmetric=True,
        degree=4,
    ).solve()
    annulus = 1 - 0.5**4 - 0.75**2 / np.log(2)
    assert flow.outputs == pytest.approx({"rate": np.pi / 8 * (0.5**4 + annulus), "drag": np.pi})


def test_a_belt_drags_the_fluid_on_both_sides():
    mesh = divided_box(2, 4, belt=level(1, 0.25))
    sides = DRIVEN | {"left": hp.Traction(), "belt": hp.Velocity((1, 0))}
    outputs = {
        "drag": hp.Force("belt", "x"),
        "turn": hp.Torque("belt"),
        "rate": hp.FlowRate("right"),
    }
    flow = hp.StokesProblem(mesh, boundaries=sides, outputs=outputs, degree=1).solve()
    drag = -(1 / 0.25 + 1 / 0.75)
    assert flow.outputs == pytest.approx({"drag": drag, "turn": -0.25 * drag, "rate": 0.5})


def test_fluid_inside_a_closed_wall_is_at_rest():
    def on_square(x):
        return np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.25)

    walled = divided_box(2, 4, post=on_square)
    solid = meshes.locate_entities(walled.mesh, 2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.26)
    outputs = {"rate": hp.FlowRate("right"), "drag": hp.Force(("post", "top", "bottom"), "x")}
    sides = DRIVEN | {"post": hp.NoSlip()}
    flow = hp.StokesProblem(walled, boundaries=sides, outputs=outputs).solve()
    assert flow.outputs["drag"] == pytest.approx(1)
    assert np.abs(flow.velocity.x.array.reshape(-1, 10, 2)[solid]).max(initial=0) < 1e-14
    assert 0 < flow.outputs["rate"] < 2 * 0.25**3 / 12 / 0.5  # the two gaps alone resist that much


@pytest.mark.parametrize("dim", [2, 3])
def test_a_closed_section_counts_outwards(dim):
    def around(x):
        return np.isclose(np.abs(x[:dim] - 0.5).max(axis=0), 1 / 6)

    mesh = divided_box(dim, 3, shell=around)
    sides = {SIDES[: 2 * dim]: hp.Velocity(tuple(range(1, dim + 1)))}
    outputs = {"net": hp.FlowRate("shell")}
    flow = hp.StokesProblem(mesh, boundaries=sides, outputs=outputs, degree=1).solve()
    assert abs(flow.outputs["net"]) < 1e-12
    with pytest.raises(hp.HDGPGDError, match="is closed"):
        hp.StokesProblem(mesh, boundaries=sides, outputs={"x": hp.FlowRate("shell", direction="x")})


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), dim=st.sampled_from([2, 3]), share=st.floats(0.05, 0.5))
@pytest.mark.lengthy
def test_random_facets_in_the_wall_group_hold_the_fluid(seed, dim, share):
    """Whatever they are, û vanishes on them, they balance the pressure, and they slow the flow."""
    normal = np.random.default_rng(seed).normal(size=3) * 1e3

    def chosen(x):
        return (np.sin(normal @ x) + 1) / 2 < share

    mesh = divided_box(dim, 4 if dim == 2 else 2, top=chosen)
    outputs = {"rate": hp.FlowRate("right"), "in": hp.FlowRate("left"), "drag": hp.Force((2, 3), 0)}
    flow = hp.StokesProblem(mesh, boundaries=driven(dim), outputs=outputs, degree=2).solve()
    trace = flow.trace
    skeleton, cells = trace.function_space.mesh, np.arange(len(trace.function_space.dofmap.list))
    skeleton.topology.create_connectivity(dim - 1, dim - 1)
    centres = meshes.compute_midpoints(skeleton, dim - 1, cells.astype(np.int32))
    is_wall = chosen(centres.T) & (np.abs(centres[:, :dim] - 0.5) < 0.499).all(axis=1)
    assert not trace.x.array.reshape(-1, dim)[trace.function_space.dofmap.list[is_wall]].any()
    assert flow.outputs["in"] == pytest.approx(-flow.outputs["rate"], abs=1e-12)
    assert flow.outputs["rate"] < 1 / 12 + (-1e-6 if mesh.interfaces else 1e-12)
    assert flow.outputs["drag"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("conditions", "output", "message"),
    [
        ({"plate": hp.Slip()}, None, r"Slip is given on 'plate'.*inside the fluid at \("),
        ({"plate": hp.Pressure(1)}, None, "Only NoSlip"),
        ({"plate": hp.Traction()}, None, "Only NoSlip"),
        ({}, hp.Force("plate", 0), "forces of the two sides cancel"),
        ({}, hp.Torque(("top", "plate")), "forces of the two sides cancel"),
        ({}, hp.FlowRate(("plate", "section")), "branches at"),
        ({}, hp.FlowRate("section", direction="y"), "lies along"),
        ({}, hp.FlowRate("right", direction="x"), "scale=-1"),
        ({"section": hp.Velocity((1, 0)), "right": hp.NoSlip()}, None, "net inflow of 1"),
    ],
)
def test_what_cannot_work_inside_is_refused(conditions, output, message):
    mesh = divided_box(2, 2, plate=level(1, 0.5), section=level(0, 0.5))
    with pytest.raises(hp.HDGPGDError, match=message):
        hp.StokesProblem(mesh, boundaries=DRIVEN | conditions, outputs=output and {"it": output})


def test_a_wall_may_not_drift_with_the_mesh():
    mesh = divided_box(2, 4, plate=level(1, 0.5))
    moving, sides = (
        {"top": [(along_y, lambda height: (height - 1) / 4)]},
        DRIVEN | {"plate": hp.NoSlip()},
    )
    drifting = hp.Mapping.from_boundaries(mesh, [HEIGHT], moving, ["left", "right"])
    with pytest.raises(hp.HDGPGDError, match="'plate' would drift"):
        hp.StokesProblem(mesh, drifting, boundaries=sides)
    held = hp.Mapping.from_boundaries(mesh, [HEIGHT], moving, ["left", "right"], fixed=["plate"])
    problem = hp.StokesProblem(
        mesh, held, boundaries=sides, outputs={"rate": hp.FlowRate("right")}, degree=4
    )
    assert problem.solve(height=2).output("rate") == pytest.approx(
        (0.5**3 + 0.75**3) / 12, rel=1e-6
    )


def test_a_tag_on_every_unmarked_facet_makes_no_walls():
    """Files from DOLFIN give all facets a value, and the walls often share the default one."""
    mesh = divided_box(2, 3, top=lambda x: np.ones(x.shape[1], bool))
    problem = hp.StokesProblem(mesh, boundaries=DRIVEN, outputs={"rate": hp.FlowRate("right")})
    assert problem.solve().output("rate") == pytest.approx(1 / 12)


def test_an_axis_along_y_is_named_as_the_fault():
    sides = {
        "bottom": hp.Pressure(1),
        "top": hp.Traction(),
        "left": hp.Axis(),
        "right": hp.NoSlip(),
    }
    with pytest.raises(hp.HDGPGDError, match=r"must be the line y = 0.*swap x and y"):
        hp.StokesProblem(divided_box(2, 2), boundaries=sides, axisymmetric=True)


@pytest.mark.lengthy
def test_walls_and_sections_from_scripts():
    """A 2 × 1 channel carries 1/24 when it is empty."""

    def rate(script, through="out", fluid=None, **conditions):
        mesh = hp.read_mesh(Path(__file__).parents[1] / f"mesh/cases/{script}.geo", fluid=fluid)
        sides = {"in": hp.Pressure(1), "out": hp.Traction(), "wall": hp.NoSlip()} | conditions
        outputs = {"rate": hp.FlowRate(through)}
        return hp.StokesProblem(mesh, boundaries=sides, outputs=outputs).solve().output("rate")

    around_a_hole = rate("reference_post", post=hp.NoSlip())
    around_a_solid = rate("wall_group_partly_inside", fluid=("fluid", "solid"))
    assert around_a_solid == pytest.approx(around_a_hole, rel=1e-3)
    assert rate("interior_flow_rate", "section") == pytest.approx(1 / 24)
    assert 0 < rate("baffle_in_wall_group") < 0.2 / 24
