"""The fingerprint of a Stokes problem."""

from collections.abc import Sequence

import numpy as np

from dolfinx_hdgpgd.cells.grading import cell_sizes
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.hdg.contributions import Contribution
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Function, stacked
from dolfinx_hdgpgd.parametric.fingerprint import (
    Fingerprint,
    ProblemPart,
    fingerprint_points,
    signed_weights,
)
from dolfinx_hdgpgd.stokes.bodies.mobility import DiscreteOutput, MobilityProblem
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.full_order import Stokes


def fingerprint(stokes: Stokes, points: Array) -> Fingerprint:
    """Checksums of every part of the problem at `points`, the coarsest part first. Collective."""
    operator, layout = stokes.operator, stokes.layout
    roots = np.sqrt(operator.diagonal)
    sums: dict[str, Array] = {
        ProblemPart.MESH: _by_cell(stokes, _in_cell_sizes(stokes, layout.vertices)),
        ProblemPart.SHAPES: _shapes(stokes, points),
        ProblemPart.CONDITIONS: _by_cell(
            stokes, operator.constraints.free + 2.0 * layout.walls[..., None]
        ),
        ProblemPart.PERIODIC_SIDES: _by_cell(stokes, operator.periodic_sides),
        ProblemPart.FREE_BODIES: _by_cell(stokes, operator.free_bodies),
        ProblemPart.DIAGONAL: _by_cell(stokes, np.log(roots)),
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
    for key, functions in stokes.identities.items():
        found[key] = _functions(stacked(functions, points))
    return found


def identities(
    flows: MobilityProblem, measures: dict[str, DiscreteOutput]
) -> dict[str, list[Function]]:
    """For each part of a problem that is in no load case, functions that tell it apart. Collective.

    Stored files depend on the order of the coefficients. That list says what they are, and the
    later parts say where they act, by weighing each with its facets or cells.
    """
    equations, layout, still = flows.equations, flows.equations.layout, flows.hydrostatics
    signs = signed_weights(layout.cell_ids, layout.cell.facets)
    samples = fingerprint_points(layout.box)
    zero, one = (Coefficient.of(each, layout.box, "A weight") for each in (0, 1))

    def place(chosen: Array) -> float:
        weights = signs if chosen.ndim == 2 else signs[:, 0]
        return float(total(layout.comm, weights[chosen].sum()))

    pairs, bodies = [], list[tuple[float, Function]]()
    for period in equations.periods:
        first, second = (layout.tagged(tags_of(layout.domain, side)) for side in period.sides)
        pairs.append((place(first) * place(second), one))
    for body in flows.bodies:
        own = place(body.boundary.facets)
        # The square tells one body of two boundaries from two bodies.
        bodies.append((own**2 + own * bool(body.deforms), one))
        bodies += [(own * np.log(2 + n), f) for n, f in body.external.items() if f(samples).any()]
    slips, resistances = (
        [(place(chosen), function) for chosen, function in each]
        for each in (equations.slip_lengths, equations.resistances)
    )
    points = [coordinate for each in measures.values() for coordinate in each.point]
    return {
        ProblemPart.COEFFICIENTS: [*flows.coefficients([]), *points],
        **{
            ProblemPart.OUTPUT.key(name): [*m.identity]
            for name, m in measures.items()
            if m.identity
        },
        ProblemPart.SLIP_LENGTHS: [_checksum(slips, samples)],
        ProblemPart.BODY_LOADS: [_checksum(bodies, samples)],
        ProblemPart.RESISTANCES: [_checksum(resistances, samples)],
        ProblemPart.PERIODIC_PAIRS: [_checksum(pairs, samples)],
        ProblemPart.HYDROSTATICS: [still.gravity, still.open_levels] if still else [zero],
    }


def _checksum(terms: Sequence[tuple[float, Function]], samples: Array) -> Function:
    """Each function counts against its own size, so that a large one cannot hide a small one."""
    weights, functions = [weight for weight, _ in terms], [function for _, function in terms]
    sizes = np.abs(stacked(functions, samples)).max(axis=0, initial=np.finfo(float).tiny)
    return lambda points: (np.pi * stacked(functions, points) / sizes + np.log(sizes)) @ weights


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
