"""What `truncate` says it loses is what `check` then finds."""

import numpy as np
import pytest
from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp


@pytest.mark.parametrize(
    ("speed", "dropped"),
    [
        (lambda s: 1 - np.cos(2 * s), lambda s: 1e-6 * s),  # the flow stops
        (lambda s: 1e-7**s, lambda s: 1e-9 * s),  # it fades over seven decades
    ],
)
def test_the_loss_of_a_fading_flow_has_the_scale_of_the_tolerance(speed, dropped):
    lid = [
        (lambda X: (X[0] * (1 - X[0]), 0), speed),
        (lambda X: (X[0] * (1 - X[0]) * (2 * X[0] - 1), 0), dropped),
    ]
    problem = hp.StokesProblem(
        unit_box(2, 3),
        hp.Mapping([hp.Parameter("s", 0, 1)]),
        boundaries={SIDES[:3]: hp.NoSlip(), SIDES[3]: hp.Velocity(lid)},
        degree=2,
    )
    short = hp.solve_pgd(problem, tol=1e-6, mesh_errors=False, progress=False).truncate(1)
    shapes = [{"s": s} for s in np.geomspace(1e-3, 1, 19)]
    true = problem.check(short, shapes).field_errors["velocity"]
    assert 0.7 * true < short.report.field_errors["velocity"] < 1.5 * true
