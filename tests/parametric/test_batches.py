"""Users' functions give the same values in a batch as one by one, or are refused."""

import itertools
import math

import numpy as np
import pytest
from dolfinx.mesh import meshtags
from flows import along_y, stretched_channel, unit_box
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.hdg.data import PhysicalField
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, component_coefficients
from dolfinx_hdgpgd.parametric.parameters import Box

BOX = Box([hp.Parameter("a", 1, 2), hp.Parameter("b", 1, 2)])
MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
FACTORS = [
    lambda a, b: a / np.linalg.norm([a, b]),
    lambda a, b: a - np.mean([a, b]),
    lambda a, b: b * np.max(a, initial=1.5),
    lambda a, b: a / np.sum([a, b]),
    lambda a, b: np.sort([a, b])[0],
    lambda a, b: np.cumsum([a, b])[-1] * a,
    lambda a, b: np.array([a, b]) @ np.array([1.0, 2.0]),
    lambda a, b: np.ravel([a, b]) @ np.ravel([b, a]) + a,
    lambda a, b: np.where(abs(a - 1.5) < 0.05, np.linalg.norm([a, b]), b),
    lambda a, b: a if np.all(abs(b - 1.3) < 0.1) else b,
    lambda a, b: math.hypot(a, b),
    lambda a, b: np.hypot(a, b),
]


@pytest.mark.parametrize("function", FACTORS)
def test_a_factor_has_its_value_for_numbers(function):
    factor, rng = Coefficient.of(function, BOX, "It"), np.random.default_rng(0)
    for count in (2, 1, 3, 5, 200, 2):
        points = rng.uniform(1, 2, (count, 2))
        expected = [function(*point) for point in points]
        np.testing.assert_allclose(factor(points), expected, rtol=1e-14)


@given(centre=st.floats(1, 2), width=st.floats(1e-3, 0.1), sign=st.sampled_from([-1, 0, 1]))
def test_a_reduction_in_a_narrow_branch(centre, width, sign):
    def function(a, b):
        return np.where(abs(a - centre) < width, 1.5 + sign * np.mean(a) + np.std(b) / 9, b)

    points = np.vstack([BOX.sample(20), [centre, 1.2]])
    expected = [function(*point) for point in points]
    np.testing.assert_array_equal(Coefficient.of(function, BOX, "It")(points), expected)


def test_a_factor_for_arrays_is_called_a_few_times_a_batch():
    calls = []
    factor = Coefficient.of(lambda a: calls.append(a) or np.sin(a), BOX, "It")
    factor(BOX.sample(9))
    calls.clear()
    factor(BOX.sample(5000))
    assert len(calls) == 3


def test_a_factor_may_take_arrays_alone():
    factor, points = Coefficient.of(lambda a: a + np.ones(len(a)), BOX, "It"), BOX.sample(9)
    for count in (1, 9):
        np.testing.assert_array_equal(factor(points[:count]), points[:count, 0] + 1)


@pytest.mark.parametrize("count", [1, 2, 3, 30])
def test_components_and_amounts(count):
    points = BOX.sample(count)[-count:]
    unit = points / np.hypot(*points.T)[:, None]
    factors = component_coefficients(lambda a, b: [a, b] / np.linalg.norm([a, b]), BOX, 2, "It")
    np.testing.assert_allclose(np.transpose([each(points) for each in factors]), unit)
    ((_, amount),) = hp.motions.translate(0, FACTORS[0])
    np.testing.assert_allclose(Coefficient.of(amount, BOX, "It")(points), unit[:, 0])


