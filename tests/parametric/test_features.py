"""Narrow features, noise and many parameters, in scans and in sparse interpolation."""

import numpy as np
import pytest
from flows import along_y, stretched_channel
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box

generators = st.integers(0, 2**16).map(np.random.default_rng)
profiles = st.sampled_from([lambda r2: np.exp(-r2), lambda r2: np.maximum(1 - r2, 0) ** 4])


def unit_box(count):
    return Box(hp.Parameter(f"p{i}", 0, 1) for i in range(count))


class Bump:
    """A smooth function times 1 + a bump, which is narrow in some of the parameters."""

    def __init__(self, rng, count, narrow, width, profile):
        self.box, self.width, self.profile = unit_box(count), width, profile
        self.axes, self.centre = rng.permutation(count)[:narrow], rng.random(narrow)
        self.slopes, self.height = rng.normal(size=count) / count, 10 ** rng.uniform(-2, 1)
        self.unseen = rng.random((600, count))
        self.unseen[:400, self.axes] = rng.normal(self.centre, width, (400, narrow)).clip(0, 1)

    def shape(self, points):
        return self.profile((((points[:, self.axes] - self.centre) / self.width) ** 2).sum(axis=1))

    def __call__(self, points):
        return (np.exp(points @ self.slopes) * (1 + self.height * self.shape(points)))[:, None]

    def true_error(self, fit):
        return np.abs(fit(self.unseen) - self(self.unseen)).max()


@given(rng=generators, count=st.integers(1, 4), width=st.floats(2e-3, 0.05), profile=profiles)
def test_the_peak_and_a_flank_of_a_ridge_are_found(rng, count, width, profile):
    bump = Bump(rng, count, 1, width, profile)
    heights = bump.shape(feature_points(bump, bump.box))
    assert heights.max() > 0.7 and ((heights > 0.01) & (heights < 0.7)).any()


@given(rng=generators, count=st.integers(2, 4), profile=profiles)
def test_a_spot_that_no_fixed_line_crosses_is_found(rng, count, profile):
    bump = Bump(rng, count, count, {2: 0.03, 3: 0.1, 4: 0.2}[count], profile)
    assert bump.shape(feature_points(bump, bump.box)).max() > 0.5


@pytest.mark.parametrize("count", [1, 2, 12])
def test_a_tame_function_has_hardly_any_features(count):
    def function(points):
        round_off = np.sin(points[:, 0]) ** 2 + np.cos(points[:, 0]) ** 2 - 1
        return np.column_stack([1 / (0.2 + points.mean(axis=1)), np.cos(9 * points), round_off])

    assert len(feature_points(function, unit_box(count))) <= (0 if count == 1 else 3)


@settings(max_examples=16)
@given(rng=generators, count=st.integers(1, 4), width=st.floats(1e-3, 0.05), profile=profiles)
def test_a_ridge_is_interpolated(rng, count, width, profile):
    bump = Bump(rng, count, 1, width, profile)
    fit, error = approximate(bump, bump.box, 1e-5)
    assert error <= 1e-5 and bump.true_error(fit) <= 1.5e-5


@settings(max_examples=6)
@given(rng=generators, count=st.integers(2, 3), most_terms=st.sampled_from([300, 3000]))
def test_the_error_on_a_spot_is_honest(rng, count, most_terms):
    bump = Bump(rng, count, count, 0.02 * count, lambda r2: np.exp(-r2))
    fit, error = approximate(bump, bump.box, 1e-4, most_terms=most_terms)
    assert bump.true_error(fit) <= 1.5 * max(error, 1e-4)


def test_a_narrow_peak_does_not_starve_the_grid():
    def function(points):
        return points[:, 1:] ** 3 * (1 + 2.5 * np.exp(-(((points[:, :1] - 0.55) / 0.01) ** 2)))

    box = Box([hp.Parameter("a", 0, 1), hp.Parameter("h", 0.5, 2)])
    fit, error = approximate(function, box, 1e-10)
    assert error <= 1e-10 and fit.terms < 1000
    assert fit(np.array([[0.55, 2.0]]))[0, 0] == pytest.approx(28, abs=1e-9)


@pytest.mark.parametrize("noise", [1e-9, 1e-3, np.float32])
def test_refinement_ends_at_the_noise(noise):
    rng, steps = np.random.default_rng(0), []

    def function(points):
        values = 1 / (1 + points.sum(axis=1, keepdims=True))
        if noise is np.float32:
            return values.astype(noise).astype(float)
        return values + noise * rng.normal(size=values.shape)

    whole = [np.array([0.0, 1.0])] * 2
    _, error = approximate(
        function, unit_box(2), 1e-13, breaks=whole, progress=lambda *step: steps.append(step)
    )
    level = 3e-8 if noise is np.float32 else noise
    assert level < error < 30 * level and steps[-1][0] < 1500


@pytest.mark.parametrize(("tolerance", "is_met"), [(1e-3, True), (1e-9, False)])
def test_it_gives_up_only_on_what_is_out_of_reach(tolerance, is_met):
    def function(points):
        return 1 / (3 + points @ 0.7 ** np.arange(12.0))[:, None]

    box, whole = unit_box(12), [np.array([0.0, 1.0])] * 12
    fit, error = approximate(function, box, tolerance, breaks=whole, give_up=True)
    unseen = box.random(300, 4)
    assert (error <= tolerance) == is_met and (is_met or fit.terms < 1500)
    assert np.abs(fit(unseen) - function(unseen)).max() <= 2 * error


def test_a_model_follows_a_narrow_bump_in_its_mapping():
    def height(a):
        return 1 + 0.5 * np.exp(-(((a - 0.4137) / 0.002) ** 2))

    mapping = hp.Mapping([hp.Parameter("a", 0, 1)], [(along_y, lambda a: height(a) - 1)])
    problem = stretched_channel(mapping=mapping)
    model, values = hp.solve_pgd(problem, progress=False), np.linspace(0.4, 0.43, 61)
    assert model.output("flow", a=values) == pytest.approx(height(values) ** 3 / 12, rel=1e-4)
    assert problem.evaluate(model, a=0.4137).output("flow") == pytest.approx(1.5**3 / 12, rel=1e-3)
