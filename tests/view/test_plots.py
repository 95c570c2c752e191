"""What the pictures show, read back from Matplotlib's artists."""

import io

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from model import synthetic
from numpy.testing import assert_allclose

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.model.distribution import whole_mesh
from dolfinx_hdgpgd.view import surface
from dolfinx_hdgpgd.view.plot import canvas

AT = {"a": 0.6, "b": 0.7}
MATHS = r"../$\oops$"
IS_ROOT = MPI.COMM_WORLD.rank == 0


@pytest.fixture(autouse=True)
def off_screen():
    with canvas.off_screen():
        yield


@pytest.fixture(scope="module")
def model():
    return synthetic.build(comm=MPI.COMM_WORLD)


def painted(ax):
    """The corners of the coloured triangles, their values, and the area that they cover."""
    colours = ax.collections[0]
    mesh = colours._triangulation
    points = np.column_stack([mesh.x, mesh.y])
    area = np.abs(np.linalg.det(np.diff(points[mesh.triangles], axis=1))).sum() / 2
    return points, colours.get_array(), area


@pytest.mark.parallel
def test_the_speed_covers_the_shape_and_streamlines_follow_the_flow(model):
    ax = hp.plot.field(model, at=AT)
    assert (ax is not None) == IS_ROOT
    if IS_ROOT:
        points, speed, area = painted(ax)
        assert_allclose(speed, np.linalg.norm(synthetic.velocity(points, **AT), axis=1), atol=1e-10)
        assert area == pytest.approx(1.3)
        lines = [line for each in ax.collections[2:] for line in each.get_segments()]
        stream = [x**2 * y + 0.3 * y**2 - 0.7 * x for x, y in map(np.transpose, lines)]
        assert len(lines) > 5 and max(map(np.ptp, stream)) < 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize("x", [0.0, 0.37, 0.5, 1.0])
def test_a_slice_has_the_right_area_and_values(x):
    model = synthetic.build(3, 2, comm=MPI.COMM_WORLD)
    ax = hp.plot.field(model, "pressure", AT, plane={"x": x})
    if IS_ROOT:
        points, pressure, area = painted(ax)
        assert_allclose(pressure, synthetic.pressure(np.insert(points, 0, x, 1), **AT), atol=1e-10)
        assert area == pytest.approx(1 + AT["a"] * x, rel=1e-6)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "z")


def test_the_boundary_of_a_solid_is_closed_and_faces_the_fluid():
    mesh = whole_mesh(synthetic.build(3, 2).data.shapes)
    skin, _ = surface.boundary(mesh)
    corners = skin.positions(mesh.deformed(np.array([0.6, 0.7])), mesh.order)[skin.triangles]
    assert -np.linalg.det(corners + 1).sum() / 6 == pytest.approx(1.3, rel=1e-4)


@pytest.mark.parallel
def test_the_mesh_names_its_boundaries(model):
    ax = hp.plot.mesh(model, AT)
    if IS_ROOT:
        names = [text.get_text() for text in ax.get_legend().get_texts()]
        assert names == ["left", "right", "floor", "roof"]
        floor = [each for each in ax.collections if isinstance(each, LineCollection)][3]
        x, y = floor.get_paths()[0].vertices.T
        assert_allclose(y, 0.49 * x**2, atol=1e-12)


def test_the_window_and_the_colours_can_be_chosen(model):
    ax = hp.plot.field(model, window=(0.2, 0.7, 0.1, 0.4), cmap="cividis", clim=(0, 2))
    assert (*ax.get_xlim(), *ax.get_ylim()) == pytest.approx((0.2, 0.7, 0.1, 0.4), abs=0.01)
    assert (ax.collections[0].get_cmap().name, ax.collections[0].get_clim()) == ("cividis", (0, 2))


def test_responses_are_the_outputs(model):
    given = Figure().add_subplot()
    assert hp.plot.response(model, {"drag": 1, "lift": -2}, {"a": 0.5}, given) is given
    b, values = given.lines[0].get_data()
    assert_allclose(values, synthetic.OUTPUTS["drag"](0.5, b) - b**2, atol=1e-12)
    a, values = hp.plot.response(model, "lift").lines[-1].get_data()
    assert_allclose(values, 0.64 * a, atol=1e-12)
    contours = hp.plot.response(model, "lift", over=["b", "a"], kind="contours")
    assert contours.get_xlabel() == "b" and contours.collections[0].zmax == pytest.approx(0.64)


def test_a_mode_that_is_one_product_shows_its_curves():
    model = synthetic.build().truncate(1)
    product = synthetic.separate(lambda a, b: -3 * np.exp(a) * b)
    model.data.modes = synthetic.Modes(4, model.data.modes.variables, product)
    (a, first), (b, second) = (ax.lines[0].get_data() for ax in hp.plot.parametric_modes(model))
    assert_allclose([first, second], [np.exp(a - 1), b / 0.8], atol=1e-12)


def test_the_run_is_drawn_from_the_report(model):
    sizes = np.array(model.report.amplitudes["velocity"])
    assert_allclose(hp.plot.amplitudes(model).lines[0].get_ydata(), sizes / sizes[0])
    assert_allclose(hp.plot.convergence(model).lines[0].get_xydata(), [[2, 1e-2], [3, 2e-9]])


def test_a_name_is_not_read_as_mathematics():
    ax = hp.plot.response(synthetic.build(outputs={MATHS: np.add}), MATHS)
    ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert MATHS in picture.getvalue()


@pytest.mark.parallel
def test_the_summary_keeps_its_files_in_their_folder(shared_path, monkeypatch):
    # Rendering is slow, and test_portability.py covers it.
    monkeypatch.setattr(Figure, "savefig", lambda _, stream, **options: stream.write(b"drawn"))
    outputs = {MATHS: np.add, MATHS.upper(): np.subtract}
    paths = hp.plot.summary(synthetic.build(comm=MPI.COMM_WORLD, outputs=outputs), shared_path)
    assert len({path.name.lower() for path in paths}) == 12
    assert set(paths) == set(shared_path.iterdir())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda model: hp.plot.field(model, "speed"), "no variable 'speed'"),
        (lambda model: hp.plot.field(model, at={"c": 1}), "no parameter 'c'"),
        (lambda model: hp.plot.field(model, plane={"z": 0}), "Only a 3D flow"),
        (lambda model: hp.plot.field(model, window=(1, 0, 0, 1)), "left, right, bottom, top"),
        (lambda model: hp.plot.field(model, cmap="virids"), "no colour map"),
        (lambda model: hp.plot.field(model, clim=(1, 0)), "lowest, highest"),
        (lambda model: hp.plot.field("model.h5"), "Expected a model"),
        (lambda model: hp.plot.modes(model, count=0), "at least 1"),
        (lambda model: hp.plot.response(model, "drag", AT), "one or two different parameters"),
        (lambda model: hp.plot.response(model, "thrust"), "no output 'thrust'"),
        (lambda _: hp.plot.mesh(synthetic.build(3, 2), plane={"z": 9}), "misses the fluid"),
    ],
)
def test_bad_pictures_are_refused_on_every_rank(model, draw, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        draw(model)
