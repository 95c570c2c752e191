"""From a recipe to its script."""

import re

from generator.recipe import Frame, rounded

_NAME = re.compile(r"\b[a-z_]+\b")
_MATH = ("cos", "hypot", "pi", "sin")


class Writer:
    """Turns formulas without units into the script's text, in its units and its frame."""

    def __init__(self, recipe):
        self.recipe, self.functions = recipe, {}
        self._dim = 3 if recipe.has("duct") else 2

    def number(self, value, kind="number"):
        return f"{rounded(value * self.recipe.unit(kind)) + 0:.14g}"

    def times(self, text, kind):
        if self.recipe.unit(kind) == 1:
            return text
        return f"{self.number(1, kind)} * {text if text.isidentifier() else f'({text})'}"

    def parameters_in(self, *formulas):
        names = _NAME.findall(" ".join(formulas))
        return [self.recipe.argument(name) for name in self.recipe.varied if name in names]

    def fixed(self, formula):
        """The formula with numbers for the quantities that do not vary."""
        recipe = self.recipe
        if not self.parameters_in(formula) and not re.search(r"\b[xy]\b|\(", formula):
            return self.number(recipe.evaluate(formula))

        def replaced(match):
            name = match[0]
            if name not in recipe.quantities:
                return name
            if name not in recipe.varied:
                value = recipe.values[name]
                return self.number(value) if value >= 0 else f"({self.number(value)})"
            quantity = recipe.quantities[name]
            text = f"10**log_{name}" if quantity.logarithmic else name
            if recipe.unit(quantity.kind) != 1:
                return f"({text} / {self.number(1, quantity.kind)})"
            return f"({text})" if quantity.logarithmic else text

        return _NAME.sub(replaced, formula)

    def factor(self, formula, kind="number"):
        """A number, or a function of the parameters."""
        if not (names := self.parameters_in(formula)):
            return self.number(self.recipe.evaluate(formula), kind)
        quantity = self.recipe.quantities.get(formula)
        if quantity and quantity.kind == kind:
            return f"lambda {names[0]}: {'10**' * quantity.logarithmic}{names[0]}"
        return f"lambda {', '.join(names)}: {self.times(self.fixed(formula), kind)}"

    def coefficient(self, formula, kind="number"):
        """A factor, or the name of a parameter."""
        text = self.factor(formula, kind)
        return repr(formula) if text == f"lambda {formula}: {formula}" else text

    def components(self, x, y):
        """Those of a vector in the script's frame."""
        return [rounded(each) + 0 for each in self.recipe.frame.turned(x, y)] + [0] * (
            self._dim - 2
        )

    def direction(self, x, y):
        return f"({', '.join(map(self.number, self.components(x, y)))})"

    def position(self, x, y):
        """A point of the meshed shape."""
        turned = self.components(self.recipe.evaluate(x), self.recipe.evaluate(y))
        pairs = zip(turned, self.recipe.frame.shift, strict=False)
        return f"({', '.join(self.number(a + b, 'length') for a, b in pairs)})"

    def moving_position(self, x, y):
        """A point that follows the parameters, and so is the same one from any meshed shape."""
        if not (names := self.parameters_in(x, y)):
            return self.position(x, y)
        return f"lambda {', '.join(names)}: ({self.placed(self.fixed(x), self.fixed(y))},)"

    def placed(self, x, y):
        """The coordinates of a point whose place in the recipe these two variables hold."""
        if self.recipe.frame == Frame():
            return f"{self.times(x, 'length')}, {self.times(y, 'length')}"
        return "*" + self.times(f"AXES @ ({x}, {y}) + SHIFT", "length").join("()")

    def in_geo(self, x, y):
        """The coordinates of a point in Gmsh's own language."""
        axes = zip(
            self.components(1, 0), self.components(0, 1), self.recipe.frame.shift, strict=True
        )
        x, y = self.fixed(x), self.fixed(y)
        text = ", ".join(
            self.times(f"{a} * ({x}) + {b} * ({y}) + {c}", "length") for a, b, c in axes
        )
        return re.sub(rf"\b({'|'.join(_MATH)})\b", lambda m: m[0].title(), text.replace("**", "^"))

    def unplaced(self):
        """The recipe's x and y of the points X."""
        length = self.recipe.unit("length")
        place = f"X[:2] / {length:g}" if length != 1 else "X[:2]"
        return place if self.recipe.frame == Frame() else f"AXES.T @ ({place} - SHIFT[:, None])"

    def uniform(self, formula, kind, direction=None):
        """Data that are the same everywhere: a scalar, or a vector along `direction`."""
        if self.parameters_in(formula):
            field = self.direction(*direction) if direction else "1.0"
            return f"[({field}, {self.factor(formula, kind)})]"
        size = self.recipe.evaluate(formula) * self.recipe.unit(kind)
        return self.direction(*(size * c for c in direction)) if direction else self.number(size)

    def field(self, name, kind, *formulas):
        """Data from the formulas in x and y of a scalar, or of a vector's two components."""
        values = [self.fixed(f if re.search(r"\b[xy]\b", f) else f"{f} + 0 * x") for f in formulas]
        value = values[0] if len(values) == 1 else f"np.array([{', '.join(values)}])"
        if self.recipe.frame != Frame() and len(values) > 1:
            value = f"AXES @ {value}"
        self.functions[name] = [
            f"def {name}({', '.join(['X', *self.parameters_in(*formulas)])}):",
            f"    x, y = {self.unplaced()}",
            f"    return {self.times(value, kind)}",
        ]
        return f"hp.Physical({name})"


