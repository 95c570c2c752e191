"""Random problems keep their word, and their judge knows one that does not."""

import copy
import functools
import statistics
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from generator import conditions, geometries
from generator.dice import Dice
from generator.drawing import draw
from generator.judging import Truth, Verdict, against_solves, against_truth
from generator.recipe import Balance
from generator.relations import Case, balance
from generator.running import Run, ScriptError, fresh
from generator.trials import trial
from generator.writing import script

# The first six hold what estimates tend to miss: a slip wall across a periodic side, an
# ambient pressure, a stretched duct, decades of resistance, an ordinary ending, and jumping data.
# Then come a drag whose whole error is the mapping's, and two dissipations.
SEEDS = [18, 25, 47, 51, 62, 93]
SEEDS += [pytest.param(seed, marks=pytest.mark.nightly) for seed in (1201, 1066, 1228)]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_problem_converges_and_prints_its_true_error(seed):
    verdict = trial(seed)
    assert verdict.status == "converged", str(verdict)
    assert verdict.over_tolerance is not None and verdict.relations
    assert statistics.median(verdict.model_ratios + verdict.mesh_ratios) < 10


def test_an_output_that_is_lost_on_some_shapes_alone_draws_a_warning():
    verdict = trial(1236)
    assert verdict.status == "warned" and "no correct digit in 'shear'" in verdict.warnings[0]


@functools.cache
def recipes():
    return [draw(seed) for seed in range(500)]


def test_a_seed_always_gives_the_same_valid_script():
    for seed, recipe in enumerate(recipes()):
        assert script(recipe) == script(draw(seed))
        for each in recipe, fresh(recipe, {}, 2):
            compile(script(each), f"seed {seed}", "exec")


def test_every_feature_is_drawn_and_those_that_draw_a_warning_are_rare():
    drawn = {feature for recipe in recipes() for feature in recipe.features}
    tables = geometries.FAMILIES, geometries.BODIES, geometries.ROOFS, conditions.FLOORS
    assert {each.__name__.replace("_", " ") for table in tables for each in table} <= drawn
    assert 0.02 < sum(bool(recipe.hazards) for recipe in recipes()) / len(recipes()) < 0.12


@pytest.fixture(scope="module")
def sound():
    """A post in a channel, under a pressure drop."""
    wanted = {"channel", "post", "pressure ends", "still body"}
    simple = (each for each in recipes() if not each.hazards and not each.has("resistance"))
    recipe = next(each for each in simple if wanted <= set(each.features))
    plain = replace(recipe, varied=("drop", "nu"), mapping="none", ambient=0.0, gravity=0.0)
    outputs, tolerances = {"drag": conditions.force("body")}, {"tol": 1e-3, "output_tol": 1e-5}
    run = Run(replace(plain, outputs=outputs, tolerances=tolerances, degree=3, order=3))
    return run, Truth(run, Dice(0))


def failed_checks(run, truth):
    verdict = Verdict(warnings=run.warnings)
    against_solves(run, Dice(0), verdict)
    against_truth(run, truth, verdict)
    assert not verdict.undecided
    assert (verdict.status == "silently wrong") == bool(verdict.faults)
    return {fault["check"] for fault in verdict.faults}


def altered(run, **attributes):
    run = copy.copy(run)
    vars(run).update(attributes)
    return run


def test_the_judge_fails_a_model_that_misses_its_tolerance(sound):
    run, truth = sound
    assert not failed_checks(run, truth)
    wrong = altered(run)
    wrong.output = lambda name, point: (1 + 2e-5) * run.output(name, point)
    assert failed_checks(wrong, truth) == {"solve"}


def test_the_judge_fails_fields_that_are_not_numbers(sound):
    run, truth = sound

    def probe(points, **_):
        return np.nan * points, np.nan * points[:, 0]

    model = SimpleNamespace(probe=probe, output=run.model.output)
    verdict = Verdict()
    against_truth(altered(run, model=model), truth, verdict)
    assert verdict.status == "silently wrong"


def test_the_judge_fails_a_low_estimate_unless_a_warning_gives_its_cause(sound):
    run, truth = sound
    report = replace(run.report, mesh_errors=run.report.mesh_errors | {"drag": 1e-12})
    jumping = replace(run.recipe, hazards=[conditions.JUMP])
    for recipe, warning, expected in [
        (run.recipe, "The data jump at (1, 0).", {"fresh mesh"}),
        (jumping, "The mesh nearly folds.", {"fresh mesh"}),
        (jumping, "The data jump at (1, 0).", set()),
    ]:
        wrong = altered(run, report=report, recipe=recipe, warnings=[warning])
        assert failed_checks(wrong, truth) == expected


def test_a_relation_fails_other_physics_with_a_script_that_shows_it(sound, capsys):
    run, truth = sound
    case = Case(run, truth, Dice(0), Verdict())
    case.compare("the same", run.recipe)
    assert not case.verdict.faults
    radius = 1.05 * run.recipe.values["radius"]
    case.compare("a larger post", run.recipe.with_quantities("value", {"radius": radius}))
    (fault,) = case.verdict.faults
    exec(fault["script"], {})
    assert capsys.readouterr().out.count("{'drag': ") == 2


def test_a_balance_fails_without_one_of_its_terms(sound):
    run, truth = sound
    whole = run.recipe.balances["mass"]
    for law, faults in (whole, 0), (Balance(whole.terms[:1]), 1):
        recipe = replace(run.recipe, balances={"mass": law})
        case = Case(altered(run, recipe=recipe), truth, Dice(0), Verdict())
        balance(case)
        assert len(case.verdict.faults) == faults


@pytest.mark.parametrize(("text", "status"), [("None", "refused"), ("1 / 0", "crashed")])
def test_an_exception_is_a_failure_that_carries_its_script(sound, text, status):
    run, _ = sound
    with pytest.raises(ScriptError) as caught:
        Run(replace(run.recipe, conditions=run.recipe.conditions | {"body": lambda _: text}), run)
    assert caught.value.status == status
    assert f"'body': {text}," in caught.value.script
