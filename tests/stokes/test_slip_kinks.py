"""Corners of slip walls, and curved ones that cross a periodic side or end on a mirror."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_mesh
from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp

RADIUS = 0.27


def duct(dip=0.25, tip=0.1):
    """Its roof has a corner at (1, 0.75), which juts into the fluid if `dip` is positive."""
    geo, top = gmsh.model.geo, 0.75 + dip
    for x, y, size in (0, 0, 0.2), (2, 0, 0.2), (2, top, 0.2), (1, 0.75, tip), (0, top, 0.2):
        geo.addPoint(x, y, 0, size)
    geo.addPlaneSurface([geo.addCurveLoop([geo.addLine(i, i % 5 + 1) for i in range(1, 6)])])
    geo.synchronize()
    for curve, name in enumerate(["floor", "out", "back", "front", "in"], start=1):
        gmsh.model.addPhysicalGroup(1, [curve], name=name)


def rate_in_duct(dip, tip=0.1):
    sides = {"in": hp.Pressure(1), "out": hp.Traction(), "floor": hp.NoSlip()}
    return hp.StokesProblem(
        hp.read_mesh(duct, 1, constants={"dip": dip, "tip": tip}),
        boundaries=sides | {("front", "back"): hp.Slip()},
        outputs={"rate": hp.FlowRate("out")},
    ).solve()


def roof(x, dip):
    """The unit box, with a roof that dips to a corner at x = 0.5."""
    x = x.copy()
    x[:, 1] *= 1 - dip * (0.5 - np.abs(x[:, 0] - 0.5))
    return x


def under_a_roof(dim, reference, is_split=False, dips=None):
    """Meshed with the dip `reference`, and mapped to any of `dips`."""
    mesh = unit_box(dim, 4, move=lambda x: roof(x, reference))
    walls = ("top",)
    if is_split:
        is_near = {"near": lambda x: (x[0] < 0.501) & (x[1] > 0.999 - reference * x[0])}
        mesh, walls = (
            hp.Domain(mesh.mesh, mesh.facet_tags, mesh.names, boundaries=is_near),
            (
                "top",
                "near",
            ),
        )

    def lowering(X):
        depth = 0.5 - abs(X[0] - 0.5)
        return (0, -X[1] * depth / (1 - reference * depth), 0)[:dim]

    mapping = dips and hp.Mapping(
        [hp.Parameter("dip", *dips)], [(lowering, lambda dip: dip - reference)]
    )
    sides = {"left": hp.Pressure(1), "right": hp.Traction(), "bottom": hp.NoSlip()}
    return hp.StokesProblem(
        mesh,
        mapping,
        boundaries=sides | {walls + SIDES[4 : 2 * dim]: hp.Slip()},
        outputs={"rate": hp.FlowRate("right"), "push": hp.Force(walls, "x")},
        degree=2,
    )


@pytest.mark.parametrize("dip", [-0.1, -0.25, -0.5])
def test_a_hollow_corner_needs_no_fine_cells(dip):
    """Rounded over one cell, the first would be 2.6% off, and with no force 7%."""
    coarse, graded = (rate_in_duct(dip, tip).output("rate") for tip in (0.1, 1e-5))
    assert coarse == pytest.approx(graded, rel=5e-3)


@pytest.mark.parametrize("degrees", [25, -25, -55, -62])
def test_the_flow_is_continuous_in_the_angle_of_a_corner(degrees):
    dips = np.tan(np.radians(degrees + np.array([-0.001, 0.001])) / 2)
    below, above = (under_a_roof(2, dip).solve().output("rate") for dip in dips)
    assert below == pytest.approx(above, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.lengthy
def test_a_corner_is_the_same_as_one_boundary_or_two(dim):
    one, two = (under_a_roof(dim, 0.2, is_split).solve().outputs for is_split in (False, True))
    assert two == pytest.approx(one, rel=1e-9)


def test_a_corner_is_the_same_from_any_reference_shape():
    """The stabilisation is that of the reference mesh, which leaves a small difference."""
    rates = [
        under_a_roof(2, reference, dips=(0, 0.4)).solve(dip=0.2).output("rate")
        for reference in (0, 0.2, 0.4)
    ]
    assert rates == pytest.approx([under_a_roof(2, 0.2).solve().output("rate")] * 3, rel=2e-3)


def test_a_model_follows_a_corner_from_hollow_to_jutting():
    problem = under_a_roof(2, 0, dips=(-0.3, 0.3))
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    check = problem.check(model, [{"dip": dip} for dip in (-0.3, -0.02, 0, 0.01, 0.22)])
    assert model.report.converged and max(check.output_errors.values()) < 1.5e-5


def wavy_pipe(dim, start, cells):
    """A period of a wavy channel of straight facets, cut at `start`."""

    def move(x):
        x = x + np.eye(dim)[0] * start
        x[:, 1] += 0.1 * np.cos(2 * np.pi * x[:, 0]) * (1 + x[:, 2:].sum(axis=1) / 2)
        return x

    return hp.StokesProblem(
        unit_box(dim, cells, move=move),
        boundaries={SIDES[:2]: hp.Periodic(), SIDES[2 : 2 * dim]: hp.Slip()},
        source=np.eye(dim)[0],
        outputs={"rate": hp.FlowRate("right"), "drag": hp.Force(SIDES[2:4], "x")},
        degree=2 if dim == 2 else 1,
    ).solve()


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "cells"), [(2, 8), (3, 4)])
def test_a_wall_is_the_same_wherever_a_periodic_side_cuts_it(dim, cells):
    at_crest, on_slope = (wavy_pipe(dim, start, cells).outputs for start in (0, 0.25))
    assert at_crest == pytest.approx(on_slope, rel=1e-9)


def test_bubbles_in_the_corners_of_a_cell_bear_the_whole_source():
    def cell():
        occ = gmsh.model.occ
        discs = [(2, occ.addDisk(i, j, 0, RADIUS, RADIUS)) for i in (0, 1) for j in (0, 1)]
        occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], discs)
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)

    sides = {name: lambda x, n=n: np.isclose(x[n // 2], n % 2) for n, name in enumerate(SIDES[:4])}
    flow = hp.StokesProblem(
        hp.read_mesh(cell, 3, boundaries=sides),
        boundaries={SIDES[:2]: hp.Periodic(), SIDES[2:4]: hp.Periodic(), "untagged": hp.Slip()},
        source=(1, 0),
        outputs={"force": hp.Force("untagged", "x")},
    ).solve()
    assert flow.output("force") == pytest.approx(1 - np.pi * RADIUS**2, rel=3e-6)


def test_a_curved_wall_that_ends_on_a_mirror_gives_half_of_the_whole():
    half = unit_box(3, 3, MPI.COMM_SELF).mesh.geometry

    def rate(nodes, cells, tau):
        nodes, numbers = np.unique(nodes + 0.0, axis=0, return_inverse=True)
        nodes[:, 1] *= 1 - 0.1 * np.sin(np.pi * nodes[:, 0]) ** 2 * np.cos(nodes[:, 2]) ** 2
        element = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
        sides = {name: lambda x, n=n: x[n // 2] == n % 2 for n, name in enumerate(SIDES[:3])}
        ends = {"left": hp.Pressure(1), "right": hp.Traction(), "bottom": hp.NoSlip()}
        mesh = create_mesh(MPI.COMM_SELF, numbers.ravel()[cells], element, nodes)
        return (
            hp.StokesProblem(
                hp.Domain(mesh, boundaries=sides),
                boundaries=ends | {"untagged": hp.Slip()},
                outputs={"rate": hp.FlowRate("right")},
                degree=2,
                tau=tau,
            )
            .solve()
            .output("rate")
        )

    nodes, cells = half.x.round(12), half.dofmaps[0]
    # The whole has a fifth more volume for its area, and so needs that much more tau.
    whole = rate(np.vstack([nodes, nodes * [1, 1, -1]]), np.vstack([cells, cells + len(nodes)]), 12)
    assert 2 * rate(nodes, cells, 10) == pytest.approx(whole, rel=3e-4)


@pytest.mark.parallel
def test_a_slip_wall_crosses_a_periodic_side_that_is_two_pairs():
    def part(end, is_upper):
        return lambda x: np.isclose(x[0], end) & ((x[1] - 0.5) * (2 * is_upper - 1) > -1e-9)

    for cells in (2, 4):
        sides = {f"{end}{upper}": part(end, upper) for end in (0, 1) for upper in (0, 1)}
        problem = hp.StokesProblem(
            hp.Domain(unit_box(2, cells).mesh, boundaries=sides),
            boundaries={("00", "10"): hp.Periodic(), ("01", "11"): hp.Periodic()}
            | {"untagged": hp.Slip(1)},
            source=(1, 0),
            outputs={"rate": hp.FlowRate(("10", "11"))},
            degree=2,
        )
        assert problem.solve().output("rate") == pytest.approx(7 / 12, rel=1e-10)
