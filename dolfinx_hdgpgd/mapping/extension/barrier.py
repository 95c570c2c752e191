"""Untangling by a barrier energy: a nonlinear extension, for when the linear one folds.

The inner nodes of all modes minimise one energy, summed over many shapes, which grows without
bound as det J falls to zero. While cells are still folded, det J is replaced by a positive function
of it (Garanzha, Kaporin, Kudryavtseva, Protais, Ray and Sokolov, "Foldover-free maps in 50 lines
of code", 2021). Further modes, which vanish on the boundary, have powers of the leading factors as
theirs. It runs on one rank.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, eye_array, kron
from scipy.sparse.linalg import splu

from dolfinx_hdgpgd.cells.simplex import cofactor, gradients_at, lattice
from dolfinx_hdgpgd.cells.stiffening import assembled, basis_gradients
from dolfinx_hdgpgd.core.linalg import new_columns
from dolfinx_hdgpgd.core.parallel import Array, slices
from dolfinx_hdgpgd.mapping.extension.sliding import Sliding

# These change the time and the margin before a fold, never the boundary.
_MOST_ROUNDS, _PATIENCE, _STEPS, _MEMORY = 30, 3, 12, 8
_VOLUME_SHARE = 0.3  # of the energy, beside that for the shape of the cells
_LEADING, _NEW = 6, 0.03  # factors whose modes are optimised; the least new part of a further one
_BATCH = 2**14  # pairs of a position and a shape at a time


def further_factors(factors: Array) -> list[tuple[int, ...]]:
    """Products of the leading columns of `factors`, (shapes, modes), that are new functions."""
    first = range(min(factors.shape[1], 3))
    degrees = (0, 2, 3, 4)[: 5 - len(first)]
    products = [p for n in degrees for p in itertools.combinations_with_replacement(first, n)]
    values = np.column_stack([factors[:, modes].prod(axis=1) for modes in products])
    return [products[number] for number in new_columns(factors[:, :_LEADING], values, _NEW)]


def untangled_modes(
    points: Array,
    cells: Array,
    order: int,
    held: Array,
    modes: Array,
    sliding: Sliding,
    factors: Array,
) -> Array:
    """The modes at all `points`, as (points, modes, dim), with the further ones last.

    Args:
        points: The nodes of the whole mesh; shape (points, dim).
        cells: Rows of `points`; shape (cells, nodes).
        order: The degree of the cells.
        held: The rows of `points` of the boundary nodes.
        modes: The displacements of those; shape (held, modes, dim).
        sliding: The held nodes that may slide.
        factors: The factors of the modes and of the further ones; shape (shapes, all modes).
    """
    energy = _Energy(points, cells, order)
    freedom = _freedom(points.shape, held, sliding)
    count = modes.shape[1]
    start = np.zeros((*points.shape, factors.shape[1]))
    start[held, :, :count] = modes.mT
    start = start.reshape(points.size, -1)
    if not freedom.shape[1]:  # every node is on the boundary
        return start.reshape(*points.shape, -1).mT
    stiffness = energy.stiffness(np.ones(len(cells)))
    start -= freedom @ _solver(stiffness, freedom)(freedom.T @ (stiffness @ start))

    # Unknowns with orthonormal factors are decoupled near the reference shape.
    free = np.r_[: min(count, _LEADING), count : factors.shape[1]]
    basis, triangle = np.linalg.qr(factors[:, free])
    fixed = points.reshape(-1, 1) + start @ factors.T
    unknowns = np.zeros((freedom.shape[1], len(free)))

    def evaluate(trial: Array) -> tuple[float, Array]:
        value, gradient = energy(fixed + freedom @ trial @ basis.T)
        return value, freedom.T @ (gradient @ basis)

    evaluate(unknowns)
    best, margin, history = unknowns, energy.least, []
    for _ in range(_MOST_ROUNDS):
        before = energy.least
        energy.softness = 1e-6 if before > 0 else 1e-3 - 0.2 * before
        evaluate(unknowns)
        unknowns = _descend(evaluate, unknowns, _solver(energy.stiffness(energy.stress), freedom))
        if energy.least > margin:
            best, margin = unknowns, energy.least
        history.append(margin)
        is_stuck = len(history) > _PATIENCE and margin < min(0.9 * history[-_PATIENCE - 1], 0)
        if is_stuck or (before > 0 and energy.least < 1.05 * before):
            break
    start[:, free] += freedom @ np.linalg.solve(triangle, best.T).T
    return start.reshape(*points.shape, -1).mT


class _Energy:
    """The sum over cells and shapes of |J|² / (dim χ^(2/dim)) and (1 + det J²) / 2χ.

    Here χ = (det J + √(softness² + det J²)) / 2. Small cells count as much as large ones.

    Attributes:
        least: The smallest det J in the last evaluation.
        stress: Roughly the second derivative in each cell, in the last evaluation.
    """

    def __init__(self, points: Array, cells: Array, order: int) -> None:
        dim, nodes = points.shape[1], points[cells]
        probes = lattice(dim, order + 1)
        gradients = basis_gradients(gradients_at(nodes, order, probes), order, probes)[0]
        self._gradients = gradients.swapaxes(1, 2).reshape(len(cells), dim * len(probes), -1)
        self._cells, self._shape, self._probes = cells, points.shape, len(probes)
        entries = np.ones(cells.size), (cells.ravel(), np.arange(cells.size))
        self._assembly = csr_array(entries, shape=(len(points), cells.size))
        self.softness, self.least, self.stress = 1.0, 1.0, np.ones(len(cells))

    def __call__(self, positions: Array) -> tuple[float, Array]:
        """The energy of `positions`, (points × dim, shapes), and its gradient in that shape."""
        dim, shapes = self._shape[1], positions.shape[1]
        nodal = positions.reshape(self._shape[0], -1)
        forces = np.empty((*self._cells.shape, dim, shapes))
        value, self.least = 0.0, np.inf
        for batch in slices(len(self._cells), _BATCH // (self._probes * shapes) + 1):
            gradients = self._gradients[batch].reshape(-1, dim, self._probes, self._cells.shape[1])
            nodes = nodal[self._cells[batch]].reshape(len(gradients), -1, dim, shapes)
            # Components first, so that the arithmetic runs on contiguous arrays.
            jacobians = np.array(
                [[gradients[:, j] @ nodes[:, :, i] for j in range(dim)] for i in range(dim)]
            )
            densities, derivatives, stress = self._density(jacobians)
            value += densities.sum()
            self.stress[batch] = stress.mean(axis=(1, 2))
            for i, row in enumerate(derivatives):
                forces[batch, :, i] = sum(gradients[:, j].mT @ row[j] for j in range(dim))
        gradient = self._assembly @ forces.reshape(self._cells.size, -1)
        return value, gradient.reshape(positions.shape)

    def stiffness(self, weights: Array) -> csr_array:
        """The vector Laplacian with a weight for each cell."""
        entries = weights[:, None, None] * (self._gradients.mT @ self._gradients)
        scalar = assembled(self._cells, entries, self._shape[0])
        return kron(scalar, eye_array(self._shape[1]), "csr")

    def _density(self, jacobians: Array) -> tuple[Array, Array, Array]:
        """The energy, its derivative with respect to J, and the size of its second derivative."""
        dim, cofactors = len(jacobians), cofactor(jacobians.T).T
        det = np.einsum("i...,i...->...", jacobians[0], cofactors[0])
        self.least = min(self.least, float(det.min()))
        root = np.sqrt(self.softness**2 + det**2)
        chi = np.where(det > 0, root + det, self.softness**2 / (root + np.abs(det))) / 2
        squares = np.einsum("ij...,ij...->...", jacobians, jacobians)
        weight = (1 - _VOLUME_SHARE) / (dim * (chi if dim == 2 else np.cbrt(chi * chi)))
        shape, volume = weight * squares, _VOLUME_SHARE * (1 + det**2) / (2 * chi)
        by_det = _VOLUME_SHARE * det / chi - (2 / dim * shape + volume) / root
        derivatives = by_det * cofactors + 2 * weight * jacobians
        return shape + volume, derivatives, 2 * weight + (shape + volume) * squares / root**2


def _freedom(shape: tuple[int, ...], held: Array, sliding: Sliding) -> csr_array:
    """The matrix from the unknowns to the displacements, which has points × dim rows."""
    count, dim = shape
    inner = (dim * np.setdiff1d(np.arange(count), held)[:, None] + np.arange(dim)).ravel()
    rows, columns = np.broadcast_arrays(
        dim * held[sliding.nodes, None, None] + np.arange(dim),
        len(inner) + (dim - 1) * sliding.leaders[:, None, None] + np.arange(dim - 1)[:, None],
    )
    rows, columns = np.r_[inner, rows.ravel()], np.r_[: len(inner), columns.ravel()]
    entries = np.r_[np.ones(len(inner)), sliding.tangents.ravel()]
    return csr_array((entries, (rows, columns)), shape=(count * dim, columns.max(initial=-1) + 1))


def _solver(stiffness: csr_array, freedom: csr_array) -> Callable[[Array], Array]:
    matrix = (freedom.T @ stiffness @ freedom).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _descend(
    evaluate: Callable[[Array], tuple[float, Array]], point: Array, solve: Callable[[Array], Array]
) -> Array:
    """Some steps of L-BFGS from the inverse Hessian `solve`, which SciPy's cannot be given."""
    value, gradient = evaluate(point)
    pairs: list[tuple[Array, Array, float]] = []
    for _ in range(_STEPS):
        direction, shares = -gradient, []
        for step, change, curvature in reversed(pairs):
            shares.append(np.vdot(step, direction) / curvature)
            direction = direction - shares[-1] * change
        direction = solve(direction)
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - np.vdot(change, direction) / curvature) * step
        for length in 0.3 ** np.arange(12):
            new_value, new_gradient = evaluate(point + length * direction)
            if new_value < value:
                break
        else:
            evaluate(point)
            break
        step, change = length * direction, new_gradient - gradient
        if (curvature := float(np.vdot(step, change))) > 0:
            pairs = [*pairs[1 - _MEMORY :], (step, change, curvature)]
        point, value, gradient = point + step, new_value, new_gradient
    return point
