"""Outputs that are smaller than their errors, because they are zero or the mesh is too coarse."""

import warnings

import gmsh
import numpy as np
import pytest
from adaptivity.problems import QUIET

import dolfinx_hdgpgd as hp


def sphere_beside_a_wall(gap=0.1):
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 500, 500))], [(2, occ.addDisk(1 + gap, 0, 0, 1, 1))])
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)


def post_in_a_channel():
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(-2, -1, 0, 5, 2))], [(2, occ.addDisk(0, 0, 0, 0.4, 0.4))])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.7)


def test_a_large_output_with_no_digit_draws_a_warning_and_is_refined(tmp_path):
    """The drag is Brenner's series."""
    groups = {
        "axis": lambda x: np.isclose(x[1], 0),
        "sphere": lambda x: np.isclose(np.hypot(x[0] - 1.1, x[1]), 1),
    }
    problem = hp.StokesProblem(
        hp.read_mesh(sphere_beside_a_wall, boundaries=groups),
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        viscosity="nu",
        axisymmetric=True,
        boundaries={"untagged": hp.NoSlip(), "axis": hp.Axis(), "sphere": hp.Velocity((-1, 0))},
        outputs={"drag": hp.Force("sphere", "x")},
    )
    with pytest.warns(UserWarning, match="no correct digit in 'drag'.*largest near.*refined"):
        model = hp.solve_pgd(problem, **QUIET)
    model.export_explorer(tmp_path / "page.html")
    for text in (str(model), (tmp_path / "page.html").read_text()):
        assert "no correct digit" in text and "may be zero" not in text

    angle, n = np.arccosh(1.1), np.arange(1, 100)
    above = 2 * np.sinh((2 * n + 1) * angle) + (2 * n + 1) * np.sinh(2 * angle)
    below = 4 * np.sinh((n + 0.5) * angle) ** 2 - (2 * n + 1) ** 2 * np.sinh(angle) ** 2
    terms = n * (n + 1) / ((2 * n - 1) * (2 * n + 3)) * (above / below - 1)
    exact = 8 * np.pi * np.sinh(angle) * terms.sum()
    assert model.output("drag", nu=1) < exact / 2
    better = problem.refined(output_tol=1e-2, **QUIET)
    assert better.solve(nu=1).output("drag") == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("degree", [1, 3])
def test_an_output_that_is_zero_by_symmetry_draws_none(degree, tmp_path):
    groups = {
        "inlet": lambda x: np.isclose(x[0], -2),
        "outlet": lambda x: np.isclose(x[0], 3),
        "post": lambda x: np.hypot(*x) < 0.5,
    }
    problem = hp.StokesProblem(
        hp.read_mesh(post_in_a_channel, boundaries=groups),
        hp.Mapping([hp.Parameter("nu", 1, 2)]),
        viscosity="nu",
        degree=degree,
        boundaries={
            "inlet": hp.Pressure(1),
            "outlet": hp.Traction(),
            ("post", "untagged"): hp.NoSlip(),
        },
        outputs={"lift": hp.Force("post", "y"), "torque": hp.Torque("post")},
    )
    with warnings.catch_warnings(action="error"):
        hp.solve_pgd(problem, **QUIET).save(tmp_path / "model.h5")
    model = hp.load(tmp_path / "model.h5")
    assert model.report.zero_outputs == ["lift", "torque"] and not model.report.notes
    assert "may be zero" in str(model)
