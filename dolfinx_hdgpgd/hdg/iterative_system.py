"""The condensed (û, ρ) system, solved by conjugate gradients on two levels.

The iteration starts from the coarse solution, which conserves mass, and moves only through fields
that do. On those the saddle point is positive definite. With the smoother S and the coarse solve
C, the preconditioner is

    z = S r + C (r - A S r),

the variant "A-DEF2" of Tang, Nabben, Vuik and Erlangga (2009). It needs no damping factor.

The matrix is never assembled. A vector is an array (vectors, cells, slots) in which both cells of
a facet hold its values, so one pass over the cells' matrices serves several loads.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.coarse_space import CoarseSpace
from dolfinx_hdgpgd.hdg.global_system import GlobalSystem
from dolfinx_hdgpgd.hdg.operator import StokesOperator
from dolfinx_hdgpgd.hdg.refinement import ACCEPTABLE, EXACT, refined
from dolfinx_hdgpgd.hdg.smoother import FacetBlocks
from dolfinx_hdgpgd.hdg.solver_options import IterativeOptions
from dolfinx_hdgpgd.parallel import Array, total

_ROUGH = 1e-2  # the residual of a correction that only has to point the right way
_DEEPEST = 1e-8  # the most that one run of iterations gains, before the residual is formed anew
_PATIENCE = 150  # iterations for one digit. Ordinary meshes need 5 to 20.
_SHIFT = 1e-10  # of the coarse diagonal: on the smallest meshes, coarse functions can be dependent
_BATCH_ENTRIES = 200_000


class StalledError(HDGPGDError):
    """The iteration does not converge. It is raised on every rank."""


class IterativeSystem:
    """Like a `GlobalSystem`, at a cost that is close to linear in the cells.

    Attributes:
        iterations: How many there have been, in all solves.
    """

    def __init__(self, operator: StokesOperator, options: IterativeOptions) -> None:
        self._operator, self._options = operator, options
        self._fine, self._comm = operator.numbering, operator.comm
        self._space = CoarseSpace(operator)
        self._coarse = GlobalSystem(self._space.unknowns, options.coarse)
        cells, slots = self._fine.dofs.shape
        self._matrices = np.empty((cells, slots, slots))
        self._smoother = np.empty(self._matrices.shape, np.float32)  # its errors only cost time
        self._coarse_images = np.empty_like(self._space.functions)
        self._shares = 1 / np.maximum(self._fine.summed(np.ones((cells, slots))), 1)
        self.iterations = 0

    def assemble(self, shares: Iterable[tuple[slice, Array]]) -> None:
        """Replace the matrix by the sum of the matrices of some cells, then of some more, ..."""
        for cells, matrices in shares:
            self._matrices[cells] = matrices

    def factorise(self) -> None:
        """Invert the smoother's patches, and factorise the coarse problem."""
        facets, is_singular = FacetBlocks(self._operator, self._matrices), False
        try:
            for cells in self._batches():
                self._space.set_fluxes(cells, facets.slots, facets.lightest_fluxes(cells))
                self._smoother[cells] = facets.patch_inverses(cells, self._matrices[cells])
        except np.linalg.LinAlgError:
            is_singular = True
        if total(self._comm, int(is_singular)):
            raise StalledError("The iterative solver met a singular cell")
        self._coarse.assemble((cells, self._coarse_matrices(cells)) for cells in self._batches())
        self._coarse.factorise()

    def solve(self, loads: Array, rough: bool = False, accuracy: float = EXACT) -> Array:
        """The solutions for `loads`, (vectors, owned), to `accuracy`, or if `rough` to two digits.

        Raises:
            StalledError: If that is not reached.
        """
        if rough:
            return self._iterate(loads, _ROUGH)
        accuracy = self._options.accuracy or accuracy
        solutions, misfit = refined(self._comm, loads, self._iterate, self._times, accuracy)
        if not misfit <= max(accuracy, ACCEPTABLE):
            raise StalledError(f"The iterative solver left a relative residual of {misfit:.1e}")
        return solutions

    def destroy(self) -> None:
        """Free the coarse problem's factors."""
        self._coarse.destroy()

    def _batches(self) -> Iterator[slice]:
        cells, slots = self._fine.dofs.shape
        step = max(_BATCH_ENTRIES // slots**2, 1)
        return (slice(start, start + step) for start in range(0, cells, step))

    def _coarse_matrices(self, cells: slice) -> Array:
        functions = self._space.functions[cells]
        self._coarse_images[cells] = functions @ self._matrices[cells]
        matrices = self._coarse_images[cells] @ functions.mT
        diagonal = np.arange(matrices.shape[1])
        matrices[:, diagonal, diagonal] *= 1 + _SHIFT
        return matrices

    def _iterate(self, loads: Array, reduction: float) -> Array:
        """Flexible conjugate gradients for each load, until its residual has fallen this much."""
        residuals = self._by_cell(loads)
        # The margin covers the drift of the recurrence, or else a whole new run would follow.
        targets = 0.9 * max(reduction, _DEEPEST) * np.sqrt(self._dots(residuals, residuals))
        solutions = self._coarse_correction(residuals)
        residuals -= self._product(self._matrices, solutions)
        directions, images = np.zeros_like(solutions), np.zeros_like(solutions)
        energies, excesses = np.ones(len(loads)), []
        while True:
            sizes = np.sqrt(self._dots(residuals, residuals))
            is_active = ~(sizes <= targets)
            if not is_active.any():
                return np.stack([self._fine.assemble(self._shares * x) for x in solutions])
            excesses.append(float((sizes[is_active] / targets[is_active]).max()))
            self._require_progress(excesses)
            self.iterations += 1

            steps = self._product(self._smoother, residuals)
            steps += self._coarse_correction(residuals, steps)
            directions *= -(self._dots(steps, images) / energies)[:, None, None]
            directions += steps
            images = self._product(self._matrices, directions)
            energies = np.where(is_active, self._dots(directions, images), 1.0)
            if not (energies > 0).all():
                raise StalledError("The iterative solver broke down")
            lengths = (is_active * self._dots(directions, residuals) / energies)[:, None, None]
            solutions += lengths * directions
            residuals -= lengths * images

    def _require_progress(self, excesses: list[float]) -> None:
        is_slow = len(excesses) > _PATIENCE and min(excesses) > min(excesses[:-_PATIENCE]) / 10
        if is_slow or len(excesses) > self._options.most_iterations:
            raise StalledError(f"The iterative solver stalled after {len(excesses) - 1} iterations")

    def _coarse_correction(self, residuals: Array, smoothed: Array | None = None) -> Array:
        """C (r - A s), for `residuals` r and what was `smoothed` of them, s."""
        functions, unknowns = self._space.functions, self._space.unknowns
        loads = _each_times(self._shares * residuals, functions.mT)
        if smoothed is not None:
            loads -= _each_times(smoothed, self._coarse_images.mT)
        owned = np.stack([unknowns.assemble(each) for each in loads])
        solutions = np.stack([unknowns.gather(x) for x in self._coarse.solve(owned, rough=True)])
        return _each_times(solutions, functions)

    def _product(self, matrices: Array, vectors: Array) -> Array:
        """With the sum of the cells' `matrices`."""
        images = _each_times(vectors.astype(matrices.dtype, copy=False), matrices)
        return np.stack([self._fine.summed(each) for each in images])

    def _times(self, owned: Array) -> Array:
        images = _each_times(self._by_cell(owned), self._matrices)
        return np.stack([self._fine.assemble(each) for each in images])

    def _by_cell(self, owned: Array) -> Array:
        return np.stack([self._fine.gather(each) for each in owned])

    def _dots(self, left: Array, right: Array) -> Array:
        return total(self._comm, np.einsum("vci,vci,ci->v", left, right, self._shares))


def _each_times(vectors: Array, matrices: Array) -> Array:
    """Rows (vectors, cells, k) times each cell's matrix (cells, k, l)."""
    images = np.empty((*vectors.shape[:2], matrices.shape[2]), matrices.dtype)
    np.matmul(vectors.swapaxes(0, 1), matrices, out=images.swapaxes(0, 1))
    return images
