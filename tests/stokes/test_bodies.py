"""Free bodies, and the dissipation."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from flows import SIDES, cavity, divided_box, stretched_channel, total, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions

QUIET = {"progress": False, "mesh_errors": False}
CASES = Path(__file__).parents[1] / "data" / "cases"
# The speed and spin of a cylinder on which ν ∂u/∂n - p n, not the stress, has no force or torque.
# By Taylor-Hood elements of degree 8 on a fresh mesh of each shape, converged to 1e-8.
PSEUDO_TRACTION = {
    (0.35, 0.1): (0.930264983, 0.168961402),
    (0.25, 0.25): (0.900539222, 0.449893673),
}
MOTION = {"speed": hp.BodyVelocity("particle", "x"), "spin": hp.BodySpin("particle")}


def sphere(parameters, body, outputs, **more):
    mesh = hp.read_mesh(CASES / "far_field.geo", 4, constants={"Ro": 1e4, "h": 0.3, "g": 0.6})
    growth = {"body": motions.scale("radius", about=(0, 0))}
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, growth, ["axis"]),
        boundaries={"body": body, "far": hp.NoSlip(), "axis": hp.Axis()},
        outputs=outputs,
        axisymmetric=True,
        degree=4,
        **more,
    )


def test_a_squirmer():
    def squirming(x, b2):
        cosine, sine = x / np.hypot(*x)
        return (sine + b2 * sine * cosine) * np.array([-sine, cosine])

    parameters = [hp.Parameter("radius", 0.7, 1.5), hp.Parameter("b2", -3, 3)]
    outputs = {"speed": hp.BodyVelocity("body", "x"), "power": hp.Dissipation()}
    problem = sphere(parameters, hp.FreeBody(surface=hp.Physical(squirming)), outputs, viscosity=2)
    model = hp.solve_pgd(problem, output_tol=1e-6, **QUIET)
    radius, b2 = np.meshgrid([0.7, 1.1, 1.5], [-3, 0, 0.4, 2])
    assert model.output("speed", radius=radius, b2=b2) == pytest.approx(2 / 3, rel=1e-5)
    power = 16 * np.pi / 3 * 2 * radius * (1 + b2**2 / 2)
    assert model.output("power", radius=radius, b2=b2) == pytest.approx(power, rel=1e-5)
    # The fields are those of the free motion: a neutral squirmer is a potential dipole.
    velocity, _ = model.probe([[2.0, 0.0], [0.0, 2.0]], radius=1, b2=0)
    assert velocity == pytest.approx(np.array([[2, 0], [-1, 0]]) / 24, abs=1e-3)
    assert model.gradient("power", radius=1, b2=1)["b2"] == pytest.approx(32 * np.pi / 3, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.lengthy
@pytest.mark.nightly
def test_a_sphere_that_sinks_in_any_viscosity(shared_path):
    parameters = [hp.Parameter("radius", 0.7, 1.5), hp.Parameter("nu", 0.5, 2)]
    body = hp.FreeBody(force=(lambda radius: -(radius**3), 0))
    outputs = {
        "speed": hp.BodyVelocity("body", 0),
        "drag": hp.Force("body", 0),
        "power": hp.Dissipation(),
    }
    problem = sphere(parameters, body, outputs, viscosity="nu")
    hp.solve_pgd(problem, pointwise=True, progress=False).save(shared_path / "model.h5")
    model, shape = hp.load(shared_path / "model.h5"), {"radius": 1.3, "nu": 0.6}
    stokes = 6 * np.pi * 0.6 * 1.3 * (1 + 2.25 * 1.3e-4)
    exact = {"speed": -(1.3**3) / stokes, "drag": 1.3**3, "power": 1.3**6 / stokes}
    assert problem.evaluate(model, **shape).outputs == pytest.approx(exact, rel=2e-5)
    assert model.rigid_motions == [("body", "along x")]
    assert model.resistance(**shape) * model.mobility(radius=[1.3], nu=0.6)[0] == pytest.approx(1)
    assert model.resistance(**shape) == pytest.approx(stokes, rel=2e-5)
    check = problem.check(model, 3)
    assert max(check.field_errors.values()) < 2e-3 and max(check.output_errors.values()) < 2e-5


def test_a_free_cylinder_in_a_channel():
    """It turns a little slower than the fluid, whose spin is e. On a cylinder that turns, the
    torque of the Cauchy stress exceeds that of the pseudo-traction by exactly 2πνR² Ω."""
    mesh = hp.read_mesh(CASES / "particle.geo", constants={"e": 0.175, "near": 0.13, "L": 5})
    motion = motions.scale(lambda R: R / 0.3, about=(0, 0.175)) + motions.translate(
        0, lambda e: e - 0.175
    )
    parameters = [hp.Parameter("R", 0.25, 0.35), hp.Parameter("e", 0.1, 0.25)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"particle": motion}),
        boundaries={
            "inlet": hp.Velocity(lambda X: (1 - X[1] ** 2, 0)),
            "outlet": hp.Traction(),
            "walls": hp.NoSlip(),
            "particle": hp.FreeBody(),
        },
        outputs=MOTION | {"rim": hp.BodyVelocity("particle", "x", at=lambda R, e: (0, e + R))},
    )
    model = hp.solve_pgd(problem, tol=None, **QUIET)
    for (R, e), reference in PSEUDO_TRACTION.items():
        speed, spin, rim = (model.output(name, R=R, e=e) for name in model.outputs)
        resistance = model.resistance(R=R, e=e)
        pseudo = resistance - np.diag([0, 0, 2 * np.pi * R**2])
        assert np.linalg.solve(pseudo, resistance @ [speed, 0, spin])[::2] == pytest.approx(
            reference, rel=1e-4
        )
        assert 0.9 * e < spin < e and rim == pytest.approx(speed - R * spin, rel=1e-4)
    resistance = model.resistance(R=0.3, e=0.2)
    assert (
        model.rigid_motions[2] == ("particle", "about z") and np.linalg.eigvalsh(resistance)[0] > 0
    )
    assert abs(resistance[0, 1]) < 1e-4 * resistance[0, 0] < abs(resistance[0, 2])


def test_an_ellipse_turns_at_jefferys_rate():
    sizes = {"a": 3**0.25, "b": 3**-0.25, "L": 1000, "H": 1000, "near": 0.18, "far": 1000}
    mesh = hp.read_mesh(CASES / "particle.geo", constants=sizes, size_factor=1.5)
    ratios = lambda aspect: (aspect**2 / 3) ** 0.25, lambda aspect: (aspect**2 / 3) ** -0.25
    motion = motions.rotate("angle", about=(0, 0), after=motions.scale(ratios, about=(0, 0)))
    parameters = [hp.Parameter("aspect", 1, 3), hp.Parameter("angle", -np.pi / 3, np.pi / 3)]
    sides = {
        ("inlet", "outlet", "walls"): hp.Velocity(lambda X: (X[1], 0)),
        "particle": hp.FreeBody(),
    }
    mapping = hp.Mapping.from_boundaries(mesh, parameters, {"particle": motion})
    problem = hp.StokesProblem(mesh, mapping, boundaries=sides, outputs=MOTION, degree=4)
    for aspect, angle in [(1, -np.pi / 3), (3, 0), (3, np.pi / 3)]:
        jeffery = -(aspect**2 * np.sin(angle) ** 2 + np.cos(angle) ** 2) / (aspect**2 + 1)
        spin = problem.solve(aspect=aspect, angle=angle).output("spin")
        assert spin == pytest.approx(jeffery, rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_free_plates_move_with_a_rigid_flow(dim):
    """Two thin bodies, in 3D with all six motions each."""

    def plate(height):
        return lambda x: np.isclose(x[1], height) & (np.abs(x[:dim:2] - 0.5) < 1 / 6).all(axis=0)

    spin, velocity = np.array([0.3, -0.2, 1.0]) * [dim == 3, dim == 3, 1], np.array([1, 2, 3])

    def rigid(x):
        return (velocity + np.cross(spin, np.pad(x, [(0, 3 - dim), (0, 0)]).T)).T[:dim]

    flow = hp.StokesProblem(
        divided_box(dim, 3, lower=plate(1 / 3), upper=plate(2 / 3)),
        boundaries={SIDES[: 2 * dim]: hp.Velocity(hp.Physical(rigid))}
        | dict.fromkeys(("lower", "upper"), hp.FreeBody()),
        outputs={
            "u": hp.BodyVelocity("upper", "x"),
            "spin": hp.BodySpin("lower"),
            "heat": hp.Dissipation(),
        },
        degree=1,
    ).solve()
    centre = rigid(np.array([[0.5], [2 / 3], [0.5]])[:dim])[0, 0]
    assert flow.outputs == pytest.approx({"u": centre, "spin": 1, "heat": 0}, abs=1e-10)


@pytest.mark.parametrize("case", ["cavity", "jet", "pipe", "duct"])
def test_the_dissipation_is_that_of_the_rate_of_strain(case):
    outputs, axisymmetric = {"power": hp.Dissipation()}, case == "pipe"
    if case == "cavity":
        problem, shape = cavity(cells=6, outputs=outputs, degree=4), {"height": 1.3, "bend": 0.2}
    else:
        dim = 3 if case == "duct" else 2

        def swirl(x):
            return [np.sin(x[1] ** 2) + x[0], x[1] * np.cos(x[0]), x[0] * x[1]][:dim]

        sides = {SIDES[1 : 2 * dim]: hp.Traction(hp.Physical(swirl))}
        if axisymmetric:
            sides = {("right", "top"): hp.Traction(hp.Physical(swirl)), "bottom": hp.Axis()}
        sides["left"] = hp.Slip()
        stretch = [(lambda X: (0.3 * X[0] * X[1] ** 2, X[1], 0)[:dim], lambda height: height - 1)]
        problem = hp.StokesProblem(
            unit_box(dim, 4 if dim == 2 else 2),
            hp.Mapping([hp.Parameter("height", 0.7, 1.5)], stretch),
            boundaries=sides,
            outputs=outputs,
            resistance=2.0,
            axisymmetric=axisymmetric,
            degree=4 if dim == 2 else 2,
        )
        shape = {"height": 1.3}
    flow = problem.solve(**shape)
    u, radius = flow.velocity, ufl.SpatialCoordinate(flow.mesh)[1]
    density = 2 * ufl.sym(flow.mixed) ** 2 + (case != "cavity") * 2 * u**2
    if axisymmetric:
        density = 2 * np.pi * radius * (density + 2 * (u[1] / radius) ** 2)
    assert flow.output("power") == pytest.approx(total(flow, density), rel=2e-3)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-6, **QUIET)
    assert problem.check(model, 3).output_errors["power"] < 2e-6


def test_the_dissipation_has_an_error_of_second_order():
    problem = cavity(outputs={"power": hp.Dissipation()})
    check = problem.check(hp.solve_pgd(problem, tol=None, output_tol=1e-5, **QUIET))
    assert check.output_errors["power"] < 1e-2 * check.field_errors["velocity"]


@pytest.mark.parallel
def test_the_dissipation_is_the_power_that_drives_a_chip():
    sides = {
        ("left", "right"): hp.Periodic(pressure_drop=3),
        "top": hp.Slip(0.2),
        "bottom": hp.NoSlip(),
    }
    outputs = {"power": hp.Dissipation(), "rate": hp.FlowRate("right")}
    flow = stretched_channel(boundaries=sides, outputs=outputs, resistance=5).solve(height=1.5)
    assert flow.output("power") == pytest.approx(3 * flow.output("rate"))


BOX = {SIDES[:4]: hp.NoSlip()}


@pytest.mark.parametrize(
    ("sides", "output", "message"),
    [
        (
            {SIDES[:3]: hp.NoSlip(), "top": hp.FreeBody()},
            None,
            r"'top' touches another boundary at \(",
        ),
        ({SIDES[:4]: hp.Traction(), "plate": hp.FreeBody()}, None, "rigid motion free"),
        (BOX | {"plate": hp.NoSlip()}, hp.BodySpin("plate"), "not one free body"),
        (BOX | {"plate": hp.FreeBody()}, hp.BodySpin("plate", "x"), "in 2D the axis"),
        (BOX | {"plate": hp.FreeBody(force=(1, 2, 3))}, None, "must have 2 components"),
        (BOX | {"plate": hp.FreeBody(deforming=True)}, None, "height would move other walls"),
        (
            {"bottom": hp.NoSlip(), SIDES[:2]: hp.Slip(), "top": hp.FreeBody(force=(1, 0))},
            None,
            "force on the body 'top' breaks the symmetry",
        ),
    ],
)
@pytest.mark.parallel
def test_bad_bodies(sides, output, message):
    mesh = divided_box(2, 3, plate=lambda x: np.isclose(x[1], 1 / 3) & np.isclose(x[0], 0.5))
    with pytest.raises(hp.HDGPGDError, match=message):
        stretched_channel(mesh=mesh, boundaries=sides, outputs=output and {"it": output})


def test_algorithm_1_is_refused_by_name():
    with pytest.raises(hp.HDGPGDError, match="no FreeBody and no Dissipation"):
        hp.solve_pgd(cavity(outputs={"power": hp.Dissipation()}), method="greedy")
