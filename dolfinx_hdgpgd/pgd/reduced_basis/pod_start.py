"""A first basis from the POD of many solutions, for an operator of very many terms.

There a factorisation is cheap beside all that one more vector costs, in the run and in each query.
Solutions taken one by one each bring a little of many directions. The POD of several times as many
sorts those out, so its leading modes alone make a smaller reduced problem for the same error.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, on_root, total
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.pgd.counted_solver import CountedSolver
from dolfinx_hdgpgd.pgd.error_measure import Errors, Limits
from dolfinx_hdgpgd.pgd.progress import Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem

_SHAPES_PER_MODE = 5
_SHARE = 0.75  # of each limit, so that the loop has room to go on
_MEAN_ERROR = 0.06  # of the POD, beside the worst error that is allowed
_CHUNK = 48  # shapes between two updates of the POD
_MARGIN = 0.3  # of the accuracy, to which those updates keep the solutions
_FINEST = 1e-6  # what a POD by inner products can resolve


def leading_modes(
    system: ParametricSystem, targets: Errors, limits: Limits, progress: Progress
) -> Array:
    """Free vectors with which the errors should about meet their `targets`. Collective."""
    solver = CountedSolver(system, progress)
    # An output's error is a product of two, and without outputs no adjoint is solved.
    accuracies = np.full(len(system.cases), np.sqrt(targets.outputs.min()))
    accuracies[: system.quantities.flows] = min(accuracies[0], targets.fields.min())
    accuracies = np.maximum(_MEAN_ERROR * accuracies, _FINEST)
    limits = Limits(int(_SHARE * limits.modes), int(_SHARE * limits.factorisations))
    wanted, root = np.flatnonzero(np.isfinite(accuracies)), np.sqrt(system.norms.weights)
    # The rows of `held` are POD modes times their singular values, in the plain inner product.
    held, shapes, rank = np.empty((0, len(root))), 0, 1
    while shapes < min(_SHAPES_PER_MODE * rank, limits.factorisations):
        points = _shapes(system.box, min(_CHUNK, limits.factorisations - shapes), seed=shapes)
        found = np.array([root * solver.solve_at(p, wanted) for p in system.spacing.placed(points)])
        sizes = np.sqrt(total(system.comm, np.vecdot(found, found)))
        found /= (np.where(sizes > 0, sizes, 1) * accuracies[wanted])[..., None]
        held, shapes = np.vstack([held, *found]), shapes + len(points)

        squares, directions = on_root(
            system.comm, np.linalg.eigh, total(system.comm, held @ held.T)
        )
        tails = np.sqrt(squares.clip(min=0).cumsum() / (shapes * len(wanted)))
        rank, kept = (min(int((tails > each).sum()), limits.modes) for each in (1, _MARGIN))
        held = directions[:, ::-1][:, :kept].T @ held
    return held[:rank] / root


def _shapes(box: Box, count: int, seed: int) -> Array:
    """Corners, and points that crowd towards the faces. Many lean to one end of all the ranges."""
    rng = np.random.default_rng(seed)
    is_upper = rng.random((count, len(box))) < rng.beta(3, 3, (count, 1))
    inwards = np.sin(np.pi / 4 * rng.random(is_upper.shape)) ** 2 * (box.upper - box.lower)
    inwards[::2] = 0.0
    return np.where(is_upper, box.upper - inwards, box.lower + inwards)
