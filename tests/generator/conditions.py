"""What drives and holds the fluid. A feature also offers the outputs and the laws that suit it."""

from dataclasses import replace

from generator.geometries import apply, centre
from generator.recipe import Balance, Output, Quantity
from generator.sketch import MILD, SEVERE, SHARP

# What a warning must mention to excuse a low estimate of the mesh's error.
JUMP, SLIP_CORNER = r"jump|discontinu", r"(?s)slip.*corner|corner.*slip"


def _plain(text):
    return lambda writer: text


def force(boundary, direction=(1, 0), **more):
    text = lambda writer: f"hp.Force({boundary!r}, {writer.direction(*direction)})"  # noqa: E731
    return Output(text, "force", **more)


def flow_rate(boundary, **more):
    return Output(_plain(f"hp.FlowRate({boundary!r})"), "rate", **more)


def _torque(writer):
    about, mirror = writer.moving_position(*centre(writer.recipe)), writer.recipe.frame.mirror
    return f"hp.Torque('body', about={about}{', scale=-1' * (mirror < 0)})"


DISSIPATION = Output(_plain("hp.Dissipation()"), "power", keeps_sign=True)
DROP = Output(_plain("hp.PressureDrop('inlet', 'outlet')"), "pressure", keeps_sign=True)


def _strength(recipe, dice, name, kind, size=1.0):
    """Add a drive, whose strength is this quantity."""
    recipe.quantities[name] = dice.quantity(0.3 * size, 3 * size, kind, weight=0.5)
    recipe.drives += 1


# The ends


def _pressure(writer, name, excess):
    """The condition of an end whose pressure is this far above that of the fluid at rest."""
    ambient, gravity = writer.recipe.ambient, writer.recipe.gravity
    terms = [f"{ambient:g}"] * bool(ambient) + [excess] * bool(excess)
    if gravity:
        formula = " + ".join([*terms, f"-{gravity:g} * y"])
        return f"hp.Pressure({writer.field(name, 'pressure', formula)})"
    if not terms:
        return "hp.Traction()"
    return f"hp.Pressure({writer.uniform(' + '.join(terms), 'pressure')})"


def _open_ends(recipe, inlet):
    recipe.conditions["inlet"] = inlet
    recipe.conditions["outlet"] = lambda writer: _pressure(writer, "outlet", "")
    recipe.balances["mass"] = Balance([(flow_rate(end), "1", {}) for end in ("inlet", "outlet")])


def pressure_ends(recipe, dice):
    _strength(recipe, dice, "drop", "pressure", 10)
    _open_ends(recipe, lambda writer: _pressure(writer, "inlet", "drop"))
    recipe.outputs["rate"] = flow_rate("outlet", keeps_sign=True)


def traction_ends(recipe, dice):
    _strength(recipe, dice, "drop", "pressure", 10)
    _open_ends(recipe, lambda writer: f"hp.Traction({writer.uniform('drop', 'pressure', (1, 0))})")
    recipe.outputs["rate"] = flow_rate("outlet", keeps_sign=True)


def _given_inflow(recipe, dice, profile):
    _strength(recipe, dice, "inflow", "speed")
    formulas = f"inflow * {profile}", "0"
    _open_ends(recipe, lambda writer: f"hp.Velocity({writer.field('inlet', 'speed', *formulas)})")
    recipe.outputs["drop"] = DROP


def inflow(recipe, dice):
    is_round = recipe.has("axisymmetric")
    profile = "(1 - (y / height) ** 2)" if is_round else "4 * y / height * (1 - y / height)"
    _given_inflow(recipe, dice, profile)
    rate = "inflow * pi * height**2 / 2" if is_round else "inflow * 2 * height / 3"
    recipe.balances["mass"] = Balance([(flow_rate("outlet"), "1", {})], rate)


def plug_inflow(recipe, dice):
    _given_inflow(recipe, dice, "1")
    recipe.hazards.append(JUMP)
    recipe.sketch.singular |= {("0", "0"): SHARP, ("0", "height"): SHARP}


def _periodic(recipe, drop):
    recipe.conditions["inlet", "outlet"] = drop
    feels = ("cell",) * recipe.has("hexagonal")
    recipe.outputs["rate"] = flow_rate("outlet", keeps_sign=True, feels=feels)
    if recipe.has("cell"):
        recipe.conditions["floor", "roof"] = _plain("hp.Periodic()")
    if recipe.has("hexagonal"):
        recipe.conditions["eaves", "skirt"] = _plain("hp.Periodic()")


def periodic_drop(recipe, dice):
    _strength(recipe, dice, "drop", "pressure", 10)
    text = "hp.Periodic(pressure_drop={})"
    _periodic(recipe, lambda writer: text.format(writer.coefficient("drop", "pressure")))
    if recipe.has("hexagonal"):  # the drop of the third pair follows
        half = lambda writer: text.format(writer.coefficient("drop / 2", "pressure"))  # noqa: E731
        recipe.conditions["floor", "roof"] = half


