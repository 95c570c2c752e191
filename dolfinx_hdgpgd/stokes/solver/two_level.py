"""The condensed (û, ρ) system, solved by conjugate gradients on two levels.

The iteration starts from the coarse solution, which conserves mass, and moves only through fields
that do. On those the saddle point is positive definite. With the smoother S and the coarse solve
C, the preconditioner is

    z = S r + C (r - A S r),

the variant "A-DEF2" of Tang, Nabben, Vuik and Erlangga (2009). It needs no damping factor.

The matrix is never assembled. A vector is an array (cells, vectors, slots) in which both cells of
a facet hold its values, so one pass over the cells serves several loads.
"""

from collections.abc import Iterable

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, total
from dolfinx_hdgpgd.linear_solver.options import IterativeOptions
from dolfinx_hdgpgd.linear_solver.system import ACCEPTABLE, EXACT, GlobalSystem, refined
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.solver.coarse_space import CoarseSpace
from dolfinx_hdgpgd.stokes.solver.local_problems import LocalProblems
from dolfinx_hdgpgd.stokes.solver.smoother import FacetBlocks

_ROUGH = 1e-2  # the residual of a correction that only has to point the right way
_DEEPEST = 1e-8  # the most that one run of iterations gains, before the residual is formed anew
_PATIENCE = 150  # iterations for one digit. Round cells need 10, and tenfold stretched ones 25.
_SHIFT = 1e-10  # of the coarse diagonal: on the smallest meshes, coarse functions can be dependent


class StalledError(HDGPGDError):
    """The iteration does not converge. It is raised on every rank."""


class IterativeSystem:
    """Like a `GlobalSystem`, at a cost that is close to linear in the cells.

    Attributes:
        iterations: How many there have been, in all solves.
    """

    def __init__(
        self, operator: StokesOperator, local: LocalProblems, options: IterativeOptions
    ) -> None:
        self._operator, self._local, self._options = operator, local, options
        self._fine, self._comm = operator.numbering, operator.comm
        self._space = CoarseSpace(operator)
        self._coarse = GlobalSystem(self._space.unknowns, options.coarse)
        cells, slots = self._fine.dofs.shape
        self._everywhere = slice(0, cells)
        self._patches = np.empty((cells, slots, slots), np.float32)  # their errors only cost time
        self._coarse_images = np.empty((cells, self._space.unknowns.dofs.shape[1], slots))
        self._shares = 1 / np.maximum(self._fine.summed(np.ones((cells, slots))), 1)[:, None]
        self.iterations = 0

    def assemble(self, shares: Iterable[tuple[slice, Array]]) -> None:
        """Take the matrices of the local problems, which `factorise` turns into the smoother."""
        for cells, matrices in shares:
            self._patches[cells] = matrices

    def factorise(self) -> None:
        """Invert the smoother's patches in place, and factorise the coarse problem."""
        facets, is_singular = FacetBlocks(self._operator, self._patches), False
        try:
            for cells in self._local.batches:
                self._space.set_fluxes(cells, facets.slots, facets.lightest_fluxes(cells))
                self._patches[cells] = facets.patch_inverses(cells, self._patches[cells])
        except np.linalg.LinAlgError:
            is_singular = True
        if total(self._comm, int(is_singular)):
            raise StalledError("The iterative solver met a singular cell")
        self._coarse.assemble((c, self._coarse_matrices(c)) for c in self._local.batches)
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

    def _coarse_matrices(self, cells: slice) -> Array:
        identity = np.eye(self._space.unknowns.dofs.shape[1])
        functions = self._space.prolong(np.tile(identity, (cells.stop - cells.start, 1, 1)), cells)
        images = self._coarse_images[cells] = self._local.times(cells, functions)
        return images @ functions.mT * (1 + _SHIFT * identity)

    def _iterate(self, loads: Array, reduction: float) -> Array:
        """Flexible conjugate gradients for each load, until its residual has fallen this much."""
        residuals = self._fine.gather_each(loads)
        # The margin covers the drift of the recurrence, or else a whole new run would follow.
        targets = 0.9 * max(reduction, _DEEPEST) * np.sqrt(self._dots(residuals, residuals))
        solutions = self._coarse_solution(residuals, np.zeros_like(residuals))
        residuals -= self._summed(self._images(solutions))
        directions, images = np.zeros_like(solutions), np.zeros_like(solutions)
        energies, excesses = np.ones_like(targets), list[float]()
        while True:
            sizes = np.sqrt(self._dots(residuals, residuals))
            if not np.isfinite(sizes).all():
                raise StalledError("The iterative solver broke down")
            # Round-off in the conservation of mass ends a run by making an energy negative.
            is_active = (sizes > targets) & (energies > 0)
            if not is_active.any():
                return self._fine.assemble_each(self._shares * solutions)
            excesses.append(float((sizes[is_active] / targets[is_active]).max()))
            self._require_progress(excesses)
            self.iterations += 1

            steps = self._summed(residuals.astype(np.float32) @ self._patches)
            steps += self._coarse_solution(residuals, steps)
            directions *= -_ratios(self._dots(steps, images), energies, is_active)
            directions += steps
            images = self._summed(self._images(directions))
            energies = np.where(is_active, self._dots(directions, images), 0.0)
            lengths = _ratios(self._dots(directions, residuals), energies, energies > 0)
            solutions += lengths * directions
            residuals -= lengths * images

    def _require_progress(self, excesses: list[float]) -> None:
        is_slow = len(excesses) > _PATIENCE and min(excesses) > min(excesses[:-_PATIENCE]) / 10
        if is_slow or len(excesses) > self._options.most_iterations:
            raise StalledError(f"The iterative solver stalled after {len(excesses) - 1} iterations")

    def _coarse_solution(self, residuals: Array, smoothed: Array) -> Array:
        """C (r - A s), for `residuals` r and what the smoother has made of them, s."""
        space, unknowns = self._space, self._space.unknowns
        loads = space.restrict(self._shares * residuals, self._everywhere)
        loads -= smoothed @ self._coarse_images.mT
        solutions = self._coarse.solve(unknowns.assemble_each(loads), rough=True)
        return space.prolong(unknowns.gather_each(solutions), self._everywhere)

    def _images(self, vectors: Array) -> Array:
        """Each cell's share of A times `vectors`."""
        images = np.empty_like(vectors)
        for cells in self._local.batches:
            images[cells] = self._local.times(cells, vectors[cells])
        return images

    def _times(self, owned: Array) -> Array:
        return self._fine.assemble_each(self._images(self._fine.gather_each(owned)))

    def _summed(self, shares: Array) -> Array:
        return self._fine.gather_each(self._fine.assemble_each(shares))

    def _dots(self, left: Array, right: Array) -> Array:
        """(vectors, 1), with every unknown counted once."""
        return total(self._comm, np.einsum("cvi,cvi,cvi->v", left, right, self._shares))[:, None]


def _ratios(numerators: Array, denominators: Array, wanted: Array) -> Array:
    return np.divide(numerators, denominators, np.zeros_like(numerators), where=wanted)
