"""Mappings of many modes, whose terms are compressed."""

import numpy as np
import pytest
from dolfinx import fem
from flows import SIDES, cavity, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.stokes import system as separated_system

pytestmark = pytest.mark.parallel


def terms_of(problem):
    return len(problem._operator.terms(separated_system.operator_tolerance(1e-4)))


def wavy_duct(dim, modes, axisymmetric=False):
    """Modes that all overlap, of one size, with factors of two parameters that are independent."""
    mesh = unit_box(dim, 2 if dim == 3 else 3)
    space = fem.functionspace(mesh.mesh, ("Lagrange", 2, (dim,)))
    rng, pairs = np.random.default_rng(0), []
    for _ in range(modes):
        wave, push, (p, q, shift) = (
            rng.normal(size=3),
            rng.normal(size=dim),
            rng.uniform(-1.5, 1.5, 3),
        )
        field = fem.Function(space)
        field.interpolate(
            lambda x, wave=wave, push=push: 0.03 * np.outer(push, np.sin(wave @ x + 1) * x[1])
        )
        pairs.append((field, lambda a, b, p=p, q=q, shift=shift: np.cos(p * a + q * b + shift)))
    sides = {"left": hp.Pressure(1), "right": hp.Traction()} | dict.fromkeys(
        SIDES[2 : 2 * dim], hp.NoSlip()
    )
    return hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("a", -1, 1), hp.Parameter("b", -1, 1)], pairs),
        boundaries=sides | ({"bottom": hp.Axis()} if axisymmetric else {}),
        outputs={"rate": hp.FlowRate("right"), "drag": hp.Force("top", "x")},
        degree=1 if dim == 3 else 2,
        axisymmetric=axisymmetric,
    )


@pytest.mark.parametrize(("dim", "axisymmetric"), [(3, False), (2, True)])
@pytest.mark.lengthy
@pytest.mark.nightly
def test_the_terms_follow_the_rank_and_not_the_cube_of_the_modes(dim, axisymmetric):
    problem = wavy_duct(dim, 12, axisymmetric)
    assert terms_of(problem) < 455 / 3
    model = hp.solve_pgd(problem, progress=False)
    check = problem.check(model, 12)
    assert model.report.converged
    assert max(check.field_errors.values()) < 2e-3 and max(check.output_errors.values()) < 2e-5


@pytest.mark.lengthy
def test_the_loss_counts_in_the_reported_error(monkeypatch):
    monkeypatch.setattr(separated_system, "operator_tolerance", lambda finest: 3e-3)
    problem = wavy_duct(2, 12)
    with pytest.warns(hp.ConvergenceWarning, match="separat"):
        model = hp.solve_pgd(problem, tol=None, output_tol=1e-6, progress=False)
    true = problem.check(model, 12).output_errors["rate"]
    assert 1e-6 < true < model.report.output_errors["rate"] < 3e-3


def test_a_few_products_stay_exact():
    problem = cavity()
    assert terms_of(problem) == 3 and problem._operator.terms(1e-2).error == 0
