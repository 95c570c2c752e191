"""The paper's Algorithm 1, mostly on an equation that is not Stokes's and has no mesh."""

import numpy as np
import pytest
from flows import SIDES, cavity, stretched_channel
from rod import Rod, flat

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.system import SeparatedStokes


@pytest.mark.parametrize("pieces", [1, 2, 3])
def test_the_true_errors_meet_the_request(pieces):
    rod = Rod(pieces, law=lambda points: 1 + points / 3)
    outcome, _ = rod.run(1e-3, 1e-3, hp.Greedy(degree=10))
    assert outcome.finished
    assert rod.true_errors(outcome).max() <= 1.5e-3


def test_it_stops_on_the_amplitude():
    outcome, _ = Rod(1).run(None, None, hp.Greedy(amplitude_tol=1e-5, compress_every=None))
    amplitudes = np.abs(outcome.modes).max(axis=1)
    assert amplitudes[-1] <= 1e-5 * amplitudes[0] < amplitudes[:-1].min()


def test_it_stops_on_the_mean_square_amplitude():
    rod = Rod(2)
    outcome, _ = rod.run(None, None, hp.Greedy(norm="l2", amplitude_tol=1e-3, compress_every=None))
    nodes, weights = np.polynomial.legendre.leggauss(50)
    points = np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T
    squares = np.outer(weights, weights).ravel() @ outcome.coefficients(points) ** 2
    amplitudes = np.sqrt(squares) * np.linalg.norm(outcome.modes, axis=1)
    assert amplitudes[-1] <= 1e-3 * amplitudes[0] < amplitudes[:-1].min()


@pytest.mark.parametrize("pieces", [1, 2, 3])
def test_the_update_mends_the_outputs_and_reports_its_errors(pieces):
    rod = Rod(pieces)
    (plain, work), (updated, more_work) = (
        rod.run(None, None, hp.Greedy(update=update, degree=15), modes=2 * pieces)
        for update in (False, True)
    )
    errors = rod.true_errors(updated)
    assert (errors < rod.true_errors(plain))[1:].all() and errors[1:].max() < 0.02
    assert (errors < 3 * flat(updated.errors)).all()
    assert more_work.factorisations == work.factorisations + 1
    spanned = np.linalg.lstsq(plain.modes.T, updated.modes.T)[0].T @ plain.modes
    np.testing.assert_allclose(spanned, updated.modes, atol=1e-9)


def test_an_update_with_nothing_to_combine():
    rod = Rod(1, end=np.zeros_like, heat=0)
    outcome, _ = rod.run(1e-3, 1e-3, hp.Greedy(norm="l2", update=True))
    assert outcome.finished and not outcome.modes.any()


@pytest.mark.parallel
def test_the_norm_of_the_trace_is_that_over_the_facets():
    stream = hp.Velocity((3, 4))
    stokes = discretisation_of(stretched_channel(boundaries={SIDES[:4]: stream}, cells=3)).stokes
    lengths = 8 + 3 * np.sqrt(2)  # four lines each way, and nine diagonals
    norm = SeparatedStokes(stokes, 1e-3).l2_norm(stokes.solve(np.array([1.3])).states[0])
    assert norm == pytest.approx(5 * np.sqrt(lengths))


@pytest.mark.parallel
@pytest.mark.lengthy
def test_an_updated_model_of_a_flow_passes_its_check():
    problem, method = cavity(), hp.Greedy(norm="l2", amplitude_tol=1e-3, update=True)
    model = hp.solve_pgd(problem, method=method, tol=None, output_tol=None, progress=False)
    check = problem.check(model)
    assert model.report.converged and max(check.output_errors.values()) < 0.02
    assert check.field_errors["velocity"] < 2 * model.report.field_errors["velocity"] < 0.1


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_parametric_spaces_converge_at_their_rate(degree):
    rod = Rod(1)
    settings = [hp.Greedy(amplitude_tol=1e-8, elements=count, degree=degree) for count in (8, 16)]
    coarse, fine = (rod.true_errors(rod.run(None, None, each)[0], 2000)[0] for each in settings)
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.3)


def test_ten_thousand_elements_give_the_same_modes():
    rod = Rod(2)
    smooth, many = (
        rod.run(None, None, hp.Greedy(elements=elements, degree=degree), modes=4)[0]
        for elements, degree in [(1, 40), (10_000, 4)]
    )
    np.testing.assert_allclose(rod.true_errors(many), rod.true_errors(smooth), rtol=1e-2)


@pytest.mark.parametrize("pieces", [1, 2, 3])
def test_compression_shortens_the_sum_at_no_cost_in_accuracy(pieces):
    rod = Rod(pieces, law=lambda points: 1 + points / 3 * (np.arange(pieces) == 0) + 0 * points)
    raw, compressed = (
        rod.run(None, None, hp.Greedy(degree=10, alternations=1, compress_every=every), modes=12)[0]
        for every in (None, 4)
    )
    assert len(compressed.modes) < len(raw.modes)
    assert rod.true_errors(compressed)[0] < 2 * rod.true_errors(raw)[0] + 1e-4


def test_a_load_with_zero_mean_does_not_end_the_run():
    rod = Rod(1, law=np.cosh, end=lambda points: points, heat=0)
    assert rod.true_errors(rod.run(1e-4, None, hp.Greedy())[0])[0] < 1.5e-4


@pytest.mark.parametrize(
    "settings",
    [
        {"amplitude_tol": 0},
        {"alternations": 0},
        {"elements": 10**7},
        {"degree": -1},
        {"norm": "L2"},
        {"update": "yes"},
        {"compress_every": 0.5},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(hp.HDGPGDError, match=next(iter(settings))):
        hp.Greedy(**settings)
