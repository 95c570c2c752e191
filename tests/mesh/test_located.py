"""Boundaries that functions locate have their true extent, or the user is told."""

import warnings

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
from mapping.samples import size_field

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.quality import cell_quality
from dolfinx_hdgpgd.cells.simplex import facet_nodes, values_at
from dolfinx_hdgpgd.mapping.extension.sliding import sliding_nodes
from dolfinx_hdgpgd.mapping.from_cad.tracked_facets import TrackedFacets
from dolfinx_hdgpgd.mesh.meshing import remesh
from dolfinx_hdgpgd.parametric.parameters import Box

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def channel(length=2.0, unit=1.0):
    geo = gmsh.model.geo
    for x, y in ((0, 0), (length, 0), (length, 1), (0, 1)):
        geo.addPoint(unit * x, unit * y, 0, unit * 0.25)
    lines = [geo.addLine(i, i % 4 + 1) for i in (1, 2, 3, 4)]
    geo.addPlaneSurface([geo.addCurveLoop(lines)])


def grid(length=2.0):
    channel(length)
    for line in (1, 2, 3, 4):
        gmsh.model.geo.mesh.setTransfiniteCurve(line, 5 if line % 2 else 3)
    gmsh.model.geo.mesh.setTransfiniteSurface(1)


def disc(radius=1.0):
    gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)


def rounded():
    occ = gmsh.model.occ
    plate = occ.addRectangle(0, 0, 0, 2, 1, roundedRadius=0.2)
    occ.cut([(2, plate)], [(2, occ.addDisk(1, 0.5, 0, 0.2, 0.2))])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)


def floor(start, end):
    return lambda x: np.isclose(x[1], 0) & (x[0] > start) & (x[0] < end)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def facets_of(mesh, name):
    tags = np.maximum(mesh.boundary_tags, mesh.interface_tags)
    cells, sides = np.nonzero(np.isin(tags, mesh.all_tags_of(name)))
    nodes = mesh.cell_nodes[cells[:, None], facet_nodes(mesh.dim, mesh.order)[sides]]
    return np.concatenate(mesh.comm.allgather(nodes))


def length_of(mesh, name):
    points = values_at(facets_of(mesh, name), mesh.order, np.linspace(0, 1, 201)[:, None])
    return np.linalg.norm(np.diff(points, axis=1), axis=2).sum()


def least_angle(mesh):
    corners = np.concatenate(mesh.comm.allgather(mesh.cell_nodes[:, :3])) @ [1, 1j]
    edges = np.roll(corners, 1, axis=1) - corners
    return np.degrees(np.abs(np.angle(-edges / np.roll(edges, 1, axis=1))).min())


def graded(mesh, place, smallest):
    distances = np.linalg.norm(mesh.cell_nodes[:, :3] - place, axis=2)
    return remesh(mesh, sizes=size_field(mesh, smallest + 0.5 * distances))


def fed(mesh, mapping=None, degree=1):
    return hp.StokesProblem(
        mesh,
        mapping,
        boundaries={"port": hp.Velocity((0, 1)), "out": hp.Traction(), "untagged": hp.NoSlip()},
        outputs={"rate": hp.FlowRate("out")},
        degree=degree,
    )


@pytest.mark.parametrize("geometry", [channel, grid])
def test_random_ports_have_their_extent_and_make_no_slivers(geometry):
    random = np.random.default_rng(1)
    for widest in (0.02, 0.45):
        # Three ports with gaps between them, of which any may be far smaller than a facet.
        cuts = random.uniform(0, 0.2) + np.cumsum(random.uniform(0.3, 0.75, 5) * widest)
        ports = {
            "pair": lambda x, c=cuts: floor(c[0], c[1])(x) | floor(c[2], c[3])(x),
            "next": floor(cuts[3], cuts[4]),
        }
        mesh = hp.read_mesh(geometry, order=1, boundaries=ports)
        widths = np.diff(cuts)
        assert length_of(mesh, "pair") == pytest.approx(widths[0] + widths[2], rel=1e-7)
        assert length_of(mesh, "next") == pytest.approx(widths[3], rel=1e-7)
        assert length_of(mesh, "untagged") == pytest.approx(6 - widths.sum() + widths[1])
        assert least_angle(mesh) > 12


