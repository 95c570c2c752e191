"""The fingerprint of a Stokes problem."""

import numpy as np

from dolfinx_hdgpgd.cells.grading import cell_sizes
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.contributions import Contribution
from dolfinx_hdgpgd.parametric.fingerprint import MESH, SHAPES, Fingerprint, signed_weights
from dolfinx_hdgpgd.stokes.full_order import Stokes


def fingerprint(stokes: Stokes, points: Array) -> Fingerprint:
    """Checksums of every part of the problem at `points`, the coarsest part first. Collective."""
    operator, layout = stokes.operator, stokes.layout
    roots = np.sqrt(operator.diagonal)
    sums = {
        MESH: _by_cell(stokes, _in_cell_sizes(stokes, layout.vertices)),
        SHAPES: _shapes(stokes, points),
        "boundary conditions": _by_cell(
            stokes, operator.constraints.free + 2.0 * layout.walls[..., None]
        ),
        "periodic sides": _by_cell(stokes, operator.periodic_sides),
        "free bodies": _by_cell(stokes, operator.free_bodies),
        "degree, tau, viscosity or resistance": _by_cell(stokes, np.log(roots)),
    }
    # In this scaling a load and a lifting have the same units, so round-off is known as such.
    weights = signed_weights(layout.cell_ids, layout.cell.slots).ravel()
    scales = 1 / roots.ravel(), roots.ravel()
    for name, case in stokes.cases.items():
        sums[name] = np.zeros((2, len(points)))
        for parts, scale in zip((case.load, case.lifting), scales, strict=True):
            for part in parts:
                sums[name] += _contribution(part, points, weights, scale)
    found = {}
    for name, each in sums.items():
        signed, squares = total(layout.comm, each)
        found[name] = [*signed.tolist(), float(np.sqrt(squares.max()))]
    found["coefficients"] = _functions(operator.factors(points)[:, len(layout.deformation.modes) :])
    for name, functions in stokes.identities.items():
        found[name] = _functions(np.column_stack([each(points) for each in functions]))
    return found


def _functions(values: Array) -> list[float]:
    """Each column of `values` is compared with its own size, and that size in a logarithm."""
    sizes = np.abs(values).max(axis=0, initial=np.finfo(float).tiny)
    signed = (values / sizes + np.log(sizes)) @ signed_weights(np.zeros(1, int), len(sizes))[0]
    return [*signed.tolist(), 1.0]


def _by_cell(stokes: Stokes, values: Array) -> Array:
    """The signed sum of `values`, (cells, ...), and the sum of their squares."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    weights = signed_weights(stokes.layout.cell_ids, flat.shape[1])
    return np.array([[np.vdot(weights, flat)], [np.vdot(flat, flat)]])


def _in_cell_sizes(stokes: Stokes, nodes: Array) -> Array:
    """Each cell's nodes in units of its own size, so that a small body in a large box counts."""
    local = (nodes - nodes[..., :1, :]) / cell_sizes(stokes.layout.vertices)[:, None, None]
    local[..., 0, :] = nodes[..., 0, :] / stokes.operator.length
    return local


def _shapes(stokes: Stokes, points: Array) -> Array:
    layout = stokes.layout
    local = _in_cell_sizes(stokes, layout.deformation.nodes[:, layout.order])
    signed, squares = np.hstack([_by_cell(stokes, mode) for mode in local])
    return np.array([layout.deformation.factors(points) @ signed, np.full(len(points), squares[0])])


def _contribution(part: Contribution, points: Array, weights: Array, scale: Array) -> Array:
    sums = []
    for chunk in part.integrand.chunks(points):
        values = part.scale(chunk)[:, None] * part.integrand(chunk)
        entries = (part.entries(values) * scale[part.slots]).reshape(len(chunk), -1)
        sums.append([entries @ weights[part.slots].ravel(), (entries**2).sum(axis=1)])
    return np.hstack(sums)
