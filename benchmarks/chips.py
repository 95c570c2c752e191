"""Periodic cells, resistances and slip against known solutions, each from one model."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from studies import CASES, MESHES, run, worst_error
from tables import Table

import dolfinx_hdgpgd as hp

ALONG_X = {("left", "right"): hp.Periodic(pressure_drop=1)}
LATTICE = ALONG_X | {("bottom", "top"): hp.Periodic(), "post": hp.NoSlip()}
CHANNEL = ALONG_X | {("bottom", "top"): hp.NoSlip()}
RATE = {"rate": hp.FlowRate("right")}
QUIET = {"progress": False, "mesh_errors": False}
# F / νU by solid fraction, as printed by Sangani and Acrivos (1982).
SQUARE_ARRAY = {0.05: "15.56", 0.1: "24.83", 0.2: "51.53", 0.3: "102.90", 0.4: "217.89"}
SQUARE_ARRAY |= {0.5: "532.55", 0.6: "1763", 0.7: "13520"}
# From fundamental solutions, converged to 1e-12: the flow out through the right and the top.
SHEARED = {
    (0.25, 0.1): (0.0196978535, -0.00125174314),
    (0.25, 0.25): (0.0188323669, -0.00348526456),
    (0.3, 0.4): (0.0098224957, -0.00337025426),
}


def square_array() -> Table:
    """A unit drop of pressure puts a unit force on the post, so F / νU is one over the rate."""
    radii = np.sqrt(np.array(list(SQUARE_ARRAY)) / np.pi)
    mesh = hp.read_mesh(MESHES / "posts.geo", 5, constants={"radius": 0.36, "h": 0.075})
    mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("radius", radii[0], radii[-1])])
    problem = hp.StokesProblem(mesh, mapping, boundaries=LATTICE, outputs=RATE, degree=5)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-7, pointwise=True, **QUIET)
    table = Table("A square array", "Fraction", "Printed", "Model", "Fresh mesh", "Difference")
    for (fraction, printed), radius in zip(SQUARE_ARRAY.items(), radii, strict=True):
        sizes = {"radius": radius, "h": min(0.08, 2 * (0.5 - radius))}
        fresh = hp.read_mesh(MESHES / "posts.geo", 5, constants=sizes)
        flow = hp.StokesProblem(fresh, boundaries=LATTICE, outputs=RATE, degree=5).solve()
        ours, converged = 1 / model.output("rate", radius=radius), 1 / flow.output("rate")
        table.add(
            str(fraction), printed, f"{ours:.7g}", f"{converged:.7g}", worst_error(ours, converged)
        )
    return table


def sheared_lattice() -> Table:
    """The cell's second translation is a parameter too."""
    mesh = hp.read_mesh(MESHES / "posts.geo", 4, constants={"shift": 0.2})
    parameters = [hp.Parameter("radius", 0.25, 0.3), hp.Parameter("shift", 0.1, 0.4)]
    outputs = {name: hp.FlowRate(name) for name in ("right", "top")}
    mapping = hp.Mapping.from_geometry(mesh, parameters)
    problem = hp.StokesProblem(mesh, mapping, boundaries=LATTICE, outputs=outputs, degree=4)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-6, **QUIET)
    table = Table("A sheared lattice", "Radius", "Shift", "Error: right", "Error: top")
    for (radius, shift), exact in SHEARED.items():
        found = [model.output(name, radius=radius, shift=shift) for name in outputs]
        table.add(str(radius), str(shift), *map(worst_error, found, exact))
    return table


def cubic_array() -> Table:
    """Hasimoto's (1959) series for 6πνRU / F, whose next term is of order c^(8/3)."""
    mesh = hp.read_mesh(MESHES / "cubic_array.geo", 3, constants={"radius": 0.15, "h": 0.35})
    growth = {"sphere": hp.motions.scale(lambda radius: radius / 0.15, about=(0, 0, 0))}
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("radius", 0.1, 0.22)], growth)
    sides = dict.fromkeys([("bottom", "top"), ("back", "front")], hp.Periodic())
    sides |= ALONG_X | {"sphere": hp.NoSlip()}
    problem = hp.StokesProblem(mesh, mapping, boundaries=sides, outputs=RATE, degree=3)
    model = hp.solve_pgd(problem, tol=None, output_tol=2e-4, **QUIET)
    table = Table("A cubic array", "Radius", "Fraction", "Series", "Model", "Difference")
    for radius in (0.1, 0.14, 0.18, 0.22):
        c = 4 / 3 * np.pi * radius**3
        series = 1 - 1.7601 * c ** (1 / 3) + c - 1.5593 * c**2
        ours = 6 * np.pi * radius * model.output("rate", radius=radius)
        table.add(
            str(radius), f"{c:.4f}", f"{series:.5f}", f"{ours:.5f}", worst_error(ours, series)
        )
    return table


