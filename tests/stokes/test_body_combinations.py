"""Free bodies together with the other features."""

from pathlib import Path

import numpy as np
import pytest
from common import MESHES
from mapping.samples import write
from scipy.special import k0, k1

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions

CASES = Path(__file__).parents[1] / "data" / "cases"
QUICK = {"tol": None, "output_tol": 1e-4, "mesh_errors": False, "progress": False}
CENTRES = {"large": (0.3, 0.35), "small": (0.72, 0.68)}
ALONG_X = {("left", "right"): hp.Periodic(pressure_drop=1)}
QUARTER = """SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 3, 0, Pi / 2, Pi}; Sphere(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
ball() = Surface In BoundingBox{-2, -2, -2, 2, 2, 2}; e = 0.01;
planes() = Surface In BoundingBox{-4, -e, -4, 4, e, 4};
planes() += Surface In BoundingBox{-4, -4, -e, 4, 4, e};
far() = Surface{:}; far() -= {ball(), planes()};
MeshSize{:} = 1.3; MeshSize{PointsOf{Surface{ball()};}} = 0.6;
Physical Surface("ball") = ball(); Physical Surface("planes") = planes();
Physical Surface("far") = far(); Physical Volume(1) = {3};
"""


def test_a_cylinder_in_a_porous_medium():
    sizes = {"a": 1, "b": 1, "L": 300, "H": 300, "near": 0.3, "far": 300}
    problem = hp.StokesProblem(
        hp.read_mesh(CASES / "particle.geo", constants=sizes, size_factor=1.5),
        hp.Mapping([hp.Parameter("k", 0.5, 2)]),
        boundaries={("inlet", "outlet", "walls"): hp.NoSlip(), "particle": hp.FreeBody()},
        resistance=lambda k: k**2,
    )
    model = hp.solve_pgd(problem, **QUICK)
    for k in (0.5, 1.3, 2):
        drag, torque = k**2 + 4 * k * k1(k) / k0(k), 4 + 2 * k * k0(k) / k1(k)
        assert np.diag(model.resistance(k=k)) / np.pi == pytest.approx([drag, drag, torque], 2e-4)


@pytest.mark.parametrize(
    ("free", "sides"),
    [
        (["small"], ALONG_X | {("bottom", "top"): hp.Periodic(), "large": hp.NoSlip()}),
        (["small"], ALONG_X | {("bottom", "top"): hp.Slip(0.1), "large": hp.Slip()}),
        pytest.param(
            ["large", "small"],
            ALONG_X | {"bottom": hp.NoSlip(), "top": hp.Slip()},
            marks=pytest.mark.parallel,
        ),
    ],
    ids=["beside a post", "beside slip walls", "two bodies"],
)
@pytest.mark.lengthy
def test_the_free_motion_when_imposed_meets_the_external_loads(free, sides):
    mesh, outputs, loads = hp.read_mesh(CASES / "two_discs.geo"), {}, {}
    for name in free:
        outputs |= {name + axis: hp.BodyVelocity(name, axis) for axis in "xy"}
        outputs[name] = hp.BodySpin(name)
        loads |= {name + axis: hp.Force(name, axis) for axis in "xy"}
        loads[name] = hp.Torque(name, about=CENTRES[name])
    bodies = dict.fromkeys(free, hp.FreeBody(force=(0.2, -0.1), torque=0.03))
    motion = hp.StokesProblem(mesh, boundaries=sides | bodies, outputs=outputs).solve().outputs

    def moving(name):
        (u, v, spin), (x, y) = (motion[name + each] for each in ("x", "y", "")), CENTRES[name]
        return hp.Velocity(lambda X: (u - spin * (X[1] - y), v + spin * (X[0] - x)))

    imposed = sides | {name: moving(name) for name in free}
    found = hp.StokesProblem(mesh, boundaries=imposed, outputs=loads).solve().outputs
    assert list(found.values()) == pytest.approx([-0.2, 0.1, -0.03] * len(free), rel=1e-4)


def test_a_quarter_of_a_ball_sinks_inside_a_sphere(shared_path):
    flow = hp.StokesProblem(
        hp.read_mesh(write(shared_path / "quarter.geo", QUARTER), order=2),
        boundaries={
            "ball": hp.FreeBody(force=(0.25, 0, 0)),
            "planes": hp.Slip(),
            "far": hp.NoSlip(),
        },
        outputs={"speed": hp.BodyVelocity("ball", "x"), "power": hp.Dissipation()},
        degree=2,
    ).solve()
    ratio = 1 / 3
    speed = np.polyval([1, -9 / 4, 0, 5 / 2, 0, -9 / 4, 1], ratio) / (1 - ratio**5) / (6 * np.pi)
    assert flow.outputs == pytest.approx({"speed": speed, "power": speed / 4}, rel=5e-3)


def two_spheres(mapping_of, viscosity=1.0, unit=1.0):
    sizes = {"distance": 4 * unit, "radius": unit, "outer": 15 * unit, "h": 0.3 * unit}
    mesh = hp.read_mesh(MESHES / "two_spheres.geo", constants=sizes, size_factor=2)
    sides = {("head", "tail"): hp.FreeBody(deforming=True), "far": hp.NoSlip(), "axis": hp.Axis()}
    return hp.StokesProblem(
        mesh, mapping_of(mesh), boundaries=sides, viscosity=viscosity, axisymmetric=True
    )


@pytest.mark.parallel
@pytest.mark.lengthy
@pytest.mark.nightly
def test_a_stroke_from_a_script_is_that_from_motions_in_si_units(shared_path):
    parameters = [hp.Parameter("distance", 3.8, 4.4), hp.Parameter("share", 0.45, 0.6)]
    path = {"distance": [3.8, 4.4, 4.4, 3.8], "share": [0.45, 0.45, 0.6, 0.45]}
    scripted = two_spheres(lambda mesh: hp.Mapping.from_geometry(mesh, parameters))
    options = QUICK | {"pointwise": True, "checkpoint": shared_path / "steps"}
    hp.solve_pgd(scripted, **options | {"output_tol": 0.1})
    stroke = hp.solve_pgd(scripted, **options).stroke(path)

    def sphere(side):
        growth = motions.scale(lambda share: np.cbrt(1 + side * (2 * share - 1)), (side * 2e-6, 0))
        shift = motions.translate(lambda distance: side * (distance / 2 - 2e-6), 0)
        return growth + shift

    def in_metres(mesh):
        ranges = [hp.Parameter("distance", 3.8e-6, 4.4e-6), parameters[1]]
        moving = {"head": sphere(1), "tail": sphere(-1)}
        return hp.Mapping.from_boundaries(mesh, ranges, moving, ["axis"])

    model = hp.solve_pgd(two_spheres(in_metres, viscosity=1e-3, unit=1e-6), **QUICK)
    small = model.stroke(path | {"distance": np.array([3.8e-6, 4.4e-6, 4.4e-6, 3.8e-6])}, 0.01)
    assert 1e6 * small.displacement == pytest.approx(stroke.displacement, rel=1e-3)
    assert small.energy / (1e-3 * 1e-18 / 0.01) == pytest.approx(stroke.energy, rel=1e-3)