@pytest.mark.parametrize("count", [1, 50])
def test_functions_that_do_not_repeat_are_refused(count):
    rng, counter, points = np.random.default_rng(0), itertools.count(), BOX.sample(50)[:count]
    for function in (lambda: rng.random(), lambda a: a + next(counter)):
        with pytest.raises(hp.HDGPGDError, match="different values"):
            Coefficient.of(function, BOX, "It")(points)
    field = PhysicalField(lambda x: rng.random(x.shape[1]), BOX, (), "It")
    with pytest.raises(hp.HDGPGDError, match="different values"):
        field(rng.random((count, 4, 2)), points)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_reduction_gives_the_exact_flow_rate():
    pairs = [(along_y, lambda a: a - 1), (lambda X: (X[0], 0), FACTORS[0])]
    problem = stretched_channel(mapping=hp.Mapping(BOX, pairs))
    exact = 1.5**3 / 12 / (1 + 0.5**0.5)
    assert problem.solve(a=1.5, b=1.5).output("flow") == pytest.approx(exact)
    model = hp.solve_pgd(problem, progress=False)
    assert model.output("flow", a=1.5, b=1.5) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.linalg.norm(x),
        lambda x, height: x[1] / x[1].max(),
        lambda x: np.sort(x[1]),
        lambda x: 1.0 if x[1].mean() > 0.5 else 0.0,
    ],
)
def test_data_that_mix_positions_are_refused(function):
    sides = {("left", "right"): hp.Pressure(hp.Physical(function)), ("bottom", "top"): hp.NoSlip()}
    with pytest.raises(hp.HDGPGDError, match=r"depends on the others.*axis=0"):
        stretched_channel(boundaries=sides).solve(height=1)


@pytest.mark.parallel
def test_they_are_refused_though_no_rank_holds_both_ends():
    square = unit_box(2, 6)
    tags = meshtags(square.mesh, 1, square.facet_tags.indices, square.facet_tags.values // 2)
    mesh = hp.Domain(square.mesh, tags, {"ends": 0, "walls": 1})
    ends = hp.Pressure(hp.Physical(lambda x: x[0].max()))
    with pytest.raises(hp.HDGPGDError, match="depends on the others"):
        hp.StokesProblem(mesh, boundaries={"ends": ends, "walls": hp.NoSlip()}, degree=1)


@pytest.mark.parallel
def test_an_exact_solution_that_mixes_positions_is_refused():
    flow = stretched_channel().solve(height=1)
    with pytest.raises(hp.HDGPGDError, match=r"exact velocity.*depends on the others"):
        flow.errors(lambda x: [x[1] * (x[1].max() - x[1]) / 2, 0])


@given(angle=st.floats(0.1, 3), count=st.integers(1, 40))
def test_data_that_are_only_round_off_are_accepted(angle, count):
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    wall = np.linspace(1, 2, count)[None, :, None] * along
    field = PhysicalField(lambda x: across @ x, BOX, (), "It")
    assert np.abs(field(wall, BOX.centre[None])).max() < 1e-15


@pytest.mark.parametrize(("declared", "used"), list(itertools.product([MICRO, MU], repeat=2)))
def test_either_spelling_of_a_name_will_do(declared, used):
    box, points = Box([hp.Parameter(declared, 0, 1)]), np.array([[0.25]])
    assert box.values(box.point({used: 0.25})) == {declared: 0.25}
    ((_, amount),) = hp.motions.translate(0, used)
    for function in (lambda μ: μ, amount, lambda **values: values[declared]):
        assert Coefficient.of(function, box, "It")(points) == 0.25
    assert component_coefficients(lambda μ: (0, μ), box, 2, "It")[1](points) == 0.25
    assert PhysicalField(lambda x, μ: μ, box, (), "It")(np.ones((1, 1, 2)), points) == 0.25
    assert hp.motions.apply(hp.motions.translate(0, declared), (0, 0), **{used: 2})[1] == 2


def test_a_stored_model_answers_to_both_spellings(tmp_path):
    mapping = hp.Mapping([hp.Parameter(MICRO, 0.5, 2)], [(along_y, lambda μ: μ - 1)])
    hp.solve_pgd(stretched_channel(mapping=mapping), progress=False).save(tmp_path / "model.h5")
    model = hp.load(tmp_path / "model.h5")
    assert model.parameters[0].name == MICRO
    for name in (MICRO, MU):
        assert model.output("flow", **{name: 2}) == pytest.approx(8 / 12, rel=1e-4)


def test_names_that_python_reads_alike_are_refused():
    with pytest.raises(hp.HDGPGDError, match="one keyword"):
        Box([hp.Parameter(MICRO, 0, 1), hp.Parameter(MU, 0, 1)])
    with pytest.raises(hp.HDGPGDError, match="twice"):
        Box([hp.Parameter(MICRO, 0, 1)]).point({MICRO: 0, MU: 1})
