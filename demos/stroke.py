"""The push-me-pull-you swimmer, swimming: the stroke of least energy for a given displacement."""

import functools
from collections.abc import Callable

import numpy as np
from common import MESHES, Values, command_line, report, save, show
from scipy.optimize import minimize

import dolfinx_hdgpgd as hp

type Path = Callable[[float], Values]

# The distance between the centres, and the head's share of the volume.
PARAMETERS = [hp.Parameter("distance", 3, 6), hp.Parameter("share", 0.2, 0.8)]
MIDDLES, HALF_RANGES = np.array([4.5, 0.5]), np.array([1.5, 0.3])
MESHED_DISTANCE, DISPLACEMENT, HARMONICS = 4.0, 0.1, 4


def sphere_motion(side: int) -> list:
    """That of the head, on the `side` 1, or of the tail, on the `side` -1."""
    centre = side * MESHED_DISTANCE / 2
    growth = hp.motions.scale(lambda share: np.cbrt(1 + side * (2 * share - 1)), about=(centre, 0))
    return growth + hp.motions.translate(lambda distance: side * distance / 2 - centre, 0)


def build_problem(
    degree: int = 3, size_factor: float = 1.0, outer: float = 1000.0
) -> hp.StokesProblem:
    """The two spheres are one free body, in a ball of still fluid."""
    constants = {"distance": MESHED_DISTANCE, "outer": outer}
    mesh = hp.read_mesh(
        MESHES / "two_spheres.geo", max(degree, 2), constants=constants, size_factor=size_factor
    )
    moving = {"head": sphere_motion(1), "tail": sphere_motion(-1)}
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, PARAMETERS, moving, sliding=["axis"]),
        degree=degree,
        axisymmetric=True,
        boundaries={
            ("head", "tail"): hp.FreeBody(deforming=True),
            "far": hp.NoSlip(),
            "axis": hp.Axis(),
        },
        outputs={"speed": hp.BodyVelocity("head", "x", at=(0, 0)), "power": hp.Dissipation()},
    )


def loop(coefficients: np.ndarray) -> Path:
    """A stroke from the middle shape and back, as the sine of a Fourier series: so, in range."""
    by_parameter = np.reshape(coefficients, (2, -1))
    frequencies = 2 * np.pi * np.arange(1, by_parameter.shape[1] // 2 + 1)

    def path(time: float) -> Values:
        waves = np.exp(1j * frequencies * time) - 1
        distance, share = MIDDLES + HALF_RANGES * np.sin(by_parameter @ waves.view(float))
        return {"distance": distance, "share": share}

    return path


def optimise(model: hp.Model, harmonics: int = HARMONICS) -> np.ndarray:
    """The coefficients of the `loop` of least energy that swims `DISPLACEMENT` along x."""
    stroke = functools.cache(lambda *coefficients: model.stroke(loop(np.array(coefficients))))
    start = np.zeros((2, 2 * harmonics))
    start[0, 0], start[1, 1] = 0.3, 0.5
    start[1] *= np.sign(stroke(*start.flat).displacement[0])
    result = minimize(
        lambda x: np.log(stroke(*x).energy),
        start.ravel(),
        bounds=[(-1, 1)] * start.size,
        constraints={"type": "eq", "fun": lambda x: stroke(*x).displacement[0] / DISPLACEMENT - 1},
        tol=1e-7,
    )
    if not result.success:
        raise RuntimeError(f"No best stroke was found: {result.message}")
    return result.x


def by_full_order(problem: hp.StokesProblem, path: Path, steps: int = 24) -> tuple[float, float]:
    """The displacement and the energy by the trapezoidal rule, with one solve for each step."""
    outputs = []
    for time in np.arange(steps) / steps:
        before, after = path(time - 1e-6), path(time + 1e-6)
        rates = {name: (after[name] - before[name]) / 2e-6 for name in after}
        outputs.append(problem.solve(**path(time)).at_rates(**rates).outputs)
    return np.mean([o["speed"] for o in outputs]), np.mean([o["power"] for o in outputs])


if __name__ == "__main__":
    options = command_line(__doc__, degree=3, amplitude_tol=1e-3)
    problem = build_problem(options.degree, options.size_factor)
    model = hp.solve_pgd(problem, **options.solver)
    report(problem, model, options.out)
    path = loop(optimise(model))
    best = model.stroke(path)
    save(hp.plot.stroke_map(model, best), options.out / "best-stroke.png")
    page = options.out / "best-stroke.html"
    model.export_explorer(page, "Push-me-pull-you", window=(-5, 5, 0, 2.5), stroke=best)
    displacement, energy = by_full_order(problem, path)
    show(f"{'The best stroke':<18}{'displacement':>14}{'energy':>14}")
    show(f"{'on the model':<18}{best.displacement[0]:14.7f}{best.energy:14.5f}")
    show(f"{'by full order':<18}{displacement:14.7f}{energy:14.5f}")
    show(f"Its efficiency is {best.efficiency:.3%}.")
