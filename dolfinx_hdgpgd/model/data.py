"""Everything that a model consists of. The file, the exports and the pictures work from this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.enclosures import ConstantVolumeBox
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.parametric.online_rom import OnlineROM, ParametricFunction, ROMFunction
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated

# The variables that are proportional to `ModelData.viscosity_ratio`.
STRESSES = ("pressure", "mixed")


class Lazy[T]:
    """A dataclass field that takes a value, or a function that gives it on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self._name)  # which tells `dataclass` that there is no default
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value


@dataclass(eq=False, repr=False, kw_only=True)
class ModelData:
    """The contents of a model.

    A further field that JSON can hold needs only a default, which older files then get: it is
    saved and loaded under its name.

    Attributes:
        box: The parameters.
        shapes: The mesh and the mapping. A loaded model reads them when they are first used.
        modes: The flow, likewise.
        static_modes: How many of the last modes hold the hydrostatic pressure alone. The report
            does not count them, and the viscosity does not scale them.
        static_coordinates: The very last of those are projections of coordinates, which make up
            g·x. For each, this has k * dim + axis, where it is that axis of `shapes.nodes[k]`.
        outputs: A scalar function of the parameters for each output, by name.
        report: How the model was built, and its estimated errors.
        viscosity: The viscosity ν, or its reference value if it varies.
        viscosity_ratio: ν(μ) / `viscosity`, if it varies. The modes are those of the reference
            value, so the true `STRESSES` are their sums times this. The outputs include it.
        periods: For each periodic pair, a table (1 + displacements, dim). The translation from
            its first side to its second is `shapes.factors(μ) @ table`.
        pressure_drops: For each periodic pair, the true p(first side) - p(second side).
        periodic_tags: Those of `shapes.boundary_tags` that are periodic sides.
        units: Text for the labels of pictures, by the name of each quantity.
        mesh_error_shares: Each cell's share in each of `report.mesh_errors`, (cells, errors).
        bodies: What it knows of its free bodies, if it has any.
        provenance: When, and with which versions of the software, it was built.
        fingerprint: The numbers by which a problem recognises its own model.
    """

    box: Box
    shapes: Lazy[Shapes] = Lazy()
    modes: Lazy[Modes] = Lazy()
    outputs: Mapping[str, ParametricFunction]
    report: Report
    viscosity: float
    static_modes: int = 0
    static_coordinates: list[int] = field(default_factory=list)
    viscosity_ratio: Separated | None = None
    periods: list[list[list[float]]] = field(default_factory=list)
    pressure_drops: list[Separated] = field(default_factory=list)
    periodic_tags: list[int] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    mesh_error_shares: Array | None = None
    bodies: Bodies | None = None
    provenance: dict[str, str] = field(default_factory=dict)
    fingerprint: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.bodies and self.bodies.given_rates and self.bodies.enclosures:
            self.box = ConstantVolumeBox(self.box, self.bodies.enclosures)

    @property
    def reduced_problem(self) -> OnlineROM | None:
        """What a query solves, if the coefficients have no explicit form. Outputs may share it."""
        coefficients = self.modes.coefficients
        return coefficients.problem if isinstance(coefficients, ROMFunction) else None

    def output(self, name: str) -> ParametricFunction:
        """The output that a user has named."""
        if not isinstance(name, str) or name not in self.outputs:
            raise unknown_name("output", name, self.outputs)
        return self.outputs[name]

    def scale(self, variable: str, points: Array) -> Array:
        """What a variable's sum of modes is to be multiplied by at `points`, as (points, 1)."""
        if self.viscosity_ratio is None or variable not in STRESSES:
            return np.ones((len(points), 1))
        return self.viscosity_ratio(points)

    def reference_weights(self, points: Array, ratios: Array | None = None) -> Array:
        """The modes' weights at the reference viscosity, (points, modes), before any `scale`.

        The static modes are divided by the viscosity's `ratios`, by default the stored ones.
        """
        weights = self.modes.coefficients(points)
        if self.static_modes:
            ratios = self.scale("pressure", points) if ratios is None else ratios[:, None]
            weights[:, -self.static_modes :] /= ratios
        return weights

    def weights(self, variable: str, points: Array) -> Array:
        """The weights of the modes in a variable's true value at `points`, as (points, modes)."""
        return self.scale(variable, points) * self.reference_weights(points)
