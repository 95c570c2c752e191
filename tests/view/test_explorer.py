"""The explorer, in headless Chromium."""

import io
import os
import re
import shutil
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib import colormaps, image
from model import synthetic
from view import noisy

MARKUP = "</script><img src=x onerror=alert(1)>$title<!--"
BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no Chromium on PATH.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a model's page. Any console message, error or request for another file fails."""
    page, path, problems = browser.new_page(offline=True), tmp_path / "page.html", []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))
    page.on("request", lambda request: request.url == path.as_uri() or problems.append(request))

    def show(model, **options):
        model.export_explorer(path, **options)
        page.goto(path.as_uri())
        return settled(page)

    yield show
    page.close()
    assert problems == []


def settled(page):
    page.wait_for_selector("body[aria-busy=false]")
    return page


def hover(page, right=0, down=0):
    """Point near the middle of the picture. Returns the numbers shown, and the colour there."""
    box = page.locator("#field").bounding_box()
    x, y = box["x"] + box["width"] // 2 + right, box["y"] + box["height"] // 2 + down
    page.mouse.move(x, y)
    numbers = re.findall(r"-?[\d.]+(?:e-?\d+)?", page.inner_text("#readout").split("at (")[1])
    shot = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
    return np.array(numbers, float), image.imread(io.BytesIO(shot))[0, 0, :3]


def test_a_slider_gives_the_same_output_as_python(show):
    data = synthetic.build().data
    data.outputs["lift"] = synthetic.separate(lambda a, b: abs(a - 0.5) + b, degree=1, elements=4)
    model = synthetic.Model(data)
    page = show(model)
    before = page.locator("#field").screenshot()
    page.get_by_role("spinbutton", name="b").fill("-0.3125")
    slider = page.get_by_role("slider", name="a")
    for move in lambda: slider.click(position={"x": 60, "y": 8}), lambda: slider.press("End"):
        move()
        a = float(settled(page).get_by_role("spinbutton", name="a").input_value())
        shown = [float(each.get_attribute("title")) for each in page.locator("output").all()]
        exact = [model.output(name, a=a, b=-0.3125) for name in model.outputs]
        assert a != 0.5 and shown == pytest.approx(exact, rel=1e-12)
    assert a == 1 and page.locator("#field").screenshot() != before


@pytest.mark.parametrize(("dim", "axisymmetric"), [(2, False), (2, True), (3, False)])
def test_the_picture_shows_the_flow(show, dim, axisymmetric):
    page = show(synthetic.build(dim, 5 - dim, axisymmetric=axisymmetric))
    if dim == 2:
        page.uncheck("[name=streamlines]")
    numbers, colour = hover(settled(page), down=40)
    point, velocity, pressure = np.split(numbers, [dim, 2 * dim])
    if axisymmetric:  # below the axis is the mirror image
        assert point[1] < 0
        point[1], velocity[1] = -point[1], -velocity[1]
    # The page shows three digits.
    assert velocity == pytest.approx(synthetic.velocity(point, 0.5, 0.15), abs=0.02)
    assert pressure == pytest.approx(synthetic.pressure(point, 0.5, 0.15), abs=0.02)
    if dim == 2:
        top = float(page.locator("#ticks span").last.inner_text())
        expected = colormaps["viridis"](np.linalg.norm(velocity) / top)[:3]
        assert colour == pytest.approx(expected, abs=0.02)


def test_the_picture_zooms_about_the_pointer_and_follows_a_drag(show):
    page = show(synthetic.build())
    start, _ = hover(page, down=60)
    page.mouse.wheel(0, -600)
    page.evaluate("new Promise(requestAnimationFrame)")  # the wheel acts a frame later
    page.mouse.down()
    hover(settled(page), right=80, down=20)
    page.mouse.up()
    assert hover(settled(page), right=80, down=20)[0] == pytest.approx(start, abs=0.02)
    assert hover(page, down=60)[0] != pytest.approx(start, abs=0.02)
    page.dblclick("#field")
    assert hover(settled(page), down=60)[0] == pytest.approx(start)


def streamline_pixels(page):
    """Where the picture changes when the streamlines are turned off, as (rows, columns)."""
    pictures = []
    for _ in range(2):
        pictures.append(image.imread(io.BytesIO(settled(page).locator("#field").screenshot())))
        page.click("[name=streamlines]")
    return np.nonzero(np.abs(pictures[0] - pictures[1]).max(axis=2) > 0.05)


def test_noise_gets_no_streamlines_and_no_bold_colours(show):
    page = show(noisy.switched_cavity())
    assert page.inner_text("#caption") == "The speed is zero to within its error."
    assert not len(streamline_pixels(page)[0])
    page.get_by_role("spinbutton", name="speed").fill("0.001")
    assert len(streamline_pixels(page)[0]) > 1000 and page.inner_text("#caption") == ""

    page = show(noisy.shear())
    page.check("[value=pressure]")
    assert settled(page).inner_text("#caption") == "The pressure is constant to within its error."
    assert len(streamline_pixels(page)[0]) > 1000


