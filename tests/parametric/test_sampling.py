"""Sampled statistics of products of powers, whose exact ones are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.sampling import sampled_moments, sampled_sobol


def mean_power(lower, power):
    """The mean of x**power from `lower` to 1."""
    integral = -np.log(lower) if power == -1 else (1 - lower ** (power + 1)) / (power + 1)
    return integral / (1 - lower)


def product(factors, mirrored=False):
    """The function Π x**power on its box, with its exact moments and indices."""
    lowers, powers = np.transpose(factors)
    means, squares = (np.array([mean_power(a, n * p) for a, p in factors]) for n in (1, 2))
    variance, own = squares.prod() - means.prod() ** 2, squares - means**2
    indices = [own * each.prod() / each / variance for each in (means**2, squares)]
    ranges = [(-1, -lower) if mirrored else (lower, 1) for lower in lowers]
    box = Box(Parameter(f"x{n}", *ends) for n, ends in enumerate(ranges))
    moments = means.prod(), variance, variance**0.5
    return lambda points: (np.abs(points) ** powers).prod(axis=1), box, moments, np.array(indices)


def table(indices):
    return np.array([[*each.values()] for each in indices])


mild = st.tuples(st.sampled_from([0.5, 0.8, 0.99]), st.sampled_from([1, 3, -1]))
heavy = st.tuples(st.sampled_from([1e-2, 1e-4, 1e-8]), st.sampled_from([-0.5, -1, -3]))


@given(st.lists(mild, min_size=1, max_size=8), st.lists(heavy, max_size=2), st.booleans())
def test_sampled_statistics_lie_within_their_errors(mild, heavy, mirrored):
    function, box, moments, indices = product(mild + heavy, mirrored)
    found = sampled_moments(function, box)
    errors = np.array(found.standard_errors)
    assert (np.abs(np.subtract(found, moments)) <= 4 * errors + 1e-9 * np.array(moments)).all()
    assert (errors < 0.05 * np.array(moments)).all()
    found = sampled_sobol(function, box)
    errors = table(found.standard_errors)
    assert (np.abs(table(found) - indices) <= 4 * errors + 1e-9).all() and errors.max() < 0.06
    assert (np.diff(table(found), axis=0) >= 0).all()


@pytest.mark.parametrize("lower", [1e-2, 1e-6])
def test_an_index_near_one_is_known_closely(lower):
    function, box, _, indices = product([(0.98, 1)] * 7 + [(lower, -1)])
    assert indices[:, -1].min() > 0.999
    assert table(sampled_sobol(function, box))[:, -1] == pytest.approx(indices[:, -1], abs=5e-5)
