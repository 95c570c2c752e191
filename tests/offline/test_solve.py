"""From a problem to a model, and back to a flow."""

import copy

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from flows import SIDES, along_y, cavity, stretched_channel, total, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.hdg import separation

pytestmark = pytest.mark.parallel

SHAPE = {"height": 1.7, "bend": -0.1}
POINTS = [[0.5, 0.3], [0.2, 1.1], [0.8, 1.6]]


@pytest.fixture(scope="module")
def problem():
    return cavity()


@pytest.fixture(scope="module")
def model(problem):
    return hp.solve_pgd(problem)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.lengthy
def test_the_true_errors_meet_the_request(problem, tolerance):
    model = hp.solve_pgd(problem, tol=tolerance, output_tol=tolerance)
    check = problem.check(model, 30)
    assert model.report.converged and model.report.error <= tolerance
    assert max(*check.field_errors.values(), *check.output_errors.values()) <= 1.5 * tolerance


@pytest.mark.parametrize("method", ["accelerated", hp.Greedy(amplitude_tol=2e-2)])
def test_the_ranks_give_the_serial_answer(problem, method):
    tolerances = {} if method == "accelerated" else {"tol": None, "output_tol": None}
    shared, alone = (
        hp.solve_pgd(each, method=method, **tolerances) for each in (problem, cavity(MPI.COMM_SELF))
    )
    assert shared.report.history["modes"] == alone.report.history["modes"]
    assert shared.output("drag", **SHAPE) == pytest.approx(alone.output("drag", **SHAPE), rel=1e-9)
    for ours, theirs in zip(
        *(each.probe(POINTS, **SHAPE) for each in (shared, alone)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_check_measures_what_ufl_measures(problem):
    with pytest.warns(hp.ConvergenceWarning, match="max_factorisations=2 was reached"):
        rough = hp.solve_pgd(problem, max_factorisations=2)
    assert not rough.report.converged and rough.report.factorisations == 2
    exact, flow = problem.solve(**SHAPE), problem.evaluate(rough, **SHAPE)
    u, p = exact.velocity.copy(), exact.pressure.copy()
    u.x.array[:] -= flow.velocity.x.array
    p.x.array[:] -= flow.pressure.x.array
    stress = total(exact, exact.pressure**2 + ufl.inner(exact.mixed, exact.mixed))
    squares = total(exact, u**2) / total(exact, exact.velocity**2), total(exact, p**2) / stress
    found = problem.check(rough, [SHAPE]).field_errors
    assert [found["velocity"], found["pressure"]] == pytest.approx(np.sqrt(squares), rel=1e-6)
    assert min(found.values()) > 1e-3


def test_a_loaded_model_goes_back_into_the_problem(problem, model, shared_path):
    model.save(shared_path / "model.h5")
    flow, exact = (
        problem.evaluate(hp.load(shared_path / "model.h5"), **SHAPE),
        problem.solve(**SHAPE),
    )
    assert flow.outputs == pytest.approx(exact.outputs, rel=1e-4)
    for name in ("velocity", "trace"):
        np.testing.assert_allclose(*(getattr(f, name).x.array for f in (flow, exact)), atol=2e-3)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: cavity(degree=1), "degree"),
        (lambda: cavity(viscosity=2), "viscosity"),
        (lambda: cavity(source=(1, 0)), "differ in their boundary data or source"),
        (lambda: cavity(outputs={"drag": hp.Force("top", 0, scale=-1)}), "their output 'drag'"),
        (lambda: cavity(boundaries={"top": hp.Slip(), SIDES[:3]: hp.NoSlip()}), "conditions"),
    ],
)
def test_the_model_of_another_problem_is_refused(model, other, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        other().evaluate(model, **SHAPE)


def test_the_model_of_another_mapping_is_refused():
    model = hp.solve_pgd(stretched_channel())
    mapping = hp.Mapping(model.parameters, [(along_y, lambda height: height - 1.01)])
    with pytest.raises(hp.HDGPGDError, match="another mesh or mapping"):
        stretched_channel(mapping=mapping).evaluate(model, height=1)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.lengthy
def test_an_output_that_is_zero_throughout_does_not_stall(method):
    outputs = {
        "flow": hp.FlowRate("right"),
        "leak": hp.FlowRate("top"),
        "net": hp.FlowRate(SIDES[:4]),
    }
    outputs["lift"] = hp.Force(("top", "bottom"), "y")
    model = hp.solve_pgd(stretched_channel(outputs=outputs), method=method, output_tol=1e-4)
    assert model.report.converged
    assert model.output("flow", height=2) == pytest.approx(8 / 12, rel=1.5e-4)
    assert model.output("leak", height=1.3) == 0 and abs(model.output("net", height=1.3)) < 1e-10


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.parametrize("velocity", [(0, 0), (1, 2)])
def test_a_fluid_at_rest_or_in_uniform_motion(method, velocity):
    problem = stretched_channel(boundaries={SIDES[:4]: hp.Velocity(velocity)})
    model = hp.solve_pgd(problem, method=method)
    found, pressure = model.probe([[0.5, 0.4]], height=1.2)
    assert model.report.converged
    np.testing.assert_allclose([*found[0], *pressure], [*velocity, 0], atol=1e-9)


def test_a_parameter_may_reverse_the_flow_and_leave_the_shape_alone():
    mapping = hp.Mapping([hp.Parameter("drop", -1, 1)])
    sides = {
        "left": hp.Pressure([(1, lambda drop: drop)]),
        "right": hp.Traction(),
        (2, 3): hp.NoSlip(),
    }
    model = hp.solve_pgd(stretched_channel(mapping=mapping, boundaries=sides))
    assert model.report.modes == 1
    assert model.output("flow", drop=[-1, 0, 0.5]) == pytest.approx([-1 / 12, 0, 1 / 24], abs=1e-12)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.lengthy
def test_a_factor_of_three_parameters(method):
    def height(a, b, c):
        return np.sqrt(a + b * c)

    parameters = [hp.Parameter(name, 0.8, 1.2) for name in "abc"]
    mapping = hp.Mapping(parameters, [(along_y, lambda a, b, c: height(a, b, c) - 1)])
    model = hp.solve_pgd(
        stretched_channel(cells=2, mapping=mapping), method=method, tol=None, output_tol=1e-2
    )
    values = dict(zip("abc", np.random.default_rng(0).uniform(0.8, 1.2, (3, 20)), strict=True))
    np.testing.assert_allclose(
        model.output("flow", **values), height(**values) ** 3 / 12, atol=1e-2 * 2.64**1.5 / 12
    )


@pytest.mark.lengthy
def test_data_with_a_kink_that_slides_over_the_mesh(monkeypatch):
    jet = hp.Velocity(hp.Physical(lambda x: [np.maximum(x[1] * (0.45 - x[1]), 0), 0]))
    problem = stretched_channel(
        boundaries={"left": jet, "right": hp.Traction(), (2, 3): hp.NoSlip()}
    )
    assert max(problem.check(hp.solve_pgd(problem), 20).field_errors.values()) < 1.5e-3
    monkeypatch.setattr(separation, "_MOST_TERMS", 3)
    with pytest.raises(hp.HDGPGDError, match="velocity on 'left' cannot be separated"):
        hp.solve_pgd(problem)


@pytest.mark.lengthy
def test_units_do_not_matter():
    def in_units(metre, viscosity, speed):
        lid = hp.Velocity(hp.Physical(lambda x: [speed * np.sin(np.pi * x[0] / metre) ** 2, 0]))
        height = hp.Parameter("height", 0.5 * metre, 2 * metre)
        problem = hp.StokesProblem(
            unit_box(2, 4, move=lambda nodes: nodes * metre),
            hp.Mapping([height], [(along_y, lambda height: height / metre - 1)]),
            boundaries={"top": lid, SIDES[:3]: hp.NoSlip()},
            outputs={"drag": hp.Force("top", 0)},
            degree=2,
            viscosity=viscosity,
        )
        model = hp.solve_pgd(problem)
        drag = model.output("drag", height=1.5 * metre) / (viscosity * speed)
        return model.report.modes, model.report.factorisations, drag

    assert in_units(1e-6, 1e-3, 1e-5) == pytest.approx(in_units(1, 1, 1), rel=1e-9)


def test_a_checkpoint_moves_between_numbers_of_ranks(problem, model, shared_path):
    if MPI.COMM_WORLD.rank == 0:
        hp.solve_pgd(
            cavity(MPI.COMM_SELF),
            tol=None,
            output_tol=None,
            max_factorisations=3,
            checkpoint=shared_path,
        )
    MPI.COMM_WORLD.barrier()
    resumed = hp.solve_pgd(problem, checkpoint=shared_path)
    assert len(list(shared_path.iterdir())) == resumed.report.factorisations > 3
    assert resumed.output("drag", **SHAPE) == pytest.approx(model.output("drag", **SHAPE), rel=1e-4)


def test_progress_is_shown_on_rank_0_alone(capsys):
    hp.solve_pgd(stretched_channel())
    assert ("factorisations=" in capsys.readouterr().err) == (MPI.COMM_WORLD.rank == 0)
    hp.solve_pgd(stretched_channel(), progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.lengthy
def test_greedy_says_when_it_stops_short(problem):
    with pytest.warns(hp.ConvergenceWarning, match="max_modes=2"):
        model = hp.solve_pgd(problem, method="greedy", max_modes=2)
    assert not model.report.converged and model.report.modes == 2
    true = problem.check(model).field_errors["velocity"]
    assert model.report.field_errors["velocity"] == pytest.approx(true, rel=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"output_tol": "1e-3"}, "output_tol must be"),
        ({"method": "gready"}, "Did you mean 'greedy'"),
        ({"tol": None, "output_tol": None}, "Nothing would end this run"),
        ({"max_modes": 0}, "max_modes"),
        ({"method": "greedy", "checkpoint": "folder"}, "reduced basis method alone"),
        ({"checkpoint": __file__}, "cannot be used"),
    ],
)
def test_bad_arguments(problem, arguments, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        hp.solve_pgd(problem, **arguments)


def test_check_takes_values_by_name(problem, model):
    assert problem.check(model, SHAPE).points == [SHAPE]
    with pytest.raises(hp.HDGPGDError, match="list of dicts"):
        problem.check(model, [1.5])


def test_a_model_on_one_rank_can_be_copied():
    model = hp.solve_pgd(stretched_channel(MPI.COMM_SELF))
    _, pressure = copy.deepcopy(model).probe([[0.25, 0.3]], height=1)
    assert pressure == pytest.approx([0.75], rel=1.5e-3)


def test_a_problem_with_no_parameters_has_no_model():
    with pytest.raises(hp.HDGPGDError, match="no parameters"):
        hp.solve_pgd(stretched_channel(mapping=None))


@pytest.mark.parametrize("names", [("reduced_basis", "accelerated"), ("progressive", "greedy")])
@pytest.mark.lengthy
def test_each_method_has_two_names(names):
    options = {"tol": 0.1, "output_tol": None, "mesh_errors": False, "progress": False}
    new, old = (hp.solve_pgd(stretched_channel(), method=name, **options) for name in names)
    assert (new.report.method, old.report.method) == names
    assert names[0] in repr(new) and names[0] in repr(old) and names[1] not in repr(old)
    assert new.output("flow", height=1.3) == old.output("flow", height=1.3)
