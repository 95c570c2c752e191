"""What the conditions of a problem constrain, load and add, and which unknowns that leaves."""

from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_hdgpgd.core.errors import positive_number
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.numbering import PeriodicFacets
from dolfinx_hdgpgd.hdg.quadrature import Patch
from dolfinx_hdgpgd.parametric.coefficient import (
    Coefficient,
    Combination,
    Function,
    checked_coefficient,
)
from dolfinx_hdgpgd.parametric.load_cases import LoadCase
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.stokes.operator.kinks import Kinks
from dolfinx_hdgpgd.stokes.operator.slip_walls import WallTerm


class Period(NamedTuple):
    """A pair of periodic sides.

    Attributes:
        sides: The user's names for the first and the second.
        translation: The translation of each mode, from the first side to the second.
        vertices: The numbers of the vertices that it takes onto each other, (count, 2).
        pressure_drop: The pressure on the first less that on the second.
        has_drop: Whether that is other than zero.
        is_drop_given: Whether the user has stated it.
    """

    sides: tuple[Any, Any]
    translation: Array
    vertices: Array
    pressure_drop: Function
    has_drop: bool
    is_drop_given: bool


class Equations:
    """All that the conditions and the source make of the bare Stokes operator.

    The masks are (cells, facets). A facet of which nothing is said passes momentum on to its other
    cell, or on the boundary has zero pseudo-traction.

    Attributes:
        layout: The state vectors.
        is_fixed: Where û is given. Inside the fluid that makes a thin wall.
        is_at_rest: Where it is given as zero.
        is_free_body: Where it is given only up to a rigid motion.
        is_open: Where fluid may come and go, which fixes the level of the pressure.
        on_axis: The facets on the axis of revolution, where û has no equation.
        plane_normals: (cells, facets, dim): where û must stay in a plane, its normal.
        flow: The loads, and the lifting of the given û.
        forces: The data of those loads in their order, each with its cells or facets.
        velocities: The data of that lifting, each with its facets.
        has_friction: Where a wall or the cell's resistance holds the fluid back in every shape.
        periodic_facets: Which facets share their û.
        periods: The translation and the pressure drop of each such pair of sides.
        wall_terms: What the slip wall with each tag adds to the operator.
        kinks: The angles between the facets along which the fluid slips, if there are any.
        slip_lengths: Some facets, with Navier's slip length.
        resistances: Some cells, with σ over the viscosity's ratio.
        coefficients: The problem's coefficients, and functions of them that the flow follows.
        scales: Positive ones whose ratios matter to the flow, and which may span many decades.
        viscosity: The reference viscosity, which is that at the centre of the box.
        ratio: The true viscosity over the reference. The flow is solved for at the reference
            viscosity, with all forces divided by the ratio. Its velocity is then the true one, and
            its stress is the true one over the ratio, so a varying viscosity adds no affine term.
        joins_periods: Whether cut bodies are joined across periodic sides, and drops completed.
    """

    def __init__(
        self, layout: Layout, viscosity: Any, kinks: Kinks | None, joins_periods: bool
    ) -> None:
        self.layout, self.kinks, self.joins_periods = layout, kinks, joins_periods
        self.viscosity, self.ratio = _split_viscosity(viscosity, layout.box)
        self.is_fixed = np.zeros(layout.tags.shape, bool)
        self.is_at_rest = np.zeros(layout.tags.shape, bool)
        self.is_free_body = np.zeros(layout.tags.shape, bool)
        self.is_open = np.zeros(layout.tags.shape, bool)
        self.on_axis = np.zeros(layout.tags.shape, bool)
        self.plane_normals = np.zeros((*layout.tags.shape, layout.cell.dim))
        self.flow: LoadCase[list[Contribution]] = LoadCase([], [])
        self.forces: list[tuple[Patch, Integrand]] = []
        self.velocities: list[tuple[Patch, Integrand]] = []
        self.has_friction = np.zeros(layout.tags.shape, bool)
        self.periodic_facets = PeriodicFacets(layout)
        self.periods: list[Period] = []
        self.wall_terms: dict[int, list[WallTerm]] = {}
        self.slip_lengths: list[tuple[Array, Function]] = []
        self.resistances: list[tuple[Array, Function]] = []
        self.coefficients: list[Function] = [self.ratio] if self.ratio.axes else []
        self.scales: list[Function] = [self.ratio]

    @property
    def has_kinks(self) -> bool:
        """Whether any slip wall has a force on its ridges."""
        return any(not term.matrix.is_density for each in self.wall_terms.values() for term in each)

    def frozen(self) -> Self:
        """These equations, to which nothing can be added any more."""
        for holder in self, self.flow:
            for name, value in vars(holder).items():
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False
                elif isinstance(value, list):
                    vars(holder)[name] = tuple(value)
        return self

    def load(self, variable: str, patch: Patch, force: Integrand) -> None:
        """Add a force, with its measure, to the rows of "velocity" or "trace"."""
        load = self.layout.tested(variable, patch, force)
        self.flow.load.append(load.times(lambda points: 1 / self.ratio(points)))
        self.forces.append((patch, force))

    def lift(self, patch: Patch, velocity: Integrand) -> None:
        """Give û on fixed facets a value."""
        self.flow.lifting.append(self.layout.projected(patch, velocity))
        self.velocities.append((patch, velocity))


