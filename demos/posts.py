"""A post array that sorts particles by size, by deterministic lateral displacement.

Lengths are in units of the pitch, and the pressure falls by one from each column to the next.
"""

import numpy as np
from common import MESHES, Values, command_line, report, save, show
from scipy.integrate import cumulative_simpson
from scipy.optimize import minimize

import dolfinx_hdgpgd as hp

RANGES = {"radius": (0.2, 0.35), "shift": (0.05, 0.2), "depth": (0.25, 0.6)}
DIAMETER, MOST_SHEAR = 0.16, 0.3  # the size at which to sort, and what the particles bear


def build_problem(
    degree: int = 3, size_factor: float = 1.0, ranges: dict[str, tuple[float, float]] = RANGES
) -> hp.StokesProblem:
    """One cell of a shallow chip. Its floor and its lid are a resistance to the mean flow."""
    constants = {name: np.mean(ranges[name]) for name in ("radius", "shift")}
    mesh = hp.read_mesh(
        MESHES / "posts.geo", max(degree, 2), constants=constants, size_factor=size_factor
    )
    parameters = [hp.Parameter(name, *ends) for name, ends in ranges.items()]
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, parameters),
        degree=degree,
        resistance=lambda depth: 12 / depth**2,
        boundaries={
            ("left", "right"): hp.Periodic(pressure_drop=1),
            ("bottom", "top"): hp.Periodic(),
            "post": hp.NoSlip(),
        },
        outputs={"through": hp.FlowRate("right"), "between_rows": hp.FlowRate("bottom")},
    )


def performance(model: hp.Model, shape: Values) -> Values:
    """What a designer asks of one array."""
    through, between_rows = (model.output(name, **shape) for name in model.outputs)
    # The lane beside each post passes on the other side of the next. A particle whose centre
    # cannot enter that lane is displaced.
    widths = np.linspace(0, 0.5 - shape["radius"], 101)
    heights = (1 + shape["shift"]) / 2 + shape["radius"] + widths
    velocity, _ = model.probe(np.column_stack([np.full_like(heights, 0.5), heights]), **shape)
    flux = cumulative_simpson(velocity[:, 0], x=widths, initial=0)
    return {
        "critical diameter": 2 * np.interp(between_rows, flux, widths),
        "throughput": through * shape["depth"],
        "drift": shape["shift"] - between_rows / through,  # the slope of the mean flow
        "peak shear": model.wall_shear("post", **shape).peak,
    }


def design(model: hp.Model) -> Values:
    """The array of the most throughput that sorts at `DIAMETER`, within `MOST_SHEAR`."""
    shape = lambda values: dict(zip(RANGES, values.tolist(), strict=True))  # noqa: E731
    of = lambda name, values: performance(model, shape(values))[name]  # noqa: E731
    result = minimize(
        lambda values: -np.log(of("throughput", values)),
        x0=np.mean(list(RANGES.values()), axis=1),
        bounds=list(RANGES.values()),
        constraints=[
            {"type": "eq", "fun": lambda values: of("critical diameter", values) / DIAMETER - 1},
            {"type": "ineq", "fun": lambda values: 1 - of("peak shear", values) / MOST_SHEAR},
        ],
        options={"eps": 1e-4, "ftol": 1e-5},
    )
    if not result.success:
        raise RuntimeError(f"No array meets the demands: {result.message}")
    return shape(result.x)


def on_a_fresh_mesh(shape: Values, degree: int, size_factor: float = 1.0) -> Values:
    """The `performance` on a mesh of this very shape, by a model of its close neighbours."""
    near = {name: (0.9999 * value, 1.0001 * value) for name, value in shape.items()}
    problem = build_problem(degree, size_factor, near)
    model = hp.solve_pgd(problem, mesh_errors=False, progress=False)
    return performance(model, shape)


if __name__ == "__main__":
    options = command_line(__doc__, degree=3, amplitude_tol=1e-4)
    problem = build_problem(options.degree, options.size_factor)
    model = hp.solve_pgd(problem, **options.solver)
    report(problem, model, options.out)
    best = design(model)
    save(hp.plot.field(model, at=best, tiles=(4, 3)), options.out / "array.png")
    save(hp.plot.wall_shear(model, "post", best), options.out / "shear.png")
    model.export_explorer(options.out / "array.html", "An array of posts", tiles=3)
    show("Best array:", ", ".join(f"{name}={value:.4f}" for name, value in best.items()))
    fresh = on_a_fresh_mesh(best, options.degree + 1, options.size_factor)
    show(f"{'':<18}{'model':>12}{'fresh mesh':>12}")
    for name, value in performance(model, best).items():
        show(f"{name:<18}{value:12.6f}{fresh[name]:12.6f}")
