"""The full-order solves that end a run, on the rod."""

import functools
import itertools

import numpy as np
import pytest
from rod import Rod, flat

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.parametric.online_rom import ROMFunction
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd import strategy
from dolfinx_hdgpgd.pgd.progress import Stop
from dolfinx_hdgpgd.pgd.reduced_basis import greedy
from dolfinx_hdgpgd.pgd.surrogate import compressed_rom
from dolfinx_hdgpgd.pgd.verification import Verification


def steep(contrast):
    return lambda points: np.exp(contrast * points)


@pytest.mark.parametrize(
    ("contrast", "tol", "cheap"), list(itertools.product((3, 5), (1e-2, 1e-3), (0, 8)))
)
def test_no_estimate_is_under_half_of_the_true_error(contrast, tol, cheap):
    rod = Rod(2, law=steep(contrast), cheap=cheap)
    outcome, _ = rod.run(tol, None)
    true = rod.true_errors(outcome, 400)
    assert outcome.finished and true[0] <= tol and (true <= 2 * flat(outcome.errors)).all()


@pytest.mark.parametrize("settings", [None, hp.Greedy(degree=12)])
def test_the_verified_errors_are_those_of_dense_solves(settings):
    rod = Rod(2, law=steep(0.5))
    outcome, _ = rod.run(1e-3, 1e-3, settings)
    true = rod.true_errors(outcome, points=outcome.verified_points)
    assert len(np.unique(outcome.verified_points, axis=0)) == rod.verifying_solves
    assert outcome.verified.fields.max() == pytest.approx(true[0], rel=1e-6)
    assert true[0] > 1e-6 and (flat(outcome.verified.worst) <= flat(outcome.errors)).all()


def test_a_run_goes_on_when_its_estimate_was_far_too_low(monkeypatch):
    honest, rod = greedy.calibrated, Rod(2, law=steep(1))

    def blind(old, new, *arguments):
        estimate = honest(old, new, *arguments)
        if new.modes - old.modes > len(rod.cases):  # only the true flows add so many
            return estimate
        return greedy.replace(
            estimate, constants=estimate.constants * 1e-4, measured=estimate.measured * 0
        )

    monkeypatch.setattr(greedy, "calibrated", blind)
    outcome, _ = rod.run(1e-5, None)
    assert outcome.finished and rod.true_errors(outcome)[0] <= 1e-5


class Misseparated(Rod):
    def full_order(self, point):
        return Rod(1, law=steep(1.01)).full_order(point)


def test_algorithm_1_names_the_limit_that_left_a_miss_uncured():
    outcome, _ = Misseparated(1).run(1e-3, None, hp.Greedy(degree=12), modes=8)
    assert outcome.errors.fields[0] > 1e-3
    assert not outcome.finished and outcome.stop is Stop.MAX_MODES


def test_terms_that_differ_from_the_full_order_system_are_noticed():
    outcome, _ = Misseparated(1).run(1e-5, None)
    assert outcome.errors.fields[0] == outcome.verified.fields.max() > 1e-3


@pytest.mark.parametrize("law", [steep(np.log(1e4)), lambda points: 1e-3 + 5e4 * (1 + points)])
def test_a_conductivity_of_eight_decades(law):
    rod = Rod(1, law=law)
    outcome, _ = rod.run(1e-4, 1e-6)
    points = np.append(np.linspace(-1, 1, 40), np.geomspace(1e-9, 2, 60) - 1)[:, None]
    assert outcome.finished and (flat(outcome.errors) <= [1e-4, 1e-6, 1e-6]).all()
    assert (rod.true_errors(outcome, points=points) <= [1e-4, 1e-6, 1e-6]).all()


def test_outputs_are_interpolated_if_an_online_rom_cannot_hold_its_coefficients(monkeypatch):
    monkeypatch.setattr(strategy, "_SOME_PARAMETERS", 0)
    monkeypatch.setattr(strategy, "_SMALL_TERMS", 16)
    monkeypatch.setattr(
        compressed_rom, "approximate", functools.partial(compressed_rom.approximate, most_terms=30)
    )
    rod = Rod(5, law=lambda points: (1.3 + points / 3) ** 0.5)
    outcome, _ = rod.run(3e-2, 1e-5)
    assert isinstance(outcome.coefficients, ROMFunction) and isinstance(
        outcome.outputs[0], Separated
    )
    assert (rod.true_errors(outcome) <= [3e-2, 1e-5, 1e-5]).all()


def test_the_true_flows_bring_no_boundary_value_into_the_basis():
    class Misseparated(Rod):
        def full_order(self, point):
            return Rod(1, end=lambda points: 1 + 1e-7 + points[:, :1]).full_order(point)

    rod = Misseparated(1)
    verification = Verification(rod)
    verification.solve_at(np.array([0.3]))
    assert verification.free_flows[0, 0] == 0 and verification.free_flows[0, 1:].all()