def periodic_source(recipe, dice):
    _strength(recipe, dice, "push", "source", 5)
    _periodic(recipe, _plain("hp.Periodic()"))


def closed_ends(recipe, dice):
    recipe.conditions["inlet", "outlet"] = _plain("hp.NoSlip()")


def ends(recipe, dice):
    table = {pressure_ends: 30, traction_ends: 4, inflow: 24, plug_inflow: 1}
    table |= {periodic_drop: 18, periodic_source: 8}
    table[closed_ends] = 0 if recipe.has("no body") else 14
    if recipe.has("cell"):
        table = {periodic_drop: 1, periodic_source: 1}
    apply(recipe, dice, {pressure_ends: 1} if recipe.has("duct") else table)


# The walls


def _navier(recipe, dice, name):
    value = dice.decades(0.02, 0.5)
    low, high = dice.choice([(value / 2, 2 * value), (0, 1), (1e-3, 10)])
    recipe.quantities[name] = dice.wide(value, low, high, "length", weight=2)
    return lambda writer: f"hp.Slip(length={writer.coefficient(name, 'length')})"


def _moving_floor(recipe, dice, profile):
    _strength(recipe, dice, "sliding", "speed")
    formulas = f"sliding * {profile}", "0"
    return lambda writer: f"hp.Velocity({writer.field('floor', 'speed', *formulas)})"


def still_floor(recipe, dice):
    if recipe.drives:
        text = lambda writer: f"hp.WallShear('floor', {writer.direction(1, 0)})"  # noqa: E731
        recipe.outputs["shear"] = Output(text, "pressure")
    return _plain("hp.NoSlip()")


def free_floor(recipe, dice):
    return _plain("hp.Slip()")


def navier_floor(recipe, dice):
    return _navier(recipe, dice, "floor_slip")


def sliding_floor(recipe, dice):
    """Smooth data, which may travel along the floor. They vanish at its ends."""
    recipe.quantities["spot"] = dice.quantity(1.0, 2.0, "length", weight=2)
    profile = "np.sin(pi * x / 3) ** 2 * np.exp(-((x - spot) ** 2))"
    return _moving_floor(recipe, dice, profile)


def _patch(recipe, dice, weight):
    recipe.quantities["patch"] = dice.quantity(0.3, 1.2, "length", weight=weight)
    recipe.hazards.append(JUMP)
    edges, (_, outline) = (("0.63", "0"), ("0.63 + patch", "0")), recipe.sketch.outlines[0]
    outline[0] = replace(outline[0], cuts=edges)
    recipe.sketch.singular |= dict.fromkeys(edges, SHARP)
    return _moving_floor(recipe, dice, "np.where((x > 0.63) & (x < 0.63 + patch), 1.0, 0.0)")


def fixed_jump(recipe, dice):
    """A patch of the floor slides, and its edges fall inside facets."""
    return _patch(recipe, dice, weight=0)


def moving_jump(recipe, dice):
    return _patch(recipe, dice, weight=20)


FLOORS = {
    still_floor: 60, free_floor: 10, navier_floor: 10, sliding_floor: 14, fixed_jump: 3,
    moving_jump: 1.5,
}  # fmt: skip


def still_roof(recipe, dice):
    if recipe.drives:
        recipe.outputs["roof"] = force("roof")
    return _plain("hp.NoSlip()")


def _slip_corners(recipe):
    singular = recipe.sketch.singular
    if recipe.has("step", "kink"):
        recipe.hazards.append(SLIP_CORNER)
        singular |= {point: SEVERE for point in singular if point[1].endswith(") * height")}
        singular |= {point: SEVERE for point in singular if point[1] == "gap * height"}


def free_roof(recipe, dice):
    _slip_corners(recipe)
    return _plain("hp.Slip()")


def navier_roof(recipe, dice):
    _slip_corners(recipe)
    return _navier(recipe, dice, "roof_slip")


def walls(recipe, dice):
    if recipe.has("cell"):
        return
    if not recipe.has("axisymmetric"):
        table = {still_floor: 1} if recipe.has("duct") else FLOORS
        recipe.conditions["floor"] = apply(recipe, dice, table)
    rarity = 0.5 if recipe.has("step", "kink") else 1
    is_held = recipe.has("channel") and not recipe.has("free floor")
    table = {still_roof: 80, free_roof: 12 * rarity * is_held, navier_roof: 10 * rarity}
    recipe.conditions["roof"] = apply(recipe, dice, table)


