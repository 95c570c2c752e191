"""From a seed to a recipe."""

from generator import conditions
from generator.dice import Dice
from generator.geometries import FAMILIES, apply
from generator.recipe import Frame, Recipe, Units

UNITS = {
    Units(): 6,
    Units(length=1e-4, speed=1e-3, viscosity=1e-3): 2,  # water in a chip
    Units(length=2e-6, speed=1e-5, viscosity=1e-3): 1,
    Units(length=1e-2, speed=1e-2, viscosity=10.0): 1,  # syrup in a tank
    Units(length=100.0, speed=1e3, viscosity=1.0): 1,  # lengths in microns
}


def draw_frame(recipe, dice):
    if recipe.has("duct"):
        return Frame()
    shift = [dice.choice([0.0, -1.5, 40.0, 1000.0]) for _ in "xy"]
    if recipe.has("axisymmetric"):
        return Frame(dice.choice([1, -1]), shift=(shift[0], 0.0))
    return Frame(dice.choice([1, -1]), dice.choice([0.0, dice.between(0.1, 6.2)]), tuple(shift))


def draw_levels(recipe, dice):
    """An ambient pressure and a gravity that the flow does not feel, of those that it can have."""
    if recipe.has("traction ends"):
        return {}
    levels = {"ambient": dice.decades(1e3, 1e7)} if recipe.is_open else {}
    if recipe.has("channel") and not recipe.has("free body") and (not levels or dice.chance(0.3)):
        levels["gravity"] = dice.decades(1e2, 1e6)
    return levels


def geometry(recipe, dice):
    apply(recipe, dice, FAMILIES)


def parameters(recipe, dice):
    weights = {name: each.weight for name, each in recipe.quantities.items()}
    count = dice.pick({1: 50, 2: 45, 3: 0 if recipe.has("duct") else 5})
    recipe.varied = tuple(dice.some(weights, count))
    shapes = [name for name in recipe.varied if recipe.quantities[name].shapes]
    follow = all(recipe.quantities[name].motion for name in shapes)
    stretches = shapes == ["height"] and recipe.has("no body")
    ways = {"from_geometry": 1, "from_boundaries": 1 * follow, "by hand": 2 * stretches}
    recipe.mapping = dice.pick(ways) if shapes else "none"
    recipe.features.append(f"mapping {recipe.mapping}")
    for quantity in (recipe.quantities[name] for name in recipe.varied):
        if quantity.span[1] >= 1e4 * max(quantity.span[0], 1e-2 * (quantity.span[0] <= 0)):
            recipe.features.append("decades as 10**e" if quantity.logarithmic else "decades")


def outputs(recipe, dice):
    weights = {name: 3 if each.keeps_sign else 1 for name, each in recipe.outputs.items()}
    if recipe.has("fixed jump", "moving jump", "capped swimmer", "plug inflow"):
        weights["power"] = 0.2  # it is infinite
    if recipe.has("resistance") and recipe.has("decades", "decades as 10**e"):
        # No coarse mesh holds the thinnest layers, so a wall's friction rightly draws a warning.
        weights |= {name: 0.3 for name in ("shear", "roof") if name in weights}
    chosen = dice.some(weights, dice.pick({1: 3, 2: 5, 3: 2}))
    recipe.outputs = {name: recipe.outputs[name] for name in chosen}


def setting(recipe, dice):
    recipe.units = dice.pick(UNITS)
    if dice.chance(0.12):
        recipe.frame = draw_frame(recipe, dice)
    if dice.chance(0.25):
        vars(recipe).update(draw_levels(recipe, dice))
    # OpenCASCADE joins points that are 1e-7 apart, and its splines differ from Gmsh's own.
    if recipe.units.length >= 1 and not recipe.has("foil", "duct") and dice.chance(0.3):
        recipe.kernel = "occ"
    named = {
        "units": recipe.units != Units(),
        "frame": recipe.frame != Frame(),
        "ambient": recipe.ambient,
        "gravity": recipe.gravity,
        "occ": recipe.kernel == "occ",
    }
    recipe.features += [name for name, is_there in named.items() if is_there]


def form(recipe, dice):
    if not recipe.has("duct"):
        recipe.form = dice.pick({"function": 6, "script": 2, "macro": 1, "program": 1})
        recipe.features.append(recipe.form)
    if recipe.has("porous band") and dice.chance(0.5):
        recipe.features.append("listed band")


def accuracy(recipe, dice):
    recipe.degree = 2 if recipe.has("duct") else dice.pick({1: 0.5, 2: 6, 3: 4, 4: 0.5})
    orders = {recipe.degree: 4, 3: 4, 2: 1}
    recipe.order = dice.pick(orders) if recipe.sketch.is_curved else 1
    tol, output_tol = dice.pick({
        (1e-3, 1e-5): 4, (1e-2, 1e-3): 2, (1e-2, 1e-4): 3, (1e-4, 1e-6): 1, (None, 1e-4): 2,
        (1e-3, None): 1,
    })  # fmt: skip
    recipe.tolerances = {"tol": tol, "output_tol": output_tol}
    if output_tol and dice.chance(0.3):
        recipe.tolerances["pointwise"] = True
        recipe.features.append("pointwise")


STAGES = (
    geometry,
    conditions.ends,
    conditions.walls,
    conditions.port,
    conditions.body,
    conditions.coefficients,
    conditions.laws,
    parameters,
    outputs,
    setting,
    form,
    accuracy,
)


def draw(seed):
    """Each stage has dice of its own, so a new feature changes few of the other choices."""
    recipe = Recipe()
    for stage in STAGES:
        stage(recipe, Dice(f"{seed} {stage.__name__}"))
    return recipe