class Constraints:
    """û is given on walls and inlets, absent on the axis, and tangential where the fluid slips.

    A tilted slip facet keeps û in a mirrored frame, one of whose axes is the normal.

    Attributes:
        free: (cells, facets, dim): whether each component, in that frame, is a global unknown.
        on_axis: (cells, facets): whether each facet lies on the axis.
    """

    def __init__(self, equations: Equations) -> None:
        self._layout, dim = equations.layout, equations.layout.cell.dim
        self.free = np.repeat(~equations.is_fixed[..., None], dim, axis=2)
        self.on_axis = equations.on_axis
        normals = np.where(self.on_axis[..., None], 0.0, equations.plane_normals)
        self.free[self.on_axis | self._layout.walls] = False

        cells, facets = np.nonzero(normals.any(axis=2))
        normal = normals[cells, facets]
        # The weights break ties the same way, whatever the round-off.
        nearest = (np.abs(normal) * [1.0, 1.01, 1.02][:dim]).argmax(axis=1)
        self.free[cells, facets, nearest] = False
        axes = np.eye(dim)[nearest]
        tilted = np.abs(normal * (1 - axes)).max(axis=1) > 1e-12
        bisector = (normal + axes * np.sign(normal))[tilted]
        bisector /= np.linalg.norm(bisector, axis=1, keepdims=True)
        self.tilted = cells[tilted], facets[tilted]
        self.mirrors = np.eye(dim) - 2 * bisector[:, :, None] * bisector[:, None, :]

    def mirror(self, condensed: Array, start: int = 0) -> None:
        """Take û into the frames or back, in place.

        `condensed` is (cells, ..., dim * trace + 1), for the cells from number `start` on.
        """
        cell, (cells, facets) = self._layout.cell, self.tilted
        if not len(cells):
            return
        here = slice(*np.searchsorted(cells, [start, start + len(condensed)]))
        if here.start < here.stop:
            trace = condensed[..., :-1].reshape(*condensed.shape[:2], cell.dim, cell.facets, -1)
            chosen = cells[here] - start, slice(None), slice(None), facets[here]
            trace[chosen] = self.mirrors[here, None] @ trace[chosen]

    def fill_axis(self, states: Array) -> None:
        """Give û on the axis the value of u, in `states` (..., size). No equation involves it."""
        cell, (cells, facets) = self._layout.cell, np.nonzero(self.on_axis)
        by_cell = cell.by_cell(states)
        velocity = cell.named(by_cell)["velocity"][..., cells, :, :]
        cell.by_facet(by_cell)[..., cells, facets, :, :] = velocity @ cell.restriction[facets].mT


def _split_viscosity(value: Any, box: Box) -> tuple[float, Coefficient]:
    what = "The viscosity"
    if not isinstance(value, str) and not callable(value):
        value = positive_number(what, value)
    viscosity = checked_coefficient(value, box, what)
    viscosity.least("above")
    reference = float(viscosity(box.centre[None])[0])
    return reference, Coefficient.of(Combination(np.divide, viscosity, reference), box, what)
