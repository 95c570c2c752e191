"""Iterative refinement, which also checks every solution of the global system."""

from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, Communicator, total

EXACT = 1e-11  # of the load: the residual that is aimed at, unless less accuracy will do
ACCEPTABLE = 1e-7  # what must be reached, if round-off ends the refinement sooner
_MOST_REFINEMENTS = 8


def refined(
    comm: Communicator,
    loads: Array,
    correction: Callable[[Array, float], Array],
    times: Callable[[Array], Array],
    accuracy: float,
) -> tuple[Array, float]:
    """The solutions for `loads`, (vectors, owned), and their largest relative residual.

    Args:
        comm: The ranks.
        loads: The right-hand sides.
        correction: Solves for some residuals, if it can then to a given fraction of them.
        times: The product with the matrix.
        accuracy: The relative residual to aim at.
    """
    solutions, residuals, sizes = np.zeros_like(loads), loads, _norms(comm, loads)
    misfit = float(sizes.any())
    for _ in range(_MOST_REFINEMENTS):
        if misfit <= accuracy:
            break
        solutions += correction(residuals, accuracy / misfit)
        residuals = loads - times(solutions)
        before, misfit = misfit, (_norms(comm, residuals) / np.where(sizes, sizes, 1)).max()
        if not misfit < before / 10:
            break
    return solutions, misfit


def _norms(comm: Communicator, vectors: Array) -> Array:
    return np.sqrt(total(comm, np.einsum("ij,ij->i", vectors, vectors)))