@pytest.mark.parametrize(("order", "middle", "half"), [(1, 2.0, 0.03), (4, 0.02, 0.5), (3, 1, 0.1)])
def test_a_port_on_a_curved_wall_ends_on_the_curve(order, middle, half):
    def arc(x):
        turn = np.angle((x[0] + 1j * x[1]) * np.exp(-1j * middle))
        return np.isclose(np.hypot(*x), 1, 0, 1e-12) & (np.abs(turn) < half)

    mesh = hp.read_mesh(disc, order=order, boundaries={"port": arc})
    nodes = facets_of(mesh, "port") @ [1, 1j] * np.exp(-1j * middle)
    assert [np.angle(nodes).min(), np.angle(nodes).max()] == pytest.approx([-half, half], abs=1e-9)
    assert np.abs(facets_of(mesh, "untagged") @ [1, 1j]) == pytest.approx(1, abs=1e-12)
    assert cell_quality(mesh.cell_nodes, order).min(initial=1) > 0.4


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_port_keeps_its_part_of_the_wall_on_every_shape_and_mesh():
    mesh = hp.read_mesh(channel, order=1, boundaries={"port": floor(0.55, 1.1), "out": at(0, 2)})
    problem = fed(mesh, hp.Mapping.from_geometry(mesh, [hp.Parameter("length", 1.5, 3)]))
    assert problem.solve(length=3).output("rate") == pytest.approx(0.55 * 3 / 2)
    finer = graded(mesh, (0.55, 0), 1e-4)
    assert fed(finer).solve().output("rate") == pytest.approx(0.55)


@pytest.mark.parametrize(
    ("geometry", "unit", "sides"),
    [
        (channel, 1, {"in": at(0, 0), "out": at(0, 2), "low": lambda x: x[1] < 1e-9}),
        (channel, 1, {"in": lambda x: x[0] < 0.01, "out": lambda x: x[0] == x[0].max()}),
        (channel, 1, {"half": lambda x: (x[1] < 1e-9) & (np.abs(x[0] - 1) < 0.5 + 1e-9)}),
        (channel, 1e-6, {"in": at(0, 0), "out": at(0, 2e-6)}),
        (rounded, 1, {"top": at(1, 1), "post": lambda x: np.hypot(x[0] - 1, x[1] - 0.5) < 0.3}),
        (rounded, 1, {"post": lambda x: np.isclose(np.hypot(x[0] - 1, x[1] - 0.5), 0.2)}),
        (grid, 1, {"section": at(0, 1)}),
    ],
)
def test_ordinary_boundaries_change_no_mesh_and_draw_no_note(geometry, unit, sides):
    options = {"order": 1, "constants": {"unit": unit} if unit != 1 else None}
    plain = hp.read_mesh(geometry, **options)
    mesh = hp.read_mesh(geometry, boundaries=sides, **options)
    saved = hp.Domain(plain.mesh, boundaries=sides)
    assert np.array_equal(mesh.cell_nodes, plain.cell_nodes)
    assert np.array_equal(mesh.boundary_tags, saved.boundary_tags)
    assert mesh.misfits == saved.misfits == {}


def test_the_ends_of_a_port_stay_when_the_nodes_of_its_wall_slide():
    mesh = hp.read_mesh(channel, 1, comm=MPI.COMM_SELF, boundaries={"port": floor(0.55, 1.1)})
    with TrackedFacets(mesh, Box(())) as walls:
        points = walls.tracker.points
        free = sliding_nodes(walls.tracker, 0 * points[:, None], 1, None).nodes
    on_floor = np.sort(points[free][points[free, 1] == 0, 0])
    assert on_floor == pytest.approx([0.25, 0.75, 1.25, 1.5, 1.75])


def test_tiny_cells_at_a_corner_do_not_join_the_next_side():
    mesh = hp.read_mesh(channel, order=1, boundaries={"out": at(0, 2)})
    finer = graded(mesh, (2, 0), 2e-6)
    assert length_of(finer, "out") == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(("reach", "length"), [(0.04, 1), (0.06, 1.12)])
def test_a_short_piece_round_a_corner_is_the_functions_tolerance(reach, length):
    mesh = hp.read_mesh(channel, order=1, boundaries={"in": lambda x: x[0] < reach})
    assert length_of(mesh, "in") == pytest.approx(length)


