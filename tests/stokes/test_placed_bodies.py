"""Parameters that only place a deforming body, whose rates then drive no flow."""

from pathlib import Path

import pytest

import dolfinx_hdgpgd as hp

RING = Path(__file__).parents[2] / "meshes" / "couette.geo"


@pytest.mark.parametrize("deforms", [True, False])
@pytest.mark.nightly
def test_a_body_that_is_carried_along_moves_back(deforms):
    mesh = hp.read_mesh(RING, size_factor=3, boundaries={"open": lambda x: x[0] > 3})
    parameters, motion = [hp.Parameter("y", 0, 0.5)], [((0, 1), lambda y: y)]
    if deforms:
        parameters.append(hp.Parameter("a", 0, 0.1))
        motion.append((lambda X: (X[0], 0), lambda a: a))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"inner": motion}),
        degree=2,
        boundaries={
            "inner": hp.FreeBody(deforming=True),
            "outer": hp.NoSlip(),
            "open": hp.Traction(),
        },
        outputs={"v": hp.BodyVelocity("inner", "y")},
    )
    model = hp.solve_pgd(problem, tol=1e-2, output_tol=1e-3, max_factorisations=12, progress=False)
    shape = {each.name: each.upper / 3 for each in parameters}
    assert model.report.converged and model.report.mesh_errors["pressure"] < 1
    assert max(problem.check(model, 2).field_errors.values()) < 1e-2
    assert abs(model.at_rates(y=1.0).probe([[0, 2.0]], **shape)[0]).max() < 1e-2
