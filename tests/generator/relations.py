"""Checks that need no reference: the same physics told in another way, and the laws of balance.

A relation takes a `Case`. It returns False if it does not apply to that problem.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from generator.dice import Dice
from generator.drawing import UNITS, draw_frame, draw_levels
from generator.judging import (
    OVER_PRINTED,
    ROUND_OFF,
    Truth,
    Verdict,
    against_solves,
    against_truth,
    is_excused,
)
from generator.recipe import Frame
from generator.running import Run, along, spread

_MOST_UNKNOWNS = 15_000


@dataclass
class Case:
    """A seed's own run, and all that a relation needs beside it."""

    run: Run
    truth: Truth
    dice: Dice
    verdict: Verdict

    @property
    def recipe(self):
        return self.run.recipe

    def twin(self, recipe):
        run = Run(recipe, self.run)
        self.verdict.other_warnings += [w for w in run.warnings if w not in self.run.warnings]
        return run

    def loosened(self):
        """Tolerances that leave the model's error well below the mesh's, and ask for no more."""
        tolerances, errors = self.recipe.tolerances, self.run.report.mesh_errors
        enough = min(min(errors[name] for name in self.recipe.outputs) / 10, 1e-3)
        output_tol = max(float(f"{enough:.0e}"), tolerances["output_tol"] or 1e-5)
        return tolerances | {"tol": None, "output_tol": output_tol}

    def lighter(self, recipe):
        """The recipe with one parameter, of the shape if there is one, and loosened tolerances."""
        shapes = [name for name in recipe.varied if recipe.quantities[name].shapes]
        kept = self.dice.choice(shapes or recipe.varied)
        others = [name for name in recipe.varied if name != kept]
        fixed = {name: along(recipe.quantities[name], self.dice.random()) for name in others}
        recipe = recipe.with_quantities("value", fixed)
        return replace(recipe, varied=(kept,), tolerances=self.loosened())

    def compare(self, check, recipe, *, same_mesh=False, changed=frozenset()):
        """The outputs of another recipe's model agree within the errors that the two print."""
        pair = self.run, self.twin(recipe)
        points = [recipe.values | point for point in spread(recipe, self.dice, 12)]
        for name, output in self.recipe.outputs.items():
            if changed.intersection(output.feels):
                continue
            if not same_mesh and any(is_excused(run, name) for run in pair):
                continue
            errors = [run.model_error(name) if same_mesh else run.printed(name) for run in pair]
            for point in points:
                values = [run.output(name, point) for run in pair]
                scales = [run.scale(name, max(values, key=abs)) for run in pair]
                printed = sum(e * s for e, s in zip(errors, scales, strict=True)) / scales[0]
                apart = abs(values[0] - values[1]) / scales[0]
                if not apart <= OVER_PRINTED * printed + ROUND_OFF:
                    message = f"{name!r} differs by {apart:.1e}, with {printed:.1e} printed in all"
                    texts = [run.script + run.query(name, point) + "\n" for run in pair]
                    self.verdict.fail(check, message, "\n# The same physics:\n\n".join(texts))
                    break
        return pair[1]


def another_cell(case):
    if not case.recipe.other_cell:
        return False
    other = case.lighter(replace(case.recipe, sketch=case.recipe.other_cell))
    case.compare("another cell", other, changed={"cell"})


def another_level(case):
    recipe = case.recipe
    is_level = recipe.ambient or recipe.gravity
    levels = {"ambient": 0.0, "gravity": 0.0} if is_level else draw_levels(recipe, case.dice)
    if not levels:
        return False
    changed = {"level", "gravity"} if recipe.gravity or levels.get("gravity") else {"level"}
    twin = case.compare("another level", replace(recipe, **levels), same_mesh=True, changed=changed)
    against_solves(twin, case.dice, case.verdict, "another level")
    errors = sorted(run.report.mesh_errors["velocity"] for run in (case.run, twin))
    if not errors[1] <= OVER_PRINTED * errors[0] + ROUND_OFF:
        message = f"the velocity's mesh errors are {errors[0]:.1e} and {errors[1]:.1e}"
        case.verdict.fail("another level", message, twin.script + "print(model)\n")


def another_reference_shape(case):
    recipe = case.recipe
    shapes = {n: recipe.quantities[n] for n in recipe.varied if recipe.quantities[n].shapes}
    if not shapes:
        return False
    values = {name: along(each, case.dice.uniform(0.2, 0.8)) for name, each in shapes.items()}
    case.compare("another reference shape", case.lighter(recipe.with_quantities("value", values)))


def other_coordinates(case):
    """s against log s, and the parameters in another order."""
    recipe = case.recipe
    quantities = {name: recipe.quantities[name] for name in recipe.varied}
    flips = {n: not q.logarithmic for n, q in quantities.items() if q.span[0] > 0 and not q.shapes}
    if not flips and len(quantities) == 1:
        return False
    other = replace(recipe.with_quantities("logarithmic", flips), varied=recipe.varied[::-1])
    twin = case.compare("other coordinates", other, same_mesh=recipe.mapping in ("none", "by hand"))
    against_solves(twin, case.dice, case.verdict, "other coordinates")


def other_units(case):
    units = case.dice.choice([each for each in UNITS if each != case.recipe.units])
    case.compare("other units", case.lighter(replace(case.recipe, units=units, kernel="geo")))


