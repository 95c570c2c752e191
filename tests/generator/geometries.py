"""The shapes of the fluid. Each table gives a feature its share of the problems.

A channel is 3 long. Its body is near x = 0.9, its roof is shaped from 1.5 to 2.3, and its porous
band lies from 2.45 to 2.75, so any of them go together.
"""

import math
from dataclasses import replace

from generator.recipe import Quantity
from generator.sketch import MILD, SHARP, Curve, Sketch, arcs, lines


def apply(recipe, dice, table):
    """Draw one feature of `table`, name it in the recipe, and return what it returns."""
    feature = dice.pick(table)
    recipe.features.append(feature.__name__.replace("_", " "))
    return feature(recipe, dice)


# Roofs. Each returns its curves from x = 2.3 back to x = 1.5.

_ROOF_ENDS = ("2.3", "height"), ("1.5", "height")


def flat_roof(recipe, dice):
    return []


def _polygonal_roof(recipe, points):
    recipe.sketch.singular |= dict.fromkeys(_ROOF_ENDS, MILD) | dict.fromkeys(points, SHARP)
    return lines("roof", _ROOF_ENDS[0], *points, _ROOF_ENDS[1])


def step(recipe, dice):
    recipe.quantities["gap"] = dice.shape(0.25, 0.8, "number")
    return _polygonal_roof(recipe, [("2.3", "gap * height"), ("1.5", "gap * height")])


def kink(recipe, dice):
    recipe.quantities["dip"] = dice.shape(0.03, dice.choice([0.12, 0.4]), "number")
    return _polygonal_roof(recipe, [("1.9", "(1 - dip) * height")])


def bump(recipe, dice):
    recipe.quantities["dip"] = dice.shape(dice.choice([-0.3, 0.05]), 0.6, "number")
    inner = ("2.1", "height"), ("1.9", "(1 - dip) * height"), ("1.7", "height")
    return [Curve("roof", (_ROOF_ENDS[0], *inner, _ROOF_ENDS[1]), "BSpline", 0.6)]


ROOFS = {flat_roof: 5, step: 2, kink: 2, bump: 2}


# Bodies in a channel


def centre(recipe):
    return "0.9", "0" if recipe.has("axisymmetric") else "level * height"


def _lift(writer):
    rise = f"(level - {writer.recipe.values['level']}) * height"
    amounts = [
        writer.coefficient(f"{c} * {rise}" if c else "0", "length") for c in writer.components(0, 1)
    ]
    return f"hp.motions.translate({', '.join(amounts)})"


def _swelling(writer):
    ratio = writer.coefficient(f"radius / {writer.recipe.values['radius']}")
    return f"hp.motions.scale({ratio}, {writer.position(*centre(writer.recipe))})"


def _tilting(writer):
    recipe = writer.recipe
    angle = writer.coefficient(f"{recipe.frame.mirror} * (tilt - {recipe.values['tilt']})")
    return f"hp.motions.rotate({angle}, {writer.position(*centre(recipe))})"


def _around(recipe, *offsets):
    """Points at these offsets from the body's centre, whose height in the channel may vary."""
    x, y = centre(recipe)
    return [(f"{x} + {a}" if a else x, f"{y} + {b}" if b else y) for a, b in offsets]


def _circle(middle):
    x, y = middle
    rim = (f"{x} + radius", y), (x, f"{y} + radius"), (f"{x} - radius", y), (x, f"{y} - radius")
    return arcs("body", middle, *rim, rim[0])


def no_body(recipe, dice):
    recipe.quantities["height"] = Quantity(1.0, _stretches(dice), "length", weight=4, shapes=True)


def _stretches(dice):
    return dice.decades(0.2, 0.8), dice.decades(1.2, 4)


def post(recipe, dice):
    recipe.quantities["radius"] = dice.shape(0.08, 0.25, weight=5, motion=_swelling)
    recipe.sketch.hole = _circle(centre(recipe))


def square_post(recipe, dice):
    recipe.quantities["radius"] = dice.shape(0.08, 0.22, weight=5, motion=_swelling)
    signs = ("", ""), ("-", ""), ("-", "-"), ("", "-")
    corners = _around(recipe, *((f"{a}radius", f"{b}radius") for a, b in signs))
    recipe.sketch.hole = [replace(c, fineness=0.6) for c in lines("body", *corners, corners[0])]
    recipe.sketch.singular |= dict.fromkeys(corners, SHARP)


