"""Moments and Sobol indices of any function of independent, uniform parameters, by sampling.

The points are several independent scramblings of a Sobol sequence, and the spread of their results
gives the standard error (Owen, "Scrambled net variance for integrals of smooth functions", 1997).
The seeds are fixed, so the same function always gives the same numbers.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.separated.parameters import Box
from dolfinx_hdgpgd.separated.statistics import Moments, Sobol

_REPLICATES = 8
_MOMENT_POINTS, _SOBOL_POINTS = 1024, 128  # in each. The indices take that for each parameter
_ROUND_OFF = 1e-12


class _Sampled:
    """Shows the standard errors beside the members of a named tuple, which still unpacks alike."""

    standard_errors: tuple = ()

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, standard_errors={self.standard_errors})"


class SampledMoments(_Sampled, Moments):  # type: ignore[misc]
    """`Moments` whose `standard_errors` are not zero."""


class SampledSobol(_Sampled, Sobol):  # type: ignore[misc]
    """`Sobol` indices whose `standard_errors` are not zero."""


def sampled_moments(function: Callable[[Array], Array], box: Box) -> Moments:
    """Those of `function`, which maps (points, parameters) to (points,)."""
    values = np.array([function(each[0]) for each in _scrambled(box, _MOMENT_POINTS, 1)])
    means, variances = values.mean(axis=1), ((values - values.mean()) ** 2).mean(axis=1)
    moments = SampledMoments(float(means.mean()), float(variances.mean()), float(values.std()))
    errors = _standard_error(np.column_stack([means, variances, np.sqrt(variances)]))
    moments.standard_errors = Moments(*errors.tolist())
    return moments


def sampled_sobol(function: Callable[[Array], Array], box: Box) -> Sobol:
    """Its indices, by the estimators that Saltelli and others (2010) recommend."""
    values = []
    for first, second in _scrambled(box, _SOBOL_POINTS, 2):
        mixed = [np.where(row, second, first) for row in np.eye(len(box), dtype=bool)]
        values.append([function(points) for points in (first, second, *mixed)])
    centred = np.array(values) - np.mean(values)
    variance, changes = centred.var(), centred[:, 2:] - centred[:, :1]
    if variance**0.5 <= _ROUND_OFF * np.abs(values).max():
        return Sobol(dict.fromkeys(box.names, 0.0), dict.fromkeys(box.names, 0.0))
    parts = np.stack([(centred[:, 1:2] * changes).mean(axis=2), (changes**2).mean(axis=2) / 2], 1)
    shares = parts / centred.var(axis=(1, 2))[:, None, None]

    def by_name(rows: Array) -> list[dict[str, float]]:
        return [dict(zip(box.names, row, strict=True)) for row in rows.tolist()]

    indices = SampledSobol(*by_name((parts.mean(axis=0) / variance).clip(0, 1)))
    indices.standard_errors = Sobol(*by_name(_standard_error(shares)))
    return indices


def _scrambled(box: Box, count: int, sets: int) -> Array:
    """Independent `sets` of points for each replicate, (replicates, sets, count, parameters)."""
    from scipy.stats import qmc  # slow to import, and an explicit model never needs it

    sequences = [qmc.Sobol(sets * len(box), seed=seed) for seed in range(_REPLICATES)]
    shares = np.reshape([each.random(count) for each in sequences], (_REPLICATES, count, sets, -1))
    return box.lower + (box.upper - box.lower) * shares.swapaxes(1, 2)


def _standard_error(replicates: Array) -> Array:
    return replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