def port(recipe, dice):
    """A jet from a part of the floor, which a function locates. It may be far below a facet."""
    if not (
        recipe.has("channel") and recipe.has("still floor") and recipe.is_open and dice.chance(0.25)
    ):
        return
    recipe.features.append("located port")
    start, width = dice.between(0.2, 1.6), dice.decades(0.04, 0.7)
    end = round(start + width, 6)
    recipe.located["port"] = f"(abs(y) < 1e-9) & (x > {start} - 1e-9) & (x < {end} + 1e-9)"
    edges, (_, outline) = ((str(start), "0"), (str(end), "0")), recipe.sketch.outlines[0]
    outline[0] = replace(outline[0], cuts=edges)
    recipe.sketch.singular |= dict.fromkeys(edges, MILD)
    _strength(recipe, dice, "jet", "speed")
    formulas = "0", f"jet * 6 * (x - {start}) * ({end} - x) / {width}**2"
    recipe.conditions["port"] = lambda writer: (
        f"hp.Velocity({writer.field('port', 'speed', *formulas)})"
    )
    terms = [(flow_rate(each), "1", {}) for each in ("inlet", "outlet")]
    recipe.balances["mass"] = Balance(terms, f"jet * {width}")


# The body


def _held(recipe):
    """Offer the outputs of a body that stays where it is."""
    recipe.outputs["drag"] = force("body", keeps_sign=True)
    if recipe.has("thin wall"):
        recipe.outputs["lift"] = force("body", (0, 1))
    if recipe.is_open:
        text = _plain("hp.MeanPressure('body')")
        recipe.outputs["load"] = Output(text, "pressure", feels=("level",))


def still_body(recipe, dice):
    _held(recipe)
    return _plain("hp.NoSlip()")


def bubble(recipe, dice):
    _held(recipe)
    return _plain("hp.Slip()")


def navier_body(recipe, dice):
    _held(recipe)
    return _navier(recipe, dice, "body_slip")


def towed_body(recipe, dice):
    _strength(recipe, dice, "towing", "speed")
    _held(recipe)
    return lambda writer: f"hp.Velocity({writer.uniform('towing', 'speed', (-1, 0))})"


def spinning_body(recipe, dice):
    _strength(recipe, dice, "spin", "spin", 3)
    # The buoyancy of the meshed body does not act quite at the true centre.
    recipe.outputs["torque"] = Output(_torque, "torque", keeps_sign=True, feels=("gravity",))
    x, y = centre(recipe)
    formulas = f"-spin * (y - {y})", f"spin * (x - {x})"
    return lambda writer: f"hp.Velocity({writer.field('spinning', 'speed', *formulas)})"


def _free(recipe):
    text = lambda writer: f"hp.BodyVelocity('body', {writer.direction(1, 0)})"  # noqa: E731
    recipe.outputs["speed"] = Output(text, "speed", keeps_sign=True)
    recipe.features.append("free body")


def carried_body(recipe, dice):
    _free(recipe)
    return _plain("hp.FreeBody()")


def pulled_body(recipe, dice):
    _strength(recipe, dice, "pull", "force", 10)
    _free(recipe)

    def text(writer):
        parts = [f"{c} * pull" if c else "0" for c in writer.components(1, 0)]
        return f"hp.FreeBody(force=({', '.join(writer.coefficient(p, 'force') for p in parts)}))"

    return text


def _swimmer(recipe, dice, cover):
    _strength(recipe, dice, "stroke", "speed")
    _free(recipe)
    x, y = (f"({a} - {b}) / radius" for a, b in zip("xy", centre(recipe), strict=True))
    formulas = f"-stroke * ({y}) ** 2{cover}", f"stroke * {x} * {y}{cover}"
    return lambda writer: f"hp.FreeBody(surface={writer.field('surface', 'speed', *formulas)})"


def squirmer(recipe, dice):
    return _swimmer(recipe, dice, "")


def capped_swimmer(recipe, dice):
    """A sphere of which only a cap is active."""
    recipe.quantities["cap"] = dice.quantity(0.15, 0.7, "number", weight=2)
    recipe.hazards.append(JUMP)
    edge, (_, outline) = (
        ("0.9 - cap * radius", "radius * (1 - cap**2) ** 0.5"),
        recipe.sketch.outlines[0],
    )
    outline[1] = replace(outline[1], cuts=(edge,))
    recipe.sketch.singular[edge] = SHARP
    return _swimmer(recipe, dice, " * (x > 0.9 - cap * radius)")


