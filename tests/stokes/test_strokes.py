"""Deforming bodies and their strokes."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions

QUIET = {"progress": False, "mesh_errors": False}
CASES = Path(__file__).parents[1] / "data" / "cases"
SQUARE = {"a": [10, 6, 6, 10, 10], "b": [10, 10, 6, 6, 10]}


@pytest.fixture(scope="module")
def spheres():
    mesh = hp.read_mesh(CASES / "three_spheres.geo", constants={"Ro": 500}, size_factor=1.3)
    moving = {
        "s1": motions.translate(lambda a: 8 - a, 0),
        "s3": motions.translate(lambda b: b - 8, 0),
    }
    parameters = [hp.Parameter("a", 6, 10), hp.Parameter("b", 6, 10)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, moving, ["axis"]),
        boundaries={
            ("s1", "s2", "s3"): hp.FreeBody(deforming=True),
            "far": hp.NoSlip(),
            "axis": hp.Axis(),
        },
        outputs={
            "centroid": hp.BodyVelocity("s2", "x"),
            "middle": hp.BodyVelocity("s2", "x", at=(0, 0)),
            "power": hp.Dissipation(),
            "left": hp.Force("s1", "x"),
        },
        axisymmetric=True,
    )
    return problem, hp.solve_pgd(problem, output_tol=1e-6, **QUIET)


def test_three_spheres(spheres, shared_path):
    """The reference is from fundamental solutions in unbounded fluid, converged to 1e-9."""
    spheres[1].save(shared_path / "model.h5")
    stroke = pickle.loads(pickle.dumps(hp.load(shared_path / "model.h5"))).stroke(SQUARE)
    assert stroke.displacement == pytest.approx([0.15980534, 0], rel=1e-4)
    assert stroke.rotation == 0 and 0 < stroke.efficiency < 1e-3
    assert 0.99 * stroke.energy < stroke.least_energy < stroke.energy


def test_the_flow_at_given_rates(spheres):
    problem, model = spheres
    shape, rates = {"a": 7, "b": 9.5}, {"a": 2.0, "b": -0.5}
    exact, moving = problem.solve(**shape).at_rates(**rates), model.at_rates(**rates)
    flow = problem.evaluate(model, **shape).at_rates(**rates)
    assert flow.outputs == pytest.approx(exact.outputs, rel=1e-5)
    for name in ("velocity", "trace"):
        np.testing.assert_allclose(*(getattr(f, name).x.array for f in (flow, exact)), atol=1e-2)
    middle = exact.output("middle")
    assert exact.output("centroid") == pytest.approx(middle + (-2 - 0.5) / 3, rel=1e-5)
    walls, _ = moving.probe([[-7, 1], [0, 1], [9.5, 1]], **shape)
    assert walls[:, 0] == pytest.approx(middle + np.array([-2, 0, -0.5]), abs=5e-3)
    assert model.output("power", **shape) == 0
    check = problem.check(model, 2)
    assert max(check.field_errors.values()) < 2e-3 and max(check.output_errors.values()) < 2e-6


CORNERS = st.lists(st.tuples(st.floats(6, 10), st.floats(6, 10)), min_size=2, max_size=5)


@given(corners=CORNERS)
def test_a_reciprocal_stroke_goes_nowhere(spheres, corners):
    a, b = np.transpose(corners + corners[-2::-1])
    assert np.abs(spheres[1].stroke({"a": a, "b": b}).displacement).max() < 1e-9


@given(radius=st.floats(0.5, 2), lean=st.floats(-0.9, 0.9), period=st.floats(1e-3, 1e3))
def test_the_pace_does_not_change_the_displacement(spheres, radius, lean, period):
    def circle(turns):
        return {
            "a": 8 + radius * np.cos(2 * np.pi * turns),
            "b": 8 + radius * np.sin(2 * np.pi * turns),
        }

    def warped(time):
        return circle(time / period + lean * np.sin(2 * np.pi * time / period) / (2 * np.pi))

    even, uneven = spheres[1].stroke(circle), spheres[1].stroke(warped, period)
    assert uneven.displacement == pytest.approx(even.displacement, rel=1e-7)
    assert uneven.least_energy * period == pytest.approx(even.least_energy, rel=1e-7)
    assert uneven.energy >= uneven.least_energy


def test_a_function_with_kinks_is_its_polygon(spheres):
    times = [0, 0.1, 0.37, 0.81, 1]
    path = {name: lambda t, c=corners: np.interp(t, times, c) for name, corners in SQUARE.items()}
    polygon = spheres[1].stroke(SQUARE).displacement
    assert spheres[1].stroke(path).displacement == pytest.approx(polygon, rel=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.stroke({"a": [6, 11], "b": 7}), "outside its range"),
        (lambda model: model.stroke({"a": [6, 7]}), "'b' is missing"),
        (lambda model: model.stroke({"a": 6, "b": 7}), "two or more corners"),
        (lambda model: model.stroke({"a": lambda t: 6 + (t > 0.3), "b": 7}), r"jumps.*0\.3"),
        (lambda model: model.stroke([6, 7]), "A stroke is a dict"),
        (lambda model: model.at_rates(c=1), "no parameter 'c'"),
        (lambda model: model.at_rates(a=1).at_rates(b=1), "given once"),
        (lambda model: model.at_rates(a=1).stroke(SQUARE), "built in"),
        (lambda model: model.truncate(1), "at_rates"),
    ],
)
def test_bad_requests(spheres, ask, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        ask(spheres[1])


def planar_swimmer(far, degree):
    """A disc with two modes of deformation that no mirror relates, so that it turns."""
    sizes = {"a": 1, "b": 1, "L": 8, "H": 8, "near": 0.45, "far": 8}
    mesh = hp.read_mesh(CASES / "particle.geo", constants=sizes, size_factor=1.5)
    motion = [
        (lambda X: (X[0], -X[1]), lambda a: a),
        (lambda X: (X[1] + X[1] ** 2, X[0]), lambda b: b),
    ]
    parameters = [hp.Parameter("a", -0.3, 0.3), hp.Parameter("b", -0.2, 0.2)]
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, {"particle": motion}),
        boundaries={
            "particle": hp.FreeBody(deforming=True),
            ("inlet", "walls"): hp.NoSlip(),
            "outlet": far,
        },
        outputs={
            "u": hp.BodyVelocity("particle", "x", at=(0, 0)),
            "v": hp.BodyVelocity("particle", "y", at=(0, 0)),
            "spin": hp.BodySpin("particle"),
            "power": hp.Dissipation(),
        },
        degree=degree,
    )


@pytest.mark.nightly
def test_a_planar_swimmer_matches_time_stepping():
    problem = planar_swimmer(hp.Traction(), degree=2)
    corners = np.array([(-0.3, -0.2), (0.3, -0.2), (0, 0.2), (-0.3, -0.2)])
    stroke = hp.solve_pgd(problem, tol=None, **QUIET).stroke(
        {"a": corners[:, 0], "b": corners[:, 1]}, 3
    )
    pose, steps = np.zeros(4), 3
    for start, rates in zip(corners, np.diff(corners, axis=0), strict=False):
        shapes = [
            dict(zip("ab", start + t * rates, strict=True))
            for t in np.linspace(0, 1, 2 * steps + 1)
        ]
        flows = [problem.solve(**each).at_rates(a=rates[0], b=rates[1]).outputs for each in shapes]

        def slope(pose, flow):
            velocity = (flow["u"] + 1j * flow["v"]) * np.exp(1j * pose[2])
            return np.array([velocity.real, velocity.imag, flow["spin"], flow["power"]]) / steps

        for first, middle, last in zip(
            flows[::2], flows[1::2], flows[2::2], strict=False
        ):  # Runge-Kutta
            k1 = slope(pose, first)
            k2 = slope(pose + k1 / 2, middle)
            k3 = slope(pose + k2 / 2, middle)
            pose = pose + (k1 + 2 * k2 + 2 * k3 + slope(pose + k3, last)) / 6
    assert abs(pose[2]) > 0.1
    assert [*stroke.displacement, stroke.rotation, stroke.energy] == pytest.approx(pose, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_body_may_not_swell_in_enclosed_fluid():
    model = hp.solve_pgd(planar_swimmer(hp.NoSlip(), degree=1), tol=None, output_tol=1e-2, **QUIET)
    with pytest.raises(hp.HDGPGDError, match="volume changes"):
        model.stroke({"a": [0, 0.3], "b": 0})