def foil(recipe, dice):
    """One closed spline, from an ellipse to a teardrop. No vertex need lie on its tail."""
    recipe.quantities["thickness"] = dice.shape(0.04, 0.16, weight=5)
    taper, count = dice.choice([0, 0.4, 0.8]), 14
    angles = [2 * math.pi * n / count for n in range(count)]
    xs = [round(-0.4 * math.cos(t), 3) for t in angles]
    ys = [round(math.sin(t) * (1 + taper * math.cos(t)), 3) for t in angles]
    points = _around(recipe, *((x, y and f"{y} * thickness") for x, y in zip(xs, ys, strict=True)))
    recipe.sketch.hole = [Curve("body", (*points, points[0]), "Spline", dice.between(0.25, 0.5))]
    recipe.sketch.singular |= {points[0]: 0.1, points[count // 2]: SHARP}


def thin_wall(recipe, dice):
    recipe.quantities["tilt"] = dice.shape(0.2, 1.0, "number", weight=5, motion=_tilting)
    tips = _around(recipe, *((f"{r} * cos(tilt)", f"{r} * sin(tilt)") for r in (-0.22, 0.22)))
    recipe.sketch.walls = [Curve("body", tuple(tips), fineness=0.5)]
    recipe.sketch.singular |= dict.fromkeys(tips, SHARP / 2)


BODIES = {no_body: 4, post: 6, square_post: 1, foil: 2, thin_wall: 2}


def sphere(recipe, dice):
    recipe.quantities["radius"] = dice.shape(0.15, 0.55, weight=5, motion=_swelling)
    rim = _around(recipe, ("-radius", 0), (0, "radius"), ("radius", 0))
    return arcs("body", centre(recipe), *rim)


# Families


def _join(recipe, dice, floor, obstacle):
    """Outline a channel whose floor has this name, and these curves on it."""
    sketch, roof = recipe.sketch, apply(recipe, dice, ROOFS)
    stations = ["3"]
    if dice.chance(0.25):
        recipe.features.append("porous band")
        stations = ["2.45", "2.75", "3"]
    corners = [(x, y) for x in ["0", *stations] for y in ("0", "height")]
    sketch.singular |= dict.fromkeys(corners, MILD)
    origin, top_left, bottom, top = corners[:4]

    def through(group, start, curves, end):
        if not curves:
            return lines(group, start, end)
        before, after = (start, curves[0].points[0]), (curves[-1].points[-1], end)
        return [Curve(group, before), *curves, Curve(group, after)]

    ends = ["section", "back", "outlet"][-len(stations) :]
    outline = through(floor, origin, obstacle, bottom) + lines(ends[0], bottom, top)
    outline += through("roof", top, roof, top_left) + lines("inlet", top_left, origin)
    sketch.outlines = [("free", outline)]
    for n, region in enumerate(["porous", "free"][: len(stations) - 1]):
        a, d, b, c = corners[2 * n + 2 : 2 * n + 6]
        sides = (floor, a, b), (ends[n + 1], b, c), ("roof", c, d), (ends[n], d, a)
        sketch.outlines.append((region, [curve for side in sides for curve in lines(*side)]))


def channel(recipe, dice):
    recipe.sketch.size = dice.between(0.22, 0.4)
    recipe.quantities["height"] = replace(dice.shape(0.85, 1.6, weight=1), value=1.0)
    apply(recipe, dice, BODIES)
    if not recipe.has("no body"):
        recipe.quantities["level"] = dice.shape(0.38, 0.6, "number", weight=2, motion=_lift)
    _join(recipe, dice, "floor", [])


def axisymmetric(recipe, dice):
    recipe.sketch.size = dice.between(0.22, 0.4)
    recipe.quantities["height"] = replace(dice.shape(0.85, 1.6, weight=1), value=1.0)
    recipe.options["axisymmetric"] = lambda writer: "True"
    recipe.conditions["axis"] = lambda writer: "hp.Axis()"
    _join(recipe, dice, "axis", apply(recipe, dice, {sphere: 3, no_body: 1}))


def _cell(size, cuts, offset):
    """A unit cell about a post, which is cut by the sides across x, across y, both or neither."""
    x, y = (f"{o}" if is_cut else f"{0.5 + o:.3g}" for o, is_cut in zip(offset, cuts, strict=True))
    sketch, names = Sketch(size=size), ["floor", "outlet", "roof", "inlet"]
    posts = {(i, j): (f"{i} + {x}", f"{j} + {y}") for i in (0, 1) for j in (0, 1)}
    corners, outline = [(0, 0), (1, 0), (1, 1), (0, 1)], []

    def crossing(side, post, sign):
        """Where a post meets a side, ahead of its centre (1) or behind it (-1)."""
        along, sign = side % 2, sign * (1 if side < 2 else -1)
        half = f"(radius**2 - {offset[1 - along] ** 2:.6g}) ** 0.5"
        pair = f"{post[along]} {'+' if sign > 0 else '-'} {half}", str(int(side in (1, 2)))
        return pair[::-1] if along else pair

    for side, name in enumerate(names):
        first, last = corners[side], corners[(side + 1) % 4]
        start, end = tuple(map(str, first)), tuple(map(str, last))
        if all(cuts):
            start, end = crossing(side, posts[first], 1), crossing(side, posts[last], -1)
            after = crossing((side + 1) % 4, posts[last], 1)
            outline += lines(name, start, end) + arcs("body", posts[last], end, after)
        elif cuts[1 - side % 2]:
            a, b = middle = posts[int(side == 1), int(side == 2)]
            apex = [
                (a, f"{b} + radius"),
                (f"{a} - radius", b),
                (a, f"{b} - radius"),
                (f"{a} + radius", b),
            ]
            rim = crossing(side, middle, -1), apex[side], crossing(side, middle, 1)
            outline += lines(name, start, rim[0]) + arcs("body", middle, *rim)
            outline += lines(name, rim[-1], end)
        else:
            outline += lines(name, start, end)
    sketch.outlines, sketch.hole = [("free", outline)], [] if any(cuts) else _circle((x, y))
    return sketch


def _hexagonal_cell(size, peak, offset):
    """One of a lattice with a unit pitch. It is a hexagon, or with a `peak` of 0 a brick."""
    side = f"{0.75**0.5 / 2 - peak / 2!r}"
    top = f"{side} + {peak!r}"
    corners = [("0.5", f"-{side}"), ("0.5", side), ("0", top), ("-0.5", side)]
    corners += [("-0.5", f"-{side}"), ("0", f"-({top})")]
    names = "outlet", "roof", "eaves", "inlet", "floor", "skirt"
    outline = [Curve(name, (corners[n], corners[(n + 1) % 6])) for n, name in enumerate(names)]
    return Sketch([("free", outline)], _circle(tuple(f"{o / 3:.3g}" for o in offset)), size=size)


def cell(recipe, dice):
    """One of a square lattice of posts, cut anywhere, or of a hexagonal one."""
    recipe.quantities["radius"] = dice.shape(0.17, 0.38, weight=6)
    size, offset = dice.between(0.14, 0.25), [dice.randint(-6, 6) / 100 for _ in "xy"]
    ways = {(False, False): 3, (True, False): 1, (False, True): 1, (True, True): 2}
    cuts, other = dice.some(ways, 2)
    if dice.chance(0.2):
        recipe.features += ["post", "hexagonal"]
        peaks = dice.sample([0.0, 12**-0.5], 2)
        recipe.sketch, recipe.other_cell = (_hexagonal_cell(size, p, offset) for p in peaks)
        return
    recipe.features += ["post", "cut post"] if any(cuts) else ["post"]
    recipe.sketch, recipe.other_cell = _cell(size, cuts, offset), _cell(size, other, offset)


def duct(recipe, dice):
    """A short one in 3D, of a rectangular section."""
    recipe.quantities["height"] = Quantity(1.0, (1.0, 1.0), "length", weight=0)
    recipe.quantities["depth"] = Quantity(1.0, _stretches(dice), "length", weight=30, shapes=True)
    corners = ("0", "0"), ("1", "0"), ("1", "1"), ("0", "1"), ("0", "0")
    names = "floor", "outlet", "roof", "inlet"
    outline = [Curve(name, corners[n : n + 2]) for n, name in enumerate(names)]
    recipe.sketch = Sketch([("free", outline)], depth="depth", size=dice.between(0.55, 0.8))
    recipe.conditions["sides"] = lambda writer: "hp.NoSlip()"
    recipe.features += ["flat roof", "no body"]


FAMILIES = {channel: 62, axisymmetric: 18, cell: 17, duct: 3}