def body(recipe, dice):
    if recipe.has("no body"):
        return
    is_round, is_driven = recipe.has("post", "sphere"), recipe.drives > 0
    table = {
        still_body: 40 * is_driven,
        bubble: 10 * (is_round and is_driven),
        navier_body: 10 * (is_round and is_driven),
    }
    if not recipe.has("cell"):
        table |= {
            towed_body: 10,
            spinning_body: 6 * recipe.has("post"),
            carried_body: 8 * (is_driven and not recipe.has("closed ends")),
            pulled_body: 5,
            squirmer: 6 * is_round,
            capped_swimmer: 3 * recipe.has("sphere"),
        }
    recipe.conditions["body"] = apply(recipe, dice, table)


# The coefficients


def _resistance(recipe, dice):
    """A formula, for a range whose contrast is up to 1e8."""
    value, contrast = dice.decades(3, 300), dice.pick({3: 2, 1e2: 2, 1e4: 2, 1e6: 3, 1e8: 3})
    low = dice.decades(0.01, 1) if contrast > 1e4 else value / contrast**0.5
    if dice.chance(0.3):
        recipe.quantities["permeability"] = dice.wide(
            float(f"{1 / value:.2g}"), 1 / (low * contrast), 1 / low, "permeability",
            weight=8, resolved=(1e-3, float("inf")),
        )  # fmt: skip
        return "1 / permeability"
    ends = 0 if dice.chance(0.15) else low, low * contrast
    recipe.quantities["sigma"] = dice.wide(value, *ends, "resistance", weight=8, resolved=(0, 1e3))
    return "sigma"


def _source(writer):
    recipe = writer.recipe
    if not recipe.has("periodic source"):
        return recipe.gravity and writer.uniform(f"{recipe.gravity}", "source", (0, -1))
    if not recipe.gravity:
        return writer.uniform("push", "source", (1, 0))
    return writer.field("source", "source", "push", f"-{recipe.gravity:g}")


def _viscosity(writer):
    text = writer.coefficient("nu", "viscosity")
    return text != "1" and text


def coefficients(recipe, dice):
    recipe.quantities["nu"] = dice.wide(1.0, 1, dice.choice([2, 10, 1e3]), "viscosity", weight=0.7)
    recipe.options |= {"viscosity": _viscosity, "source": _source}
    if recipe.has("porous band") or (dice.chance(0.15) and not recipe.has("duct")):
        formula = _resistance(recipe, dice)
        pattern = "{{'porous': {}}}" if recipe.has("porous band") else "{}"
        recipe.options["resistance"] = lambda writer: pattern.format(
            writer.coefficient(formula, "resistance")
        )
        recipe.features.append("resistance")


# The laws


def _reciprocity(recipe):
    """A body's lift as it moves along x is its drag as it moves along y."""

    def towed(writer):
        pairs = [((1, 0), "1 - heading"), ((0, 1), "heading")]
        terms = [f"({writer.direction(*d)}, {writer.factor(f, 'speed')})" for d, f in pairs]
        return f"hp.Velocity([{', '.join(terms)}])"

    still = {key: _plain("hp.NoSlip()") for key in recipe.conditions}
    return {
        "conditions": still | {"body": towed},
        "options": recipe.options | {"source": _plain("")},
        "quantities": recipe.quantities | {"heading": Quantity(0.0, (0.0, 1.0), "number")},
        "varied": (*(n for n in recipe.varied if recipe.quantities[n].shapes), "heading"),
        "gravity": 0.0,
    }


def laws(recipe, dice):
    recipe.outputs["power"] = DISSIPATION
    if recipe.drives > 1:
        for name, output in recipe.outputs.items():
            recipe.outputs[name] = replace(output, keeps_sign=output is DISSIPATION)
    if recipe.has("channel") and not recipe.has("no body"):
        terms = [
            (force("body", (0, 1)), "1", {"heading": 0}),
            (force("body"), "-1", {"heading": 1}),
        ]
        recipe.balances["reciprocity"] = Balance(terms, changes=_reciprocity)
    if recipe.drives != 1:
        return
    if recipe.has("periodic drop") and not recipe.has("hexagonal"):
        terms = [(DISSIPATION, "1", {}), (flow_rate("outlet"), "-drop", {})]
        recipe.balances["power"] = Balance(terms)
    if recipe.has("towed body"):
        recipe.balances["power"] = Balance([(DISSIPATION, "1", {}), (force("body"), "-towing", {})])
    if recipe.has("resistance"):
        return
    if recipe.has("cell"):
        area = "0.75**0.5" if recipe.has("hexagonal") else "1"
        total = (
            f"drop * {area}" if recipe.has("periodic drop") else f"push * ({area} - pi * radius**2)"
        )
        recipe.balances["force"] = Balance([(force("body"), "1", {})], total)
    if recipe.has("channel") and recipe.has("periodic drop"):
        held = ["floor", "roof"] + ["body"] * (not recipe.has("no body", "free body"))
        recipe.balances["force"] = Balance([(force(tuple(held)), "1", {})], "drop * height")
