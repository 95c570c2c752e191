"""The hydrostatic pressure, put back into a model that was built without it."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_hdgpgd.geometry.deformation import ROUGHEST
from dolfinx_hdgpgd.hdg.hydrostatics import STORED_TO
from dolfinx_hdgpgd.hdg.separation import factor_features
from dolfinx_hdgpgd.parallel import Array, largest, on_root
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.physics.superposition import Superposition
from dolfinx_hdgpgd.separated.compression import prune
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.implicit import Implicit, ParametricFunction
from dolfinx_hdgpgd.separated.interpolation import approximate
from dolfinx_hdgpgd.separated.joining import each_joined

_FINEST = STORED_TO / 10
_NOISE_GAIN = 20  # by which interpolation magnifies round-off
_CHECKS = 500


def with_hydrostatics(flows: Superposition, outcome: Outcome) -> Outcome:
    """`outcome` with whole outputs, and with last modes that hold P alone. Collective."""
    still, layout = flows.hydrostatics, flows.equations.layout
    if still is None:
        return outcome
    reach = largest(layout.comm, np.abs(still.fields).max(axis=(1, 2), initial=0))
    regions, count = len(still.regions.enclosed), len(reach)

    def parts(points: Array) -> Array:
        weights = still.weights(points) / flows.equations.ratio(points)[:, None]
        return np.hstack([weights, flows.static_outputs(points)])

    def fit() -> tuple[Separated, Array, float]:
        box, known = layout.box, outcome.coefficients
        points = np.vstack([box.sample(_CHECKS), factor_features(flows.equations.factors, box)])
        values, step = parts(points), 1e-9 * (box.centre - points[:64])
        sizes = np.abs(values).max(axis=0)
        sizes[:count] *= reach > 0
        # A part may be a difference of larger ones, as the drop between two ends at one depth is.
        bends = values[:64] - 2 * parts(points[:64] + step) + parts(points[:64] + 2 * step)
        noise = _NOISE_GAIN * np.abs(bends).max(axis=0)
        used = np.flatnonzero(sizes > noise)
        # A small mode of the mapping counts for what it moves.
        heads = (sizes[:count] * reach)[regions:].max()
        sizes[regions:count] = heads / np.where(reach > 0, reach, 1)[regions:]
        units = np.maximum(sizes, noise / _FINEST)[used]
        spaces = (known.problem.coefficients if isinstance(known, Implicit) else known).spaces
        found, error = approximate(
            lambda at: parts(at)[:, used] / units,
            box,
            _FINEST,
            breaks=[space.breaks for space in spaces],  # which know the kinks of all factors
            checks=(points, values[:, used] / units),
        )
        found = prune(found, _FINEST / 10)
        return found.with_weights(found.weights * units), used, error

    extra, used, error = on_root(layout.comm, fit)
    if error > ROUGHEST:
        warnings.warn(
            f"The ambient pressure or the gravity is stored only to {error:.0e} of its size, which "
            "adds to the errors of the pressure and the forces. Avoid singular factors in it, and "
            "kinks that involve two parameters.",
            stacklevel=4,
        )
    fields = used[used < count]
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
        shares = np.append(1.0, used == count + column)
        outputs[column] = _without_idle_terms(
            function.with_weights(function.weights @ shares[:, None])
        )
    return replace(
        outcome,
        modes=np.vstack([outcome.modes, modes]),
        coefficients=_without_idle_terms(coefficients.with_weights(np.hstack(blocks))),
        outputs=outputs,
    )


def _without_idle_terms(function: ParametricFunction) -> ParametricFunction:
    return prune(function, 0.0) if isinstance(function, Separated) else function
