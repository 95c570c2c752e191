"""Every variable converges at rate k + 1 on curved cells."""

import numpy as np
import pytest
import sphere
import ufl
from common import MESHES
from flows import SIDES, gradient_of, unit_box

import dolfinx_hdgpgd as hp

VISCOSITY = 0.7


def velocity(x):
    return np.array([np.sin(x[0] / 2) * np.cos(x[1] / 2), -np.cos(x[0] / 2) * np.sin(x[1] / 2)])


def pressure(x):
    return np.sin((x[0] + 2 * x[1]) / 4)


def source(x):
    return VISCOSITY * velocity(x) / 2 + np.cos((x[0] + 2 * x[1]) / 4) * np.array([[0.25], [0.5]])


def rates(coarse, fine, refinement=2):
    assert set(fine) == {"velocity", "pressure", "mixed", "trace"}
    return {name: np.log(coarse[name] / fine[name]) / np.log(refinement) for name in fine}


@pytest.mark.parametrize("degree", [1, 2, 3, pytest.param(4, marks=pytest.mark.nightly)])
def test_manufactured_flow_in_a_sheared_annulus(degree):
    def errors(size_factor):
        problem = hp.StokesProblem(
            hp.read_mesh(MESHES / "couette.geo", order=degree, size_factor=size_factor),
            hp.Mapping([hp.Parameter("shear", 0, 1)], [(lambda X: (X[1], 0), lambda shear: shear)]),
            degree=degree,
            viscosity=VISCOSITY,
            source=hp.Physical(source),
            boundaries={("inner", "outer"): hp.Velocity(hp.Physical(velocity))},
        )
        return problem.solve(shear=0.3).errors(velocity, pressure, gradient_of(velocity))

    assert min(rates(errors(0.5), errors(0.25)).values()) > degree + 0.85


@pytest.mark.parametrize("degree", [1, 2, 3, pytest.param(4, marks=pytest.mark.nightly)])
def test_axisymmetric_flow_past_a_sphere(degree):
    exact = sphere.exact_velocity, sphere.exact_pressure, sphere.exact_gradient
    errors = [sphere.build_problem(degree, size).errors(*exact, points=2) for size in (0.5, 0.25)]
    assert min(rates(*errors).values()) > degree + 0.8


def test_flow_on_curved_tetrahedra():
    def swirl(x):
        return np.sin(x[[1, 2, 0]])

    def errors(cells, bend):
        displacement = [(lambda X: ufl.as_vector([X[1] ** 2, X[2] * X[0], X[0] ** 2]), bend)]
        problem = hp.StokesProblem(
            unit_box(3, cells),
            hp.Mapping([], displacement),
            degree=2,
            source=hp.Physical(lambda x: swirl(x) + np.cos(x.sum(axis=0))),
            boundaries={SIDES: hp.Velocity(hp.Physical(swirl))},
        )
        return problem.solve().errors(swirl, lambda x: np.sin(x.sum(axis=0)), gradient_of(swirl))

    curved, straight = (rates(errors(2, bend), errors(4, bend)) for bend in (0.2, 0))
    # L nears its rate only on meshes too fine for a test, whether or not the cells are curved.
    assert curved.pop("mixed") > max(straight["mixed"] - 0.2, 2)
    assert min(curved.values()) > 2.9


@pytest.mark.parametrize(
    ("degree", "size_factor", "unknowns", "error"), [(4, 2, 416, 2.1e-3), (1, 0.19, 24_832, 1.8e-2)]
)
def test_drag_beats_the_paper_at_its_sizes(degree, size_factor, unknowns, error):
    problem = sphere.build_problem(degree, size_factor)
    assert 0.9 * unknowns < problem.unknowns <= unknowns
    for radius in (1, 2, 3):
        drag = problem.solve(radius=radius).output("drag")
        assert drag == pytest.approx(6 * np.pi * radius, rel=error)
