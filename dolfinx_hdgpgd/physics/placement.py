"""Which wall has which coefficient, for the fingerprint of a problem.

Slip lengths and the loads on free bodies are in no load case. The list of a problem's coefficients
tells what they are, but not where they act.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.fingerprint import fingerprint_points, signed_weights
from dolfinx_hdgpgd.hdg.equations import Scalar
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.parallel import Array, total
from dolfinx_hdgpgd.physics.bodies import FreeBody
from dolfinx_hdgpgd.physics.boundary import tags_of
from dolfinx_hdgpgd.physics.coefficients import coefficient, vector_coefficient
from dolfinx_hdgpgd.physics.conditions import Condition, Slip


def placed_coefficients(
    layout: Layout, boundaries: Mapping[Any, Condition]
) -> dict[str, list[Scalar]]:
    """Checksums that weigh each coefficient by the facets that have it. Collective."""
    box, points = layout.box, fingerprint_points(layout.box)
    signs = signed_weights(layout.cell_ids, layout.cell.facets)
    slips: list[tuple[float, Scalar]] = []
    bodies: list[tuple[float, Scalar]] = []
    for key, condition in boundaries.items():
        facets = layout.tagged(tags_of(layout.domain, key))
        place = float(total(layout.comm, signs[facets].sum()))
        if isinstance(condition, Slip) and condition.length not in (None, np.inf):
            slips.append((place, coefficient(condition.length, box, "A slip length")))
        if isinstance(condition, FreeBody):
            # The square tells one body of two boundaries from two bodies.
            kind = place**2 + place * bool(condition.deforming)
            bodies.append((kind, coefficient(1.0, box, "A body")))
            for number, load in _loads(condition, layout):
                if load(points).any():
                    bodies.append((place * np.log(2 + number), load))
    return {
        "slip lengths": [_checksum(slips, points)],
        "free bodies or the loads on them": [_checksum(bodies, points)],
    }


def _loads(body: FreeBody, layout: Layout) -> list[tuple[int, Scalar]]:
    """The components of the force and the torque, each with its place among the six."""
    dim = layout.cell.dim
    loads: list[tuple[int, Scalar]] = []
    if body.force is not None:
        loads += enumerate(vector_coefficient(body.force, layout.box, dim, "A force"))
    if body.torque is not None:
        torque = body.torque if dim == 3 else (0.0, 0.0, body.torque)
        loads += enumerate(vector_coefficient(torque, layout.box, 3, "A torque"), 3)
    return loads


def _checksum(terms: list[tuple[float, Scalar]], samples: Array) -> Scalar:
    """Each function counts against its own size, so that a large one cannot hide a small one."""
    sizes = [np.abs(each(samples)).max(initial=np.finfo(float).tiny) for _, each in terms]

    def checksum(points: Array) -> Array:
        sums = np.zeros(len(points))
        for (weight, function), size in zip(terms, sizes, strict=True):
            sums += weight * (np.pi * function(points) / size + np.log(size))
        return sums

    return checksum
