"""A solution on one mesh, compared with a model's on another. All is collective."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.grading import cellwise_weights
from dolfinx_hdgpgd.cells.locator import Locator
from dolfinx_hdgpgd.core import body_names
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.offline.checking import Candidate, output_noise
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.pgd.error_measure import field_norms
from dolfinx_hdgpgd.stokes.full_order import FullOrder, Stokes

_BATCH = 2**14  # points


@dataclass(frozen=True, eq=False)
class Difference:
    """How a model compares with a reference solution on one shape.

    Attributes:
        errors: The norms of the differences of the fields, (solutions, fields).
        sizes: What the errors are relative to, (solutions, fields).
        outputs: The reference's outputs, as the model's problem defines them.
        noise: The round-off in the outputs.
    """

    errors: Array
    sizes: Array
    outputs: Array
    noise: Array


class SampledFlow:
    """A model's flow at the quadrature points of its own mesh, on the shape at `point`.

    Points where that mesh strays out of the reference's fluid are left out of the norms.
    """

    def __init__(self, candidate: Candidate, point: Array) -> None:
        stokes, self._candidate, self._point = candidate.stokes, candidate, point
        layout, cell, patch = stokes.layout, stokes.layout.cell, stokes.layout.cells()
        deformed = layout.mapped(patch.sites, point[None])
        undeformed = replace(deformed, factors=np.eye(1, deformed.factors.shape[1]))
        weights, count = patch.weights, len(patch.rule.weights)
        self._x, self._gauge = deformed.x[0], weights * undeformed.measure[0, :, 0]
        by_cell = [np.ones((2, len(patch.cells)))]
        cellwise = cellwise_weights(layout.comm, layout.vertices, cell.axisymmetric)
        if cellwise is not None and len(candidate.field_names) > 2:
            by_cell.append(cellwise)
        self._weights = (
            np.vstack(by_cell).repeat(count, axis=1) * weights * deformed.measure[0, :, 0]
        )

        states, operator = candidate.states(point), stokes.operator.at(point)
        values = cell.values(patch.rule.points[0]) @ _fields(stokes, states, point).mT
        self._values = values.reshape(len(states), -1, cell.dim + 1)
        self._values[0, :, -1] += _heads(stokes, self._x, point)
        twice = [np.stack([each, each]) for each in candidate.without_hydrostatics(states, point)]
        sizes = [field_norms(stokes.norms.products(operator, x, x), np.ones(1))[1] for x in twice]
        self._sizes = np.array(sizes)[:, : len(self._weights)]

    def compared(self, reference: Discretisation) -> Difference:
        """Solve the `reference`, and measure the model against it."""
        stokes, ours, point = reference.stokes, self._candidate.stokes, self._point
        if stokes.quantities.names != ours.quantities.names:
            raise HDGPGDError(
                "On a fresh mesh the bodies have other motions or rates than in the model, so "
                "fresh=True cannot compare the two. Check the model without it."
            )
        solved, comm = stokes.solve(point), ours.layout.comm
        inside, values, membership = self._probed(stokes, solved)
        gaps = values - self._values[:, inside]
        # Enclosed fluid has zero mean pressure over the reference mesh, which is the model's own.
        shares = membership * self._gauge[inside, None]
        shifts = -total(comm, gaps[..., -1] @ shares) / total(comm, shares.sum(axis=0))
        gaps[..., -1] += shifts @ membership.T
        # The norms are those of the reference viscosity.
        gaps[..., -1] /= ours.operator.ratio(point[None])[0]
        squares = np.stack([(gaps[..., :-1] ** 2).sum(axis=2), gaps[..., -1] ** 2], axis=1)
        squares = np.tile(squares, (1, len(self._weights) // 2, 1))
        errors = np.sqrt(total(comm, (squares * self._weights[:, inside]).sum(axis=2)))
        outputs = _outputs_at_level(reference, solved, point, shifts)
        if bodies := self._candidate.model.data.bodies:
            outputs = _about_pivots(reference, outputs, np.array(bodies.pivots))
        return Difference(errors, self._sizes, outputs, output_noise(stokes, point, solved))

    def _probed(self, stokes: Stokes, solved: FullOrder) -> tuple[Array, Array, Array]:
        """The samples in the fluid of `stokes`, its fields there, and their enclosed regions."""
        layout, regions = stokes.layout, stokes.operator.regions
        own = (
            layout.cell_ids,
            layout.nodes_at(self._point),
            _fields(stokes, list(solved.states), self._point).swapaxes(0, 1),
            regions.membership[:, regions.enclosed],
        )
        ids, nodes, fields, membership = (np.concatenate(layout.comm.allgather(x)) for x in own)
        locator, parts = Locator(nodes, layout.deformation.order, ids), []
        for start in range(0, max(len(self._x), 1), _BATCH):
            found = locator.locate(self._x[start : start + _BATCH])
            table = simplex.legendre(layout.cell.degree, found.reference)[0]
            values = np.einsum("pscb,pb->psc", fields[found.cells], table)
            parts.append((start + found.points, values, membership[found.cells]))
        inside, values, membership = map(np.concatenate, zip(*parts, strict=True))
        values[:, 0, -1] += _heads(stokes, self._x[inside], self._point)
        return inside, values.swapaxes(0, 1), membership


def _fields(stokes: Stokes, states: list[Array], point: Array) -> Array:
    """The true velocity, and the pressure less its `_heads`: (solutions, cells, dim + 1, basis)."""
    cell = stokes.layout.cell
    true = np.array([stokes.operator.with_true_stress(each, point) for each in states])
    named = cell.named(cell.by_cell(true))
    if stokes.hydrostatics:
        named["pressure"][0, :, 0] -= stokes.hydrostatics.head(point)
    return np.concatenate([named["velocity"], named["pressure"]], axis=2)


def _heads(stokes: Stokes, x: Array, point: Array) -> Array | float:
    """g·x, exactly, as a probe has it."""
    return x @ stokes.hydrostatics.gravity(point[None])[0] if stokes.hydrostatics else 0.0


def _outputs_at_level(
    reference: Discretisation, solved: FullOrder, point: Array, shifts: Array
) -> Array:
    """The outputs, with `shifts`, (solutions, regions), added to the pressure of enclosed fluid."""
    stokes, flows = reference.stokes, reference.flows
    cell, regions = stokes.layout.cell, stokes.operator.regions
    if not shifts.size:
        return solved.outputs
    shifts = shifts / stokes.operator.ratio(point[None])[0] / cell.constant
    uniform = np.zeros((len(shifts), stokes.layout.size))
    pressure = cell.split(cell.by_cell(uniform)).pressure
    pressure[..., 0] = shifts @ regions.membership[:, regions.enclosed].T
    levelled = uniform.copy()
    regions.level(levelled)
    uniform -= levelled  # which gives the multipliers of slip walls that pressure too
    images = solved.operator.apply(np.ones((len(uniform), 1)), uniform)
    changes = np.array([uniform @ case.load - images @ case.lifting for case in solved.cases])
    forms = solved.forms.copy()
    forms[:, [0, *range(flows.rigid.stop, flows.flows)]] += total(stokes.layout.comm, changes)
    outputs = stokes.quantities.outputs(point[None], forms[None])
    return stokes.quantities.whole(point[None], outputs)[0]


def _about_pivots(reference: Discretisation, outputs: Array, pivots: Array) -> Array:
    """`outputs`, with the motion of each body taken about the model's pivot for it."""
    flows, outputs = reference.flows, outputs.copy()
    is_motion = np.equal(reference.stokes.quantities.groups, body_names.MOTION)
    motions = outputs[is_motion].reshape(flows.solutions, -1)
    for body, pivot in zip(flows.bodies, pivots, strict=True):
        own = flows.body(body.key, "")[1]
        spins = motions[:, own] @ body.motions[:, 3:]
        motions[:, own] += np.cross(spins, pivot - body.pivot) @ body.motions[:, :3].T
    outputs[is_motion] = motions.ravel()
    return outputs
