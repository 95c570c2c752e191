"""Tips, bumps and notches of the true wall that lie between the nodes of a facet."""

import math

from mpi4py import MPI

import pytest
from adaptivity.problems import QUIET, estimate

import dolfinx_hdgpgd as hp

ROUGH = {"tol": 1e-2, "output_tol": 1e-3} | QUIET
BUMPY = """
SetFactory("OpenCASCADE");
DefineConstant[ height = 0.05, width = 0.01, place = 0.93, fine = 0 ];
xs() = {0};
For i In {-18 : 18}
  xs() += place + width * (Abs(i) > 9 ? (i > 0 ? 3 : -3) * (0.25 / width)^(Abs(i) / 9 - 1) : i / 3);
EndFor
xs() += 2;
For i In {0 : 38}
  Point(10 + i) = {xs(i), 1 - height * Exp(-((xs(i) - place) / width)^2), 0};
EndFor
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0};
Spline(1) = {10 : 48}; Line(2) = {48, 2}; Line(3) = {2, 1}; Line(4) = {1, 10};
Curve Loop(1) = {1 : 4}; Plane Surface(1) = {1};
Physical Curve("top") = {1}; Physical Curve("out") = {2}; Physical Curve("bottom") = {3};
Physical Curve("in") = {4}; Physical Surface("fluid") = {1};
Mesh.MeshSizeMax = 0.4;
If (fine)
  Field[1] = MathEval; Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
  Field[1].F = Sprintf("%g + 0.4 * Sqrt((x - %g)^2 + (y - (%g))^2)", width / 20, place, 1 - height);
Else
  Transfinite Curve{1} = 6;
EndIf
"""
TEARDROP = """
DefineConstant[ thick = 0.12, h = 0.24 ];
For i In {0 : 39}
  t = Pi * i / 20;  s = (1 - Cos(t)) / 2;
  Point(10 + i) = {s, 0.77 * thick * Sin(t) * (1 - s), 0, h};
EndFor
Spline(5) = {10 : 49, 10};
Point(1) = {-2, -1, 0, 0.4}; Point(2) = {3, -1, 0, 0.4};
Point(3) = {3, 1, 0, 0.4}; Point(4) = {-2, 1, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1 : 4}; Curve Loop(2) = {5}; Plane Surface(1) = {1, 2};
Physical Curve("in") = {4}; Physical Curve("out") = {2}; Physical Curve("wall") = {1, 3};
Physical Curve("body") = {5}; Physical Surface("fluid") = {1};
"""


@pytest.fixture
def script(tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)

    def write(text):
        if MPI.COMM_WORLD.rank == 0:
            (folder / "walls.geo").write_text(text)
        MPI.COMM_WORLD.barrier()
        return folder / "walls.geo"

    return write


def stretching(high=1.01):
    return hp.Mapping(
        [hp.Parameter("tall", 1, high)], [(lambda X: (0, X[1]), lambda tall: tall - 1)]
    )


def channel(mesh, mapping=None, top=None, axisymmetric=False, outputs=None):
    return hp.StokesProblem(
        mesh,
        mapping or stretching(),
        axisymmetric=axisymmetric,
        boundaries={
            "in": hp.Pressure(1),
            "out": hp.Pressure(0),
            "top": top or hp.NoSlip(),
            "bottom": hp.Axis() if axisymmetric else hp.NoSlip(),
        },
        outputs=outputs or {"rate": hp.FlowRate("out")},
    )


def effectivity(problem, finer, output="rate", **at):
    """The printed error over the true one, which a mesh that holds the feature gives."""
    report = hp.solve_pgd(problem, pointwise=True, **ROUGH).report
    return report.mesh_errors[output] / abs(finer / problem.solve(**at).output(output) - 1)


@pytest.mark.parametrize(
    ("height", "order", "options"),
    [
        (0.05, 1, {}),
        (0.005, 2, {}),
        (-0.02, 2, {}),
        (0.05, 2, {"axisymmetric": True}),
        (0.003, 2, {"top": hp.Slip()}),
    ],
)
def test_a_bump_or_a_notch_inside_a_facet_is_covered(script, height, order, options):
    path, constants = script(BUMPY), {"height": height}
    fine = channel(hp.read_mesh(path, constants=constants | {"fine": 1}), **options)
    coarse = channel(hp.read_mesh(path, order, constants=constants), **options)
    assert 0.7 < effectivity(coarse, fine.solve(tall=1).output("rate"), tall=1) < 4


def test_a_mapping_by_hand_carries_the_bump(script):
    path = script(BUMPY)
    fine = channel(hp.read_mesh(path, constants={"fine": 1}), stretching(3))
    coarse = channel(hp.read_mesh(path, 2), stretching(3))
    assert 0.7 < effectivity(coarse, fine.solve(tall=3).output("rate"), tall=3) < 4