def square(columns: int, rows: int, grading: float = 0.0) -> hp.Domain:
    """The unit square with its lower and upper halves as regions, finer towards their walls."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, columns, rows)
    if grading:
        y = mesh.geometry.x[:, 1]
        y[:] = (1 + np.tanh(grading * (2 * y - 1)) / np.tanh(grading)) / 2
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    halves = (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 1] > 0.5).astype(np.int32)
    sides = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    return hp.Domain(
        mesh,
        boundaries={n: lambda x, a=a, v=v: np.isclose(x[a], v) for n, (a, v) in sides.items()},
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, halves),
        region_names={"lower": 0, "upper": 1},
    )


def widening(*others: hp.Parameter) -> hp.Mapping:
    """Stretches the unit square to a `width` along y."""
    stretch = hp.motions.scale((1, "width"), about=(0, 0))
    return hp.Mapping([hp.Parameter("width", 1, 2), *others], stretch)


def brinkman_profile(y: np.ndarray, width: float, layer: float) -> np.ndarray:
    """The speed between two walls, where the wall layer is this share of the width."""
    decay = np.exp(-y / width / layer) + np.exp((y / width - 1) / layer)
    return (layer * width) ** 2 * (1 - decay / (1 + np.exp(-1 / layer)))


def half_porous_profile(y: np.ndarray, width: float, layer: float) -> np.ndarray:
    """The same with free fluid in the upper half: the speed and its slope are continuous."""
    y, k = y / width, 1 / layer
    s, c = np.sinh(k / 2), np.cosh(k / 2)
    a, b = np.linalg.solve([[s, -0.5], [k * c, 1]], [(c - 1) / k**2 - 1 / 8, s / k + 0.5])
    porous = (1 - np.cosh(k * y)) / k**2 + a * np.sinh(k * y)
    return width**2 * np.where(y < 0.5, porous, b * (1 - y) - (1 - y) ** 2 / 2)


def channels() -> Table:
    """The largest error of the profile over its peak, at 401 points across three widths."""

    def resistance(width: float, layer: float) -> float:
        return (layer * width) ** -2

    table = Table("Brinkman flow", "Channel", "Layer over width", "Error of the profile")
    for name, mesh, term, profile, layers in [
        ("porous", square(1, 32, 2.5), resistance, brinkman_profile, (0.01, 0.03, 0.1, 1)),
        ("half porous", square(1, 32), {"lower": resistance}, half_porous_profile, (0.05, 0.2, 1)),
    ]:
        mapping = widening(hp.Parameter("layer", layers[0], 1))
        problem = hp.StokesProblem(mesh, mapping, boundaries=CHANNEL, resistance=term, degree=4)
        model = hp.solve_pgd(problem, tol=1e-6, **QUIET)
        for layer in layers:
            errors = []
            for width in (1, 1.37, 2):
                y = np.linspace(0, width, 401)
                velocity, _ = model.probe(np.c_[0 * y + 0.3, y], width=width, layer=layer)
                exact = profile(y, width, layer)
                errors.append(np.abs(velocity[:, 0] - exact).max() / exact.max())
            table.add(name, str(layer), max(errors))
    return table


def slipping_sphere() -> Table:
    """Basset's drag, with a uniform stream on a wall a million radii away."""
    mesh = hp.read_mesh(CASES / "far_field.geo", 4, constants={"Ro": 1e6, "h": 0.25, "g": 0.5})
    growth = {"body": hp.motions.scale("radius", about=(0, 0))}
    radius, table = hp.Parameter("radius", 0.5, 2), Table("A sphere", "Slip length", "Error")
    radii = np.linspace(0.5, 2, 16)

    def solved(wall: hp.Slip, *others: hp.Parameter) -> hp.Model:
        problem = hp.StokesProblem(
            mesh,
            hp.Mapping.from_boundaries(mesh, [radius, *others], growth, ["axis"]),
            boundaries={"body": wall, "far": hp.Velocity((1, 0)), "axis": hp.Axis()},
            outputs={"drag": hp.Force("body", "x")},
            axisymmetric=True,
            degree=4,
        )
        return hp.solve_pgd(problem, tol=None, pointwise=True, **QUIET)

    model = solved(hp.Slip(length="slip"), hp.Parameter("slip", 0, 100))
    for slip in (0, 0.01, 0.3, 10, 100):
        exact = 6 * np.pi * radii * (radii + 2 * slip) / (radii + 3 * slip)
        found = model.output("drag", radius=radii, slip=slip)
        table.add(f"{slip:g}", worst_error(found, exact))
    bubble = solved(hp.Slip()).output("drag", radius=radii)
    table.add("none: `Slip()`", worst_error(bubble, 4 * np.pi * radii))
    return table


