"""One mode of the paper's Algorithm 1, by alternating between space and each parameter.

Functions of the parameters are kept as values at the Gauss points of their spaces. Mass matrices
are then diagonal, and a parametric problem is a division.
Equation and step numbers are the paper's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.linalg import block_diag

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.linalg import metric_root
from dolfinx_hdgpgd.core.parallel import Array, on_root, total
from dolfinx_hdgpgd.parametric.compression import compress, shorten
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.space import ParametricSpace
from dolfinx_hdgpgd.pgd.progress import CountedSolver, Progress
from dolfinx_hdgpgd.pgd.system import ParametricSystem, training_points


class ProgressiveSystem(ParametricSystem, Protocol):
    """A system that has what Algorithm 1 needs besides."""

    def test_vector(self, vector: Array) -> Array:
        """A w for which wᵀA(μ) `vector` is positive for every μ."""

    def peaks(self, vector: Array) -> dict[str, float]:
        """The largest value of each variable. The amplitude of a mode is that of the first."""

    def l2_norm(self, vector: Array) -> float:
        """The L² norm of the first variable, on the reference shape."""


@dataclass(frozen=True, eq=False)
class Products:
    """Σ_t weights[t] Π_j curves[j][:, t], with `curves[j]` given at the nodes of parameter j."""

    curves: list[Array]
    weights: Array

    def plus(self, curves: list[Array]) -> Self:
        """With more products, each of which is a component of its own."""
        joined = [np.hstack(pair) for pair in zip(self.curves, curves, strict=True)]
        return type(self)(joined, block_diag(self.weights, np.eye(curves[0].shape[1])))


class Expansion:
    """The solution so far: the lifting, plus Σ_m modes[m] Π_j curves[j][:, m].

    This is the sum (32), with the products (34). Each curve has a largest value of 1, so a mode
    carries its amplitude, which is measured in the `norm` "max" or "l2".
    """

    def __init__(
        self,
        system: ProgressiveSystem,
        spaces: list[ParametricSpace],
        breaks: list[Array],
        progress: Progress,
        norm: str,
    ) -> None:
        self._norm = norm
        self._system, self.spaces, self._solver = system, spaces, CountedSolver(system, progress)
        functions = system.operator.coefficients, system.cases[0].load.coefficients
        self._terms, self._loads, self._lifting = (
            on_root(system.comm, self._as_products, function, breaks)
            for function in (*functions, system.cases[0].lifting.coefficients)
        )
        self._given = len(system.cases[0].lifting.vectors)
        self.vectors = system.cases[0].lifting.vectors
        self.curves = [np.empty((len(space.nodes), 0)) for space in spaces]

    @property
    def modes(self) -> Array:
        """The spatial modes, (modes, size)."""
        return self.vectors[self._given :]

    def enrich(self, alternations: int, tolerance: float) -> float:
        """Steps 3 to 17: add a mode. Returns its amplitude, which is zero if nothing was left."""
        psi = self._predictor()
        self.vectors = np.vstack([self.vectors, np.zeros(self.vectors.shape[1])])
        self.curves = [np.column_stack(pair) for pair in zip(self.curves, psi, strict=True)]
        _, typical_residual = self._spatial_iteration()
        for _ in range(alternations if typical_residual else 0):
            parametric_residual = self._parametric_iteration()
            change, residual = self._spatial_iteration()
            amplitude = self._amplitude(self.modes[-1])
            if change <= tolerance * amplitude and (
                max(residual / typical_residual, parametric_residual) <= tolerance
            ):
                break
        return self._amplitude(self.modes[-1])

    def compress(self, tolerance: float) -> None:
        """Refit the modes by fewer, changing their sum by no more than `tolerance` of its norm."""
        gram = total(self._system.comm, (self.modes * self._system.norms.weights) @ self.modes.T)
        norms = np.sqrt(np.diag(gram))
        if not norms.all():
            return

        def refit() -> list[Array] | None:
            factors = [metric_root(gram / np.outer(norms, norms)).T * norms]
            factors += [
                np.sqrt(s.weights)[:, None] * c
                for s, c in zip(self.spaces, self.curves, strict=True)
            ]
            size = np.sqrt(np.prod([each.T @ each for each in factors], axis=0).sum())
            return compress(factors, tolerance * size)

        if combinations := on_root(self._system.comm, refit):
            curves = [c @ m for c, m in zip(self.curves, combinations[1:], strict=True)]
            peaks = [_signed_peaks(each) for each in curves]
            spatial = combinations[0] * np.prod(peaks, axis=0)
            order = np.argsort(-np.einsum("im,ij,jm->m", spatial, gram, spatial), kind="stable")
            self.curves = [(c / peak)[:, order] for c, peak in zip(curves, peaks, strict=True)]
            self.vectors = np.vstack([self.vectors[: self._given], spatial.T[order] @ self.modes])

    def _predictor(self) -> list[Array]:
        """Step 3: ψ = 1, unless a symmetry makes the mean residual vanish."""
        flat = [np.ones(len(space.nodes)) for space in self.spaces]
        tilted = [
            np.exp((s.nodes - s.breaks[-1]) / (s.breaks[-1] - s.breaks[0])) for s in self.spaces
        ]
        sizes = [self._residual_norm(self._residual(psi)) for psi in (flat, tilted)]
        return flat if sizes[0] > 1e-6 * sizes[1] else tilted

    def _spatial_iteration(self) -> tuple[float, float]:
        """Steps 4 and 5, or 11 to 14: correct the last mode by solving (37) and (39).

        The means β of (38) weight the operator's terms.

        Returns:
            The correction's amplitude, and the residual before it.
        """
        psi = [each[:, -1] for each in self.curves]
        residual = self._residual(psi)
        beta = np.prod(self._means([each**2 for each in psi], self._terms), axis=0)
        # Scaled to be a weighted mean of the shapes' operators, for which the solver is tuned.
        scale = np.prod([s.weights @ each**2 for s, each in zip(self.spaces, psi, strict=True)])
        self._solver.factorise(beta @ self._terms.weights / scale)
        correction = self._solver.solve(residual[None] / scale)[0]
        self.vectors[-1] += correction
        return self._amplitude(correction), self._residual_norm(residual)

    def _parametric_iteration(self) -> float:
        """Steps 8 to 10: correct each curve of the last mode in turn, by solving (44).

        The products γ of (43) and (45) are those of the whole state vector with each term.

        Returns:
            The largest relative residual.
        """
        system, terms, worst = self._system, self._terms, 0.0
        test = system.test_vector(self.modes[-1])
        applied = system.operator.apply(
            np.eye(system.operator.terms), np.tile(test, (system.operator.terms, 1))
        )
        gamma = terms.weights @ total(system.comm, applied @ self.vectors.T)
        work = self._loads.weights @ total(system.comm, system.cases[0].load.vectors @ test)
        known = self._lifting.plus([each[:, :-1] for each in self.curves])
        couplings = gamma[:, :-1] @ known.weights.T
        for axis, space in enumerate(self.spaces):
            psi = [each[:, -1] for each in self.curves]

            def others(means: list[Array], axis: int = axis) -> Array:
                return np.prod([np.ones_like(means[0]), *means[:axis], *means[axis + 1 :]], axis=0)

            load = self._loads.curves[axis] @ (work * others(self._means(psi, self._loads)))
            pulls = terms.curves[axis] @ (couplings * others(self._cross_means(psi, known)))
            load -= (pulls * known.curves[axis]).sum(axis=1)
            squares = self._means([each**2 for each in psi], terms)
            stiffness = terms.curves[axis] @ (gamma[:, -1] * others(squares))
            if not (stiffness > 0).all() or not load.any():  # the mode is only round-off
                return 0.0
            residual = load - stiffness * psi[axis]
            worst = max(worst, np.sqrt((space.weights @ residual**2) / (space.weights @ load**2)))
            curve = psi[axis] + residual / stiffness
            peak = _signed_peaks(curve[:, None])[0]
            self.curves[axis][:, -1] = curve / peak
            self.vectors[-1] *= peak
            gamma[:, -1] *= peak
        return worst

    def _residual(self, psi: list[Array]) -> Array:
        """The right-hand sides of (37) and (39): the mean of ψ (load - A solution)."""
        system, solution = self._system, self._lifting.plus(self.curves)
        loads = np.prod(self._means(psi, self._loads), axis=0) @ self._loads.weights
        means = np.prod(self._cross_means(psi, solution), axis=0)
        combinations = self._terms.weights.T @ means @ solution.weights
        residual = loads @ system.cases[0].load.vectors
        for batch in system.operator.batches:
            parts = combinations[batch.terms] @ self.vectors[:, batch.rows]
            for term, part in zip(batch.terms, parts, strict=True):
                residual[batch.rows] -= batch.apply(term, part[None])[0]
        return residual

    def _means(self, psi: list[Array], function: Products) -> list[Array]:
        """For each parameter, the mean of ψ times each curve of `function`."""
        parts = zip(self.spaces, psi, function.curves, strict=True)
        return [(space.weights * each) @ curves for space, each, curves in parts]

    def _cross_means(self, psi: list[Array], function: Products) -> list[Array]:
        """For each parameter, the mean of ψ times each curve of the operator and of `function`."""
        parts = zip(self.spaces, psi, self._terms.curves, function.curves, strict=True)
        return [(left.T * (space.weights * each)) @ right for space, each, left, right in parts]

    def _amplitude(self, vector: Array) -> float:
        """The σ of step 13: the norm of `vector` times the curves of the last mode."""
        if self._norm == "max":
            return next(iter(self._system.peaks(vector).values()))
        means = [s.weights @ c[:, -1] ** 2 for s, c in zip(self.spaces, self.curves, strict=True)]
        return self._system.l2_norm(vector) * float(np.sqrt(np.prod(means)))

    def _residual_norm(self, residual: Array) -> float:
        return float(np.linalg.norm(total(self._system.comm, self._system.norms.sketch @ residual)))

    def _as_products(self, function: Callable[[Array], Array], breaks: list[Array]) -> Products:
        """A vector function of the parameters, separated component by component."""
        box = self._system.box
        sizes = np.abs(function(training_points(self._system, 64, seed=0))).max(axis=0)
        if not sizes.any():
            return Products(
                [np.empty((len(s.nodes), 0)) for s in self.spaces], np.empty((0, len(sizes)))
            )
        sizes = np.maximum(sizes, 1e-2 * sizes.max())
        points = training_points(self._system, 1000, seed=1)
        checks = points, function(points) / sizes
        joint, error = approximate(
            lambda at: function(at) / sizes, box, 1e-12, breaks=breaks, checks=checks
        )
        if error > 1e-6:
            raise HDGPGDError(
                "Algorithm 1 needs factors and data that separate, but polynomials miss these by "
                f"{error:.0e}. Make them smooth in the parameters."
            )
        parts = [shorten(joint.with_weights(each[:, None]), 1e-13) for each in joint.weights.T]
        curves = [
            np.hstack([p.spaces[axis].evaluate(p.curves[axis], space.nodes).T for p in parts])
            for axis, space in enumerate(self.spaces)
        ]
        return Products(curves, block_diag(*(part.weights for part in parts)) * sizes)


def _signed_peaks(curves: Array) -> Array:
    """The largest magnitude of each column, with a sign that round-off cannot flip."""
    lean = np.exp(np.linspace(0, 1, len(curves))) @ curves
    return np.copysign(np.abs(curves).max(axis=0), lean)
