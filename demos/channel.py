"""A sphere of any radius, in a channel whose corrugation has any depth."""

import ufl
from common import MESHES, command_line, compare, reference_values, report

import dolfinx_hdgpgd as hp

# These match meshes/channel.geo, which is the quarter y > 0, z > 0 at mu1 = mu2 = 0.
THROAT, WIDE, NARROW, RADIUS, SHELL = 7 / 16 * 12.5, 2.0, 0.5, 0.2, 0.4
BLENDED = 1.5  # the wall's motion is felt in full this far from the sphere


def inflate(X: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    """A unit growth of the sphere, which fades out at the edge of its shell."""
    r = ufl.sqrt(ufl.dot(X, X))
    return X / r * ufl.max_value(SHELL - r, 0) / (SHELL - RADIUS)


def widen(X: ufl.SpatialCoordinate) -> tuple:
    """A unit rise of the wall at the throats, which leaves the shell alone."""
    rise = (1 - ufl.cos(ufl.pi * ufl.min_value(abs(X[0]) / THROAT, 1))) / 2
    wall = WIDE + (NARROW - WIDE) * rise
    t = (ufl.sqrt(X[0] ** 2 + X[1] ** 2) - SHELL) / (BLENDED - SHELL)
    t = ufl.max_value(0, ufl.min_value(t, 1))
    return 0, rise * X[1] / wall * t**2 * (3 - 2 * t), 0


def inflow(X: ufl.SpatialCoordinate) -> tuple:
    """The profile on the reference inlet, with which it stretches."""
    return 64 * (X[1] ** 2 - 0.25) * (X[2] ** 2 - 0.25), 0, 0


def build_problem(degree: int = 3, size_factor: float = 1.0) -> hp.StokesProblem:
    """The flow rate is 16/9 for every shape."""
    mesh = hp.read_mesh(MESHES / "channel.geo", order=max(degree, 2), size_factor=size_factor)
    mapping = hp.Mapping(
        [hp.Parameter("mu1", -1, 1), hp.Parameter("mu2", 0, 2)],
        [(inflate, lambda mu1: mu1 / 10), (widen, lambda mu2: mu2)],
    )
    return hp.StokesProblem(
        mesh,
        mapping,
        degree=degree,
        boundaries={
            "inlet": hp.Velocity([(inflow, lambda mu2: NARROW / (NARROW + mu2))]),
            "outlet": hp.Traction(),
            "wall": hp.NoSlip(),
            "sphere": hp.NoSlip(),
            "symmetry": hp.Slip(),
        },
        outputs={
            "drag": hp.Force("sphere", "x", scale=4),
            "pressure_drop": hp.PressureDrop("inlet", "outlet"),
        },
    )


if __name__ == "__main__":
    options = command_line(__doc__, degree=3, amplitude_tol=1e-3)
    problem = build_problem(options.degree, options.size_factor)
    model = hp.solve_pgd(problem, **options.solver)
    report(problem, model, options.out)
    compare(model, reference_values("channel"))
