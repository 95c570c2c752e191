"""A problem as data.

A recipe has no units: its channel is 1 high, and its viscosity and speeds are near 1. Its formulas
are Python text in the names of its quantities. `Units` and `Frame` apply when it is written.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from generator.sketch import Sketch

# The powers of length, speed and viscosity in each kind of value.
DIMENSIONS = {
    "number": (0, 0, 0),
    "length": (1, 0, 0),
    "speed": (0, 1, 0),
    "spin": (-1, 1, 0),
    "viscosity": (0, 0, 1),
    "pressure": (-1, 1, 1),
    "source": (-2, 1, 1),
    "resistance": (-2, 0, 1),
    "permeability": (2, 0, -1),
    # In 2D these are for a unit of depth, so they gain a length in 3D.
    "rate": (1, 1, 0),
    "force": (0, 1, 1),
    "torque": (1, 1, 1),
    "power": (0, 2, 1),
}
_PER_DEPTH = ("rate", "force", "torque", "power")


def rounded(value):
    """Without the digits that arithmetic adds to a round number."""
    return float(f"{value:.14g}")


@dataclass(frozen=True)
class Units:
    length: float = 1.0
    speed: float = 1.0
    viscosity: float = 1.0


@dataclass(frozen=True)
class Frame:
    """x is mirrored first. Then the plane is turned, and shifted by so many units of length."""

    mirror: int = 1
    angle: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)

    def turned(self, x, y):
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return cos * self.mirror * x - sin * y, sin * self.mirror * x + cos * y


@dataclass(frozen=True)
class Quantity:
    """A number of the problem, which may be chosen as a parameter.

    Attributes:
        value: What it is when it does not vary, and in the meshed shape.
        span: Its range as a parameter.
        kind: A key of `DIMENSIONS`.
        weight: How readily it is chosen.
        shapes: Whether it is a constant of the geometry.
        motion: From a `Writer` to the body's motion, if `from_boundaries` can follow it.
        logarithmic: Whether the parameter is its logarithm.
        resolved: The part of the span in which a fresh mesh can hold the layers at the walls.
    """

    value: float
    span: tuple[float, float]
    kind: str
    weight: float = 1.0
    shapes: bool = False
    motion: Callable | None = None
    logarithmic: bool = False
    resolved: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class Output:
    """An output, as a function from a `Writer` to its text.

    Attributes:
        kind: A key of `DIMENSIONS`.
        keeps_sign: Whether it is known never to reach zero.
        feels: Which of "level" (of the pressure), "gravity" and "cell" change its true value.
    """

    text: Callable
    kind: str
    keeps_sign: bool = False
    feels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Balance:
    """A law that some outputs obey: the sum of each times its weight is `total`.

    Attributes:
        terms: For each, an `Output`, its weight as a formula, and any quantities that it fixes.
        total: A formula.
        changes: To the recipe, as for `dataclasses.replace`.
    """

    terms: list[tuple[Output, str, dict[str, float]]]
    total: str = "0"
    changes: Callable = lambda recipe: {}


@dataclass
class Recipe:
    """All that a script says. What depends on the units is a function of a `Writer`.

    Attributes:
        features: Their names, for tables and tests.
        varied: The quantities that are parameters, in their order.
        mapping: "from_geometry", "from_boundaries", "by hand" or "none".
        form: How the user's geometry is written: "function", "program", "script" or "macro".
        located: For each boundary that a function locates, its formula in x and y.
        conditions: By the key of `boundaries`.
        options: Further arguments of `StokesProblem`.
        outputs: Those that make sense here, until the drawing keeps a few.
        drives: How many things move the fluid.
        hazards: For each feature that rightly draws a warning, a pattern that the warning matches.
        ambient: A pressure that is added everywhere.
        gravity: A force towards -y, which a hydrostatic pressure balances.
        other_cell: The sketch of another cell of the same lattice.
        refined: The arguments of `refined`, if it is called.
        level: Zero for the user's mesh. Higher ones are the judge's, and are ever finer.
    """

    sketch: Sketch = field(default_factory=Sketch)
    features: list[str] = field(default_factory=list)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    varied: tuple[str, ...] = ()
    mapping: str = "none"
    form: str = "function"
    located: dict[str, str] = field(default_factory=dict)
    conditions: dict[str | tuple[str, ...], Callable] = field(default_factory=dict)
    options: dict[str, Callable] = field(default_factory=dict)
    outputs: dict[str, Output] = field(default_factory=dict)
    balances: dict[str, Balance] = field(default_factory=dict)
    drives: int = 0
    hazards: list[str] = field(default_factory=list)
    ambient: float = 0.0
    gravity: float = 0.0
    other_cell: Sketch | None = None
    units: Units = Units()
    frame: Frame = Frame()
    kernel: str = "geo"
    degree: int = 2
    order: int = 2
    tolerances: dict = field(default_factory=dict)
    refined: dict | None = None
    level: int = 0

    def has(self, *features):
        """Whether it has any of these."""
        return any(each in self.features for each in features)

    @property
    def is_open(self):
        """Whether a boundary sets the level of the pressure."""
        return self.has("pressure ends", "traction ends", "inflow", "plug inflow")

    @property
    def values(self):
        return {name: each.value for name, each in self.quantities.items()}

    def unit(self, kind):
        length, speed, viscosity = DIMENSIONS[kind]
        length += kind in _PER_DEPTH and self.has("axisymmetric", "duct")
        units = self.units
        return rounded(units.length**length * units.speed**speed * units.viscosity**viscosity)

    def argument(self, name):
        """What the script calls a quantity."""
        return f"log_{name}" if self.quantities[name].logarithmic else name

    def coordinate(self, name, value):
        """What the script's parameter is when the quantity has this value."""
        quantity = self.quantities[name]
        value = rounded(value * self.unit(quantity.kind))
        return rounded(math.log10(value)) if quantity.logarithmic else value

    def arguments(self, point):
        """The keywords of a query, from the values of the quantities."""
        return {self.argument(name): self.coordinate(name, point[name]) for name in self.varied}

    def point(self, arguments):
        """The inverse of `arguments`."""
        point = {}
        for name in self.varied:
            quantity, value = self.quantities[name], arguments[self.argument(name)]
            value = (10**value if quantity.logarithmic else value) / self.unit(quantity.kind)
            point[name] = min(max(rounded(value), quantity.span[0]), quantity.span[1])
        return point

    def with_quantities(self, attribute, changes):
        """A copy in which this attribute of some quantities is changed."""
        changed = {n: replace(self.quantities[n], **{attribute: v}) for n, v in changes.items()}
        return replace(self, quantities=self.quantities | changed)

    def evaluate(self, formula, point=None):
        return eval(formula, vars(math) | self.values | (point or {}))
