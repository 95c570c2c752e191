"""Many features in one problem."""

from pathlib import Path

import pytest

import dolfinx_hdgpgd as hp

SCRIPT = Path(__file__).parents[1] / "data" / "cases" / "finned_cell.geo"
NU = hp.Parameter("nu", 1, 10)


def finned_cell(mesh, mapping, degree):
    return hp.StokesProblem(
        mesh,
        mapping,
        degree=degree,
        viscosity="nu",
        resistance=lambda nu: 5 * nu,
        boundaries={
            ("west", "east"): hp.Periodic(pressure_drop=1.5),
            ("floor", "fin"): hp.NoSlip(),
            "roof": hp.Slip(length=0.1),
            "egg": hp.FreeBody(),
        },
        outputs={"rate": hp.FlowRate("east"), "speed": hp.BodyVelocity("egg", "x")},
    )


@pytest.mark.nightly
def test_a_refined_model_agrees_with_a_fine_mesh_of_one_shape():
    mesh = hp.read_mesh(SCRIPT, 2)
    mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("fin", 0.2, 0.35), NU])
    problem = finned_cell(mesh, mapping, 2).refined(output_tol=5e-3, progress=False)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-3, mesh_errors=False, progress=False)
    fine = hp.read_mesh(SCRIPT, 3, constants={"fin": 0.33}, size_factor=0.2)
    for name, value in finned_cell(fine, hp.Mapping([NU]), 3).solve(nu=1).outputs.items():
        assert 3 * model.output(name, fin=0.33, nu=3) == pytest.approx(value, rel=1e-2)
