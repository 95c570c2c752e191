"""Linear dependence among functions of the parameters, judged from samples."""

import numpy as np
from scipy.linalg import qr

from dolfinx_hdgpgd.core.parallel import Array

_DEPENDENT = 1e-13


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
