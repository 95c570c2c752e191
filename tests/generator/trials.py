"""One seed, from its drawing to its verdict."""

from generator.dice import Dice
from generator.drawing import draw
from generator.judging import Truth, Verdict, against_solves, against_truth
from generator.relations import RELATIONS, Case, other_ranks
from generator.running import Run, ScriptError


def trial(seed, *, mpirun=False):
    """Run the problem of `seed` and judge it. Only with `mpirun` are other ranks started."""
    verdict, dice, check = Verdict(), Dice(f"{seed} judge"), "script"
    try:
        run = Run(draw(seed))
        verdict.warnings, check = run.warnings, "solve"
        if not run.report.converged and not run.warnings:
            verdict.fail(check, "it stopped short with no warning", run.script)
        against_solves(run, dice, verdict)
        truth, check = Truth(run, dice), "fresh mesh"
        against_truth(run, truth, verdict)
        count, order = dice.pick({1: 9, 2: 1}), dice.some(RELATIONS, len(RELATIONS))
        for relation in order:
            if len(verdict.relations) < count and (mpirun or relation is not other_ranks):
                check = relation.__name__.replace("_", " ")
                case = Case(run, truth, Dice(f"{seed} {check}"), verdict)
                verdict.relations += [check] * (relation(case) is not False)
    except ScriptError as error:
        verdict.fail(check, str(error), error.script, error.status)
    return verdict
