"""What acts throughout the fluid: a source, and Brinkman's resistance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.diffusion import global_length
from dolfinx_hdgpgd.parametric.coefficient import checked_coefficient
from dolfinx_hdgpgd.stokes.conditions.boundary import data_integrand
from dolfinx_hdgpgd.stokes.operator.equations import Equations


def add_source(equations: Equations, source: Any) -> None:
    """Load the rows of u with a force per unit of deformed volume, if any. Collective."""
    if source is not None:
        layout, names, patch = equations.layout, ("source", "The source"), equations.layout.cells()
        force = data_integrand(layout, patch, names, source, lambda at: at.measure)
        equations.load("velocity", patch, force)


def add_resistance(equations: Equations, resistance: Any) -> None:
    """Add σ u, for a coefficient σ or for a dict of them by region. Collective."""
    layout = equations.layout
    if resistance is None:
        return
    if not isinstance(resistance, Mapping):
        _add(equations, np.ones(len(layout.order), bool), resistance, "The resistance")
        return
    regions = {key: layout.domain.cells_in(key)[layout.order] for key in resistance}
    earlier: list[Any] = []
    for key in sorted(regions, key=repr):
        for other in earlier:
            if total(layout.comm, int((regions[key] & regions[other]).sum())):
                raise HDGPGDError(
                    f"The regions {other!r} and {key!r} overlap, and each has a resistance. Give "
                    "every cell one at most."
                )
        earlier.append(key)
        _add(equations, regions[key], resistance[key], f"The resistance of {key!r}")


def _add(equations: Equations, cells: Array, value: Any, what: str) -> None:
    box = equations.layout.box
    coefficient = checked_coefficient(value, box, what)
    least = coefficient.least("at least")
    if not coefficient.axes and not least:
        return
    time = global_length(equations.layout) ** 2 / equations.viscosity

    def sigma(points: Array) -> Array:
        return coefficient(points) / equations.ratio(points)

    equations.has_friction[cells] |= least > 0
    equations.resistances.append((cells, sigma))
    # The second is the thickness of the wall layer, which is what the flow follows.
    equations.coefficients += [sigma, lambda points: (1 + time * sigma(points)) ** -0.5]
    equations.scales.append(lambda points: 1 + time * sigma(points))