def vortices(x: np.ndarray, width: float) -> np.ndarray:
    """A periodic flow of no divergence, in a cell of 1 by `width`."""
    s, c = np.sin(2 * np.pi * x / [[1], [width]]), np.cos(2 * np.pi * x / [[1], [width]])
    return np.array([s[0] * c[1], -width * c[0] * s[1]])


def couette(x: np.ndarray, radius: float) -> np.ndarray:
    """The outer wall, at 5, turns with unit speed. The inner one has the slip length 0.3."""
    core = radius**2 / (1 + 0.6 / radius)
    return (1 - core / (x**2).sum(axis=0)) / (5 - core / 5) * np.array([-x[1], x[0]])


def vortex_errors(feature: str, degree: int, level: int) -> dict[str, float]:
    """Those of a model of `vortices`, over all widths."""
    viscosity = (
        (lambda width: 1 / width) if feature == "viscosity" else (lambda width: 1 + 0 * width)
    )
    drag = 30.0 if feature == "resistance" else 0.0

    def source(x: np.ndarray, width: float) -> np.ndarray:
        decay = viscosity(width) * 4 * np.pi**2 * (1 + width**-2) + drag
        return decay * vortices(x, width) + [2 * np.pi * np.cos(2 * np.pi * x[0]), 0 * x[0]]

    wall = hp.Velocity(hp.Physical(vortices))
    sides = {("left", "right"): hp.Periodic() if feature == "periodic" else wall}
    problem = hp.StokesProblem(
        square(8 * level, 8 * level),
        widening(),
        boundaries=sides | {("bottom", "top"): wall},
        source=hp.Physical(source),
        viscosity=viscosity,
        resistance=drag or None,
        degree=degree,
    )
    model = hp.solve_pgd(problem, tol=10.0 ** -(degree + 3), **QUIET)
    exact = vortices, lambda x: np.sin(2 * np.pi * x[0]), _gradient(vortices)
    return problem.errors(*exact, model=model, points=3)


def slip_errors(feature: str, degree: int, level: int) -> dict[str, float]:
    """Those of a model of `couette`, over all inner radii."""

    def radial(X: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
        r = ufl.sqrt(ufl.dot(X, X))
        return X / r * (5 - r) / 4

    problem = hp.StokesProblem(
        hp.read_mesh(MESHES / "couette.geo", degree + 1, size_factor=1 / level),
        hp.Mapping([hp.Parameter("radius", 1, 2)], [(radial, lambda radius: radius - 1)]),
        boundaries={"inner": hp.Slip(0.3), "outer": hp.Velocity(hp.Physical(couette))},
        degree=degree,
    )
    model = hp.solve_pgd(problem, tol=10.0 ** -(degree + 4), **QUIET)
    return problem.errors(couette, lambda x: 0, _gradient(couette), model=model, points=3)


def _gradient(velocity: Callable) -> Callable:
    """By a complex step, which is exact to round-off."""

    def gradient(x: np.ndarray, **shape: float) -> np.ndarray:
        steps = 1e-20j * np.eye(2)[..., None]
        return np.stack([velocity(x + step, **shape).imag * 1e20 for step in steps], axis=1)

    return gradient


def rates() -> Table:
    """The rates in L²(Ω × I) between two meshes, of which one has cells of half the size."""
    names = "mixed", "velocity", "pressure", "trace"
    table = Table("Rates", "Feature", "k", "L", "u", "p", "û")
    features = dict.fromkeys(["periodic", "resistance", "viscosity"], vortex_errors)
    for feature, errors in (features | {"slip": slip_errors}).items():
        for degree in (1, 2, 3):
            coarse, fine = (errors(feature, degree, level) for level in (1, 2))
            table.add(feature, degree, *(f"{np.log2(coarse[n] / fine[n]):.2f}" for n in names))
    return table


if __name__ == "__main__":
    run(__doc__, [square_array, sheared_lattice, cubic_array, channels, slipping_sphere, rates])
