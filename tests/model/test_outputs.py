"""Outputs, their derivatives and their statistics, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model import synthetic
from numpy.testing import assert_allclose

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model.response import Response
from dolfinx_hdgpgd.parametric import statistics
from dolfinx_hdgpgd.parametric.parameters import Box


@pytest.fixture(scope="module")
def model():
    return synthetic.build()


@given(a=st.floats(0, 1), b=st.floats(-0.5, 0.8))
def test_values_and_derivatives_are_exact(model, a, b):
    sine, cosine = np.exp(a) * np.sin(2 * b), np.exp(a) * np.cos(2 * b)
    value = model.output("drag", a=a, b=b)
    assert type(value) is float and value == pytest.approx(sine + a, abs=1e-12)
    slopes = {"a": sine + 1, "b": 2 * cosine}
    assert model.gradient("drag", b=b, a=a) == pytest.approx(slopes, abs=1e-10)
    hessian = model.hessian("drag", a=a, b=b)
    assert hessian["a"] == pytest.approx({"a": sine, "b": 2 * cosine}, abs=1e-8)
    assert hessian["b"] == pytest.approx({"a": 2 * cosine, "b": -4 * sine}, abs=1e-8)


def test_arrays_broadcast(model):
    a, b = np.linspace(0, 1, 40)[:, None], np.linspace(-0.5, 0.8, 30)
    assert_allclose(model.output("lift", a=a, b=b), a * b**2, atol=1e-13)
    assert_allclose(model.gradient("lift", a=a, b=b)["b"], 2 * a * b, atol=1e-10)
    assert_allclose(model.hessian("lift", a=1, b=list(b))["a"]["b"], 2 * b, atol=1e-8)
    assert model.output("lift", a=[], b=0).shape == (0,)
    assert model.output("lift", a=np.float32(1), b=np.array(0.5)) == pytest.approx(0.25)


@given(a=st.sampled_from([0.0, 0.25, 0.5, 1.0]) | st.floats(0, 1))
def test_piecewise_outputs_agree_for_one_point_and_many(a):
    response = Response(synthetic.separate(lambda a, b: abs(a - 0.5) * b, degree=1, elements=4))
    assert response.at([a, 0.8]) == pytest.approx(0.8 * abs(a - 0.5), abs=1e-14)
    for each in response, response.derivative(0):
        assert_allclose(each(np.tile([a, 0.8], (20, 1))), each.at([a, 0.8]), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("drag", {"a": 1.001, "b": 0}, "a=1.001 is outside its range"),
        ("drag", {"a": [0, -1], "b": 0}, "a=-1.0 is outside its range"),
        ("drag", {"a": np.nan, "b": 0}, "a=nan is outside"),
        ("drag", {"a": 0.5}, "'b' is missing"),
        ("drag", {"a": 0.5, "b": 0, "c": 1}, "no parameter 'c'"),
        ("drag", {"a": True, "b": 0}, "must be real numbers"),
        ("drag", {"a": [0, 1], "b": [0, 0, 0]}, "do not broadcast"),
        ("darg", {"a": 0.5, "b": 0}, "Did you mean 'drag'"),
    ],
)
def test_bad_queries_name_their_cause(model, name, values, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        model.output(name, **values)


def test_the_ishigami_function_has_its_published_indices():
    box = Box(hp.Parameter(name, -np.pi, np.pi) for name in "xyz")
    parts = (
        lambda x: [np.sin(x), 1],
        lambda y: [1, 7 * np.sin(y) ** 2],
        lambda z: [1 + 0.1 * z**4, 1],
    )
    space = synthetic.ParametricSpace(np.array([-np.pi, 0.3, np.pi]), 24)
    curves = [space.from_nodal(np.array([part(x) for x in space.nodes])) for part in parts]
    function = synthetic.Separated((space,) * 3, tuple(curves), np.ones((2, 1)))
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = x + y + xz
    assert statistics.moments(function) == pytest.approx((3.5, variance, variance**0.5))
    indices = statistics.sobol(function, box.names)
    assert_allclose(variance * np.array([*indices.first_order.values()]), [x, y, 0], atol=1e-12)
    assert_allclose(variance * np.array([*indices.total.values()]), [x + xz, y, xz], atol=1e-12)


def test_a_small_variation_about_a_large_mean_keeps_its_digits():
    model = synthetic.build(outputs={"tilt": lambda a, b: 1e8 + a, "flat": lambda a, b: 2.0})
    assert model.moments("tilt").variance == pytest.approx(1 / 12, rel=1e-6)
    assert model.sobol("tilt").total == pytest.approx({"a": 1, "b": 0}, abs=1e-6)
    assert model.sobol("flat").first_order == {"a": 0, "b": 0}


def test_summaries_keep_names_as_text():
    model = synthetic.build(outputs={"<b>\x1b[2J": lambda a, b: a})
    assert "2D Stokes flow on 18 triangles, degree 4" in repr(model)
    assert r"<b>\x1b[2J" in repr(model) and "-0.5 to 0.8" in repr(model)
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()