@pytest.mark.parametrize(("shoulder", "length"), [(0.04, 4), (0.06, 4.12), (0.15, 4.3)])
def test_the_shoulders_beside_a_wide_inlet_are_walls(shoulder, length):
    def walls(x):
        return at(1, 0)(x) | at(1, 1)(x) | at(0, 0)(x) & (np.abs(x[1] - 0.5) > 0.5 - shoulder)

    mesh = hp.read_mesh(channel, order=1, boundaries={"walls": walls})
    assert length_of(mesh, "walls") == pytest.approx(length)
    saved = hp.Domain(hp.read_mesh(channel, order=1).mesh, boundaries={"walls": walls})
    assert ("walls" in saved.misfits) == (length > 4)


def test_a_loose_tolerance_takes_nothing_from_another_boundary():
    sides = {"low": lambda x: x[1] < 0.08, "in": at(0, 0), "out": at(0, 2)}
    mesh = hp.read_mesh(channel, order=1, boundaries=sides)
    assert [length_of(mesh, name) for name in sides] == pytest.approx([2, 1, 1])
    sides["low"] = lambda x: (x[1] < 0.08) | (x[1] > 0.92)
    assert hp.Domain(mesh.mesh, boundaries=sides).misfits == {}


@pytest.mark.parallel
@pytest.mark.lengthy
@pytest.mark.nightly
def test_a_rim_that_its_face_drags_along_is_told_of():
    def block(length=2.0, depth=1.0, shift=0.0):
        gmsh.model.occ.addBox(shift, 0, 0, length, 1, depth)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
        gmsh.model.mesh.setTransfiniteAutomatic(recombine=False)
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.mesh.setTransfiniteCurve(curve, 3)

    mesh = hp.read_mesh(block, order=1, boundaries={"port": floor(-1, 1 + 1e-9), "out": at(0, 2)})
    with pytest.warns(UserWarning, match=r"rim of 'port'.* by 0\.5 at \(1, 0, .*length ?= ?3"):
        hp.Mapping.from_geometry(mesh, [hp.Parameter("length", 2, 3)])
    # One moves the rim along itself, and the other moves its whole face.
    for name in ("depth", "shift"):
        hp.Mapping.from_geometry(mesh, [hp.Parameter(name, 0.5, 1.5)])


def test_a_small_port_of_its_own_counts_even_at_a_corner():
    ports = {"ports": lambda x: floor(-1, 0.03)(x) | floor(0.5, 1.5)(x)}
    assert length_of(hp.read_mesh(channel, order=1, boundaries=ports), "ports") == pytest.approx(
        1.03
    )


def test_a_short_piece_on_the_same_circle_counts():
    mesh = hp.read_mesh(disc, boundaries={"lid": lambda x: (x[1] > -0.01) & (x[0] > 0)})
    assert length_of(mesh, "lid") == pytest.approx(np.pi / 2 + np.arcsin(0.01), rel=1e-5)


def test_untagged_may_still_be_given_a_condition_where_the_ends_leave_none():
    sides = {"port": floor(0.55, 1.1), "out": at(0, 2)}
    sides["rest"] = lambda x: ~floor(0.55, 1.1)(x) & ~at(0, 2)(x)
    mesh = hp.read_mesh(channel, order=1, boundaries=sides)
    conditions = {"port": hp.Velocity((0, 1)), "out": hp.Traction()}
    conditions |= {"rest": hp.NoSlip(), "untagged": hp.NoSlip()}
    problem = hp.StokesProblem(mesh, boundaries=conditions, outputs={"q": hp.FlowRate("out")})
    assert problem.solve().output("q") == pytest.approx(0.55)


def test_a_port_beside_periodic_sides_keeps_its_extent():
    sides = {"left": at(0, 0), "right": at(0, 2), "port": floor(0.01, 0.03), "out": at(1, 1)}
    mesh = remesh(hp.read_mesh(channel, order=1, boundaries=sides), periodic=[("left", "right")])
    assert length_of(mesh, "port") == pytest.approx(0.02)
    left, right = (np.sort(facets_of(mesh, side)[..., 1].ravel()) for side in ("left", "right"))
    assert len(left) > 8 and left == pytest.approx(right)


def test_a_thin_wall_on_part_of_an_inner_curve_has_its_extent():
    def divided():
        occ = gmsh.model.occ
        occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)))
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25)

    for top in (0.6, 0.1):
        fin = {"fin": lambda x, top=top: np.isclose(x[0], 1) & (x[1] < top)}
        mesh = hp.read_mesh(divided, order=1, fluid=(1, 2), boundaries=fin)
        assert length_of(mesh, "fin") == pytest.approx(2 * top)  # from both sides