def _axes(writer):
    frame = writer.recipe.frame
    axes = f"np.array([{writer.direction(1, 0)}, {writer.direction(0, 1)}]).T"
    return [f"AXES, SHIFT = {axes}, np.array({frame.shift})", "", ""] * (frame != Frame())


def _files(**texts):
    """Lines that write these files, and leave the path of the last as `geometry`."""
    lines = ["folder = tempfile.TemporaryDirectory()"]
    for name, text in texts.items():
        path = f"geometry = Path(folder.name, {name.replace('_', '.')!r})"
        lines += [path, "geometry.write_text('''", *text, "''')"]
    return lines


def _geometry(writer):
    """Lines that leave `geometry`. A file has plain assignments, as strangers write them."""
    recipe = writer.recipe
    shapes = [name for name in recipe.varied if recipe.quantities[name].shapes]
    constants = [f"{name}={recipe.coordinate(name, recipe.values[name])}" for name in shapes]
    body = [f"kernel = gmsh.model.{recipe.kernel}", *recipe.sketch.calls(writer, recipe.level)]
    if recipe.form == "function":
        return [f"def geometry({', '.join(constants)}):", *(f"    {line}" for line in body)]
    if recipe.form == "program":
        start = [f"from math import {', '.join(_MATH)}", "import gmsh", "import numpy as np"]
        start += [*_axes(writer), *constants, "gmsh.initialize()"]
        end = ["gmsh.model.mesh.generate(2)", "gmsh.write('shape.msh')", "gmsh.finalize()"]
        return _files(shape_py=start + body + end)
    start = ['SetFactory("OpenCASCADE");'] * (recipe.kernel == "occ")
    sizes, body = [" ".join(f"{each};" for each in constants)], recipe.sketch.statements(writer)
    if recipe.form == "script":
        return _files(shape_geo=start + sizes + body)
    macro = ["Macro Outline", *body, "Return", 'Include "sizes.geo";', "Call Outline;"]
    return _files(sizes_geo=sizes, shape_geo=start + macro)


def _locators(writer):
    return [
        line
        for name, formula in writer.recipe.located.items()
        for line in (
            f"def on_{name}(X):",
            f"    x, y = {writer.unplaced()}",
            f"    return {formula}",
            "",
            "",
        )
    ]


