"""How a problem recognises the models and checkpoints of format 1.

Their checksums are weaker than today's fingerprint, and their stabilisation has one length for
the whole mesh. So they are compared with the problem discretised in that way.
"""

from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.parametric.fingerprint import Generation, ProblemPart, first_difference
from dolfinx_hdgpgd.stokes.full_order import Stokes

_SAME_DATA, _SAME_SIZES, _SAME_FLOW = 1e-5, 1e-6, 1e-5


def is_format_1(data: ModelData) -> bool:
    """Whether the model was built by a release that wrote format 1. It may be saved again since."""
    return Generation.of(data.fingerprint) is Generation.FORMAT_1


def model_difference(stokes: Stokes, data: ModelData) -> str | None:
    """The part of the problem in which the model differs from it, if any. Collective."""
    roots = np.sqrt(stokes.operator.diagonal.ravel())
    parts: dict[str, Array] = {
        ProblemPart.CONDITIONS: stokes.operator.constraints.free.astype(float)
    }
    for name, case in stokes.cases.items():
        vectors = stokes.at(case, data.box.arbitrary)
        parts[name] = vectors.load / roots + vectors.lifting * roots
    ours = {key: _checksum(stokes.layout, part).tolist() for key, part in parts.items()}
    return first_difference(ours, data.fingerprint, _SAME_DATA)


def owns_step(stokes: Stokes, number: int, account: dict[str, Any], vectors: Array) -> bool:
    """Whether this step of a checkpoint belongs to the problem. Collective."""
    layout, weights = stokes.layout, stokes.operator.diagonal.ravel()
    signature = [
        f"degree {layout.cell.degree}, {stokes.operator.numbering.starts[-1]} unknowns",
        [[each.name, each.lower, each.upper] for each in layout.box],
        list(stokes.quantities.names),
    ]
    if account["signature"] != signature:
        return False
    if number:  # the first step has shown whose folder this is
        return True
    vectors = vectors.reshape(len(vectors), layout.size)
    cases = [stokes.at(case, layout.box.arbitrary) for case in stokes.cases.values()]
    liftings = np.vstack([vectors[:1], *(case.lifting for case in cases)])
    images = stokes.operator.at(layout.box.arbitrary).apply(np.ones((len(liftings), 1)), liftings)
    loads = np.vstack([images, *(case.load for case in cases)])
    sizes, saved = np.sqrt(total(layout.comm, loads**2 @ (1 / weights))), account["fingerprint"]
    if len(sizes) != len(saved) or not np.allclose(sizes, saved, _SAME_SIZES, 0):
        return False
    # Sizes are blind to signs. But the first vector is the flow at the step's point, normalised.
    solved = stokes.solve(np.array(account["point"]))
    flow = solved.flows[0] - solved.cases[0].lifting
    size = np.sqrt(total(layout.comm, flow**2 @ weights))
    if not len(vectors) or not size:
        return not size
    return bool(total(layout.comm, (flow / size - vectors[0]) ** 2 @ weights) <= _SAME_FLOW**2)


def _checksum(layout: Layout, values: Array) -> Array:
    by_cell = values.reshape(len(layout.cell_ids), values.size // max(len(layout.cell_ids), 1))
    weighted = by_cell * (2 + np.cos(layout.cell_ids[:, None] + np.e * np.arange(by_cell.shape[1])))
    return total(layout.comm, np.array([weighted.sum(), np.abs(weighted).sum()]))
