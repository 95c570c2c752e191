"""A script that has been run, and what the judge asks of it. Its answers have no units."""

import functools
import itertools
import math
import traceback
import warnings
from dataclasses import replace

import numpy as np

import dolfinx_hdgpgd as hp
from generator.measuring import Samples
from generator.writing import parts

FIELDS = ("velocity", "pressure")
_CROSSING_FLOOR = 1e-2  # of its peak: the least that a pointwise error is against, near a zero
_CLEAR = 1e-4  # of its peak: an output that stays above this on a grid does not reach zero
_FINEST = 1e-11  # of its peak: the least error that a pointwise tolerance asks for


class ScriptError(Exception):
    """The product raised an exception for this `script`."""

    def __init__(self, error, text):
        self.status = "refused" if isinstance(error, hp.HDGPGDError) else "crashed"
        self.script, trace = text, traceback.format_exception(error)
        super().__init__(str(error) if self.status == "refused" else "".join(trace[-3:]))


def along(quantity, share, in_logarithm=True):
    """The value that lies this far along the span."""
    low, high = quantity.span
    if share in (0, 1):
        return quantity.span[int(share)]
    if in_logarithm and low >= 0 and high > 10 * low:
        low = low or 1e-3
        value = low * (high / low) ** share
    else:
        value = low + share * (high - low)
    return min(max(float(f"{value:.5g}"), quantity.span[0]), high)


def corners(recipe):
    spans = [recipe.quantities[name].span for name in recipe.varied]
    return [dict(zip(recipe.varied, ends, strict=True)) for ends in itertools.product(*spans)]


def spread(recipe, dice, count):
    """The corners of the box, and `count` points on its faces and within it.

    Most are even in the logarithm, and each parameter's are one to a stratum.
    """
    names, rows = recipe.varied, []
    columns = [
        dice.sample([(n + dice.random()) / count for n in range(count)], count) for _ in names
    ]
    for number, shares in enumerate(map(list, zip(*columns, strict=True))):
        if len(names) > 1 and number % 3:
            shares[dice.randrange(len(names))] = dice.randrange(2)
        rows.append((shares, number % 5 != 4))
    return corners(recipe) + [
        {n: along(recipe.quantities[n], s, in_log) for n, s in zip(names, shares, strict=True)}
        for shares, in_log in rows
    ]


class Run:
    """Runs the script of `recipe`. If its shapes are those of the run `beside`, they are shared."""

    def __init__(self, recipe, beside=None):
        imports, self._shapes, flow = parts(recipe)
        self.recipe, self.script = recipe, imports + self._shapes + flow
        is_shared = beside and beside._shapes == self._shapes
        self._names = dict(beside._names) if is_shared else {}
        code = compile(imports + flow if is_shared else self.script, "<script>", "exec")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.guarded(exec, code, self._names)
        ignored = (DeprecationWarning, PendingDeprecationWarning, ResourceWarning)
        self.warnings = [str(w.message) for w in caught if not issubclass(w.category, ignored)]
        self.problem, self.model = self._names["problem"], self._names.get("model")
        if self.model:
            self.report = self.model.report
            self.warnings = list(dict.fromkeys(self.warnings + self.report.notes))

    def guarded(self, function, /, *arguments, **keywords):
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            where = f"# It fails in {function.__name__}, at {keywords}.\n" if keywords else ""
            raise ScriptError(error, self.script + where) from error

    def unit(self, name):
        return self.recipe.unit(self.recipe.outputs[name].kind)

    def output(self, name, point):
        """According to the model."""
        arguments = self.recipe.arguments(point)
        return float(self.guarded(self.model.output, name, **arguments)) / self.unit(name)

    def solve(self, point):
        """The full-order outputs, and the `Samples` of the fields."""
        flow = self.guarded(self.problem.solve, **self.recipe.arguments(point))
        outputs = {name: value / self.unit(name) for name, value in flow.outputs.items()}
        return outputs, Samples(flow, self.recipe)

    @functools.cached_property
    def _on_grid(self):
        """Each output on a grid that is even in the logarithm."""
        recipe = self.recipe
        shares = np.linspace(0, 1, math.ceil(200 ** (1 / len(recipe.varied))))
        axes = [[along(recipe.quantities[n], share) for share in shares] for n in recipe.varied]
        rows = [
            recipe.arguments(dict(zip(recipe.varied, p, strict=True)))
            for p in itertools.product(*axes)
        ]
        grid = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return {name: self.model.output(name, **grid) / self.unit(name) for name in recipe.outputs}

    @functools.cached_property
    def peaks(self):
        """The largest magnitude of each output."""
        return {name: float(np.abs(values).max()) for name, values in self._on_grid.items()}

    def scale(self, name, value):
        """What the error of an output is relative to where it has this true value."""
        tolerances, peak = self.recipe.tolerances, self.peaks[name]
        if tolerances.get("pointwise"):
            values = self._on_grid[name] * np.sign(self._on_grid[name][0])
            keeps_sign = self.recipe.outputs[name].keeps_sign or values.min() > _CLEAR * peak
            peak *= _FINEST / tolerances["output_tol"] if keeps_sign else _CROSSING_FLOOR
        return max(abs(value), peak, 1e-300)

    def model_error(self, name):
        """As printed."""
        return (self.report.field_errors | self.report.output_errors)[name]

    def printed(self, name):
        """The model's error and the mesh's."""
        return self.model_error(name) + self.report.mesh_errors[name]

    def query(self, name, point):
        """A line for the script, which shows an output or a field at a point."""
        at = self.recipe.arguments(point)
        if name in FIELDS:
            return f"print(model, problem.check(model, {at}))"
        return f"print(model, model.output({name!r}, **{at}), problem.solve(**{at}).outputs)"


def fresh(recipe, point, level):
    """The recipe of one shape alone, on the judge's mesh of this level.

    That is graded to every singular point, and has a vertex wherever the data jump.
    """
    fixed = recipe.with_quantities("value", point)
    degree = max(recipe.degree, 2) + level
    if recipe.has("duct"):
        fixed.sketch = replace(recipe.sketch, size=max(point.get("depth", 1), 1) ** 0.5 * 1.1)
    return replace(
        fixed, varied=(), mapping="none", refined=None, level=level, degree=degree,
        order=min(degree + 1, 6) if recipe.sketch.is_curved else 1,
        kernel="geo", form="function",
    )  # fmt: skip
