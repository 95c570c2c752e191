"""Moments and Sobol indices of any function of independent, uniform parameters, by sampling.

The points are several independent scramblings of a Sobol sequence, and the spread of their results
gives the standard error (Owen, "Scrambled net variance for integrals of smooth functions", 1997).
The seeds are fixed, so the same function always gives the same numbers.

A function such as 1/ν has nearly all its variance in a sliver of a wide range. Uniform points would
all miss that, and then agree on a wrong answer. So points crowd where the function stands out, and
have weights that make up for it.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.coefficient import Function
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.statistics import Moments, Sobol

_REPLICATES = 16
_MOMENT_POINTS, _SOBOL_POINTS = 512, 64  # in each. The indices take twice that for each parameter
# A standard error above this is itself unsure, and is worth more points.
_ROUGH, _MORE_SOBOL_POINTS = 0.02, 512
_ROUND_OFF = 1e-12
# Where the density of the points may change, as fractions of a range: in halves towards its ends.
_HALVES = 0.5 ** np.arange(36, 5, -1)
_BREAKS = np.concatenate([[0], _HALVES, np.arange(1, 32) / 32, 1 - _HALVES[::-1], [1]])
# A deviation and its square stand out from this many times their means. A parabola's do not.
_ORDINARY = {1: 4.0, 2: 8.0}


class _Sampled:
    """Shows the standard errors beside the members of a named tuple, which still unpacks alike."""

    standard_errors: tuple = ()

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, standard_errors={self.standard_errors})"


class SampledMoments(_Sampled, Moments):  # type: ignore[misc]
    """`Moments` whose `standard_errors` are not zero."""


class SampledSobol(_Sampled, Sobol):  # type: ignore[misc]
    """`Sobol` indices whose `standard_errors` are not zero."""


def sampled_moments(function: Function, box: Box) -> Moments:
    """The moments of `function`, which maps (points, parameters) to (points,)."""
    points, weights = _scrambled(function, box, _MOMENT_POINTS, 1)
    values = np.array([function(each[0]) for each in points])
    mean, mean_error = _ratio(weights * values, weights)
    variance, variance_error = _ratio(weights * (values - mean) ** 2, weights)
    std = float(variance) ** 0.5
    moments = SampledMoments(float(mean), float(variance), std)
    std_error = variance_error / (2 * std) if std else 0.0
    moments.standard_errors = Moments(float(mean_error), float(variance_error), float(std_error))
    return moments


def sampled_sobol(function: Function, box: Box) -> Sobol:
    """The Sobol indices of `function`, from pairs of points that swap one parameter.

    The four values of a pair split into the effect of that parameter, that of all the others, and
    their interaction. An index is a ratio of their mean squares, so its error vanishes towards
    both 0 and 1, and no total is below its first-order index.
    """
    indices = _sobol(function, box, _SOBOL_POINTS)
    if max(max(each.values()) for each in indices.standard_errors) > _ROUGH:
        return _sobol(function, box, _MORE_SOBOL_POINTS)
    return indices


def _sobol(function: Function, box: Box, count: int) -> Sobol:
    points, weights = _scrambled(function, box, count, 2)
    effects, size = [], 0.0
    for first, second in points:
        a, b = function(first), function(second)
        ab, ba = (
            np.array([function(np.where(row, new, old)) for row in np.eye(len(box), dtype=bool)])
            for old, new in ((first, second), (second, first))
        )
        effects.append([(a - ab) + (ba - b), (a - ba) + (ab - b), (a - ab) - (ba - b)])
        size = max(size, np.abs(a).max())
    if np.abs(effects).max() <= _ROUND_OFF * size:
        return Sobol(dict.fromkeys(box.names, 0.0), dict.fromkeys(box.names, 0.0))
    own, others, joint = np.moveaxis(np.square(effects), 0, 2) * weights
    shares, errors = _ratio(np.array([own - joint, own + joint]), own + others)

    def by_name(rows: Array) -> list[dict[str, float]]:
        return [dict(zip(box.names, row, strict=True)) for row in rows.tolist()]

    indices = SampledSobol(*by_name(shares.clip(0, 1)))
    indices.standard_errors = Sobol(*by_name(errors))
    return indices


def _scrambled(function: Function, box: Box, count: int, sets: int) -> tuple[Array, Array]:
    """Independent `sets` of points for each replicate, and their joint weights.

    Returns:
        The points, (replicates, sets, count, parameters), and the weights, (replicates, count).
    """
    from scipy.stats import qmc  # slow to import, and an explicit model never needs it

    sequences = [qmc.Sobol(sets * len(box), seed=seed) for seed in range(_REPLICATES)]
    shares = np.reshape([each.random(count) for each in sequences], (_REPLICATES, count, sets, -1))
    weights = np.ones((_REPLICATES, count))
    for axis in range(len(box)):
        density = _density(function, box, axis)
        cumulative = np.append(0, np.cumsum(density * np.diff(_BREAKS)))
        pieces = np.searchsorted(cumulative[1:-1], shares[..., axis], side="right")
        weights /= density[pieces].prod(axis=2)
        shares[..., axis] = np.interp(shares[..., axis], cumulative, _BREAKS)
    return _in_box(box, shares.swapaxes(1, 2)), weights


def _density(function: Function, box: Box, axis: int) -> Array:
    """The density of one parameter between the `_BREAKS`, from the function along a few lines."""
    widths, middles = np.diff(_BREAKS), (_BREAKS[1:] + _BREAKS[:-1]) / 2
    excess = np.zeros(len(widths))
    for through in (box.centre, box.lower, box.upper):
        line = np.where(np.arange(len(box)) == axis, _in_box(box, middles[:, None]), through)
        values = function(line)
        deviations = np.abs(values - widths @ values)
        if deviations.max() > _ROUND_OFF * np.abs(values).max():
            powers = {n: (deviations / deviations.max()) ** n for n in _ORDINARY}
            peaks = [(x / (widths @ x) - _ORDINARY[n]).clip(min=0) for n, x in powers.items()]
            excess = np.maximum(excess, np.mean(peaks, axis=0))
    return (1 + excess) / (1 + widths @ excess)


def _in_box(box: Box, shares: Array) -> Array:
    return np.minimum(box.lower + (box.upper - box.lower) * shares, box.upper)


def _ratio(above: Array, below: Array) -> tuple[Array, Array]:
    """The ratio of the sums of two arrays, (..., replicates, count), and its standard error."""
    above, below = above.mean(axis=-1), below.mean(axis=-1)
    ratio = above.sum(axis=-1) / below.sum(axis=-1)
    spread = (above - ratio[..., None] * below).std(axis=-1, ddof=1)
    return ratio, spread / below.mean(axis=-1) / np.sqrt(_REPLICATES)
