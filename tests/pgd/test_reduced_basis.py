"""The weak greedy loop, on an equation that is not Stokes's and has no mesh."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rod import Rod, flat

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.pgd import strategy
from dolfinx_hdgpgd.pgd.progress import Stop
from dolfinx_hdgpgd.pgd.progressive.loop import Greedy
from dolfinx_hdgpgd.pgd.reduced_basis import greedy


@settings(max_examples=20)
@given(
    pieces=st.integers(1, 3),
    tol=st.sampled_from([1e-2, 1e-4, 1e-6]),
    output_tol=st.sampled_from([1e-2, 1e-5, 1e-7]),
    contrast=st.floats(0.6, 6),
    cheap=st.sampled_from([0, 12]),
)
def test_the_true_errors_meet_the_request(pieces, tol, output_tol, contrast, cheap):
    rod = Rod(pieces, law=lambda points: np.exp(contrast / pieces * points), cheap=cheap)
    outcome, _ = rod.run(tol, output_tol)
    allowed = np.array([tol, output_tol, output_tol])
    assert outcome.finished and (flat(outcome.errors) <= allowed).all()
    assert (rod.true_errors(outcome) <= 1.5 * allowed).all()


@pytest.mark.parametrize(("drift", "says_so"), [(1e-3, False), (0, True)])
@pytest.mark.parametrize("settings", [None, Greedy(degree=12)])
def test_a_system_that_is_not_symmetric_is_refused(drift, says_so, settings):
    rod = Rod(2)
    rod.matrices[0] += drift * (np.eye(len(rod.weights), k=1) - np.eye(len(rod.weights), k=-1))
    rod.is_symmetric = not says_so
    with pytest.raises(HDGPGDError, match="not symmetric"):
        rod.run(1e-3, 1e-5, settings)


def test_the_adjoint_squares_the_error_of_an_output():
    rod = Rod(3)
    outcome, _ = rod.run(None, 1e-6)
    field, *outputs = rod.true_errors(outcome)
    assert max(outputs) < min(1e-6, 1e-2 * field)


def polynomial_only(*arguments):
    return replace(strategy.choose_strategy(*arguments), online_rom_above=None)


def test_eight_parameters_need_no_tensor_grid(monkeypatch):
    monkeypatch.setattr(greedy, "choose_strategy", polynomial_only)  # as free bodies need it
    rod = Rod(8, law=lambda points: 1 + points / 4)
    outcome, work = rod.run(1e-3, 1e-4)
    assert (rod.true_errors(outcome) <= [1e-3, 1e-4, 1e-4]).all()
    assert work.factorisations < 20 and outcome.coefficients.terms < 3**8 / 4


def test_cheap_back_solves_stand_in_for_factorisations():
    plain, cheap = (Rod(3, cheap=cheap).run(1e-6, None)[1] for cheap in (0, 12))
    assert cheap.factorisations < plain.factorisations / 2


def test_a_kink_in_a_factor_is_followed():
    rod = Rod(2, law=lambda points: 1 + np.abs(points - 0.3))
    outcome, _ = rod.run(1e-6, 1e-8)
    assert (rod.true_errors(outcome) <= [1e-6, 1e-8, 1e-8]).all()


def test_a_solution_that_vanishes_over_half_the_box():
    rod = Rod(1, end=lambda points: np.maximum(points - 0.5, 0), heat=0)
    outcome, _ = rod.run(1e-4, 1e-6)
    point = np.array([[0.9]])
    rod.factorise(rod.coefficients(point)[0])
    exact = -0.4 * rod.solve(np.tensordot(rod.coefficients(point), rod.matrices, 1)[:, 0])
    found = outcome.coefficients(point) @ outcome.modes
    assert np.linalg.norm(found - exact) < 1e-4 * np.linalg.norm(exact)


def test_an_unreachable_tolerance_ends_with_the_best_model():
    rod = Rod(2)
    outcome, work = rod.run(1e-16, 1e-16)
    assert not outcome.finished and outcome.stop is Stop.ROUND_OFF and work.factorisations < 60
    assert rod.true_errors(outcome).max() < 1e-8


def test_a_run_resumes_where_it_was_cut_off(tmp_path):
    whole, spent = Rod(3, cheap=6).run(1e-7, 1e-8)

    class Failing(Rod):
        calls = 0

        def factorise(self, coefficients):
            self.calls += 1
            if self.calls == self.fails_at:
                raise KeyboardInterrupt
            super().factorise(coefficients)

    first, second = Failing(3, cheap=6), Failing(3, cheap=6)
    first.fails_at, second.fails_at = 3, None
    with pytest.raises(KeyboardInterrupt):
        first.run(1e-7, 1e-8, checkpoint=tmp_path)
    resumed, work = second.run(1e-7, 1e-8, checkpoint=tmp_path)
    assert work.factorisations == spent.factorisations == second.calls + 2
    assert work.history["modes"] == spent.history["modes"]
    np.testing.assert_allclose(resumed.modes[:5], whole.modes[:5], atol=1e-9)


def test_a_finished_run_resumes_to_any_other_tolerance(tmp_path):
    rod = Rod(2)
    _, loose = rod.run(1e-2, None, checkpoint=tmp_path)
    outcome, tight = rod.run(1e-6, 1e-7, checkpoint=tmp_path)
    assert tight.history["modes"][: loose.factorisations] == loose.history["modes"]
    assert (rod.true_errors(outcome) <= [1e-6, 1e-7, 1e-7]).all()
    assert rod.run(1e-3, None, checkpoint=tmp_path)[1].factorisations == tight.factorisations


@pytest.mark.parametrize("other", [Rod(3), Rod(2, heat=21), Rod(2, law=lambda points: 2 + points)])
def test_the_checkpoint_of_another_problem_is_refused(tmp_path, other):
    Rod(2).run(1e-2, None, checkpoint=tmp_path)
    with pytest.raises(HDGPGDError, match="another problem"):
        other.run(1e-2, None, checkpoint=tmp_path)
