"""Functions that solve a small problem, and statistics by sampling."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_hdgpgd.parametric.online_rom import OnlineROM, ROMFunction
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.sampling import sampled_moments, sampled_sobol
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace


def random_function(rng, cases, given, forms):
    entries, outputs = given + 3, 2 * bool(forms)
    spaces = tuple(ParametricSpace(np.array([-1, 0.9, 2]), 3) for _ in range(3))
    curves = tuple(rng.normal(size=(2, 4, 5)) / [[1], [4], [9], [16]] for _ in spaces)
    components = 4 + 2 * forms + cases * given + outputs * forms * cases
    problem = OnlineROM(
        Separated(spaces, curves, rng.normal(size=(5, components))),
        rng.normal(size=(4, entries, 12)),
        tuple(rng.normal(size=(forms, 2, entries, entries))),
        cases,
        given,
        outputs,
    )
    return ROMFunction(problem, np.eye(entries + outputs))


def by_definition(problem, point):
    terms, *rest, given, scales = np.split(
        problem.coefficients(point[None])[0], np.cumsum(problem.sizes)[:-1]
    )
    known, free = np.vsplit(np.tensordot(terms, problem.matrices, 1), [problem.given])
    given = given.reshape(problem.cases, -1)
    vectors = np.hstack([given, np.linalg.lstsq(free.T, -(given @ known).T)[0].T])
    forms = [np.tensordot(*each, 1) for each in zip(rest, problem.forms, strict=True)]
    values = np.ravel([vectors @ each @ vectors[0] for each in forms])
    return np.append(vectors[0], scales.reshape(problem.outputs, len(values)) @ values)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 99),
    cases=st.integers(1, 3),
    known=st.integers(1, 3),
    forms=st.integers(0, 2),
    axes=st.lists(st.integers(0, 2), min_size=1, max_size=3),
)
def test_values_and_derivatives_follow_the_definition(seed, cases, known, forms, axes):
    rng = np.random.default_rng(seed)
    function, points = random_function(rng, cases, known, forms), rng.uniform(-0.9, 0.8, (40, 3))
    exact = np.array([by_definition(function.problem, point) for point in points])
    assert function(points) == pytest.approx(exact, abs=1e-10 * np.abs(exact).max())
    for axis in axes:
        step = 1e-6 * np.eye(3)[axis]
        slopes = (function(points + step) - function(points - step)) / 2e-6
        function = function.derivative(axis)
        assert function(points) == pytest.approx(slopes, abs=1e-5 * np.abs(slopes).max())
        assert function(points[:1]) == pytest.approx(slopes[:1], abs=1e-5 * np.abs(slopes).max())


def test_points_that_change_in_place_are_solved_again():
    function, point = random_function(np.random.default_rng(0), 2, 1, 1), np.zeros((1, 3))
    function(point)
    point += 0.5
    assert function(point)[0] == pytest.approx(by_definition(function.problem, point[0]))
    assert pickle.loads(pickle.dumps(function))(point) == pytest.approx(function(point))


BOX = Box(Parameter(name, -np.pi, np.pi) for name in "xyz")


def ishigami(points):
    x, y, z = points.T
    return 1e3 + np.sin(x) * (1 + z**4 / 10) + 7 * np.sin(y) ** 2


def test_sampled_statistics_are_within_their_errors_of_the_ishigami_function():
    alone, joint = [(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0], 8 * np.pi**8 / 22500
    variance = sum(alone) + joint
    moments = pickle.loads(pickle.dumps(sampled_moments(ishigami, BOX)))
    misses = np.abs(np.subtract(moments, [1003.5, variance, variance**0.5]))
    assert (misses <= 4 * np.array(moments.standard_errors)).all()
    assert moments.standard_errors.std < 0.01 * moments.std and "standard_errors" in repr(moments)
    indices = sampled_sobol(ishigami, BOX)
    exact = np.array([alone, np.add(alone, [joint, 0, joint])]) / variance
    found, errors = ([[*d.values()] for d in each] for each in (indices, indices.standard_errors))
    assert (np.abs(found - exact) <= 4 * np.array(errors)).all() and np.max(errors) < 0.06


def test_a_constant_has_no_indices():
    indices = sampled_sobol(lambda points: np.full(len(points), 0.3), BOX)
    assert not any(indices.total.values()) and not any(indices.standard_errors.total.values())
