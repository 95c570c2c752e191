"""What the plots show unless told: the window, tiles, the scale bar, units and the axes."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from flows import SIDES, unit_box
from model import synthetic
from numpy.testing import assert_allclose
from view.test_plots import AT, IS_ROOT, MATHS, off_screen, painted  # noqa: F401

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.view import framing, tiling

ROOT = Path(__file__).parents[2]
BOX = 'SetFactory("OpenCASCADE"); Rectangle(1) = {-50, -%g, 0, 100, %g}; Mesh.MeshSizeMax = 20;'
CUT = "Disk(2) = {%g, %g, 0, 1}; BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"


def limits(ax):
    return (*ax.get_xlim(), *ax.get_ylim())


def drawn_mesh(path, **options):
    mesh = hp.read_mesh(path, order=2)
    mapping = hp.Mapping([hp.Parameter("s", 1, 2)], [(lambda X: X, lambda s: s - 1)])
    return hp.plot.mesh(mapping.distortion(mesh), {"s": 1}, **options)


def test_a_body_in_a_large_box_is_shown():
    path = ROOT / "tests" / "data" / "cases" / "far_field.geo"
    assert limits(drawn_mesh(path)) == pytest.approx((-3.5, 3.5, 0, 3.5), abs=0.05)
    assert limits(drawn_mesh(path, window="all")) == pytest.approx((-1e3, 1e3, 0, 1e3), abs=11)


@pytest.mark.parametrize(
    ("script", "left"),
    [(BOX % (50, 100) + CUT % (9, 0), 5.5), (BOX % (3, 6) + CUT % (9, 0), -50)],
    ids=["a large box", "a long channel"],
)
def test_only_a_large_box_is_cropped(script, left, tmp_path):
    (tmp_path / "box.geo").write_text(script + "\n")
    assert limits(drawn_mesh(tmp_path / "box.geo"))[0] == pytest.approx(left, abs=0.1)


def test_a_rounded_corner_is_no_body(tmp_path):
    wall = 'Physical Surface("fluid") = {1}; Physical Curve("wall") = {Curve{:}};\n'
    (tmp_path / "box.geo").write_text(BOX % (50, 100) + CUT % (50, 50) + wall)
    assert limits(drawn_mesh(tmp_path / "box.geo")) == pytest.approx((-51, 51, -51, 51))


@pytest.mark.parallel
def test_tiles_cover_the_lattice_and_the_pressure_steps(shared_path):
    spread = synthetic.as_periodic(
        synthetic.with_varying_viscosity(synthetic.build(comm=MPI.COMM_WORLD))
    )
    spread.save(shared_path / "model.h5")
    for model in spread, hp.load(shared_path / "model.h5"):
        ax = hp.plot.field(model, "pressure", AT, tiles=3)
        if IS_ROOT:
            points, pressure, area = painted(ax)
            tile = np.repeat([-1, 0, 1], len(points) // 3)
            in_cell = synthetic.pressure(points - np.outer(tile, [1, 0.49]), **AT)
            exact = synthetic.viscosity_ratio(**AT) * in_cell - 2.6 * tile
            assert_allclose(pressure, exact, atol=1e-9)
            assert area == pytest.approx(3 * 1.3, rel=1e-4)
            walls = ax.collections[1].get_paths()[0].vertices.reshape(-1, 3, 2)
            assert (walls[:, 0, 0] != walls[:, 1, 0]).all()  # none is along a seam


def test_a_solved_channel_is_tiled_at_every_viscosity():
    """Its period stretches, and its walls slip."""
    parameters = [hp.Parameter("length", 1, 2), hp.Parameter("nu", 0.01, 10)]
    problem = hp.StokesProblem(
        unit_box(2, 2),
        hp.Mapping(parameters, [(lambda X: (X[0], 0), lambda length: length - 1)]),
        boundaries={
            SIDES[:2]: hp.Periodic(pressure_drop=lambda length: 3 * length),
            SIDES[2:4]: hp.Slip(length=0.1),
        },
        viscosity="nu",
        degree=2,
    )
    model, at = hp.solve_pgd(problem, tol=1e-6, progress=False), {"length": 1.7, "nu": 0.02}
    points, pressure, _ = painted(hp.plot.field(model, "pressure", at, tiles=4))
    assert np.ptp(points[:, 0]) == pytest.approx(4 * 1.7)
    assert np.ptp(pressure + 3 * points[:, 0]) < 1e-4
    lines = [each.get_segments() for each in hp.plot.field(model, at=at, tiles=4).collections[2:]]
    assert max(np.ptp(np.vstack(each)[:, 0]) for each in lines if each) > 3.9 * 1.7
    assert_allclose(model.wall_shear("top", **at).along, 1.5, rtol=1e-5)


def test_the_default_slice_is_not_a_floor_where_nothing_moves():
    problem = hp.StokesProblem(
        unit_box(3, 1),
        hp.Mapping(
            [hp.Parameter("depth", 0.2, 0.4)], [(lambda X: (0, 0, X[2]), lambda depth: depth - 1)]
        ),
        boundaries={
            SIDES[:2]: hp.Periodic(pressure_drop=1.0),
            SIDES[2:4]: hp.Periodic(),
            SIDES[4:]: hp.NoSlip(),
        },
        degree=2,
    )
    ax = hp.plot.field(hp.solve_pgd(problem, progress=False), tiles=(2, 3), streamlines=False)
    _, speed, area = painted(ax)
    assert area == pytest.approx(6)
    assert_allclose(speed, 0.3**2 / 8, rtol=2e-3)


def test_the_sides_of_a_pair_are_told_apart():
    data = synthetic.as_periodic(synthetic.build(3, 2)).data
    data.box = Box([hp.Parameter("a", -1e-9, 1e-9), hp.Parameter("b", 0, 0.8)])  # they match at 0
    tags = data.shapes.boundary_tags
    assert (tiling.seam_sides(data.shapes, data) == 1 * (tags == 2) - (tags == 1)).all()


@pytest.mark.parametrize(
    ("tiles", "message"), [(0, "from 1 to"), (1.5, "whole number"), ((2, 2), "each of the 1")]
)
def test_bad_tiles_are_refused(tiles, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        hp.plot.mesh(synthetic.as_periodic(synthetic.build()), tiles=tiles)


def test_units_are_saved_and_label_the_pictures(tmp_path):
    model = synthetic.build()
    model.units = {"length": "µm", "pressure": MATHS, "a": "°"}
    model.units["drag"] = "nan"
    model.truncate(1).save(tmp_path / "model.h5")
    model = hp.load(tmp_path / "model.h5")
    ax = hp.plot.field(model, "pressure", AT)
    assert (ax.get_xlabel(), ax.get_title()) == ("x (µm)", "a = 0.6 °,  b = 0.7")
    (bar,) = ax.artists
    assert bar.txt_label.get_text() == "0.2 µm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(0.2)
    ax.figure.savefig(tmp_path / "picture.svg")
    assert f"pressure ({MATHS})" in (tmp_path / "picture.svg").read_text()
    assert hp.plot.response(model, "drag").get_ylabel() == "drag (nan)"
    for units, message in ({"dragg": "N"}, "Did you mean 'drag'"), ({"length": 1e-6}, "be text"):
        with pytest.raises(hp.HDGPGDError, match=message):
            model.units.update(units)


@pytest.mark.parametrize(
    ("function", "log", "scales"),
    [
        (lambda x: 1 / x, None, ("log", "log")),
        (lambda x: -1 / x, None, ("log", "symlog")),
        (lambda x: x - 0.1, None, ("log", "linear")),
        (lambda x: 1 + x, None, ("log", "linear")),
        (lambda x: 1 + x, True, ("log", "log")),
        (lambda x: 1 / x, False, ("linear", "linear")),
        (lambda x: 1 + x, "f", ("linear", "log")),
    ],
)
def test_axes_that_span_decades_are_logarithmic(function, log, scales):
    box = Box([hp.Parameter("x", 0.005, 1)])
    outputs = {"f": synthetic.separate(function, box, elements=40)}
    ax = hp.plot.response(
        hp.Model(replace(synthetic.build().data, box=box, outputs=outputs)), "f", log=log
    )
    x, values = ax.lines[0].get_data()
    assert (ax.get_xscale(), ax.get_yscale()) == scales
    assert_allclose(values, function(x), rtol=1e-5)


def test_what_starts_at_zero_or_changes_sign_is_linear():
    assert not framing.values_span_decades(np.linspace(1e-9, 1), 0)
    with pytest.raises(hp.HDGPGDError, match="does not keep one sign"):
        hp.plot.response(synthetic.build(), "drag", log="drag")
