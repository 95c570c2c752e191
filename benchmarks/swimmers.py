"""Free bodies and strokes against known solutions, each from one model."""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq
from studies import CASES, MESHES, ROOT, run, worst_error
from tables import Table

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions

sys.path.append(str(ROOT / "demos"))
import stroke as demo

QUIET = {"tol": None, "progress": False, "mesh_errors": False}
STILL = {"far": hp.NoSlip(), "axis": hp.Axis()}
SPIN = {"spin": hp.BodySpin("particle")}
SHAPES = [hp.Parameter("aspect", 1, 3), hp.Parameter("angle", -np.pi / 3, np.pi / 3)]
# The speed and spin of a cylinder on which ν ∂u/∂n - p n, not the stress, has no force or torque.
# By Taylor-Hood elements of degree 8 on a fresh mesh of each shape, converged to 1e-8.
PSEUDO_TRACTION = {
    (0.35, 0.1): (0.930264983, 0.168961402),
    (0.25, 0.25): (0.900539222, 0.449893673),
}
TRIANGLE = {"a": [-0.3, 0.3, 0, -0.3], "b": [-0.2, -0.2, 0.2, -0.2]}


def squirmer() -> Table:
    """The surface velocity is B₁ sin θ + B₂ sin θ cos θ, with B₁ = 1."""

    def squirming(x: np.ndarray, b2: float) -> np.ndarray:
        cosine, sine = x / np.hypot(*x)
        return (sine + b2 * sine * cosine) * np.array([-sine, cosine])

    mesh = hp.read_mesh(CASES / "far_field.geo", 4, constants={"Ro": 1e4, "h": 0.25, "g": 0.5})
    parameters = [hp.Parameter("radius", 0.5, 2), hp.Parameter("b2", -5, 5)]
    growth = {"body": motions.scale("radius", about=(0, 0))}
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, growth, ["axis"]),
        boundaries=STILL | {"body": hp.FreeBody(surface=hp.Physical(squirming))},
        outputs={"speed": hp.BodyVelocity("body", "x"), "power": hp.Dissipation()},
        axisymmetric=True,
        degree=4,
    )
    model = hp.solve_pgd(problem, output_tol=1e-6, pointwise=True, **QUIET)
    radius, b2 = np.meshgrid(np.linspace(0.5, 2, 21), np.linspace(-5, 5, 21))
    table = Table("A squirmer", "Output", "Worst error")
    for name, exact in {"speed": 2 / 3, "power": 16 * np.pi / 3 * radius * (1 + b2**2 / 2)}.items():
        table.add(name, worst_error(model.output(name, radius=radius, b2=b2), exact))
    return table


def free_cylinder() -> Table:
    """On a cylinder that turns, the stress's torque exceeds the pseudo-traction's by 2πνR² Ω."""
    mesh = hp.read_mesh(CASES / "particle.geo", 4, constants={"e": 0.175, "near": 0.1})
    motion = motions.scale(lambda R: R / 0.3, about=(0, 0.175))
    motion += motions.translate(0, lambda e: e - 0.175)
    parameters = [hp.Parameter("R", 0.25, 0.35), hp.Parameter("e", 0.1, 0.25)]
    sides = {"inlet": hp.Velocity(lambda X: (1 - X[1] ** 2, 0)), "outlet": hp.Traction()}
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"particle": motion}),
        boundaries=sides | {"walls": hp.NoSlip(), "particle": hp.FreeBody()},
        outputs={"speed": hp.BodyVelocity("particle", "x")} | SPIN,
        degree=4,
    )
    model = hp.solve_pgd(problem, output_tol=1e-6, **QUIET)
    table = Table("A free cylinder", "R", "e", "Speed", "Spin", "Error: speed", "Error: spin")
    for (R, e), reference in PSEUDO_TRACTION.items():
        speed, spin = (model.output(name, R=R, e=e) for name in model.outputs)
        resistance = model.resistance(R=R, e=e)
        pseudo = resistance - np.diag([0, 0, 2 * np.pi * R**2])
        converted = np.linalg.solve(pseudo, resistance @ [speed, 0, spin])[::2]
        errors = map(worst_error, converted, reference)
        table.add(str(R), str(e), f"{speed:.7f}", f"{spin:.7f}", *errors)
    return table