def another_frame(case):
    """A shift, a rotation or a mirror."""
    frame = draw_frame(case.recipe, case.dice) if case.recipe.frame == Frame() else Frame()
    if frame == case.recipe.frame:
        return False
    case.compare("another frame", case.lighter(replace(case.recipe, frame=frame)))


def after_refined(case):
    """A mesh for a third of the printed error has that error, and prints no less than it has."""
    recipe = case.recipe
    worst = max(case.run.report.mesh_errors[name] for name in recipe.outputs)
    if recipe.has("duct") or len(recipe.varied) > 2:
        return False
    goal = float(f"{min(max(worst / 3, 1e-5), 1e-2):.1g}")
    pointwise = recipe.tolerances.get("pointwise", False)
    options = {"output_tol": goal, "pointwise": pointwise, "max_unknowns": _MOST_UNKNOWNS}
    tolerances = {"tol": None, "output_tol": goal / 2, "pointwise": pointwise}
    twin = case.twin(replace(recipe, refined=options, tolerances=tolerances))
    found = Verdict(case.verdict.faults, undecided=case.verdict.undecided)
    against_truth(twin, case.truth, found, "after refined")
    for name in recipe.outputs:
        if (printed := twin.report.mesh_errors[name]) > OVER_PRINTED * goal and not twin.warnings:
            message = f"{name!r} has a mesh error of {printed:.1e}, where {goal:.0e} was asked for"
            case.verdict.fail("after refined", message, twin.script + "print(model)\n")


def balance(case):
    """Of mass, of forces, of power, or reciprocity."""
    recipe = case.recipe
    if not recipe.balances:
        return False
    law = case.dice.choice(sorted(recipe.balances))
    chosen = recipe.balances[law]
    outputs = {f"term_{number}": term[0] for number, term in enumerate(chosen.terms)}
    tolerances = case.loosened() | {"pointwise": False}
    changes = {"outputs": outputs, "tolerances": tolerances, **chosen.changes(recipe)}
    twin = case.twin(replace(recipe, **changes))
    if any(is_excused(twin, name) for name in outputs):
        return None
    for point in spread(twin.recipe, case.dice, 8):
        total = recipe.evaluate(chosen.total, point)
        miss, printed, size, lines = -total, 0.0, 0.0, []
        for name, (_, formula, fixed) in zip(outputs, chosen.terms, strict=True):
            weight = recipe.evaluate(formula, point)
            miss += weight * twin.output(name, point | fixed)
            printed += abs(weight) * twin.peaks[name] * twin.printed(name)
            size += abs(weight) * twin.peaks[name]
            lines.append(f"{twin.query(name, point | fixed)}  # times {weight / twin.unit(name):g}")
        if not abs(miss) <= OVER_PRINTED * printed + ROUND_OFF * size:
            message = f"it is off by {abs(miss) / size:.1e}, with {printed / size:.1e} printed"
            text = twin.script + "\n".join([*lines, f"# The sum should be {total:.10g}.\n"])
            case.verdict.fail(f"{law} balance", message, text)
            break
    return None


def after_damage(case):
    """A run that resumes a checkpoint with one flipped bit says so, and meets its tolerances."""
    with tempfile.TemporaryDirectory() as folder:
        tolerances = case.recipe.tolerances | {"checkpoint": folder}
        recipe = replace(case.recipe, tolerances=tolerances | {"mesh_errors": False})
        Run(recipe, case.run)
        path = case.dice.choice(sorted(Path(folder).glob("step-*.npz")))
        data = bytearray(path.read_bytes())
        data[case.dice.randrange(len(data))] ^= 1 << case.dice.randrange(8)
        path.write_bytes(data)
        twin = Run(recipe, case.run)
    if not any(path.name in each for each in twin.warnings):
        case.verdict.fail("after damage", f"no warning names {path.name}", twin.script)
    against_solves(twin, case.dice, case.verdict, "after damage")


def other_ranks(case):
    run, ranks = case.run, case.dice.choice([2, 3])
    points = spread(run.recipe, case.dice, 4)
    text = run.script + (
        f"points = {[run.recipe.arguments(point) for point in points]}\n"
        "values = {n: [float(model.output(n, **at)) for at in points] for n in model.outputs}\n"
        "if mesh.mesh.comm.rank == 0:\n"
        "    print(__import__('json').dumps([values, model.report.output_errors]))\n"
        f"# On {ranks} ranks.\n"
    )
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", text]
    ended = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if ended.returncode:
        return case.verdict.fail("other ranks", ended.stderr[-600:], text, "crashed")
    values, errors = json.loads(ended.stdout.splitlines()[-1])
    for name, theirs in values.items():
        ours = [run.output(name, point) for point in points]
        pairs = zip(ours, theirs, strict=True)
        apart = max(abs(a - b / run.unit(name)) / run.scale(name, a) for a, b in pairs)
        if (
            not apart
            <= OVER_PRINTED * (printed := run.model_error(name) + errors[name]) + ROUND_OFF
        ):
            message = f"{name!r} differs by {apart:.1e}, with {printed:.1e} printed in all"
            case.verdict.fail("other ranks", message, text)
    return None


RELATIONS = {
    another_cell: 8,
    another_level: 2,
    another_reference_shape: 2,
    other_coordinates: 1.5,
    other_units: 1.5,
    another_frame: 1.5,
    after_refined: 1.2,
    balance: 3,
    other_ranks: 0.25,
    after_damage: 0.5,
}