def test_an_output_that_is_constant_but_for_its_error_is_flat(show):
    model = synthetic.build(
        outputs={"flat": lambda a, b: 2 + 1e-5 * a, "tilt": lambda a, b: 2 + 1e-3 * a}
    )
    model.report.output_errors.update(flat=1e-5, tilt=1e-5)
    curves = show(model).locator("polyline").all()[::2]
    flat, tilt = (each.evaluate("curve => curve.getBBox().height") for each in curves)
    assert flat < 0.02 * tilt


def test_a_thin_wall_is_drawn_and_ends_the_streamlines(show):
    page = show(synthetic.with_baffle(synthetic.build(divisions=2)))
    page.evaluate("""() => {
        const draw = CanvasRenderingContext2D.prototype;
        const [moveTo, lineTo] = [draw.moveTo, draw.lineTo];
        window.lines = [];
        draw.moveTo = function (x, y) { lines.push([x]); moveTo.call(this, x, y); };
        draw.lineTo = function (x, y) { lines.at(-1).push(x); lineTo.call(this, x, y); };
    }""")
    page.check("[value=pressure]")
    lines = [each for each in settled(page).evaluate("lines") if len(each) > 3]  # not the arrows
    wall = page.evaluate("field.width / 2")  # x = 1/2 is in the middle on every shape
    sides = {(min(each) > wall, max(each) > wall) for each in lines}
    assert sides == {(False, False), (True, True)}
    red = page.evaluate(
        "field.getContext('2d').getImageData(field.width / 2, 0.7 * field.height, 1, 1).data[0]"
    )
    assert red == 0x1D


def pixels_per_length(page):
    """As the scale bar has it."""
    return page.locator("#scale").bounding_box()["width"] / float(page.inner_text("#scale"))


def test_the_pressure_follows_the_viscosity_and_falls_from_tile_to_tile(show):
    page = show(synthetic.as_periodic(synthetic.with_varying_viscosity(synthetic.build())), tiles=3)
    scale = pixels_per_length(page)
    for tile in (-1, 0, 1):
        x, y, *_, pressure = hover(page, round(tile * scale), round(0.7 * scale))[0]
        point = np.array([x - tile, y - tile * 0.15**2])
        exact = synthetic.viscosity_ratio(0.5, 0.15) * synthetic.pressure(point, 0.5, 0.15)
        assert 0 < point[0] < 1 and pressure == pytest.approx(exact - 2.5 * tile, abs=0.03)


def test_seams_are_no_walls(show):
    page = show(synthetic.as_periodic(synthetic.build()))
    page.get_by_role("spinbutton", name="tiles").fill("2")
    page.uncheck("[name=streamlines]")
    reds, alphas = np.reshape(
        settled(page).evaluate(
            "[...field.getContext('2d').getImageData(0, 0.7 * field.height, field.width, 1).data]"
        ),
        (-1, 4),
    ).T[[0, 3]]
    fluid = np.flatnonzero(alphas)
    assert len(fluid) == np.ptp(fluid) + 1 == pytest.approx(2 * 2 * pixels_per_length(page), abs=4)
    assert 0x1D not in reds


def test_the_page_starts_at_its_window(show):
    page = show(synthetic.build(), window=(0.6, 0.8, 0.1, 0.3))
    assert hover(page)[0][:2] == pytest.approx([0.7, 0.2], abs=0.002)
    page.check("[name=whole]")
    assert hover(settled(page), down=60)[0][0] == pytest.approx(0.5, abs=0.01)


def test_a_response_that_spans_decades_is_logarithmic(show):
    page = show(synthetic.build(outputs={"steep": lambda a, b: -np.exp(8 * a)}))

    def bend():
        points = settled(page).locator("polyline").first.get_attribute("points")
        heights = np.array([each.split(",")[1] for each in points.split()], float)
        return np.abs(np.diff(heights, 2)).max()

    assert bend() < 1e-3
    page.get_by_role("checkbox", name="logarithmic steep").uncheck()
    assert bend() > 1


def test_names_stay_text(show):
    model = synthetic.build(outputs={MARKUP: np.add})
    model.units = dict.fromkeys(["length", "velocity", "a", MARKUP], MARKUP)
    model.data.report = replace(model.report, notes=[MARKUP], pointwise=True)
    page = show(model, title=MARKUP)
    assert page.inner_text("#notes li") == MARKUP
    assert "at each shape" in page.inner_text("#description")
    assert page.title() == page.inner_text("h1") == page.inner_text("h2 span") == MARKUP
    for place in ("#scale", "#unit", "output", ".parameter span"):
        assert MARKUP in page.locator(place).first.inner_text()
    assert page.locator("img").count() == 0


@pytest.mark.parallel
def test_the_page_does_not_depend_on_the_ranks(shared_path):
    synthetic.build(3, 2, comm=MPI.COMM_WORLD).export_explorer(shared_path / "spread.html")
    if MPI.COMM_WORLD.rank == 0:
        synthetic.build(3, 2).export_explorer(shared_path / "whole.html")
        assert (shared_path / "spread.html").read_text() == (shared_path / "whole.html").read_text()