@pytest.mark.nightly
def test_refinement_finds_the_bump(script):
    path = script(BUMPY)
    right = channel(hp.read_mesh(path, constants={"fine": 1})).solve(tall=1).output("rate")
    coarse = channel(hp.read_mesh(path, 2))
    assert coarse.solve(tall=1).output("rate") != pytest.approx(right, rel=1e-2)
    refined = coarse.refined(output_tol=1e-3, **QUIET)
    assert refined.solve(tall=1).output("rate") == pytest.approx(right, rel=1e-3)


def test_the_tail_that_a_facet_cuts_off_is_covered(script):
    def past(mesh, mapping=None):
        inflow = hp.Velocity(lambda X: (1 - X[1] ** 2, 0))
        conditions = {"in": inflow, "out": hp.Traction(), ("wall", "body"): hp.NoSlip()}
        drag = {"drag": hp.Force("body", "x")}
        return hp.StokesProblem(mesh, mapping, degree=2, boundaries=conditions, outputs=drag)

    path = script(TEARDROP)
    mesh = hp.read_mesh(path, 2)
    problem = past(mesh, hp.Mapping.from_geometry(mesh, [hp.Parameter("thick", 0.08, 0.16)]))
    fine = past(hp.read_mesh(path, constants={"thick": 0.08, "h": 0.01}))
    assert 0.8 < effectivity(problem, fine.solve().output("drag"), "drag", thick=0.08) < 3


def test_a_script_that_has_changed_draws_a_warning_only_if_it_is_needed(script, monkeypatch):
    monkeypatch.setenv("EXTRA_POINT", "")
    text = BUMPY + '\nIf (StrLen(GetEnv("EXTRA_POINT")))\nPoint(9999) = {0, 0, 1};\nEndIf\n'
    curved = channel(hp.read_mesh(script(text), 2))
    plain = channel(hp.read_mesh(script(text.replace("Spline(1) = {10 : ", "Line(1) = {10, ")), 2))
    monkeypatch.setenv("EXTRA_POINT", "yes")
    with pytest.warns(UserWarning, match=r"may be underrated.*walls\.geo has changed") as heard:
        hp.solve_pgd(curved, **ROUGH)
    assert len(heard) == 1
    assert not hp.solve_pgd(plain, **ROUGH).report.notes


@pytest.mark.parallel
@pytest.mark.lengthy
def test_any_number_of_ranks_sees_the_same_bump(script):
    path = script(BUMPY)
    shared, alone = (
        hp.solve_pgd(channel(hp.read_mesh(path, 2, constants={"height": 0.2}, comm=comm)), **ROUGH)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.report.mesh_errors == pytest.approx(alone.report.mesh_errors, rel=1e-4)


@pytest.mark.parametrize(("height", "width"), [(0.01, 0.03), (0.05, 0.01)])
def test_the_mean_shear_on_a_wall_feels_a_bump_that_is_cut_off(script, height, width):
    coarse, fine = (
        channel(
            hp.read_mesh(script(BUMPY), constants={"height": height, "width": width, "fine": fine}),
            outputs={"shear": hp.WallShear("top")},
        )
        for fine in (0, 1)
    )
    error = abs(coarse.solve(tall=1).output("shear") - fine.solve(tall=1).output("shear"))
    assert 0.7 < estimate(coarse).errors.outputs[-1] / error < 6


RING = """
SetFactory("OpenCASCADE");
radius = 1.5;
Circle(1) = {0, 0, 0, 5}; Circle(2) = {0, 0, 0, radius};
Curve Loop(1) = {1}; Curve Loop(2) = {2}; Plane Surface(1) = {1, 2};
Physical Curve("outer") = {1}; Physical Curve("inner") = {2};
Mesh.MeshSizeMax = 1; Mesh.MeshSizeFromCurvature = 14;
"""


@pytest.mark.nightly
def test_straight_facets_are_measured_against_the_geometry_on_each_shape(tmp_path):
    (tmp_path / "ring.geo").write_text(RING)
    mesh = hp.read_mesh(tmp_path / "ring.geo", order=1)
    spinning = hp.Velocity(hp.Physical(lambda x: [-x[1], x[0]]))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, [hp.Parameter("radius", 1, 2)]),
        boundaries={"inner": spinning, "outer": hp.NoSlip()},
        outputs={"torque": hp.Torque("inner")},
        degree=2,
    )
    model = hp.solve_pgd(problem, progress=False)
    exact = -4 * math.pi * 4 * 25 / 21
    true = abs(model.output("torque", radius=2) / exact - 1)
    assert true < model.report.mesh_errors["torque"] < 3 * true