def test_refined_keeps_a_section_that_only_the_first_mesh_follows():
    sides = {"in": at(0, 0), "out": at(0, 2), "section": at(0, 0.5)}
    problem = hp.StokesProblem(
        hp.read_mesh(grid, order=1, boundaries=sides),
        boundaries={"in": hp.Pressure(1), "out": hp.Pressure(0), "untagged": hp.NoSlip()},
        outputs={"rate": hp.FlowRate("section")},
        degree=1,
    ).refined(output_tol=1e-2, progress=False)
    assert length_of(problem.mesh, "section") == pytest.approx(2)
    assert problem.solve().output("rate") == pytest.approx(1 / 24, rel=1e-2)


@pytest.mark.parametrize(
    ("dim", "locate", "share"),
    [
        (2, floor(0.2, 0.8), r"miss 16\.7%"),
        (2, lambda x: floor(-1, 0.501)(x) | floor(0.8, 0.9)(x), r"miss 16\.8%"),
        (2, lambda x: at(1, 0)(x) & ~floor(0.3, 0.4)(x), r"exceed it by 11\.[12]%"),
        (2, lambda x: at(0, 0.5)(x) & (x[1] < 0.625), "miss at least 20%"),
        (3, lambda x: at(1, 0)(x) & (np.hypot(x[0] - 0.5, x[2] - 0.5) < 0.4), r"miss 50\.\d%"),
    ],
)
def test_a_mesh_that_misses_the_rim_is_told_of(dim, locate, share):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = hp.Domain(create(MPI.COMM_WORLD, *[4] * dim), boundaries={"port": locate})
    with pytest.warns(UserWarning, match=f"rim of 'port'.* {share}.*Draw it"):
        hp.StokesProblem(mesh, boundaries={("port", "untagged"): hp.NoSlip()}, degree=1)


def test_the_missing_part_of_a_curved_wall_is_found():
    plain = hp.read_mesh(disc, order=1)
    arc = {"port": lambda x: np.isclose(np.hypot(*x), 1) & (x[1] > 0.2)}
    mesh = hp.Domain(plain.mesh, boundaries=arc)
    share = float(mesh.misfits["port"].split("miss ")[1].split("%")[0]) / 100
    true = 1 - length_of(mesh, "port") / (np.pi - 2 * np.arcsin(0.2))
    assert share == pytest.approx(true, abs=0.02) and true > 0.1


def test_the_coarsest_circle_is_a_curved_wall_and_has_no_corners():
    def heptagon():
        disc()
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setTransfiniteCurve(1, 8)

    arc = {"port": lambda x: np.isclose(np.hypot(*x), 1) & (x[1] > 0.2)}
    mesh = hp.Domain(hp.read_mesh(heptagon, order=1).mesh, boundaries=arc)
    share = float(mesh.misfits["port"].split("miss ")[1].split("%")[0]) / 100
    assert share == pytest.approx(1 - (4 * np.pi / 7) / (np.pi - 2 * np.arcsin(0.2)), abs=0.01)


def test_the_refined_problem_and_its_model_keep_the_note():
    square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    mesh = hp.Domain(square, boundaries={"port": floor(0.2, 0.8), "out": at(0, 1)})
    with warnings.catch_warnings(action="ignore"):
        problem = fed(mesh, hp.Mapping([hp.Parameter("a", 1, 2)], [((1, 0), lambda a: a)]))
    with pytest.warns(UserWarning, match="miss 16.7%"):
        problem = problem.refined(output_tol=1e-2, progress=False)
    assert "miss 16.7%" in str(hp.solve_pgd(problem, progress=False, mesh_errors=False).report)


def test_a_narrow_port_far_from_the_origin_is_not_taken_for_a_crossing():
    def far_channel():
        channel()
        gmsh.model.geo.translate([(2, 1)], 1000, 0, 0)

    def ports(x):
        return floor(1000.1, 1000.6)(x) | floor(1001.3, 1001.33)(x)

    mesh = hp.read_mesh(far_channel, boundaries={"ports": ports})
    assert length_of(mesh, "ports") == pytest.approx(0.53)
    with pytest.raises(hp.HDGPGDError, match="holds at all the vertices of no facet"):
        hp.read_mesh(far_channel, boundaries={"section": at(0, 1001.3)})
