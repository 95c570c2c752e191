"""Properties of parametric spaces, interpolation and compression."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.core.empirical import EmpiricalBasis
from dolfinx_hdgpgd.core.linalg import independent_columns, metric_root, pod
from dolfinx_hdgpgd.core.parallel import Serial
from dolfinx_hdgpgd.parametric.breaks import find_breaks
from dolfinx_hdgpgd.parametric.coefficient import Coefficient
from dolfinx_hdgpgd.parametric.compression import compress, shorten
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.space import ParametricSpace

generators = st.integers(0, 2**16).map(np.random.default_rng)


def box_of(count, lower=-1.0, upper=2.0):
    return Box(hp.Parameter(name, lower, upper) for name in "abcdef"[:count])


@given(
    rng=generators,
    degree=st.integers(0, 12),
    elements=st.integers(1, 9),
    count=st.sampled_from([3, 50]),
)
def test_a_space_holds_polynomials_and_their_derivatives(rng, degree, elements, count):
    space = ParametricSpace(np.cumsum(rng.uniform(0.1, 0.4, elements + 1)), degree)
    polynomial = np.polynomial.Chebyshev(rng.normal(size=degree + 1), space.breaks[[0, -1]])
    curves = space.from_nodal(polynomial(space.nodes)[:, None])
    values = np.append(rng.uniform(*space.breaks[[0, -1]], count), space.breaks[[0, -1]])
    np.testing.assert_allclose(space.evaluate(curves, values)[0], polynomial(values), atol=1e-11)
    slopes = space.evaluate(space.differentiate(curves), values)[0]
    np.testing.assert_allclose(slopes, polynomial.deriv()(values), atol=1e-8)
    mean = np.diff(polynomial.integ()(polynomial.domain)) / np.diff(polynomial.domain)
    assert space.weights @ polynomial(space.nodes) == pytest.approx(mean[0], abs=1e-12)


@given(rng=generators, count=st.integers(1, 4), tolerance=st.sampled_from([1e-3, 1e-8]))
def test_interpolation_and_shortening_keep_their_tolerance(rng, count, tolerance):
    box, slopes = box_of(count), rng.normal(size=(count, 1)) / count

    def function(points):
        return np.sin(points @ slopes) + 1 / (4 + points[:, :1])

    fit, error = approximate(function, box, tolerance)
    short, points = shorten(fit, tolerance), box.random(200, 5)
    assert error <= tolerance and short.terms <= fit.terms
    assert np.abs(short(points) - function(points)).max() <= 4 * tolerance


@given(kink=st.floats(-0.9, 1.9))
def test_a_kink_is_found(kink):
    breaks = find_breaks(
        lambda points: np.abs(points[:, :1] - kink) * np.exp(points[:, 1:]), box_of(2)
    )
    np.testing.assert_allclose(breaks[0], [-1, kink, 2], atol=1e-8)
    np.testing.assert_array_equal(breaks[1], [-1, 2])


@given(rng=generators, directions=st.integers(2, 4), rank=st.integers(1, 3))
def test_compression_merges_terms_that_differ_in_one_factor(rng, directions, rank):
    factors = [np.tile(rng.normal(size=(7, rank)), 2) for _ in range(directions)]
    factors[0] = rng.normal(size=(7, 2 * rank))

    def full(parts):
        return np.einsum(*(x for i, each in enumerate(parts) for x in (each, [i + 1, 0])))

    size = np.linalg.norm(full(factors))
    shorter = [f @ c for f, c in zip(factors, compress(factors, 1e-5 * size), strict=True)]
    assert shorter[0].shape[1] < 2 * rank
    assert np.linalg.norm(full(shorter) - full(factors)) <= 1e-5 * size


@given(rng=generators, rank=st.integers(1, 5))
def test_dependent_columns_are_merged_whatever_their_size(rng, rank):
    samples = (
        rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 8)) * 10.0 ** rng.integers(-9, 9, 8)
    )
    chosen, matrix = independent_columns(samples)
    assert len(chosen) == rank
    assert (np.abs(samples[:, chosen] @ matrix - samples) <= 1e-11 * np.abs(samples).max(0)).all()


@given(rng=generators, rank=st.integers(0, 6))
def test_empirical_interpolation_finds_the_exact_rank(rng, rank):
    vectors, basis = rng.normal(size=(rank, 30)), EmpiricalBasis(Serial(), 30)
    basis.extend(rng.normal(size=(12, rank)) @ vectors, 1e-10, 0.0, 100)
    unseen = rng.normal(size=(3, rank)) @ vectors
    assert len(basis) == rank
    np.testing.assert_allclose(
        basis.coefficients(unseen[:, basis.pivots]) @ basis.vectors, unseen, atol=1e-9
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda b, a: np.maximum(a, b),
        lambda a, b: a if a > b else b,
        lambda a, b: np.max([a, b]),
        lambda **v: max(v.values()),
    ],
)
def test_a_factor_may_be_written_for_arrays_or_for_numbers(function):
    points = box_of(2).random(9, 0)
    np.testing.assert_array_equal(
        Coefficient.of(function, box_of(2), "It")(points), points.max(axis=1)
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.sqrt, "does not name"),
        (lambda a: np.log(a), "not finite at a=-1"),
        (lambda a: math.log(a), "fails at"),
        (lambda z: z, "no parameter 'z'"),
    ],
)
def test_bad_factors(function, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        Coefficient.of(function, box_of(1), "It")(box_of(1).corners())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a", 1, 1), "empty"),
        (("a", 2, 1), "empty"),
        (("a", 0, np.inf), "finite"),
        (("a b", 0, 1), "identifier"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        hp.Parameter(*arguments)


def test_a_repeated_parameter():
    with pytest.raises(hp.HDGPGDError, match="'a' is repeated"):
        Box([hp.Parameter("a", 0, 1), hp.Parameter("a", 0, 2)])


@pytest.mark.parametrize("seed", range(3))
def test_the_pod_is_orthonormal_in_its_metric_and_finds_the_rank(seed):
    rng = np.random.default_rng(seed)
    samples, factor = rng.normal(size=(20, 4)) @ rng.normal(size=(4, 9)), rng.normal(size=(9, 9))
    metric = factor @ factor.T
    singular_values, modes, projection = pod(samples, metric_root(metric))
    assert modes @ metric @ modes.T == pytest.approx(np.eye(4), abs=1e-10)
    assert samples @ projection @ modes == pytest.approx(samples, abs=1e-10)
    assert (singular_values**2).sum() == pytest.approx(np.trace(samples @ metric @ samples.T))


@pytest.mark.parametrize("count", [20, 5000])
def test_few_and_many_values_on_pieces_agree_with_single_ones(count):
    rng, space = np.random.default_rng(0), ParametricSpace(np.array([0, 0.1, 0.1001, 1]), 9)
    curves, values = rng.normal(size=(3, 10, 4)), rng.random(count)
    alone = [space.at(curves, value) for value in values]
    assert space.evaluate(curves, values) == pytest.approx(np.transpose(alone), abs=1e-12)
