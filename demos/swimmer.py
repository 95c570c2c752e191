"""The push-me-pull-you swimmer: two spheres in a tube, which trade volume and vary their gap."""

import numpy as np
import ufl
from common import MESHES, command_line, compare, reference_values, report, save

import dolfinx_hdgpgd as hp

# These match meshes/swimmer.geo.
LENGTH, CENTRE, RADIUS, SHELL, BLOCK = 6.0, 1.5, 0.116, 0.45, 0.47


def downstream_radius(mu1: float) -> float:
    """From 0.116 at mu1 = -1 to 0.3096 at mu1 = 1."""
    return -0.0372 * mu1**2 + 0.0968 * mu1 + 0.25


def upstream_radius(mu1: float) -> float:
    """The two spheres keep their total volume."""
    return np.cbrt(1 / 32 - downstream_radius(mu1) ** 3)


def inflate(X: ufl.SpatialCoordinate, centre: float) -> ufl.core.expr.Expr:
    """A unit growth of one sphere, which fades out at the edge of its shell."""
    arm = X - ufl.as_vector([centre, 0])
    r = ufl.sqrt(ufl.dot(arm, arm))
    return arm / r * ufl.max_value(SHELL - r, 0) / (SHELL - RADIUS)


def separate(X: ufl.SpatialCoordinate) -> tuple:
    """A unit outward shift of the block around each sphere, which the strips between absorb."""
    inner, outer = abs(X[0]) / (CENTRE - BLOCK), (LENGTH - abs(X[0])) / (LENGTH - CENTRE - BLOCK)
    return ufl.sign(X[0]) * ufl.min_value(1, ufl.min_value(inner, outer)), 0


def build_problem(degree: int = 4, size_factor: float = 1.0) -> hp.StokesProblem:
    """A unit stream enters a tube with a frictionless wall."""
    mesh = hp.read_mesh(MESHES / "swimmer.geo", order=max(degree, 2), size_factor=size_factor)
    mapping = hp.Mapping(
        [hp.Parameter("mu1", -1, 1), hp.Parameter("mu2", -3, 2)],
        [
            (lambda X: inflate(X, CENTRE), lambda mu1: downstream_radius(mu1) - RADIUS),
            (lambda X: inflate(X, -CENTRE), lambda mu1: upstream_radius(mu1) - RADIUS),
            (separate, lambda mu2: -CENTRE * mu2 / 3),
        ],
    )
    return hp.StokesProblem(
        mesh,
        mapping,
        degree=degree,
        axisymmetric=True,
        boundaries={
            "inlet": hp.Velocity((1, 0)),
            "outlet": hp.Traction(),
            "wall": hp.Slip(),
            "axis": hp.Axis(),
            "upstream": hp.NoSlip(),
            "downstream": hp.NoSlip(),
        },
        outputs={
            "drag_upstream": hp.Force("upstream", "x"),
            "drag_downstream": hp.Force("downstream", "x"),
        },
    )


if __name__ == "__main__":
    options = command_line(__doc__, degree=4, amplitude_tol=1e-3)
    problem = build_problem(options.degree, options.size_factor)
    model = hp.solve_pgd(problem, **options.solver)
    report(problem, model, options.out)
    total = {"drag_upstream": 1, "drag_downstream": 1}
    for kind in ("curves", "surface"):
        save(hp.plot.response(model, total, kind=kind), options.out / f"total-drag-{kind}.png")
    compare(model, reference_values("swimmer"))
