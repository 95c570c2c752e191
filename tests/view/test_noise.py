"""Pictures show what is real in a flow, and do not magnify its errors."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model import synthetic
from view import noisy

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model.distribution import whole_mesh
from dolfinx_hdgpgd.view.noise import FieldNoise
from dolfinx_hdgpgd.view.plot import canvas

ACROSS = {"x": 0.45}


@pytest.fixture(autouse=True)
def off_screen():
    with canvas.off_screen():
        yield


def streamlines(ax):
    """Each line's points. The first two collections are the colours and the walls."""
    return [np.vstack(lines) for each in ax.collections[2:] if (lines := each.get_segments())]


def contrast(ax):
    """The share of the colour bar that the field uses."""
    colours = ax.collections[0]
    return np.ptp(colours.get_array()) / np.ptp(colours.get_clim())


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_straight_duct_has_no_vortices_and_a_tapered_one_keeps_its_cross_flow():
    straight, tapered = (
        hp.plot.field(noisy.duct(), at={"taper": taper}, plane=ACROSS) for taper in (0, 0.3)
    )
    pressure = hp.plot.field(noisy.duct(), "pressure", {"taper": 0}, plane=ACROSS)
    if MPI.COMM_WORLD.rank == 0:
        assert not streamlines(straight) and contrast(straight) > 0.9
        assert contrast(pressure) <= 0.1 and "constant" in pressure.get_title()
        lines = streamlines(tapered)
        assert len(lines) > 8
        for y, z in map(np.transpose, lines):  # away from the middle, towards the walls that recede
            assert abs(y[-1] - 0.5) > abs(y[0] - 0.5) and np.ptp(z) < 0.05


def test_the_corner_eddy_of_a_cavity_survives():
    """Its centre is at (0.038, 0.038), and it is thousands of times slower than the lid."""
    ax = hp.plot.field(noisy.cavity(), at={"height": 1}, window=(0, 0.15, 0, 0.15))
    angles = [np.arctan2(*(line - 0.038).T[::-1]) for line in streamlines(ax)]
    turns = [np.diff(np.unwrap(each)).sum() / (2 * np.pi) for each in angles]
    assert sum(turn > 0.8 for turn in turns) >= 2  # against the main vortex, which is clockwise


@pytest.mark.parametrize("is_polynomial", [True, False])
def test_a_fluid_at_rest_looks_at_rest(is_polynomial):
    model = noisy.at_rest(is_polynomial)
    ax = hp.plot.field(model)
    assert not streamlines(ax) and contrast(ax) <= 0.1 and "zero to within" in ax.get_title()
    assert contrast(hp.plot.field(model, "pressure")) > 0.7


def test_a_flow_that_is_switched_off_is_told_from_a_slow_one():
    off, slow = (hp.plot.field(noisy.switched_cavity(), at={"speed": each}) for each in (0, 1e-3))
    assert not streamlines(off) and contrast(off) <= 0.1
    assert len(streamlines(slow)) > 5 and contrast(slow) > 0.9


def test_a_constant_pressure_has_one_colour_in_the_flow_and_in_its_modes():
    model = noisy.shear()
    ax = hp.plot.field(model, "pressure")
    assert contrast(ax) < 1e-3 and np.mean(ax.collections[0].get_clim()) == pytest.approx(3)
    assert max(map(contrast, hp.plot.modes(model, "pressure"))) < 1e-3
    assert hp.plot.field(model, "pressure", clim=(0, 4)).collections[0].get_clim() == (0, 4)


@settings(max_examples=10)
@given(
    a=st.floats(0, 1), b=st.floats(-0.5, 0.8), variable=st.sampled_from(["velocity", "pressure"])
)
def test_an_exact_flow_has_next_to_no_noise(a, b, variable):
    data = synthetic.build().data
    noise = FieldNoise(data, whole_mesh(data.shapes), variable).of_flow(np.array([a, b]))
    assert noise.min() > 0 and noise.max() < 10 * data.report.field_errors[variable]


@pytest.mark.parametrize("kind", ["curves", "contours", "surface"])
def test_a_response_is_flat_only_if_it_varies_by_less_than_its_error(kind):
    outputs = {"flat": lambda a, b: 2 + 1e-5 * a * b, "tilt": lambda a, b: 2 + 1e-3 * a}
    model = synthetic.build(outputs=outputs)
    model.report.output_errors.update(flat=1e-5, tilt=1e-5)

    def span(output):
        ax = hp.plot.response(model, output, kind=kind)
        if kind == "contours":
            return np.ptp(ax.collections[0].levels)
        return np.ptp(ax.get_zlim() if kind == "surface" else ax.get_ylim())

    assert span("flat") > 1e-3 and span("tilt") < 1.5e-3
    assert span({"flat": 1, "tilt": 0}) == pytest.approx(span("flat"))


def test_a_small_output_is_real_if_its_error_is_pointwise():
    model = synthetic.build(outputs={"rate": lambda a, b: (1e-7 + a) * (1 + b)})
    model.report.output_errors["rate"] = 1e-5
    assert "constant" in hp.plot.response(model, "rate", {"a": 0}).get_ylabel()
    model.data.report = replace(model.report, pointwise=True)
    assert hp.plot.response(model, "rate", {"a": 0}).get_ylabel() == "rate"


@pytest.mark.parametrize(("dim", "plane"), [(2, None), (3, {"z": 0.6})])
def test_a_thin_wall_is_drawn_and_ends_the_streamlines(dim, plane):
    model = synthetic.with_baffle(synthetic.build(dim, 2))
    ax = hp.plot.field(model, plane=plane)
    sides = {(line[:, 0].min() > 0.5, line[:, 0].max() > 0.5) for line in streamlines(ax)}
    assert sides == {(False, False), (True, True)}
    x, y = ax.collections[1].get_paths()[0].vertices.T
    assert np.diff(np.sort(y[np.isclose(x, 0.5)])).max() < 0.2
    legend = hp.plot.mesh(model, plane=plane).get_legend()
    assert legend.get_texts()[-1].get_text() == "baffle"