def _mapping(writer):
    recipe = writer.recipe
    # The stretch that is written by hand is one of y, from y = 0.
    is_upright = not recipe.frame.angle and not recipe.frame.shift[1]
    if recipe.mapping == "by hand" and is_upright:
        factor = writer.factor(f"height / {recipe.values['height']} - 1")
        return f"hp.Mapping(parameters, [(lambda X: (0, X[1]), {factor})])"
    if recipe.mapping == "from_boundaries":
        motions = [recipe.quantities[name].motion for name in sorted(recipe.varied)]
        text = " + ".join(motion(writer) for motion in motions if motion)
        roles = ", sliding=['axis']" * recipe.has("axisymmetric")
        roles += ", fixed=['section', 'back']" * recipe.has("listed band")
        return f"hp.Mapping.from_boundaries(mesh, parameters, {{'body': {text}}}{roles})"
    if recipe.mapping == "none":
        return "hp.Mapping(parameters)"
    return "hp.Mapping.from_geometry(mesh, parameters)"


def _keywords(arguments):
    return "".join(f"{name}={value!r}, " for name, value in arguments.items())


def _shapes(writer):
    """The part of a script that leaves `mesh` and `mapping`."""
    recipe = writer.recipe
    regions = tuple(dict(recipe.sketch.outlines))
    options = f", fluid={regions}" if len(regions) > 1 else ""
    if recipe.located:
        options += f", boundaries={{{', '.join(f'{n!r}: on_{n}' for n in recipe.located)}}}"
    parameters = [
        f"hp.Parameter({recipe.argument(name)!r}, "
        + ", ".join(repr(recipe.coordinate(name, end)) for end in recipe.quantities[name].span)
        + ")"
        for name in recipe.varied
    ]
    return [
        *_axes(writer),
        *_geometry(writer),
        "",
        "",
        *_locators(writer),
        f"mesh = hp.read_mesh(geometry, order={recipe.order}{options})",
        f"parameters = [{', '.join(parameters)}]",
        f"mapping = {_mapping(writer)}",
    ]


def _flow(writer):
    """The part that leaves `problem` and, unless the mesh is one of the judge's, `model`."""
    recipe = writer.recipe
    lines = [
        "problem = hp.StokesProblem(",
        "    mesh,",
        "    mapping,",
        f"    degree={recipe.degree},",
        *(f"    {name}={text}," for name, each in recipe.options.items() if (text := each(writer))),
        "    boundaries={",
        *(f"        {key!r}: {each(writer)}," for key, each in recipe.conditions.items()),
        "    },",
        "    outputs={",
        *(f"        {name!r}: {each.text(writer)}," for name, each in recipe.outputs.items()),
        "    },",
        ")",
    ]
    if recipe.refined:
        lines.append(f"problem = problem.refined({_keywords(recipe.refined)}progress=False)")
    if not recipe.level:
        lines.append(f"model = hp.solve_pgd(problem, {_keywords(recipe.tolerances)}progress=False)")
    functions = [line for each in writer.functions.values() for line in ("", "", *each)]
    return [*functions, "", "", *lines] if functions else lines


def parts(recipe):
    """A script's imports, its shapes and its flow, each as text."""
    writer = Writer(recipe)
    shapes, flow = ("\n".join(part(writer)) + "\n" for part in (_shapes, _flow))
    used = [name for name in _MATH if re.search(rf"(?<![.\w]){name}\b", shapes + flow)]
    imports = ["import tempfile", "from pathlib import Path"] * (recipe.form != "function")
    imports += [f"from math import {', '.join(used)}"] * bool(used)
    imports += [""] * bool(imports)
    imports += ["import gmsh", *["import numpy as np"] * ("np." in shapes + flow), ""]
    return "\n".join([*imports, "import dolfinx_hdgpgd as hp", "", "", ""]), shapes, flow


def script(recipe):
    """A program that stands alone."""
    return "".join(parts(recipe))
