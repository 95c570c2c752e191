"""Many terms and parameters: the loop on sketches, and models that keep the reduced problem."""

import json
import shlex

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from rod import Rod, flat
from view.test_explorer import browser, settled, show  # noqa: F401

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cli import main
from dolfinx_hdgpgd.parametric.online_rom import ROMFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd import strategy
from dolfinx_hdgpgd.pgd.projection import products as projection

SCRIPT = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 4, 1}; MeshSize{:} = 0.5;
Physical Curve("bottom") = {1}; Physical Curve("outlet") = {2}; Physical Curve("top") = {3};
Physical Curve("inlet") = {4}; Physical Surface(1) = {1};
"""
HEIGHTS = 4
SHAPE = {f"h{i}": 0.3 * np.cos(2 * i + 1) for i in range(HEIGHTS)} | {"nu": 1.7}
POINTS = [[1.1, 0.3], [2.9, 0.6]]
serial = pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="it needs one rank")


@pytest.mark.parametrize("most_condition", [1e9, 0])  # normal equations, and QR
def test_nested_bases_have_the_residuals_of_dense_least_squares(monkeypatch, most_condition):
    monkeypatch.setattr(projection, "_FIRST_ROWS", 24)  # so that the sketch grows, to all rows
    monkeypatch.setattr(projection, "_ROWS_PER_VECTOR", 4)
    monkeypatch.setattr(projection, "_MOST_CONDITION", most_condition)
    monkeypatch.setattr(projection, "_SMOOTH_WEIGHT", 0)
    rod, vectors = Rod(5), np.random.default_rng(0).normal(size=(14, 61))
    vectors[:, 0] = 0
    grown, points = projection.Projection(rod), rod.box.random(70, seed=0)
    for some in np.vsplit(vectors, [2, 4, 11]):
        old = grown.reduced
        grown.add(some)
    matrices = rod.sketch.toarray() @ np.tensordot(rod.coefficients(points), rod.matrices, 1)
    load = rod.sketch @ rod.cases[1].load.vectors[0]
    for count, found in zip([11, 14], grown.reduced.solve_with(old, points), strict=True):
        least = [np.linalg.lstsq(each @ vectors[:count].T, load)[1][0] for each in matrices]
        assert_allclose((found.residuals[:, 1] ** 2).sum(axis=1), least, rtol=1e-9)


@pytest.mark.parametrize("tol", [1e-4, None])
def test_a_rod_of_many_pieces_stores_its_reduced_problem(tol):
    rod = Rod(12)
    outcome, _ = rod.run(tol, 1e-4)
    allowed = np.array([tol or np.inf, 1e-4, 1e-4])
    assert all(isinstance(each, ROMFunction) for each in (outcome.coefficients, *outcome.outputs))
    assert outcome.finished and (flat(outcome.errors) <= allowed).all()
    assert (rod.true_errors(outcome) <= 1.5 * np.minimum(allowed, flat(outcome.errors))).all()


def test_outputs_stay_polynomial_if_only_the_fields_need_many_terms():
    rod = Rod(10, law=lambda points: 1 + points / 4)
    outcome, _ = rod.run(1e-7, 3e-2)
    assert isinstance(outcome.coefficients, ROMFunction) and isinstance(
        outcome.outputs[0], Separated
    )
    assert (rod.true_errors(outcome) <= [1e-7, 3e-2, 3e-2]).all()


def test_a_run_of_many_parameters_resumes_alike(tmp_path):
    rod = Rod(6, law=lambda points: 1 + points / 8, cheap=6)
    rod.run(1e-3, None, checkpoint=tmp_path)
    *_, last = sorted(tmp_path.iterdir())
    last.unlink()
    resumed, whole = (rod.run(1e-3, None, checkpoint=each)[1] for each in (tmp_path, None))
    assert_allclose(resumed.history["field_error"], whole.history["field_error"], rtol=1e-5)


def test_cheap_factorisations_come_in_batches_and_within_the_limit():
    rod = Rod(12)
    steps = np.diff(rod.run(1e-4, None)[1].history["factorisations"])
    assert steps[0] == 1 < steps.max()
    assert rod.run(1e-9, None, factorisations=13)[1].factorisations == 13
    assert rod.run(1e-9, None, modes=13)[1].history["modes"][-1] == 13


@pytest.mark.parametrize(("tol", "output_tol"), [(1e-3, None), (None, 1e-4), (1e-5, 1e-7)])
def test_a_run_from_a_pod_meets_the_request_and_resumes(monkeypatch, tmp_path, tol, output_tol):
    monkeypatch.setattr(strategy, "_MANY_TERMS", 5)
    rod = Rod(12, cheap=1)
    outcome, work = rod.run(tol, output_tol, checkpoint=tmp_path)
    allowed = np.array([tol or np.inf, *[output_tol or np.inf] * 2])
    assert outcome.finished and (rod.true_errors(outcome) <= allowed).all()
    assert work.history["factorisations"][1] > 48
    max(tmp_path.iterdir()).unlink()
    assert (
        rod.run(tol, output_tol, checkpoint=tmp_path)[1].history["modes"] == work.history["modes"]
    )


def test_the_pod_start_keeps_within_the_limits(monkeypatch):
    monkeypatch.setattr(strategy, "_MANY_TERMS", 5)
    for count in 2, 9:
        assert Rod(12, cheap=1).run(1e-9, None, factorisations=count)[1].factorisations == count
        assert Rod(12, cheap=1).run(1e-9, None, modes=count)[1].history["modes"][-1] == count


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    """A wall that is a spline, a viscosity that varies, and both a linear output and a power."""
    script = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("spline") / "channel.geo")
    if MPI.COMM_WORLD.rank == 0:
        script.write_text(SCRIPT)
    mesh = hp.read_mesh(script, order=2)
    parameters = [hp.Parameter(f"h{i}", -0.4, 0.4) for i in range(HEIGHTS)]
    moves = {(i + 1, 1): (0, f"h{i}") for i in range(HEIGHTS)}
    motion = hp.motions.free_form((0, 0), (4, 1), shape=(HEIGHTS + 2, 2), moves=moves)
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [*parameters, hp.Parameter("nu", 1, 2)], {"top": motion}),
        degree=2,
        viscosity="nu",
        boundaries={
            "inlet": hp.Velocity(lambda X: (6 * X[1] * (1 - X[1]), 0)),
            "outlet": hp.Traction(),
            ("top", "bottom"): hp.NoSlip(),
        },
        outputs={"drop": hp.PressureDrop("inlet", "outlet"), "power": hp.Dissipation()},
    )
    with pytest.MonkeyPatch.context() as patch:  # a small problem then goes the way of large ones
        patch.setattr(strategy, "_MANY_TERMS", 0)
        patch.setattr(strategy, "_SMALL_TERMS", 64)
        patch.setattr(strategy, "_SOME_PARAMETERS", 0)
        model = hp.solve_pgd(problem, tol=3e-2, output_tol=2e-3, progress=False)
    assert all(isinstance(each, ROMFunction) for each in model.data.outputs.values())
    return problem, model


@pytest.mark.parallel
def test_the_online_rom_meets_the_request(channel):
    problem, model = channel
    check = problem.check(model, points=12)
    assert model.report.converged and "solve the reduced problem" in repr(model)
    assert max(check.output_errors.values()) <= 2e-3 and max(check.field_errors.values()) <= 3e-2
    exact = problem.solve(**SHAPE).outputs["power"]
    assert model.output("power", **SHAPE) == pytest.approx(exact, rel=4e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["h3", "nu"])
def test_its_derivatives_are_those_of_its_values(channel, name):
    _, model = channel

    def slope(query):
        below, above = (query(**SHAPE | {name: SHAPE[name] + step}) for step in (-1e-5, 1e-5))
        return (np.array(above) - below) / 2e-5

    for output in model.outputs:
        gradient, hessian = model.gradient(output, **SHAPE), model.hessian(output, **SHAPE)
        assert gradient[name] == pytest.approx(slope(lambda **at: model.output(output, **at)))  # noqa: B023
        expected = slope(lambda **at: [*model.gradient(output, **at).values()])  # noqa: B023
        assert [*hessian[name].values()] == pytest.approx(expected, rel=1e-5, abs=1e-5)
    expected = slope(lambda **at: np.column_stack(model.probe(POINTS, **at)))
    assert_allclose(np.column_stack(model.sensitivity(POINTS, **SHAPE)[name]), expected, atol=1e-5)


@serial
def test_its_statistics_are_sampled(channel):
    _, model = channel
    rng, moments = np.random.default_rng(0), model.moments("drop")
    shapes = {p.name: rng.uniform(p.lower, p.upper, 4000) for p in model.parameters}
    values = model.output("drop", **shapes)
    assert moments.mean == pytest.approx(values.mean(), abs=4 * values.std() / 4000**0.5)
    assert 0 < moments.standard_errors.mean < 1e-3 * moments.mean
    # The drop is ν times a function of the shape, and ν has mean 1.5 and variance 1/12.
    share, indices = (moments.mean / 1.5) ** 2 / 12 / moments.variance, model.sobol("drop")
    error = indices.standard_errors.first_order["nu"]
    assert indices.first_order["nu"] == pytest.approx(share, abs=4 * error) and error < 0.02


@serial
def test_its_file_answers_alike_whole_or_truncated(channel, tmp_path, capsys):
    problem, model = channel
    for each in model.truncate(5), model:
        each.save(path := tmp_path / "kept.h5")
        loaded = hp.load(path)
        assert loaded.gradient("power", **SHAPE) == pytest.approx(model.gradient("power", **SHAPE))
        assert_allclose(loaded.probe(POINTS, **SHAPE)[0], each.probe(POINTS, **SHAPE)[0])
    drop = model.output("drop", **SHAPE)
    assert problem.evaluate(loaded, **SHAPE).outputs["drop"] == pytest.approx(drop, rel=3e-2)
    values = " ".join(f"{name}={value}" for name, value in SHAPE.items())
    assert main(shlex.split(f"eval {path} {values} --format json")) == 0
    assert json.loads(capsys.readouterr().out)[0]["drop"] == pytest.approx(drop, rel=1e-12)


@serial
def test_its_exports_and_plots_show_its_values(channel, tmp_path):
    _, model = channel
    model.export(tmp_path / "sweep.pvd", **SHAPE | {"h0": [0.0, 0.1]})
    assert len({each.read_bytes() for each in tmp_path.rglob("*.vtu")}) == 2
    frames = np.ravel(hp.plot.parametric_modes(model)), np.ravel(hp.plot.response(model, "drop"))
    assert all(np.isfinite(each[0].lines[0].get_ydata()).all() for each in frames)
    pyplot.close("all")


@serial
def test_its_explorer_gives_the_same_outputs(channel, show):  # noqa: F811
    _, model = channel
    page = show(model)
    page.get_by_role("spinbutton", name="h2").fill("-0.25")
    page.get_by_role("spinbutton", name="h2").press("Enter")
    shown = [float(each.get_attribute("title")) for each in settled(page).locator("output").all()]
    shape = dict.fromkeys(SHAPE, 0.0) | {"nu": 1.5, "h2": -0.25}
    assert shown == pytest.approx([model.output(name, **shape) for name in model.outputs], rel=1e-9)
