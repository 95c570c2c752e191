"""Outputs against quadrature of exact stresses, on boundaries that move, stretch and are open."""

import couette
import numpy as np
import pytest
from flows import SIDES, gradient_of, unit_box

import dolfinx_hdgpgd as hp

VISCOSITY, SHEAR = 0.6, 0.4


def quadratic_flow(dim):
    """A divergence-free flow with no symmetry, its pressure, and the source that drives it."""

    def velocity(x):
        planar = [x[0] ** 2 + 3 * x[1] + x[-1] ** 2, -2 * x[0] * x[1] + x[0] ** 2]
        return np.array([*planar, x[0] * x[1] + 2 * x[0]][:dim])

    def pressure(x):
        return 1 + x[0] - 2 * x[-1]

    source = -VISCOSITY * np.array([4.0, 2, 0])[:dim] + np.eye(dim)[0] - 2 * np.eye(dim)[-1]
    return velocity, pressure, tuple(source)


def on_right_side(dim):
    """Gauss points on the sheared side x = 1 + SHEAR y, their weights, and its outward normal."""
    line, weights = np.polynomial.legendre.leggauss(4)
    others = np.reshape(np.meshgrid(*[(line + 1) / 2] * (dim - 1)), (dim - 1, -1))
    weights = np.prod(np.meshgrid(*[weights / 2] * (dim - 1)), axis=0).ravel()
    normal = np.array([1, -SHEAR, 0][:dim])
    stretch = np.linalg.norm(normal)
    return np.vstack([1 + SHEAR * others[0], others]), weights * stretch, normal / stretch


def shear(X):
    return (X[1], 0, 0)[: len(X)]


@pytest.mark.parametrize(
    ("is_open", "dim"),
    [(False, 2), (True, 2), (False, 3), pytest.param(True, 3, marks=pytest.mark.parallel)],
)
@pytest.mark.parametrize("is_reduced", [False, pytest.param(True, marks=pytest.mark.nightly)])
@pytest.mark.lengthy
def test_outputs_of_a_polynomial_flow(dim, is_open, is_reduced):
    velocity, pressure, source = quadratic_flow(dim)
    gradient = gradient_of(velocity)

    def pseudo_traction(sign):
        def traction(x, shear):
            normal = sign * np.array([1, -shear, 0][:dim]) / np.hypot(1, shear)
            return VISCOSITY * normal @ gradient(x) - normal[:, None] * pressure(x)

        return hp.Traction(hp.Physical(traction))

    moving, axis = (
        hp.Velocity(hp.Physical(velocity)),
        np.array([0, 0, 3] if dim == 2 else [2, 1, 2]),
    )
    problem = hp.StokesProblem(
        unit_box(dim, 2),
        hp.Mapping([hp.Parameter("shear", 0, 1)], [(shear, lambda shear: shear)]),
        degree=2,
        viscosity=VISCOSITY,
        source=source,
        boundaries={
            "left": pseudo_traction(-1),
            "right": pseudo_traction(1) if is_open else moving,
            SIDES[2 : 2 * dim]: moving,
        },
        outputs={
            **{f"force {i}": hp.Force("right", i) for i in range(dim)},
            "torque": hp.Torque("right", lambda shear: (shear, 1, -1)[:dim], tuple(axis), scale=2),
            "rate": hp.FlowRate("right"),
            "mean": hp.MeanPressure("right"),
            "drop": hp.PressureDrop("left", "right"),
        },
    )

    x, weights, normal = on_right_side(dim)
    strain = gradient(x) + gradient(x).swapaxes(0, 1)
    force = (normal[:, None] * pressure(x) - VISCOSITY * normal @ strain) * weights
    arm = x - np.array([SHEAR, 1, -1])[:dim, None]
    moments = np.cross(*(np.pad(each, [(0, 3 - dim), (0, 0)]) for each in (arm, force)), axis=0)
    exact = {
        **{f"force {i}": force[i].sum() for i in range(dim)},
        "torque": 2 * axis / 3 @ moments.sum(axis=1),
        "rate": normal @ velocity(x) @ weights,
        "mean": pressure(x) @ weights / weights.sum(),
        "drop": -1.0,
    }
    assert problem.solve(shear=SHEAR).outputs == pytest.approx(exact, abs=1e-10)
    if is_reduced:
        model = hp.solve_pgd(problem, tol=None, output_tol=1e-8)
        assert problem.evaluate(model, shear=SHEAR).outputs == pytest.approx(exact, abs=1e-7)


@pytest.mark.parallel
def test_axisymmetric_outputs_are_for_the_whole_body():
    def straining(x):
        return np.array([-2 * x[0], x[1]])

    problem = hp.StokesProblem(
        unit_box(2),
        hp.Mapping(
            [hp.Parameter("radius", 1, 2)], [(lambda X: (0, X[1]), lambda radius: radius - 1)]
        ),
        degree=2,
        viscosity=VISCOSITY,
        axisymmetric=True,
        boundaries={
            "bottom": hp.Axis(),
            "top": hp.Traction((0, VISCOSITY - 3)),
            ("left", "right"): hp.Velocity(hp.Physical(straining)),
        },
        outputs={
            "force": hp.Force("right", 0),
            "rate": hp.FlowRate("top"),
            "mean": hp.MeanPressure("right"),
        },
    )
    area = np.pi * 1.5**2
    exact = {"force": (3 + 4 * VISCOSITY) * area, "rate": 2 * area, "mean": 3}
    assert problem.solve(radius=1.5).outputs == pytest.approx(exact, rel=1e-11)


@pytest.mark.parallel
def test_torque_on_a_rotating_cylinder_is_that_of_the_cauchy_stress():
    problem = couette.build_problem(degree=4, size_factor=2)
    for radius in (1, 2, 3):
        exact = 4 * np.pi * (0.2 - 1) * radius**2 * 25 / (25 - radius**2)
        assert problem.solve(radius=radius).output("torque") == pytest.approx(exact, rel=1e-6)
