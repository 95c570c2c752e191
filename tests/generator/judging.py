"""The two checks of every model: against its own mesh's solution, and against the true flow."""

import re
from dataclasses import dataclass, field

from generator.conditions import JUMP
from generator.running import FIELDS, Run, along, corners, fresh, spread

OVER_TOLERANCE = 1.5  # the most that a converged model's true error may be, over its tolerance
OVER_PRINTED = 2.0  # the most that a true error may be, over the printed one
ROUND_OFF = 1e-9  # a relative error that needs no estimate
_FADED = 1e-4  # of a field's largest size: the least that its error is relative to
_LEVELS = 3
_OUTSIDE = 0.05  # of the fluid: the most that may lie beyond a model's coarse facets


@dataclass
class Verdict:
    """What was found of one seed.

    Attributes:
        faults: For each, the "check" that failed, its "status", a "message", and a "script".
        warnings: Those of the seed's own script.
        relations: The names of those that were drawn.
        other_warnings: Those of the relations' scripts.
        undecided: What the fresh meshes were not good enough to judge.
        excused: Low estimates whose cause a warning gave.
        over_tolerance: The worst true error over its tolerance, if the model converged.
        model_ratios: Each printed error of the model over the true one.
        mesh_ratios: Likewise with the mesh's, where the fresh meshes give the true one.
    """

    faults: list[dict] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    relations: list[str] = field(default_factory=list)
    other_warnings: list[str] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)
    excused: list[str] = field(default_factory=list)
    over_tolerance: float | None = None
    model_ratios: list[float] = field(default_factory=list)
    mesh_ratios: list[float] = field(default_factory=list)

    def fail(self, check, message, script, status="silently wrong"):
        self.faults.append({"check": check, "status": status, "message": message, "script": script})

    @property
    def status(self):
        found = [fault["status"] for fault in self.faults]
        worst = [each for each in ("silently wrong", "crashed", "refused") if each in found]
        if not worst and self.undecided:
            return "undecided"
        return worst[0] if worst else "warned" if self.warnings else "converged"

    def __str__(self):
        faults = (f"{each['check']}: {each['message']}\n\n{each['script']}" for each in self.faults)
        return "\n".join([self.status, *self.warnings, *self.undecided, *faults])


def is_excused(run, name):
    """Whether a warning gives a cause, which this problem has, for a low estimate of its mesh's.

    A warning that names some outputs excuses no other.
    """
    for warning in run.warnings:
        named = [each for each in run.recipe.outputs if repr(each) in warning]
        if name in named and run.printed(name) >= 1:
            return True
        has_cause = any(re.search(cause, warning, re.IGNORECASE) for cause in run.recipe.hazards)
        if has_cause and (name in named or not named):
            return True
    return False


def _model_errors(run, points):
    """For each field and output, its true error at each point."""
    errors, sizes = {name: [] for name in (*FIELDS, *run.recipe.outputs)}, []
    for point in points:
        outputs, samples = run.solve(point)
        ours = run.guarded(run.problem.evaluate, run.model, **run.recipe.arguments(point))
        for name, miss in samples.misses(*map(samples.of, (ours.velocity, ours.pressure))).items():
            errors[name].append(miss)
        sizes.append(samples.sizes())
        for name, value in outputs.items():
            errors[name].append(abs(run.output(name, point) - value) / run.scale(name, value))
    for name in FIELDS:
        least = _FADED * max(each[name] for each in sizes)
        errors[name] = [e / max(s[name], least) for e, s in zip(errors[name], sizes, strict=True)]
    return errors


def against_solves(run, dice, verdict, check="solve"):
    """The model against `problem.solve`, at points that the judge chooses."""
    count = 5 if run.recipe.has("duct") else 6 + 9 * len(run.recipe.varied)
    points, tolerances = spread(run.recipe, dice, count), run.recipe.tolerances
    for name, errors in _model_errors(run, points).items():
        errors = [error if error == error else float("inf") for error in errors]
        true, printed = max(errors), run.model_error(name)
        tolerance = run.report.converged and tolerances["tol" if name in FIELDS else "output_tol"]
        text = run.script + run.query(name, points[errors.index(true)]) + "\n"
        if tolerance:
            verdict.over_tolerance = max(verdict.over_tolerance or 0, true / tolerance)
        if true > ROUND_OFF:
            verdict.model_ratios.append(printed / true)
        if tolerance and true > OVER_TOLERANCE * tolerance:
            message = f"{name!r} is off by {true:.1e}, {true / tolerance:.3g} times its tolerance"
            verdict.fail(check, f"{message}, with {printed:.1e} printed", text)
        elif not true <= OVER_PRINTED * printed + ROUND_OFF:
            verdict.fail(check, f"{name!r} is off by {true:.1e}, with {printed:.1e} printed", text)