def three_spheres() -> Table:
    """The reference is from fundamental solutions in unbounded fluid, converged to 1e-9."""
    mesh = hp.read_mesh(CASES / "three_spheres.geo", 4)
    moving = {
        "s1": motions.translate(lambda a: 8 - a, 0),
        "s3": motions.translate(lambda b: b - 8, 0),
    }
    parameters = [hp.Parameter("a", 6, 10), hp.Parameter("b", 6, 10)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, moving, ["axis"]),
        boundaries=STILL | {("s1", "s2", "s3"): hp.FreeBody(deforming=True)},
        axisymmetric=True,
        degree=4,
    )
    model = hp.solve_pgd(problem, output_tol=1e-6, **QUIET)
    found = model.stroke({"a": [10, 6, 6, 10, 10], "b": [10, 10, 6, 6, 10]}).displacement[0]
    table = Table("Three spheres", "Displacement", "Reference", "Error")
    table.add(f"{found:.8f}", "0.15980534", worst_error(found, 0.15980534))
    return table


def _against_jeffery(title: str, model: hp.Model) -> Table:
    """The spin in the shear u = (y, 0), relative to its own value, at 41 angles."""
    table, angle = Table(title, "Aspect ratio", "Worst error"), np.linspace(-1, 1, 41) * np.pi / 3
    for aspect in (1, 1.5, 2, 2.5, 3):
        jeffery = -((aspect * np.sin(angle)) ** 2 + np.cos(angle) ** 2) / (aspect**2 + 1)
        table.add(
            str(aspect), worst_error(model.output("spin", aspect=aspect, angle=angle), jeffery)
        )
    return table


def ellipse() -> Table:
    """In a box a thousand times its size."""
    sizes = {"a": 3**0.25, "b": 3**-0.25, "L": 1000, "H": 1000, "near": 0.18, "far": 1000}
    mesh = hp.read_mesh(CASES / "particle.geo", 4, constants=sizes, size_factor=1.5)
    ratios = lambda aspect: (aspect**2 / 3) ** 0.25, lambda aspect: (aspect**2 / 3) ** -0.25
    motion = motions.rotate("angle", about=(0, 0), after=motions.scale(ratios, about=(0, 0)))
    shear = {("inlet", "outlet", "walls"): hp.Velocity(lambda X: (X[1], 0))}
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, SHAPES, {"particle": motion}),
        boundaries=shear | {"particle": hp.FreeBody()},
        outputs=SPIN,
        degree=4,
    )
    model = hp.solve_pgd(problem, output_tol=1e-4, pointwise=True, **QUIET)
    return _against_jeffery("An ellipse in shear", model)


def spheroid() -> Table:
    """The plane of the shear cuts it in half. Its angle is that of the shear, turned back."""
    mesh = hp.read_mesh(MESHES / "spheroid.geo", 2, constants={"aspect": 1.7})
    long, short = lambda aspect: (aspect / 1.7) ** (2 / 3), lambda aspect: np.cbrt(1.7 / aspect)
    stretch = {"particle": motions.scale((long, short, short), about=(0, 0, 0))}

    def shear(x: np.ndarray, angle: float) -> np.ndarray:
        c, s = np.cos(angle), np.sin(angle)
        return np.outer([c, -s, 0], s * x[0] + c * x[1])

    sides = {"far": hp.Velocity(hp.Physical(shear)), "plane": hp.Slip()}
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, SHAPES, stretch, ["plane"]),
        boundaries=sides | {"particle": hp.FreeBody()},
        outputs=SPIN,
        degree=2,
    )
    model = hp.solve_pgd(problem, output_tol=1e-3, pointwise=True, **QUIET)
    return _against_jeffery("A spheroid in shear", model)


def planar_swimmer(half_width: float) -> hp.StokesProblem:
    """A disc with two modes of deformation that no mirror relates, so that it turns."""
    sizes = {"a": 1, "b": 1, "L": half_width, "H": half_width, "near": 0.3, "far": half_width / 2}
    mesh = hp.read_mesh(CASES / "particle.geo", constants=sizes, size_factor=1.5)
    motion = [
        (lambda X: (X[0], -X[1]), lambda a: a),
        (lambda X: (X[1] + X[1] ** 2, X[0]), lambda b: b),
    ]
    parameters = [hp.Parameter("a", -0.3, 0.3), hp.Parameter("b", -0.2, 0.2)]
    sides = {("inlet", "walls"): hp.NoSlip(), "outlet": hp.Traction()}
    outputs = {name: hp.BodyVelocity("particle", name, at=(0, 0)) for name in "xy"}
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"particle": motion}),
        boundaries=sides | {"particle": hp.FreeBody(deforming=True)},
        outputs=outputs | SPIN | {"power": hp.Dissipation()},
    )


