"""Which wall or region has which coefficient, for the fingerprint of a problem.

Slip lengths, resistances and the loads on free bodies are in no load case. The list of a problem's
coefficients tells what they are, but not where they act. Likewise for periodic pairs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.parametric.coefficient import (
    Function,
    checked_coefficient,
    component_coefficients,
)
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points, signed_weights
from dolfinx_hdgpgd.stokes.bodies.body import FreeBody
from dolfinx_hdgpgd.stokes.conditions.boundary import BoundaryKey, tags_of
from dolfinx_hdgpgd.stokes.conditions.standard import Condition, Slip
from dolfinx_hdgpgd.stokes.operator.equations import Equations


def placed_coefficients(
    equations: Equations, boundaries: Mapping[Any, Condition]
) -> dict[str, list[Function]]:
    """Checksums that weigh each coefficient by the facets or cells that have it. Collective."""
    layout = equations.layout
    box, points = layout.box, fingerprint_points(layout.box)
    signs = signed_weights(layout.cell_ids, layout.cell.facets)
    one = checked_coefficient(1.0, box, "A weight")

    def place_of(key: BoundaryKey) -> float:
        return float(total(layout.comm, signs[layout.tagged(tags_of(layout.domain, key))].sum()))

    pairs = [(place_of(each.sides[0]) * place_of(each.sides[1]), one) for each in equations.periods]
    resistances = [
        (float(total(layout.comm, signs[cells, 0].sum())), sigma)
        for cells, sigma in equations.resistances
    ]
    slips: list[tuple[float, Function]] = []
    bodies: list[tuple[float, Function]] = []
    for key, condition in boundaries.items():
        place = place_of(key)
        if isinstance(condition, Slip) and condition.length not in (None, np.inf):
            slips.append((place, checked_coefficient(condition.length, box, "A slip length")))
        if isinstance(condition, FreeBody):
            # The square tells one body of two boundaries from two bodies.
            kind = place**2 + place * bool(condition.deforming)
            bodies.append((kind, one))
            for number, load in _loads(condition, layout):
                if load(points).any():
                    bodies.append((place * np.log(2 + number), load))
    return {
        "slip lengths": [_checksum(slips, points)],
        "free bodies or the loads on them": [_checksum(bodies, points)],
        "resistances": [_checksum(resistances, points)],
        "periodic pairs": [_checksum(pairs, points)],
    }


def _loads(body: FreeBody, layout: Layout) -> list[tuple[int, Function]]:
    """The components of the force and the torque, each with its place among the six."""
    dim = layout.cell.dim
    loads: list[tuple[int, Function]] = []
    if body.force is not None:
        loads += enumerate(component_coefficients(body.force, layout.box, dim, "A force"))
    if body.torque is not None:
        torque = body.torque if dim == 3 else (0.0, 0.0, body.torque)
        loads += enumerate(component_coefficients(torque, layout.box, 3, "A torque"), 3)
    return loads


def _checksum(terms: Sequence[tuple[float, Function]], samples: Array) -> Function:
    """Each function counts against its own size, so that a large one cannot hide a small one."""
    sizes = [np.abs(each(samples)).max(initial=np.finfo(float).tiny) for _, each in terms]

    def checksum(points: Array) -> Array:
        sums = np.zeros(len(points))
        for (weight, function), size in zip(terms, sizes, strict=True):
            sums += weight * (np.pi * function(points) / size + np.log(size))
        return sums

    return checksum
