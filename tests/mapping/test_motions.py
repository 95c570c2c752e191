"""The ready-made motions, against SciPy's rotations and splines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapping.samples import unit_box
from scipy.interpolate import NdBSpline
from scipy.spatial.transform import Rotation

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions
from dolfinx_hdgpgd.mapping.mapping import deformation_of

POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 3))
numbers = st.floats(-3, 3)
vectors = st.tuples(numbers, numbers, numbers).map(np.array)


@given(numbers, vectors, vectors.filter(lambda axis: np.abs(axis).max() > 1e-3))
def test_rotation_in_3d(angle, centre, axis):
    turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis))
    moved = motions.apply(motions.rotate("angle", centre, axis), POINTS, angle=angle)
    np.testing.assert_allclose(moved, centre + turn.apply(POINTS - centre), atol=1e-13)


@given(numbers, numbers, numbers)
def test_motions_compose(angle, size, lift):
    stretch = motions.scale([lambda size, lift: size + lift, 1], about=np.array([1, 0]))
    grow = motions.scale("size", about=(0, 1), after=stretch)
    motion = motions.rotate("angle", about=(2, 0), after=grow) + motions.translate(0.5, "lift")
    z = 1 + (size + lift) * (POINTS[:, 0] - 1) + 1j * POINTS[:, 1]
    z = 2 + np.exp(1j * angle) * (1j + size * (z - 1j) - 2) + 0.5 + 1j * lift
    moved = motions.apply(motion, POINTS[:, :2], angle=angle, size=size, lift=lift)
    np.testing.assert_allclose(moved @ (1, 1j), z, atol=1e-12)


@given(st.lists(st.integers(2, 7), min_size=2, max_size=3), st.integers(1, 4), st.randoms())
def test_free_form_is_the_b_spline_of_its_control_points(shape, degree, random):
    dim, degrees = len(shape), tuple(min(degree, count - 1) for count in shape)
    indices = {tuple(random.randrange(count) for count in shape) for _ in range(5)}
    moves = {index: [random.uniform(-1, 1) for _ in shape] for index in sorted(indices)}
    control = np.zeros((*shape, dim))
    for index, move in moves.items():
        control[index] = move
    knots = [
        np.r_[[-1] * k, np.linspace(-1, 1.5, count - k + 1), [1.5] * k]
        for count, k in zip(shape, degrees, strict=True)
    ]
    points = POINTS[:, :dim]
    expected = points + NdBSpline(tuple(knots), control, degrees)(points.clip(-1, 1.5))
    motion = motions.free_form([-1] * dim, [1.5] * dim, shape, moves, degree)
    np.testing.assert_allclose(motions.apply(motion, points), expected, atol=1e-12)


def test_a_motion_may_also_deform_the_whole_mesh():
    motion = motions.free_form((0, 0), (1, 1), (5, 3), {(2, 1): (0, "a")}, degree=2)
    deformation = deformation_of(hp.Mapping([hp.Parameter("a", 0, 1)], motion), unit_box(2, 3), 2)
    start, move = deformation.nodes
    np.testing.assert_allclose(start + move, motions.apply(motion, start, a=1), atol=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_a_centre_and_an_axis_may_depend_on_the_parameters(seed):
    a, b, c = np.random.default_rng(seed).uniform(0.5, 2, 3)
    grown = motions.scale("b", about=("c", 1, lambda a, b: a * b))
    motion = motions.rotate("a", about=(0, "b", 2), axis=("c", 1, lambda a: -a), after=grown)
    centre, pivot, axis = np.array([[c, 1, a * b], [0, b, 2], [c, 1, -a]])
    turn = Rotation.from_rotvec(a * axis / np.linalg.norm(axis))
    expected = pivot + turn.apply(centre + b * (POINTS - centre) - pivot)
    np.testing.assert_allclose(motions.apply(motion, POINTS, a=a, b=b, c=c), expected, atol=1e-13)


def test_the_factor_of_a_motion_is_a_function_of_named_parameters():
    (_, sine), _ = motions.rotate(lambda turns: 2 * np.pi * turns, about=(0, 0))
    assert sine(turns=np.array([0.25, 0.75]), other=3) == pytest.approx([1, -1])


@pytest.mark.parametrize(
    "motion", [motions.offset("a", lambda b: b**2), [((0, lambda b: -(b**2)), "a")]]
)
def test_a_field_may_have_coefficients(motion):
    mesh, box = unit_box(2, 2), [hp.Parameter(name, 0, 0.6) for name in "ab"]
    mapping = hp.Mapping.from_boundaries(mesh, box, {"y1": motion}, sliding=["x0", "x1"])
    assert mapping.distortion(mesh).squeeze.value == pytest.approx(1 - 0.6**3)


def test_a_users_field_may_come_before_a_rotation():
    shear = [(lambda X: (X[1], 0), lambda a: a)]
    mapping = hp.Mapping([hp.Parameter("a", 0, 1)], motions.rotate(np.pi / 2, (0, 0), after=shear))
    deformation = deformation_of(mapping, unit_box(2, 2))
    moved = np.tensordot(deformation.factors(np.array([[0.5]]))[0], deformation.nodes, 1)
    np.testing.assert_allclose(moved, deformation.nodes[0] @ [[0, 1], [-1, 0.5]], atol=1e-14)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: motions.translate((0, "lift")), "one amount for each coordinate"),
        (lambda: motions.translate(0, "lift off"), "An amount is"),
        (lambda: motions.translate(0, np.ones(2)), "An amount is"),
        (lambda: motions.rotate(np.sin, (0, 0)), "An amount is"),
        (lambda: motions.rotate("a", 0), "about must be"),
        (lambda: motions.scale("a", (0, np.nan)), "about must be"),
        (lambda: motions.free_form((0, "a"), (1, 1), (2, 2), {}), "lower is .* cannot depend"),
        (lambda: motions.rotate("a", (0, 0), (1, 0, 0)), "along z in 2D"),
        (lambda: motions.rotate("a", (0, 0), after=motions.offset("b")), "offset cannot"),
        (lambda: motions.scale(("a", 1, 1), (0, 0)), "one for each of 2"),
        (lambda: motions.free_form((0, 0), (1, 0), (2, 2), {}), "must be above"),
        (lambda: motions.free_form((0, 0), (1, 1), (2, 1), {}), "from 2 to"),
        (lambda: motions.free_form((0, 0), (1, 1), (2, 2), {(2, 0): (0, 1)}), "no control point"),
        (lambda: motions.free_form((0, 0), (1, 1), (2, 2), {(1, 0): "ab"}), "needs 2 amounts"),
        (lambda: motions.apply(motions.offset(1), POINTS), "only motions made of"),
        (lambda: motions.apply(motions.translate(0, 1), POINTS), "in 2D, but is used in 3D"),
        (lambda: motions.apply(motions.translate(0, 0, "z"), POINTS, y=1), "no parameter 'z'"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(hp.HDGPGDError, match=cause):
        call()