def turning() -> Table:
    """Against a time stepper, whose velocities interpolate seven full-order solves on each side."""
    problem = planar_swimmer(30)
    stroke = hp.solve_pgd(problem, **QUIET).stroke(TRIANGLE, period=3)
    corners, pose = np.transpose(list(TRIANGLE.values())), np.zeros(4)
    times = (1 - np.cos((np.arange(7) + 0.5) * np.pi / 7)) / 2
    for start, (da, db) in zip(corners, np.diff(corners, axis=0), strict=False):
        flows = [problem.solve(a=start[0] + t * da, b=start[1] + t * db) for t in times]
        values = [list(each.at_rates(a=da, b=db).outputs.values()) for each in flows]

        def slope(t: float, pose: np.ndarray, values: list = values) -> list[float]:
            u, v, spin, power = BarycentricInterpolator(times, values)(t)
            velocity = (u + 1j * v) * np.exp(1j * pose[2])
            return [velocity.real, velocity.imag, spin, power]

        pose = solve_ivp(slope, (0, 1), pose, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    table = Table("A planar swimmer", "Quantity", "Model", "Time stepping", "Difference")
    found = [*stroke.displacement, stroke.rotation, stroke.energy]
    for name, ours, stepped in zip(["x", "y", "angle", "energy"], found, pose, strict=True):
        table.add(name, f"{ours:.7g}", f"{stepped:.7g}", worst_error(ours, stepped))
    return table


def best_stroke() -> Table:
    """The demo's stroke, and its neighbours rescaled to swim as far, by full-order solves."""
    problem = demo.build_problem()
    model = hp.solve_pgd(problem, **QUIET)
    best, rng = demo.optimise(model), np.random.default_rng(0)

    def rescaled(coefficients: np.ndarray) -> np.ndarray:
        def excess(size: float) -> float:
            return model.stroke(demo.loop(size * coefficients)).displacement[0] - demo.DISPLACEMENT

        return brentq(excess, 0.7, 1.3) * coefficients

    loops = {"best": best, "best of one harmonic": demo.optimise(model, harmonics=1)}
    loops |= {f"neighbour {n}": rescaled(best + rng.normal(0, 0.01, len(best))) for n in (1, 2)}
    columns = "Energy", "By full order", "Error: energy", "Error: displacement", "CPU time"
    table = Table("The best stroke", "Stroke", *columns)
    for name, coefficients in loops.items():
        path, start = demo.loop(coefficients), time.process_time()
        for _ in range(20):
            stroke = model.stroke(path)
        seconds = (time.process_time() - start) / 20
        displacement, energy = demo.by_full_order(problem, path)
        errors = map(worst_error, (stroke.energy, stroke.displacement[0]), (energy, displacement))
        table.add(name, f"{stroke.energy:.4f}", f"{energy:.4f}", *errors, f"{1e3 * seconds:.1f} ms")
    return table


def walls() -> Table:
    """What a wall at some distance changes in a stroke, against one at 1,000."""
    box = {"distance": [3, 6, 6, 3, 3], "share": [0.2, 0.2, 0.8, 0.8, 0.2]}
    table = Table("Walls", "Swimmer", "Wall at", "Displacement", "Energy")
    for name, build, path in [
        ("two spheres", lambda outer: demo.build_problem(outer=outer), box),
        ("planar", planar_swimmer, TRIANGLE),
    ]:
        strokes = {
            distance: hp.solve_pgd(build(distance), **QUIET).stroke(path)
            for distance in (1000, 10, 30, 100)
        }
        free = strokes.pop(1000)
        for distance, each in strokes.items():
            change = np.linalg.norm(each.displacement - free.displacement)
            change /= np.linalg.norm(free.displacement)
            table.add(name, distance, float(change), worst_error(each.energy, free.energy))
    return table


if __name__ == "__main__":
    run(
        __doc__,
        [squirmer, free_cylinder, three_spheres, ellipse, spheroid, turning, best_stroke, walls],
    )
