"""Dense linear algebra on samples: the POD, and the choice of independent columns."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from dolfinx_hdgpgd.core.parallel import Array

_DEPENDENT = 1e-13


class POD(NamedTuple):
    """A proper orthogonal decomposition, with the weightiest mode first.

    Attributes:
        singular_values: (modes,).
        modes: Combinations of the samples that are orthonormal in the metric, (modes, entries).
        projection: Takes a vector to its coordinates in the modes, (entries, modes).
    """

    singular_values: Array
    modes: Array
    projection: Array


def pod(samples: Array, root: Array | None = None, floor: float = 0.0) -> POD:
    """The POD of the rows of `samples`, without the modes that are round-off.

    Args:
        samples: (samples, entries).
        root: The `metric_root` of the inner product, which is Euclidean by default.
        floor: Modes whose singular value is not above this are left out too.
    """
    weighted = samples if root is None else samples @ root
    left, singular, right = np.linalg.svd(weighted, full_matrices=False)
    kept = singular > max(floor, 1e-14 * singular[0])
    # The sign of a singular vector is arbitrary, and would differ between runs.
    signs = np.where(np.cos(np.linspace(0, 1, len(left))) @ left[:, kept] < 0, -1.0, 1.0)
    projection = right[kept].T * signs
    if root is None:
        return POD(singular[kept], projection.T, projection)
    modes = (left[:, kept] * signs / singular[kept]).T @ samples
    return POD(singular[kept], modes, root @ projection)


def metric_root(metric: Array, least: float = 0.0) -> Array:
    """R with R Rᵀ = `metric`, but no direction counts for less than `least` of the strongest."""
    strengths, directions = np.linalg.eigh(metric)
    return directions * np.sqrt(np.maximum(strengths, least * strengths[-1]))


def new_columns(known: Array, candidates: Array, least: float) -> list[int]:
    """The candidates of which `known` and those chosen before them leave more than `least`."""
    chosen = []
    for number, column in enumerate(candidates.T):
        remainder = column - known @ np.linalg.lstsq(known, column)[0]
        if np.linalg.norm(remainder) > least * np.linalg.norm(column):
            known = np.column_stack([known, column])
            chosen.append(number)
    return chosen


def independent_columns(samples: Array) -> tuple[list[int], Array]:
    """Pick columns of `samples` that span them all, preferring the earlier ones.

    Returns:
        Their numbers, and the matrix with samples = samples[:, numbers] @ matrix.
    """
    norms = np.linalg.norm(samples, axis=0)
    unit = samples / np.where(norms > 0, norms, 1.0)
    remainder, chosen = unit.copy(), []
    while (left := np.linalg.norm(remainder, axis=0)).max() > _DEPENDENT:
        # Threshold pivoting: early columns win, unless that would cost much accuracy.
        chosen.append(int(np.argmax(left > max(_DEPENDENT, 1e-2 * left.max()))))
        direction = remainder[:, chosen[-1]] / left[chosen[-1]]
        for _ in range(2):
            remainder -= np.outer(direction, direction @ remainder)
    chosen.sort()
    matrix = np.linalg.lstsq(unit[:, chosen], unit, rcond=0)[0]
    matrix[np.abs(matrix) < _DEPENDENT] = 0.0  # so that a term keeps its limited support
    matrix[:, chosen] = np.eye(len(chosen))
    return chosen, matrix * norms / norms[chosen, None]


def numerical_rank(samples: Array) -> int:
    """About how many columns `independent_columns` would pick, at far less cost."""
    norms = np.linalg.norm(samples, axis=0)
    pivots = np.diag(qr(samples / np.where(norms > 0, norms, 1.0), mode="r", pivoting=True)[0])
    return int((np.abs(pivots) > _DEPENDENT).sum())


def pivot_rows(samples: Array) -> Array:
    """As many rows of `samples` as it has columns, on which the columns differ the most."""
    scale = np.abs(samples).max(axis=0, initial=np.finfo(float).tiny)
    return qr((samples / scale).T, mode="r", pivoting=True)[1][: samples.shape[1]]
