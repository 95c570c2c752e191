"""Strokes, and what shows them, for a swimmer made without a solver."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model import synthetic
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from view import vtk_reading
from view.test_explorer import browser, hover, settled, show  # noqa: F401

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cli import main
from dolfinx_hdgpgd.core.body_names import MOTION, POWER, RESISTANCE
from dolfinx_hdgpgd.model.bodies import Bodies, curvature
from dolfinx_hdgpgd.model.enclosures import Enclosures

PIVOT = np.array([0.3, -0.2, 0.0])
SQUARE = {"a": [0.2, 0.8, 0.8, 0.2, 0.2], "b": [0, 0, 0.5, 0.5, 0]}


def swimmer(table, dim=3):
    """Its velocity at the pivot and its spin are (1, da/dt, db/dt) @ table @ (1, a, b, ab).

    Its flow is the synthetic one times da/dt - 2 db/dt, and its power the square of the rates.
    """
    data, free = synthetic.build(dim, divisions=1).data, range(6) if dim == 3 else (0, 1, 5)

    def function(terms):
        return synthetic.separate(lambda a, b: np.dot(terms, [1, a, b, a * b]), degree=1)

    def identity(diagonal):
        return [function([x, 0, 0, 0]) for x in np.diag(diagonal)[np.triu_indices(len(diagonal))]]

    motion = [function(solution[index]) for solution in table for index in free]
    functions = {MOTION: motion, RESISTANCE: identity([1] * len(free)), POWER: identity([0, 1, 1])}
    functions |= {"speed": motion[:: len(free)], "power": functions[POWER]}
    flow = data.modes.coefficients
    bodies = Bodies(
        names=["cell"],
        owners=[0] * len(free),
        motions=np.eye(6)[list(free)].tolist(),
        pivots=[PIVOT.tolist()],
        rates=["a", "b"],
        fixed_parameters=[],
        speeds=[1, 1],
        swept=[1, 1],
        functions=functions,
        rate_coefficients=flow.with_weights(np.hstack([flow.weights, -2 * flow.weights])),
    )
    modes = replace(data.modes, coefficients=flow.with_weights(0 * flow.weights))
    outputs = {name: functions[name][0] for name in ("speed", "power")}
    return hp.Model(replace(data, bodies=bodies, modes=modes, outputs=outputs))


def random_table(seed):
    return np.random.default_rng(seed).uniform(-3, 3, (3, 6, 4)) * [[[0]], [[1]], [[1]]]


@pytest.fixture(scope="module")
def rower():
    """It swims along x at a db/dt, so by the area of its stroke."""
    table = np.zeros((3, 6, 4))
    table[2, 0, 1] = 1
    return swimmer(table, dim=2)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 1000),
    corners=st.lists(st.tuples(st.floats(0, 1), st.floats(-0.5, 0.8)), min_size=3, max_size=4),
)
def test_rotations_in_3d_compose_as_in_a_time_stepper(seed, corners):
    table, corners, pose = random_table(seed), np.array(corners), np.eye(3, 4)
    stroke = swimmer(table).stroke({"a": corners[:, 0], "b": corners[:, 1]})

    def slope(time, pose, start, rates):
        (a, b), rotation = start + time * rates, pose.reshape(3, 4)[:, :3]
        velocity, spin = np.split(rates @ (table[1:] @ [1, a, b, a * b]), 2)
        # Each axis of the frame turns about the spin, as the fixed frame sees that.
        turning = np.cross(rotation @ spin, rotation.T).T
        return np.column_stack([turning, rotation @ (velocity - np.cross(spin, PIVOT))]).ravel()

    for side in zip(corners, np.diff(corners, axis=0), strict=False):
        steps = solve_ivp(slope, (0, 1), pose.ravel(), "DOP853", args=side, rtol=1e-11, atol=1e-12)
        pose = steps.y[:, -1].reshape(3, 4)
    assert Rotation.from_rotvec(stroke.rotation).as_matrix() == pytest.approx(pose[:, :3], abs=1e-8)
    assert stroke.displacement == pytest.approx(pose[:, 3], abs=1e-8)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_a_small_loop_moves_a_swimmer_by_its_area_times_the_map(seed):
    model, side = swimmer(random_table(seed)), 1e-5
    a, b = 0.4 + side * np.array([0, 1, 1, 0, 0]), 0.1 + side * np.array([0, 0, 1, 1, 0])
    stroke = model.stroke({"a": a, "b": b})
    (found,) = curvature(model.data.box, model.data.bodies, "a", "b", np.array([[0.4, 0.1]]))
    moved = np.append(stroke.displacement, stroke.rotation)
    assert moved / side**2 == pytest.approx(found, abs=1e-3 * np.abs(found).max())


def test_a_driven_swimmer_that_turns_is_a_caution():
    table = random_table(0)
    table[0, 1, 0] = -1
    with pytest.warns(UserWarning, match="Gravity or a stream"):
        swimmer(table).stroke(SQUARE)


def test_the_map_shows_the_stroke(rower):
    ax = hp.plot.stroke_map(rower, [SQUARE, rower.stroke({"a": [0, 1], "b": 0.7})])
    closed, straight = (line.get_xydata() for line in ax.lines)
    assert (closed[0] == closed[-1]).all() and straight[:, 1] == pytest.approx(0.7)
    assert (ax.collections[0].zmin, ax.collections[0].zmax) == pytest.approx((1, 1))
    swapped = hp.plot.stroke_map(rower, over=("b", "a"))
    assert swapped.collections[0].zmax == pytest.approx(-1) and swapped.get_xlabel() == "b"
    for options, message in [({"at": {"a": 0}}, "needs two"), ({"motion": "along z"}, "about z")]:
        with pytest.raises(hp.HDGPGDError, match=message):
            hp.plot.stroke_map(rower, **options)


def test_a_model_tells_of_its_body_and_its_rates(rower, tmp_path):
    assert "free along x, along y, about z" in repr(rower) and "of a, b: all zero" in repr(rower)
    moving = rower.at_rates(b=2)
    assert "a 0, b 2" in repr(moving)
    assert "held still" in hp.plot.response(rower, "speed").get_title()
    assert hp.plot.field(moving, streamlines=False).get_title().endswith("rate of b = 2")
    moving.units["length"] = "mm"
    assert not rower.units
    moving.export(tmp_path / "flow.vtu", a=0.5, b=0)
    numbers = vtk_reading.read(tmp_path / "flow.vtu").GetFieldData()
    for name, value in {"rate b": 2, "body cell velocity x": 1, "body cell spin z": 0}.items():
        assert numbers.GetArray(name).GetValue(0) == pytest.approx(value)
    assert "viscosity 0.7" in repr(rower) and " to " not in repr(rower).splitlines()[0]
    assert " to " in repr(synthetic.with_varying_viscosity(synthetic.build())).splitlines()[0]


def test_the_command_line_swims(rower, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rower.save("m.h5")

    def run(command):
        assert main(shlex.split(command)) == 0
        return capsys.readouterr()

    (row,) = json.loads(run("stroke m.h5 a=0,1,1,0 b=0,0,0.5,0 --period 3 --format json").out)
    assert (row["displacement_x"], row["energy"]) == pytest.approx((0.25, 2.5))
    (row,) = json.loads(run("eval m.h5 a=0.5 b=0 --rate a=1 --rate b=3 --format json").out)
    assert (row["speed"], row["power"]) == pytest.approx((1.5, 10))
    assert "--rate a=1" in run("eval m.h5 a=0.5 b=0").err
    assert json.loads(run("info m.h5 --json").out)["rates"] == {"a": 0, "b": 0}
    run("explore m.h5 --stroke a=0,1 --stroke b=0")
    assert '"cycles": 1}' in (tmp_path / "m.html").read_text()


def test_the_explorer_has_sliders_for_the_rates(show, rower):  # noqa: F811
    page = show(rower)
    assert page.inner_text("#caption") == ""
    page.uncheck("[name=streamlines]")
    page.get_by_role("spinbutton", name="rate of b").fill("-0.75")
    shown = [float(each.get_attribute("title")) for each in settled(page).locator("output").all()]
    assert shown == pytest.approx([0.5 * -0.75, 0.5**2 + 0.75**2])
    point, velocity, _ = np.split(hover(page, down=40)[0], [2, 4])
    assert velocity == pytest.approx(2 * synthetic.velocity(point, 0.5, 0.15), abs=0.04)


def test_pictures_show_no_flow_that_changes_an_enclosed_volume(show, rower):  # noqa: F811
    """The rate of a swells the body, and that of b does not."""
    one = synthetic.separate(lambda a, b: 1 + 0 * a, degree=1)
    enclosures = Enclosures(one.with_weights(one.weights * [1, 0]), np.ones((1, 2)))
    model = hp.Model(replace(rower.data, bodies=replace(rower.data.bodies, enclosures=enclosures)))
    with pytest.raises(hp.HDGPGDError, match="volume changes"):
        hp.plot.stroke_map(model)
    page = show(model)
    assert page.is_hidden("#refusal") and page.is_visible("#field")
    page.get_by_role("spinbutton", name="rate of a").fill("0.1")
    assert settled(page).is_visible("#refusal") and page.is_hidden("#field")
    assert {each.inner_text() for each in page.locator("output").all()} == {"no flow"}
    page = show(model, stroke={"a": 0.5, "b": [0, 0.5]})
    assert page.is_hidden("#refusal")
    page.get_by_role("spinbutton", name="rate of a").fill("0.1")
    assert settled(page).is_visible("#refusal")


def test_the_explorer_plays_a_stroke(show):  # noqa: F811
    model = swimmer(random_table(1) / 20, dim=2)
    page = show(model, stroke=model.stroke(SQUARE, period=4))
    page.uncheck("[name=streamlines]")
    page.get_by_role("slider", name="cycles").fill("2.375")
    # Two whole cycles, the first side, and half of the second.
    rests = {"a": [0.8, 0.8], "b": [0, 0.25]}
    so_far = model.stroke(
        {name: 2 * SQUARE[name][:-1] + SQUARE[name][:1] + rests[name] for name in "ab"}
    )
    moved = settled(page).inner_text("#travel").split("(")[1].rstrip(")").split(",")
    assert np.array(moved, float) == pytest.approx(so_far.displacement, rel=0.01)
    point, velocity, _ = np.split(hover(page, down=40)[0], [2, 4])
    turn = Rotation.from_euler("z", so_far.rotation).as_matrix()[:2, :2]
    exact = -2 * 0.5 * synthetic.velocity((point - so_far.displacement) @ turn, 0.8, 0.25)
    assert abs(so_far.rotation) > 0.05 and velocity == pytest.approx(turn @ exact, abs=0.02)
    page.get_by_role("button", name="Play").click()
    page.wait_for_selector("#travel:not(:has-text('time 9.5,'))")
    page.get_by_role("button", name="Pause").click()
