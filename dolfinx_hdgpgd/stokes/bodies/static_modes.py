"""The hydrostatic pressure, put back into a model that was built without it."""

from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.core.errors import warn
from dolfinx_hdgpgd.core.parallel import Array, largest, on_root
from dolfinx_hdgpgd.hdg.separation import factor_features
from dolfinx_hdgpgd.mapping.deformation import ROUGHEST
from dolfinx_hdgpgd.parametric.coefficient import Function
from dolfinx_hdgpgd.parametric.compression import prune
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.joining import each_joined, joined
from dolfinx_hdgpgd.parametric.online_rom import ParametricFunction, ROMFunction
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.operator.hydrostatics import STORED_TO

_FINEST = STORED_TO / 10
_SHARE = 0.05  # of an output's error, which its hydrostatic part may add to it
_NOISE_GAIN = 20  # by which interpolation magnifies round-off
_CHECKS = 500


def with_hydrostatics(flows: MobilityProblem, outcome: Outcome) -> tuple[Outcome, list[int]]:
    """`outcome` with whole outputs, and with last modes that hold P alone. Collective.

    Also returns the `ModelData.static_coordinates` of those modes.
    """
    still, layout = flows.hydrostatics, flows.equations.layout
    if still is None:
        return outcome, []
    reach = largest(layout.comm, np.abs(still.fields).max(axis=(1, 2), initial=0))
    regions, known = len(still.regions.enclosed), outcome.coefficients
    # These know the kinks of all factors.
    spaces = (known.problem.coefficients if isinstance(known, ROMFunction) else known).spaces

    def fit() -> tuple[Separated, Array, Array, float]:
        box, breaks = layout.box, [space.breaks for space in spaces]
        features = factor_features(flows.coefficients(flows.measures), box)
        points = np.vstack([box.sample(_CHECKS), features])
        # A small mode of the mapping counts for what it moves.
        allowed = np.zeros(len(reach))
        heads = (np.abs(still.weights(points)) * reach)[:, regions:].max()
        allowed[regions:] = _FINEST * heads / np.where(reach > 0, reach, 1)[regions:]
        weights, fields, error = _fitted(
            lambda at: still.weights(at) * (reach > 0), box, breaks, points, allowed
        )
        allowed = _SHARE * outcome.errors.outputs * outcome.floors
        offsets, columns, miss = _fitted(flows.static_outputs, box, breaks, points, allowed)
        return joined(weights, offsets), fields, columns, max(error, miss)

    extra, fields, columns, error = on_root(layout.comm, fit)
    if error > ROUGHEST:
        warn(
            f"The hydrostatic pressure and its forces are stored only to {error:.0e} of their "
            "size, which adds to the reported errors. Avoid singular factors in the ambient "
            "pressure and the source, and kinks that involve two parameters."
        )
    modes = np.zeros((len(fields), layout.size))
    layout.cell.split(layout.cell.by_cell(modes)).pressure[...] = still.fields[fields]

    # The coefficients are those of each solution in turn, and only the first has a part at rest.
    coefficients, *outputs = each_joined([outcome.coefficients, *outcome.outputs], extra)
    ours, theirs = np.hsplit(coefficients.weights, [outcome.coefficients.weights.shape[1]])
    static = theirs[:, : len(fields)]
    blocks = [
        np.hstack([each, static * (not n)])
        for n, each in enumerate(np.hsplit(ours, flows.solutions))
    ]
    for column, function in enumerate(outputs):
        shares = np.concatenate([[1.0], np.zeros(len(fields)), columns == column])
        outputs[column] = _without_idle_terms(
            function.with_weights(function.weights @ shares[:, None])
        )
    whole = replace(
        outcome,
        modes=np.vstack([outcome.modes, modes]),
        coefficients=_without_idle_terms(coefficients.with_weights(np.hstack(blocks))),
        outputs=outputs,
    )
    return whole, (fields[fields >= regions] - regions).tolist()


def _fitted(
    function: Function, box: Box, breaks: list[Array], points: Array, allowed: Array
) -> tuple[Separated, Array, float]:
    """The components that are not zero, their numbers, and any miss relative to their sizes.

    Each is fitted to within its `allowed` error, or else as closely as its round-off permits.
    """
    values, step = function(points), 1e-9 * (box.centre - points[:64])
    # A component may be a difference of larger ones, as the drop between two ends at one depth is.
    bends = values[:64] - 2 * function(points[:64] + step) + function(points[:64] + 2 * step)
    sizes, noise = np.abs(values).max(axis=0), _NOISE_GAIN * np.abs(bends).max(axis=0)
    used = np.flatnonzero(sizes > noise)
    units = np.max([_FINEST * sizes, noise, allowed], axis=0)[used]
    checks = points, values[:, used] / units
    found, _ = approximate(
        lambda at: function(at)[:, used] / units, box, 1.0, breaks=breaks, checks=checks
    )
    found = prune(found, 0.1)
    misses = np.abs(found(points) - checks[1]).max(axis=0)
    relative = (misses * units / sizes[used])[misses > 1 / _SHARE].max(initial=0)
    return found.with_weights(found.weights * units), used, float(relative)


def _without_idle_terms(function: ParametricFunction) -> ParametricFunction:
    return prune(function, 0.0) if isinstance(function, Separated) else function