class Truth:
    """Solutions of a recipe on ever finer meshes of single shapes, each made once."""

    def __init__(self, run, dice):
        self._recipe, self._solved = run.recipe, {}
        self.points = self._points(run, dice)

    def _points(self, run, dice):
        """The shape that the model calls its worst, and the opposite corner or one at random."""
        recipe, points = run.recipe, []
        quantities = {name: recipe.quantities[name] for name in recipe.varied}
        worst = recipe.point(run.report.mesh_error_shapes[next(iter(recipe.outputs))])
        opposite = {n: q.span[worst[n] < along(q, 0.5)] for n, q in quantities.items()}
        within = {name: along(each, dice.random()) for name, each in quantities.items()}
        for point in worst, dice.choice([opposite, within]):
            for name, quantity in quantities.items():
                point[name] = min(max(point[name], quantity.resolved[0]), quantity.resolved[1])
            points += [point] * (point not in points)
        return points

    def solved(self, point, level):
        key = tuple(sorted(point.items())), level
        if key not in self._solved:
            self._solved[key] = Run(fresh(self._recipe, point, level)).solve({})
        return self._solved[key]


def _true_errors(run, truth, point, level, least):
    """The model's errors, if the solution on the judge's mesh of this level is the true one."""
    outputs, samples = truth.solved(point, level)
    errors = {n: (run.output(n, point) - v) / run.scale(n, v) for n, v in outputs.items()}
    probed = run.guarded(run.model.probe, samples.points, **run.recipe.arguments(point))
    misses = samples.misses(*probed, same_level=run.recipe.is_open, may_lack=_OUTSIDE)
    sizes = samples.sizes()
    # Beside a jump in the velocity, the true pressure has no L² norm.
    for name in FIELDS[: 1 if JUMP in run.recipe.hazards else 2]:
        errors[name] = misses[name] / max(sizes[name], least[name])
    return errors


def against_truth(run, truth, verdict, check="fresh mesh"):
    """The model against fresh meshes. The last two differ by more than the last one's error."""
    sizes = [run.solve(point)[1].sizes() for point in corners(run.recipe)]
    least = {name: _FADED * max(each[name] for each in sizes) for name in FIELDS}
    found = {}

    def allowed(name):
        return OVER_PRINTED * run.printed(name) + ROUND_OFF

    for point in truth.points:
        fine = _true_errors(run, truth, point, 1, least)
        for level in range(2, _LEVELS + 1):
            coarse, fine = fine, _true_errors(run, truth, point, level, least)
            bounds = {name: (abs(e), abs(e - coarse[name])) for name, e in fine.items()}
            if all(abs(true - allowed(name)) >= doubt for name, (true, doubt) in bounds.items()):
                break
        for name, (true, doubt) in bounds.items():
            found.setdefault(name, []).append((true, doubt, point, level))

    for name, rows in found.items():
        true, doubt, point, level = max(rows, key=lambda row: row[0] - row[1])
        printed = run.printed(name)
        message = f"{name!r} is off by {true:.2e} ± {doubt:.0e}, with {printed:.2e} printed"
        if true > max(3 * doubt, ROUND_OFF) and run.model_error(name) < printed / 2 < float("inf"):
            verdict.mesh_ratios.append(printed / true)
        is_low = not true - doubt <= allowed(name)
        has_no_digit = name not in FIELDS and true - doubt > 1
        if is_low and is_excused(run, name):
            verdict.excused.append(message)
        elif is_low or (has_no_digit and not any(repr(name) in each for each in run.warnings)):
            text = run.script + run.query(name, point)
            if name not in FIELDS:
                value = truth.solved(point, level)[0][name] * run.unit(name)
                text += f"\n# A fresh, finer mesh of this shape gives {value:.10g}."
            verdict.fail(check, message, text + "\n")
        elif any(row[0] + row[1] > allowed(name) for row in rows) and not is_excused(run, name):
            verdict.undecided.append(message)
