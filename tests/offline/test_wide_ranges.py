"""Coefficients and data that run over eight decades, written plainly or as powers of ten."""

from pathlib import Path

import numpy as np
import pytest
from flows import along_y, stretched_channel, unit_box

import dolfinx_hdgpgd as hp

QUIET = {"progress": False, "mesh_errors": False}
STEP = Path(__file__).parents[2] / "meshes" / "step.geo"


def worst_at_each(problem, model, shapes):
    """Each shape is checked alone, so that its errors are relative to its own flow."""
    checks = [problem.check(model, each) for each in shapes]
    outputs = [
        model.output("rate", **each) / problem.solve(**each).output("rate") for each in shapes
    ]
    return max(max(each.field_errors.values()) for each in checks), np.abs(np.log(outputs)).max()


@pytest.mark.parametrize(
    ("ends", "resistance", "values"),
    [
        pytest.param((0, 1e8), "s", np.logspace(0.3, 7.7, 9), marks=pytest.mark.parallel),
        ((1e-8, 1), lambda s: 1 / s, np.logspace(-7.7, -0.3, 9)),
        ((0, 8), lambda s: 10**s, np.linspace(0.3, 7.7, 9)),
    ],
)
@pytest.mark.lengthy
def test_a_resistance(ends, resistance, values):
    problem = hp.StokesProblem(
        hp.read_mesh(STEP, size_factor=2),
        hp.Mapping([hp.Parameter("s", *ends)]),
        degree=2,
        resistance=resistance,
        boundaries={"inlet": hp.Pressure(1), "outlet": hp.Traction(), "wall": hp.NoSlip()},
        outputs={"rate": hp.FlowRate("outlet")},
    )
    model = hp.solve_pgd(problem, output_tol=1e-4, pointwise=True, **QUIET)
    fields, rate = worst_at_each(problem, model, [{"s": each} for each in values])
    assert fields < min(1e-3, 2 * max(model.report.field_errors.values()))
    assert rate < min(1e-4, 2 * model.report.output_errors["rate"])

    drawn = np.array([each["s"] for each in problem.check(model).points])
    decades = np.log10(1 + (drawn if resistance == "s" else resistance(drawn)))
    assert np.histogram(decades, [0.4, 3, 5.5, 7.9])[0].all()


def test_a_viscosity_and_a_pressure_beside_a_shape():
    ranges = [("height", 0.5, 2), ("nu", 1e-6, 1e2), ("e", -4, 4)]
    problem = stretched_channel(
        cells=2,
        mapping=hp.Mapping(
            [hp.Parameter(*each) for each in ranges], [(along_y, lambda height: height - 1)]
        ),
        viscosity="nu",
        boundaries={
            "left": hp.Pressure([(1.0, lambda e: 10**e)]),
            "right": hp.Traction(),
            ("bottom", "top"): hp.NoSlip(),
        },
    )
    model = hp.solve_pgd(problem, **QUIET)
    for height, nu, e in (0.6, 30, -3.7), (1.9, 2e-6, 3.9), (1.2, 1e-3, -4), (0.5, 100, 1):
        velocity, pressure = model.probe([0.25, height / 2], height=height, nu=nu, e=e)
        assert velocity[0] == pytest.approx(10**e * height**2 / (8 * nu), rel=1e-3, abs=0)
        assert pressure == pytest.approx(0.75 * 10**e, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("names", "ends", "viscosity"),
    [("a", (1, 1e8), lambda a: 1 / a), ("abc", (1, 1e3), lambda a, b, c: a**0.5 / (b * c))],
)
def test_the_stored_viscosity_scales_the_pressure_in_every_decade(names, ends, viscosity):
    mapping = hp.Mapping([hp.Parameter(name, *ends) for name in names])
    model = hp.solve_pgd(stretched_channel(cells=2, mapping=mapping, viscosity=viscosity), **QUIET)
    for value in np.geomspace(*ends, 9):
        shape = dict.fromkeys(names, value)
        assert model.viscosity(**shape) == pytest.approx(viscosity(**shape), rel=1e-10, abs=0)
        assert model.probe([0.25, 0.5], **shape)[1] == pytest.approx(0.75, rel=1e-3)


def test_a_slip_length():
    problem = hp.StokesProblem(
        unit_box(2, 2),
        hp.Mapping([hp.Parameter("slip", 1e-4, 1e4)]),
        degree=2,
        boundaries={
            ("left", "right"): hp.Periodic(pressure_drop=1),
            "bottom": hp.NoSlip(),
            "top": hp.Slip(length="slip"),
        },
        outputs={"rate": hp.FlowRate("right")},
    )
    slip = np.logspace(-4, 4, 50)
    exact = (1 + 4 * slip) / (12 * (1 + slip))
    model = hp.solve_pgd(problem, **QUIET)
    np.testing.assert_allclose(model.output("rate", slip=slip), exact, atol=1e-5 * exact.max())


def test_the_report_and_the_printout_give_the_true_errors_at_the_last_solves(tmp_path):
    problem = hp.StokesProblem(
        mesh := hp.read_mesh(STEP, size_factor=2),
        hp.Mapping.from_geometry(mesh, [hp.Parameter("gap", 0.2, 0.8)]),
        degree=2,
        boundaries={"inlet": hp.Pressure(1), "outlet": hp.Traction(), "wall": hp.NoSlip()},
        outputs={"pressure": hp.FlowRate("outlet")},
    )
    hp.solve_pgd(problem, **QUIET).save(tmp_path / "step.h5")
    model = hp.load(tmp_path / "step.h5")
    check, verified = problem.check(model, model.report.verified_shapes), model.report.verified
    true = [*check.field_errors.values(), check.output_errors["pressure"]]
    assert list(verified) == ["velocity", "pressure field", "pressure"]
    assert list(verified.values()) == pytest.approx(true, rel=1e-3)
    assert f"verified {verified['velocity']:.1e}" in str(model)
    assert list(model.truncate(1).report.verified) == ["pressure"]
