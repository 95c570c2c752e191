"""Ranges of many decades: where their points lie, and the factors that are taken out of fits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_hdgpgd.parametric.factoring import Target, factored
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.spacing import Spacing


def along(lower, upper, scale):
    box = Box([Parameter("other", 0, 1), Parameter("s", lower, upper)])
    return Spacing(box, lambda points: scale(points[:, 1:]))


@given(decades=st.floats(3, 10), least=st.floats(-9, 3), form=st.integers(0, 3))
def test_points_reach_every_decade_however_the_range_is_written(decades, least, form):
    low, high = 10**least, 10 ** (least + decades)
    lower, upper, scale = [
        (low, high, lambda s: s),
        (1 / high, 1 / low, lambda s: 1 / s),
        (least, least + decades, lambda s: 10**s),
        (-high, -low, lambda s: -s),
    ][form]
    spacing = along(lower, upper, scale)
    even = np.linspace(spacing.box.lower, spacing.box.upper, 400)
    placed = spacing.placed(even)
    assert (placed[[0, -1]] == even[[0, -1]]).all() and (placed[:, 0] == even[:, 0]).all()
    counts = np.histogram(np.log10(scale(placed[:, 1])), 8)[0]
    assert counts.min() > 35
    assert np.abs(np.diff(np.log10(scale(spacing.pieces()[1])))).max() < 1.6
    inside = np.sort(np.log10(scale(spacing.random(8, seed=form)[4:, 1]))) - least
    assert inside[0] < 0.3 * decades and inside[-1] > 0.7 * decades


@pytest.mark.parametrize(
    "scale",
    [
        lambda s: 1 + 4 * (s + 1),  # ninefold
        np.abs,
        lambda s: s + 1,
        lambda s: np.maximum(s, 0),
        lambda s: np.exp(-16 * s**2),
    ],
)
def test_a_mild_scale_or_one_that_switches_off_stretches_nothing(scale):
    spacing = along(-1, 1, scale)
    assert spacing.contrast == 1 and (spacing.random(9, 3) == spacing.box.random(9, 3)).all()


def test_a_peak_fades_with_the_decades_between():
    spacing, points = along(0, 8, lambda s: 10**s), np.array([[0.0, 0], [1, 0], [0.5, 8]])
    assert spacing.peaks(np.array([1, 1e-3, 1e-9]), points) == pytest.approx([1, 1, 1e-7])


@pytest.mark.parametrize(("mixing", "most_terms"), [(0.0, 20), (1e-6, 5000)])
def test_a_parameter_that_only_scales_adds_no_terms(mixing, most_terms):
    def function(points):
        x, nu = points.T
        return np.column_stack([np.exp(x) / nu + mixing * x, nu * np.cos(x)])

    def norm(points, values, misfits):
        return np.abs(misfits / values).max(axis=1)

    spacing = along(1e-4, 1e4, lambda s: s)
    points, others = (spacing.placed(spacing.box.sample(200, seed)) for seed in (0, 1))
    target = Target(function, spacing.box, spacing.pieces(), points, function(points), norm)
    fits, error = factored(target, 2, 1e-5)
    assert error < 1.1e-5 and max(each.terms for each in fits) < most_terms
    found = np.hstack([each(others) for each in fits])
    np.testing.assert_allclose(found, function(others), rtol=2e-5)
