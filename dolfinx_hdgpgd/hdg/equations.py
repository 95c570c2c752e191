"""The place where each condition of a problem says what it constrains, loads and adds."""

import numpy as np

from dolfinx_hdgpgd.hdg.contributions import Contribution, Integrand
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import Patch
from dolfinx_hdgpgd.hdg.terms import Part
from dolfinx_hdgpgd.separated.load_cases import LoadCase


class Equations:
    """All that the conditions and the source make of the bare Stokes operator.

    The masks are (cells, facets). A facet of which nothing is said passes momentum on to its other
    cell, or on the boundary has zero pseudo-traction.

    Attributes:
        layout: The state vectors.
        is_fixed: Where û is given. Inside the fluid that makes a thin wall.
        is_at_rest: Where it is given as zero.
        is_open: Where fluid may come and go, which fixes the level of the pressure.
        on_axis: The facets on the axis of revolution, where û has no equation.
        plane_normals: (cells, facets, dim): where û must stay in a plane, its normal.
        flow: The loads, and the lifting of the given û.
        velocities: The data of that lifting, each with its facets.
        parts: What is added to the operator.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.is_fixed = np.zeros(layout.tags.shape, bool)
        self.is_at_rest = np.zeros(layout.tags.shape, bool)
        self.is_open = np.zeros(layout.tags.shape, bool)
        self.on_axis = np.zeros(layout.tags.shape, bool)
        self.plane_normals = np.zeros((*layout.tags.shape, layout.cell.dim))
        self.flow: LoadCase[list[Contribution]] = LoadCase([], [])
        self.velocities: list[tuple[Patch, Integrand]] = []
        self.parts: list[Part] = []

    def load(self, variable: str, patch: Patch, force: Integrand) -> None:
        """Add a force, with its measure, to the rows of "velocity" or "trace"."""
        self.flow.load.append(self.layout.tested(variable, patch, force))

    def lift(self, patch: Patch, velocity: Integrand) -> None:
        """Give û on fixed facets a value."""
        self.flow.lifting.append(self.layout.projected(patch, velocity))
        self.velocities.append((patch, velocity))
